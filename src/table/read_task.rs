//! Reading a table, one task at a time. A task is a few blocks of one fragment.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::array::UInt64Array;
use datafusion::arrow::datatypes::Schema;
use datafusion::common::{DataFusionError, Result, internal_datafusion_err};
use datafusion::datasource::listing::PartitionedFile;
use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt, TryFutureExt, TryStreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::rows::{NumberedRows, RowStream, numbering};
use super::{Batches, Block, Columns, Fragment, ROWS_PER_PICK, RowExpr, Slice, Table};
use crate::columns::batches::batch_of;
use crate::parquet::file::runs_of;
use crate::parquet::files::{Files, with_files};
pub use crate::parquet::files::{ReadContext, WholeReads, Workers, spawned};

/// Skipping between rows costs more than decoding them all, unless the runs skipped are this long.
const ROWS_PER_RUN_FOR_SKIPPING: u64 = 48;
/// Starting a task has a fixed cost, and its chosen rows are all in memory at once.
const MAX_TASK_ROWS: u64 = 2 << 20;
const MAX_LOCAL_TASK_BYTES: f64 = 256e6;
const MAX_REMOTE_TASK_BYTES: f64 = 32e6;
/// Enough that the cores finish at about the same time.
const TASKS_PER_SHARD: u64 = 8;
/// How many tasks are begun at once for each core, to hide the latency of a disk or of a store.
pub const AHEAD: usize = 4;
/// The same for sparse reads of a store, which mostly wait and whose memory is bounded.
pub const FAR_AHEAD: usize = 16;

/// Groups blocks into tasks, in the same way in every process.
pub fn group_blocks<'a>(
    blocks: &'a [Block],
    is_local: bool,
    columns: &Columns,
    shards: usize,
) -> impl Iterator<Item = &'a [Block]> + use<'a> {
    let total: u64 = blocks.iter().filter_map(|block| block.rows).sum();
    let bytes = if is_local { MAX_LOCAL_TASK_BYTES } else { MAX_REMOTE_TASK_BYTES };
    let most = (total / TASKS_PER_SHARD / shards.max(1) as u64)
        .min(MAX_TASK_ROWS)
        .min((bytes / columns.cost.bytes) as u64);
    let mut rows = 0;
    blocks.chunk_by(move |before, after| {
        rows += before.rows.unwrap_or(0);
        let fits = before.fragment == after.fragment && rows + after.rows.unwrap_or(0) / 2 <= most;
        rows *= u64::from(fits);
        fits
    })
}

/// One pass over a table, which hands out [`ReadTask`]s.
pub struct TableReader {
    pub table: Arc<Table>,
    pub(super) shared: ReadContext,
    pub(super) pruning: Option<RowExpr>,
    /// For each of the table's scans of files.
    files: Vec<Arc<Files>>,
    opened: Mutex<BTreeSet<usize>>,
}

impl TableReader {
    /// `pruning` stands in for the table's own.
    pub fn new(table: Arc<Table>, shared: ReadContext, pruning: Option<RowExpr>) -> Arc<Self> {
        let files = |scan| {
            let blank = with_files(scan, vec![]).build();
            Arc::new(Files::new(blank, table.scan.schema(), table.access, shared.clone()))
        };
        let files = table.scans().map(files).collect();
        Arc::new(Self { table, shared, pruning, files, opened: Mutex::default() })
    }

    pub(super) fn file(&self, fragment: usize) -> Result<(&Arc<Files>, &PartitionedFile)> {
        let file = self.table.file(fragment).map(|own| (&self.files[own.position], own.file));
        file.ok_or_else(|| internal_datafusion_err!("a block has no file"))
    }

    pub fn tasks(
        self: &Arc<Self>,
        blocks: &[Block],
        columns: &Columns,
        shards: usize,
    ) -> Vec<ReadTask> {
        let mut tasks: Vec<ReadTask> = vec![];
        for blocks in group_blocks(blocks, self.table.is_local(), columns, shards) {
            let of_same_fragment =
                tasks.last().filter(|last| last.blocks[0].fragment == blocks[0].fragment);
            let fragment =
                of_same_fragment.map(|last| Arc::clone(&last.fragment)).unwrap_or_default();
            tasks.push(ReadTask { reader: Arc::clone(self), blocks: blocks.into(), fragment });
        }
        tasks
    }

