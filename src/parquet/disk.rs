//! A file on a disk, which is read as its bytes are needed.
//!
//! If it is not in the page cache, the kernel would read far ahead of each small read. So on Linux
//! it is told not to, and is told instead which bytes come next.

use std::fs::File;
use std::ops::Range;

use datafusion::physical_plan::metrics::Count;

use super::fault::{Fault, Result};

/// An open file, and a count of the bytes read from it.
pub struct DiskFile {
    file: File,
    bytes_read: Count,
    /// Whether reads seem to wait for the disk.
    pub is_cold: bool,
}

#[cfg(unix)]
pub fn read_at(file: &File, offset: u64, target: &mut [u8]) -> std::io::Result<()> {
    std::os::unix::fs::FileExt::read_exact_at(file, target, offset)
}

#[cfg(windows)]
pub fn read_at(file: &File, offset: u64, target: &mut [u8]) -> std::io::Result<()> {
    let read = std::os::windows::fs::FileExt::seek_read(file, target, offset)?;
    if read == target.len() { Ok(()) } else { Err(std::io::ErrorKind::UnexpectedEof.into()) }
}

/// Advice changes only the speed, so it does not matter if a file system refuses it.
#[cfg(target_os = "linux")]
mod kernel {
    use rustix::fs::{Advice, fadvise};
    use rustix::io::{Errno, IoSliceMut, ReadWriteFlags, preadv2};

    use super::{File, Range};

    pub fn is_cold(file: &File, mut offsets: impl Iterator<Item = u64>) -> bool {
        _ = fadvise(file, 0, None, Advice::Random);
        offsets.any(|offset| {
            preadv2(file, &mut [IoSliceMut::new(&mut [0])], offset, ReadWriteFlags::NOWAIT)
                == Err(Errno::AGAIN)
        })
    }

    pub fn read_ahead(file: &File, bytes: Range<u64>) {
        if let Some(length) = std::num::NonZero::new(bytes.end.saturating_sub(bytes.start)) {
            _ = fadvise(file, bytes.start, Some(length), Advice::WillNeed);
        }
    }
}

#[cfg(not(target_os = "linux"))]
mod kernel {
    use super::{File, Range};

    pub fn is_cold(_: &File, _: impl Iterator<Item = u64>) -> bool {
        false
    }

    pub fn read_ahead(_: &File, _: Range<u64>) {}
}

impl DiskFile {
    /// It is taken to be cold if the byte at one of these `offsets` is not cached.
    pub fn new(file: File, bytes_read: Count, offsets: impl Iterator<Item = u64>) -> Self {
        Self { is_cold: kernel::is_cold(&file, offsets), file, bytes_read }
    }

    pub fn read(&self, offset: u64, target: &mut [u8]) -> Result<()> {
        self.bytes_read.add(target.len());
        read_at(&self.file, offset, target).map_err(|cause| Fault::Io(cause.into()))
    }

    pub fn expect(&self, bytes: Range<u64>) {
        if self.is_cold {
            kernel::read_ahead(&self.file, bytes);
        }
    }
}
