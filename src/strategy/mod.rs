//! From a request to a plan, by what the footers prove.
//!
//! For `SELECT * FROM (SELECT * FROM t WHERE ok) TABLESAMPLE (100 ROWS)`:
//!
//! 1. The [`rules`] link the [`copies`] of each draw, and [`seal`] it as the scan of a [`table`],
//!    which no optimizer rule looks into. So a session needs no query planner of ours.
//! 2. When that table is scanned, its source is seen to be a [`chain`] over one table. The table's
//!    [`origin`] gives each row a place, and the filter prunes it, which makes a [`placed`] source.
//! 3. [`rows`] tries each way to sample it, and plans the first that suits with an [`inner`] planner.
//!
//! [`aggregates`] does the same for the sampling aggregates. Each way has a file, which opens with
//! its condition and its cost.

mod aggregates;
mod chain;
mod copies;
mod determinism;
mod inner;
pub(crate) mod narrow;
mod numbered;
mod origin;
mod placed;
mod placed_table;
pub(crate) mod prepare;
pub(crate) mod rows;
pub(crate) mod rules;
mod seal;
mod searched;
mod select;
pub(crate) mod table;
