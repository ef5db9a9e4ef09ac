//! The native part of `datafusion_sampling`. It embeds a session of its own, and exchanges Arrow streams.
//!
//! A `table` holds a frame's rows, or reads its `stream` as a query asks. The `engine` runs SQL over
//! those and over paths, on the `runtime`, and gives `rows`.

mod capsule;
mod engine;
mod errors;
mod rows;
mod runtime;
mod sampler;
mod stream;
mod table;

use pyo3::prelude::*;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[pymodule]
mod _native {
    use std::ffi::OsString;

    use pyo3::prelude::*;

    #[pymodule_export]
    use crate::{engine::Engine, rows::Rows, sampler::Sampler, stream::History, table::Table};

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");

    #[pymodule_init]
    fn init(module: &Bound<PyModule>) -> PyResult<()> {
        let before_exit = wrap_pyfunction!(crate::runtime::before_exit, module)?;
        module.py().import("atexit")?.call_method1("register", (before_exit,)).map(drop)
    }

    #[pyfunction]
    fn shell(py: Python, arguments: Vec<OsString>) -> u8 {
        py.detach(|| datafusion_sampling::shell::main(arguments))
    }
}
