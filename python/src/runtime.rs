//! Work that runs without the interpreter's lock, and ends at Ctrl-C.

use std::sync::mpsc::{RecvTimeoutError, channel};
use std::sync::{Arc, LazyLock, OnceLock};
use std::time::{Duration, Instant};

use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use tokio::runtime::{Builder, Runtime};

/// DataFusion recurses over an expression, and an overflow would end the interpreter.
const STACK_BYTES: usize = 64 << 20;
const SIGNAL_CHECKS: Duration = Duration::from_millis(50);
const LONGEST_EXIT: Duration = Duration::from_secs(2);

/// The process that has the engine's threads.
static OWNER: OnceLock<u32> = OnceLock::new();
/// Each thread of [`run`] holds a copy.
static RUNNING: LazyLock<Arc<()>> = LazyLock::new(Arc::default);
static RUNTIME: LazyLock<std::io::Result<Runtime>> = LazyLock::new(|| {
    Builder::new_multi_thread().enable_all().thread_stack_size(STACK_BYTES).build()
});

pub fn is_forked() -> bool {
    OWNER.get().is_some_and(|owner| *owner != std::process::id())
}

/// A child has none of its parent's threads, and would wait for them for ever.
pub fn check_process() -> PyResult<()> {
    OWNER.get_or_init(std::process::id);
    match is_forked() {
        false => Ok(()),
        true => Err(PyRuntimeError::new_err(
            "datafusion_sampling was in use before this process was forked, and its threads did not come along. Start processes with multiprocessing.get_context('spawn') or 'forkserver'",
        )),
    }
}

/// Runs `work` on a thread of its own, since planning can block. A signal's exception drops it.
pub fn run<T: Send + 'static>(
    py: Python,
    work: impl Future<Output = T> + Send + 'static,
) -> PyResult<T> {
    check_process()?;
    let runtime = RUNTIME
        .as_ref()
        .map_err(|cause| PyRuntimeError::new_err(format!("cannot start a thread: {cause}")))?;
    let ((finish, finished), (_is_wanted, is_unwanted)) =
        (channel(), tokio::sync::oneshot::channel::<()>());
    let running = Arc::clone(&RUNNING);
    let in_thread = move || {
        runtime.block_on(async {
            tokio::select! {
                biased;
                _ = is_unwanted => {}
                result = work => drop(finish.send(result)),
            }
        });
        drop(running);
    };
    std::thread::Builder::new().stack_size(STACK_BYTES).spawn(in_thread)?;
    py.detach(move || {
        loop {
            match finished.recv_timeout(SIGNAL_CHECKS) {
                Ok(result) => return Ok(result),
                Err(RecvTimeoutError::Timeout) => Python::attach(|py| py.check_signals())?,
                Err(RecvTimeoutError::Disconnected) => {
                    return Err(PyRuntimeError::new_err("the query ended unexpectedly"));
                }
            }
        }
    })
}

/// Waits for dropped work to let go of its Python sources. A thread that asks for the interpreter's
/// lock once it is shutting down would abort the process.
#[pyfunction]
pub fn before_exit(py: Python) {
    if OWNER.get() != Some(&std::process::id()) {
        return;
    }
    let has_tasks =
        || RUNTIME.as_ref().is_ok_and(|runtime| runtime.metrics().num_alive_tasks() > 0);
    py.detach(|| {
        let start = Instant::now();
        while (Arc::strong_count(&RUNNING) > 1 || has_tasks()) && start.elapsed() < LONGEST_EXIT {
            std::thread::sleep(Duration::from_millis(1));
        }
    });
}
