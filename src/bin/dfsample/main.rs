//! DataFusion's SQL shell, with sampling.

use std::process::ExitCode;

use clap::Parser;

mod flat_output;
mod options;
mod path_tables;
mod prompt;
mod script;
#[cfg(feature = "ballista")]
mod servers;
mod session;
mod shell;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

async fn run(options: options::Options) -> datafusion::common::Result<()> {
    #[cfg(feature = "ballista")]
    if let Some(server) = options.server {
        return server.run().await;
    }
    shell::run(options).await
}

#[tokio::main]
async fn main() -> ExitCode {
    env_logger::init();
    match run(options::Options::parse()).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("Error: {}", error.strip_backtrace());
            ExitCode::FAILURE
        }
    }
}
