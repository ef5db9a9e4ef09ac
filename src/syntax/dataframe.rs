//! Samples and splits for `DataFrame`s.

use datafusion::common::{Result, ScalarValue, plan_err};
use datafusion::functions::core::expr_fn::named_struct;
use datafusion::logical_expr::expr_rewriter::normalize_col;
use datafusion::prelude::{DataFrame, Expr, lit};

use super::node::SampleNode;
use super::sample::{Method, Sample};
use crate::options::SamplingOptions;

/// The size and the options of [`SampleDataFrame::sample_rows`]. They mean what they do in SQL.
///
/// ```
/// # use std::sync::Arc;
/// # use datafusion::arrow::array::{Int64Array, RecordBatch};
/// # use datafusion::prelude::{SessionContext, col, lit};
/// # use datafusion_sampling::{SampleDataFrame, SampleRows};
/// # #[tokio::main]
/// # async fn main() -> datafusion::common::Result<()> {
/// let values = Arc::new(Int64Array::from_iter_values(0..1_000));
/// let batch = RecordBatch::try_from_iter([("id", values as _)])?;
/// let mut ctx = SessionContext::new();
/// datafusion_sampling::register_all(&mut ctx)?;
///
/// // Five even ids and five odd ones, the same at each run.
/// let options = SampleRows::new(5).strata([col("id") % lit(2)]).seed(7);
/// assert_eq!(ctx.read_batch(batch)?.sample_rows(options)?.count().await?, 10);
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct SampleRows(Sample);

impl SampleRows {
    /// A uniform sample of `size` rows without replacement, drawn anew at each run.
    pub fn new(size: usize) -> Self {
        Self(Sample::new(Method::Function, lit(size as u64)))
    }

    /// A sample of this share of the rows, or of each stratum. Above 1, and without replacement,
    /// it gives whole copies and then a sample.
    pub fn fraction(fraction: f64) -> Self {
        Self(Sample::new(Method::Fraction, lit(fraction)))
    }

    /// A sample of `size` rows from each group, where `size` has one value in each.
    pub fn per_stratum(size: Expr, strata: impl IntoIterator<Item = Expr>) -> Self {
        Self(Sample::new(Method::Function, size)).strata(strata)
    }

    /// A sample of `fraction` of each group, where `fraction` has one value in each.
    pub fn fraction_per_stratum(fraction: Expr, strata: impl IntoIterator<Item = Expr>) -> Self {
        Self(Sample::new(Method::Fraction, fraction)).strata(strata)
    }

    /// A sample of `total` rows in all, shared among any strata in proportion.
    pub fn total(total: u64) -> Self {
        Self(Sample::new(Method::Total, lit(total)))
    }

    /// The rows that `budget` buys at this `cost` each, in the order of their draw. Each stratum has
    /// the budget, which may then be an expression with one value in each.
    pub fn budget(budget: Expr, cost: Expr) -> Self {
        Self(Sample { cost: Some(cost), ..Sample::new(Method::Budget, budget) })
    }

    /// Makes each row's or unit's chance exactly proportional to its weight, up to 1.
    pub fn proportional(self, is_proportional: bool) -> Self {
        Self(Sample { is_proportional, ..self.0 })
    }

    /// Gives the rows in random order.
    pub fn shuffle(self, is_shuffled: bool) -> Self {
        Self(Sample { is_shuffled, ..self.0 })
    }

    /// Adds a column from which the estimates know the sample's design.
    pub fn design_column(self, name: impl Into<String>) -> Self {
        Self(Sample { design_column: Some(name.into()), ..self.0 })
    }

    /// Draws rows in proportion to `weight`.
    pub fn weight(self, weight: Expr) -> Self {
        Self(Sample { weight: Some(weight), ..self.0 })
    }

    /// Draws `size` from each group.
    pub fn strata(self, strata: impl IntoIterator<Item = Expr>) -> Self {
        Self(Sample { strata: strata.into_iter().collect(), ..self.0 })
    }

