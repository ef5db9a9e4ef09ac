//! A stream algorithm joined to the rows that it holds.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::{Result, exec_err};

use crate::columns::batches::{check_batch, pack, unpack, without_nulls};
use crate::columns::store::ValueStore;
use crate::columns::times::{is_ascending, read_times};
use crate::sampler::random::{Generator, derive, generator};
use crate::sampler::stream::any_window::AnyWindow;
use crate::sampler::stream::time_window::TimeWindow;
use crate::sampler::stream::{Held, StreamAlgorithm};

#[derive(Debug)]
pub(super) enum Algorithm {
    Fixed(Box<dyn StreamAlgorithm>),
    /// With the index of the time column.
    Time(TimeWindow, usize),
    AnyWindow(AnyWindow),
}

impl Algorithm {
    fn get(&self) -> &dyn StreamAlgorithm {
        match self {
            Self::Fixed(algorithm) => algorithm.as_ref(),
            Self::Time(algorithm, _) => algorithm,
            Self::AnyWindow(algorithm) => algorithm,
        }
    }

    fn get_mut(&mut self) -> &mut dyn StreamAlgorithm {
        match self {
            Self::Fixed(algorithm) => algorithm.as_mut(),
            Self::Time(algorithm, _) => algorithm,
            Self::AnyWindow(algorithm) => algorithm,
        }
    }
}

/// Push batches, and ask for an exact uniform sample at any moment.
///
/// A large sampler uses rayon's pool and waits for it. In async code, put it in a
/// [`Shared`](crate::Shared), which keeps that wait off tokio's workers.
#[derive(Debug)]
pub struct StreamSampler {
    schema: SchemaRef,
    size: usize,
    algorithm: Algorithm,
    store: ValueStore,
    seen: u64,
    query_seed: u64,
}

fn check_order(now: i64, times: &[i64]) -> Result<()> {
    if times.first().is_none_or(|first| *first >= now) && is_ascending(times) {
        return Ok(());
    }
    let steps = [&now].into_iter().chain(times).zip(times);
    let (before, after) = steps
        .map(|(before, after)| (*before, *after))
        .find(|(before, after)| after < before)
        .unwrap_or_default();
    exec_err!(
        "time goes back from {before} to {after}, but must never fall: sort the rows, or use window_sample, which takes any order"
    )
}

impl StreamSampler {
    pub(super) fn new(
        schema: SchemaRef,
        size: usize,
        algorithm: Algorithm,
        query_seed: u64,
    ) -> Self {
        let store = ValueStore::new(&DataType::Struct(schema.fields().clone()));
        Self { schema, size, algorithm, store, seen: 0, query_seed }
    }

    /// Takes the stream's next rows, and copies the few that it may need.
    ///
    /// # Errors
    /// If the batch has other columns, or its time goes backwards. The sampler is then as it was.
    pub fn push(&mut self, batch: &RecordBatch) -> Result<()> {
        check_batch(&self.schema, batch)?;
        let (mut batch, mut times) = (batch.clone(), None);
        if let Algorithm::Time(window, column) = &self.algorithm {
            batch = without_nulls(&batch, &[*column])?;
            check_order(window.now(), times.insert(read_times(batch.column(*column), &mut None)?))?;
        }
        let (_, columns, count) = batch.into_parts();
        if count == 0 {
            return Ok(());
        }
        let (values, first) = (pack(&self.schema, columns)?, self.seen);
        let algorithm = self.algorithm.get_mut();
        algorithm.push(count as u64, times.as_deref().unwrap_or_default());
        self.seen += count as u64;

        let mut rows = vec![];
        algorithm.for_each_new(&mut |row| rows.push((row.index - first) as u32));
        let mut slots = self.store.add(&values, &rows)?.into_iter();
        algorithm.for_each_new(&mut |row| row.slot = slots.next().unwrap_or_default());
        self.release_unused()
    }

    fn release_unused(&mut self) -> Result<()> {
        let algorithm = self.algorithm.get_mut();
        let held = algorithm.held();
        if self.store.is_wasteful(held) {
            let mut slots = Vec::with_capacity(held);
            algorithm.for_each_held(&mut |row| slots.push(row.slot));
            let mut moved = self.store.compact(slots)?.into_iter();
            algorithm.for_each_held(&mut |row| row.slot = moved.next().unwrap_or_default());
        }
        Ok(())
    }

    /// Moves a time window's clock with no rows. `now` is in the time column's own unit.
    ///
    /// # Errors
    /// If the scope is not [`Scope::time`](super::Scope::time), or `now` is before the clock.
    pub fn advance_to(&mut self, now: i64) -> Result<()> {
        let Algorithm::Time(window, _) = &mut self.algorithm else {
            return exec_err!(
                "advance_to needs a sampler made with Scope::time, since the others have no clock"
            );
        };
        check_order(window.now(), &[now])?;
        window.advance_to(now);
        self.release_unused()
    }

    /// The same until the stream moves on, and independent afterwards.
    fn query_generator(&self) -> Generator {
        let now = if let Algorithm::Time(window, _) = &self.algorithm { window.now() } else { 0 };
        generator(derive(derive(self.query_seed, self.seen), now as u64))
    }

    fn batch_of(&self, sample: Vec<Held>) -> Result<RecordBatch> {
        unpack(&self.schema, &self.store.gather(sample.iter().map(|row| row.slot).collect())?)
    }

    /// The current sample, in random order, so that any prefix is a sample too.
    pub fn sample(&self) -> Result<RecordBatch> {
        self.batch_of(self.algorithm.get().sample(&mut self.query_generator()))
    }

    /// A sample of `size` of the last `window` rows, in time proportional to `size`.
    ///
    /// # Errors
    /// If the scope is not [`Scope::up_to_rows`](super::Scope::up_to_rows), or either number is
    /// above the sampler's own.
    pub fn sample_recent(&self, size: usize, window: u64) -> Result<RecordBatch> {
        let Algorithm::AnyWindow(algorithm) = &self.algorithm else {
            return exec_err!("sample_recent needs a sampler made with Scope::up_to_rows");
        };
        if size > self.size || window > algorithm.widest() {
            return exec_err!(
                "asked for {size} of the last {window} rows, but the limits are {} of the last {}",
                self.size,
                algorithm.widest()
            );
        }
        self.batch_of(algorithm.sample_recent(size, window, &mut self.query_generator()))
    }

    /// The schema of the batches that go in and come out.
    pub fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    /// How many rows are in memory now.
    pub fn rows_stored(&self) -> usize {
        self.store.rows()
    }
}
