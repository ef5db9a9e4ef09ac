//! The projection at the top of a sample.

use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};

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
        computed => computed
            .clone()
            .unwrap_or_else(|| probability.clone())
            .alias(format!("__sample_column_{index}")),
    };
    plan.into().project(columns.iter().enumerate().map(column))?.build()
}

/// The columns of `plan` under the names that `schema` has in their positions.
pub fn renamed(plan: LogicalPlanBuilder, schema: &DFSchema) -> Result<LogicalPlanBuilder> {
    let columns = plan.schema().columns().into_iter().zip(schema.iter());
    let columns = columns.map(|(column, (table, field))| {
        Expr::Column(column).alias_qualified(table.cloned(), field.name())
    });
    plan.project(columns.collect::<Vec<_>>())
}
