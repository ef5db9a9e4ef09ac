//! Runs a site over a transport.

use std::time::Duration;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err, exec_err};
use futures::StreamExt;
use tokio::sync::watch;

use super::shared::Shared;
use super::transport::{Connection, Connector, has_room};
use crate::protocol::Site;

const FIRST_RETRY: Duration = Duration::from_millis(50);
const LAST_RETRY: Duration = Duration::from_secs(2);

#[derive(Clone, Debug, Default)]
enum Health {
    #[default]
    Fine,
    Retrying(String),
    Stopped(String),
}

#[derive(Clone, Debug)]
struct Runner {
    site: Shared<Site>,
    /// Also marked as changed whenever the site is.
    health: watch::Sender<Health>,
}

/// A running site. It connects, and reconnects, in the background. Dropping it stops it.
#[derive(Debug)]
pub struct SiteHandle {
    runner: Runner,
    _connecting: SpawnedTask<()>,
}

impl SiteHandle {
    /// Starts the site. It must be called within a tokio runtime.
    pub fn spawn(site: Site, connector: impl Connector) -> Self {
        let runner = Runner { site: Shared::new(site), health: watch::Sender::default() };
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

    /// Waits until the coordinator has all that this site knows, for as long as that takes.
    ///
    /// # Errors
    /// If the site is turned away.
    pub async fn flush(&self) -> Result<()> {
        let mut changes = self.runner.health.subscribe();
        self.runner
            .change(|site| {
                site.flush();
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
                self.health.send_replace(Health::Stopped(reason));
                return;
            }
            self.health.send_replace(Health::Retrying(broken.message().into()));
            tokio::time::sleep(pause).await;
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
            loop {
                let message = incoming.next().await.ok_or_else(|| {
                    exec_datafusion_err!("the coordinator closed the connection")
                })??;
                self.change(move |site| site.receive(&message)).await.map_err(for_good)?;
                self.health.send_replace(Health::Fine);
                *pause = FIRST_RETRY;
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
