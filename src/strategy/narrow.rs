//! The rule that seals the sampling aggregates over a table that can skip rows.
//!
//! Without `GROUP BY`, calls that share no column are first split apart, which reads no column
//! twice:
//!
//! ```text
//! Aggregate: sample(a), count(*)         Cross Join
//!   TableScan: t                   =>      TableScan: sample#...   (Aggregate: sample(a))
//!                                          Aggregate: count(*)
//! ```
//!
//! With `GROUP BY` or a filter, any other sampling aggregate is sealed whole. Its scan is then
//! planned within a sample, where only trusted statistics prune it.

use std::collections::HashSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::{Aggregate as AggregateNode, Expr, LogicalPlan, LogicalPlanBuilder};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use super::chain::{Chain, is_row_function};
use super::provider::partition_columns_if_skippable;
use super::sampled_table::{Reads, Request, SampledTable};
use crate::functions::calls::parts;
use crate::functions::{Aggregate, Function};
use crate::options::pushdown_is_on;

fn is_sample(call: &Expr) -> bool {
    let call = call.clone().unalias_nested().data;
    parts(&call)
        .and_then(|(udaf, _)| Aggregate::of(udaf))
        .is_some_and(|ours| matches!(ours.function, Function::Sample(..)))
}

/// Calls, and the stored columns that they read.
type Set = (Vec<Expr>, HashSet<String>);

/// The calls in sets that share no column. `None` if the input is not a plain one over such a
/// table.
fn sets(aggregate: &AggregateNode) -> Option<Vec<Set>> {
    let chain = Chain::of(&aggregate.input)?;
    let keys = partition_columns_if_skippable(&*chain.provider)?;
    let (filters, mut sets) = (chain.filters().ok()?, Vec::<Set>::new());
    for call in &aggregate.aggr_expr {
        let call_over_table = chain.lower(call.clone()).ok()?;
        let exprs = || filters.iter().chain([&call_over_table]);
        exprs().all(is_row_function).then_some(())?;
        let mut columns: HashSet<_> =
            exprs().flat_map(Expr::column_refs).map(|column| column.name.clone()).collect();
        keys.iter().for_each(|name| _ = columns.remove(*name));
        let mut set = (vec![call.clone()], columns);
        for (calls, columns) in
            sets.extract_if(.., |other| !other.1.is_disjoint(&set.1)).collect::<Vec<_>>()
        {
            set.0.extend(calls);
            set.1.extend(columns);
        }
        sets.push(set);
    }
    Some(sets)
}

fn sealed(aggregate: LogicalPlan) -> Result<LogicalPlan> {
    // The optimizer copies a subquery, and runs the copies once only if their scans have one name.
    let mut name = DefaultHasher::new();
    aggregate.hash(&mut name);
    let schema = Arc::clone(aggregate.schema());
    SampledTable::new(aggregate, Request::Aggregates, Reads::Once)?
        .into_scan(name.finish(), &schema)
}

fn narrowed(aggregate: &AggregateNode, sets: Vec<Set>) -> Result<Option<LogicalPlan>> {
    let (samples, others): (Vec<_>, Vec<_>) =
        sets.into_iter().map(|(calls, _)| calls).partition(|calls| calls.iter().all(is_sample));
    let of = |calls| {
        AggregateNode::try_new(Arc::clone(&aggregate.input), vec![], calls)
            .map(LogicalPlan::Aggregate)
    };
    let mut results = samples.into_iter().map(|calls| sealed(of(calls)?));
    let Some(first) = results.next().transpose()? else { return Ok(None) };
    let mut results = results.chain((!others.is_empty()).then(|| of(others.concat())));
    let joined = results
        .try_fold(LogicalPlanBuilder::from(first), |joined, next| joined.cross_join(next?))?;
    joined.project(aggregate.schema.columns().into_iter().map(Expr::Column))?.build().map(Some)
}

fn is_filtered(input: &LogicalPlan) -> bool {
    Chain::of(input).is_some_and(|chain| chain.filters().is_ok_and(|all| !all.is_empty()))
}

/// The rule that seals the sampling aggregates over tables that can skip rows, so that each can
/// read less.
#[derive(Debug)]
pub struct NarrowAggregates;

impl OptimizerRule for NarrowAggregates {
    fn name(&self) -> &str {
        "narrow_sampling_aggregate_input"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::BottomUp)
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        let LogicalPlan::Aggregate(aggregate) = &plan else { return Ok(Transformed::no(plan)) };
        let sets = aggregate.aggr_expr.iter().any(is_sample).then(|| sets(aggregate)).flatten();
        let Some(sets) = sets else { return Ok(Transformed::no(plan)) };
        let (skips, is_grouped) =
            (pushdown_is_on(&config.options()), !aggregate.group_expr.is_empty());
        if skips
            && !is_grouped
            && let Some(narrowed) = narrowed(aggregate, sets)?
        {
            return Ok(Transformed::yes(narrowed));
        }
        match skips && is_grouped || is_filtered(&aggregate.input) {
            true => sealed(plan).map(Transformed::yes),
            false => Ok(Transformed::no(plan)),
        }
    }
}
