//! Live sampling across machines: many sites see endless streams, one coordinator holds a valid
//! sample at every moment, and the thresholds that it sends back keep the traffic small.
//!
//! ```
//! use std::sync::Arc;
//! use datafusion::arrow::array::{Int64Array, RecordBatch};
//! use datafusion_sampling::live::{Coordinator, Protocol, Server, Site, SiteHandle, channel};
//!
//! # #[tokio::main]
//! # async fn main() -> datafusion::common::Result<()> {
//! let visitors = Arc::new(Int64Array::from_iter_values(0..10_000));
//! let batch = RecordBatch::try_from_iter([("visitor", visitors as _)])?;
//! let protocol = Protocol::distinct(batch.schema(), 5);
//!
//! let (connector, listener) = channel();
//! let server = Server::spawn(Coordinator::new(&protocol)?, listener);
//! let site = SiteHandle::spawn(Site::new(&protocol, "web-1")?, connector);
//! site.push(batch).await?;
//! site.flush().await?;
//! assert_eq!(server.answer().await?.num_rows(), 5);
//! # Ok(())
//! # }
//! ```

#[cfg(feature = "flight")]
pub mod flight;
mod hub;
mod server;
pub(crate) mod shared;
mod site_handle;
mod transport;

pub use server::Server;
pub use site_handle::SiteHandle;
pub use transport::{
    Answers, ChannelConnector, ChannelListener, Connection, Connector, Listener, channel,
};

pub use crate::protocol::{Coordinator, Protocol, Site, Traffic};
