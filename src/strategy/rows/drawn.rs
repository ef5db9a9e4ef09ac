//! Draws places from the number of rows alone.
//!
//! Condition: a uniform sample with no strata and no `row_id`, of rows whose number is known.
//! Cost: the pages of the drawn rows.

use datafusion::common::Result;
use datafusion::logical_expr::lit;

use super::job::{Job, Way};
use crate::scan::plan::Pick;
use crate::strategy::placed::Placed;

pub fn path(placed: &Placed) -> &'static str {
    if placed.skips() { "only the drawn Parquet pages" } else { "drawn places" }
}

/// `chance` is each row's, if the size was itself drawn.
pub fn plan(job: &Job, placed: &Placed, size: usize, chance: Option<f64>) -> Result<Option<Way>> {
    let sample = job.sample;
    let is_uniform = sample.weight.is_none() && sample.strata.is_empty() && sample.row_id.is_none();
    let Some(rows) = placed.origin.rows().filter(|_| is_uniform && placed.filters.is_empty())
    else {
        return Ok(None);
    };
    let pick =
        Pick::Drawn { rows, size, with_replacement: sample.with_replacement, seed: job.seed };
    let probability = chance.unwrap_or((size as f64 / rows as f64).min(1.0));
    let rows = job.select_picked(placed, placed.picking(pick)?, lit(probability))?;
    Ok(Some(Way::new(rows, path(placed))))
}
