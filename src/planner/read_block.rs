//! Reads the picked rows of each block, through DataFusion's own readers.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, RecordBatch, RecordBatchOptions, UInt32Array, UInt64Array,
};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::Schema;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result, exec_err};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::datasource::physical_plan::parquet::{ParquetAccessPlan, RowGroupAccess};
use datafusion::datasource::source::DataSource;
use datafusion::execution::TaskContext;
use datafusion::object_store::ObjectStoreExt;
use datafusion::parquet::arrow::arrow_reader::RowSelection;
use datafusion::parquet::file::metadata::ParquetMetaData;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt, TryStreamExt};
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::footers::{parquet_source, read_footer, reader_factory};
use super::one_row_group::OneRowGroup;
use super::origin::{Block, file_config, forget_listings, with_files};
use super::picker::Picker;
use super::placed_scan::{PlacedScan, Source};
use crate::columns::layout::copy_rows;

/// How many sparse blocks one partition reads at once, to hide the store's latency.
const SPARSE_BLOCKS_AHEAD: usize = 4;
/// Skipping between rows costs more than decoding them all, unless the runs skipped are this long.
const ROWS_PER_RUN_FOR_SKIPPING: u64 = 48;

type Batches = BoxStream<'static, Result<RecordBatch>>;
type SharedFooter = Arc<OnceCell<Arc<ParquetMetaData>>>;

#[derive(Clone)]
pub struct BlockReader {
    plan: Arc<PlacedScan>,
    context: Arc<TaskContext>,
    files_read: Arc<Mutex<BTreeSet<usize>>>,
    reads: ExecutionPlanMetricsSet,
    /// The scan with no files, which is cheap to copy for each block.
    blank: Option<Arc<FileScanConfig>>,
}

impl BlockReader {
    pub fn new(
        plan: Arc<PlacedScan>,
        context: Arc<TaskContext>,
        reads: ExecutionPlanMetricsSet,
    ) -> Self {
        let blank =
            file_config(&plan.scan).map(|config| Arc::new(with_files(config, vec![]).build()));
        Self { plan, context, reads, blank, files_read: Arc::default() }
    }

    /// Deals the blocks that may hold a picked row into shares, and reads those that are named.
    pub fn read_shares(self, mut picker: Picker, shares: &[u64]) -> Batches {
        let skips = self.plan.skips;
        let range =
            |block: &Block| block.rows.map(|rows| block.first_place..block.first_place + rows);
        let may_hold_picks = |block: &&Block| match (&picker, range(block)) {
            (Picker::Listed(_), Some(range)) if skips => {
                !picker.clone().within(range).places.is_empty()
            }
            _ => true,
        };
        let dealt = self
            .plan
            .blocks
            .iter()
            .filter(may_hold_picks)
            .zip((0..self.plan.shares as u64).cycle());
        let blocks: Vec<Block> =
            dealt.filter(|(_, share)| shares.contains(share)).map(|(block, _)| *block).collect();
        let ahead = if skips && !matches!(picker, Picker::All) { SPARSE_BLOCKS_AHEAD } else { 1 };
        let (reader, mut footer) = (self.clone(), (usize::MAX, SharedFooter::default()));
        let started = stream::iter(blocks).map(move |block| {
            if footer.0 != block.part {
                footer = (block.part, SharedFooter::default());
            }
            let picker = match (&picker, range(&block)) {
                (Picker::Coin(_), Some(range)) if block.row_group.is_some() => {
                    Picker::Listed(picker.within(range))
                }
                _ => picker.clone(),
            };
            let first_batch =
                reader.clone().read(block, picker, Arc::clone(&footer.1)).into_future();
            match ahead {
                1 => first_batch.map(Ok).boxed(),
                _ => SpawnedTask::spawn(first_batch).join_unwind().boxed(),
            }
        });
        let batches = started.buffered(ahead).flat_map(|started| match started {
            Ok((first, rest)) => stream::iter(first).chain(rest).boxed(),
            Err(cause) => {
                stream::iter([Err(DataFusionError::ExecutionJoin(Box::new(cause)))]).boxed()
            }
        });
        let unchanged = stream::once(async move {
            let parts: Vec<usize> = self.files_read.lock().iter().copied().collect();
            stream::iter(parts)
                .map(|part| self.check_unchanged(part))
                .buffer_unordered(16)
                .try_collect::<()>()
                .await
        });
        batches.chain(unchanged.try_filter_map(|()| async { Ok(None) })).boxed()
    }

