//! Runs a statement until it ends or a signal comes.

use std::sync::Arc;
use std::time::Duration;

use datafusion::common::DataFusionError;
use tokio::sync::oneshot;

use super::statement::{Shell, StatementRun};
use super::stop::Stop;

/// Planning recurses, so a statement's thread gets as much stack as the main thread has.
const STACK_BYTES: usize = 8 << 20;
/// How long an interrupted statement gets to end before the shell goes on without it.
const WIND_DOWN: Duration = Duration::from_millis(300);
const REDRAW: Duration = Duration::from_millis(100);

/// The statement has a thread of its own, because planning and printing can block.
pub async fn run_until_interrupted(shell: &Shell, sql: &str) -> Result<(), Stop> {
    let (run, runtime) =
        (Arc::new(StatementRun::new(shell.clone(), sql)), tokio::runtime::Handle::current());
    let ((interrupt, interrupted), (finish, mut finished)) =
        (oneshot::channel::<()>(), oneshot::channel());
    let own = Arc::clone(&run);
    let work = move || {
        runtime.block_on(async {
            tokio::select! {
                biased;
                _ = interrupted => {}
                result = own.finish() => drop(finish.send(result)),
            }
        });
    };
    let mut ctrl_c = std::pin::pin!(tokio::signal::ctrl_c());
    // The first poll starts listening, which must come before the statement has any effect.
    let mut is_interrupted = futures::poll!(&mut ctrl_c).is_ready();
    std::thread::Builder::new()
        .stack_size(STACK_BYTES)
        .spawn(work)
        .map_err(DataFusionError::from)?;
    while !is_interrupted {
        tokio::select! {
            result = &mut finished => {
                run.bar.end();
                return result.unwrap_or_else(|_| Err(Stop::Failed("the statement ended unexpectedly".into())));
            }
            _ = &mut ctrl_c => is_interrupted = true,
            () = tokio::time::sleep(REDRAW) => run.show_progress(),
        }
    }
    run.bar.end();
    run.watch.stop();
    drop(interrupt);
    match tokio::time::timeout(WIND_DOWN, finished).await {
        Ok(Ok(Ok(()))) => Ok(()),
        _ => Err(Stop::Interrupted),
    }
}
