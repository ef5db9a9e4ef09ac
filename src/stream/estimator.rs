//! Statistics of a window, from sampled rows and what followed them.

use std::ops::RangeInclusive;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::array::{ArrayRef, Float64Array, RecordBatch, UInt64Array};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::{Result, exec_err, plan_err};
use hashbrown::HashMap;

use super::clock::{Clock, check_order};
use super::formula::{Formula, Statistic};
use super::scope::check_window;
use super::snapshot::{EstimatorSnapshot, damaged};
use crate::columns::batches::{check_batch, without_nulls};
use crate::columns::times::TimeWindow;
use crate::envelope::{Agreement, SealedMessage};
use crate::sampler::random::{Generator, derive, entropy, generator};
use crate::sampler::stream::last_rows::LastRows;
use crate::sampler::stream::row_count::RowCount;
use crate::sampler::stream::time_window::TimeWindowSampler;
use crate::sampler::stream::words::{WordReader, WordWriter};
use crate::sampler::stream::{HeldRow, StreamAlgorithm};
use crate::sketch::spec::check_size;

/// A statistic of the current window.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Estimate {
    /// The median of the groups' means.
    pub value: f64,
    /// The standard error of the mean of all copies, judged from their spread. Over a time window
    /// it includes the error in `rows`.
    pub standard_error: f64,
    /// The rows in the window. A time window's are estimated once some have expired.
    pub rows: u64,
}

#[derive(Clone, Debug)]
enum WindowSpec {
    Rows(u64),
    Time(TimeWindow),
}

/// A builder of a [`WindowEstimator`], made by [`WindowEstimator::builder`] or
/// [`WindowEstimator::over_time`].
///
/// ```
/// # use std::sync::Arc;
/// # use datafusion::arrow::array::{Int64Array, RecordBatch};
/// # use datafusion_sampling::stream::{Statistic, WindowEstimator};
/// # fn main() -> datafusion::common::Result<()> {
/// let values = Arc::new(Int64Array::from_iter_values((0..1_000).map(|row| row % 10)));
/// let batch = RecordBatch::try_from_iter([("page", values as _)])?;
/// let squares = Statistic::frequency_moment("page", 2.0);
/// let builder = WindowEstimator::builder(batch.schema(), squares, 100);
/// let mut estimator = builder.copies(5_000).seed(7).build()?;
/// estimator.push(&batch)?;
///
/// // The last 100 rows hold 10 pages, each 10 times.
/// let estimate = estimator.estimate();
/// assert_eq!(estimate.rows, 100);
/// assert!((estimate.value - 1_000.0).abs() < 100.0);
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct WindowEstimatorBuilder {
    schema: SchemaRef,
    statistic: Statistic,
    extent: WindowSpec,
    copies: usize,
    groups: usize,
    seed: Option<u64>,
}

impl WindowEstimatorBuilder {
    /// The number of sampled rows, 10,000 by default. Four times as many halve the error.
    pub fn copies(self, copies: usize) -> Self {
        Self { copies, ..self }
    }

    /// The number of means to take the median of, 5 by default. With 1 the estimate is unbiased.
    pub fn groups(self, groups: usize) -> Self {
        Self { groups, ..self }
    }

