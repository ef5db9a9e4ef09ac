//! What both servers need.

use std::sync::Arc;

use datafusion::common::{DataFusionError, Result};
use datafusion::execution::object_store::{DefaultObjectStoreRegistry, ObjectStoreRegistry};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::object_store::ObjectStore;
use url::Url;

use crate::paths;
use crate::shell::stop::terminated;
use crate::syntax::lookup::wait_for;

pub const HEARTBEAT_SECONDS: u64 = 1;

pub fn external(error: ballista_core::error::BallistaError) -> DataFusionError {
    DataFusionError::External(Box::new(error))
}

/// Listens from now on, and completes at SIGTERM or Ctrl-C.
pub fn stop_signal() -> Result<impl Future<Output = ()>> {
    let terminated = terminated()?;
    Ok(async move {
        tokio::select! { () = terminated => {}, _ = tokio::signal::ctrl_c() => {} }
    })
}

/// The shell's object stores, each set up from the environment when a plan first names it.
#[derive(Debug, Default)]
pub struct Stores(Arc<DefaultObjectStoreRegistry>);

impl ObjectStoreRegistry for Stores {
    fn register_store(
        &self,
        url: &Url,
        store: Arc<dyn ObjectStore>,
    ) -> Option<Arc<dyn ObjectStore>> {
        self.0.register_store(url, store)
    }

    fn get_store(&self, url: &Url) -> Result<Arc<dyn ObjectStore>> {
        self.0.get_store(url).or_else(|_| {
            let runtime = RuntimeEnvBuilder::new()
                .with_object_store_registry(Arc::clone(&self.0) as _)
                .build_arc()?;
            let url_to_set_up = url.clone();
            wait_for(
                async move { paths::Stores::default().set_up(&runtime, url_to_set_up).await },
            )?;
            self.0.get_store(url)
        })
    }
}
