//! Random sampling for Apache DataFusion.
#![warn(missing_docs)]

mod columns;
pub mod expr_fn;
mod functions;
mod planner;
mod register;
mod sampler;
mod sketch;

pub use planner::dataframe::{SampleDataFrame, SampleRows};
pub use register::register_all;
