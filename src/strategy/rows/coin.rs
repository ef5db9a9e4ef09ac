//! Tosses a coin for each row, or for each run of rows.
//!
//! Condition: `BERNOULLI` or `SYSTEM`.
//! Cost: the pages of the rows that win, where rows have numbers, and else the whole source. A
//! row's coin does not depend on the other rows, so the query's own filters prune too.

use datafusion::common::Result;
use datafusion::logical_expr::{Expr, LogicalPlanBuilder, lit};

use super::job::{Job, RowsPlan};
use crate::choose::Chooser;
use crate::functions::identity::hash_of;
use crate::options::pushdown_is_on;
use crate::sampler::random::Purpose;
use crate::sampler::row_numbers::Coin;
use crate::strategy::select::select;
use crate::strategy::two_stages::ONE_PASS;

pub async fn plan(
    job: &Job<'_>,
    chance: f64,
    block_rows: u64,
    afterwards: &[Expr],
) -> Result<RowsPlan> {
    let (coin, whole) =
        (Coin { chance, block_rows, seed: job.seed }, LogicalPlanBuilder::from(job.source.clone()));
    // A source that is not one table has its rows' numbers for a `row_id`.
    if let Some(number) = job.sample.row_id.clone() {
        let draw = hash_of(number / lit(block_rows), Purpose::Coins.key(job.seed));
        let wins =
            if chance < 1.0 { draw.lt(lit((chance * u64::MAX as f64) as u64)) } else { lit(true) };
        return job
            .strategy(select(whole.filter(wins)?, &job.columns, lit(chance))?, ONE_PASS)
            .await;
    }
    // DataFusion's own scan gets the filters that a join makes while it runs.
    if let Some(source) = job.numbered_if_useful(afterwards).await?
        && (job.needs_numbers || source.all_physical(&source.filters).is_some())
    {
        return job.by_count(&source, Chooser::Coin(coin), chance).await;
    }
    // Filtering first would change which rows make a run.
    let commutes = block_rows == 1 && pushdown_is_on(job.inner.state.config_options());
    let rows = afterwards
        .iter()
        .filter(|_| commutes)
        .cloned()
        .try_fold(whole, LogicalPlanBuilder::filter)?;
    let strategy = job.strategy(select(rows, &job.columns, lit(chance))?, ONE_PASS).await?;
    Ok(RowsPlan { coin: Some(coin), ..strategy })
}
