//! Small pieces of logical plans that several strategies build.

use datafusion::common::{Column, DFSchema, Result, UnnestOptions};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};

use crate::guards::unnest::{PlanConsumer, hide_keys};

/// These columns of `plan`, and `None` for the one past its end.
pub fn columns_at(plan: &LogicalPlan, indices: &[usize]) -> Vec<Option<Expr>> {
    let own = plan.schema().columns();
    indices.iter().map(|index| own.get(*index).cloned().map(Expr::Column)).collect()
}

/// Projects `columns`, with `probability` in place of `None`.
pub fn select(
    plan: impl Into<LogicalPlanBuilder>,
    columns: &[Option<Expr>],
    probability: Expr,
) -> Result<LogicalPlan> {
    let column = |(index, column): (usize, &Option<Expr>)| match column {
        Some(plain @ Expr::Column(_)) => plain.clone(),
        other => {
            other.as_ref().unwrap_or(&probability).clone().alias(format!("__sample_column_{index}"))
        }
    };
    plan.into().project(columns.iter().enumerate().map(column))?.build()
}

/// The leading columns of `plan`, under the names that `schema` has in their positions.
pub fn named_like(plan: &DFSchema, schema: &DFSchema) -> Vec<Expr> {
    let columns = plan.columns().into_iter().map(Expr::Column).zip(schema.iter());
    columns.map(|(own, (table, field))| own.alias_qualified(table.cloned(), field.name())).collect()
}

pub fn renamed(plan: LogicalPlanBuilder, schema: &DFSchema) -> Result<LogicalPlan> {
    let columns = named_like(plan.schema(), schema);
    plan.project(columns)?.build()
}

/// A row for each item of the lists in `column`.
pub fn unnested(plan: LogicalPlanBuilder, column: &str) -> Result<LogicalPlanBuilder> {
    let options = UnnestOptions::new().with_preserve_nulls(false);
    let plan = plan.unnest_column_with_options(Column::from_name(column), options)?;
    Ok(hide_keys(plan.build()?, PlanConsumer::Optimizer)?.into())
}
