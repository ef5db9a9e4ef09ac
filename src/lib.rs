//! Exact, fast random sampling for Apache DataFusion.
//!
//! | to | use |
//! | --- | --- |
//! | get `TABLESAMPLE`, `sample_rows`, `split_rows` and the sampling aggregates in SQL | [`register_all`], or [`with_sampling`] for a `SessionStateBuilder` |
//! | do the same with a `DataFrame` | [`SampleDataFrame`] and [`expr_fn`] |
//! | refuse a `DELETE` or `UPDATE` that DataFusion would run wrongly | [`check_sql`] |
//! | sample a Delta table, or files that a catalog lists | [`lake`] |
//! | sample the recent past of an endless stream | [`stream`] |
//! | keep one sample of many machines' streams | [`live`] |
//! | run on Ballista | `cluster`, with the feature `ballista` |
//!
//! The package's `docs` folder is the manual.
#![warn(missing_docs)]

mod choose;
#[cfg(feature = "ballista")]
pub mod cluster;
mod columns;
mod envelope;
pub mod expr_fn;
mod functions;
mod guards;
pub mod lake;
pub mod live;
mod operators;
mod options;
mod parquet;
#[cfg(feature = "paths")]
#[doc(hidden)]
pub mod paths;
#[doc(hidden)]
pub mod process;
mod protocol;
mod register;
mod sampler;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod shell;
mod sketch;
mod strategy;
pub mod stream;
mod syntax;
mod table;

pub use columns::times::TimeWindow;
pub use guards::changes::check_sql;
pub use live::shared::Shared;
pub use register::{register_all, with_sampling};
pub use syntax::dataframe::{SampleDataFrame, SampleRows, SplitRows};

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;

#[cfg(test)]
extern crate self as datafusion_sampling;
#[cfg(test)]
mod distribution_tests;
#[cfg(test)]
#[path = "../tests/integration/support/mod.rs"]
mod support;
