//! The coordinator's end of the Flight transport.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::{Arc, OnceLock};

use arrow_flight::flight_service_server::FlightServiceServer;
use async_trait::async_trait;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{Result, config_datafusion_err, exec_datafusion_err};
use futures::channel::{mpsc, oneshot};
use futures::{FutureExt, StreamExt};
use tonic::transport::{Identity, ServerTlsConfig};

use super::service::Service;
use super::socket::accept_all;
use super::wire::{PATIENCE, PING_WAIT, describe};
use crate::live::transport::{Answers, BACKLOG, Connection, Listener};

const CLOSING_WAIT: std::time::Duration = std::time::Duration::from_secs(1);
const DEFAULT_MAX_MESSAGE_BYTES: usize = 64 << 20;

/// A builder of a [`FlightListener`]. By default it listens on a free port on loopback, with no
/// token or TLS.
///
/// ```
/// # use datafusion_sampling::live::flight::FlightListener;
/// # #[tokio::main]
/// # async fn main() -> datafusion::common::Result<()> {
/// let listener = FlightListener::builder().token("secret").bind().await?;
/// assert!(listener.address().ip().is_loopback());
/// assert_ne!(listener.address().port(), 0);
/// # Ok(())
/// # }
/// ```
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

    /// Turns away every site and reader that does not present this token.
    pub fn token(self, token: impl Into<String>) -> Self {
        Self { token: Some(token.into()), ..self }
    }

    /// Requires TLS, with this certificate chain and private key in PEM.
    pub fn tls(self, certificate: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> Self {
        Self { identity: Some(Identity::from_pem(certificate, key)), ..self }
    }

    /// Turns away a site that sends a larger message. The default is 64 MiB. Sites cut their
    /// messages into pieces of 256 KiB, except for those of the first release.
    pub fn max_message_bytes(self, max_message_bytes: usize) -> Self {
        Self { max_message_bytes, ..self }
    }

    /// # Errors
    /// If the address is taken, or the certificate or the key cannot be used.
    pub async fn bind(self) -> Result<FlightListener> {
        let mut server = tonic::transport::Server::builder()
            .http2_keepalive_interval(Some(PATIENCE))
            .http2_keepalive_timeout(Some(PING_WAIT))
            // A flow-control window that fits the link keeps little data queued ahead of a ping.
            .http2_adaptive_window(Some(true));
        let has_tls = self.identity.is_some();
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
        let (answers, credentials) =
            (Arc::default(), self.token.map(|token| format!("Bearer {token}")));
        let service = Service { accepted, credentials, answers: Arc::clone(&answers) };
        let service =
            FlightServiceServer::new(service).max_decoding_message_size(self.max_message_bytes);
        let sockets = Box::pin(accept_all(socket, has_tls));
        let (stop, stopped) = oneshot::channel::<()>();
        let serving = server.serve_with_incoming_shutdown(service, sockets, stopped.map(drop));
        let serving = Some((stop, SpawnedTask::spawn(serving.map(drop))));
        Ok(FlightListener { address, connections, answers, serving })
    }
}

/// A [`Listener`] that accepts sites over Arrow Flight, until it is dropped.
pub struct FlightListener {
    address: SocketAddr,
    connections: mpsc::Receiver<Connection>,
    answers: Arc<OnceLock<Answers>>,
    /// Dropping the sender asks every connection to close.
    serving: Option<(oneshot::Sender<()>, SpawnedTask<()>)>,
}

impl std::fmt::Debug for FlightListener {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.debug_struct("FlightListener").field("address", &self.address).finish_non_exhaustive()
    }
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

    async fn close(&mut self) {
        self.connections.close();
        while self.connections.next().await.is_some() {}
        if let Some((stop, mut serving)) = self.serving.take() {
            drop(stop);
            // A peer that has gone silent would never close its end.
            _ = tokio::time::timeout(CLOSING_WAIT, &mut serving).await;
        }
    }

    fn serve_answers(&mut self, answers: Answers) {
        _ = self.answers.set(answers);
    }
}
