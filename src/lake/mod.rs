//! Tables whose Parquet files a log or a catalog lists.
//!
//! A sample of a [`ParquetTable`] opens only the files that it draws from, and never draws a
//! deleted row. With the feature `delta`, `delta_table` makes one of a Delta Lake table.
//!
//! A `TableProvider` that scans plain Parquet files needs none of this. Any other can register a
//! [`ParquetTable`], or return that table's scan from its own.

#[cfg(feature = "delta")]
pub(crate) mod delta;
mod parquet_table;
#[cfg(feature = "delta")]
pub(crate) mod sql;

#[cfg(feature = "delta")]
pub use delta::delta_table;
pub use parquet_table::{DataFile, ParquetTable};
