//! The tasks around a coordinator. A change wakes only the links that are owed a message.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use datafusion::arrow::array::RecordBatch;
use datafusion::common::{DataFusionError, Result};
use futures::StreamExt;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::timeout;

use super::shared::Shared;
use super::transport::{Connection, has_room};
use crate::protocol::Coordinator;

/// How long a new connection has to greet, and a refused one to take its reason.
const PATIENCE: Duration = Duration::from_secs(10);
/// How long a query of an OR count waits for the sites.
const COLLECTION_WAIT: Duration = Duration::from_secs(5);

/// A coordinator, with the signals that wake the tasks of its connections.
#[derive(Clone, Debug)]
pub struct Hub {
    pub coordinator: Shared<Coordinator>,
    writers: Arc<Mutex<HashMap<u64, Arc<Notify>>>>,
    collections: watch::Sender<()>,
    /// When the coordinator was last told of the time that has passed.
    last_change: Arc<Mutex<Instant>>,
    /// Set once the server shuts down.
    pub is_closing: watch::Sender<bool>,
}

impl Hub {
    pub fn new(coordinator: Coordinator) -> Self {
        let (collections, is_closing) = Default::default();
        Self {
            coordinator: Shared::new(coordinator),
            writers: Arc::default(),
            collections,
            last_change: Arc::new(Mutex::new(Instant::now())),
            is_closing,
        }
    }

    pub async fn change<T: Send + 'static>(
        &self,
        action: impl FnOnce(&mut Coordinator) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (writers, collections) = (Arc::clone(&self.writers), self.collections.clone());
        let last_change = Arc::clone(&self.last_change);
        // The tasks are woken inside the action, so that they hear of a change even if its caller
        // was cancelled.
        let change = move |coordinator: &mut Coordinator| {
            let now = Instant::now();
            coordinator.pass_time(now - std::mem::replace(&mut *last_change.lock(), now));
            let result = action(coordinator);
            let ((owed, has_collection_news), writers) = (coordinator.take_news(), writers.lock());
            owed.iter().filter_map(|link| writers.get(link)).for_each(|writer| writer.notify_one());
            if has_collection_news {
                collections.send_replace(());
            }
            result
        };
        self.coordinator.with(change).await
    }

    /// Starts a collection and waits for it. Returns the sites that did not answer in time.
    pub async fn collect(&self, wait: Duration) -> Result<Vec<String>> {
        let mut news = self.collections.subscribe();
        let begin = |coordinator: &mut Coordinator| {
            coordinator.collect();
            Ok(coordinator.latest_collection())
        };
        let collection = self.change(begin).await?;
        _ = timeout(wait, async {
            while !collection.is_settled() && news.changed().await.is_ok() {}
        })
        .await;
        collection.late_sites()
    }

    pub async fn answer(&self) -> Result<RecordBatch> {
        if self.coordinator.with(|coordinator| Ok(coordinator.answers_from_collections())).await? {
            self.collect(COLLECTION_WAIT).await?;
        }
        self.coordinator.with(|coordinator| coordinator.answer()).await
    }

    pub async fn closing(&self) {
        _ = self.is_closing.subscribe().wait_for(|is_closing| *is_closing).await;
    }

    /// Takes a link's messages. Returns what ended them.
    async fn read(
        &self,
        link: u64,
        incoming: &mut (impl StreamExt<Item = Result<bytes::Bytes>> + Unpin),
    ) -> String {
        let Ok(mut next) = timeout(PATIENCE, incoming.next()).await else {
            return "it never spoke".into();
        };
        for count in 0u64.. {
            let message = match next {
                Some(Ok(message)) => message,
                Some(Err(DataFusionError::Configuration(reason))) => {
                    let refuse = move |coordinator: &mut Coordinator| {
                        coordinator.refuse(link, reason);
                        Ok(())
                    };
                    _ = self.change(refuse).await;
                    break;
                }
                Some(Err(cause)) => return cause.message().into(),
                None => return "it closed the connection".into(),
            };
            let receive = move |coordinator: &mut Coordinator| {
                coordinator.receive(link, &message)?;
                if count == 0
                    && let (Some(site), _) = coordinator.standing(link)
                {
                    log::info!("the site '{site}' has connected");
                }
                Ok(())
            };
            if self.change(receive).await.is_err() {
                break;
            }
            next = incoming.next().await;
        }
        tokio::time::sleep(PATIENCE).await;
        "it was turned away".into()
    }

    pub async fn serve(self, link: u64, Connection { mut outgoing, mut incoming }: Connection) {
        let is_owed = Arc::clone(self.writers.lock().entry(link).or_default());
        let writing = async {
            loop {
                is_owed.notified().await;
                if !has_room(&mut outgoing).await {
                    return "its connection broke";
                }
                let poll = move |coordinator: &mut Coordinator| {
                    Ok((coordinator.poll(link), coordinator.is_serving(link)))
                };
                if let Ok((Some(message), is_serving)) = self.coordinator.with(poll).await
                    && (outgoing.start_send(message).is_err() || !is_serving)
                {
                    return "its connection ended";
                }
            }
        };
        let cause = tokio::select! {
            cause = self.read(link, &mut incoming) => cause,
            cause = writing => cause.into(),
            () = self.closing() => "the coordinator is shutting down".into(),
        };
        self.writers.lock().remove(&link);
        let disconnect = move |coordinator: &mut Coordinator| {
            let (site, refusal) = coordinator.standing(link);
            let who = site.map_or("a connection".into(), |site| format!("the site '{site}'"));
            match refusal {
                Some(reason) => log::warn!("{who} was turned away: {reason}"),
                None => log::info!("{who} has dropped: {cause}"),
            }
            coordinator.disconnect(link);
            Ok(())
        };
        _ = self.change(disconnect).await;
    }
}
