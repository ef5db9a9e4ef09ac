//! DataFusion's SQL shell, with sampling.

use std::process::ExitCode;

use clap::Parser;

mod options;
mod script;
mod shell;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[tokio::main]
async fn main() -> ExitCode {
    env_logger::init();
    match shell::run(options::Options::parse()).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("Error: {}", error.strip_backtrace());
            ExitCode::FAILURE
        }
    }
}
