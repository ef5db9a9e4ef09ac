//! The SQL functions.

use std::sync::Arc;

use datafusion::common::DataFusionError;
use datafusion::logical_expr::{AggregateUDF, ScalarUDF};

use crate::sketch::spec::{Kind, Output};

mod accumulators;
mod aggregate;
pub(crate) mod approx_or_count;
pub(crate) mod arguments;
mod aside;
pub(crate) mod calls;
mod distinct_sample;
mod distinct_window_sample;
pub(crate) mod estimate;
pub(crate) mod identity;
pub(crate) mod mark;
pub(crate) mod sample;
mod sample_estimate;
mod sample_items;
mod sample_merge;
mod sample_overlap;
mod sample_values;
mod seeded_random;
mod sliding;
mod state_function;
mod uniform_sample;
mod weighted_sample;
mod window_sample;

pub(crate) use aggregate::{Aggregate, Function};
pub(crate) use sample_estimate::SampleEstimate;
pub(crate) use sample_items::SampleItems;
pub(crate) use sample_overlap::SampleOverlap;
pub(crate) use sample_values::SampleValues;
pub(crate) use seeded_random::SeededRandom;
pub(crate) use state_function::StateReader;

/// Every aggregate function.
pub fn aggregate_functions() -> Vec<Arc<AggregateUDF>> {
    let outputs = [Output::Values, Output::WithReplacement, Output::State];
    let samples =
        Kind::ALL.into_iter().flat_map(|kind| outputs.map(|output| Function::Sample(kind, output)));
    let others =
        [Function::OrCount { state: false }, Function::OrCount { state: true }, Function::Merge];
    samples
        .chain(others)
        .map(Function::udaf)
        .chain(estimate::STATISTICS.map(estimate::EstimateUdaf::udaf))
        .collect()
}

/// Every scalar function.
pub fn scalar_functions() -> Vec<Arc<ScalarUDF>> {
    vec![
        SampleValues::udf(),
        SampleItems::udf(),
        SampleEstimate::udf(),
        SampleOverlap::udf(),
        SeededRandom::udf(),
    ]
}

/// Puts the function's name before an error that arose in shared code.
pub(crate) fn blame(function: &str, error: DataFusionError) -> DataFusionError {
    match error {
        DataFusionError::Execution(cause) => {
            DataFusionError::Execution(format!("{function}: {cause}"))
        }
        other => other.context(function),
    }
}
