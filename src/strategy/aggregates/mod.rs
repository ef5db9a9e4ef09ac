//! Picks the strategy for sampling aggregates over a table that can skip rows.
//!
//! The [`narrow`](super::narrow) rule seals such an aggregate. When that is scanned, the first
//! strategy that suits all of its [`calls`] is taken. The calls then run as ever, over the rows
//! that it gives.
//!
//! | strategy | condition | cost |
//! | --- | --- | --- |
//! | [`grouped`] | `GROUP BY`, and a fresh uniform or weighted sample | the deciding columns, and the winners' pages |
//! | by count | one fresh `uniform_sample`, with no filter and no NULL | the winners' pages |
//! | by priority | uniform and weighted samples, but not their states, which count every row | a search, and the winners' pages |
//! | by dictionaries | distinct samples of one column, with no filter | the dictionaries, and the blocks that have none |
//! | [`window`] | window samples whose times have statistics | the recent blocks |

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::common::{Result, internal_err};
use datafusion::logical_expr::{Aggregate, Expr, LogicalPlan, LogicalPlanBuilder, lit};
use datafusion::optimizer::OptimizerRule;

use super::inner::InnerPlanner;
use super::narrow::NarrowAggregates;
use super::select::{columns_at, renamed, select};
use super::source::{NumberedSource, Numbering};
use super::two_stages::{BY_COUNT, BY_PRIORITY};
use crate::choose::Chooser;
use crate::choose::distinct::DistinctCall;
use crate::operators::node::{Node, Plan};
use crate::operators::sample::SampleTop;
use crate::options::pushdown_is_on;
use crate::sampler::random::derive;
use crate::sketch::spec::Kind;

mod calls;
mod grouped;
pub(super) mod whole;
mod window;

use calls::{AggregatePlan, Call, ungrouped};

/// With more values to keep, most dictionaries hold a new one.
const MAX_KEEP_FOR_DICTIONARIES: usize = 20_000;

/// A uniform sample of a uniform sample is one.
fn by_count(source: &NumberedSource, calls: &[Call]) -> Option<Chooser> {
    let [call] = calls else { return None };
    let estimate = source.estimate(&[], &[call.value().clone()], call.keep() as f64);
    let suits = call.spec.kind == Kind::Uniform
        && call.takes_any_rows()
        && source.is_never_null(call.value());
    source.by_count(call.keep(), false, call.seed).filter(|_| suits && estimate.two_stages_pay())
}

fn by_priority(source: &NumberedSource, calls: &[Call]) -> Option<Chooser> {
    let ranking = |call: &Call| {
        let options = ["weight", "row_id"].map(|name| call.argument(name));
        source.ranking(call.keep(), call.seed, &call.conditions(source), options)
    };
    let rankings = calls.iter().map(|call| call.is_top_k().then(|| ranking(call))?);
    let values: Vec<_> = calls.iter().map(|call| call.value().clone()).collect();
    source.by_priority(rankings.collect::<Option<_>>()?, &values)
}

fn by_dictionaries(source: &NumberedSource, calls: &[Call]) -> Option<Chooser> {
    let (table, value) = (&source.table, calls[0].value());
    let column = &value.try_as_col().filter(|_| source.filters.is_empty())?.name;
    let distinct = |call: &Call| {
        let suits =
            call.spec.kind == Kind::Distinct && call.value() == value && call.filter().is_none();
        let (seed, keep) = (call.spec.seed.unwrap_or(0), call.keep());
        (suits && keep <= MAX_KEEP_FOR_DICTIONARIES).then_some(DistinctCall { seed, keep })
    };
    let calls = calls.iter().map(distinct).collect::<Option<_>>()?;
    let with_one =
        table.blocks.iter().filter(|block| table.format.may_have_dictionary(block, column));
    (2 * with_one.count() > table.blocks.len()).then_some(Chooser::Distinct(calls))
}

async fn pick_strategy(
    inner: &InnerPlanner,
    aggregate: &Aggregate,
    seed: u64,
) -> Result<Option<AggregatePlan>> {
    let source = NumberedSource::of(&inner.state, &aggregate.input, Numbering::Any, &[]).await?;
    let Some(mut source) = source.filter(NumberedSource::skips) else { return Ok(None) };
    // The plans below add columns whose names start so.
    if source.table.scan.schema().fields().iter().any(|field| field.name().starts_with("__sample_"))
    {
        return Ok(None);
    }
    let exprs = source.chain.lower_all(&aggregate.aggr_expr)?;
    let calls =
        (0..).zip(&exprs).map(|(index, call)| Call::new(&source, call, derive(seed, index)));
    let calls: Vec<_> = calls.collect();
    if !aggregate.group_expr.is_empty() {
        return grouped::plan(inner, &source, &aggregate.group_expr, &exprs, calls).await;
    }
    let Some(calls) = calls.into_iter().collect::<Option<Vec<_>>>() else { return Ok(None) };
    // A window leaves blocks out by the statistics of its times.
    let times = source.columns(calls.iter().filter_map(|call| call.argument("time")));
    source.table.bounded.extend(times.indices);
    let scan = |chooser| source.scan(&source.table.blocks, chooser);
    if let Some(chooser) = by_count(&source, &calls) {
        ungrouped(scan(chooser)?, calls.iter().map(Call::as_written), BY_COUNT)
    } else if let Some(chooser) = by_priority(&source, &calls) {
        ungrouped(scan(chooser)?, calls.iter().map(Call::by_row_numbers), BY_PRIORITY)
    } else if let Some(chooser) = by_dictionaries(&source, &calls) {
        ungrouped(scan(chooser)?, calls.iter().map(Call::as_written), "the Parquet dictionaries")
    } else {
        window::plan(&source, &calls)
    }
}

/// `source` is an aggregate, and `seed` this run's for its fresh calls.
pub(super) async fn plan(
    session: &dyn Session,
    source: &LogicalPlan,
    seed: u64,
    columns: &[usize],
    schema: SchemaRef,
) -> Result<Plan> {
    let LogicalPlan::Aggregate(aggregate) = source else {
        return internal_err!("{} is not an aggregate", source.display());
    };
    // That rule would seal the aggregate again.
    let inner = InnerPlanner::new(session)?.without_rule(NarrowAggregates.name());
    let may_skip = pushdown_is_on(session.config_options());
    let strategy = if may_skip { pick_strategy(&inner, aggregate, seed).await? } else { None };
    let plan = strategy.as_ref().map_or(source, |strategy| &strategy.plan);
    let selected =
        LogicalPlanBuilder::from(select(plan.clone(), &columns_at(plan, columns), lit(1.0))?);
    let Some(strategy) = strategy else {
        return inner.plan(&renamed(selected, &schema.try_into()?)?).await;
    };
    let name = |call: &Expr| match call.clone().unalias_nested().data {
        Expr::AggregateFunction(call) => Some(call.func.name().to_owned()),
        _ => None,
    };
    let top = SampleTop {
        sample: aggregate.aggr_expr.iter().filter_map(name).collect::<Vec<_>>().join(" and "),
        strategy: strategy.name.into(),
        expected_rows: aggregate.group_expr.is_empty().then_some(1),
        ..SampleTop::default()
    };
    Ok(Node::plan(top, vec![inner.plan(selected.plan()).await?], schema))
}
