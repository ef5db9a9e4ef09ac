//! The ways in which the shell stops early.

use datafusion::common::DataFusionError;

use crate::paths::plain;

/// The reason that statements did not run to their end.
#[derive(Debug)]
pub enum Stop {
    Failed(String),
    Interrupted,
    /// Nobody reads the rest, as after `| head`.
    OutputClosed,
}

impl From<DataFusionError> for Stop {
    fn from(error: DataFusionError) -> Self {
        Self::Failed(plain(&error))
    }
}

/// Listens from now on, and completes at SIGTERM.
pub fn terminated() -> std::io::Result<impl Future<Output = ()> + use<>> {
    #[cfg(unix)]
    let mut signal = tokio::signal::unix::signal(tokio::signal::unix::SignalKind::terminate())?;
    Ok(async move {
        #[cfg(unix)]
        signal.recv().await;
        #[cfg(not(unix))]
        std::future::pending::<()>().await;
    })
}
