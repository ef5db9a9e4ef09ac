//! Gives each mention of a call in one clause a sample of its own.
//!
//! The n-th mention in `HAVING`, `QUALIFY` or `DISTINCT ON` means the n-th in the select list, and
//! one in `ORDER BY` means the first.
//!
//! ```text
//! Projection: s AS a, s AS b           Projection: s AS a, "s #2" AS b
//!   Aggregate: call AS s         =>      Aggregate: call AS s, call AS "s #2"
//! ```

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, RecursionUnnestOption, Result};
use datafusion::logical_expr::{Distinct, Expr, LogicalPlan, Projection, Unnest, ident};

use super::mention::{as_mention, mentioned};
use crate::sampler::random::derive;

/// The name of a column's `copy`, counted from 0.
fn copy_name(name: &str, copy: usize) -> String {
    if copy == 0 { name.into() } else { format!("{name} #{}", copy + 1) }
}

fn has_mention(exprs: &[Expr]) -> bool {
    exprs.iter().any(|expr| expr.exists(|expr| Ok(as_mention(expr).is_some())).unwrap_or(false))
}

/// The input of a node of one `SELECT`, if that belongs to the `SELECT` too.
fn next_in_select(node: &LogicalPlan) -> Option<&LogicalPlan> {
    use LogicalPlan::*;
    let input = *node.inputs().first().filter(|_| !matches!(node, Aggregate(_)))?;
    match input {
        Unnest(_) | Filter(_) | Window(_) | Aggregate(_) => Some(input),
        Projection(_) if matches!(node, Unnest(_)) => Some(input),
        // `grouping()` is computed in a projection of its own.
        Projection(grouping) if matches!(*grouping.input, Aggregate(_)) => {
            (!has_mention(&grouping.expr)).then_some(input)
        }
        _ => None,
    }
}

/// The `Unnest` under a select list, and the projection that computes what it unnests.
fn unnest_under(select: &LogicalPlan) -> Option<(&Unnest, &Projection)> {
    let LogicalPlan::Unnest(unnest) = next_in_select(select)? else { return None };
    let LogicalPlan::Projection(lists) = &*unnest.input else { return None };
    Some((unnest, lists))
}

/// How `column` is made by the `Unnest` under `select`, if it is made from a fresh call.
fn drawn_list<'a>(
    select: &'a LogicalPlan,
    column: &Column,
) -> Option<(&'a RecursionUnnestOption, &'a Expr)> {
    let (unnest, lists) = unnest_under(select)?;
    let step =
        unnest.options.recursions.iter().find(|step| step.output_column.name == column.name)?;
    let list = &lists.expr[lists.schema.maybe_index_of_column(&step.input_column)?];
    let is_drawn = has_mention(std::slice::from_ref(list))
        || list.column_refs().into_iter().any(|inner| drawn_list(&unnest.input, inner).is_some());
    is_drawn.then_some((step, list))
}

/// The SQL planner writes `x > ALL (list)` and `x <> ANY (list)` as a `CASE` that repeats `x`.
fn repeats_its_operand(expr: &Expr) -> bool {
    let is_null_test = |test: &Expr| matches!(test, Expr::IsNull(_) | Expr::IsNotNull(_));
    matches!(expr, Expr::Case(case) if case.when_then_expr.first().is_some_and(|(test, _)| is_null_test(test)))
}

/// Restores the mentions that are lost when the SQL planner unnests lists of one name only once.
/// Each use of the unnested column after the first stands for one lost mention.
fn restore_unnested(select: LogicalPlan) -> Result<LogicalPlan> {
    let Some((unnest, lists)) = unnest_under(&select) else { return Ok(select) };
    let (mut exprs, mut options) = (lists.expr.clone(), unnest.options.clone());
    let (mut columns, mut uses) = (unnest.exec_columns.clone(), HashMap::<String, usize>::new());
    let mut copy_of = |column: &Column| -> Result<Option<Expr>> {
        let Some((step, list)) = drawn_list(&select, column) else { return Ok(None) };
        let copy = *uses.entry(step.input_column.name.clone()).and_modify(|n| *n += 1).or_default();
        if copy == 0 {
            return Ok(None);
        }
        let [input_column, output_column] = [&step.input_column, column]
            .map(|column| Column::from_name(copy_name(&column.name, copy)));
        let list = list.clone().transform_up(|expr| {
            let again = as_mention(&expr)
                .map(|(call, number)| mentioned(call.clone(), derive(number, copy as u64)));
            Ok(again.map_or(Transformed::no(expr), Transformed::yes))
        });
        exprs.push(list.data()?.alias(&input_column.name));
        columns.push(input_column.clone());
        options.recursions.push(RecursionUnnestOption {
            input_column,
            output_column: output_column.clone(),
            depth: step.depth,
        });
        Ok(Some(Expr::Column(output_column)))
    };
    let mut restore = |item: Expr| {
        item.transform_down(|expr| {
            if expr.try_as_col().is_none() && !repeats_its_operand(&expr) {
                return Ok(Transformed::no(expr));
            }
            let mut copies = HashMap::new();
            let used: BTreeSet<_> = expr.column_refs().into_iter().cloned().collect();
            for column in used {
                copies.extend(copy_of(&column)?.map(|copy| (column, copy)));
            }
            let copied = expr.transform_up(|expr| {
                let copy = expr.try_as_col().and_then(|column| copies.get(column)).cloned();
                Ok(copy.map_or(Transformed::no(expr), Transformed::yes))
            });
            Ok(Transformed::new(copied.data()?, true, TreeNodeRecursion::Jump))
        })
        .data()
    };
    let mut restored = select.clone();
    for item in select_list(&mut restored).into_iter().flatten() {
        *item = restore(item.clone())?;
    }
    let lists = LogicalPlan::Projection(Projection::try_new(exprs, Arc::clone(&lists.input))?);
    let unnest = Unnest::try_new(Arc::new(restore_unnested(lists)?), columns, options)?;
    with_input(restored, LogicalPlan::Unnest(unnest))
}

