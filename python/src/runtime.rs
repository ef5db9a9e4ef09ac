//! Work that runs without the interpreter's lock, and ends at Ctrl-C or at exit.

use std::panic::AssertUnwindSafe;
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use datafusion_sampling::process::PerProcess;
use futures::FutureExt;
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use tokio::runtime::{Builder, Runtime};

use crate::calls::{begin_exit, check_exit, has_calls, interrupt_calls};
use crate::errors::panicked;

/// DataFusion recurses over an expression, and an overflow would end the interpreter.
const STACK_BYTES: usize = 64 << 20;
const SIGNAL_CHECKS: Duration = Duration::from_millis(50);
/// How long an exit waits for a source to finish its batch, and then for it to be interrupted.
const EXIT_WAITS: [Duration; 2] = [Duration::from_secs(1); 2];
/// How long a fork waits for the last call's work to wind down.
const FORK_WAIT: Duration = Duration::from_millis(500);

#[derive(Default)]
struct Threads {
    runtime: Mutex<Option<Arc<Runtime>>>,
    /// Each thread of [`run`] holds a copy.
    running: Arc<()>,
}

impl Threads {
    fn of_this_process() -> &'static Self {
        static THREADS: PerProcess<Threads> = PerProcess::new();
        THREADS.get_or_init(Self::default)
    }

    fn slot(&self) -> MutexGuard<'_, Option<Arc<Runtime>>> {
        self.runtime.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn runtime(&self) -> std::io::Result<Arc<Runtime>> {
        let mut slot = self.slot();
        if let Some(runtime) = &*slot {
            return Ok(Arc::clone(runtime));
        }
        let runtime =
            Builder::new_multi_thread().enable_all().thread_stack_size(STACK_BYTES).build();
        Ok(Arc::clone(slot.insert(Arc::new(runtime?))))
    }

    fn are_busy(&self) -> bool {
        Arc::strong_count(&self.running) > 1
            || self.slot().as_ref().is_some_and(|runtime| runtime.metrics().num_alive_tasks() > 0)
    }
}

/// Runs `work` on a thread of its own, since planning can block. A signal's exception drops it.
pub fn run<T: Send + 'static>(
    py: Python,
    work: impl Future<Output = T> + Send + 'static,
) -> PyResult<T> {
    let threads = Threads::of_this_process();
    let runtime = threads
        .runtime()
        .map_err(|cause| PyRuntimeError::new_err(format!("cannot start a thread: {cause}")))?;
    let ((finish, finished), (_is_wanted, is_unwanted)) =
        (channel(), tokio::sync::oneshot::channel::<()>());
    let running = Arc::clone(&threads.running);
    let in_thread = move || {
        runtime.block_on(async {
            tokio::select! {
                biased;
                _ = is_unwanted => {}
                result = AssertUnwindSafe(work).catch_unwind() => drop(finish.send(result)),
            }
        });
        drop(runtime);
        drop(running);
    };
    std::thread::Builder::new().stack_size(STACK_BYTES).spawn(in_thread)?;
    py.detach(move || {
        loop {
            match finished.recv_timeout(SIGNAL_CHECKS) {
                Ok(result) => return result.map_err(panicked),
                Err(RecvTimeoutError::Timeout) => {
                    check_exit()?;
                    Python::try_attach(|py| py.check_signals()).transpose()?;
                }
                Err(RecvTimeoutError::Disconnected) => {
                    return Err(PyRuntimeError::new_err("the query ended unexpectedly"));
                }
            }
        }
    })
}

/// Stops the work of daemon threads, and waits for all dropped work to let go of its Python
/// sources.
///
/// The wait is bounded, since a source may be blocked for ever, as on an empty queue.
#[pyfunction]
pub fn before_exit(py: Python) {
    let is_busy = || has_calls() || Threads::of_this_process().are_busy();
    begin_exit();
    for (wait, interrupts) in EXIT_WAITS.into_iter().zip([false, true]) {
        let start = Instant::now();
        while is_busy() && start.elapsed() < wait {
            if interrupts {
                interrupt_calls(py);
            }
            py.detach(|| std::thread::sleep(Duration::from_millis(5)));
        }
    }
}

/// Ends the idle threads before a fork. The next call starts them again.
///
/// Idle threads wait in a table that all of `parking_lot`'s locks share. A child would inherit
/// their entries but not the threads, and would now and then lose a wake-up and hang.
#[pyfunction]
pub fn before_fork(py: Python) {
    let (threads, start) = (Threads::of_this_process(), Instant::now());
    py.detach(|| {
        while threads.are_busy() && !has_calls() && start.elapsed() < FORK_WAIT {
            std::thread::sleep(Duration::from_millis(1));
        }
        if !threads.are_busy() {
            let runtime = threads.slot().take();
            if let Some(runtime) = runtime.and_then(Arc::into_inner) {
                runtime.shutdown_timeout(FORK_WAIT);
            }
        }
    });
}
