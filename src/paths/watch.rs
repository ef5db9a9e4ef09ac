//! What a statement's caller learns while its paths are read, and how it stops that.

use std::io::{self, Read};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::Mutex;

use super::message::without_url_secrets;

/// One statement's warnings and progress.
#[derive(Debug, Default)]
pub struct Watch {
    warnings: Mutex<Vec<String>>,
    read: AtomicU64,
    /// 0 if unknown.
    expected: AtomicU64,
    is_reading: AtomicBool,
    is_stopped: AtomicBool,
}

/// A reader that reports its bytes to a [`Watch`], and fails once that is stopped.
pub(super) struct CountingReader<R>(R, Arc<Watch>);

impl<R: Read> Read for CountingReader<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.0.read(buffer)?;
        self.1.count(length).map(|()| length)
    }
}

/// A guard that marks a pass over files as under way until it is dropped.
pub(super) struct WatchedPass(Arc<Watch>);

impl Drop for WatchedPass {
    fn drop(&mut self) {
        self.0.is_reading.store(false, Relaxed);
    }
}

impl Watch {
    /// The warnings since the last call.
    pub fn take_warnings(&self) -> Vec<String> {
        std::mem::take(&mut self.warnings.lock())
    }

    /// Makes any reading for the statement fail soon.
    pub fn stop(&self) {
        self.is_stopped.store(true, Relaxed);
    }

    /// While files are surveyed or copied, the bytes read, and their total if that is known.
    pub fn progress(&self) -> Option<(u64, Option<u64>)> {
        let expected = Some(self.expected.load(Relaxed)).filter(|bytes| *bytes > 0);
        self.is_reading.load(Relaxed).then(|| (self.read.load(Relaxed), expected))
    }

    pub(super) fn warn(&self, warning: String) {
        let (warning, mut warnings) = (without_url_secrets(&warning), self.warnings.lock());
        if !warnings.contains(&warning) {
            warnings.push(warning);
        }
    }

    pub(super) fn begin(self: &Arc<Self>, expected: Option<u64>) -> WatchedPass {
        self.read.store(0, Relaxed);
        self.expected.store(expected.unwrap_or(0), Relaxed);
        self.is_reading.store(true, Relaxed);
        WatchedPass(Arc::clone(self))
    }

    pub(super) fn expect_again(&self) {
        self.expected.fetch_add(self.read.load(Relaxed), Relaxed);
    }

    pub(super) fn count(&self, bytes: usize) -> io::Result<()> {
        self.read.fetch_add(bytes as u64, Relaxed);
        if self.is_stopped.load(Relaxed) {
            Err(io::Error::other("it was interrupted"))
        } else {
            Ok(())
        }
    }

    pub(super) fn counting<R: Read>(self: &Arc<Self>, reader: R) -> CountingReader<R> {
        CountingReader(reader, Arc::clone(self))
    }
}
