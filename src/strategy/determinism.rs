//! Whether a plan gives the same rows each time that it is read.
//!
//! Partitions race, so SQL's order among ties differs from one read to the next, and with it
//! whatever depends on that order. This lists what is known not to, and all else is unproven.

use datafusion::catalog::{MemTable, TableProvider};
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::datasource::empty::EmptyTable;
use datafusion::datasource::source_as_provider;
use datafusion::functions::core::expr_fn::r#struct;
use datafusion::functions_table::generate_series::GenerateSeriesTable;
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::{
    Distinct, Expr, ExprSchemable, LogicalPlan, SortExpr, Volatility, WindowFrameUnits,
};

use super::chosen_rows::ChosenRows;
use super::sampled_table::{Reads, SampledTable};
use crate::columns::layout::decoded_type;
use crate::functions::Aggregate;
use crate::functions::calls::parts;
use crate::functions::estimate::EstimateUdaf;
use crate::functions::identity::hash_of;
use crate::functions::mark::unmarked;
use crate::lake::ParquetTable;
use crate::table::file_set::listing_of;

/// Aggregates whose result does not depend on the order of their rows.
const ANY_ORDER: [&str; 11] = [
    "approx_distinct",
    "bit_and",
    "bit_or",
    "bit_xor",
    "bool_and",
    "bool_or",
    "count",
    "grouping",
    "max",
    "median",
    "min",
];
/// How the names begin of aggregates that add, whose floats differ with the order in their last
/// bits.
const SUMS: [&str; 7] = ["sum", "avg", "var", "stddev", "covar", "corr", "regr_"];
/// Window functions that give all of a tie's rows one value.
const RANKS: [&str; 4] = ["rank", "dense_rank", "percent_rank", "cume_dist"];
/// Window functions that take their rows one by one, whatever the frame.
const BY_POSITION: [&str; 5] = ["row_number", "ntile", "lag", "lead", "first_value"];

/// How nearly equal two reads are known to be, from the least to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Determinism {
    Unproven,
    /// Only the last bits of sums of floats may differ.
    UpToRounding,
    Exact,
}

impl From<bool> for Determinism {
    fn from(is_exact: bool) -> Self {
        if is_exact { Self::Exact } else { Self::Unproven }
    }
}

/// Whether an expression holds a random function or a fresh sample.
pub fn is_random(expr: &Expr) -> bool {
    let varies = |expr: &Expr| {
        let Some((function, arguments)) = parts(expr) else { return Ok(expr.is_volatile_node()) };
        Ok(match Aggregate::of(function) {
            Some(ours) => ours.function.is_fresh(unmarked(arguments).len()),
            None => function.signature().volatility == Volatility::Volatile,
        })
    };
    expr.exists(varies).unwrap_or(true)
}

/// The sort that a limit cuts.
fn order_of(plan: &LogicalPlan) -> Option<(&[SortExpr], &LogicalPlan)> {
    match plan {
        LogicalPlan::Projection(projection) => order_of(&projection.input),
        LogicalPlan::Sort(sort) => Some((&sort.expr, &sort.input)),
        _ => None,
    }
}

