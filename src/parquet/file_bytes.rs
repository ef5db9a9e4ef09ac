//! A file's bytes, and the buffers that they are read into.

use std::fs::File;

use bytes::Bytes;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::physical_plan::metrics::Count;

use super::fault::{Fault, Result};

/// A source of a file's bytes: the file itself, or ranges that were fetched from it.
pub enum FileBytes {
    /// Read as they are needed, and counted.
    Local(File, Count),
    /// Ranges that were fetched together, each with its offset, ascending.
    Fetched(Vec<(u64, Bytes)>),
}

#[cfg(unix)]
fn read_at(file: &File, offset: u64, target: &mut [u8]) -> std::io::Result<()> {
    std::os::unix::fs::FileExt::read_exact_at(file, target, offset)
}

#[cfg(windows)]
fn read_at(file: &File, offset: u64, target: &mut [u8]) -> std::io::Result<()> {
    let read = std::os::windows::fs::FileExt::seek_read(file, target, offset)?;
    if read == target.len() { Ok(()) } else { Err(std::io::ErrorKind::UnexpectedEof.into()) }
}

impl FileBytes {
    pub fn read(&self, offset: u64, target: &mut [u8]) -> Result<()> {
        match self {
            Self::Local(file, count) => {
                count.add(target.len());
                read_at(file, offset, target).map_err(|cause| Fault::Io(cause.into()))
            }
            Self::Fetched(ranges) => {
                let before = &ranges[..ranges.partition_point(|(start, _)| *start <= offset)];
                let source = before.last().and_then(|(start, bytes)| {
                    bytes.get(usize::try_from(offset - start).ok()?..)?.get(..target.len())
                });
                target.copy_from_slice(source.ok_or(Fault::Damaged("a page is out of its place"))?);
                Ok(())
            }
        }
    }
}

/// Makes room for `more` items, and counts it against the memory pool.
#[inline]
pub fn reserve<T>(items: &mut Vec<T>, more: usize, memory: &MemoryReservation) -> Result<()> {
    if items.capacity() - items.len() < more {
        let capacity = items.len().saturating_add(more).max(items.capacity() / 2 * 3);
        let bytes = (capacity - items.capacity()).saturating_mul(size_of::<T>());
        memory.try_grow(bytes).map_err(|_| Fault::Declined)?;
        items.reserve_exact(capacity - items.len());
    }
    Ok(())
}
