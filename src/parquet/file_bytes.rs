//! A file's bytes, and the buffers that they are read into.

use std::ops::Range;

use bytes::Bytes;
use datafusion::execution::memory_pool::MemoryReservation;

use super::disk::DiskFile;
use super::fault::{Fault, NO_MEMORY, Result};

/// A source of a file's bytes: the file itself, or ranges that were fetched from it.
pub enum FileBytes {
    /// Read as they are needed.
    Disk(DiskFile),
    /// The pieces that have been fetched, each with its offset. They ascend, and do not overlap.
    Fetched(Vec<(u64, Bytes)>),
}

impl FileBytes {
    pub fn read(&self, offset: u64, target: &mut [u8]) -> Result<()> {
        self.read_some(offset, target, target.len()).map(drop)
    }

    /// Fills as much of `target` as is at hand, which must be `least` bytes. Returns how much that
    /// is.
    pub fn read_some(&self, offset: u64, target: &mut [u8], least: usize) -> Result<usize> {
        let pieces = match self {
            Self::Disk(file) => return file.read(offset, target).map(|()| target.len()),
            Self::Fetched(pieces) => pieces,
        };
        let (first, mut filled) = (pieces.partition_point(|(start, _)| *start <= offset), 0);
        for (start, bytes) in &pieces[first.saturating_sub(1)..] {
            let skipped = (offset + filled as u64).checked_sub(*start);
            let source = skipped.and_then(|skipped| bytes.get(usize::try_from(skipped).ok()?..));
            let Some(source) = source.filter(|_| filled < target.len()) else { break };
            let length = source.len().min(target.len() - filled);
            target[filled..][..length].copy_from_slice(&source[..length]);
            filled += length;
        }
        if filled < least { Err(Fault::Missing(offset + filled as u64)) } else { Ok(filled) }
    }

    /// Says that these bytes are about to be read.
    pub fn expect(&self, bytes: Range<u64>) {
        if let Self::Disk(file) = self {
            file.expect(bytes);
        }
    }
}

/// Makes room for `more` items, and counts it against the memory pool.
#[inline]
pub fn reserve<T>(items: &mut Vec<T>, more: usize, memory: &MemoryReservation) -> Result<()> {
    if items.capacity() - items.len() < more {
        let capacity = items.len().saturating_add(more).max(items.capacity() / 2 * 3);
        let bytes = (capacity - items.capacity()).saturating_mul(size_of::<T>());
        memory.try_grow(bytes).map_err(|_| NO_MEMORY)?;
        items.reserve_exact(capacity - items.len());
    }
    Ok(())
}
