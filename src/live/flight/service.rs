//! The calls that a coordinator answers.

use std::sync::{Arc, OnceLock};

use arrow_flight::encode::FlightDataEncoderBuilder;
use arrow_flight::flight_service_server::FlightService;
use arrow_flight::{
    Action, ActionType, Criteria, Empty, FlightData, FlightDescriptor, FlightInfo,
    HandshakeRequest, HandshakeResponse, PollInfo, PutResult, SchemaResult, Ticket,
};
use async_trait::async_trait;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use futures::channel::{mpsc, oneshot};
use futures::stream::{self, BoxStream};
use futures::{SinkExt, StreamExt, TryStreamExt};
use subtle::ConstantTimeEq;
use tonic::{Code, Request, Response, Status, Streaming};

use super::socket::keep_open;
use super::wire::{AUTHORIZATION, WRONG_TOKEN, wrap};
use crate::live::transport::{Answers, Connection};

/// The coordinator's Flight service: `DoExchange` for sites, and `DoGet` for readers.
pub struct Service {
    pub accepted: mpsc::Sender<Connection>,
    pub credentials: Option<String>,
    pub answers: Arc<OnceLock<Answers>>,
}

type Replies<T> = BoxStream<'static, Result<T, Status>>;

/// Implements the service with the given calls, and refuses the other calls.
macro_rules! flight_service {
    ($exchange:item $get:item $($call:ident($request:ty) -> $reply:ty;)*) => {
        #[async_trait]
        impl FlightService for Service {
            type HandshakeStream = Replies<HandshakeResponse>;
            type ListFlightsStream = Replies<FlightInfo>;
            type DoGetStream = Replies<FlightData>;
            type DoPutStream = Replies<PutResult>;
            type DoExchangeStream = Replies<FlightData>;
            type DoActionStream = Replies<arrow_flight::Result>;
            type ListActionsStream = Replies<ActionType>;

            $exchange
            $get

            $(async fn $call(&self, _: Request<$request>) -> Result<Response<$reply>, Status> {
                Err(Status::unimplemented("a sampling coordinator answers only DoExchange and DoGet"))
            })*
        }
    };
}

flight_service! {
    async fn do_exchange(&self, request: Request<Streaming<FlightData>>) -> Result<Response<Replies<FlightData>>, Status> {
        self.exchange(request).await.map(Response::new)
    }
    async fn do_get(&self, request: Request<Ticket>) -> Result<Response<Replies<FlightData>>, Status> {
        self.admit(&request)?;
        self.answer().await.map(Response::new)
    }
    handshake(Streaming<HandshakeRequest>) -> Self::HandshakeStream;
    list_flights(Criteria) -> Self::ListFlightsStream;
    get_flight_info(FlightDescriptor) -> FlightInfo;
    poll_flight_info(FlightDescriptor) -> PollInfo;
    get_schema(FlightDescriptor) -> SchemaResult;
    do_put(Streaming<FlightData>) -> Self::DoPutStream;
    do_action(Action) -> Self::DoActionStream;
    list_actions(Empty) -> Self::ListActionsStream;
}

impl Service {
    fn admit<T>(&self, request: &Request<T>) -> Result<(), Status> {
        let presented =
            request.metadata().get(AUTHORIZATION).map(|value| value.as_bytes()).unwrap_or_default();
        if self
            .credentials
            .as_ref()
            .is_some_and(|expected| !bool::from(expected.as_bytes().ct_eq(presented)))
        {
            log::warn!("a connection was turned away: {WRONG_TOKEN}");
            return Err(Status::unauthenticated(WRONG_TOKEN));
        }
        keep_open(request);
        Ok(())
    }

    async fn answer(&self) -> Result<Replies<FlightData>, Status> {
        let read = self
            .answers
            .get()
            .ok_or_else(|| Status::unavailable("the coordinator has not started"))?;
        let answer = read().await.map_err(|cause| Status::unavailable(cause.message()))?;
        let encoder = FlightDataEncoderBuilder::new().with_schema(answer.schema());
        Ok(encoder.build(stream::iter([Ok(answer)])).map_err(Status::from).boxed())
    }

    async fn exchange(
        &self,
        request: Request<Streaming<FlightData>>,
    ) -> Result<Replies<FlightData>, Status> {
        self.admit(&request)?;
        // What broke the request, such as too large a message, goes back as the call's status.
        let (broke, cause) = oneshot::channel();
        let mut broke = Some(broke);
        let incoming = request.into_inner().map_ok(|data| data.data_body).map_err(move |status| {
            let error = match status.code() {
                Code::OutOfRange => DataFusionError::Configuration(status.message().into()),
                _ => exec_datafusion_err!("{}", status.message()),
            };
            _ = broke.take().map(|broke| broke.send(status));
            error
        });
        let (connection, replies) = Connection::new(incoming);
        self.accepted
            .clone()
            .send(connection)
            .await
            .map_err(|_| Status::unavailable("the coordinator has stopped"))?;
        let ending = stream::once(cause).filter_map(|cause| async { cause.ok().map(Err) });
        Ok(replies.map(wrap).map(Ok).chain(ending).boxed())
    }
}
