//! Why a read did not succeed.

/// The reason that a read of pages did not succeed.
#[derive(Debug)]
pub enum Fault {
    /// The bytes break the format, in the way that this says.
    Damaged(&'static str),
    /// Nothing is wrong, but the `parquet` crate must do the read: the page is of a kind that we
    /// leave to it, or the memory pool has no room.
    Declined,
    Io(Box<std::io::Error>),
}

/// The result of a read of pages.
pub type Result<T> = std::result::Result<T, Fault>;

/// Fails with `cause` unless `condition` holds.
#[inline]
pub fn require(condition: bool, cause: &'static str) -> Result<()> {
    if condition { Ok(()) } else { Err(Fault::Damaged(cause)) }
}
