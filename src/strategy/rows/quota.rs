//! Counts each stratum's candidates, finds where its parts end, and then reads the rows.
//!
//! Condition: `split_rows`, `fraction`, or a size for each stratum.
//! Cost: the deciding columns one to three times, and then the rows, or only the winners' Parquet
//! pages. A source that is slow to read, or may differ at the next read, is spooled instead.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::functions::core::expr_fn::r#struct;
use datafusion::functions_aggregate::expr_fn::{max, min};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, ident, when};
use datafusion::physical_plan::ExecutionPlan;

use super::drawn;
use super::job::{Job, Way};
use crate::functions::identity::hash_of;
use crate::quota::exec::{Dealing, QuotaExec};
use crate::quota::keys::{DRAW, LABEL, SIZE, STRATUM, WEIGHT};
use crate::quota::rule::{KEPT, Quota, Rule};
use crate::sampler::random::Purpose;
use crate::scan::plan::Pick;
use crate::strategy::placed::{Placed, place_in};
use crate::strategy::placed_table::PROBABILITY;

/// Drawn places are all in memory at once. Seeded samples depend on this number.
const MAX_DRAWN_PLACES: u64 = 4_000_000;
/// What a sample with a size for each stratum is taken to hold.
const GUESSED_WINNERS: f64 = 1000.0;

/// The columns that a [`QuotaExec`] decides by.
fn deciding(job: &Job, rule: &Rule, identity: Option<Expr>) -> Vec<Expr> {
    let sample = job.sample;
    let strata = (!sample.strata.is_empty()).then(|| r#struct(sample.strata.clone()));
    let size = (rule.quota == Quota::Sizes).then(|| sample.quantity.clone());
    let label = strata.clone().filter(|_| size.is_some());
    let columns = [
        (strata.map(|strata| hash_of(strata, 0)), STRATUM),
        (identity.map(|identity| hash_of(identity, rule.seed)), DRAW),
        (sample.weight.clone(), WEIGHT),
        (size, SIZE),
        (label, LABEL),
    ];
    columns.into_iter().filter_map(|(column, name)| Some(column?.alias(name))).collect()
}

/// One [`QuotaExec`] to plan.
struct Deal<'a> {
    job: &'a Job<'a>,
    rule: Rule,
}

