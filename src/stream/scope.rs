//! Choosing a stream sampler.

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::{Result, plan_datafusion_err, plan_err};
use rand_distr::weighted::WeightedIndex;

use super::clock::Clock;
use super::sampler::{Algorithm, StreamSampler};
use crate::columns::times::TimeWindow;
use crate::envelope::Agreement;
use crate::sampler::random::{derive, entropy};
use crate::sampler::stream::any_window::AnyWindow;
use crate::sampler::stream::last_rows::{LastRows, Steps};
use crate::sampler::stream::time_window::TimeWindowSampler;
use crate::sampler::stream::whole::WholeStream;
use crate::sketch::spec::check_size;

/// The part of the stream that is sampled. Below, `s` is the sample's size.
///
/// ```
/// # use std::sync::Arc;
/// # use datafusion::arrow::array::{AsArray, Int64Array, RecordBatch};
/// # use datafusion::arrow::datatypes::Int64Type;
/// # use datafusion_sampling::stream::{Scope, StreamSampler};
/// # fn main() -> datafusion::common::Result<()> {
/// let values = Arc::new(Int64Array::from_iter_values(0..1_000));
/// let batch = RecordBatch::try_from_iter([("id", values as _)])?;
/// let mut sampler = StreamSampler::builder(batch.schema(), 5, Scope::last_rows(100)).build()?;
/// sampler.push(&batch)?;
///
/// let sample = sampler.sample()?;
/// let ids = sample.column(0).as_primitive::<Int64Type>().values();
/// assert!(ids.len() == 5 && ids.iter().all(|id| *id >= 900));
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct Scope(ScopeKind);

#[derive(Clone, Debug)]
enum ScopeKind {
    Whole,
    LastRows(u64),
    Time(TimeWindow),
    UpToRows(u64),
    Steps(Vec<(u64, f64)>),
}

impl Scope {
    /// Every row so far. A push costs in proportion to the rows that enter the sample.
    pub fn whole_stream() -> Self {
        Self(ScopeKind::Whole)
    }

    /// The last `rows` rows, in O(s) memory in the worst case.
    pub fn last_rows(rows: u64) -> Self {
        Self(ScopeKind::LastRows(rows))
    }

    /// The `n` rows of a time window, in O(s log n) memory in the worst case.
    ///
    /// Times must never go backwards. Rows whose time is NULL are skipped.
    pub fn time(window: TimeWindow) -> Self {
        Self(ScopeKind::Time(window))
    }

    /// Any window of up to `rows` rows, chosen at each [`StreamSampler::sample_recent`].
    ///
    /// Memory and the cost of a push are O(s log(rows / s)) on average. Without replacement only.
    pub fn up_to_rows(rows: u64) -> Self {
        Self(ScopeKind::UpToRows(rows))
    }

    /// Favours recent rows. Each step is a number of rows and a share: a draw picks a step in
    /// proportion to its share, and then one of that many last rows. With replacement only.
    pub fn recent_steps(steps: impl IntoIterator<Item = (u64, f64)>) -> Self {
        Self(ScopeKind::Steps(steps.into_iter().collect()))
    }
}

pub(super) fn check_window(rows: u64) -> Result<u64> {
    if rows == 0 { plan_err!("the window has 0 rows, but must have at least 1") } else { Ok(rows) }
}

/// A builder of a [`StreamSampler`], made by [`StreamSampler::builder`].
///
/// ```
/// # use std::sync::Arc;
/// # use datafusion::arrow::array::{Int64Array, RecordBatch};
/// # use datafusion_sampling::stream::{Scope, StreamSampler};
/// # fn main() -> datafusion::common::Result<()> {
/// let values = Arc::new(Int64Array::from_iter_values(0..1_000));
/// let batch = RecordBatch::try_from_iter([("id", values as _)])?;
/// let builder = || StreamSampler::builder(batch.schema(), 5, Scope::whole_stream());
/// let mut sampler = builder().seed(7).build()?;
/// sampler.push(&batch)?;
///
/// let restored = builder().restore(&sampler.snapshot()?)?;
/// assert_eq!(restored.sample()?, sampler.sample()?);
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct StreamSamplerBuilder {
    schema: SchemaRef,
    size: usize,
    scope: Scope,
    with_replacement: bool,
    seed: Option<u64>,
}

