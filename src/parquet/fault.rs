//! Why a read did not succeed.

/// The reason that a read of pages did not succeed.
#[derive(Debug)]
pub enum Fault {
    /// The bytes break the format, in the way that this says.
    Damaged(&'static str),
    /// Nothing is wrong, but the `parquet` crate must do the read, for the reason that this gives.
    Declined(&'static str),
    /// The byte at this offset has not been fetched yet.
    Missing(u64),
    Io(Box<std::io::Error>),
}

pub const NO_MEMORY: Fault = Fault::Declined("the memory limit leaves no room for buffers");

/// The result of a read of pages.
pub type Result<T> = std::result::Result<T, Fault>;

/// Fails with `cause` unless `condition` holds.
#[inline]
pub fn require(condition: bool, cause: &'static str) -> Result<()> {
    if condition { Ok(()) } else { Err(Fault::Damaged(cause)) }
}