    /// Keeps every row of the `size` values of `unit` that `distinct_sample` picks.
    pub fn unit(self, unit: Expr) -> Self {
        Self(Sample { unit: Some(unit), ..self.0 })
    }

    /// Identifies a row by `row_id` rather than by its row number, and makes the sample repeatable.
    pub fn row_id(self, row_id: Expr) -> Self {
        Self(Sample { row_id: Some(row_id), ..self.0 })
    }

    /// Gives the same rows at each run.
    pub fn seed(self, seed: u64) -> Self {
        Self(Sample { seed: Some(lit(seed)), ..self.0 })
    }

    /// Makes the draws independent, so that a row can come back more than once.
    pub fn with_replacement(self, with_replacement: bool) -> Self {
        Self(Sample { with_replacement, ..self.0 })
    }

    /// Adds a column with each row's chance of being in the sample.
    pub fn probability_column(self, name: impl Into<String>) -> Self {
        Self(Sample { added_column: Some(name.into()), ..self.0 })
    }
}

/// The parts and the options of [`SampleDataFrame::split_rows`]. They mean what they do in SQL.
///
/// ```
/// # use std::sync::Arc;
/// # use datafusion::arrow::array::{Int64Array, RecordBatch};
/// # use datafusion::prelude::{SessionContext, col, lit};
/// # use datafusion_sampling::{SampleDataFrame, SplitRows};
/// # #[tokio::main]
/// # async fn main() -> datafusion::common::Result<()> {
/// let values = Arc::new(Int64Array::from_iter_values(0..1_000));
/// let batch = RecordBatch::try_from_iter([("id", values as _)])?;
/// let mut ctx = SessionContext::new();
/// datafusion_sampling::register_all(&mut ctx)?;
///
/// let options = SplitRows::shares([("train", 0.8), ("test", 0.2)]).seed(7);
/// let split = ctx.read_batch(batch)?.split_rows(options)?;
/// assert_eq!(split.filter(col("split").eq(lit("test")))?.count().await?, 200);
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct SplitRows(Sample);

impl SplitRows {
    /// Named parts, whose shares add up to 1. The split is drawn anew at each run.
    pub fn shares(shares: impl IntoIterator<Item = (impl Into<String>, f64)>) -> Self {
        Self::named(shares.into_iter().map(|(name, share)| [lit(name.into()), lit(share)]))
    }

    /// Named parts of exactly these sizes. One has `None`, and takes the rest.
    pub fn counts(counts: impl IntoIterator<Item = (impl Into<String>, Option<u64>)>) -> Self {
        let part = |(name, count): (_, Option<u64>)| {
            [lit(Into::<String>::into(name)), lit(ScalarValue::from(count))]
        };
        Self::named(counts.into_iter().map(part))
    }

    fn named(parts: impl Iterator<Item = [Expr; 2]>) -> Self {
        let fields: Vec<_> = parts.flatten().collect();
        Self(Sample::new(
            Method::Split,
            if fields.is_empty() { lit(0) } else { named_struct(fields) },
        ))
    }

    /// Equal parts, numbered from 1. The split is drawn anew at each run.
    pub fn folds(folds: usize) -> Self {
        Self(Sample::new(Method::Split, lit(folds as u64)))
    }

    /// Gives each part its share of each group.
    pub fn strata(self, strata: impl IntoIterator<Item = Expr>) -> Self {
        Self(Sample { strata: strata.into_iter().collect(), ..self.0 })
    }

    /// Keeps the rows with one value of `unit` in one part.
    pub fn unit(self, unit: Expr) -> Self {
        Self(Sample { unit: Some(unit), ..self.0 })
    }

    /// Identifies a row by `row_id` rather than by its row number, and makes the split repeatable.
    pub fn row_id(self, row_id: Expr) -> Self {
        Self(Sample { row_id: Some(row_id), ..self.0 })
    }

    /// Gives the same parts at each run.
    pub fn seed(self, seed: u64) -> Self {
        Self(Sample { seed: Some(lit(seed)), ..self.0 })
    }

