//! Keeps a stream's batches so that they can be read again: the first in memory, the rest on disk.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryLimit, MemoryReservation};
use datafusion::execution::{SendableRecordBatchStream, SpillFile, TaskContext};
use datafusion::physical_plan::SpillManager;
use datafusion::physical_plan::metrics::SpillMetrics;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};

pub type Batches = BoxStream<'static, Result<RecordBatch>>;

/// What one plan may hold in memory merely to save time.
pub fn budget(context: &TaskContext) -> usize {
    const MOST_BYTES: usize = 128 << 20;
    match context.memory_pool().memory_limit() {
        MemoryLimit::Finite(limit) => MOST_BYTES.min(limit / 4),
        _ => MOST_BYTES,
    }
}

pub struct Spool {
    held: Vec<RecordBatch>,
    _memory: MemoryReservation,
    spilled: Option<(SpillManager, Arc<dyn SpillFile>)>,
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
        let (mut held, mut file) = (vec![], None);
        while let Some(batch) = batches.try_next().await? {
            if file.is_none() {
                // Batches are often slices of one buffer, which must count once.
                let sizes =
                    batch.columns().iter().map(|column| column.to_data().get_slice_memory_size());
                let bytes = sizes.sum::<Result<usize, _>>()?;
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
