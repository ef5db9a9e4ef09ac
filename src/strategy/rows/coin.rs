//! Tosses a coin for each row, or for each run of rows.
//!
//! Condition: `BERNOULLI` or `SYSTEM`.
//! Cost: the pages of the rows that win, where the source has places, and else all of it. A row's
//! coin does not depend on the other rows, so the query's own filters prune too.

use datafusion::common::Result;
use datafusion::logical_expr::{Expr, LogicalPlanBuilder, lit};

use super::drawn;
use super::job::{Job, Way};
use crate::functions::identity::hash_of;
use crate::options::pushdown_is_on;
use crate::sampler::places::Coin;
use crate::sampler::random::Purpose;
use crate::scan::plan::Pick;
use crate::strategy::select::select;

pub async fn plan(job: &Job<'_>, chance: f64, block_rows: u64, afterwards: &[Expr]) -> Result<Way> {
    let coin = Coin { chance, block_rows, seed: job.seed };
    // A source that is not one table has its rows' numbers for a `row_id`.
    if let Some(number) = job.sample.row_id.clone() {
        let draw = hash_of(number / lit(block_rows), Purpose::Coins.key(job.seed));
        let wins =
            if chance < 1.0 { draw.lt(lit((chance * u64::MAX as f64) as u64)) } else { lit(true) };
        let winners = LogicalPlanBuilder::from(job.source.clone()).filter(wins)?;
        return Ok(Way::new(select(winners, &job.columns, lit(chance))?, "full scan"));
    }
    // A scan of its own gets the filters that a join makes while it runs.
    let placed = job
        .placed(afterwards)
        .await?
        .filter(|placed| job.needs_places || placed.all_physical(&placed.filters).is_some());
    if let Some(placed) = placed {
        let plan = select(placed.picking(Pick::Coin(coin))?, &job.columns, lit(chance))?;
        return Ok(Way::new(plan, drawn::path(&placed)));
    }
    // Filtering first would change which rows make a run.
    let commutes = block_rows == 1 && pushdown_is_on(job.inner.state.config_options());
    let mut filters = afterwards.iter().filter(|_| commutes).cloned();
    let source = filters
        .try_fold(LogicalPlanBuilder::from(job.source.clone()), LogicalPlanBuilder::filter)?;
    Ok(Way {
        coin: Some(coin),
        ..Way::new(select(source, &job.columns, lit(chance))?, "full scan")
    })
}
