//! What the reads of one table's files share.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use datafusion::arrow::datatypes::{Field, SchemaRef};
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result, internal_datafusion_err};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfig, FileScanConfigBuilder};
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::object_store::{ObjectStore, ObjectStoreExt};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::projection::{ProjectionExpr, ProjectionExprs};
use datafusion::physical_plan::metrics::Count;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::body::PageBuffers;
use super::footers::{forget_listings, reader_factory};
use super::store::{Link, Origin, RemoteFile, check_version};

/// More than one, so that a core has work while another job waits for the disk.
const JOBS_PER_CORE: usize = 2;
/// A disk is fastest with many reads at once, and each of these jobs has one.
pub const COLD_JOBS: usize = 32;

/// Runs `task` on any core, from when this is first polled.
pub async fn spawned<T: Send + 'static>(
    task: impl Future<Output = Result<T>> + Send + 'static,
) -> Result<T> {
    let joined = SpawnedTask::spawn(task).join_unwind().await;
    joined.map_err(|cause| DataFusionError::ExecutionJoin(cause.into()))?
}

/// Runs `job` on a thread that may block.
pub async fn on_thread<T: Send + 'static>(job: impl FnOnce() -> T + Send + 'static) -> Result<T> {
    let joined = SpawnedTask::spawn_blocking(job).join_unwind().await;
    joined.map_err(|cause| DataFusionError::ExecutionJoin(cause.into()))
}

/// The same scan over other files, with no claim about their order.
pub fn with_files(config: &FileScanConfig, files: Vec<PartitionedFile>) -> FileScanConfigBuilder {
    FileScanConfigBuilder::from(config.clone())
        .with_file_groups(vec![FileGroup::new(files)])
        .with_output_ordering(vec![])
        .with_output_partitioning(None)
}

/// Whether the scan gives its columns as they are, though perhaps fewer or in another order.
pub fn keeps_columns(config: &FileScanConfig) -> bool {
    let all = config.file_source.table_schema().table_schema();
    let is_kept = |own: &ProjectionExpr| {
        let column = own.expr.downcast_ref::<Column>();
        let field = column.and_then(|column| all.fields().get(column.index()));
        field.is_some_and(|field| *field.name() == own.alias)
    };
    config.file_source.projection().is_none_or(|projection| projection.iter().all(is_kept))
}

/// Whether each column that the scan gives is the one of that name in the file. If not, what a
/// footer says under a name may be about other values.
pub fn reads_by_name(config: &FileScanConfig, file: &PartitionedFile) -> bool {
    config.expr_adapter_factory.is_none() && file.arrow_schema.is_none() && keeps_columns(config)
}

/// How a table's files are reached, from the most direct way to the least.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, prost::Enumeration)]
pub enum Access {
    /// They are on this machine, and may be opened.
    Local = 0,
    /// By requests to their object store.
    Store = 1,
    /// Through a reader that may be a provider's own.
    Reader = 2,
}

/// The turns, the buffers and the link for reading. A scan's partitions share them, since more jobs
/// at once would only take the cache from one another.
pub struct Workers {
    pub cores: usize,
    turns: Semaphore,
    cold_turns: Semaphore,
    idle: Mutex<Vec<PageBuffers>>,
    link: Arc<Link>,
}

impl Workers {
    pub fn new(context: &TaskContext) -> Arc<Self> {
        let cores = context.session_config().target_partitions().max(1);
        let [turns, cold_turns] = [JOBS_PER_CORE * cores, COLD_JOBS.max(cores)].map(Semaphore::new);
        Arc::new(Self {
            cores,
            turns,
            cold_turns,
            idle: Mutex::default(),
            link: Arc::new(Link::new(&**context.memory_pool())),
        })
    }
}

/// The columns of which a scan has read whole chunks or pages, under the reasons for that.
#[derive(Default)]
pub struct WholeReads(Mutex<BTreeMap<&'static str, BTreeSet<usize>>>);

impl WholeReads {
    pub fn note(&self, columns: &[usize], reason: &'static str) {
        self.0.lock().entry(reason).or_default().extend(columns);
    }

    pub fn by_reason(&self) -> BTreeMap<&'static str, BTreeSet<usize>> {
        self.0.lock().clone()
    }
}

