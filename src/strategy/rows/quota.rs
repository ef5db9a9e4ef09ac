//! Counts each stratum's candidates, finds where its parts end, and then reads the rows.
//!
//! Condition: `split_rows`, `fraction`, `total`, `budget`, `proportional`, or a size for each
//! stratum.
//! Cost: the deciding columns one to three times, and then the rows, or only the winners' pages. A
//! source that is slow to read, or may differ at the next read, is spooled instead. A small budget
//! of a table that can skip is found by a search, as a size is.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::functions::core::expr_fn::r#struct;
use datafusion::functions_aggregate::expr_fn::{max, min, sum};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, cast, ident, lit, when};

use super::job::{Job, RowsPlan};
use crate::choose::Chooser;
use crate::choose::cost::GUESSED_WINNERS;
use crate::choose::quota::candidates::{ASKED, COST, DRAW, LABEL, STRATUM, WEIGHT};
use crate::choose::quota::rule::QuotaRule;
use crate::functions::identity::hash_of;
use crate::operators::node::Plan;
use crate::operators::quota::{Assign, Counting};
use crate::operators::quota_stages::cuts_in_stages;
use crate::sampler::random::Purpose;
use crate::strategy::chosen_rows::row_number;
use crate::strategy::source::NumberedSource;
use crate::strategy::two_stages::BY_PRIORITY;
use crate::syntax::parts::Quota;

/// Row numbers that are drawn by count are all in memory at once. Seeded samples depend on this
/// number.
const MAX_LISTED_ROWS: u64 = 4_000_000;
/// A search is tried for a budget that may buy no more rows than this.
const MAX_SEARCHED_ROWS: f64 = 100_000.0;
const SPOOLED: &str = "quotas from a spool of the rows";
const READ_AGAIN: &str = "quotas from the deciding columns, then a full scan";

/// What to count before the rows are assigned.
enum CountedInput {
    /// The rows themselves, which are spooled for it.
    Rows,
    /// A plan of the deciding columns that is cheap to run again.
    Scan(LogicalPlan),
    /// A plan of them that is deterministic, but slow.
    Query(LogicalPlan),
}

struct QuotaJob<'a> {
    job: &'a Job<'a>,
    rule: QuotaRule,
}

