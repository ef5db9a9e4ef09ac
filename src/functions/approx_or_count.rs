//! `approx_or_count`, and its form as a state.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, plan_datafusion_err};
use datafusion::logical_expr::Documentation;
use datafusion_macros::user_doc;

use super::arguments::{CallArguments, Parameter, check_type};
use crate::sampler::or_shape::Shape;
use crate::sketch::or_count::is_bits_type;

pub const DEFAULT_EPSILON: f64 = 0.05;
pub const DEFAULT_DELTA: f64 = 0.05;

#[user_doc(
    doc_section(label = "Sampling Functions"),
    description = "Counts the positions that hold a 1 in any stream: within `epsilon` of the truth with probability at least 1 - `delta`, and exactly while the count is small.",
    syntax_example = "approx_or_count(position, bits [, epsilon [, delta [, seed]]])",
    sql_example = "```sql\nSELECT approx_or_count(minute, status >= 500) FROM visits;\n```",
    argument(name = "position", description = "An integer from 0 to 2^60."),
    argument(
        name = "bits",
        description = "A Boolean, or binary holding the bits from `position` on, least significant first."
    ),
    argument(name = "epsilon", description = "The relative error, 0.05 by default."),
    argument(name = "delta", description = "The chance of a larger error, 0.05 by default."),
    argument(name = "seed", description = "A constant integer, 0 by default.")
)]
struct Count;

#[user_doc(
    doc_section(label = "Sampling Functions"),
    description = "Returns the state of `approx_or_count`, to store, merge and estimate from. The arguments are the same.",
    syntax_example = "approx_or_count_state(position, bits [, epsilon [, delta [, seed]]])"
)]
struct State;

pub fn documentation(state: bool) -> Option<&'static Documentation> {
    if state { State.doc() } else { Count.doc() }
}

pub fn check_types(function: &str, types: &[DataType]) -> Result<()> {
    check_type(function, "position", &types[0], DataType::is_integer, "an integer")?;
    check_type(function, "bits", &types[1], is_bits_type, "Boolean or binary")
}

pub fn shape(call: &CallArguments) -> Result<Shape> {
    let epsilon = call.read("epsilon", Parameter::fraction, DEFAULT_EPSILON)?;
    let delta = call.read("delta", Parameter::fraction, DEFAULT_DELTA)?;
    Shape::for_accuracy(epsilon, delta, call.read("seed", Parameter::seed, 0)?).ok_or_else(|| {
        plan_datafusion_err!(
            "{}: epsilon {epsilon:?} with delta {delta:?} needs more than 100,000,000 positions in memory: raise epsilon or delta",
            call.function
        )
    })
}
