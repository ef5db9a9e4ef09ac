//! Sorts rows by a last column of uniformly random keys, in bounded memory.
//!
//! Rows that do not fit are scattered among files by their keys' first bits. Uniform keys make the
//! files equally long, so each is then sorted alone, in the same way, and nothing is merged. The files
//! hold [packed](crate::columns::packed) pieces.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, UInt32Array};
use datafusion::arrow::buffer::ScalarBuffer;
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::{SchemaRef, UInt64Type};
use datafusion::common::Result;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::{SpillFile, TaskContext};
use datafusion::physical_plan::SpillManager;
use datafusion::physical_plan::metrics::{Count, SpillMetrics};
use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, TryFutureExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::spool::{budget, new_bytes};
use crate::columns::batches::{batch_of, joined};
use crate::columns::layout::convert;
use crate::columns::packed::{Packing, viewed_bytes};
use crate::table::Batches;
use crate::table::read_task::spawned;

/// One scattering makes 2^6 files, which stays within the usual limits on open files.
const BITS: u32 = 6;
/// Rows are scattered this many bytes at a time. More would make longer writes, but miss the cache.
const MOST_CHUNK_BYTES: usize = 16 << 20;
/// A file that is scattered again is unpacked this many bytes at a time, since several files are at once.
const MOST_UNPACKED_BYTES: usize = 8 << 20;
/// The chunks that are scattered at once, and the files that are sorted at once.
const MOST_CHUNKS: usize = 8;
const FILES_AHEAD: usize = 2;

/// What the sorts of one input share.
#[derive(Clone)]
pub struct KeySort {
    schema: SchemaRef,
    context: Arc<TaskContext>,
    files: SpillManager,
    packing: Packing,
    spilled_rows: Count,
}

/// Batches that are held, and the memory that they keep alive.
struct Chunk {
    batches: Vec<RecordBatch>,
    memory: MemoryReservation,
}

pub fn keys_of(batch: &RecordBatch) -> &[u64] {
    batch.column(batch.num_columns() - 1).as_primitive::<UInt64Type>().values()
}

/// The rows in the order of these `bits` of their keys after the first `known`, and where the rows
/// of each value start.
fn by_prefix(keys: &[u64], known: u32, bits: u32) -> (Vec<u32>, Vec<usize>) {
    let prefix = |key: &u64| (key.unbounded_shl(known) >> (64 - bits)) as usize;
    let mut starts = vec![0; (1 << bits) + 1];
    keys.iter().for_each(|key| starts[prefix(key) + 1] += 1);
    (1..starts.len()).for_each(|at| starts[at] += starts[at - 1]);
    let (mut next, mut rows) = (starts.clone(), vec![0; keys.len()]);
    for (row, key) in (0..).zip(keys) {
        rows[next[prefix(key)]] = row;
        next[prefix(key)] += 1;
    }
    (rows, starts)
}

/// Cuts the batches into runs of at most `most` bytes, or else of one batch.
fn runs_within(
    mut rest: &[RecordBatch],
    most: usize,
    bytes_of: impl Fn(&RecordBatch) -> usize,
) -> impl Iterator<Item = &[RecordBatch]> {
    std::iter::from_fn(move || {
        let mut bytes = 0;
        let over = rest.iter().position(|batch| {
            bytes += bytes_of(batch);
            bytes > most
        });
        let run;
        (run, rest) = rest.split_at_checked(over.unwrap_or(rest.len()).max(1))?;
        Some(run)
    })
}

/// Whether the batches are pieces from a file, given how many bits of their keys are `known`.
fn is_packed(known: u32) -> bool {
    known > 0
}

impl KeySort {
    pub fn new(schema: SchemaRef, context: Arc<TaskContext>, metrics: SpillMetrics) -> Self {
        let (packing, spilled_rows) =
            (Packing::new(Arc::clone(&schema)), metrics.spilled_rows.clone());
        let files = SpillManager::new(context.runtime_env(), metrics, Arc::clone(&packing.pieces))
            .with_compression_type(context.session_config().spill_compression());
        Self { schema, context, files, packing, spilled_rows }
    }

