//! Chooses how to take a sample of rows. The first way that suits is taken:
//!
//! | way | for |
//! | --- | --- |
//! | [`coin`] | `BERNOULLI` and `SYSTEM` |
//! | [`quota`] | `split_rows`, `fraction`, and a size for each stratum |
//! | [`units`] | `unit` |
//! | [`drawn`] | a uniform sample of a table that is not filtered |
//! | [`searched`](super::searched) | filters, `weight` and `row_id` |
//! | [`two_steps`] | `strata`, and what else needs every row's deciding columns |
//! | [`one_pass`] | anything |

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::logical_expr::Expr;
use datafusion::physical_plan::ExecutionPlan;

use super::searched::{self, Entry};
use crate::scan::sample_exec::{SampleExec, Summary};
use crate::syntax::sample::Amount;

mod coin;
mod drawn;
mod job;
mod one_pass;
mod quota;
mod two_steps;
mod units;

pub use job::{Job, is_steady_sample};
use job::{Planned, Way};
use one_pass::Draw;

use super::placed::{Placed, place_in};

fn search(job: &Job, placed: &Placed, draw: &Draw) -> Result<Option<Way>> {
    let sample = job.sample;
    // A uniform row's probability needs the number of rows that pass, and a weighted one's only the
    // first priority outside the sample.
    if !sample.strata.is_empty() || draw.with_probability && sample.weight.is_none() {
        return Ok(None);
    }
    let lower = |expr: &Option<Expr>| expr.clone().map(|expr| placed.chain.lower(expr)).transpose();
    let entry = Entry {
        keep: (draw.size + usize::from(draw.with_probability)).max(1),
        seed: draw.seed,
        conditions: vec![],
        weight: lower(&sample.weight)?,
        row_id: lower(&sample.row_id)?,
    };
    let Some(pick) = searched::search(placed, &[entry], &job.output_over(placed)?) else {
        return Ok(None);
    };
    let shortlist = placed.picking(pick)?;
    let rows = draw.identifying_by(place_in(&shortlist)?).rows(shortlist, &job.columns)?;
    Ok(Some(Way::new(rows, searched::PATH)))
}

async fn by_size(job: &Job<'_>, size: usize) -> Result<Way> {
    let draw = Draw::new(job, size);
    if let Some(unit) = &job.sample.unit {
        return units::plan(job, &draw, unit).await;
    }
    let placed =
        if job.has_steady_options() || job.needs_places { job.placed(&[]).await? } else { None };
    if let Some(placed) = &placed {
        if let Some(way) = drawn::plan(job, placed, size, None)? {
            return Ok(way);
        }
        if let Some(way) = search(job, placed, &draw)? {
            return Ok(way);
        }
        if let Some(way) = two_steps::plan(job, placed, &draw).await? {
            return Ok(way);
        }
    }
    one_pass::plan(job, placed.as_ref(), &draw)
}

/// `afterwards` are filters over the source that the query applies to the sample.
pub async fn plan(
    job: &Job<'_>,
    afterwards: &[Expr],
    schema: SchemaRef,
) -> Result<Arc<dyn ExecutionPlan>> {
    job.check_reads_alike()?;
    let (way, expected_rows) = match job.sample.amount()? {
        Amount::Share { chance, block_rows } => {
            (coin::plan(job, chance, block_rows, afterwards).await?, None)
        }
        Amount::Quota(quota) => (quota::plan(job, quota).await?, None),
        Amount::Rows(size) => {
            let is_the_size = job.sample.strata.is_empty() && job.sample.unit.is_none();
            (by_size(job, size).await?, is_the_size.then_some(size))
        }
    };
    let summary = Summary {
        sample: job.sample.to_string(),
        path: way.path.into(),
        expected_rows,
        coin: way.coin,
    };
    let rows = match way.plan {
        Planned::Logical(plan) => job.inner.plan(&plan).await?,
        Planned::Physical(plan) => plan,
    };
    Ok(SampleExec::new(rows, schema, summary))
}
