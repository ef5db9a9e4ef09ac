//! A stream algorithm joined to the rows that it holds.

use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::{Result, exec_err};

use super::clock::{Clock, check_order};
use super::repeats::distinct;
use super::snapshot::{SamplerSnapshot, damaged};
use crate::columns::batches::{check_batch, pack, unpack, without_nulls};
use crate::columns::layout::plain_type;
use crate::columns::store::ValueStore;
use crate::envelope::ipc::{decode_columns, encode_columns};
use crate::envelope::{Agreement, SealedMessage};
use crate::sampler::random::{Generator, derive, generator};
use crate::sampler::stream::any_window::AnyWindow;
use crate::sampler::stream::time_window::TimeWindowSampler;
use crate::sampler::stream::words::{WordReader, WordWriter};
use crate::sampler::stream::{HeldRow, StreamAlgorithm};

/// The stream algorithm behind a [`StreamSampler`].
#[derive(Debug)]
pub(super) enum Algorithm {
    Fixed(Box<dyn StreamAlgorithm>),
    Time(TimeWindowSampler, Clock),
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

/// A sampler of an endless stream: push batches, and ask for an exact uniform sample at any moment.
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
    /// Whether the algorithm can hold one row several times.
    shares_rows: bool,
    /// The rows that were stored after the last compaction.
    compacted: usize,
    agreement: Agreement,
}

/// Gives `slot_of` each of these keys once, if they can repeat, and returns a slot for every one.
fn slots_of(
    keys: Vec<u64>,
    can_repeat: bool,
    slot_of: impl FnOnce(Vec<u64>) -> Result<Vec<u64>>,
) -> Result<Vec<u64>> {
    if !can_repeat {
        return slot_of(keys);
    }
    let (different, indices) = distinct(&keys);
    let slots = slot_of(different)?;
    Ok(indices.into_iter().map(|at| slots[at]).collect())
}

impl StreamSampler {
    pub(super) fn new(
        schema: SchemaRef,
        size: usize,
        algorithm: Algorithm,
        query_seed: u64,
        with_replacement: bool,
        agreement: Agreement,
    ) -> Self {
        let store = ValueStore::new(&DataType::Struct(schema.fields().clone()));
        let shares_rows = with_replacement || matches!(algorithm, Algorithm::Time(..));
        Self {
            schema,
            size,
            algorithm,
            store,
            seen: 0,
            query_seed,
            shares_rows,
            compacted: 0,
            agreement,
        }
    }

    /// All that the sampler holds, as bytes that later releases can read. Give them to
    /// [`StreamSamplerBuilder::restore`](super::StreamSamplerBuilder::restore).
    pub fn snapshot(&self) -> Result<Bytes> {
        let mut writer = WordWriter::default();
        writer.words([self.seen, self.query_seed]);
        self.algorithm.get().save(&mut writer);
        let rows = self.store.gather_in_parts(&writer.slots.keys)?;
        let rows =
            rows.into_iter().map(|part| encode_columns(vec![part])).collect::<Result<_>>()?;
        Ok(SamplerSnapshot { agreement: self.agreement.clone(), words: writer.words, rows }.seal())
    }

    pub(super) fn restored(mut self, snapshot: &[u8]) -> Result<Self> {
        let snapshot = SamplerSnapshot::open(snapshot)?;
        self.agreement.check("the builder", &snapshot.agreement, "the snapshot")?;
        let mut slots = vec![];
        for part in &snapshot.rows {
            let row_type = plain_type(&DataType::Struct(self.schema.fields().clone()));
            let rows = decode_columns(part, vec![row_type]).map_err(|_| damaged())?.remove(0);
            slots.extend(self.store.add(&rows, &(0..rows.len() as u32).collect::<Vec<_>>())?);
        }
        WordReader::read_all(&snapshot.words, &slots, |reader| {
            (self.seen, self.query_seed) = (reader.count()?, reader.word()?);
            self.algorithm.get_mut().load(reader, self.seen)
        })
        .ok_or_else(damaged)?;
        self.compacted = slots.len();
        Ok(self)
    }

    /// Takes the stream's next rows, and copies the few that it may need.
    ///
    /// # Errors
    /// If the batch has other columns, or its time goes backwards or past the window's step. The
    /// sampler is then as it was.
    pub fn push(&mut self, batch: &RecordBatch) -> Result<()> {
        check_batch(&self.schema, batch)?;
        let (mut batch, mut times) = (batch.clone(), None);
        if let Algorithm::Time(window, clock) = &self.algorithm {
            batch = without_nulls(&batch, &[clock.column])?;
            times = Some(clock.times_of(&batch, window.now())?);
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
        algorithm.for_each_new(&mut |row| rows.push(row.index - first));
        let add = |rows: Vec<u64>| {
            self.store.add(&values, &rows.iter().map(|row| *row as u32).collect::<Vec<_>>())
        };
        let mut slots = slots_of(rows, self.shares_rows, add)?.into_iter();
        algorithm.for_each_new(&mut |row| row.slot = slots.next().unwrap_or_default());
        self.release_unused()
    }

    fn release_unused(&mut self) -> Result<()> {
        let algorithm = self.algorithm.get_mut();
        let held = algorithm.held();
        // Counting the different rows would cost as much as compacting, so the last count stands
        // in.
        let in_use = if self.shares_rows { held.min(self.compacted + 4) } else { held };
        if self.store.is_wasteful(in_use) {
            let mut slots = Vec::with_capacity(held);
            algorithm.for_each_held(&mut |row| slots.push(row.slot));
            let mut moved =
                slots_of(slots, self.shares_rows, |slots| self.store.compact(slots))?.into_iter();
            algorithm.for_each_held(&mut |row| row.slot = moved.next().unwrap_or_default());
            self.compacted = self.store.rows();
        }
        Ok(())
    }

    fn time_window(&mut self, call: &str) -> Result<&mut TimeWindowSampler> {
        match &mut self.algorithm {
            Algorithm::Time(window, _) => Ok(window),
            _ => exec_err!(
                "{call} needs a sampler made with Scope::time, since the others have no clock"
            ),
        }
    }

    /// Recovers from a wrong time: empties a time window, whose clock then starts at the next row.
    ///
    /// # Errors
    /// If the scope is not [`Scope::time`](super::Scope::time).
    pub fn reset_clock(&mut self) -> Result<()> {
        let window = self.time_window("reset_clock")?;
        *window = window.emptied();
        (self.seen, self.query_seed) = (0, derive(self.query_seed, u64::MAX));
        self.release_unused()
    }

    /// Moves a time window's clock with no rows, and with no limit. `now` is in the time column's
    /// own unit.
    ///
    /// # Errors
    /// If the scope is not [`Scope::time`](super::Scope::time), or `now` is before the clock.
    pub fn advance_to(&mut self, now: i64) -> Result<()> {
        let window = self.time_window("advance_to")?;
        check_order(window.now(), &[now])?;
        window.advance_to(now);
        self.release_unused()
    }

    /// The generator for reading a sample. It is the same until the stream moves on, and
    /// independent afterwards.
    fn query_generator(&self) -> Generator {
        let now = if let Algorithm::Time(window, _) = &self.algorithm { window.now() } else { 0 };
        generator(derive(derive(self.query_seed, self.seen), now as u64))
    }

    fn batch_of(&self, sample: Vec<HeldRow>) -> Result<RecordBatch> {
        let rows = self.store.gather(sample.iter().map(|row| row.slot).collect()).map_err(|cause| {
            cause.context("the sample is too large for one batch: use a smaller size, or large types such as LargeUtf8")
        })?;
        unpack(&self.schema, &rows)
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
