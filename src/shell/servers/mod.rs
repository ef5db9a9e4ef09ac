//! The `scheduler` and `executor` commands.

mod common;
pub mod executor;
pub mod scheduler;
mod upkeep;
mod watch;

use datafusion::common::Result;

/// A subcommand that runs one of Ballista's servers.
#[derive(Debug, clap::Subcommand)]
pub enum ServerCommand {
    /// Run a Ballista scheduler
    Scheduler(scheduler::Options),
    /// Run a Ballista executor
    Executor(executor::Options),
}

impl ServerCommand {
    pub async fn run(self) -> Result<()> {
        match self {
            Self::Scheduler(options) => options.run().await,
            Self::Executor(options) => options.run().await,
        }
    }
}
