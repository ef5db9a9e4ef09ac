//! A sample of a fixed size, or of that size from each stratum.
//!
//! | strategy | condition | cost before the winners' pages |
//! | --- | --- | --- |
//! | by count | uniform, with no filter, strata or `row_id` | none |
//! | by priority | no strata, and options that a chooser can evaluate | from a hash for each row, up to the deciding columns |
//! | by strata | no `row_id`, and a source with no random function | the deciding columns |

use datafusion::common::Result;
use datafusion::logical_expr::{Expr, ident};

use super::job::{Job, RowsPlan};
use super::one_pass::{PROBABILITY, SampleCall, WINNER};
use crate::choose::Chooser;
use crate::choose::cost::GUESSED_STRATA;
use crate::strategy::chosen_rows::row_number;
use crate::strategy::source::NumberedSource;
use crate::strategy::two_stages::{BY_PRIORITY, BY_STRATA, ONE_PASS};

async fn in_two_stages(
    job: &Job<'_>,
    source: &NumberedSource<'_>,
    call: SampleCall<'_>,
) -> Result<Option<RowsPlan>> {
    let (sample, size, chain) = (job.sample, call.size, &source.chain);
    if let Some(chooser) = job.uniform(source, size) {
        let chance = size as f64 / source.table.rows().unwrap_or(0) as f64;
        return job.by_count(source, chooser, chance.min(1.0)).await.map(Some);
    }
    let (strata, weight) = (chain.lower_all(&sample.strata)?, chain.lower_all(&sample.weight)?);
    let (row_id, output) = (chain.lower_all(&sample.row_id)?, job.output_over(source)?);
    let call = call.by_row_numbers();
    // A uniform row's probability needs the number of rows that pass, and a weighted one's only the
    // first priority outside the sample.
    let keep = (size + usize::from(call.with_probability)).max(1);
    if strata.is_empty()
        && !(call.with_probability && weight.is_empty())
        && let Some(ranking) = source.ranking(keep, job.seed, &[], [weight.first(), row_id.first()])
        && let Some(chooser) = source.by_priority(vec![ranking], &output)
    {
        let rows = call.rows(source.rows(chooser, None)?, &job.columns)?;
        return job.strategy(rows, BY_PRIORITY).await.map(Some);
    }
    // Rows that share a `row_id` are ordered by their values, which the first stage does not read.
    let fetched = [&output[..], &source.filters].concat();
    let values = |stratum: &Expr| stratum.try_as_col().and_then(|_| source.most_values(stratum));
    let count: f64 =
        strata.iter().map(|stratum| values(stratum).unwrap_or(GUESSED_STRATA)).product();
    let costs = source.estimate(&[&strata[..], &weight].concat(), &fetched, size as f64 * count);
    // There may be far fewer strata than guessed.
    let pays = costs.two_stages_pay() || !strata.is_empty() && costs.is_safe_bet();
    if !pays || !row_id.is_empty() || !job.is_nonrandom()? || !source.can_fetch_listed() {
        return Ok(None);
    }
    let wanted = [WINNER].into_iter().chain(call.with_probability.then_some(PROBABILITY));
    let winners =
        call.winners(source.rows(Chooser::All, None)?, row_number())?.project(wanted.map(ident))?;
    job.fetch_listed(source, job.inner.plan(winners.plan()).await?, BY_STRATA).await.map(Some)
}

pub async fn plan(job: &Job<'_>, size: usize) -> Result<RowsPlan> {
    let mut call = SampleCall::new(job, size);
    let may_skip = job.needs_numbers || job.has_nonrandom_options();
    let source = if may_skip { job.numbered_if_useful(&[]).await? } else { None };
    let mut rows = job.source.clone();
    if let Some(source) = &source {
        if let Some(strategy) = in_two_stages(job, source, call.clone()).await? {
            return Ok(strategy);
        }
        // Only our own reads check their rows against the statistics that ruled others out.
        if job.needs_numbers || !source.table.bounded.is_empty() {
            rows = source.rows(Chooser::All, None)?;
        }
    }
    if job.needs_numbers {
        call = call.by_row_numbers();
    }
    job.strategy(call.rows(rows, &job.columns)?, ONE_PASS).await
}