    /// Fails if a file that was opened is no longer the one that was listed.
    pub async fn check_unchanged(&self) -> Result<()> {
        let opened = std::mem::take(&mut *self.opened.lock());
        let files = opened.iter().filter_map(|fragment| self.file(*fragment).ok());
        let checks: Vec<_> = files.map(|(files, file)| files.check_unchanged(file)).collect();
        stream::iter(checks).buffer_unordered(16).try_collect().await
    }

    /// Runs `job` for each item, on all cores, and gives the results in order.
    pub async fn for_each<T, R: Send + 'static, F: Future<Output = Result<R>> + Send + 'static>(
        &self,
        items: Vec<T>,
        job: impl Fn(T) -> F,
    ) -> Result<Vec<R>> {
        let cores = self.shared.context.session_config().target_partitions().max(1);
        let ahead = cores * if self.table.is_local() { 2 } else { AHEAD };
        let numbered = |(index, item)| spawned(job(item).map_ok(move |done| (index, done)));
        let jobs: Vec<_> = items.into_iter().enumerate().map(numbered).collect();
        let mut results: Vec<_> = stream::iter(jobs).buffer_unordered(ahead).try_collect().await?;
        results.sort_unstable_by_key(|(index, _)| *index);
        Ok(results.into_iter().map(|(_, done)| done).collect())
    }

    /// Joins the tasks' streams in order, and then checks that their files have not changed. The
    /// next `ahead` streams are begun meanwhile.
    pub fn in_order(
        self: Arc<Self>,
        reads: BoxStream<'static, RowStream>,
        ahead: usize,
    ) -> RowStream {
        let rows = if ahead > 0 {
            let begun = reads.map(|rows| spawned(rows.into_future().map(Ok))).buffered(ahead);
            begun.map_ok(|(first, rest)| stream::iter(first).chain(rest)).try_flatten().boxed()
        } else {
            reads.flatten().boxed()
        };
        let unchanged = async move { self.check_unchanged().await.map(|()| stream::empty()) };
        rows.chain(unchanged.try_flatten_stream()).boxed()
    }
}

/// A few blocks of one fragment, which are one unit of work.
#[derive(Clone)]
pub struct ReadTask {
    pub reader: Arc<TableReader>,
    pub blocks: Arc<[Block]>,
    /// Shared by the tasks of one fragment.
    fragment: Arc<OnceCell<Arc<dyn Fragment>>>,
}

impl ReadTask {
    pub async fn open(&self) -> Result<&Arc<dyn Fragment>> {
        let (reader, fragment) = (&self.reader, self.blocks[0].fragment);
        reader.opened.lock().insert(fragment);
        self.fragment.get_or_try_init(|| reader.table.format.open(reader, fragment)).await
    }

    /// Names the file in an error, and says so if the cause is that it has changed.
    async fn explain<T>(self, cause: DataFusionError) -> Result<T> {
        let Ok((files, file)) = self.reader.file(self.blocks[0].fragment) else {
            return Err(cause);
        };
        let cause = files.check_unchanged(file).await.err().unwrap_or(cause);
        Err(cause.context(format!("cannot sample the file {}", file.object_meta.location)))
    }

    /// What the reader's filter leaves of the blocks.
    pub async fn slices(&self) -> Result<Vec<Slice>> {
        if self.reader.pruning.is_none() {
            return Ok(self.blocks.iter().map(Block::whole).collect());
        }
        let slices = async { self.open().await?.may_pass(&self.blocks).await };
        slices.or_else(|cause| self.clone().explain(cause)).await
    }

    /// Checks the rows against the statistics that ruled out others, and names the file in errors.
    fn checked(&self, rows: impl Future<Output = Result<RowStream>> + Send + 'static) -> RowStream {
        let (this, ReadTask { reader, fragment, .. }) = (self.clone(), self.clone());
        let rows = rows.try_flatten_stream().map(move |rows| {
            let (rows, table) = (rows?, &reader.table);
            if let Some(fragment) = fragment.get().filter(|_| !table.bounded.is_empty()) {
                for (block, own) in table.by_block(rows.numbers.values()) {
                    let own = rows.batch.slice(own.start, own.len());
                    fragment.check_statistics(&table.blocks[block], &own)?;
                }
            }
            Ok(rows)
        });
        rows.or_else(move |cause| this.clone().explain(cause)).boxed()
    }

