//! Random sampling for Apache DataFusion.
#![warn(missing_docs)]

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
