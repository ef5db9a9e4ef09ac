//! Random sampling for Apache DataFusion.
#![warn(missing_docs)]

#[cfg(feature = "ballista")]
pub mod cluster;
mod columns;
pub mod expr_fn;
mod functions;
pub mod live;
mod planner;
mod protocol;
mod register;
mod sampler;
mod sketch;
pub mod stream;

pub use columns::times::TimeWindow;
pub use live::shared::Shared;
pub use planner::dataframe::{SampleDataFrame, SampleRows};
pub use register::register_all;

#[cfg(test)]
extern crate self as datafusion_sampling;
#[cfg(test)]
mod distribution_tests;
#[cfg(test)]
#[path = "../tests/integration/support/mod.rs"]
mod support;