    /// The next batches, until they take `bytes`. Also gives whether that was all of them.
    async fn next_chunk(
        &self,
        rows: &mut Batches,
        bytes: usize,
        known: u32,
    ) -> Result<(Chunk, bool)> {
        let memory =
            MemoryConsumer::new("rows to put in random order").register(self.context.memory_pool());
        let (mut chunk, mut counted) = (Chunk { batches: vec![], memory }, HashSet::new());
        while chunk.memory.size() <= 2 * bytes {
            let Some(batch) = rows.try_next().await? else { return Ok((chunk, true)) };
            let own =
                batch.columns().iter().map(|column| new_bytes(&column.to_data(), &mut counted));
            let unpacked = if is_packed(known) { self.packing.fixed_bytes(&batch) } else { 0 };
            // Sorting the batches copies them.
            chunk.memory.try_grow(2 * own.sum::<usize>() + unpacked)?;
            chunk.batches.push(batch);
        }
        Ok((chunk, false))
    }

    /// One column of all the batches. A sort takes a column at a time, so that it stays in the cache.
    fn column(&self, batches: &[RecordBatch], index: usize, known: u32) -> Result<ArrayRef> {
        if is_packed(known) {
            return self.packing.column(batches, index);
        }
        joined(&Vec::from_iter(batches.iter().map(|batch| Arc::clone(batch.column(index)))))
    }

    fn keys(&self, batches: &[RecordBatch], known: u32) -> Result<ScalarBuffer<u64>> {
        let keys = self.column(batches, self.schema.fields().len() - 1, known)?;
        Ok(keys.as_primitive::<UInt64Type>().values().clone())
    }

    /// These `rows` of the batches, in batches of the session's size.
    fn gathered(
        &self,
        batches: &[RecordBatch],
        rows: Vec<u32>,
        known: u32,
    ) -> Result<Vec<RecordBatch>> {
        let (rows, step) = (UInt32Array::from(rows), self.context.session_config().batch_size());
        let starts = (0..rows.len()).step_by(step);
        let slices = Vec::from_iter(starts.map(|at| rows.slice(at, step.min(rows.len() - at))));
        let mut columns = vec![vec![]; slices.len()];
        for (index, field) in self.schema.fields().iter().enumerate() {
            let column = self.column(batches, index, known)?;
            for (columns, rows) in columns.iter_mut().zip(&slices) {
                columns.push(convert(&take(&column, rows, None)?, field.data_type())?);
            }
        }
        let batch = |(columns, rows): (_, &UInt32Array)| {
            batch_of(Arc::clone(&self.schema), columns, rows.len())
        };
        columns.into_iter().zip(&slices).map(batch).collect()
    }

    /// The rows of some pieces from a file, in the order that they have there.
    fn unpacked(&self, pieces: &[RecordBatch], known: u32) -> Result<Vec<RecordBatch>> {
        self.gathered(pieces, (0..self.keys(pieces, known)?.len() as u32).collect(), known)
    }

    fn sort_in_memory(&self, Chunk { batches, memory }: Chunk, known: u32) -> Result<Batches> {
        if batches.is_empty() {
            return Ok(stream::empty().boxed());
        }
        let keys = self.keys(&batches, known)?;
        let (mut rows, starts) = by_prefix(&keys, known, (keys.len() / 4).max(2).ilog2());
        starts
            .windows(2)
            .for_each(|own| rows[own[0]..own[1]].sort_unstable_by_key(|row| keys[*row as usize]));
        let sorted = self.gathered(&batches, rows, known)?;
        // The batches go, and their copy stays.
        let mut counted = HashSet::new();
        let columns = batches.iter().flat_map(RecordBatch::columns);
        memory.shrink(columns.map(|column| new_bytes(&column.to_data(), &mut counted)).sum());
        Ok(stream::iter(sorted)
            .map(Ok)
            .inspect(move |_| {
                let _held = &memory;
            })
            .boxed())
    }

    /// Gives `append` the number of each file that gets some of the rows, and a piece with those.
    fn scatter_chunk(
        &self,
        batches: Vec<RecordBatch>,
        known: u32,
        append: impl Fn(usize, RecordBatch) -> Result<()>,
    ) -> Result<()> {
        if !is_packed(known) {
            return self.scatter_rows(&batches, known, &append);
        }
        runs_within(&batches, MOST_UNPACKED_BYTES, |piece| self.packing.fixed_bytes(piece))
            .try_for_each(|pieces| {
                self.scatter_rows(&self.unpacked(pieces, known)?, known, &append)
            })
    }

