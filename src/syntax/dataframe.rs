//! `sample_rows` for `DataFrame`s.

use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::expr_rewriter::normalize_col;
use datafusion::prelude::{DataFrame, Expr, lit};

use super::node::DrawNode;
use super::sample::{Method, Sample};
use crate::options::SamplingOptions;

/// The size and the options of [`SampleDataFrame::sample_rows`]. They mean what they do in SQL.
#[derive(Clone, Debug)]
#[must_use]
pub struct SampleRows(Sample);

impl SampleRows {
    /// A uniform sample of `size` rows without replacement, drawn anew at each run.
    pub fn new(size: usize) -> Self {
        Self(Sample::new(Method::Function, lit(size as u64)))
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

    /// Identifies a row by `row_id` rather than by its place, and makes the sample repeatable.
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
        Self(Sample { probability_column: Some(name.into()), ..self.0 })
    }
}

mod private {
    pub trait Sealed {}
    impl Sealed for datafusion::prelude::DataFrame {}
}

/// Whole-row sampling for a [`DataFrame`] whose session has had [`register_all`](crate::register_all).
pub trait SampleDataFrame: private::Sealed {
    /// A random sample of the rows.
    ///
    /// # Errors
    /// If the size is over 10,000,000, an expression does not fit the frame, or the options do not combine.
    fn sample_rows(self, options: SampleRows) -> Result<DataFrame>;
}

impl SampleDataFrame for DataFrame {
    fn sample_rows(self, SampleRows(mut sample): SampleRows) -> Result<DataFrame> {
        let (state, input) = self.into_parts();
        if state.config_options().extensions.get::<SamplingOptions>().is_none() {
            return plan_err!(
                "sample_rows: call datafusion_sampling::register_all on the session before you make the DataFrame"
            );
        }
        for expr in sample.expressions_mut() {
            *expr = normalize_col(expr.clone(), &input)?;
        }
        Ok(DataFrame::new(state, DrawNode::sampling(input, sample)?))
    }
}
