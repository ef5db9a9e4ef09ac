//! Samples the rows' places with an aggregate, and then fetches the winners.
//!
//! Condition: Parquet, no `row_id`, and a source that is the same at each read.
//! Cost: the deciding columns in full, and the pages of the winners.

use datafusion::common::Result;
use datafusion::logical_expr::{Expr, ident};

use super::job::{Job, Way};
use super::one_pass::{Draw, WINNER};
use crate::parquet::footers::guess_distinct;
use crate::scan::plan::Pick;
use crate::strategy::placed::{Placed, place_in};
use crate::strategy::placed_table::PROBABILITY;
use crate::strategy::select::select;

/// How many values an expression is taken to have, where the footers do not suggest a number.
const GUESSED_STRATA: f64 = 100.0;

fn guess_strata(placed: &Placed, strata: &[Expr]) -> f64 {
    let groups =
        placed.origin.stored.blocks.iter().filter_map(|block| placed.origin.row_group(block));
    let values = |stratum: &Expr| {
        stratum.try_as_col().and_then(|column| guess_distinct(groups.clone(), &column.name))
    };
    strata.iter().map(|stratum| values(stratum).unwrap_or(GUESSED_STRATA)).product()
}

fn is_cheaper(job: &Job, placed: &Placed, size: usize) -> Result<bool> {
    let options = job.sample.strata.iter().chain(&job.sample.weight);
    let mut deciding =
        options.map(|expr| placed.chain.lower(expr.clone())).collect::<Result<Vec<_>>>()?;
    let winners = size as f64 * guess_strata(placed, &deciding[..job.sample.strata.len()]);
    deciding.extend(placed.filters.clone());
    let output = job.output_over(placed)?;

    let costs = |columns: Vec<_>| {
        placed.columns(columns).cost.of_some_and_all(placed.origin.block_rows(), winners)
    };
    let (_, first_step) = costs(deciding.iter().collect());
    let (second_step, at_worst) = costs(output.iter().chain(&placed.filters).collect());
    let (_, one_pass) = costs(deciding.iter().chain(&output).collect());
    // There may be far fewer strata than guessed, which is worth a try if it can lose little.
    let is_safe_bet = !job.sample.strata.is_empty()
        && first_step + at_worst < 1.08 * one_pass
        && first_step < 0.5 * one_pass;
    Ok(first_step + second_step < 0.9 * one_pass || is_safe_bet)
}

pub async fn plan(job: &Job<'_>, placed: &Placed<'_>, draw: &Draw<'_>) -> Result<Option<Way>> {
    // Rows that share a row_id are ordered by their values, which the first step does not read.
    let suits = placed.skips() && job.sample.row_id.is_none() && job.is_steady()?;
    // A filter with a subquery would run it in both steps.
    if !suits
        || placed.all_physical(&placed.filters).is_none()
        || !is_cheaper(job, placed, draw.size)?
    {
        return Ok(None);
    }
    let numbered = placed.picking(Pick::All)?;
    let place = place_in(&numbered)?;
    let wanted = [WINNER].into_iter().chain(draw.with_probability.then_some(PROBABILITY));
    let winners =
        draw.identifying_by(place.clone()).winners(numbered, place)?.project(wanted.map(ident))?;
    let fetched = placed.fetching(Pick::Listed, job.inner.plan(&winners.build()?).await?)?;
    let plan = select(fetched, &job.columns, ident(PROBABILITY))?;
    Ok(Some(Way::new(plan, "deciding columns, then the winners' Parquet pages")))
}
