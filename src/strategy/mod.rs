//! From a request to a plan.
//!
//! For `SELECT * FROM (SELECT * FROM t WHERE ok) TABLESAMPLE (100 ROWS)`:
//!
//! 1. The [`rules`] link the [`copies`] of each sample, and [`seal`] it as the scan of a
//!    [`sampled_table`], which no optimizer rule looks into. So a session needs no query planner of
//!    ours.
//! 2. When that table is scanned, its source is seen to be a [`chain`] over one table. Its
//!    [`provider`]'s rows get numbers and the filter prunes them, which makes a numbered [`source`].
//! 3. [`rows`] takes the first strategy that suits. Most of them have [`two_stages`], and run the
//!    source's own filters and projections over the [`chosen_rows`]. An [`inner`] planner makes the
//!    plan.
//!
//! [`aggregates`] does the same for the sampling aggregates, which the [`narrow`] rule seals.

mod aggregates;
pub(crate) mod chain;
pub(crate) mod chosen_rows;
mod copies;
mod determinism;
mod inner;
pub(crate) mod narrow;
mod numbered;
pub(crate) mod prepare;
mod provider;
pub(crate) mod rows;
pub(crate) mod rules;
pub(crate) mod sampled_table;
mod seal;
mod select;
mod source;
mod two_stages;
