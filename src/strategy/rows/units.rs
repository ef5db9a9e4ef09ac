//! Samples the keys of some units, and then finds their rows.
//!
//! Condition: `unit`, and a deterministic source.
//! Cost: the keys' columns, or their dictionaries. Then, with no strata and a format that can skip,
//! the pages of those columns that can hold a drawn key, and the pages of the rows found. Otherwise
//! a join with a second read of the source.

use std::sync::Arc;

use datafusion::common::{Column, NullEquality, Result};
use datafusion::logical_expr::{
    Expr, ExprSchemable, JoinType, LogicalPlan, LogicalPlanBuilder, ident,
};

use super::job::{Job, RowsPlan};
use super::one_pass::{PROBABILITY, SampleCall, WINNER, comparable, comparable_strata, stratum};
use crate::choose::Chooser;
use crate::choose::unit::Units;
use crate::strategy::chain::is_columns;
use crate::strategy::select::select;

/// A chooser holds all the keys, outside the memory pool.
const MAX_KEYS_FOR_A_CHOOSER: usize = 100_000;

async fn by_unit(job: &Job<'_>, keys: &LogicalPlan, unit: &Expr) -> Result<Option<LogicalPlan>> {
    let Some(source) = job.numbered_if_useful(&[]).await?.filter(|source| source.skips()) else {
        return Ok(None);
    };
    let lowered = source.chain.lower(unit.clone())?;
    // The chooser meets rows before the filters do, which may be there to keep the key from
    // failing.
    let cannot_fail = source.filters.is_empty() || is_columns(&lowered);
    let Some(unit) = source.physical(&lowered).filter(|_| cannot_fail) else { return Ok(None) };
    let units = Units { unit, seed: job.seed, deciding: source.columns([&lowered]) };
    source.rows(Chooser::Unit(Arc::new(units)), Some(job.inner.plan(keys).await?)).map(Some)
}

fn by_join(job: &Job, keys: LogicalPlanBuilder, unit: &Expr) -> Result<LogicalPlan> {
    let (schema, unit_type) = (job.source.schema(), unit.get_type(job.source.schema())?);
    let probes = [comparable(unit.clone(), &unit_type)]
        .into_iter()
        .chain(comparable_strata(job.sample, schema)?);
    let probe = |index| format!("__sample_key_{index}");
    let probes = probes.enumerate().map(|(index, key)| key.alias(probe(index)));
    let own = schema.columns().into_iter().map(Expr::Column);
    let rows = LogicalPlanBuilder::from(job.source.clone()).project(own.chain(probes))?.build()?;
    let drawn = [WINNER.to_owned()].into_iter().chain((0..job.sample.strata.len()).map(stratum));
    let on = drawn
        .enumerate()
        .map(|(index, key)| (Column::from_name(key), Column::from_name(probe(index))));
    let others = keys.schema().columns().into_iter().skip(1).map(Expr::Column);
    keys.project(others.chain([comparable(ident(WINNER), &unit_type).alias(WINNER)]))?
        .join_detailed(rows, JoinType::Inner, on.unzip(), None, NullEquality::NullEqualsNull)?
        .build()
}

pub async fn plan(job: &Job<'_>, size: usize, unit: &Expr) -> Result<RowsPlan> {
    let keys = SampleCall::new(job, size).winners(job.source.clone(), unit.clone())?;
    let (rows, name) = if job.sample.strata.is_empty()
        && size <= MAX_KEYS_FOR_A_CHOOSER
        && let Some(rows) = by_unit(job, keys.plan(), unit).await?
    {
        (rows, "distinct keys, then their Parquet pages")
    } else {
        (by_join(job, keys, unit)?, "distinct keys, then their rows")
    };
    job.strategy(select(rows, &job.columns, ident(PROBABILITY))?, name).await
}
