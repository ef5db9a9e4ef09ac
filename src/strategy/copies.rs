//! Finds the samples that one query reads more than once, and links their copies.
//!
//! DataFusion pastes a view or a CTE in wherever it is named, and runs a recursive term again and
//! again. A fresh aggregate gets a [`SampleNode`] above it here, which keeps its copies equal while
//! the plan is optimized.

use std::cell::RefCell;
use std::collections::HashMap;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::{Expr, LogicalPlan};

use super::sampled_table::SampledTable;
use crate::functions::Aggregate;
use crate::functions::calls::parts;
use crate::sampler::random::entropy;
use crate::syntax::node::SampleNode;

/// Where in the text a node's own sample was asked for, unless its copies are linked already.
fn own_sample(node: &LogicalPlan) -> Option<u64> {
    let calls = match node {
        LogicalPlan::Aggregate(aggregate) => &aggregate.aggr_expr,
        LogicalPlan::Window(window) => &window.window_expr,
        other => {
            return SampleNode::of(other)
                .filter(|sample| sample.link.is_none())
                .map(|sample| sample.clause);
        }
    };
    let mention =
        |call: &Expr| Aggregate::of(parts(&call.clone().unalias_nested().data)?.0)?.site().mention;
    calls.iter().find_map(mention)
}

/// A node's inputs, and the subqueries in its expressions.
fn below(node: &LogicalPlan) -> Result<Vec<LogicalPlan>> {
    let mut below: Vec<_> = node.inputs().into_iter().cloned().collect();
    node.apply_subqueries(|subquery| {
        below.push(subquery.clone());
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(below)
}

/// Whether a node reads the last round of a recursive query that is outside it.
pub fn reads_recursion(node: &LogicalPlan) -> bool {
    match node {
        LogicalPlan::TableScan(scan) => {
            source_as_provider(&scan.source).is_ok_and(|table| table.is::<CteWorkTable>())
                || SampledTable::of(scan).is_some_and(|sample| reads_recursion(&sample.source))
        }
        LogicalPlan::RecursiveQuery(_) => false,
        other => below(other).is_ok_and(|below| below.iter().any(reads_recursion)),
    }
}

/// Whether a node needs the row of an outer query, or the last round of a recursive one.
fn is_dependent(node: &LogicalPlan) -> bool {
    let is_correlated = match node {
        LogicalPlan::Subquery(subquery) => !subquery.outer_ref_columns.is_empty(),
        other => !other.all_out_ref_exprs().is_empty(),
    };
    is_correlated || reads_recursion(node)
}

/// A node's own sample, or one in the dependent nodes under it, which cannot be run without it.
fn sample_within(node: &LogicalPlan) -> Option<u64> {
    own_sample(node).or_else(|| {
        below(node).ok()?.iter().filter(|next| is_dependent(next)).find_map(sample_within)
    })
}

/// Equal for the copies of one sample.
type Key = (u64, LogicalPlan);

fn key_of(node: &LogicalPlan) -> Option<Key> {
    sample_within(node).filter(|_| !is_dependent(node)).map(|sample| (sample, node.clone()))
}

/// Notes for each sample whether it is read again. `repeats` says that all of `node` is.
fn count(node: &LogicalPlan, repeats: bool, read_again: &mut HashMap<Key, bool>) -> Result<()> {
    if let Some(key) = key_of(node) {
        read_again.entry(key).and_modify(|again| *again = true).or_insert(repeats);
    }
    // A sample of units reads its source for the keys and then for the rows.
    let has_units =
        SampleNode::of(node).and_then(|sample| sample.sample.as_ref()?.unit.as_ref()).is_some();
    // The optimizer writes `x > ALL (subquery)` with several copies of the subquery.
    let is_comparison = |expr: &Expr| Ok(matches!(expr, Expr::SetComparison(_)));
    let compares = node.expressions().iter().any(|expr| expr.exists(is_comparison).unwrap_or(true));
    for (index, next) in below(node)?.iter().enumerate() {
        let is_recursive_term = matches!(node, LogicalPlan::RecursiveQuery(_)) && index == 1;
        let is_compared = compares && index >= node.inputs().len();
        count(next, repeats || has_units || is_recursive_term || is_compared, read_again)?;
    }
    Ok(())
}

fn linked(node: LogicalPlan, group: u64) -> Result<LogicalPlan> {
    let sample = match SampleNode::of(&node) {
        Some(sample) => sample.clone(),
        None => SampleNode::new(node, group, None)?,
    };
    Ok(SampleNode { link: Some(group), ..sample }.into())
}

pub fn link_copies(plan: LogicalPlan) -> Result<LogicalPlan> {
    let has_sample = plan.apply_with_subqueries(|node| {
        Ok(own_sample(node).map_or(TreeNodeRecursion::Continue, |_| TreeNodeRecursion::Stop))
    })?;
    let mut read_again = HashMap::new();
    if has_sample == TreeNodeRecursion::Stop {
        count(&plan, false, &mut read_again)?;
    }
    let repeated = read_again.into_iter().filter(|(_, again)| *again);
    let groups: HashMap<Key, u64> = repeated.map(|(key, _)| (key, entropy())).collect();
    if groups.is_empty() {
        return Ok(plan);
    }
    // A node is looked up on the way down, before linking the nodes under it changes its key.
    let ancestors = RefCell::new(vec![]);
    plan.transform_down_up_with_subqueries(
        |node| {
            ancestors.borrow_mut().push(key_of(&node).and_then(|key| groups.get(&key).copied()));
            Ok(Transformed::no(node))
        },
        |node| match ancestors.borrow_mut().pop().flatten() {
            Some(group) => linked(node, group).map(Transformed::yes),
            None => Ok(Transformed::no(node)),
        },
    )
    .data()
}
