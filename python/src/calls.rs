//! The threads that may run Python code from inside this library.
//!
//! An interpreter that is shutting down ends such a thread by unwinding it, which aborts the
//! process. These threads are therefore tracked, and told to stop before the shutdown begins.

use std::cell::OnceCell;
use std::ffi::{c_long, c_ulong};
use std::sync::OnceLock;
use std::thread::ThreadId;

use datafusion_sampling::process::PerProcess;
use parking_lot::Mutex;
use pyo3::exceptions::PySystemExit;
use pyo3::prelude::*;

use crate::errors::without_panic;

#[derive(Default)]
struct ActiveCalls {
    /// Python's id of the thread of each [`CallGuard`].
    threads: Mutex<Vec<c_ulong>>,
    /// The thread that runs the exit handlers, which may still use the package.
    exiting: OnceLock<ThreadId>,
}

fn calls() -> &'static ActiveCalls {
    static CALLS: PerProcess<ActiveCalls> = PerProcess::new();
    CALLS.get_or_init(ActiveCalls::default)
}

/// A guard for a thread that may run Python code. The interpreter's exit waits until it is dropped.
pub struct CallGuard(c_ulong);

impl CallGuard {
    /// Registers this thread. Returns `None` if the interpreter is gone.
    pub fn begin() -> Option<Self> {
        thread_local!(static THREAD: OnceCell<Option<c_ulong>> = const { OnceCell::new() });
        let ask = |py: Python| py.import("_thread")?.call_method0("get_ident")?.extract();
        let thread = THREAD.with(|id| *id.get_or_init(|| Python::try_attach(ask)?.ok()))?;
        calls().threads.lock().push(thread);
        Some(Self(thread))
    }
}

impl Drop for CallGuard {
    fn drop(&mut self) {
        let mut threads = calls().threads.lock();
        if let Some(at) = threads.iter().position(|thread| *thread == self.0) {
            threads.swap_remove(at);
        }
    }
}

/// Ends a daemon thread's work once the interpreter is exiting. `SystemExit` does so silently.
pub fn check_exit() -> PyResult<()> {
    match calls().exiting.get() {
        Some(exiting) if *exiting != std::thread::current().id() => Err(PySystemExit::new_err(())),
        _ => Ok(()),
    }
}

/// Runs the body of a function that Python calls. A panic becomes an exception, and the
/// interpreter's exit waits for the body to end.
pub fn guarded<T>(py: Python, work: impl FnOnce() -> PyResult<T>) -> PyResult<T> {
    let _call = CallGuard::begin();
    check_exit()?;
    without_panic(py, work)
}

/// Makes [`check_exit`] fail on every other thread.
pub fn begin_exit() {
    calls().exiting.get_or_init(|| std::thread::current().id());
}

pub fn has_calls() -> bool {
    !calls().threads.lock().is_empty()
}

/// Raises `SystemExit` in the Python code that the calls are running.
pub fn interrupt_calls(py: Python) {
    let (exit, threads) = (py.get_type::<PySystemExit>(), calls().threads.lock().clone());
    for thread in threads {
        // SAFETY: this thread holds the interpreter's lock, and an id that is unknown is ignored.
        unsafe { pyo3::ffi::PyThreadState_SetAsyncExc(thread as c_long, exit.as_ptr()) };
    }
}