impl StreamSampler {
    /// Starts to describe a sampler of `size` rows, by default without replacement or a seed.
    pub fn builder(schema: SchemaRef, size: usize, scope: Scope) -> StreamSamplerBuilder {
        StreamSamplerBuilder { schema, size, scope, with_replacement: false, seed: None }
    }
}

impl StreamSamplerBuilder {
    /// Makes the draws independent, so that a row can come back more than once.
    pub fn with_replacement(self, with_replacement: bool) -> Self {
        Self { with_replacement, ..self }
    }

    /// Makes the sampler deterministic: the same batches give the same samples, at any thread
    /// count.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed: Some(seed), ..self }
    }

    /// Carries on from a [`StreamSampler::snapshot`], exactly as that sampler would have. The seed
    /// is the snapshot's.
    ///
    /// # Errors
    /// If the snapshot is damaged, or has another schema, size, scope or choice of replacement.
    pub fn restore(self, snapshot: &[u8]) -> Result<StreamSampler> {
        self.build()?.restored(snapshot)
    }

    /// # Errors
    /// If the size is not from 1 to 10,000,000, or the scope does not fit the schema or the
    /// options.
    pub fn build(self) -> Result<StreamSampler> {
        let Self { schema, size, scope, with_replacement, seed } = self;
        check_size("size", size)?;
        if schema.fields().is_empty() {
            return plan_err!("the schema has no columns, but must have at least one");
        }
        let [seed, query_seed] =
            [0, 1].map(|purpose| derive(seed.unwrap_or_else(entropy), purpose));
        let kind = match &scope.0 {
            ScopeKind::Whole => "whole_stream".into(),
            ScopeKind::LastRows(rows) => format!("last_rows({rows})"),
            ScopeKind::Time(window) => Clock::of(window, &schema)?.describe(&schema),
            ScopeKind::UpToRows(rows) => format!("up_to_rows({rows})"),
            ScopeKind::Steps(steps) => {
                let steps: Vec<_> =
                    steps.iter().map(|(rows, share)| format!("{rows}: {share}")).collect();
                format!("recent_steps({})", steps.join(", "))
            }
        };
        let terms = [
            ("kind", kind),
            ("size", size.to_string()),
            ("with_replacement", with_replacement.to_string()),
        ];
        let agreement = Agreement::new(terms, &schema);
        let algorithm = match scope.0 {
            ScopeKind::Whole => {
                Algorithm::Fixed(Box::new(WholeStream::new(size, with_replacement, 0, seed)))
            }
            ScopeKind::LastRows(rows) => Algorithm::Fixed(Box::new(LastRows::new(
                size,
                check_window(rows)?,
                with_replacement,
                seed,
            ))),
            ScopeKind::Time(window) => {
                let clock = Clock::of(&window, &schema)?;
                Algorithm::Time(
                    TimeWindowSampler::new(size, clock.width, with_replacement, seed),
                    clock,
                )
            }
            ScopeKind::UpToRows(_) if with_replacement => {
                return plan_err!(
                    "Scope::up_to_rows draws without replacement only: use Scope::last_rows"
                );
            }
            ScopeKind::UpToRows(rows) => {
                Algorithm::AnyWindow(AnyWindow::new(size, check_window(rows)?, seed))
            }
            ScopeKind::Steps(_) if !with_replacement => {
                return plan_err!(
                    "Scope::recent_steps draws with replacement only: call with_replacement(true)"
                );
            }
            ScopeKind::Steps(steps) => {
                let shares: Vec<f64> = steps.iter().map(|(_, share)| *share).collect();
                let chooser = shares
                    .iter()
                    .sum::<f64>()
                    .is_finite()
                    .then(|| WeightedIndex::new(&shares).ok())
                    .flatten();
                let shares = chooser.ok_or_else(|| plan_datafusion_err!("the steps' shares are {shares:?}, but must be finite, not negative and not all zero"))?;
                let window = |((rows, _), step): (&(u64, f64), u64)| {
                    Ok(LastRows::new(size, check_window(*rows)?, true, derive(seed, step)))
                };
                Algorithm::Fixed(Box::new(Steps {
                    windows: steps.iter().zip(0..).map(window).collect::<Result<_>>()?,
                    shares,
                }))
            }
        };
        Ok(StreamSampler::new(schema, size, algorithm, query_seed, with_replacement, agreement))
    }
}
