//! Reads parts of Parquet files: given a file, columns and row numbers, it gives those values. It
//! knows nothing of sampling.
//!
//! To read row 70,000 of a row group, [`file::OpenFile::pick`] starts a task for each column:
//!
//! 1. [`chunk`] finds the row's page, by the offset index or from one [`header`] to the next.
//! 2. [`pick`] counts the NULLs before the row and finds its value, or its dictionary index in
//!    [`runs`]. It reads the dictionary only in that case.
//! 3. [`body`] reads and decompresses each page only as far as the last byte asked for. [`snappy`]
//!    also passes over the blocks before the first.
//! 4. [`excerpt`] makes the values a tiny file, which DataFusion reads through a [`view`]. So
//!    logical types and schema adaptation stay the library's.
//!
//! Lists, other encodings and codecs, and many rows go to DataFusion's reader, through a view of
//! the real file. [`prune`] rules out row groups and pages, [`footers`] says what statistics prove,
//! and [`cost`] what a read will take.
//!
//! Statistics pass through [`trust`] before any use, in DataFusion's scans too ([`checked_scan`]).
//! Where rows were skipped by them, [`ranges`] checks the rows that are read against them.
//!
//! The bytes are untrusted. A page's buffer grows only with bytes that have really been read or
//! decompressed, and a page may claim no more than the footer gives its whole chunk, or 1 MiB.

mod body;
pub(crate) mod checked_scan;
mod chunk;
pub(crate) mod cost;
mod excerpt;
mod fault;
pub(crate) mod file;
mod file_bytes;
pub(crate) mod files;
pub(crate) mod footers;
mod header;
mod pick;
pub(crate) mod prune;
mod ranges;
mod runs;
mod snappy;
#[cfg(test)]
mod tests;
mod trust;
mod view;
