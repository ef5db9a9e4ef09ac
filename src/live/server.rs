//! Runs a coordinator over a transport.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use datafusion::arrow::array::RecordBatch;
use datafusion::catalog::TableProvider;
use datafusion::common::runtime::{JoinSet, SpawnedTask};
use datafusion::common::{DataFusionError, Result, exec_err};
use futures::FutureExt;

use super::hub::Hub;
use super::shared::{LiveTable, Shared};
use super::transport::{Answers, Listener};
use crate::protocol::Coordinator;

/// A running coordinator. Each site has a task of its own, so a slow or dead one blocks no other.
/// Dropping the server stops it at once.
#[derive(Debug)]
pub struct Server {
    hub: Hub,
    accepting: SpawnedTask<()>,
}

fn answers_of(hub: &Hub) -> Answers {
    let hub = hub.clone();
    Box::new(move || {
        let hub = hub.clone();
        async move { hub.answer().await }.boxed()
    })
}

async fn accept_all(hub: Hub, mut listener: impl Listener) {
    let mut links = JoinSet::new();
    for link in 0u64.. {
        let accepted =
            tokio::select! { accepted = listener.accept() => accepted, () = hub.closing() => None };
        let Some(connection) = accepted else { break };
        while links.try_join_next().is_some() {}
        links.spawn(hub.clone().serve(link, connection));
    }
    while links.join_next().await.is_some() {}
    listener.close().await;
}

impl Server {
    /// Starts serving. It must be called within a tokio runtime.
    pub fn spawn(coordinator: Coordinator, mut listener: impl Listener) -> Self {
        let hub = Hub::new(coordinator);
        listener.serve_answers(answers_of(&hub));
        Self { accepting: SpawnedTask::spawn(accept_all(hub.clone(), listener)), hub }
    }

    /// The coordinator, for its snapshot, its sites and its traffic, and to retire a site.
    pub fn coordinator(&self) -> &Shared<Coordinator> {
        &self.hub.coordinator
    }

    /// [`Coordinator::answer`]. An OR count first collects the sites' samples, for up to 5 seconds,
    /// and takes a slower site's last one.
    ///
    /// # Errors
    /// If a site drops out of that collection.
    pub async fn answer(&self) -> Result<RecordBatch> {
        self.hub.answer().await
    }

    /// A table of [`Self::answer`].
    pub fn table(&self) -> Result<Arc<dyn TableProvider>> {
        let schema =
            self.hub.coordinator.with_blocking(|coordinator| coordinator.answer())?.schema();
        Ok(LiveTable::provider(schema, answers_of(&self.hub)))
    }

    /// Collects every connected site's sample, and returns [`Coordinator::state`].
    ///
    /// # Errors
    /// If a site drops out, or has not answered within `wait`. The error names it.
    pub async fn state(&self, wait: Duration) -> Result<RecordBatch> {
        let late = self.hub.collect(wait).await?;
        if !late.is_empty() {
            return exec_err!(
                "these sites did not send their samples within {wait:?}: {}",
                late.join(", ")
            );
        }
        self.hub.coordinator.with(|coordinator| coordinator.state_so_far()).await
    }

    /// [`Coordinator::advance_to`], which the sites hear of at once.
    pub async fn advance_to(&self, now: i64) -> Result<()> {
        self.hub.change(move |coordinator| coordinator.advance_to(now)).await
    }

    /// [`Coordinator::discard_after`], which the sites hear of at once.
    pub async fn discard_after(&self, time: i64) -> Result<()> {
        self.hub.change(move |coordinator| coordinator.discard_after(time)).await
    }

    /// Collects the sites' samples for up to `wait`, closes every connection and the listener, and
    /// returns the last [`Coordinator::snapshot`].
    ///
    /// A site that has not answered is logged. It resends its rows to the next coordinator.
    pub async fn shutdown(self, wait: Duration) -> Result<Bytes> {
        match self.hub.collect(wait).await {
            Ok(late) if late.is_empty() => {}
            Ok(late) => log::warn!("shutting down without the samples of {}", late.join(", ")),
            Err(cause) => log::warn!("shutting down, though {}", cause.message()),
        }
        self.hub.is_closing.send_replace(true);
        self.accepting
            .join_unwind()
            .await
            .map_err(|cause| DataFusionError::ExecutionJoin(cause.into()))?;
        self.hub.coordinator.with(Coordinator::snapshot).await
    }
}
