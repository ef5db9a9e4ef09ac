//! Keeps a stream's batches so that they can be read again: the first in memory, the rest on disk.

use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayData, RecordBatch};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::common::Result;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryLimit, MemoryReservation};
use datafusion::execution::{SendableRecordBatchStream, SpillFile, TaskContext};
use datafusion::physical_plan::SpillManager;
use datafusion::physical_plan::metrics::SpillMetrics;
use futures::{StreamExt, TryStreamExt, stream};

use crate::table::Batches;

/// What one plan may hold in memory merely to save time.
pub fn budget(context: &TaskContext) -> usize {
    const MOST_BYTES: usize = 128 << 20;
    match context.memory_pool().memory_limit() {
        MemoryLimit::Finite(limit) => MOST_BYTES.min(limit / 4),
        _ => MOST_BYTES,
    }
}

/// The bytes that holding `data` keeps alive, beyond the buffers that are `counted` by their
/// addresses. Slices, views and dictionaries often share theirs from batch to batch.
pub fn new_bytes(data: &ArrayData, counted: &mut HashSet<usize>) -> usize {
    let buffers = data.buffers().iter().chain(data.nulls().map(NullBuffer::buffer));
    let new = buffers.filter(|buffer| counted.insert(buffer.data_ptr().addr().get()));
    // A buffer from another library may not know its capacity.
    let own: usize = new.map(|buffer| buffer.capacity().max(buffer.len())).sum();
    own + data.child_data().iter().map(|child| new_bytes(child, counted)).sum::<usize>()
}

/// Batches that can be read any number of times.
pub struct Spool {
    held: Vec<RecordBatch>,
    _memory: MemoryReservation,
    spilled: Option<(SpillManager, Arc<dyn SpillFile>)>,
}

impl fmt::Debug for Spool {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Spool").finish_non_exhaustive()
    }
}

impl Spool {
    /// `siblings` is the number of spools that are filled at once.
    pub async fn fill(
        mut batches: SendableRecordBatchStream,
        context: &TaskContext,
        metrics: SpillMetrics,
        siblings: usize,
    ) -> Result<Self> {
        let (runtime, pool) = (context.runtime_env(), context.memory_pool());
        let memory = MemoryConsumer::new("sampled rows that are read again").register(pool);
        let can_spill = runtime.disk_manager.tmp_files_enabled();
        let budget = budget(context);
        let manager = SpillManager::new(runtime, metrics, batches.schema())
            .with_compression_type(context.session_config().spill_compression());
        let (mut held, mut file, mut counted) = (vec![], None, HashSet::new());
        while let Some(batch) = batches.try_next().await? {
            if file.is_none() {
                let bytes =
                    batch.columns().iter().map(|column| new_bytes(&column.to_data(), &mut counted));
                let bytes: usize = bytes.sum();
                let fits = !can_spill || memory.size() + bytes <= budget / siblings;
                match fits.then(|| memory.try_grow(bytes)) {
                    Some(Err(cause)) if !can_spill => return Err(cause),
                    Some(Ok(())) => {}
                    _ => {
                        file = Some(
                            manager.create_in_progress_file("keeping rows to read them again")?,
                        )
                    }
                }
            }
            match &mut file {
                Some(file) => _ = file.append_batch(&batch)?,
                None => held.push(batch),
            }
        }
        let file = file.map(|mut file| file.finish()).transpose()?.flatten();
        Ok(Self { held, _memory: memory, spilled: file.map(|file| (manager, file)) })
    }

    /// The rows, in the order that they came.
    pub fn read(&self) -> Result<Batches> {
        let read = |(manager, file): &(SpillManager, _)| {
            manager.read_spill_as_stream(Arc::clone(file), None)
        };
        let spilled = self.spilled.as_ref().map(read).transpose()?;
        let held = stream::iter(self.held.clone()).then(|batch| async {
            tokio::task::coop::consume_budget().await;
            Ok(batch)
        });
        Ok(held.chain(stream::iter(spilled).flatten()).boxed())
    }
}
