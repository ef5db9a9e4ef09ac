//! Draws the keys of some units, and then finds their rows.
//!
//! Condition: `unit`, and a source that is the same at each read.
//! Cost: the keys' columns, or their dictionaries. Then, for Parquet with no strata, those columns'
//! pages that can hold a drawn key, and the pages of the rows found. Otherwise a join with a second
//! read of the source.

use std::sync::Arc;

use datafusion::common::{Column, NullEquality, Result};
use datafusion::logical_expr::{
    Expr, ExprSchemable, JoinType, LogicalPlan, LogicalPlanBuilder, ident,
};

use super::job::{Job, Way};
use super::one_pass::{Draw, WINNER, comparable, comparable_strata, stratum};
use crate::scan::keys::Units;
use crate::scan::plan::Pick;
use crate::strategy::placed_table::PROBABILITY;
use crate::strategy::select::select;

/// Each partition of a scan holds all the keys.
const MAX_KEYS_FOR_A_SCAN: usize = 100_000;

async fn by_scan(job: &Job<'_>, draw: &Draw<'_>, unit: &Expr) -> Result<Option<LogicalPlan>> {
    if !job.sample.strata.is_empty() || draw.size > MAX_KEYS_FOR_A_SCAN {
        return Ok(None);
    }
    let Some(placed) = job.placed(&[]).await?.filter(|placed| placed.skips()) else {
        return Ok(None);
    };
    let lowered = placed.chain.lower(unit.clone())?;
    // The scan meets rows before the filters do, which may be there to keep the key from failing.
    let cannot_fail = placed.filters.is_empty() || is_columns(&lowered);
    let Some(physical) = placed.physical(&lowered).filter(|_| cannot_fail) else { return Ok(None) };
    let units = Units { unit: physical, seed: draw.seed, deciding: placed.columns([&lowered]) };
    let keys = draw.winners(job.source.clone(), unit.clone())?.build()?;
    placed.fetching(Pick::Keyed(Arc::new(units)), job.inner.plan(&keys).await?).map(Some)
}

/// Whether `expr` is a column, or a tuple of columns.
fn is_columns(expr: &Expr) -> bool {
    match expr {
        Expr::ScalarFunction(call) => call.name() == "struct" && call.args.iter().all(is_columns),
        other => other.try_as_col().is_some(),
    }
}

fn by_join(job: &Job, draw: &Draw, unit: &Expr) -> Result<LogicalPlan> {
    let (schema, unit_type) = (job.source.schema(), unit.get_type(job.source.schema())?);
    let identity = |unit: Expr| comparable(unit, &unit_type);
    let keys = [identity(unit.clone())].into_iter().chain(comparable_strata(job.sample, schema)?);
    let probes: Vec<_> =
        keys.enumerate().map(|(index, key)| (key, format!("__sample_key_{index}"))).collect();
    let own = job.source.schema().columns().into_iter().map(Expr::Column);
    let rows = LogicalPlanBuilder::from(job.source.clone())
        .project(own.chain(probes.iter().map(|(key, name)| key.clone().alias(name))))?;
    let drawn = [WINNER.to_owned()].into_iter().chain((0..job.sample.strata.len()).map(stratum));
    let on = (
        drawn.map(Column::from_name).collect(),
        probes.into_iter().map(|(_, name)| Column::from_name(name)).collect(),
    );
    let winners = draw.winners(job.source.clone(), unit.clone())?;
    let others = winners.schema().columns().into_iter().filter(|column| column.name != WINNER);
    let keyed: Vec<_> =
        others.map(Expr::Column).chain([identity(ident(WINNER)).alias(WINNER)]).collect();
    winners
        .project(keyed)?
        .join_detailed(rows.build()?, JoinType::Inner, on, None, NullEquality::NullEqualsNull)?
        .build()
}

pub async fn plan(job: &Job<'_>, draw: &Draw<'_>, unit: &Expr) -> Result<Way> {
    let (rows, path) = match by_scan(job, draw, unit).await? {
        Some(rows) => (rows, "distinct keys, then their Parquet pages"),
        None => (by_join(job, draw, unit)?, "distinct keys, then their rows"),
    };
    Ok(Way::new(select(rows, &job.columns, ident(PROBABILITY))?, path))
}
