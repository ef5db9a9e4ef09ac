//! Lets the aggregates over a Parquet table read only what they need.
//!
//! The [`narrow`](super::narrow) rule seals each set of ungrouped calls that share columns. When that is scanned,
//! the first way that suits all of its [`calls`] is taken: [`uniform`], [`contests`], [`distinct`]
//! or [`window`]. The calls themselves then run as ever, over the rows that it gives.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::common::{Result, internal_err};
use datafusion::logical_expr::{LogicalPlan, lit};
use datafusion::optimizer::OptimizerRule;
use datafusion::physical_plan::ExecutionPlan;

use super::inner::InnerPlanner;
use super::narrow::NarrowAggregates;
use super::placed::{Numbering, Placed};
use super::select::{columns_at, renamed, select};
use crate::options::pushdown_is_on;
use crate::scan::sample_exec::{SampleExec, Summary};

mod calls;
mod contests;
mod distinct;
mod uniform;
pub(super) mod whole;
mod window;

use calls::{Calls, Way};

fn choose(calls: &Calls) -> Result<Option<Way>> {
    for way in [uniform::plan, contests::plan, distinct::plan, window::plan] {
        if let Some(way) = way(calls)? {
            return Ok(Some(way));
        }
    }
    Ok(None)
}

/// `source` is an aggregate, and `seed` this run's for its fresh calls.
pub(super) async fn plan(
    session: &dyn Session,
    source: &LogicalPlan,
    seed: u64,
    columns: &[usize],
    schema: SchemaRef,
) -> Result<Arc<dyn ExecutionPlan>> {
    let LogicalPlan::Aggregate(aggregate) = source else {
        return internal_err!("{} is not an aggregate", source.display());
    };
    let (inner, columns) = (InnerPlanner::new(session)?, columns_at(source, columns));
    let may_skip = aggregate.group_expr.is_empty() && pushdown_is_on(session.config_options());
    let placed = Placed::of(&inner.state, &aggregate.input, Numbering::Any, &[]);
    let mut placed = if may_skip { placed.await?.filter(Placed::skips) } else { None };
    if let Some(placed) = &mut placed {
        let calls = Calls::new(placed, aggregate, seed).into_iter().flat_map(|calls| calls.all);
        let times: Vec<_> = calls.filter_map(|call| call.argument("time").cloned()).collect();
        placed.rely_on_ranges_of(&times);
    }
    let calls = placed.as_ref().and_then(|placed| Calls::new(placed, aggregate, seed));
    let Some(Way { plan, path }) = calls.as_ref().map(choose).transpose()?.flatten() else {
        // The rule would seal the aggregate again.
        let inner = InnerPlanner::new(session)?.without_rule(NarrowAggregates.name());
        let selected = select(source.clone(), &columns, lit(1.0))?;
        return inner.plan(&renamed(selected.into(), &schema.try_into()?)?.build()?).await;
    };
    let calls: Vec<_> = aggregate.aggr_expr.iter().filter_map(calls::function_name).collect();
    let summary = Summary {
        sample: calls.join(" and "),
        path: path.into(),
        expected_rows: Some(1),
        coin: None,
        blamed: None,
    };
    Ok(SampleExec::new(inner.plan(&select(plan, &columns, lit(1.0))?).await?, schema, summary))
}
