//! Samples rows with the aggregates: packs a row into a value, samples, and unpacks.
//!
//! Condition: none.
//! Cost: every column that the query uses, less what the source's filters prune.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DFSchema, Result};
use datafusion::functions::core::expr_fn::{get_field, r#struct};
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, ident, lit};

use super::job::Job;
use crate::columns::layout::has_one_spelling;
use crate::expr_fn::sample_items;
use crate::functions::Function;
use crate::functions::identity::hash_of;
use crate::sketch::spec::{Kind, Output};
use crate::strategy::chosen_rows::row_number;
use crate::strategy::select::{select, unnested};
use crate::syntax::sample::Sample;

pub const WINNER: &str = "__sample_winner";
pub const PROBABILITY: &str = "__sample_probability";

pub fn stratum(index: usize) -> String {
    format!("__sample_stratum_{index}")
}

/// A key for `GROUP BY` or a join. Those compare floats by their bits, where a sample takes both
/// zeros for one value, and every NaN for one.
pub fn comparable(key: Expr, data_type: &DataType) -> Expr {
    // Arrow cannot build a dictionary of Booleans, which DataFusion would do for its groups.
    let can_group =
        !matches!(data_type, DataType::Dictionary(_, values) if **values == DataType::Boolean);
    if can_group && has_one_spelling(data_type) { key } else { hash_of(key, 0) }
}

pub fn comparable_strata(sample: &Sample, source: &DFSchema) -> Result<Vec<Expr>> {
    let key = |stratum: &Expr| Ok(comparable(stratum.clone(), &stratum.get_type(source)?));
    sample.strata.iter().map(key).collect()
}

/// The call of a sampling aggregate that does what a clause asks for.
#[derive(Clone)]
pub struct SampleCall<'a> {
    sample: &'a Sample,
    pub size: usize,
    /// What identifies a row. Without it, and without a unit, the draws are fresh.
    row_id: Option<Expr>,
    seed: u64,
    pub with_probability: bool,
}

impl<'a> SampleCall<'a> {
    pub fn new(job: &Job<'a>, size: usize) -> Self {
        let (Job { sample, seed, .. }, with_probability) = (job, job.columns.contains(&None));
        Self { sample, size, row_id: sample.row_id.clone(), seed: *seed, with_probability }
    }

    /// The same call with the row number as its `row_id`, unless it has one.
    pub fn by_row_numbers(self) -> Self {
        Self { row_id: self.row_id.or(Some(row_number())), ..self }
    }

    /// One row for each `value` drawn: [`WINNER`], [`PROBABILITY`] if asked for, and the strata.
    pub fn winners(&self, input: LogicalPlan, value: Expr) -> Result<LogicalPlanBuilder> {
        let Sample { weight, unit, with_replacement, .. } = self.sample;
        let strata = comparable_strata(self.sample, input.schema())?;
        let kind = match (unit, weight) {
            (Some(_), _) => Kind::Distinct,
            (_, Some(_)) => Kind::Weighted,
            _ => Kind::Uniform,
        };
        let output = match (self.with_probability, with_replacement) {
            (true, _) => Output::State,
            (_, true) => Output::WithReplacement,
            _ => Output::Values,
        };
        let seed = (self.row_id.is_some() || unit.is_some()).then(|| lit(self.seed));
        let arguments =
            [Some(value), weight.clone(), Some(lit(self.size as u32)), self.row_id.clone(), seed];
        let call =
            Function::Sample(kind, output).udaf().call(arguments.into_iter().flatten().collect());
        let named_strata =
            strata.iter().enumerate().map(|(index, expr)| expr.clone().alias(stratum(index)));
        let kept = || (0..strata.len()).map(|index| ident(stratum(index)));
        let plan = LogicalPlanBuilder::from(input).aggregate(named_strata, [call.alias(WINNER)])?;
        let list = if self.with_probability {
            sample_items(ident(WINNER)).alias(WINNER)
        } else {
            ident(WINNER)
        };
        let plan = unnested(plan.project([list].into_iter().chain(kept()))?, WINNER)?;
        if !self.with_probability {
            return Ok(plan);
        }
        let parts = [("value", WINNER), ("probability", PROBABILITY)];
        plan.project(
            parts
                .map(|(part, name)| get_field(ident(WINNER), part).alias(name))
                .into_iter()
                .chain(kept()),
        )
    }

    /// The sampled rows in one pass. `None` among the `columns` stands for the probability.
    pub fn rows(&self, input: LogicalPlan, columns: &[Option<Expr>]) -> Result<LogicalPlan> {
        // A struct is never NULL, so rows of NULLs are drawn too. It needs at least one field.
        let mut packed: Vec<Expr> = columns.iter().flatten().cloned().collect();
        if packed.is_empty() {
            packed.push(lit(true));
        }
        let mut fields = (0..).map(|index| get_field(ident(WINNER), format!("c{index}")));
        let unpacked = columns.iter().map(|column| column.as_ref().and_then(|_| fields.next()));
        select(
            self.winners(input, r#struct(packed))?,
            &unpacked.collect::<Vec<_>>(),
            ident(PROBABILITY),
        )
    }
}
