//! What the reads of one table's files share.

use std::sync::Arc;

use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result, exec_err};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfig, FileScanConfigBuilder};
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::object_store::ObjectStoreExt;
use datafusion::physical_plan::metrics::Count;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::body::PageBuffers;
use super::footers::forget_listings;

/// More than one, so that a core has work while another task waits for the disk.
const TASKS_PER_CORE: usize = 2;

/// The same scan over other files, with no claim about their order.
pub fn with_files(config: &FileScanConfig, files: Vec<PartitionedFile>) -> FileScanConfigBuilder {
    FileScanConfigBuilder::from(config.clone())
        .with_file_groups(vec![FileGroup::new(files)])
        .with_output_ordering(vec![])
        .with_output_partitioning(None)
}

/// The turns and the buffers for reading. A scan's partitions share them, since more tasks at once
/// would only take the cache from one another.
pub struct Workers {
    turns: Semaphore,
    idle: Mutex<Vec<PageBuffers>>,
}

impl Workers {
    pub fn new(context: &TaskContext) -> Arc<Self> {
        let cores = context.session_config().target_partitions().max(1);
        Arc::new(Self { turns: Semaphore::new(TASKS_PER_CORE * cores), idle: Mutex::default() })
    }
}

/// What every read of one table's files needs.
pub struct Files {
    /// A scan of every column of no file, which is cheap to copy.
    pub blank: FileScanConfig,
    pub context: Arc<TaskContext>,
    /// Whether the files may be opened directly, with no object store or reader in between.
    pub is_local: bool,
    pub bytes_read: Count,
    pub(super) memory: MemoryReservation,
    workers: Arc<Workers>,
}

impl Files {
    pub fn new(
        config: &FileScanConfig,
        context: Arc<TaskContext>,
        is_local: bool,
        bytes_read: Count,
        workers: Arc<Workers>,
    ) -> Self {
        Self {
            blank: with_files(config, vec![]).build(),
            memory: MemoryConsumer::new("reading sampled rows").register(context.memory_pool()),
            workers,
            context,
            is_local,
            bytes_read,
        }
    }

    /// Runs `job` on a thread that may block, with buffers that earlier jobs have used.
    pub(super) async fn work<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut PageBuffers) -> T + Send + 'static,
    ) -> Result<T> {
        let (workers, memory) = (Arc::clone(&self.workers), self.memory.new_empty());
        let failed = |cause: tokio::task::JoinError| DataFusionError::ExecutionJoin(cause.into());
        // A task of its own, so that a partition which nobody polls holds no turn.
        let in_turn = SpawnedTask::spawn(async move {
            let _turn = workers.turns.acquire().await;
            let mut scratch = workers.idle.lock().pop().unwrap_or_else(|| PageBuffers::new(memory));
            let task = SpawnedTask::spawn_blocking(move || (job(&mut scratch), scratch));
            let (result, scratch) = task.join_unwind().await?;
            workers.idle.lock().push(scratch);
            Ok(result)
        });
        in_turn.join_unwind().await.map_err(failed)?.map_err(failed)
    }

    /// Row numbers mean nothing in another version of a file, even where reading it succeeds.
    pub async fn check_unchanged(&self, file: &PartitionedFile) -> Result<()> {
        let (before, runtime) = (&file.object_meta, self.context.runtime_env());
        let now = runtime.object_store(&self.blank.object_store_url)?.head(&before.location).await;
        let now = now.inspect_err(|_| forget_listings(&runtime))?;
        // Some stores quote the tag in a header, and not in a listing.
        let tags = before.e_tag.as_ref().zip(now.e_tag.as_ref());
        let retagged =
            tags.is_some_and(|(before, now)| before.trim_matches('"') != now.trim_matches('"'));
        if retagged
            || now.size != before.size
            || now.last_modified.timestamp() != before.last_modified.timestamp()
        {
            forget_listings(&runtime);
            return exec_err!(
                "the file {} changed after it was listed: run the query again",
                before.location
            );
        }
        Ok(())
    }
}