/// What a reader shares with the plan that it reads for.
#[derive(Clone)]
pub struct ReadContext {
    pub context: Arc<TaskContext>,
    pub workers: Arc<Workers>,
    pub bytes_read: Count,
    /// The rows that have been read or passed over.
    pub rows_covered: Count,
    pub whole_reads: Arc<WholeReads>,
}

/// What every read of one table's files needs.
pub struct Files {
    /// A scan of every column of no file, which is cheap to copy.
    pub blank: FileScanConfig,
    /// The columns that it gives.
    pub schema: SchemaRef,
    pub access: Access,
    pub shared: ReadContext,
    pub(super) memory: MemoryReservation,
}

impl Files {
    pub fn new(
        blank: FileScanConfig,
        schema: SchemaRef,
        access: Access,
        shared: ReadContext,
    ) -> Self {
        let memory =
            MemoryConsumer::new("reading sampled rows").register(shared.context.memory_pool());
        Self { blank, schema, access, shared, memory }
    }

    /// One of the table's columns, unless it is a partition column, which no file holds.
    pub(super) fn stored_field(&self, column: usize) -> Option<&Field> {
        self.blank.file_schema().field_with_name(self.schema.field(column).name()).ok()
    }

    /// A scan of these of the table's columns, in one file.
    pub fn scan_of(&self, file: PartitionedFile, columns: &[usize]) -> Result<FileScanConfig> {
        let mut scan = with_files(&self.blank, vec![file]).build();
        let projection = ProjectionExprs::from_indices(columns, &self.schema);
        let source = scan.file_source.try_pushdown_projection(&projection)?;
        scan.file_source = source
            .ok_or_else(|| internal_datafusion_err!("the format cannot leave columns out"))?;
        Ok(scan)
    }

    pub fn store(&self) -> Result<Arc<dyn ObjectStore>> {
        self.shared.context.runtime_env().object_store(&self.blank.object_store_url)
    }

    pub(super) fn remote(&self, file: &PartitionedFile) -> Result<Arc<RemoteFile>> {
        let ReadContext { context, workers, bytes_read, .. } = &self.shared;
        let origin = match self.access {
            Access::Reader => Origin::Reader(reader_factory(&self.blank, &context.runtime_env())?),
            _ => Origin::Store(self.store()?, context.runtime_env()),
        };
        let (link, bytes_read) = (Arc::clone(&workers.link), bytes_read.clone());
        Ok(Arc::new(RemoteFile { origin, file: file.clone(), link, bytes_read }))
    }

    /// Runs `job` with buffers that earlier jobs have used.
    pub(super) fn with_buffers<T>(&self, job: impl FnOnce(&mut PageBuffers) -> T) -> T {
        let idle = &self.shared.workers.idle;
        let mut buffers =
            idle.lock().pop().unwrap_or_else(|| PageBuffers::new(self.memory.new_empty()));
        let result = job(&mut buffers);
        idle.lock().push(buffers);
        result
    }

    /// Runs `job` in its turn, on a thread that may block.
    pub(super) async fn work<T: Send + 'static>(
        self: &Arc<Self>,
        is_cold: bool,
        job: impl FnOnce(&mut PageBuffers) -> T + Send + 'static,
    ) -> Result<T> {
        let (this, workers) = (Arc::clone(self), Arc::clone(&self.shared.workers));
        // A task of its own, so that a partition which nobody polls holds no turn.
        spawned(async move {
            let _turn = if is_cold { &workers.cold_turns } else { &workers.turns }.acquire().await;
            on_thread(move || this.with_buffers(job)).await
        })
        .await
    }

    /// Fails if the file is no longer the one that was listed.
    pub async fn check_unchanged(&self, file: &PartitionedFile) -> Result<()> {
        let (listed, runtime) = (&file.object_meta, self.shared.context.runtime_env());
        // A provider's own reader may not use the store, so only a tag shows that the file is there.
        if self.access == Access::Reader && listed.e_tag.is_none() {
            return Ok(());
        }
        let now = self.store()?.head(&listed.location).await;
        check_version(listed, &now.inspect_err(|_| forget_listings(&runtime))?, &runtime)
    }
}
