//! Sampling rows with the aggregates: pack a row into a value, sample, and unpack.

use datafusion::common::{Column, NullEquality, Result, UnnestOptions};
use datafusion::functions::core::expr_fn::{get_field, r#struct};
use datafusion::logical_expr::{
    Expr, ExprSchemable, JoinType, LogicalPlan, LogicalPlanBuilder, ident, lit,
};

use super::placed_scan::PROBABILITY;
use super::sample::Sample;
use crate::columns::layout::decoded_type;
use crate::expr_fn::sample_items;
use crate::functions::Function;
use crate::functions::identity::Identity;
use crate::guards::unnest::{Reader, hide_keys};
use crate::sketch::spec::{Kind, Output};

pub const WINNER: &str = "__sample_winner";

fn stratum(index: usize) -> String {
    format!("__sample_stratum_{index}")
}

/// One drawing of a sample.
pub struct Draw<'a> {
    pub sample: &'a Sample,
    pub size: usize,
    /// What identifies a row. Without it, and without a unit, the draws are fresh.
    pub row_id: Option<Expr>,
    pub seed: u64,
    pub with_probability: bool,
}

impl Draw<'_> {
    /// One row for each `value` drawn: [`WINNER`], [`PROBABILITY`] if asked for, and the strata.
    pub fn winners(&self, input: LogicalPlan, value: Expr) -> Result<LogicalPlanBuilder> {
        let Sample { weight, unit, strata, with_replacement, .. } = self.sample;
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
        let mut plan =
            LogicalPlanBuilder::from(input).aggregate(named_strata, [call.alias(WINNER)])?;
        if self.with_probability {
            plan = plan
                .project([sample_items(ident(WINNER)).alias(WINNER)].into_iter().chain(kept()))?;
        }
        plan = plan.unnest_column_with_options(
            Column::from_name(WINNER),
            UnnestOptions::new().with_preserve_nulls(false),
        )?;
        plan = hide_keys(plan.build()?, Reader::Optimizer)?.into();
        if self.with_probability {
            let parts = [("value", WINNER), ("probability", PROBABILITY)]
                .map(|(part, name)| get_field(ident(WINNER), part).alias(name));
            plan = plan.project(parts.into_iter().chain(kept()))?;
        }
        Ok(plan)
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

    /// Every row of the sampled units, by a join with a second reading of the input.
    pub fn rows_of_units(
        &self,
        input: LogicalPlan,
        unit: &Expr,
        columns: &[Option<Expr>],
    ) -> Result<LogicalPlan> {
        // A join compares floats by their bits, where a sample takes 0.0 and -0.0 for one value.
        let unit_type = unit.get_type(input.schema())?;
        let unit_type = decoded_type(&unit_type);
        let identity = |unit: Expr| match unit_type.is_floating() || unit_type.is_nested() {
            true => Identity::udf().call(vec![unit]),
            false => unit,
        };
        let keys = [identity(unit.clone())].into_iter().chain(self.sample.strata.clone());
        let probes: Vec<_> =
            keys.enumerate().map(|(index, key)| (key, format!("__sample_key_{index}"))).collect();
        let own = input.schema().columns().into_iter().map(Expr::Column);
        let rows = LogicalPlanBuilder::from(input.clone())
            .project(own.chain(probes.iter().map(|(key, name)| key.clone().alias(name))))?;
        let drawn =
            [WINNER.to_owned()].into_iter().chain((0..self.sample.strata.len()).map(stratum));
        let on = (
            drawn.map(Column::from_name).collect(),
            probes.into_iter().map(|(_, name)| Column::from_name(name)).collect(),
        );
        let winners = self.winners(input, unit.clone())?;
        let others = winners.schema().columns().into_iter().filter(|column| column.name != WINNER);
        let keyed = others.map(Expr::Column).chain([identity(ident(WINNER)).alias(WINNER)]);
        let joined = winners.project(keyed.collect::<Vec<_>>())?.join_detailed(
            rows.build()?,
            JoinType::Inner,
            on,
            None,
            NullEquality::NullEqualsNull,
        )?;
        select(joined, columns, ident(PROBABILITY))
    }
}

/// Projects `columns`, with `probability` in place of `None`.
pub fn select(
    plan: impl Into<LogicalPlanBuilder>,
    columns: &[Option<Expr>],
    probability: Expr,
) -> Result<LogicalPlan> {
    let column = |(index, column): (usize, &Option<Expr>)| match column {
        Some(plain @ Expr::Column(_)) => plain.clone(),
        computed => computed
            .clone()
            .unwrap_or_else(|| probability.clone())
            .alias(format!("__sample_column_{index}")),
    };
    plan.into().project(columns.iter().enumerate().map(column))?.build()
}
