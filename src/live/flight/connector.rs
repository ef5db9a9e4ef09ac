//! A site's end of the Flight transport.

use arrow_flight::flight_service_client::FlightServiceClient;
use async_trait::async_trait;
use datafusion::common::{DataFusionError, Result, config_datafusion_err, exec_datafusion_err};
use futures::channel::mpsc;
use futures::{StreamExt, TryStreamExt};
use tonic::transport::{Certificate, ClientTlsConfig, Endpoint};
use tonic::{Code, Request, Status};

use super::wire::{AUTHORIZATION, PATIENCE, PING_WAIT, WRONG_TOKEN, describe, wrap};
use crate::live::transport::{Connection, Connector, QUEUE};

/// A [`Connector`] from a site to a [`FlightListener`](super::FlightListener).
///
/// ```
/// # use std::sync::Arc;
/// # use datafusion::arrow::array::{Int64Array, RecordBatch};
/// # use datafusion_sampling::live::flight::{FlightConnector, FlightListener};
/// # use datafusion_sampling::live::{Coordinator, Protocol, Server, Site, SiteHandle};
/// # #[tokio::main]
/// # async fn main() -> datafusion::common::Result<()> {
/// # let values = Arc::new(Int64Array::from_iter_values(0..1_000));
/// # let batch = RecordBatch::try_from_iter([("id", values as _)])?;
/// let protocol = Protocol::distinct(batch.schema(), 5);
/// let listener = FlightListener::builder().token("secret").bind().await?;
/// let url = format!("http://{}", listener.address());
/// let server = Server::spawn(Coordinator::new(&protocol)?, listener);
///
/// let connector = FlightConnector::new(url).token("secret");
/// let site = SiteHandle::spawn(Site::new(&protocol, "web-1")?, connector);
/// site.push(batch).await?;
/// site.flush().await?;
/// assert_eq!(server.answer().await?.num_rows(), 5);
/// # Ok(())
/// # }
/// ```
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
            .keep_alive_timeout(PING_WAIT);
        let Some(authority) = self.authority.clone() else { return Ok(endpoint) };
        let secured =
            endpoint.tls_config(ClientTlsConfig::new().ca_certificate(authority).timeout(PATIENCE));
        secured.map_err(|cause| {
            config_datafusion_err!("cannot use the TLS certificate: {}", describe(&cause))
        })
    }
}

/// Turns a status into an error. Only a refusal in the coordinator's own words stops the site,
/// since a proxy's 401 or 404 arrives with the same codes.
fn from_status(status: Status) -> DataFusionError {
    match (status.code(), status.message()) {
        (Code::Unauthenticated, reason @ WRONG_TOKEN) | (Code::OutOfRange, reason) => {
            config_datafusion_err!("the coordinator turned the site away: {reason}")
        }
        (code, "") => exec_datafusion_err!("the connection to the coordinator broke: {code}"),
        (_, cause) => exec_datafusion_err!("the connection to the coordinator broke: {cause}"),
    }
}

#[async_trait]
impl Connector for FlightConnector {
    async fn connect(&self) -> Result<Connection> {
        let channel = self.endpoint()?.connect().await.map_err(|cause| {
            exec_datafusion_err!(
                "cannot reach the coordinator at {}: {}",
                self.url,
                describe(&cause)
            )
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
