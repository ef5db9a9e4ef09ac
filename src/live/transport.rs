//! How sites reach the coordinator, and the transport within one process.

use async_trait::async_trait;
use bytes::Bytes;
use datafusion::arrow::array::RecordBatch;
use datafusion::common::{Result, exec_datafusion_err};
use futures::channel::mpsc;
use futures::future::BoxFuture;
use futures::stream::BoxStream;
use futures::{SinkExt, Stream, StreamExt};

/// Messages are made when there is room for them, so a short queue is enough and stays current.
pub(super) const QUEUE: usize = 2;
pub(super) const BACKLOG: usize = 64;

/// A connection between a site and the coordinator. It carries whole messages, in order, in both
/// directions.
pub struct Connection {
    pub(super) outgoing: mpsc::Sender<Bytes>,
    pub(super) incoming: BoxStream<'static, Result<Bytes>>,
}

impl Connection {
    /// A connection that reads `incoming`, and the bounded stream of what is written to it.
    ///
    /// The connection is broken once `incoming` ends or fails, or that stream is dropped.
    pub fn new(
        incoming: impl Stream<Item = Result<Bytes>> + Send + 'static,
    ) -> (Self, BoxStream<'static, Bytes>) {
        let (outgoing, written) = mpsc::channel(QUEUE);
        (Self { outgoing, incoming: incoming.boxed() }, written.boxed())
    }
}

impl std::fmt::Debug for Connection {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.debug_struct("Connection").finish_non_exhaustive()
    }
}

/// A site's end of a transport.
///
/// A `DataFusionError::Configuration`, from `connect` or from a connection, means that trying
/// again cannot help, and stops the site. After any other error it connects again. From the
/// coordinator's end of a connection, such an error turns that site away.
#[async_trait]
pub trait Connector: Send + Sync + 'static {
    /// Opens a connection to the coordinator.
    async fn connect(&self) -> Result<Connection>;
}

/// The coordinator's end of a transport.
#[async_trait]
pub trait Listener: Send + 'static {
    /// The next site's connection, or `None` if there will be no more.
    async fn accept(&mut self) -> Option<Connection>;

    /// Stops listening. A server that shuts down waits for this.
    async fn close(&mut self) {}

    /// Receives a function that reads the coordinator's answer, for a transport that also serves
    /// the answer to readers.
    #[doc(hidden)]
    fn serve_answers(&mut self, _: Answers) {}
}

/// A function that reads a coordinator's current answer.
///
/// A [`Server`](super::Server) hands one to its [`Listener`], so that the transport can serve the
/// answer to readers.
pub type Answers = Box<dyn Fn() -> BoxFuture<'static, Result<RecordBatch>> + Send + Sync>;

/// The sites' end of [`channel`], which connects them to a [`ChannelListener`]. Clone it for each
/// site.
#[derive(Clone, Debug)]
pub struct ChannelConnector(mpsc::Sender<Connection>);

/// The coordinator's end of [`channel`], which accepts the sites of a [`ChannelConnector`].
#[derive(Debug)]
pub struct ChannelListener(mpsc::Receiver<Connection>);

/// A transport within one process.
pub fn channel() -> (ChannelConnector, ChannelListener) {
    let (sender, receiver) = mpsc::channel(BACKLOG);
    (ChannelConnector(sender), ChannelListener(receiver))
}

#[async_trait]
impl Connector for ChannelConnector {
    async fn connect(&self) -> Result<Connection> {
        let (outgoing, from_site) = mpsc::channel(QUEUE);
        let (coordinators, to_site) = Connection::new(from_site.map(Ok));
        self.0
            .clone()
            .send(coordinators)
            .await
            .map_err(|_| exec_datafusion_err!("the coordinator is not listening"))?;
        Ok(Connection { outgoing, incoming: to_site.map(Ok).boxed() })
    }
}

#[async_trait]
impl Listener for ChannelListener {
    async fn accept(&mut self) -> Option<Connection> {
        self.0.next().await
    }
}

/// Waits until a message can be sent at once. False if the connection is broken.
pub(super) async fn has_room(outgoing: &mut mpsc::Sender<Bytes>) -> bool {
    std::future::poll_fn(|context| outgoing.poll_ready(context)).await.is_ok()
}
