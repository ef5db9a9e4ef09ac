//! Chooses how to take a sample of rows. The first way that suits is taken:
//!
//! | way | for |
//! | --- | --- |
//! | [`spooled`] | units of a source that may change, and samples of a recursive query's last round |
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
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::Expr;
use datafusion::physical_plan::ExecutionPlan;

use super::searched::{self, Entry};
use crate::functions::Aggregate;
use crate::functions::calls::parts;
use crate::scan::sample_exec::{SampleExec, Summary};
use crate::syntax::sample::Amount;

mod coin;
mod drawn;
mod job;
mod one_pass;
mod quota;
pub(crate) mod spooled;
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

/// The clause that a bad weight or `row_id` is reported under, unless the source has sampling
/// aggregates of the user's own, which name themselves.
fn blamed(job: &Job) -> Result<Option<String>> {
    let is_ours =
        |expr: &Expr| Ok(parts(expr).is_some_and(|(udaf, _)| Aggregate::of(udaf).is_some()));
    let mut has_calls = false;
    job.source.apply_with_subqueries(|node| {
        has_calls |= node.expressions().iter().any(|expr| expr.exists(is_ours).unwrap_or(true));
        Ok(TreeNodeRecursion::Continue)
    })?;
    let has_options = job.sample.weight.is_some() || job.sample.row_id.is_some();
    Ok((has_options && !has_calls).then(|| job.sample.clause().into()))
}

/// `afterwards` are filters over the source that the query applies to the sample.
pub async fn plan(
    job: &Job<'_>,
    afterwards: &[Expr],
    schema: SchemaRef,
) -> Result<Arc<dyn ExecutionPlan>> {
    let amount = job.sample.amount()?;
    let (way, expected_rows) = match amount {
        _ if spooled::is_needed(job, &amount).await? => {
            (spooled::plan(job, Arc::clone(&schema)).await?, None)
        }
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
        blamed: blamed(job)?,
    };
    let rows = match way.plan {
        Planned::Logical(plan) => job.inner.plan(&plan).await?,
        Planned::Physical(plan) => plan,
    };
    Ok(SampleExec::new(rows, schema, summary))
}