fn select_list(node: &mut LogicalPlan) -> Option<&mut Vec<Expr>> {
    match node {
        LogicalPlan::Projection(projection) => Some(&mut projection.expr),
        LogicalPlan::Distinct(Distinct::On(distinct)) => Some(&mut distinct.select_expr),
        LogicalPlan::Window(window) => Some(&mut window.window_expr),
        _ => None,
    }
}

fn with_input(node: LogicalPlan, input: LogicalPlan) -> Result<LogicalPlan> {
    node.map_children(|_| Ok(Transformed::yes(input.clone()))).data()
}

/// A map from each mention in one `SELECT` to the copy of its call that it means.
#[derive(Default)]
struct Copies {
    of_mention: HashMap<u64, usize>,
    /// The columns of the calls, each with a copy from 1 on that is used.
    needed: BTreeSet<(String, usize)>,
}

impl Copies {
    /// `clause` counts the mentions of each call so far in the clause that `expr` is in.
    fn resolve(
        &mut self,
        expr: Expr,
        clause: &mut HashMap<String, usize>,
    ) -> Result<Transformed<Expr>> {
        expr.transform_up(|expr| {
            let Some((Expr::Column(column), number)) = as_mention(&expr) else {
                return Ok(Transformed::no(expr));
            };
            let next = || *clause.entry(column.name.clone()).and_modify(|n| *n += 1).or_default();
            let copy = *self.of_mention.entry(number).or_insert_with(next);
            self.needed.extend((copy > 0).then(|| (column.name.clone(), copy)));
            Ok(Transformed::yes(ident(copy_name(&column.name, copy))))
        })
    }

    /// Adds the copies that `node` must compute, or must pass on from its input.
    fn provide(&self, node: &mut LogicalPlan, is_top: bool) {
        let (exprs, input) = match node {
            LogicalPlan::Aggregate(aggregate) => (&mut aggregate.aggr_expr, None),
            LogicalPlan::Window(window) => (&mut window.window_expr, None),
            LogicalPlan::Projection(inner) if !is_top => (&mut inner.expr, Some(&inner.input)),
            _ => return,
        };
        for (name, copy) in &self.needed {
            let copy = copy_name(name, *copy);
            let provided = match input {
                Some(input) => {
                    input.schema().has_column_with_unqualified_name(&copy).then(|| ident(copy))
                }
                None => (exprs.iter().find(|call| call.schema_name().to_string() == *name))
                    .map(|call| call.clone().unalias().alias(copy)),
            };
            exprs.extend(provided);
        }
    }
}

fn separate_select(select: LogicalPlan) -> Result<LogicalPlan> {
    fn nodes_of(select: &LogicalPlan) -> impl Iterator<Item = &LogicalPlan> {
        std::iter::successors(Some(select), |node| next_in_select(node))
    }
    if !nodes_of(&select).any(|node| has_mention(&node.expressions())) {
        return Ok(select);
    }
    let mut nodes: Vec<_> = nodes_of(&restore_unnested(select)?).cloned().collect();
    let (mut copies, mut listed) = (Copies::default(), HashMap::new());
    for item in nodes.iter_mut().filter_map(select_list).flatten() {
        *item = copies.resolve(item.clone(), &mut listed)?.data;
    }
    for node in &mut nodes {
        *node = std::mem::take(node)
            .map_expressions(|expr| copies.resolve(expr, &mut HashMap::new()))?
            .data;
    }
    let mut rebuilt = None;
    for (depth, mut node) in nodes.into_iter().enumerate().rev() {
        if let Some(input) = rebuilt {
            node = with_input(node, input)?;
        }
        copies.provide(&mut node, depth == 0);
        rebuilt = Some(node.recompute_schema()?);
    }
    Ok(rebuilt.unwrap_or_default())
}

/// Gives each mention its own call. No mentions are left behind, so a second run changes nothing.
pub fn separate_calls(plan: LogicalPlan) -> Result<LogicalPlan> {
    plan.transform_down_with_subqueries(|node| match node {
        LogicalPlan::Projection(_) | LogicalPlan::Distinct(Distinct::On(_)) => {
            separate_select(node).map(Transformed::yes)
        }
        other => Ok(Transformed::no(other)),
    })
    .data()
}
