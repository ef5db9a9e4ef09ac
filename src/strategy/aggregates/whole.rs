//! The result of fresh aggregates, for a query that reads it more than once.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::common::{Result, plan_datafusion_err};
use datafusion::execution::SessionState;
use datafusion::logical_expr::expr_rewriter::normalize_col;
use datafusion::logical_expr::{Aggregate as AggregateNode, LogicalPlan, lit};

use crate::choose::Chooser;
use crate::functions::Aggregate;
use crate::functions::calls::{map_calls, parts_mut};
use crate::functions::mark::unmarked;
use crate::operators::node::{Node, Plan};
use crate::operators::sample::SampleTop;
use crate::sampler::random::derive;
use crate::strategy::chosen_rows::row_number;
use crate::strategy::determinism::{Determinism, break_ties, determinism};
use crate::strategy::inner::InnerPlanner;
use crate::strategy::select::{columns_at, select};
use crate::strategy::source::{NumberedSource, Numbering};
use crate::strategy::two_stages::ONE_PASS;

/// The aggregate over `rows`, where each fresh call has a seed and the row number as its `row_id`.
fn by_row_numbers(aggregate: &AggregateNode, rows: LogicalPlan, seed: u64) -> Result<LogicalPlan> {
    let number = normalize_col(row_number(), &rows)?;
    let mut aggregate = aggregate.clone();
    aggregate.input = Arc::new(rows);
    let mut seeds = (0..).map(|call| lit(derive(seed, call)));
    map_calls(LogicalPlan::Aggregate(aggregate), |mut call, _| {
        let Some((udaf, arguments)) = parts_mut(&mut call) else {
            return Ok(Transformed::no(call));
        };
        let own = unmarked(arguments).len();
        // A state says whether it has a seed, and would not merge with other fresh ones.
        if Aggregate::of(udaf)
            .is_some_and(|ours| ours.function.is_fresh(own) && !ours.function.gives_state())
        {
            arguments.truncate(own);
            arguments.extend([number.clone()].into_iter().chain(seeds.next()));
        }
        Ok(Transformed::yes(call))
    })
    .data()
}

/// The same result from a plan that depends on `seed` alone, if there is one.
async fn repeatable(
    state: &SessionState,
    source: &LogicalPlan,
    seed: u64,
) -> Result<Option<LogicalPlan>> {
    let LogicalPlan::Aggregate(aggregate) = source else { return Ok(None) };
    let Some(source) = NumberedSource::of(state, &aggregate.input, Numbering::Stable, &[]).await?
    else {
        return Ok(None);
    };
    let plan = break_ties(by_row_numbers(aggregate, source.rows(Chooser::All, None)?, seed)?)?;
    Ok((determinism(&plan, |_| true)? > Determinism::Unproven).then_some(plan))
}

/// With a `seed`, each plan made from it gives the same rows.
pub async fn plan(
    session: &dyn Session,
    source: &LogicalPlan,
    columns: &[usize],
    schema: SchemaRef,
    seed: Option<u64>,
) -> Result<Plan> {
    let inner = InnerPlanner::new(session)?;
    let source = match seed {
        Some(seed) => repeatable(&inner.state, source, seed).await?.ok_or_else(|| {
            plan_datafusion_err!(
                "the query reads a sample twice, but on a cluster each read would draw it anew. Give the call a row_id, as in uniform_sample(<value>, <size>, <unique key>)"
            )
        })?,
        None => source.clone(),
    };
    let plan =
        inner.plan(&select(source.clone(), &columns_at(&source, columns), lit(1.0))?).await?;
    let top = SampleTop {
        sample: "aggregates".into(),
        strategy: ONE_PASS.into(),
        ..SampleTop::default()
    };
    Ok(Node::plan(top, vec![plan], schema))
}
