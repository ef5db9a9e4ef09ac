//! An executor's idle connections to the others. Ballista's own pool is private to its default
//! engine.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ballista_core::client::BallistaClient;
use ballista_core::client_pool::{BallistaClientPool, PooledClient};
use ballista_core::error::Result;
use ballista_core::extension::BallistaConfigGrpcEndpoint;
use ballista_core::utils::GrpcClientConfig;
use parking_lot::Mutex;

type Peer = (String, u16, GrpcClientConfig);

/// Connections to other executors, which are kept for a while between fetches.
pub struct Clients {
    lifetime: Duration,
    /// Oldest first.
    idle: Arc<Mutex<Vec<(Peer, Instant, BallistaClient)>>>,
}

impl Clients {
    pub fn kept_for(lifetime: Duration) -> Self {
        Self { lifetime, idle: Arc::default() }
    }
}

impl std::fmt::Debug for Clients {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.debug_struct("Clients").field("lifetime", &self.lifetime).finish_non_exhaustive()
    }
}

#[async_trait::async_trait]
impl BallistaClientPool for Clients {
    async fn acquire(
        &self,
        host: &str,
        port: u16,
        config: &GrpcClientConfig,
        endpoint: Option<Arc<BallistaConfigGrpcEndpoint>>,
    ) -> Result<PooledClient> {
        self.evict_idle().await;
        let (peer, idle) = ((host.to_owned(), port, config.clone()), Arc::clone(&self.idle));
        let reused = idle.lock().extract_if(.., |(other, ..)| *other == peer).next();
        let client = match reused {
            Some((.., client)) => client,
            None => {
                let GrpcClientConfig {
                    max_message_size,
                    use_tls,
                    io_retries_times,
                    io_retry_wait_time_ms,
                    ..
                } = *config;
                let (connection, stream) =
                    (config.initial_connection_window_size, config.initial_stream_window_size);
                BallistaClient::try_new(
                    host,
                    port,
                    max_message_size,
                    use_tls,
                    endpoint,
                    io_retries_times,
                    io_retry_wait_time_ms,
                    connection,
                    stream,
                )
                .await?
            }
        };
        Ok(PooledClient::new(
            client,
            Box::new(move |client| idle.lock().push((peer, Instant::now(), client))),
        ))
    }

    async fn evict_idle(&self) {
        self.idle.lock().retain(|(_, since, _)| since.elapsed() < self.lifetime);
    }
}