    /// Every row of these ascending slices, which must be whole blocks unless the format can skip.
    pub fn read_slices(&self, columns: &Columns, slices: Vec<Slice>) -> RowStream {
        let covered = self.reader.shared.rows_covered.clone();
        self.scan(columns, slices, "every row is needed")
            .inspect_ok(move |rows| covered.add(rows.len()))
            .boxed()
    }

    /// `reason` says why these `columns` are not read sparsely.
    fn scan(&self, columns: &Columns, slices: Vec<Slice>, reason: &'static str) -> RowStream {
        if slices.is_empty() {
            return stream::empty().boxed();
        }
        self.reader.shared.whole_reads.note(&columns.indices, reason);
        let (this, columns) = (self.clone(), columns.indices.clone());
        self.checked(async move {
            let mut number = numbering(slices.iter().map(|slice| slice.numbers.clone()).collect());
            let batches = if columns.is_empty() && this.blocks[0].rows.is_some() {
                this.rows_of_no_columns(slices.iter().map(Slice::rows).sum())
            } else {
                this.open().await?.read_slices(&columns, &slices)?
            };
            Ok(batches.map(move |batch| number(batch?)).boxed())
        })
    }

    fn rows_of_no_columns(&self, rows: u64) -> Batches {
        let step = self.reader.shared.context.session_config().batch_size();
        let batch = move |start: u64| {
            batch_of(Arc::new(Schema::empty()), vec![], step.min((rows - start) as usize))
        };
        stream::iter((0..rows).step_by(step).map(batch)).boxed()
    }

    /// The rows with these ascending, distinct numbers. Where they are dense, other rows come too.
    pub fn read_rows(&self, columns: &Columns, numbers: Vec<u64>) -> RowStream {
        let all: u64 = self.blocks.iter().filter_map(|block| block.rows).sum();
        self.reader.shared.rows_covered.add(all as usize);
        let table = &self.reader.table;
        let by_block = table.by_block(&numbers).map(|(at, own)| (table.blocks[at], &numbers[own]));
        let by_block: Vec<_> = by_block.collect();
        let lengths = by_block.iter().map(|(block, _)| block.rows.unwrap_or(0));
        let is_sparse = numbers.len() as u64 * ROWS_PER_PICK <= lengths.clone().sum()
            && lengths.max() <= Some(u32::MAX.into());
        if numbers.is_empty() || !is_sparse || columns.indices.is_empty() {
            let slices = by_block.into_iter().flat_map(covering).collect();
            return self.scan(columns, slices, "over one row in 32 of some blocks is drawn");
        }
        let within_block = |(block, numbers): (Block, &[u64])| {
            (block.index, numbers.iter().map(|number| (number - block.first_row) as u32).collect())
        };
        let listed = by_block.into_iter().map(within_block).collect();
        let (this, columns) = (self.clone(), columns.indices.clone());
        self.checked(async move {
            let batches = this.open().await?.read_rows(&columns, listed).await?;
            let (numbers, mut end) = (UInt64Array::from(numbers), 0);
            let rows = batches.into_iter().map(move |batch| {
                let own = numbers.slice(end, batch.num_rows());
                end += own.len();
                Ok(NumberedRows::new(batch, own))
            });
            Ok(stream::iter(rows).boxed())
        })
    }
}

/// The runs of these row numbers, or their whole block if those are too many to skip between.
fn covering((block, numbers): (Block, &[u64])) -> Vec<Slice> {
    let runs = numbers.chunk_by(|a, b| a + 1 == *b).count() as u64;
    if runs > 1 && runs * ROWS_PER_RUN_FOR_SKIPPING > block.rows.unwrap_or(0) {
        return vec![block.whole()];
    }
    runs_of(numbers.iter().copied()).into_iter().map(|numbers| Slice { block, numbers }).collect()
}
