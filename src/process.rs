//! Threads for a process that may have been forked, as Python's often are. A child has its parent's
//! statics but none of its threads. This is no part of the crate's stable API.

use std::sync::OnceLock;

use datafusion::common::{Result, exec_datafusion_err};
use rayon::{ThreadPool, ThreadPoolBuildError, ThreadPoolBuilder};

/// A lazy static that a forked child makes anew. The parent's value is never dropped or used there.
#[derive(Debug)]
pub struct PerProcess<T>(OnceLock<Box<Generation<T>>>);

#[derive(Debug)]
struct Generation<T> {
    process: u32,
    value: T,
    child: PerProcess<T>,
}

impl<T> PerProcess<T> {
    /// One that no process has used yet.
    #[allow(clippy::new_without_default, reason = "it is only for statics")]
    pub const fn new() -> Self {
        Self(OnceLock::new())
    }

    /// This process's value.
    pub fn get_or_init(&self, make: impl Fn() -> T) -> &T {
        let (process, mut slot) = (std::process::id(), self);
        loop {
            let made = || Box::new(Generation { process, value: make(), child: Self::new() });
            let generation = slot.0.get_or_init(made);
            // An ancestor that has ended may have had this process's id, so only the last one
            // counts.
            if generation.process == process && generation.child.0.get().is_none() {
                return &generation.value;
            }
            slot = &generation.child;
        }
    }
}

/// Runs a job that may use rayon. In a forked child, the global pool would never answer it.
pub fn with_rayon<T: Send>(job: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    static FIRST_PROCESS: OnceLock<u32> = OnceLock::new();
    static POOL: PerProcess<Result<ThreadPool, ThreadPoolBuildError>> = PerProcess::new();
    if *FIRST_PROCESS.get_or_init(std::process::id) == std::process::id() {
        return job();
    }
    match POOL.get_or_init(|| ThreadPoolBuilder::new().build()) {
        Ok(pool) => pool.install(job),
        Err(cause) => Err(exec_datafusion_err!("cannot start a thread: {cause}")),
    }
}
