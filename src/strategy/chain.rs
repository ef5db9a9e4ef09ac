//! A source that only filters and projects one table, so that each of its rows has a place there.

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

use super::placed_table::EXTRA_COLUMNS;

/// How the names of the tables that stand for draws begin.
pub const DRAW_TABLE: &str = "sample#";

fn is_draw(scan: &TableScan) -> bool {
    scan.table_name.table().starts_with(DRAW_TABLE)
}

pub fn holds_a_draw(plan: &LogicalPlan) -> Result<bool> {
    plan.exists(|node| Ok(matches!(node, LogicalPlan::TableScan(scan) if is_draw(scan))))
}

pub struct Chain<'a> {
    plan: &'a LogicalPlan,
    pub table: Arc<dyn TableProvider>,
}

impl<'a> Chain<'a> {
    pub fn of(plan: &'a LogicalPlan) -> Option<Self> {
        let mut node = plan;
        loop {
            // `file_row_index()` and its kin work only directly above DataFusion's own scan.
            let reads_file_position = |expr: &Expr| {
                Ok(
                    matches!(expr, Expr::ScalarFunction(call) if ["file_row_index", "input_file_name"].contains(&call.name())),
                )
            };
            if node
                .expressions()
                .iter()
                .any(|expr| expr.exists(reads_file_position).unwrap_or(true))
            {
                return None;
            }
            node = match node {
                LogicalPlan::Projection(projection) => &projection.input,
                LogicalPlan::SubqueryAlias(alias) => &alias.input,
                LogicalPlan::Sort(sort) if sort.fetch.is_none() => &sort.input,
                LogicalPlan::Filter(filter) => &filter.input,
                LogicalPlan::TableScan(scan) if scan.fetch.is_none() => {
                    // Asking a sample for its places would plan it, once more for each sample above.
                    let table = source_as_provider(&scan.source).ok().filter(|_| !is_draw(scan))?;
                    return Some(Self { plan, table });
                }
                _ => return None,
            };
        }
    }

    /// An expression over the source's output, as one over the table's unqualified columns.
    pub fn lower(&self, expr: Expr) -> Result<Expr> {
        lower(self.plan, expr)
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

    /// The same source over `placed`, whose extra columns come through at the end.
    pub fn over(&self, placed: Arc<dyn TableProvider>) -> Result<LogicalPlan> {
        rebuild(self.plan, &placed)
    }
}

fn lower(plan: &LogicalPlan, expr: Expr) -> Result<Expr> {
    let Some(input) = plan.inputs().first().copied() else { return Ok(unnormalize_col(expr)) };
    let over_input = expr.transform_up(|expr| {
        let Expr::Column(column) = &expr else { return Ok(Transformed::no(expr)) };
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

/// Whether an expression depends on its row alone, so that a scan can evaluate it.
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

fn rebuild(plan: &LogicalPlan, placed: &Arc<dyn TableProvider>) -> Result<LogicalPlan> {
    let project = |exprs: Vec<Expr>, input: LogicalPlan| {
        let extras = EXTRA_COLUMNS.map(|name| normalize_col(ident(name), &input));
        let exprs = exprs.into_iter().map(Ok).chain(extras).collect::<Result<_>>()?;
        Ok(LogicalPlan::Projection(Projection::try_new(exprs, Arc::new(input))?))
    };
    match plan {
        LogicalPlan::Projection(projection) => {
            project(projection.expr.clone(), rebuild(&projection.input, placed)?)
        }
        LogicalPlan::SubqueryAlias(alias) => {
            LogicalPlanBuilder::from(rebuild(&alias.input, placed)?)
                .alias(alias.alias.clone())?
                .build()
        }
        LogicalPlan::Sort(sort) => rebuild(&sort.input, placed),
        LogicalPlan::Filter(filter) => LogicalPlanBuilder::from(rebuild(&filter.input, placed)?)
            .filter(filter.predicate.clone())?
            .build(),
        LogicalPlan::TableScan(TableScan { table_name, filters, projected_schema, .. }) => {
            let scan = LogicalPlanBuilder::scan(
                table_name.clone(),
                provider_as_source(Arc::clone(placed)),
                None,
            )?;
            let filtered =
                filters.iter().cloned().try_fold(scan, LogicalPlanBuilder::filter)?.build()?;
            project(projected_schema.columns().into_iter().map(Expr::Column).collect(), filtered)
        }
        other => internal_err!("{} is not part of a chain", other.display()),
    }
}