impl QuotaJob<'_> {
    /// The deciding columns, where `identity` gives each candidate its draw.
    fn deciding(&self, identity: Option<Expr>) -> Vec<Expr> {
        let sample = self.job.sample;
        let strata = (!sample.strata.is_empty()).then(|| r#struct(sample.strata.clone()));
        let varies =
            matches!(self.rule.quota, Quota::Sizes | Quota::Fractions | Quota::Budget(None));
        let asked = varies.then(|| sample.quantity.clone());
        let label =
            strata.clone().filter(|_| asked.as_ref().is_some_and(|own| own.as_literal().is_none()));
        // A unit's rows all come, so one that has no cost adds nothing to the unit's.
        let cost = sample.cost.clone().map(|cost| match sample.unit {
            Some(_) => when(cost.clone().is_null(), lit(0.0))
                .otherwise(cast(cost.clone(), DataType::Float64))
                .unwrap_or(cost),
            None => cost,
        });
        let columns = [
            (strata.map(|strata| hash_of(strata, 0)), STRATUM),
            (identity.map(|identity| hash_of(identity, self.rule.seed)), DRAW),
            (sample.weight.clone(), WEIGHT),
            (cost, COST),
            (asked, ASKED),
            (label, LABEL),
        ];
        columns.into_iter().filter_map(|(column, name)| Some(column?.alias(name))).collect()
    }

    /// These `columns` of the `rows` that are kept. `None` is the part or the probability.
    async fn assign(
        &self,
        counted: CountedInput,
        rows: LogicalPlan,
        deciding: Vec<Expr>,
        columns: &[Option<Expr>],
    ) -> Result<Plan> {
        let Job { inner, on_cluster, sample, .. } = self.job;
        let is_cheap = matches!(counted, CountedInput::Scan(_));
        let (counting, first) = match counted {
            CountedInput::Rows if *on_cluster => (Counting::InOneTask, None),
            CountedInput::Rows => (Counting::FromSpool, None),
            CountedInput::Scan(plan) | CountedInput::Query(plan)
                if self.rule.is_listed() || *on_cluster && sample.cost.is_some() =>
            {
                (Counting::InStages, cuts_in_stages(&self.rule, vec![inner.plan(&plan).await?]))
            }
            CountedInput::Scan(plan) | CountedInput::Query(plan) if *on_cluster => {
                // A pass that turns out not to be needed still runs the stages below it.
                let mut passes = vec![];
                for _ in 0..if is_cheap { 3 } else { 2 } {
                    passes.push(inner.plan(&plan).await?);
                }
                let counting = if sample.row_id.is_some() {
                    Counting::InStagesWithTies
                } else {
                    Counting::InStages
                };
                (counting, cuts_in_stages(&self.rule, passes))
            }
            CountedInput::Scan(plan) => (Counting::ByRereading, Some(inner.plan(&plan).await?)),
            CountedInput::Query(plan) => (Counting::FromSpool, Some(inner.plan(&plan).await?)),
        };
        let carried = columns.iter().flatten().enumerate();
        let carried =
            carried.map(|(index, own)| own.clone().alias(format!("__sample_carried_{index}")));
        let rows = inner
            .plan(LogicalPlanBuilder::from(rows).project(carried.chain(deciding))?.plan())
            .await?;
        let mut indices = 0..;
        let columns =
            columns.iter().map(|column| column.as_ref().and_then(|_| indices.next())).collect();
        Ok(Assign { rule: self.rule.clone(), counting, columns }.plan(first, rows))
    }

    async fn by_unit(&self, unit: &Expr) -> Result<RowsPlan> {
        let (job, is_split) = (self.job, self.rule.is_split());
        // NULL is a unit of a split, which loses no row, but is in no distinct sample.
        let (mut rows, wrapped) =
            (LogicalPlanBuilder::from(job.source.clone()), r#struct(vec![unit.clone()]));
        if !is_split {
            rows = rows.filter(unit.clone().is_not_null())?;
        }
        let mut deciding =
            self.deciding(Some(if is_split { wrapped.clone() } else { unit.clone() }));
        let mut units = rows.clone().project(deciding.clone())?;
        let keys = units.schema().columns().into_iter().filter(|own| own.name != COST);
        let keys: Vec<_> = keys.map(Expr::Column).collect();
        if self.rule.is_proportional {
            // That pass adds up a unit's weights itself, in a way that their order cannot change.
        } else if self.rule.is_balanced {
            deciding = vec![hash_of(wrapped, self.rule.seed).alias(DRAW)];
        } else if job.sample.cost.is_some() {
            units = units.aggregate(keys, [sum(ident(COST)).alias(COST)])?;
        } else if is_split && !job.sample.strata.is_empty() {
            let ends = [min(ident(STRATUM)).alias("least"), max(ident(STRATUM)).alias("greatest")];
            let only = when(ident("least").eq(ident("greatest")), ident("least")).end()?;
            units = units
                .aggregate([ident(DRAW)], ends)?
                .project([only.alias(STRATUM), ident(DRAW)])?;
            deciding.push(wrapped.alias(LABEL));
        } else {
            units = units.distinct()?;
        }
        let plan = self
            .assign(CountedInput::Query(units.build()?), rows.build()?, deciding, &job.columns)
            .await?;
        Ok(RowsPlan::new(plan, "quotas of distinct keys, then their rows"))
    }

    /// The fewest rows that `budget` can buy, if statistics prove every cost valid.
    fn least_bought(&self, source: &NumberedSource, budget: f64) -> Result<Option<f64>> {
        let cost = source.chain.lower_all(&self.job.sample.cost)?;
        let dearest = cost.iter().flat_map(|cost| source.heaviest(cost)).fold(0.0, f64::max);
        Ok(Some(budget / dearest).filter(|rows| dearest.is_finite() && rows.is_finite()))
    }

    /// A chooser of the few rows that a budget can buy, and of the first that it cannot.
    fn search(&self, source: &NumberedSource) -> Result<Option<Chooser>> {
        let (sample, chain) = (self.job.sample, &source.chain);
        let Quota::Budget(Some(budget)) = self.rule.quota else { return Ok(None) };
        let least = self.least_bought(source, budget)?.filter(|rows| *rows <= MAX_SEARCHED_ROWS);
        let Some(least) = least.filter(|_| sample.strata.is_empty()) else { return Ok(None) };
        let [cost, weight, row_id] =
            [&sample.cost, &sample.weight, &sample.row_id].map(|own| chain.lower_all(own));
        let (cost, weight, row_id) = (cost?, weight?, row_id?);
        let has_cost = Vec::from_iter(cost.iter().cloned().map(Expr::is_not_null));
        // The mean cost is taken to be half of the greatest, until some rows have been read.
        let ranking = source.ranking(
            2 * least as usize + 1,
            self.rule.seed,
            &has_cost,
            [weight.first(), row_id.first()],
        );
        let Some((mut ranking, mut cost)) = ranking.zip(source.all_physical(&cost)) else {
            return Ok(None);
        };
        ranking.budget = cost.pop().map(|cost| (budget, cost));
        Ok(source.by_priority(vec![ranking], &self.job.output_over(source)?))
    }

    /// Whether to assign only the row numbers, and fetch the rows that are kept.
    fn fetching_pays(&self, source: &NumberedSource, options: &[Expr]) -> Result<bool> {
        let winners = match self.rule.quota {
            Quota::Fraction(fraction @ ..=1.0) => {
                fraction * source.table.rows().unwrap_or(0) as f64
            }
            Quota::Total(total) => total as f64,
            Quota::Budget(Some(budget)) if self.job.sample.strata.is_empty() => {
                self.least_bought(source, budget)?.unwrap_or(GUESSED_WINNERS)
            }
            Quota::Sizes | Quota::Budget(_) => GUESSED_WINNERS,
            _ => return Ok(false),
        };
        let fetched = [self.job.output_over(source)?, source.filters.clone()].concat();
        Ok(source.skips()
            && self.job.sample.row_id.is_none()
            && winners <= MAX_LISTED_ROWS as f64
            && source.estimate(options, &fetched, winners).two_stages_pay())
    }

    async fn by_row(&self, source: Option<&NumberedSource<'_>>) -> Result<RowsPlan> {
        let (job, row_id) = (self.job, self.job.sample.row_id.clone());
        let identity = row_id.clone().or(source.map(|_| row_number()));
        let deciding = self.deciding(identity.clone());
        if let Some(source) = source
            && let Some(chooser) = self.search(source)?
        {
            let rows = source.rows(chooser, None)?;
            return Ok(RowsPlan::new(
                self.assign(CountedInput::Rows, rows, deciding, &job.columns).await?,
                BY_PRIORITY,
            ));
        }
        let rows =
            source.map_or(Ok(job.source.clone()), |source| source.rows(Chooser::All, None))?;
        let candidates =
            || LogicalPlanBuilder::from(rows.clone()).project(deciding.clone())?.build();
        let mut counted = CountedInput::Rows;
        if let Some(source) = source
            && let options = source.chain.lower_all(&self.deciding(row_id))?
            && source.all_physical(source.filters.iter().chain(&options)).is_some()
            && (job.on_cluster || !source.table.format.is_slow_to_read())
        {
            counted = CountedInput::Scan(candidates()?);
            if self.fetching_pays(source, &options)? {
                let wanted =
                    &[Some(row_number()), None][..1 + usize::from(job.columns.contains(&None))];
                let winners = self.assign(counted, rows, deciding, wanted).await?;
                let name = "quotas from the deciding columns, then the winners' Parquet pages";
                return job.fetch_listed(source, winners, name).await;
            }
        } else if self.rule.is_listed()
            || job.on_cluster && identity.is_some() && job.is_deterministic().await?
        {
            counted = CountedInput::Query(candidates()?);
        }
        let name = if matches!(counted, CountedInput::Rows) { SPOOLED } else { READ_AGAIN };
        Ok(RowsPlan::new(self.assign(counted, rows, deciding, &job.columns).await?, name))
    }
}

pub async fn plan(job: &Job<'_>, quota: Quota) -> Result<RowsPlan> {
    let sample = job.sample;
    let mut rule = QuotaRule {
        quota,
        seed: job.seed,
        with_replacement: sample.with_replacement,
        is_weighted: sample.weight.is_some(),
        is_proportional: sample.is_proportional,
        is_balanced: sample.is_balanced,
        has_units: sample.unit.is_some(),
        has_row_ids: sample.row_id.is_some(),
        has_probabilities: sample.added_column.is_some(),
        has_design: sample.design_column.is_some(),
        expected: None,
    };
    // With a sample's keys, a sample of a split with the same seed would be all of its first part.
    if rule.is_split() {
        rule.seed = Purpose::Split.key(job.seed);
    }
    if let Some(unit) = &job.sample.unit {
        return QuotaJob { job, rule }.by_unit(unit).await;
    }
    let source = job.numbered(&[]).await?;
    if let (Quota::Fraction(fraction), Some(source)) = (&rule.quota, &source)
        && let Some(rows) = source.table.rows()
        && (*fraction <= 1.0 || rule.with_replacement)
        && let size @ ..=MAX_LISTED_ROWS = rule.round(0, fraction * rows as f64)
        && let Some(chooser) = job.uniform(source, size as usize)
    {
        return job.by_count(source, chooser, *fraction).await;
    }
    rule.expected =
        source.as_ref().filter(|own| own.filters.is_empty()).and_then(|own| own.table.rows());
    QuotaJob { job, rule }.by_row(source.as_ref()).await
}
