//! The transport between processes: each site holds one Arrow Flight `DoExchange` call open.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use arrow_flight::flight_service_client::FlightServiceClient;
use arrow_flight::flight_service_server::{FlightService, FlightServiceServer};
use arrow_flight::{
    Action, ActionType, Criteria, Empty, FlightData, FlightDescriptor, FlightInfo,
    HandshakeRequest, HandshakeResponse, PollInfo, PutResult, SchemaResult, Ticket,
};
use async_trait::async_trait;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result, config_datafusion_err, exec_datafusion_err};
use futures::channel::{mpsc, oneshot};
use futures::stream::{self, BoxStream};
use futures::{SinkExt, StreamExt, TryStreamExt};
use subtle::ConstantTimeEq;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Certificate, ClientTlsConfig, Endpoint, Identity, ServerTlsConfig};
use tonic::{Code, Request, Response, Status, Streaming};

use super::transport::{BACKLOG, Connection, Connector, Listener, QUEUE};

const DEFAULT_MAX_MESSAGE_BYTES: usize = 64 << 20;
/// How often an idle peer is pinged, and how long any answer may take.
const PATIENCE: Duration = Duration::from_secs(10);
const AUTHORIZATION: &str = "authorization";

/// An error with its causes, which is where tonic keeps the useful part.
fn describe(error: &(dyn std::error::Error + 'static)) -> String {
    let mut causes: Vec<String> = std::iter::successors(Some(error), |error| error.source())
        .map(ToString::to_string)
        .collect();
    causes.dedup();
    causes.join(": ")
}

/// Where and how a coordinator listens. By default: a free port on loopback, with no token or TLS.
#[derive(Clone)]
#[must_use]
pub struct FlightListenerBuilder {
    address: SocketAddr,
    token: Option<String>,
    identity: Option<Identity>,
    max_message_bytes: usize,
}

impl FlightListenerBuilder {
    /// Listens here. Any address but loopback calls for a token and TLS.
    pub fn address(self, address: SocketAddr) -> Self {
        Self { address, ..self }
    }

    /// Turns away every site that does not present this token.
    pub fn token(self, token: impl Into<String>) -> Self {
        Self { token: Some(token.into()), ..self }
    }

    /// Requires TLS, with this certificate chain and private key in PEM.
    pub fn tls(self, certificate: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> Self {
        Self { identity: Some(Identity::from_pem(certificate, key)), ..self }
    }

    /// Turns away a site that sends a larger message. The default is 64 MiB.
    pub fn max_message_bytes(self, max_message_bytes: usize) -> Self {
        Self { max_message_bytes, ..self }
    }

    /// # Errors
    /// If the address is taken, or the certificate or the key cannot be used.
    pub async fn bind(self) -> Result<FlightListener> {
        let mut server = tonic::transport::Server::builder()
            .http2_keepalive_interval(Some(PATIENCE))
            .http2_keepalive_timeout(Some(PATIENCE));
        if let Some(identity) = self.identity {
            let tls = ServerTlsConfig::new().identity(identity).timeout(PATIENCE);
            server = server.tls_config(tls).map_err(|cause| {
                config_datafusion_err!(
                    "cannot use the TLS certificate and key: {}",
                    describe(&cause)
                )
            })?;
        }
        let socket = tokio::net::TcpListener::bind(self.address).await;
        let socket = socket
            .map_err(|cause| exec_datafusion_err!("cannot listen on {}: {cause}", self.address))?;
        let address = socket.local_addr()?;
        let (accepted, connections) = mpsc::channel(BACKLOG);
        let exchange =
            Exchange { accepted, credentials: self.token.map(|token| format!("Bearer {token}")) };
        let service =
            FlightServiceServer::new(exchange).max_decoding_message_size(self.max_message_bytes);
        let serving =
            server.serve_with_incoming(service, TcpIncoming::from(socket).with_nodelay(Some(true)));
        Ok(FlightListener {
            address,
            connections,
            _serving: SpawnedTask::spawn(async { _ = serving.await }),
        })
    }
}

/// Accepts sites over Arrow Flight, until it is dropped.
#[derive(Debug)]
pub struct FlightListener {
    address: SocketAddr,
    connections: mpsc::Receiver<Connection>,
    _serving: SpawnedTask<()>,
}

impl FlightListener {
    /// Starts to describe a listener.
    pub fn builder() -> FlightListenerBuilder {
        let address = (Ipv4Addr::LOCALHOST, 0).into();
        FlightListenerBuilder {
            address,
            token: None,
            identity: None,
            max_message_bytes: DEFAULT_MAX_MESSAGE_BYTES,
        }
    }

    /// The address that it listens on.
    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

#[async_trait]
impl Listener for FlightListener {
    async fn accept(&mut self) -> Option<Connection> {
        self.connections.next().await
    }
}

fn wrap(data_body: bytes::Bytes) -> FlightData {
    FlightData { data_body, ..FlightData::default() }
}

struct Exchange {
    accepted: mpsc::Sender<Connection>,
    credentials: Option<String>,
}

type Replies<T> = BoxStream<'static, Result<T, Status>>;

/// Implements the service with the given `do_exchange`, and refuses the other calls.
macro_rules! flight_service {
    ($exchange:item $($call:ident($request:ty) -> $reply:ty;)*) => {
        #[async_trait]
        impl FlightService for Exchange {
            type HandshakeStream = Replies<HandshakeResponse>;
            type ListFlightsStream = Replies<FlightInfo>;
            type DoGetStream = Replies<FlightData>;
            type DoPutStream = Replies<PutResult>;
            type DoExchangeStream = Replies<FlightData>;
            type DoActionStream = Replies<arrow_flight::Result>;
            type ListActionsStream = Replies<ActionType>;

            $exchange

            $(async fn $call(&self, _: Request<$request>) -> Result<Response<$reply>, Status> {
                Err(Status::unimplemented("a sampling coordinator answers only DoExchange"))
            })*
        }
    };
}

flight_service! {
    async fn do_exchange(&self, request: Request<Streaming<FlightData>>) -> Result<Response<Replies<FlightData>>, Status> {
        self.exchange(request).await.map(Response::new)
    }
    handshake(Streaming<HandshakeRequest>) -> Self::HandshakeStream;
    list_flights(Criteria) -> Self::ListFlightsStream;
    get_flight_info(FlightDescriptor) -> FlightInfo;
    poll_flight_info(FlightDescriptor) -> PollInfo;
    get_schema(FlightDescriptor) -> SchemaResult;
    do_get(Ticket) -> Self::DoGetStream;
    do_put(Streaming<FlightData>) -> Self::DoPutStream;
    do_action(Action) -> Self::DoActionStream;
    list_actions(Empty) -> Self::ListActionsStream;
}

impl Exchange {
    async fn exchange(
        &self,
        request: Request<Streaming<FlightData>>,
    ) -> Result<Replies<FlightData>, Status> {
        let presented =
            request.metadata().get(AUTHORIZATION).map(|value| value.as_bytes()).unwrap_or_default();
        if self
            .credentials
            .as_ref()
            .is_some_and(|expected| !bool::from(expected.as_bytes().ct_eq(presented)))
        {
            return Err(Status::unauthenticated("its token is missing or wrong"));
        }
        // What broke the request, such as too large a message, goes back as the call's status.
        let (broke, cause) = oneshot::channel();
        let mut broke = Some(broke);
        let incoming = request.into_inner().map_ok(|data| data.data_body).map_err(move |status| {
            let error = exec_datafusion_err!("{}", status.message());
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

/// Connects a site to a [`FlightListener`].
#[derive(Clone)]
#[must_use]
pub struct FlightConnector {
    url: String,
    token: Option<String>,
    authority: Option<Certificate>,
}

impl FlightConnector {
    /// `url` is `http://host:port`, or `https://host:port` with [`Self::tls`].
    pub fn new(url: impl Into<String>) -> Self {
        Self { url: url.into(), token: None, authority: None }
    }

    /// Presents this token.
    pub fn token(self, token: impl Into<String>) -> Self {
        Self { token: Some(token.into()), ..self }
    }

    /// Trusts the coordinator if this certificate, in PEM, is its own or its authority's.
    pub fn tls(self, certificate: impl AsRef<[u8]>) -> Self {
        Self { authority: Some(Certificate::from_pem(certificate)), ..self }
    }

    fn endpoint(&self) -> Result<Endpoint> {
        let scheme = if self.authority.is_some() { "https://" } else { "http://" };
        let bad_url = || {
            config_datafusion_err!(
                "the coordinator's URL is '{}', but must be like {scheme}host:port (https goes with tls)",
                self.url
            )
        };
        let endpoint = Endpoint::from_shared(self.url.clone())
            .ok()
            .filter(|_| self.url.starts_with(scheme))
            .ok_or_else(bad_url)?;
        let endpoint = endpoint
            .connect_timeout(PATIENCE)
            .timeout(PATIENCE)
            .http2_keep_alive_interval(PATIENCE)
            .keep_alive_timeout(PATIENCE);
        let Some(authority) = self.authority.clone() else { return Ok(endpoint) };
        let secured =
            endpoint.tls_config(ClientTlsConfig::new().ca_certificate(authority).timeout(PATIENCE));
        secured.map_err(|cause| {
            config_datafusion_err!("cannot use the TLS certificate: {}", describe(&cause))
        })
    }
}

fn from_status(status: Status) -> DataFusionError {
    match status.code() {
        Code::Unauthenticated | Code::OutOfRange | Code::Unimplemented => {
            config_datafusion_err!("the coordinator turned the site away: {}", status.message())
        }
        _ => exec_datafusion_err!("the connection to the coordinator broke: {}", status.message()),
    }
}

#[async_trait]
impl Connector for FlightConnector {
    async fn connect(&self) -> Result<Connection> {
        let channel = self.endpoint()?.connect().await.map_err(|cause| match describe(&cause) {
            cause if cause.contains("certificate") => {
                config_datafusion_err!("cannot trust the coordinator at {}: {cause}", self.url)
            }
            cause => exec_datafusion_err!("cannot reach the coordinator at {}: {cause}", self.url),
        })?;
        let (outgoing, written) = mpsc::channel(QUEUE);
        let mut request = Request::new(written.map(wrap));
        if let Some(token) = &self.token {
            let credentials = format!("Bearer {token}")
                .parse()
                .map_err(|_| config_datafusion_err!("the token must be printable ASCII"))?;
            request.metadata_mut().insert(AUTHORIZATION, credentials);
        }
        let replies =
            FlightServiceClient::new(channel).do_exchange(request).await.map_err(from_status)?;
        Ok(Connection {
            outgoing,
            incoming: replies
                .into_inner()
                .map_ok(|data| data.data_body)
                .map_err(from_status)
                .boxed(),
        })
    }
}
