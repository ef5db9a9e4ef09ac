//! DataFusion's SQL shell, with sampling.

use std::process::ExitCode;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    datafusion_sampling::shell::main(std::env::args_os()).into()
}