    /// Makes the estimator deterministic: the same batches give the same estimates.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed: Some(seed), ..self }
    }

    /// Carries on from a [`WindowEstimator::snapshot`], exactly as that estimator would have. The
    /// seed is the snapshot's.
    ///
    /// # Errors
    /// If the snapshot is damaged, or has another schema, statistic, window or number of copies.
    pub fn restore(self, snapshot: &[u8]) -> Result<WindowEstimator> {
        self.build()?.restored(snapshot)
    }

    /// # Errors
    /// If a column is missing or has the wrong type, or a number is out of range.
    pub fn build(self) -> Result<WindowEstimator> {
        let Self { schema, statistic, extent, copies, groups, seed } = self;
        check_size("copies", copies)?;
        if groups % 2 == 0 || groups > copies {
            return plan_err!(
                "groups is {groups}, but must be odd and at most the {copies} copies"
            );
        }
        let (columns, seed) = (statistic.columns_in(&schema)?, seed.unwrap_or_else(entropy));
        let (described, window) = match extent {
            WindowSpec::Rows(rows) => {
                let sampler = LastRows::new(copies, check_window(rows)?, true, derive(seed, 0));
                (format!("last_rows({rows})"), WindowSampler::Rows(sampler))
            }
            WindowSpec::Time(window) => {
                let clock = Clock::of(&window, &schema)?;
                let sampler = TimeWindowSampler::new(copies, clock.width, true, derive(seed, 0));
                // The count's error is then well below the copies'.
                let rows = RowCount::new(16 + 4 * copies.isqrt() as u64);
                (clock.describe(&schema), WindowSampler::Time(sampler, rows, clock))
            }
        };
        let terms =
            [("kind", statistic.describe()), ("window", described), ("copies", copies.to_string())];
        Ok(WindowEstimator {
            agreement: Agreement::new(terms, &schema),
            generator: generator(derive(seed, 1)),
            formula: statistic.formula,
            schema,
            columns,
            window,
            copies,
            groups,
            seen: 0,
            watches: vec![],
            counts: HashMap::new(),
        })
    }
}

/// The keys that a sampled row waits for, each with its count when the row arrived.
type WatchedKeys = [(u64, u64); 2];

/// The sampler of an estimator's window. A held row's slot is its index among the watches.
#[derive(Debug)]
enum WindowSampler {
    Rows(LastRows),
    Time(TimeWindowSampler, RowCount, Clock),
}

impl WindowSampler {
    fn sampler(&mut self) -> &mut dyn StreamAlgorithm {
        match self {
            Self::Rows(sampler) => sampler,
            Self::Time(sampler, ..) => sampler,
        }
    }

    fn rows(&self) -> RangeInclusive<u64> {
        match self {
            Self::Rows(sampler) => sampler.rows_in_window()..=sampler.rows_in_window(),
            Self::Time(_, rows, _) => rows.bounds(),
        }
    }

    fn sample_one(&self, copy: usize, generator: &mut Generator) -> Option<HeldRow> {
        match self {
            Self::Rows(sampler) => sampler.sample_one(copy),
            Self::Time(sampler, ..) => sampler.sample_one(copy, generator),
        }
    }

    fn timed(&mut self, call: &str) -> Result<(&mut TimeWindowSampler, &mut RowCount)> {
        match self {
            Self::Time(sampler, rows, _) => Ok((sampler, rows)),
            Self::Rows(_) => exec_err!(
                "{call} needs an estimator made with over_time, since the others have no clock"
            ),
        }
    }
}

/// An estimator of a [`Statistic`] of the last `n` rows, in memory that does not depend on `n`, or
/// of a time window, in memory that grows with `log n`.
///
/// Rows with a NULL in a column that the statistic or the window reads are skipped.
#[derive(Debug)]
pub struct WindowEstimator {
    schema: SchemaRef,
    formula: Formula,
    columns: Vec<usize>,
    copies: usize,
    groups: usize,
    seen: u64,
    window: WindowSampler,
    watches: Vec<WatchedKeys>,
    /// Running counts of the watched keys.
    counts: HashMap<u64, u64>,
    generator: Generator,
    agreement: Agreement,
}

impl WindowEstimator {
    fn described(
        schema: SchemaRef,
        statistic: Statistic,
        extent: WindowSpec,
    ) -> WindowEstimatorBuilder {
        WindowEstimatorBuilder { schema, statistic, extent, copies: 10_000, groups: 5, seed: None }
    }

    /// Starts to describe an estimator over the last `window` rows.
    pub fn builder(schema: SchemaRef, statistic: Statistic, window: u64) -> WindowEstimatorBuilder {
        Self::described(schema, statistic, WindowSpec::Rows(window))
    }

