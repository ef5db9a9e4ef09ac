//! A builder for each SQL function, for use with `DataFrame`s. `docs/functions.md` says what they
//! do.
//!
//! Optional arguments are `Option`s, in the order that SQL takes them.
//!
//! ```
//! # use std::sync::Arc;
//! # use datafusion::arrow::array::{AsArray, Int64Array, RecordBatch};
//! # use datafusion::prelude::{SessionContext, col, lit};
//! use datafusion_sampling::expr_fn::uniform_sample;
//! # #[tokio::main]
//! # async fn main() -> datafusion::common::Result<()> {
//! let values = Arc::new(Int64Array::from_iter_values(0..1_000));
//! let batch = RecordBatch::try_from_iter([("id", values as _)])?;
//! let mut ctx = SessionContext::new();
//! datafusion_sampling::register_all(&mut ctx)?;
//!
//! let call = uniform_sample(col("id"), lit(5), None, None);
//! let result = ctx.read_batch(batch)?.aggregate(vec![], vec![call])?.collect().await?;
//! assert_eq!(result[0].column(0).as_list::<i32>().value_length(0), 5);
//! # Ok(())
//! # }
//! ```

use datafusion::functions::core::expr_fn::get_field;
use datafusion::logical_expr::{Expr, lit};

use crate::functions::approx_or_count::{DEFAULT_DELTA, DEFAULT_EPSILON};
use crate::functions::estimate::EstimateUdaf;
use crate::functions::{
    Function, SampleEstimate, SampleItems, SampleOverlap, SampleValues, SeededRandom, StateReader,
};
use crate::sampler::totals::Estimand;
use crate::sketch::spec::{Kind, Output};

/// The three builders of one kind of sample.
macro_rules! samples {
    ($kind:ident, $what:literal, $required:tt, $optional:tt, $values:ident, $replaced:ident, $state:ident) => {
        samples!(@one $kind, Values, concat!($what, ", without replacement."), $required, $optional, $values);
        samples!(@one $kind, WithReplacement, concat!($what, ", with replacement."), $required, $optional, $replaced);
        samples!(@one $kind, State, concat!($what, ", as a state to store and merge."), $required, $optional, $state);
    };
    (@one $kind:ident, $output:ident, $doc:expr, ($($required:ident),*), ($($optional:ident),*), $name:ident) => {
        #[doc = $doc]
        pub fn $name($($required: Expr,)* $($optional: Option<Expr>),*) -> Expr {
            let arguments = [$(Some($required),)* $($optional),*].into_iter().flatten().collect();
            Function::Sample(Kind::$kind, Output::$output).udaf().call(arguments)
        }
    };
}

samples!(
    Uniform,
    "Rows, each equally likely",
    (value, size),
    (row_id, seed),
    uniform_sample,
    uniform_sample_with_replacement,
    uniform_sample_state
);
samples!(
    Weighted,
    "Rows drawn in proportion to `weight`",
    (value, weight, size),
    (row_id, seed),
    weighted_sample,
    weighted_sample_with_replacement,
    weighted_sample_state
);
samples!(
    Distinct,
    "Distinct values, each equally likely",
    (value, size),
    (seed),
    distinct_sample,
    distinct_sample_with_replacement,
    distinct_sample_state
);
samples!(
    Window,
    "Rows with `time > max(time) - width`",
    (value, time, width, size),
    (row_id, seed),
    window_sample,
    window_sample_with_replacement,
    window_sample_state
);
samples!(
    DistinctWindow,
    "Distinct values with `time > max(time) - width`",
    (value, time, width, size),
    (seed),
    distinct_window_sample,
    distinct_window_sample_with_replacement,
    distinct_window_sample_state
);

fn or_count(state: bool, position: Expr, bits: Expr, options: [Option<Expr>; 3]) -> Expr {
    let given = options.iter().rposition(Option::is_some).map_or(0, |last| last + 1);
    let defaults = [lit(DEFAULT_EPSILON), lit(DEFAULT_DELTA), lit(0)];
    let options = options
        .into_iter()
        .zip(defaults)
        .take(given)
        .map(|(option, default)| option.unwrap_or(default));
    Function::OrCount { state }.udaf().call([position, bits].into_iter().chain(options).collect())
}

/// How many positions hold a 1 in any stream.
pub fn approx_or_count(
    position: Expr,
    bits: Expr,
    epsilon: Option<Expr>,
    delta: Option<Expr>,
    seed: Option<Expr>,
) -> Expr {
    or_count(false, position, bits, [epsilon, delta, seed])
}

/// How many positions hold a 1 in any stream, as a state to store and merge.
pub fn approx_or_count_state(
    position: Expr,
    bits: Expr,
    epsilon: Option<Expr>,
    delta: Option<Expr>,
    seed: Option<Expr>,
) -> Expr {
    or_count(true, position, bits, [epsilon, delta, seed])
}

/// The state of the union of the states' inputs.
pub fn sample_merge(state: Expr) -> Expr {
    Function::Merge.udaf().call(vec![state])
}

/// A state's sample, at its own size and width or at smaller ones.
pub fn sample_values(state: Expr, size: Option<Expr>, width: Option<Expr>) -> Expr {
    let size = size.or_else(|| width.is_some().then(|| get_field(state.clone(), "size")));
    SampleValues::udf().call([Some(state), size, width].into_iter().flatten().collect())
}

/// A state's sample, with each item's chance of being in it.
pub fn sample_items(state: Expr) -> Expr {
    SampleItems::udf().call(vec![state])
}

/// The rows, the total weight, the distinct values or the OR count behind a state.
pub fn sample_estimate(state: Expr) -> Expr {
    SampleEstimate::udf().call(vec![state])
}

/// How the values behind two distinct states with one seed overlap.
pub fn sample_overlap(first: Expr, second: Expr) -> Expr {
    SampleOverlap::udf().call(vec![first, second])
}

/// A number that is uniform in [0, 1), and depends only on `key` and `seed`.
pub fn seeded_random(key: Expr, seed: Option<Expr>) -> Expr {
    SeededRandom::udf().call([key].into_iter().chain(seed).collect())
}

/// The number of rows behind a sample, with error bars. Here and below, `probability` can also be the
/// sample's design column.
pub fn estimate_count(probability: Expr, unit: Option<Expr>) -> Expr {
    EstimateUdaf::udaf(Estimand::Count).call([probability].into_iter().chain(unit).collect())
}

/// The total of `value` over the rows behind a sample, with error bars.
pub fn estimate_sum(value: Expr, probability: Expr, unit: Option<Expr>) -> Expr {
    EstimateUdaf::udaf(Estimand::Sum).call([value, probability].into_iter().chain(unit).collect())
}

/// The mean of `value` over the rows behind a sample, with error bars.
pub fn estimate_avg(value: Expr, probability: Expr, unit: Option<Expr>) -> Expr {
    EstimateUdaf::udaf(Estimand::Avg).call([value, probability].into_iter().chain(unit).collect())
}