    fn scatter_rows(
        &self,
        batches: &[RecordBatch],
        known: u32,
        append: &dyn Fn(usize, RecordBatch) -> Result<()>,
    ) -> Result<()> {
        // A piece may copy every string that its views stand for, so those are limited too.
        for own in runs_within(batches, MOST_CHUNK_BYTES, viewed_bytes) {
            let (rows, starts) = by_prefix(&self.keys(own, 0)?, known, BITS);
            let rows = UInt32Array::from(rows);
            let (files, shares): (Vec<_>, Vec<_>) = (0..1 << BITS)
                .filter(|file| starts[file + 1] > starts[*file])
                .map(|file| (file, rows.slice(starts[file], starts[file + 1] - starts[file])))
                .unzip();
            // A file counts each piece as one row.
            self.spilled_rows.add(rows.len() - files.len());
            if !files.is_empty() {
                let pieces = self.packing.pack(own, &shares)?;
                files.into_iter().zip(pieces).try_for_each(|(file, piece)| append(file, piece?))?;
            }
        }
        Ok(())
    }

    async fn scatter(
        &self,
        first: Chunk,
        rows: Batches,
        known: u32,
    ) -> Result<Vec<Arc<dyn SpillFile>>> {
        let create =
            |_| self.files.create_in_progress_file("putting rows in random order").map(Mutex::new);
        let files = Arc::new((0..1 << BITS).map(create).collect::<Result<Vec<_>>>()?);
        let at_once = self.context.session_config().target_partitions().clamp(1, MOST_CHUNKS);
        let bytes = MOST_CHUNK_BYTES.min(budget(&self.context) / 4 / at_once);
        let rest = stream::try_unfold(Some((self.clone(), rows)), move |state| async move {
            let Some((this, mut rows)) = state else { return Ok(None) };
            let (chunk, is_last) = this.next_chunk(&mut rows, bytes, known).await?;
            Result::<_>::Ok(Some((chunk, (!is_last).then_some((this, rows)))))
        });
        let scatter = |Chunk { batches, memory }| {
            let (this, files) = (self.clone(), Arc::clone(&files));
            spawned(async move {
                let _held = memory;
                if batches.is_empty() {
                    return Ok(());
                }
                this.scatter_chunk(batches, known, |file, piece| {
                    files[file].lock().append_batch(&piece).map(drop)
                })
            })
        };
        scatter(first).await?;
        rest.try_for_each_concurrent(at_once, scatter).await?;
        files.iter().filter_map(|file| file.lock().finish().transpose()).collect()
    }

    /// The first `known` bits are the same in all the keys.
    fn sort_from(self, mut rows: Batches, known: u32) -> BoxFuture<'static, Result<Batches>> {
        async move {
            if known >= u64::BITS {
                let batches = rows.map(move |piece| self.unpacked(&[piece?], known));
                return Ok(batches.map_ok(|own| stream::iter(own).map(Ok)).try_flatten().boxed());
            }
            let can_spill = self.context.runtime_env().disk_manager.tmp_files_enabled();
            let room = if can_spill { budget(&self.context) / 2 } else { usize::MAX / 4 };
            let (first, is_all) = self.next_chunk(&mut rows, room, known).await?;
            if is_all {
                return self.sort_in_memory(first, known);
            }
            let files = self.scatter(first, rows, known).await?;
            let sorted = move |file| {
                let rows = self.files.read_spill_as_stream_unbuffered(file, None);
                let rows = stream::iter([rows]).try_flatten().boxed();
                spawned(self.clone().sort_from(rows, known + BITS))
            };
            Ok(stream::iter(files).map(sorted).buffered(FILES_AHEAD).try_flatten().boxed())
        }
        .boxed()
    }

    /// Rows with equal keys come together, in no set order.
    pub fn sort(&self, rows: Batches) -> Batches {
        self.clone().sort_from(rows, 0).try_flatten_stream().boxed()
    }
}