/// Whether a plan asks for chance, by a random function or a `LIMIT` with no `ORDER BY`. One that
/// does not can still differ in its ties.
pub fn asks_for_chance(plan: &LogicalPlan) -> Result<bool> {
    let mut asks = false;
    plan.apply_with_subqueries(|node| {
        asks |= matches!(node, LogicalPlan::Limit(limit) if order_of(&limit.input).is_none())
            || node.expressions().iter().any(is_random);
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(asks)
}

/// A last sort key that leaves only equal rows of `input` tied.
fn tie_breaker(input: &LogicalPlan) -> SortExpr {
    let columns = input.schema().columns().into_iter().map(Expr::Column).collect();
    hash_of(r#struct(columns), 0).sort(true, false)
}

fn has_no_ties(order: &[SortExpr], input: &LogicalPlan) -> bool {
    order.last() == Some(&tie_breaker(input))
}

/// Whether a window's result for a row can be computed from any one order of the rows that tie.
fn takes_any_order_of_ties(window: &WindowFunction) -> bool {
    let frame = &window.params.window_frame;
    let is_whole = frame.start_bound.is_unbounded() && frame.end_bound.is_unbounded();
    let follows_rows = frame.units == WindowFrameUnits::Rows || is_whole;
    !RANKS.contains(&window.fun.name())
        && (follows_rows || BY_POSITION.contains(&window.fun.name()))
}

/// An aggregate call over rows that come in any order.
fn of_aggregate(call: &Expr, input: &LogicalPlan) -> Determinism {
    let Some((function, _)) = parts(call) else { return Determinism::Unproven };
    let adds = SUMS.iter().any(|start| function.name().starts_with(start))
        || function.inner().downcast_ref::<EstimateUdaf>().is_some();
    let is_float = call.get_type(input.schema()).is_ok_and(|own| decoded_type(&own).is_floating());
    match adds {
        true if is_float => Determinism::UpToRounding,
        true => Determinism::Exact,
        false => (ANY_ORDER.contains(&function.name()) || Aggregate::of(function).is_some()).into(),
    }
}

fn of_call(call: &Expr, input: &LogicalPlan) -> Determinism {
    match call {
        Expr::Alias(alias) => of_call(&alias.expr, input),
        Expr::AggregateFunction(aggregate) if has_no_ties(&aggregate.params.order_by, input) => {
            Determinism::Exact
        }
        Expr::WindowFunction(window) => {
            let frame = &window.params.window_frame;
            let keeps_ties_together = frame.units != WindowFrameUnits::Rows
                || frame.start_bound.is_unbounded() && frame.end_bound.is_unbounded();
            if RANKS.contains(&window.fun.name()) || has_no_ties(&window.params.order_by, input) {
                Determinism::Exact
            } else {
                of_aggregate(call, input).min(keeps_ties_together.into())
            }
        }
        _ => of_aggregate(call, input),
    }
}

/// Whether a table is one of those that hold still for a query.
pub fn is_known_to_hold_still(table: &dyn TableProvider) -> bool {
    match table.downcast_ref::<SampledTable>() {
        Some(sample) => !matches!(sample.reads, Reads::Once),
        None => {
            listing_of(table).is_some()
                || table.is::<ParquetTable>()
                || table.is::<MemTable>()
                || table.is::<ChosenRows>()
                || table.is::<GenerateSeriesTable>()
                || table.is::<EmptyTable>()
                || table.is::<CteWorkTable>()
        }
    }
}

fn of_node(node: &LogicalPlan, holds_still: fn(&dyn TableProvider) -> bool) -> Determinism {
    use LogicalPlan::*;
    let of_calls = |calls: &[Expr], input| {
        calls.iter().map(|call| of_call(call, input)).min().unwrap_or(Determinism::Exact)
    };
    match node {
        _ if node.expressions().iter().any(is_random) => Determinism::Unproven,
        Projection(_)
        | Filter(_)
        | SubqueryAlias(_)
        | Subquery(_)
        | Join(_)
        | Union(_)
        | Values(_)
        | EmptyRelation(_)
        | Unnest(_)
        | Repartition(_)
        | RecursiveQuery(_)
        | Distinct(self::Distinct::All(_)) => Determinism::Exact,
        Distinct(self::Distinct::On(on)) => {
            on.sort_expr.as_ref().is_some_and(|order| has_no_ties(order, &on.input)).into()
        }
        Sort(sort) => (sort.fetch.is_none() || has_no_ties(&sort.expr, &sort.input)).into(),
        Limit(limit) => {
            order_of(&limit.input).is_some_and(|(order, input)| has_no_ties(order, input)).into()
        }
        Aggregate(aggregate) => of_calls(&aggregate.aggr_expr, &aggregate.input),
        Window(window) => of_calls(&window.window_expr, &window.input),
        TableScan(scan) => {
            let table = source_as_provider(&scan.source);
            (scan.fetch.is_none() && table.is_ok_and(|table| holds_still(&*table))).into()
        }
        _ => Determinism::Unproven,
    }
}

/// `holds_still` says whether a table gives the same rows at each scan.
pub fn determinism(
    plan: &LogicalPlan,
    holds_still: fn(&dyn TableProvider) -> bool,
) -> Result<Determinism> {
    let mut least = Determinism::Exact;
    plan.apply_with_subqueries(|node| {
        least = least.min(of_node(node, holds_still));
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(least)
}

/// Adds the tie breaker to the `ORDER BY` of each call whose result may depend on ties.
fn order_calls(node: LogicalPlan, input: &LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let names = NamePreserver::new(&node);
    node.map_expressions(|expr| {
        let name = names.save(&expr);
        let ordered = expr.transform_up(|mut call| {
            let is_unproven = of_call(&call, input) == Determinism::Unproven;
            match &mut call {
                Expr::WindowFunction(window) => window.params.order_by.push(tie_breaker(input)),
                Expr::AggregateFunction(aggregate)
                    if is_unproven
                        && !aggregate.params.distinct
                        && !aggregate.params.order_by.is_empty()
                        && !aggregate.func.supports_within_group_clause() =>
                {
                    aggregate.params.order_by.push(tie_breaker(input));
                }
                _ => return Ok(Transformed::no(call)),
            }
            Ok(Transformed::yes(call))
        })?;
        Ok(ordered.update_data(|expr| name.restore(expr)))
    })
}

/// The same query with one order chosen for each of its ties, where SQL leaves that open.
pub fn break_ties(plan: LogicalPlan) -> Result<LogicalPlan> {
    let broken = plan.transform_up_with_subqueries(|mut node| {
        match &mut node {
            LogicalPlan::Sort(sort) => sort.expr.push(tie_breaker(&sort.input)),
            LogicalPlan::Distinct(Distinct::On(on)) => {
                let by_keys =
                    || on.on_expr.iter().map(|key| key.clone().sort(true, false)).collect();
                on.sort_expr.get_or_insert_with(by_keys).push(tie_breaker(&on.input));
            }
            LogicalPlan::Aggregate(aggregate) => {
                let input = aggregate.input.clone();
                return order_calls(node, &input);
            }
            // The calls of one node must share their order.
            LogicalPlan::Window(window) => {
                let can_order = |call: &Expr| match call.clone().unalias_nested().data {
                    Expr::WindowFunction(call) => takes_any_order_of_ties(&call),
                    _ => false,
                };
                let (input, can_order) =
                    (window.input.clone(), window.window_expr.iter().all(can_order));
                if can_order && of_node(&node, |_| true) == Determinism::Unproven {
                    return order_calls(node, &input);
                }
            }
            _ => return Ok(Transformed::no(node)),
        }
        Ok(Transformed::yes(node))
    });
    broken.data()
}
