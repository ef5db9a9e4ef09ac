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
use datafusion::physical_plan::ExecutionPlan;

use super::inner::InnerPlanner;
use super::placed::{Numbering, Placed};
use super::select::{columns_at, select};
use crate::options::SamplingOptions;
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

/// `source` is an ungrouped aggregate, and `seed` this run's for its fresh calls.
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
    let (mut inner, columns) = (InnerPlanner::new(session)?, columns_at(source, columns));
    let placed = Placed::of(&inner.state, &aggregate.input, Numbering::Any, &[])
        .await?
        .filter(Placed::skips);
    let calls = placed.as_ref().and_then(|placed| Calls::new(placed, aggregate, seed));
    let Some(Way { plan, path }) = calls.as_ref().map(choose).transpose()?.flatten() else {
        // With the setting on, the aggregate would be sealed again.
        inner
            .state
            .config_mut()
            .options_mut()
            .extensions
            .insert(SamplingOptions::without_pushdown());
        return inner.plan(&select(source.clone(), &columns, lit(1.0))?).await;
    };
    let calls: Vec<_> = aggregate.aggr_expr.iter().filter_map(calls::function_name).collect();
    let summary = Summary {
        sample: calls.join(" and "),
        path: path.into(),
        expected_rows: Some(1),
        coin: None,
    };
    Ok(SampleExec::new(inner.plan(&select(plan, &columns, lit(1.0))?).await?, schema, summary))
}
