//! Runs a site over a transport.

use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err, exec_err};
use futures::StreamExt;
use tokio::sync::watch;
use tokio::time::timeout;

use super::shared::Shared;
use super::transport::{Connection, Connector, has_room};
use crate::protocol::Site;

const FIRST_RETRY: Duration = Duration::from_millis(50);
const LAST_RETRY: Duration = Duration::from_secs(2);
/// How long the other end has to answer the greeting.
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Clone, Debug, Default)]
enum Health {
    #[default]
    Fine,
    Retrying(String),
    Stopped(String),
}

#[derive(Clone, Debug)]
struct Runner {
    name: Arc<str>,
    site: Shared<Site>,
    /// Also marked as changed whenever the site is.
    health: watch::Sender<Health>,
}

/// A running site. It connects, and reconnects, in the background. Dropping it stops it at once.
#[derive(Debug)]
pub struct SiteHandle {
    runner: Runner,
    _connecting: SpawnedTask<()>,
}

impl SiteHandle {
    /// Starts the site. It must be called within a tokio runtime.
    pub fn spawn(site: Site, connector: impl Connector) -> Self {
        let runner = Runner {
            name: site.name().into(),
            site: Shared::new(site),
            health: watch::Sender::default(),
        };
        Self { _connecting: SpawnedTask::spawn(runner.clone().run(connector)), runner }
    }

    fn check_running(&self) -> Result<()> {
        match &*self.runner.health.borrow() {
            Health::Stopped(reason) => exec_err!("{reason}"),
            _ => Ok(()),
        }
    }

    /// [`Site::push`]. It never waits for the coordinator.
    ///
    /// # Errors
    /// If the batch is bad, or the site has been turned away.
    pub async fn push(&self, batch: RecordBatch) -> Result<()> {
        self.check_running()?;
        self.runner.change(move |site| site.push(&batch)).await
    }

    /// [`Site::advance_to`].
    pub async fn advance_to(&self, now: i64) -> Result<()> {
        self.runner.change(move |site| site.advance_to(now)).await
    }

    /// Waits until the coordinator has all that this site knows, for as long as that takes.
    ///
    /// # Errors
    /// If the site is turned away.
    pub async fn flush(&self) -> Result<()> {
        self.hand_over(Site::flush).await
    }

    /// Hands the coordinator all that this site knows, and stops it. Without `row_id` nothing could
    /// be replayed, so the site also [leaves](Site::leave).
    ///
    /// # Errors
    /// If the site is turned away, or the coordinator has not confirmed within `wait`.
    pub async fn shutdown(self, wait: Duration) -> Result<()> {
        self.stop(|site| if site.may_replay() { site.flush() } else { site.leave() }, wait).await
    }

    /// Like [`Self::shutdown`], for a stream that has ended: the site [leaves](Site::leave) in any
    /// case.
    pub async fn leave(self, wait: Duration) -> Result<()> {
        self.stop(Site::leave, wait).await
    }

    async fn stop(self, last_word: fn(&mut Site), wait: Duration) -> Result<()> {
        timeout(wait, self.hand_over(last_word)).await.unwrap_or_else(|_| {
            let trouble = self.trouble().map(|trouble| format!(": {trouble}")).unwrap_or_default();
            exec_err!("the coordinator did not confirm the last rows of the site '{}' within {wait:?}{trouble}", self.runner.name)
        })
    }

    async fn hand_over(&self, flush: fn(&mut Site)) -> Result<()> {
        let mut changes = self.runner.health.subscribe();
        self.runner
            .change(move |site| {
                flush(site);
                Ok(())
            })
            .await?;
        while !self.runner.site.with(|site| Ok(site.is_flushed())).await? {
            self.check_running()?;
            _ = changes.changed().await;
        }
        Ok(())
    }

    /// Why the site is out of touch with the coordinator, if its last attempt failed.
    pub fn trouble(&self) -> Option<String> {
        match &*self.runner.health.borrow() {
            Health::Fine => None,
            Health::Retrying(reason) | Health::Stopped(reason) => Some(reason.clone()),
        }
    }
}

impl Runner {
    async fn change(
        &self,
        action: impl FnOnce(&mut Site) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let health = self.health.clone();
        self.site
            .with(move |site| {
                let result = action(site);
                health.send_modify(|_| {});
                result
            })
            .await
    }

    async fn run(self, connector: impl Connector) {
        let mut pause = FIRST_RETRY;
        loop {
            let broken = match connector.connect().await {
                Ok(connection) => self.converse(connection, &mut pause).await,
                Err(cause) => cause,
            };
            if let DataFusionError::Configuration(reason) = broken {
                log::error!("the site '{}' has stopped: {reason}", self.name);
                self.health.send_replace(Health::Stopped(reason));
                return;
            }
            let level = if pause == FIRST_RETRY { log::Level::Warn } else { log::Level::Debug };
            log::log!(level, "the site '{}' will connect again: {}", self.name, broken.message());
            self.health.send_replace(Health::Retrying(broken.message().into()));
            // Sites that lost one coordinator together should not all come back together.
            tokio::time::sleep(pause.mul_f64(rand::random_range(0.5..1.5))).await;
            pause = LAST_RETRY.min(pause * 2);
        }
    }

    /// Returns what ended the connection.
    async fn converse(
        &self,
        Connection { mut outgoing, mut incoming }: Connection,
        pause: &mut Duration,
    ) -> DataFusionError {
        let for_good =
            |cause: DataFusionError| DataFusionError::Configuration(cause.message().into());
        let mut changes = self.health.subscribe();
        let reconnected = self.change(|site| {
            site.reconnect();
            Ok(())
        });
        if let Err(cause) = reconnected.await {
            return cause;
        }
        let reading = async {
            let silent =
                |_| exec_datafusion_err!("the coordinator did not answer within {PATIENCE:?}");
            let (mut next, mut is_first) =
                (timeout(PATIENCE, incoming.next()).await.map_err(silent)?, true);
            loop {
                let message = next.ok_or_else(|| {
                    exec_datafusion_err!("the coordinator closed the connection")
                })??;
                // A message that cannot be read is no refusal, and may not be the coordinator's at
                // all.
                self.change(move |site| {
                    site.receive(&message)
                        .map_err(|cause| if site.is_refused() { for_good(cause) } else { cause })
                })
                .await?;
                if std::mem::take(&mut is_first) {
                    log::info!("the site '{}' has connected", self.name);
                }
                self.health.send_replace(Health::Fine);
                *pause = FIRST_RETRY;
                next = incoming.next().await;
            }
        };
        let writing = async {
            while has_room(&mut outgoing).await {
                match self.site.with(Site::poll).await.map_err(for_good)? {
                    Some(message) => _ = outgoing.start_send(message),
                    None => _ = changes.changed().await,
                }
            }
            // The reading side learns why, which may be a refusal.
            std::future::pending().await
        };
        let Err(cause): Result<std::convert::Infallible> =
            tokio::select! { ended = reading => ended, ended = writing => ended };
        cause
    }
}
