//! A source that only filters and projects one table, so that each of its rows has a place there.

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, internal_err};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::logical_expr::{
    Expr, LogicalPlan, LogicalPlanBuilder, Projection, TableScan, Volatility, ident,
};

use super::placed_scan::EXTRA_COLUMNS;
use crate::functions::Aggregate;
use crate::functions::calls::parts;
use crate::functions::mark::unmarked;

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
    pub is_filtered: bool,
}

impl<'a> Chain<'a> {
    pub fn of(plan: &'a LogicalPlan) -> Option<Self> {
        let (mut node, mut is_filtered) = (plan, false);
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
                LogicalPlan::Filter(filter) => {
                    is_filtered = true;
                    &filter.input
                }
                LogicalPlan::TableScan(scan) if scan.fetch.is_none() => {
                    // Asking a sample for its places would plan it, once more for each sample above.
                    let table = source_as_provider(&scan.source).ok().filter(|_| !is_draw(scan))?;
                    return Some(Self {
                        plan,
                        table,
                        is_filtered: is_filtered || !scan.filters.is_empty(),
                    });
                }
                _ => return None,
            };
        }
    }

    /// The same source over `placed`, whose extra columns come through at the end.
    pub fn over(&self, placed: Arc<dyn TableProvider>) -> Result<LogicalPlan> {
        rebuild(self.plan, &placed)
    }
}

fn rebuild(plan: &LogicalPlan, placed: &Arc<dyn TableProvider>) -> Result<LogicalPlan> {
    let project = |exprs: Vec<Expr>, input: LogicalPlan| {
        let extras = EXTRA_COLUMNS.map(|name| {
            datafusion::logical_expr::expr_rewriter::normalize_col(ident(name), &input)
        });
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

/// Whether an expression is the same each time that it is evaluated.
pub fn is_steady(expr: &Expr) -> bool {
    let varies = |expr: &Expr| {
        let Some((function, arguments)) = parts(expr) else { return Ok(expr.is_volatile_node()) };
        Ok(match Aggregate::of(function) {
            Some(ours) => ours.function.is_fresh(unmarked(arguments).len()),
            None => function.signature().volatility == Volatility::Volatile,
        })
    };
    !expr.exists(varies).unwrap_or(true)
}

/// Whether reading a plan twice gives the same rows, as far as the plan itself shows.
pub fn reads_alike(plan: &LogicalPlan) -> Result<bool> {
    let mut alike = true;
    plan.apply_with_subqueries(|node| {
        let cuts_arbitrarily = match node {
            LogicalPlan::Limit(limit) => !is_sorted(&limit.input),
            _ => false,
        };
        alike &= !cuts_arbitrarily && node.expressions().iter().all(is_steady);
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(alike)
}

fn is_sorted(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Projection(projection) => is_sorted(&projection.input),
        other => matches!(other, LogicalPlan::Sort(_)),
    }
}
