//! A source that only filters and projects one table, so that each of its rows has a number there.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Result, internal_err};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::logical_expr::expr_rewriter::{normalize_col, unnormalize_col, unnormalize_cols};
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{
    Expr, LogicalPlan, LogicalPlanBuilder, Projection, TableScan, ident,
};

use super::chosen_rows::row_number;
use super::sampled_table::SampledTable;

/// Filters, projections and sorts over the scan of one table.
pub struct Chain<'a> {
    plan: &'a LogicalPlan,
    pub provider: Arc<dyn TableProvider>,
}

impl<'a> Chain<'a> {
    pub fn of(plan: &'a LogicalPlan) -> Option<Self> {
        let mut node = plan;
        loop {
            // These functions work only directly above DataFusion's own scan.
            let names = ["file_row_index", "input_file_name"];
            let is_named = |expr: &Expr| {
                Ok(matches!(expr, Expr::ScalarFunction(call) if names.contains(&call.name())))
            };
            if node.expressions().iter().any(|expr| expr.exists(is_named).unwrap_or(true)) {
                return None;
            }
            node = match node {
                LogicalPlan::Projection(projection) => &projection.input,
                LogicalPlan::SubqueryAlias(alias) => &alias.input,
                LogicalPlan::Sort(sort) if sort.fetch.is_none() => &sort.input,
                LogicalPlan::Filter(filter) => &filter.input,
                // Opening a sample as a table would plan it, once more for each sample above.
                LogicalPlan::TableScan(scan)
                    if scan.fetch.is_none() && SampledTable::of(scan).is_none() =>
                {
                    return Some(Self { plan, provider: source_as_provider(&scan.source).ok()? });
                }
                _ => return None,
            };
        }
    }

    /// An expression over the source's output, as one over the table's unqualified columns.
    pub fn lower(&self, expr: Expr) -> Result<Expr> {
        lower(self.plan, expr)
    }

    /// The same for each of `exprs`, less its aliases.
    pub fn lower_all<'e>(&self, exprs: impl IntoIterator<Item = &'e Expr>) -> Result<Vec<Expr>> {
        exprs.into_iter().map(|expr| Ok(self.lower(expr.clone())?.unalias_nested().data)).collect()
    }

    /// The source's filters over the table's columns, innermost first.
    pub fn filters(&self) -> Result<Vec<Expr>> {
        let mut filters = vec![];
        for node in std::iter::successors(Some(self.plan), |node| node.inputs().first().copied()) {
            match node {
                LogicalPlan::Filter(filter) => filters.push(lower(node, filter.predicate.clone())?),
                LogicalPlan::TableScan(scan) => {
                    filters.extend(unnormalize_cols(scan.filters.iter().rev().cloned()))
                }
                _ => {}
            }
        }
        filters.reverse();
        // The optimizer leaves a filter both in the scan and above it.
        let mut seen = HashSet::new();
        let firsts = filters
            .iter()
            .flat_map(split_conjunction)
            .filter(|filter| filter.is_volatile() || seen.insert(*filter));
        Ok(firsts.cloned().collect())
    }

    /// The same source over `rows`, whose columns beyond the table's own come through at the end.
    pub fn over(&self, rows: Arc<dyn TableProvider>) -> Result<LogicalPlan> {
        let (schema, own) = (rows.schema(), self.provider.schema().fields().len());
        let extras: Vec<_> =
            schema.fields()[own..].iter().map(|field| ident(field.name())).collect();
        rebuild(self.plan, &rows, &extras)?.build()
    }
}

fn lower(plan: &LogicalPlan, expr: Expr) -> Result<Expr> {
    let Some(input) = plan.inputs().first().copied() else { return Ok(unnormalize_col(expr)) };
    let over_input = expr.transform_up(|expr| {
        let Expr::Column(column) = &expr else { return Ok(Transformed::no(expr)) };
        if expr == row_number() {
            return Ok(Transformed::no(expr));
        }
        let index = plan.schema().index_of_column(column)?;
        Ok(Transformed::yes(match plan {
            LogicalPlan::Projection(projection) => {
                projection.expr[index].clone().unalias_nested().data
            }
            _ => Expr::Column(input.schema().qualified_field(index).into()),
        }))
    });
    lower(input, over_input?.data)
}

/// Whether `expr` is a column, a constant or a struct of those, and so cannot fail.
pub fn is_columns(expr: &Expr) -> bool {
    match expr {
        Expr::ScalarFunction(call) => {
            matches!(call.name(), "struct" | "named_struct") && call.args.iter().all(is_columns)
        }
        other => matches!(other, Expr::Column(_) | Expr::Literal(..)),
    }
}

/// Whether an expression depends on its row alone, so that a chooser can evaluate it.
pub fn is_row_function(expr: &Expr) -> bool {
    let needs_more = |expr: &Expr| {
        use Expr::*;
        let is_outside = matches!(
            expr,
            OuterReferenceColumn(..)
                | ScalarSubquery(_)
                | InSubquery(_)
                | Exists(_)
                | SetComparison(_)
                | Placeholder(_)
        );
        Ok(is_outside || expr.is_volatile_node())
    };
    !expr.exists(needs_more).unwrap_or(true)
}

fn rebuild(
    plan: &LogicalPlan,
    rows: &Arc<dyn TableProvider>,
    extras: &[Expr],
) -> Result<LogicalPlanBuilder> {
    let input = |input| rebuild(input, rows, extras);
    let project = |own: Vec<Expr>, input: LogicalPlan| {
        let extras = extras.iter().map(|extra| normalize_col(extra.clone(), &input));
        let exprs = own.into_iter().map(Ok).chain(extras).collect::<Result<_>>()?;
        Ok(LogicalPlan::Projection(Projection::try_new(exprs, Arc::new(input))?).into())
    };
    match plan {
        LogicalPlan::Projection(own) => project(own.expr.clone(), input(&own.input)?.build()?),
        LogicalPlan::SubqueryAlias(alias) => input(&alias.input)?.alias(alias.alias.clone()),
        LogicalPlan::Sort(sort) => input(&sort.input),
        LogicalPlan::Filter(filter) => input(&filter.input)?.filter(filter.predicate.clone()),
        LogicalPlan::TableScan(TableScan { table_name, filters, projected_schema, .. }) => {
            let scan = LogicalPlanBuilder::scan(
                table_name.clone(),
                provider_as_source(Arc::clone(rows)),
                None,
            )?;
            let filtered =
                filters.iter().cloned().try_fold(scan, LogicalPlanBuilder::filter)?.build()?;
            project(projected_schema.columns().into_iter().map(Expr::Column).collect(), filtered)
        }
        other => internal_err!("{} is not part of a chain", other.display()),
    }
}