impl Deal<'_> {
    /// Without `candidates`, the `rows` are spooled and serve for both.
    async fn exec(
        &self,
        candidates: Option<(LogicalPlan, bool)>,
        rows: LogicalPlan,
        deciding: Vec<Expr>,
        columns: &[Option<Expr>],
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let carried = columns
            .iter()
            .flatten()
            .enumerate()
            .map(|(index, column)| column.clone().alias(format!("__sample_carried_{index}")));
        let rows = LogicalPlanBuilder::from(rows).project(carried.chain(deciding))?.build()?;
        let mut indices = 0..;
        let dealing = Dealing {
            rule: self.rule.clone(),
            columns: columns
                .iter()
                .map(|column| column.as_ref().and_then(|_| indices.next()))
                .collect(),
            runs_again: !self.job.on_cluster && matches!(candidates, Some((_, true))),
            in_one_task: self.job.on_cluster,
        };
        let mut inputs = vec![];
        for plan in candidates.map(|(plan, _)| plan).into_iter().chain([rows]) {
            inputs.push(self.job.inner.plan(&plan).await?);
        }
        Ok(QuotaExec::new(dealing, inputs))
    }

    async fn by_unit(&self, unit: &Expr) -> Result<Way> {
        let (job, is_split) = (self.job, self.rule.is_split());
        // NULL is a unit of a split, which loses no row, but is in no distinct sample.
        let (mut source, wrapped) =
            (LogicalPlanBuilder::from(job.source.clone()), r#struct(vec![unit.clone()]));
        if !is_split {
            source = source.filter(unit.clone().is_not_null())?;
        }
        let mut deciding =
            deciding(job, &self.rule, Some(if is_split { wrapped.clone() } else { unit.clone() }));
        let mut units = source.clone().project(deciding.clone())?;
        if is_split && !job.sample.strata.is_empty() {
            let ends = [min(ident(STRATUM)).alias("least"), max(ident(STRATUM)).alias("greatest")];
            let only = when(ident("least").eq(ident("greatest")), ident("least")).end()?;
            units = units
                .aggregate([ident(DRAW)], ends)?
                .project([only.alias(STRATUM), ident(DRAW)])?;
            deciding.push(wrapped.alias(LABEL));
        } else {
            units = units.distinct()?;
        }
        let exec = self
            .exec(Some((units.build()?, false)), source.build()?, deciding, &job.columns)
            .await?;
        Ok(Way::of_exec(exec, "quotas of distinct keys, then their rows"))
    }

    /// Whether to deal only the places, and fetch the rows of those that are kept.
    fn fetching_pays(&self, placed: &Placed, deciding: &[Expr]) -> Result<bool> {
        let winners = match self.rule.quota {
            Quota::Fraction(fraction) => fraction * placed.origin.rows().unwrap_or(0) as f64,
            Quota::Sizes => GUESSED_WINNERS,
            _ => return Ok(false),
        };
        let output = self.job.output_over(placed)?;
        let costs = |columns: &[&[Expr]]| {
            placed
                .columns(columns.iter().copied().flatten().chain(&placed.filters))
                .cost
                .of_some_and_all(placed.origin.block_rows(), winners)
        };
        let (one_pass, first_step, second_step) =
            (costs(&[deciding, &output]).1, costs(&[deciding]).1, costs(&[&output]).0);
        Ok(placed.skips()
            && self.job.sample.row_id.is_none()
            && winners <= MAX_DRAWN_PLACES as f64
            && first_step + second_step < 0.9 * one_pass)
    }

    async fn by_place(&self, placed: &Placed<'_>) -> Result<Way> {
        let job = self.job;
        let numbered = placed.picking(Pick::All)?;
        let place = place_in(&numbered)?;
        let columns = deciding(job, &self.rule, job.sample.row_id.clone().or(Some(place.clone())));
        let options = deciding(job, &self.rule, job.sample.row_id.clone())
            .into_iter()
            .map(|column| placed.chain.lower(column.unalias()));
        let options = options.collect::<Result<Vec<_>>>()?;
        let is_text = placed.origin.stored.files().is_some() && !placed.origin.is_parquet();
        if is_text || placed.all_physical(placed.filters.iter().chain(&options)).is_none() {
            return Ok(Way::of_exec(
                self.exec(None, numbered, columns, &job.columns).await?,
                SPOOLED,
            ));
        }
        let candidates = Some((
            LogicalPlanBuilder::from(numbered.clone()).project(columns.clone())?.build()?,
            true,
        ));
        if !self.fetching_pays(placed, &options)? {
            return Ok(Way::of_exec(
                self.exec(candidates, numbered, columns, &job.columns).await?,
                "quotas from the deciding columns, then a full scan",
            ));
        }
        let wanted: Vec<_> =
            [Some(place)].into_iter().chain(job.columns.contains(&None).then_some(None)).collect();
        let winners = self.exec(candidates, numbered, columns, &wanted).await?;
        let fetched = placed.fetching(Pick::Listed, winners)?;
        let rows = job.select_picked(placed, fetched, ident(PROBABILITY))?;
        Ok(Way::new(rows, "quotas from the deciding columns, then the winners' Parquet pages"))
    }
}

const SPOOLED: &str = "quotas from a spool of the rows";

pub async fn plan(job: &Job<'_>, quota: Quota) -> Result<Way> {
    let mut rule = Rule { quota, seed: job.seed, with_replacement: job.sample.with_replacement };
    // With a sample's keys, a sample of a split with the same seed would be all of its first part.
    if rule.is_split() {
        rule.seed = Purpose::Split.key(job.seed);
    }
    let deal = Deal { job, rule };
    if let Some(unit) = &job.sample.unit {
        return deal.by_unit(unit).await;
    }
    let Some(placed) = job.placed_if_possible().await? else {
        let deciding = deciding(job, &deal.rule, job.sample.row_id.clone());
        return Ok(Way::of_exec(
            deal.exec(None, job.source.clone(), deciding, &job.columns).await?,
            SPOOLED,
        ));
    };
    if let (Quota::Fraction(fraction), Some(rows)) = (&deal.rule.quota, placed.origin.rows())
        && let size @ ..=MAX_DRAWN_PLACES = deal.rule.end_of(KEPT, 0, rows, 0)
        && let Some(way) = drawn::plan(job, &placed, size as usize, Some(*fraction))?
    {
        return Ok(way);
    }
    deal.by_place(&placed).await
}
