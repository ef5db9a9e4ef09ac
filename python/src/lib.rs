//! The native part of `datafusion_sampling`. It embeds a session of its own, and exchanges Arrow
//! streams.
//!
//! A `table` holds a frame's `rows`, reads a `stream` as a `query` asks, or stands for `registered`
//! paths or for the files of `iceberg`, which may lie in a `file_system` of Python's. The `engine` runs SQL over those on the `runtime`. Then `lineage` finds what the result's
//! columns had in their tables, such as `categories`. The `parts` of a split stay in memory or go
//! to `part_files`.

mod batches;
mod calls;
mod capsule;
mod categories;
mod engine;
mod errors;
mod file_system;
mod iceberg;
mod lineage;
mod part_files;
mod parts;
mod query;
mod rearrange;
mod registered;
mod rows;
mod runtime;
mod sampler;
mod scans;
mod stored;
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
        // Windows has no fork.
        if let Ok(register) = module.py().import("os")?.getattr("register_at_fork") {
            let before = wrap_pyfunction!(crate::runtime::before_fork, module)?;
            let hooks = pyo3::types::IntoPyDict::into_py_dict([("before", before)], module.py())?;
            register.call((), Some(&hooks))?;
        }
        let before_exit = wrap_pyfunction!(crate::runtime::before_exit, module)?;
        module.py().import("atexit")?.call_method1("register", (before_exit,)).map(drop)
    }

    #[pyfunction]
    fn shell(py: Python, arguments: Vec<OsString>) -> u8 {
        py.detach(|| datafusion_sampling::shell::main(arguments))
    }
}
