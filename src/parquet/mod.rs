//! Reads parts of Parquet files: given a file, columns and row numbers, it gives those values. It
//! knows nothing of sampling.
//!
//! To read row 70,000 of a row group, [`sparse`] runs a [`pick::Picker`] for each leaf column:
//!
//! 1. [`chunk`] finds the row's page, by the offset index or from one [`header`] to the next. In a
//!    list, [`repetition`] counts the rows of each page on the way.
//! 2. [`pick`] counts the NULLs before the row, and copies its [`values`] or notes its dictionary
//!    indices. Those are in [`runs`] or in [`delta`]s. It reads the dictionary last, and only if it
//!    must.
//! 3. [`body`] reads and decompresses each page only as far as the last byte asked for: by
//!    [`stream`], by [`lz4`], or by [`snappy`], which also passes over the blocks before the first.
//! 4. [`excerpt`] makes the values a tiny file, which DataFusion reads through a [`view`]. So
//!    logical types, nesting and schema adaptation stay the library's.
//!
//! The bytes come from a [`disk`], or from a [`store`], where [`remote`] fetches the [`requests`]
//! that each picker lacks. Many rows go to DataFusion's reader, through a view of the real
//! [`file`]. [`footer_reads`] reads the footers, [`prune`] rules out row groups and pages,
//! [`footers`] says what statistics prove, and [`cost`] what a read will take. Where a table format
//! has renamed columns, [`mapping`] gives a footer the table's names.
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
mod delta;
mod dictionary;
mod disk;
mod excerpt;
mod fault;
pub(crate) mod file;
mod file_bytes;
pub(crate) mod files;
pub(crate) mod footer_reads;
pub(crate) mod footers;
mod header;
mod lz4;
pub(crate) mod mapping;
mod nested;
mod pick;
pub(crate) mod prune;
pub(crate) mod ranges;
mod remote;
mod repetition;
mod requests;
mod runs;
pub(crate) mod skim;
mod snappy;
mod sparse;
mod store;
mod stream;
#[cfg(test)]
mod tests;
mod thrift;
mod trust;
mod values;
mod view;