    fn file(&self, part: usize) -> Option<(&FileScanConfig, &PartitionedFile)> {
        let files = file_config(&self.plan.scan)?.file_groups.first()?.files();
        Some((self.blank.as_deref()?, files.get(part)?))
    }

    /// Places mean nothing in another version of a file, even where reading it succeeds.
    async fn check_unchanged(&self, part: usize) -> Result<()> {
        let Some((config, file)) = self.file(part) else { return Ok(()) };
        let before = &file.object_meta;
        let store = self.context.runtime_env().object_store(&config.object_store_url)?;
        let forget = || forget_listings(&self.context.runtime_env());
        let now = store.head(&before.location).await.inspect_err(|_| forget())?;
        // Some stores quote the tag in a header, and not in a listing.
        let tags = before.e_tag.as_ref().zip(now.e_tag.as_ref());
        let retagged =
            tags.is_some_and(|(before, now)| before.trim_matches('"') != now.trim_matches('"'));
        if retagged
            || now.size != before.size
            || now.last_modified.timestamp() != before.last_modified.timestamp()
        {
            forget();
            return exec_err!(
                "the file {} changed after it was listed: run the query again",
                before.location
            );
        }
        Ok(())
    }

    async fn explain_failure(self, part: usize, cause: DataFusionError) -> DataFusionError {
        let Some((_, file)) = self.file(part) else { return cause };
        let cause = self.check_unchanged(part).await.err().unwrap_or(cause);
        cause.context(format!("cannot sample the file {}", file.object_meta.location))
    }

    fn read(self, block: Block, picker: Picker, footer: SharedFooter) -> Batches {
        let reader = self.clone();
        let batches = stream::once(async move {
            let mut cursor = Cursor::new(&self.plan, block, picker);
            let batches = self.open(block, &cursor, &footer).await?;
            Result::<_>::Ok(
                batches.and_then(move |batch| std::future::ready(cursor.pick(&self.plan, &batch))),
            )
        });
        let batches =
            batches.try_flatten().try_filter(|batch| std::future::ready(batch.num_rows() > 0));
        batches
            .or_else(move |cause| reader.clone().explain_failure(block.part, cause).map(Err))
            .boxed()
    }

    async fn open(&self, block: Block, cursor: &Cursor, footer: &SharedFooter) -> Result<Batches> {
        let rows = cursor.selected.as_ref().map(|selected| selected.len() as u64).or(block.rows);
        let needs_no_column =
            !self.plan.columns.iter().any(|column| matches!(column, Source::Stored(_)));
        if let Some(rows) = rows.filter(|rows| *rows == 0 || needs_no_column) {
            let step = self.context.session_config().batch_size();
            let blank = move |start: u64| {
                let count = RecordBatchOptions::new()
                    .with_row_count(Some(step.min((rows - start) as usize)));
                Ok(RecordBatch::try_new_with_options(Arc::new(Schema::empty()), vec![], &count)?)
            };
            return Ok(stream::iter((0..rows).step_by(step).map(blank)).boxed());
        }
        let Some((config, file)) = self.file(block.part) else {
            // A generator such as `generate_series` is used up by being read.
            return Ok(Arc::clone(&self.plan.scan)
                .reset_state()?
                .execute(block.part, Arc::clone(&self.context))?
                .boxed());
        };
        let (mut file, mut source) = (file.clone(), Arc::clone(&config.file_source));
        if let Some((row_group, parquet)) = block.row_group.zip(parquet_source(config)) {
            self.files_read.lock().insert(block.part);
            let runtime = self.context.runtime_env();
            let with_page_index = self.plan.skips && !matches!(cursor.picker, Picker::All);
            let footer = footer
                .get_or_try_init(|| read_footer(config, &runtime, &file, with_page_index))
                .await?;
            let inner = (reader_factory(config, &runtime)?, self.reads.clone());
            let factory = OneRowGroup::new(inner, footer, row_group, block.rows)?;
            source = Arc::new(parquet.clone().with_parquet_file_reader_factory(Arc::new(factory)));
            if let Some(selection) = cursor.selection(block) {
                file =
                    file.with_extension(ParquetAccessPlan::new(vec![RowGroupAccess::Selection(
                        selection,
                    )]));
            }
        }
        Ok(with_files(config, vec![file])
            .with_source(source)
            .build()
            .open(0, Arc::clone(&self.context))?
            .boxed())
    }
}