    /// Starts to describe an estimator over a time window. Times must never go backwards.
    pub fn over_time(
        schema: SchemaRef,
        statistic: Statistic,
        window: TimeWindow,
    ) -> WindowEstimatorBuilder {
        Self::described(schema, statistic, WindowSpec::Time(window))
    }

    /// Takes the stream's next rows, with one table lookup for each.
    ///
    /// # Errors
    /// If the batch has other columns, an edge is not valid, or its time goes backwards or past the
    /// window's step. The estimator is then as it was.
    pub fn push(&mut self, batch: &RecordBatch) -> Result<()> {
        check_batch(&self.schema, batch)?;
        let (mut batch, mut times) = (without_nulls(batch, &self.columns)?, None);
        if let WindowSampler::Time(sampler, _, clock) = &self.window {
            batch = without_nulls(&batch, &[clock.column])?;
            times = Some(clock.times_of(&batch, sampler.now())?);
        }
        let (keys, times) =
            (self.formula.keys(&batch, &self.columns)?, times.as_deref().unwrap_or_default());
        self.window.sampler().push(keys.len() as u64, times);
        if let WindowSampler::Time(sampler, rows, _) = &mut self.window {
            rows.push(times, sampler.oldest());
        }
        let mut sampled = vec![];
        self.window.sampler().for_each_new(&mut |row| {
            row.slot = self.watches.len() as u64;
            sampled.push(((row.index - self.seen) as usize, self.watches.len()));
            self.watches.push(WatchedKeys::default());
        });
        self.seen += keys.len() as u64;
        sampled.sort_unstable_by_key(|&entry| std::cmp::Reverse(entry));
        for (row, key) in keys.into_iter().enumerate() {
            while let Some((_, slot)) = sampled.pop_if(|(sampled, _)| *sampled == row) {
                let awaited = self.formula.awaited(key, &mut self.generator);
                self.watches[slot] = awaited.map(|key| (key, *self.counts.entry(key).or_default()));
            }
            if let Some(count) = self.counts.get_mut(&key) {
                *count += 1;
            }
        }
        self.forget_unwatched();
        Ok(())
    }

    /// Moves a time window's clock with no rows, and with no limit. `now` is in the time column's
    /// unit.
    ///
    /// # Errors
    /// If the window is one of rows, or `now` is before the clock.
    pub fn advance_to(&mut self, now: i64) -> Result<()> {
        let (sampler, rows) = self.window.timed("advance_to")?;
        check_order(sampler.now(), &[now])?;
        sampler.advance_to(now);
        rows.push(&[], sampler.oldest());
        self.forget_unwatched();
        Ok(())
    }

    /// Recovers from a wrong time: empties a time window, whose clock then starts at the next row.
    ///
    /// # Errors
    /// If the window is one of rows.
    pub fn reset_clock(&mut self) -> Result<()> {
        let (sampler, rows) = self.window.timed("reset_clock")?;
        (*sampler, *rows, self.seen) = (sampler.emptied(), rows.emptied(), 0);
        self.forget_unwatched();
        Ok(())
    }

    fn forget_unwatched(&mut self) {
        if self.watches.len() <= 2 * self.window.sampler().held() {
            return;
        }
        let (old, counts) = (std::mem::take(&mut self.watches), std::mem::take(&mut self.counts));
        self.window.sampler().for_each_held(&mut |row| {
            let watch = old[std::mem::replace(&mut row.slot, self.watches.len() as u64) as usize];
            self.counts.extend(watch.map(|(key, _)| (key, counts[&key])));
            self.watches.push(watch);
        });
    }

    /// How often each of a held row's keys has come, from that row on.
    fn counts_since(&self, slot: u64) -> WatchedKeys {
        self.watches[slot as usize].map(|(key, before)| (key, self.counts[&key] - before))
    }