    /// Holds each part's total to its share too, across strata. With a unit, the shares are of rows,
    /// and a unit may lie in several strata.
    pub fn balanced(self, is_balanced: bool) -> Self {
        Self(Sample { is_balanced, ..self.0 })
    }

    /// Gives the rows in random order.
    pub fn shuffle(self, is_shuffled: bool) -> Self {
        Self(Sample { is_shuffled, ..self.0 })
    }

    /// Names the column of parts, which is otherwise `split`.
    pub fn split_column(self, name: impl Into<String>) -> Self {
        Self(Sample { added_column: Some(name.into()), ..self.0 })
    }
}

mod private {
    /// A trait that other crates cannot name, which keeps them from implementing `SampleDataFrame`.
    pub trait Sealed {}
    impl Sealed for datafusion::prelude::DataFrame {}
}

/// An extension trait that samples whole rows of a [`DataFrame`]. The frame's session must have had
/// [`register_all`](crate::register_all).
///
/// ```
/// # use std::sync::Arc;
/// # use datafusion::arrow::array::{Int64Array, RecordBatch};
/// # use datafusion::prelude::SessionContext;
/// use datafusion_sampling::{SampleDataFrame, SampleRows};
/// # #[tokio::main]
/// # async fn main() -> datafusion::common::Result<()> {
/// let values = Arc::new(Int64Array::from_iter_values(0..1_000));
/// let batch = RecordBatch::try_from_iter([("id", values as _)])?;
/// let mut ctx = SessionContext::new();
/// datafusion_sampling::register_all(&mut ctx)?;
///
/// let sample = ctx.read_batch(batch)?.sample_rows(SampleRows::new(10))?;
/// assert_eq!(sample.count().await?, 10);
/// # Ok(())
/// # }
/// ```
pub trait SampleDataFrame: private::Sealed {
    /// A random sample of the rows.
    ///
    /// # Errors
    /// If the size is over 10,000,000, an expression does not fit the frame, or the options do not
    /// combine.
    fn sample_rows(self, options: SampleRows) -> Result<DataFrame>;

    /// Keeps each row with this `chance`, from 0 to 1, as `TABLESAMPLE BERNOULLI` does with a
    /// percentage. A `seed` gives the same rows at each run.
    ///
    /// # Errors
    /// If the chance is not from 0 to 1.
    fn sample_bernoulli(self, chance: f64, seed: Option<u64>) -> Result<DataFrame>;

    /// Every row, with a column that names its part.
    ///
    /// # Errors
    /// If the shares do not add up to 1, an expression does not fit the frame, or the options do
    /// not combine.
    fn split_rows(self, options: SplitRows) -> Result<DataFrame>;
}

impl SampleDataFrame for DataFrame {
    fn sample_rows(self, options: SampleRows) -> Result<DataFrame> {
        drawn("sample_rows", self, options.0)
    }

    fn sample_bernoulli(self, chance: f64, seed: Option<u64>) -> Result<DataFrame> {
        if !(0.0..=1.0).contains(&chance) {
            return plan_err!("sample_bernoulli: chance is {chance}, but must be from 0 to 1");
        }
        let sample = Sample::new(Method::Bernoulli, lit(chance * 100.0));
        drawn("sample_bernoulli", self, Sample { seed: seed.map(lit), ..sample })
    }

    fn split_rows(self, options: SplitRows) -> Result<DataFrame> {
        drawn("split_rows", self, options.0)
    }
}

fn drawn(method: &str, frame: DataFrame, mut sample: Sample) -> Result<DataFrame> {
    let (state, input) = frame.into_parts();
    if state.config_options().extensions.get::<SamplingOptions>().is_none() {
        return plan_err!(
            "{method}: call datafusion_sampling::register_all on the session before you make the DataFrame"
        );
    }
    for expr in sample.expressions_mut() {
        *expr = normalize_col(expr.clone(), &input)?;
    }
    Ok(DataFrame::new(state, SampleNode::sampling(input, sample)?))
}
