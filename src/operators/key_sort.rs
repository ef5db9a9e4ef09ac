//! Sorts rows by a last column of uniformly random keys, in bounded memory.
//!
//! Rows that do not fit are scattered among files by their keys' first bits. Uniform keys make the
//! files equally long, so each is then sorted alone, in the same way, and nothing is merged.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, UInt32Array};
use datafusion::arrow::compute::{concat, take};
use datafusion::arrow::datatypes::{DataType, SchemaRef, UInt64Type};
use datafusion::common::Result;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::{SpillFile, TaskContext};
use datafusion::physical_plan::SpillManager;
use datafusion::physical_plan::metrics::SpillMetrics;
use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, TryFutureExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::spool::{budget, new_bytes};
use crate::columns::batches::batch_of;
use crate::columns::layout::{convert, plain_type};
use crate::table::Batches;
use crate::table::read_task::spawned;
use crate::table::rows::take_rows;

/// One scattering makes 2^6 files, which stays within the usual limits on open files.
const BITS: u32 = 6;
/// Rows are scattered this many bytes at a time. More would make longer writes, but miss the cache.
const MOST_CHUNK_BYTES: usize = 8 << 20;
/// The chunks that are scattered at once, and the files that are sorted at once.
const MOST_CHUNKS: usize = 8;
const FILES_AHEAD: usize = 2;

/// What the sorts of one input share.
#[derive(Clone)]
pub struct KeySort {
    schema: SchemaRef,
    context: Arc<TaskContext>,
    files: SpillManager,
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

/// One column of all the batches. A sort takes a column at a time, so that it stays in the cache.
fn joined(batches: &[RecordBatch], column: usize) -> Result<ArrayRef> {
    let join = |all: &[ArrayRef]| concat(&Vec::from_iter(all.iter().map(AsRef::as_ref)));
    let all = Vec::from_iter(batches.iter().map(|batch| Arc::clone(batch.column(column))));
    // Joined dictionaries can outgrow their keys. Arrow then fails, or in a nested column panics.
    if !all[0].data_type().is_nested()
        && let Ok(joined) = join(&all)
    {
        return Ok(joined);
    }
    let plain = all.iter().map(|own| convert(own, &plain_type(own.data_type())));
    Ok(join(&plain.collect::<Result<Vec<_>>>()?)?)
}

fn joined_keys(batches: &[RecordBatch]) -> Vec<u64> {
    Vec::from_iter(batches.iter().map(keys_of)).concat()
}

impl KeySort {
    pub fn new(schema: SchemaRef, context: Arc<TaskContext>, metrics: SpillMetrics) -> Self {
        let files = SpillManager::new(context.runtime_env(), metrics, Arc::clone(&schema))
            .with_compression_type(context.session_config().spill_compression());
        Self { schema, context, files }
    }

    /// The next batches, until they take `bytes`. Also gives whether that was all of them.
    async fn next_chunk(&self, rows: &mut Batches, bytes: usize) -> Result<(Chunk, bool)> {
        let memory =
            MemoryConsumer::new("rows to put in random order").register(self.context.memory_pool());
        let (mut chunk, mut counted) = (Chunk { batches: vec![], memory }, HashSet::new());
        while chunk.memory.size() <= 2 * bytes {
            let Some(batch) = rows.try_next().await? else { return Ok((chunk, true)) };
            let own =
                batch.columns().iter().map(|column| new_bytes(&column.to_data(), &mut counted));
            // Sorting the batches copies them.
            chunk.memory.try_grow(2 * own.sum::<usize>())?;
            chunk.batches.push(batch);
        }
        Ok((chunk, false))
    }

    fn sort_in_memory(&self, Chunk { batches, memory }: Chunk, known: u32) -> Result<Batches> {
        let keys = joined_keys(&batches);
        if keys.is_empty() {
            return Ok(stream::empty().boxed());
        }
        let (mut rows, starts) = by_prefix(&keys, known, (keys.len() / 4).max(2).ilog2());
        starts
            .windows(2)
            .for_each(|own| rows[own[0]..own[1]].sort_unstable_by_key(|row| keys[*row as usize]));
        let (rows, step) = (UInt32Array::from(rows), self.context.session_config().batch_size());
        let pieces =
            (0..rows.len()).step_by(step).map(|at| rows.slice(at, step.min(rows.len() - at)));
        let sorted = self.gathered(batches, &Vec::from_iter(pieces), |column, rows| {
            Ok(take(column, rows, None)?)
        })?;
        memory.shrink(memory.size() / 2);
        Ok(stream::iter(sorted)
            .map(Ok)
            .inspect(move |_| {
                let _held = &memory;
            })
            .boxed())
    }

    /// For each of the `pieces`, a batch of those rows.
    fn gathered(
        &self,
        batches: Vec<RecordBatch>,
        pieces: &[UInt32Array],
        take: fn(&ArrayRef, &UInt32Array) -> Result<ArrayRef>,
    ) -> Result<Vec<RecordBatch>> {
        let mut columns = vec![vec![]; pieces.len()];
        for (index, field) in self.schema.fields().iter().enumerate() {
            let column = joined(&batches, index)?;
            for (columns, rows) in columns.iter_mut().zip(pieces) {
                columns.push(convert(&take(&column, rows)?, field.data_type())?);
            }
        }
        let batch = |(columns, rows): (_, &UInt32Array)| {
            batch_of(Arc::clone(&self.schema), columns, rows.len())
        };
        columns.into_iter().zip(pieces).map(batch).collect()
    }

    /// Each file's share of the rows.
    fn scattered(&self, batches: Vec<RecordBatch>, known: u32) -> Result<Vec<RecordBatch>> {
        let (rows, starts) = by_prefix(&joined_keys(&batches), known, BITS);
        let rows = UInt32Array::from(rows);
        let pieces =
            Vec::from_iter(starts.windows(2).map(|own| rows.slice(own[0], own[1] - own[0])));
        // DataFusion's writer drops the bytes that views do not use, but keeps whole dictionaries.
        self.gathered(batches, &pieces, |column, rows| match column.data_type() {
            DataType::Utf8View | DataType::BinaryView => Ok(take(column, rows, None)?),
            _ => take_rows(column, rows),
        })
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
            let (chunk, is_last) = this.next_chunk(&mut rows, bytes).await?;
            Result::<_>::Ok(Some((chunk, (!is_last).then_some((this, rows)))))
        });
        let scatter = |Chunk { batches, memory }| {
            let (this, files) = (self.clone(), Arc::clone(&files));
            spawned(async move {
                let _held = memory;
                if batches.is_empty() {
                    return Ok(());
                }
                let shares = files.iter().zip(this.scattered(batches, known)?);
                shares
                    .filter(|(_, rows)| rows.num_rows() > 0)
                    .try_for_each(|(file, rows)| file.lock().append_batch(&rows).map(drop))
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
                return Ok(rows);
            }
            let can_spill = self.context.runtime_env().disk_manager.tmp_files_enabled();
            let room = if can_spill { budget(&self.context) / 2 } else { usize::MAX / 4 };
            let (first, is_all) = self.next_chunk(&mut rows, room).await?;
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