    /// All that the estimator holds, as bytes that later releases can read. Give them to
    /// [`WindowEstimatorBuilder::restore`].
    pub fn snapshot(&self) -> Result<Bytes> {
        let mut writer = WordWriter::default();
        writer.words([self.seen]);
        writer.generator(&self.generator);
        match &self.window {
            WindowSampler::Rows(sampler) => sampler.save(&mut writer),
            WindowSampler::Time(sampler, rows, _) => {
                sampler.save(&mut writer);
                rows.save(&mut writer);
            }
        }
        let watches = writer.slots.keys.iter().flat_map(|slot| self.counts_since(*slot));
        let watches = watches.flat_map(|(key, count)| [key, count]).collect();
        Ok(EstimatorSnapshot { agreement: self.agreement.clone(), words: writer.words, watches }
            .seal())
    }

    fn restored(mut self, snapshot: &[u8]) -> Result<Self> {
        let snapshot = EstimatorSnapshot::open(snapshot)?;
        self.agreement.check("the builder", &snapshot.agreement, "the snapshot")?;
        let watches = snapshot.watches.as_chunks::<4>().0;
        let slots: Vec<_> = (0..watches.len() as u64).collect();
        WordReader::read_all(&snapshot.words, &slots, |reader| {
            (self.seen, self.generator) = (reader.count()?, reader.generator()?);
            self.window.sampler().load(reader, self.seen)?;
            let WindowSampler::Time(_, rows, _) = &mut self.window else { return Some(()) };
            rows.load(reader, self.seen)
        })
        .ok_or_else(damaged)?;
        // Only differences of counts matter, so every key's count starts at `seen`, which no
        // difference can exceed.
        let seen = self.seen;
        for [key, count, other_key, other_count] in watches.iter().copied() {
            let before = |count| seen.checked_sub(count).ok_or_else(damaged);
            self.watches.push([(key, before(count)?), (other_key, before(other_count)?)]);
            self.counts.extend([(key, seen), (other_key, seen)]);
        }
        Ok(self)
    }

    /// The current estimate, in time proportional to the copies. It is 0 for an empty window.
    pub fn estimate(&self) -> Estimate {
        let (fewest, most) = self.window.rows().into_inner();
        let mut generator = generator(derive(self.generator.0[0], self.seen));
        let counts = |row: HeldRow| self.counts_since(row.slot).map(|(_, count)| count as f64);
        let counts: Vec<_> = (0..self.copies)
            .map(|copy| self.window.sample_one(copy, &mut generator).map(counts))
            .collect();
        let copies_for = |rows: f64| -> Vec<f64> {
            counts
                .iter()
                .map(|counts| counts.map_or(0.0, |counts| self.formula.of_copy(counts, rows)))
                .collect()
        };
        let copies = copies_for((fewest + most) as f64 / 2.0);
        let mean = |values: &[f64]| values.iter().sum::<f64>() / values.len() as f64;
        let group = |group: usize| {
            mean(
                &copies[group * self.copies / self.groups..(group + 1) * self.copies / self.groups],
            )
        };
        let mut means: Vec<f64> = (0..self.groups).map(group).collect();
        means.sort_unstable_by(f64::total_cmp);
        let overall = mean(&copies);
        let squares: f64 = copies.iter().map(|copy| (copy - overall).powi(2)).sum();
        let variance = squares / (self.copies * (self.copies - 1).max(1)) as f64;
        // The true count may lie anywhere between its bounds.
        let by_count = if fewest < most { mean(&copies_for(most as f64)) - overall } else { 0.0 };
        let standard_error = (variance + by_count.powi(2) / 3.0).sqrt();
        Estimate { value: means[self.groups / 2], standard_error, rows: (fewest + most) / 2 }
    }

    pub(crate) fn estimate_batch(&self) -> Result<RecordBatch> {
        let Estimate { value, standard_error, rows } = self.estimate();
        let float = |value: f64| Arc::new(Float64Array::from(vec![value])) as ArrayRef;
        let rows = Arc::new(UInt64Array::from(vec![rows])) as ArrayRef;
        Ok(RecordBatch::try_from_iter([
            ("estimate", float(value)),
            ("standard_error", float(standard_error)),
            ("window_rows", rows),
        ])?)
    }
}
