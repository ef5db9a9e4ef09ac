//! From places to rows: the execution plans.
//!
//! A row's place is its number in its table. A [`plan::PlacedScan`] says which places to read, and
//! [`exec::PlacedScanExec`] reads them. For 100 rows that pass a filter:
//!
//! 1. The table's [`blocks`] are cut into [`stretch`]es, and the filter prunes each one's pages.
//! 2. A [`search`] finds the 100 places that pass and have the lowest priorities. It [`probe`]s
//!    places in order of priority, or scans just the filter's columns, and holds a [`contest`].
//! 3. Each partition reads its share of the stretches, with a [`picker`] for those places.
//!
//! The plan above is the one that would sample the whole table, so a scan only has to give every
//! row that can win. [`keys`], [`dictionaries`] and [`recent`] do that for units, distinct values and
//! windows. [`sample_exec`] is the top of each sample, and [`shared`] keeps one that is read twice
//! in a [`spool`].

pub(crate) mod blocks;
pub(crate) mod contest;
pub(crate) mod dictionaries;
pub(crate) mod exec;
pub(crate) mod file_set;
pub(crate) mod keys;
#[cfg(feature = "ballista")]
mod own_share;
mod picker;
pub(crate) mod plan;
mod probe;
pub(crate) mod recent;
pub(crate) mod rows;
pub(crate) mod sample_exec;
pub(crate) mod search;
pub(crate) mod shared;
pub(crate) mod spool;
pub(crate) mod stretch;
