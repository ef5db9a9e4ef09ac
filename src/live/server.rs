//! Runs a coordinator over a transport.

use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::array::RecordBatch;
use datafusion::catalog::TableProvider;
use datafusion::common::runtime::{JoinSet, SpawnedTask};
use datafusion::common::{Result, exec_err};
use futures::StreamExt;
use tokio::sync::watch;
use tokio::time::timeout;

use super::shared::{LiveTable, Shared};
use super::transport::{Connection, Listener, has_room};
use crate::protocol::Coordinator;

/// How long a new connection has to greet, and a refused one to take its reason.
const PATIENCE: Duration = Duration::from_secs(10);
/// How long a query of an OR count waits for the sites.
const COLLECTION_WAIT: Duration = Duration::from_secs(5);

#[derive(Clone, Debug)]
struct Hub {
    coordinator: Shared<Coordinator>,
    changed: watch::Sender<()>,
}

/// A running coordinator. Each site has a task of its own, so a slow or dead one blocks no other.
/// Dropping the server stops it.
#[derive(Debug)]
pub struct Server {
    hub: Hub,
    _accepting: SpawnedTask<()>,
}

impl Server {
    /// Starts serving. It must be called within a tokio runtime.
    pub fn spawn(coordinator: Coordinator, mut listener: impl Listener) -> Self {
        let hub = Hub { coordinator: Shared::new(coordinator), changed: watch::Sender::new(()) };
        let served = hub.clone();
        let accepting = SpawnedTask::spawn(async move {
            let (mut links, mut next_link) = (JoinSet::new(), 0);
            while let Some(connection) = listener.accept().await {
                while links.try_join_next().is_some() {}
                links.spawn(served.clone().serve(next_link, connection));
                next_link += 1;
            }
            while links.join_next().await.is_some() {}
        });
        Self { hub, _accepting: accepting }
    }

    /// The coordinator, for its snapshot, its sites and its traffic.
    pub fn coordinator(&self) -> &Shared<Coordinator> {
        &self.hub.coordinator
    }

    /// [`Coordinator::answer`]. An OR count first collects the sites' samples, for up to 5 seconds,
    /// and takes a slower site's last one.
    pub async fn answer(&self) -> Result<RecordBatch> {
        self.hub.answer().await
    }

    /// A table of [`Self::answer`].
    pub fn table(&self) -> Result<Arc<dyn TableProvider>> {
        let hub = self.hub.clone();
        let schema = hub.coordinator.with_blocking(|coordinator| coordinator.answer())?.schema();
        Ok(LiveTable::provider(schema, move || {
            let hub = hub.clone();
            async move { hub.answer().await }
        }))
    }

    /// Collects every connected site's sample, and returns [`Coordinator::state`].
    ///
    /// # Errors
    /// If a site has not answered within `wait`. The error names it.
    pub async fn state(&self, wait: Duration) -> Result<RecordBatch> {
        let late = self.hub.collect(wait).await?;
        if !late.is_empty() {
            return exec_err!(
                "these sites did not send their samples within {wait:?}: {}",
                late.join(", ")
            );
        }
        self.hub.coordinator.with(|coordinator| coordinator.state()).await
    }
}

impl Hub {
    async fn change<T: Send + 'static>(
        &self,
        action: impl FnOnce(&mut Coordinator) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        // Told from inside, so that nobody misses a change whose caller was cancelled.
        let changed = self.changed.clone();
        self.coordinator
            .with(move |coordinator| {
                let result = action(coordinator);
                changed.send_replace(());
                result
            })
            .await
    }

    /// Returns the sites that did not answer in time.
    async fn collect(&self, wait: Duration) -> Result<Vec<String>> {
        let mut changes = self.changed.subscribe();
        self.change(|coordinator| {
            coordinator.collect();
            Ok(())
        })
        .await?;
        let late = || self.coordinator.with(|coordinator| Ok(coordinator.uncollected_sites()));
        let all_answered = async {
            while late().await.is_ok_and(|late| !late.is_empty()) && changes.changed().await.is_ok()
            {
            }
        };
        _ = timeout(wait, all_answered).await;
        late().await
    }

    async fn answer(&self) -> Result<RecordBatch> {
        if self.coordinator.with(|coordinator| Ok(coordinator.answers_from_collections())).await? {
            self.collect(COLLECTION_WAIT).await?;
        }
        self.coordinator.with(|coordinator| coordinator.answer()).await
    }

    async fn serve(self, link: u64, Connection { mut outgoing, mut incoming }: Connection) {
        let mut changes = self.changed.subscribe();
        let reading = async {
            let mut next = timeout(PATIENCE, incoming.next()).await.ok().flatten();
            while let Some(Ok(message)) = next {
                if self
                    .change(move |coordinator| coordinator.receive(link, &message))
                    .await
                    .is_err()
                {
                    return tokio::time::sleep(PATIENCE).await;
                }
                next = incoming.next().await;
            }
        };
        let writing = async {
            while changes.changed().await.is_ok() && has_room(&mut outgoing).await {
                let polled = self.coordinator.with(move |coordinator| {
                    Ok((coordinator.poll(link), coordinator.is_serving(link)))
                });
                if let Ok((Some(message), is_serving)) = polled.await
                    && (outgoing.start_send(message).is_err() || !is_serving)
                {
                    return;
                }
            }
        };
        tokio::select! { () = reading => {}, () = writing => {} }
        _ = self
            .change(move |coordinator| {
                coordinator.disconnect(link);
                Ok(())
            })
            .await;
    }
}