/// Follows a block's batches, knowing the place of each of their rows.
struct Cursor {
    picker: Picker,
    /// The places that the reader was asked for, unless it reads them all.
    selected: Option<Vec<u64>>,
    first_place: u64,
    rows_read: usize,
}

impl Cursor {
    fn new(plan: &PlacedScan, block: Block, mut picker: Picker) -> Self {
        let mut selected = None;
        if let (true, Picker::Listed(_), Some(_), Some(rows)) =
            (plan.skips, &picker, block.row_group, block.rows)
        {
            let mut places =
                picker.within(block.first_place..block.first_place + rows).places.to_vec();
            places.dedup();
            let runs = places.chunk_by(|a, b| a + 1 == *b).count() as u64;
            selected = (runs <= 1 || runs * ROWS_PER_RUN_FOR_SKIPPING <= rows).then_some(places);
        }
        Self { picker, selected, first_place: block.first_place, rows_read: 0 }
    }

    fn selection(&self, block: Block) -> Option<RowSelection> {
        let row = |place: u64| (place - self.first_place) as usize;
        let runs = self.selected.as_ref()?.chunk_by(|a, b| a + 1 == *b);
        Some(RowSelection::from_consecutive_ranges(
            runs.map(|run| row(run[0])..row(run[0]) + run.len()),
            block.rows? as usize,
        ))
    }

    fn pick(&mut self, plan: &PlacedScan, batch: &RecordBatch) -> Result<RecordBatch> {
        let read = self.rows_read..self.rows_read + batch.num_rows();
        self.rows_read = read.end;
        if matches!(self.picker, Picker::All)
            && plan.columns.iter().copied().eq((0..batch.num_columns()).map(Source::Stored))
        {
            let count = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
            return Ok(RecordBatch::try_new_with_options(
                Arc::clone(&plan.schema),
                batch.columns().to_vec(),
                &count,
            )?);
        }
        let (picked, rows) = match self.selected.as_ref().map(|selected| selected.get(read.clone()))
        {
            Some(Some(selected @ [first, ..])) => {
                let picked = self.picker.within(*first..selected[selected.len() - 1] + 1);
                let repeats = picked.places.chunk_by(|a, b| a == b).zip(0..);
                let rows: Vec<u32> =
                    repeats.flat_map(|(same, row)| std::iter::repeat_n(row, same.len())).collect();
                (picked, Some(UInt32Array::from(rows)))
            }
            Some(None) => return exec_err!("it has more rows than its footer says"),
            _ => {
                let start = self.first_place + read.start as u64;
                let picked = self.picker.within(start..start + read.len() as u64);
                let rows = || picked.places.iter().map(|place| (place - start) as u32).collect();
                let rows = (!matches!(self.picker, Picker::All)).then(rows);
                (picked, rows)
            }
        };
        // A few rows of a view or dictionary array would keep whole pages alive.
        let is_sparse = self.selected.is_some() || picked.places.len() * 4 < batch.num_rows();
        let column = |source: &Source| -> Result<ArrayRef> {
            Ok(match (source, &rows) {
                (Source::Stored(index), None) => Arc::clone(batch.column(*index)),
                (Source::Stored(index), Some(rows)) if is_sparse => {
                    copy_rows(batch.column(*index), rows)?
                }
                (Source::Stored(index), Some(rows)) => take(batch.column(*index), rows, None)?,
                (Source::Place, _) => Arc::new(UInt64Array::new(picked.places.clone(), None)),
                (Source::Probability, _) => picked.probabilities(),
            })
        };
        let columns = plan.columns.iter().map(column).collect::<Result<_>>()?;
        let count = RecordBatchOptions::new().with_row_count(Some(picked.places.len()));
        Ok(RecordBatch::try_new_with_options(Arc::clone(&plan.schema), columns, &count)?)
    }
}
