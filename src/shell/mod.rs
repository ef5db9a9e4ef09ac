//! The `dfsample` command, which the Python package holds too. It is no part of the stable API.
//!
//! `setup` makes a session from the `options`, and hands it statements from a `script` or the
//! `prompt`. Each `statement` runs on a thread of its own, while `interrupt` waits for Ctrl-C and
//! shows its `progress`. `output` prints its rows. The prompt has `editing` and `help`.

mod cloud;
mod editing;
mod help;
mod interrupt;
mod options;
mod output;
mod progress;
mod prompt;
mod script;
#[cfg(feature = "ballista")]
mod servers;
mod setup;
mod sizes;
mod statement;
mod stop;

use std::ffi::OsString;

use clap::Parser;

use self::options::Options;
pub use self::sizes::parse_bytes;
use self::stop::Stop;

/// Ballista's client logs the errors that it also returns, and its scheduler logs each call that it
/// cannot make to an executor, where none is needed.
const LOGGED: &str = "error,ballista_core::execution_plans::distributed_query=off,ballista_scheduler::state::executor_manager=off";

async fn run(options: Options) -> Result<(), Stop> {
    #[cfg(feature = "ballista")]
    if let Some(server) = options.server {
        return Ok(server.run().await?);
    }
    setup::run(options).await
}

/// Runs the command with these arguments, of which the first is its name. Returns its exit status.
pub fn main(arguments: impl IntoIterator<Item = OsString>) -> u8 {
    _ = env_logger::try_init_from_env(env_logger::Env::new().default_filter_or(LOGGED));
    let options = Options::parse_from(arguments);
    let ended = tokio::runtime::Runtime::new()
        .map_err(|cause| Stop::Failed(cause.to_string()))
        .and_then(|runtime| {
            let ended = runtime.block_on(run(options));
            // A read of standard input may never end.
            runtime.shutdown_background();
            ended
        });
    match ended {
        Ok(()) | Err(Stop::OutputClosed) => 0,
        Err(Stop::Failed(message)) => {
            output::complain(&format!("Error: {message}"));
            1
        }
        Err(Stop::Interrupted) => 130,
    }
}
