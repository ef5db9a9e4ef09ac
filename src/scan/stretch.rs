//! Reads a stretch: a few blocks of one file, which are one unit of work.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::UInt64Array;
use datafusion::arrow::datatypes::Schema;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result, exec_err, internal_datafusion_err};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::source::DataSource;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::Count;
use futures::{FutureExt, StreamExt, TryFutureExt, TryStreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::blocks::{Block, Columns, RowExpr, Slice, Stored};
use super::rows::{PlacedRows, RowStream, batch_of, numbering};
use crate::parquet::cost::ROWS_PER_PICK;
use crate::parquet::file::{Batches, Listed, OpenFile, runs_of};
use crate::parquet::files::{Files, Workers, with_files};
use crate::parquet::prune::Selected;

/// Skipping between rows costs more than decoding them all, unless the runs skipped are this long.
const ROWS_PER_RUN_FOR_SKIPPING: u64 = 48;
/// Opening a stretch has a fixed cost, and its picked rows are all in memory at once.
const MAX_STRETCH_ROWS: u64 = 2 << 20;
const MAX_LOCAL_STRETCH_BYTES: f64 = 256e6;
const MAX_FETCHED_STRETCH_BYTES: f64 = 32e6;
/// Enough that the cores finish at about the same time.
const STRETCHES_PER_CORE: u64 = 8;
/// How many stretches are begun at once for each core, to hide a store's latency.
pub const AHEAD: usize = 4;

/// Cuts blocks into stretches, in the same way in every process.
pub fn cut<'a>(
    blocks: &'a [Block],
    is_local: bool,
    columns: &Columns,
    shares: usize,
) -> impl Iterator<Item = &'a [Block]> + use<'a> {
    let total: u64 = blocks.iter().filter_map(|block| block.rows).sum();
    let bytes = if is_local { MAX_LOCAL_STRETCH_BYTES } else { MAX_FETCHED_STRETCH_BYTES };
    let most = (total / STRETCHES_PER_CORE / shares.max(1) as u64)
        .min(MAX_STRETCH_ROWS)
        .min((bytes / columns.cost.bytes) as u64);
    let mut rows = 0;
    blocks.chunk_by(move |before, after| {
        rows += before.rows.unwrap_or(0);
        let fits = before.part == after.part && rows + after.rows.unwrap_or(0) / 2 <= most;
        rows *= u64::from(fits);
        fits
    })
}

pub struct Reader {
    pub stored: Arc<Stored>,
    pub context: Arc<TaskContext>,
    files: Option<Arc<Files>>,
    pruning: Option<RowExpr>,
    with_page_index: bool,
    opened: Mutex<BTreeSet<usize>>,
    /// The rows that have been read or passed over.
    covered: Count,
}

impl Reader {
    /// `pruning` stands in for the table's own.
    pub fn new(
        stored: Arc<Stored>,
        context: Arc<TaskContext>,
        bytes_read: Count,
        covered: Count,
        workers: Arc<Workers>,
        pruning: Option<RowExpr>,
        with_page_index: bool,
    ) -> Arc<Self> {
        let files = stored.files().map(|config| {
            Arc::new(Files::new(config, Arc::clone(&context), stored.is_local, bytes_read, workers))
        });
        Arc::new(Self {
            stored,
            context,
            files,
            pruning,
            with_page_index,
            opened: Mutex::default(),
            covered,
        })
    }

    pub fn cores(&self) -> usize {
        self.context.session_config().target_partitions().max(1)
    }

    fn file(&self, part: usize) -> Option<(&Arc<Files>, &PartitionedFile)> {
        self.files.as_ref().zip(self.stored.files()?.file_groups.first()?.files().get(part))
    }

    pub fn stretches(
        self: &Arc<Self>,
        blocks: &[Block],
        columns: &Columns,
        shares: usize,
    ) -> Vec<Stretch> {
        let mut stretches: Vec<Stretch> = vec![];
        for blocks in cut(blocks, self.stored.is_local, columns, shares) {
            let of_same_file =
                stretches.last().filter(|last| last.blocks[0].part == blocks[0].part);
            let file = of_same_file.map(|last| Arc::clone(&last.file)).unwrap_or_default();
            stretches.push(Stretch { reader: Arc::clone(self), blocks: blocks.into(), file });
        }
        stretches
    }

    /// Fails if a file that was opened is no longer the one that was listed.
    pub async fn check_unchanged(&self) -> Result<()> {
        let opened = std::mem::take(&mut *self.opened.lock());
        let checks: Vec<_> = opened
            .iter()
            .filter_map(|part| self.file(*part))
            .map(|(files, file)| files.check_unchanged(file))
            .collect();
        stream::iter(checks).buffer_unordered(16).try_collect().await
    }

    /// Runs a task for each item, several at once, and gives their results in order.
    pub async fn for_each<T, R: Send + 'static, F: Future<Output = Result<R>> + Send + 'static>(
        &self,
        items: Vec<T>,
        task: impl Fn(T) -> F,
    ) -> Result<Vec<R>> {
        let ahead = self.cores() * if self.stored.is_local { 2 } else { AHEAD };
        let tasks: Vec<_> = items
            .into_iter()
            .map(task)
            .enumerate()
            .map(|(index, task)| spawned(task.map_ok(move |done| (index, done))))
            .collect();
        let mut results: Vec<_> = stream::iter(tasks).buffer_unordered(ahead).try_collect().await?;
        results.sort_unstable_by_key(|(index, _)| *index);
        Ok(results.into_iter().map(|(_, done)| done).collect())
    }
}

/// Runs `task` on any core, from when this is first polled.
pub async fn spawned<T: Send + 'static>(
    task: impl Future<Output = Result<T>> + Send + 'static,
) -> Result<T> {
    SpawnedTask::spawn(task)
        .join_unwind()
        .await
        .map_err(|cause| DataFusionError::ExecutionJoin(cause.into()))?
}

#[derive(Clone)]
pub struct Stretch {
    pub reader: Arc<Reader>,
    pub blocks: Arc<[Block]>,
    /// Shared by the stretches of one file.
    file: Arc<OnceCell<Arc<OpenFile>>>,
}

impl Stretch {
    pub fn is_parquet(&self) -> bool {
        self.blocks[0].row_group.is_some()
    }

    pub fn row_groups(&self) -> Vec<usize> {
        self.blocks.iter().filter_map(|block| block.row_group).collect()
    }

    /// The Parquet file, with the row groups that the query was planned with.
    pub async fn open(&self) -> Result<&Arc<OpenFile>> {
        let (reader, part) = (&self.reader, self.blocks[0].part);
        let (files, file) =
            reader.file(part).ok_or_else(|| internal_datafusion_err!("a block has no file"))?;
        let open = || {
            reader.opened.lock().insert(part);
            OpenFile::open(
                Arc::clone(files),
                file.clone(),
                reader.pruning.as_ref(),
                &reader.stored.bounded,
                reader.with_page_index,
            )
            .map_ok(Arc::new)
        };
        let file = self.file.get_or_try_init(open).await?;
        let rows =
            |block: &Block| Some(file.footer.row_groups().get(block.row_group?)?.num_rows() as u64);
        if self.blocks.iter().any(|block| rows(block) != block.rows) {
            return exec_err!("its row groups are not those that the query was planned with");
        }
        Ok(file)
    }

    /// Names the file, and says so if the cause is that it has changed.
    async fn explain(self, cause: DataFusionError) -> DataFusionError {
        let Some((files, file)) = self.reader.file(self.blocks[0].part) else { return cause };
        let cause = files.check_unchanged(file).await.err().unwrap_or(cause);
        cause.context(format!("cannot sample the file {}", file.object_meta.location))
    }

    pub fn whole(&self) -> Vec<Slice> {
        self.blocks.iter().map(|block| Slice { block: *block, places: block.places() }).collect()
    }

    /// The rest of the blocks, beside these ascending slices of them.
    pub fn without(&self, slices: &[Slice]) -> Vec<Slice> {
        let (mut slices, mut rest) = (slices.iter().peekable(), vec![]);
        for block in self.blocks.iter().copied() {
            let mut start = block.first_place;
            while let Some(slice) = slices.next_if(|slice| slice.block == block) {
                rest.push(Slice { block, places: start..slice.places.start });
                start = slice.places.end;
            }
            rest.push(Slice { block, places: start..block.places().end });
        }
        rest.retain(|slice| !slice.places.is_empty());
        rest
    }

    /// What the reader's filter leaves of the blocks.
    pub async fn slices(&self) -> Result<Vec<Slice>> {
        if self.reader.pruning.is_none() || !self.is_parquet() {
            return Ok(self.whole());
        }
        let selected = async { self.open().await?.prune(&self.row_groups()).await };
        let Some(selected) = selected.or_else(|cause| self.clone().explain(cause).map(Err)).await?
        else {
            return Ok(self.whole());
        };
        let mut slices = vec![];
        for (group, ranges) in selected {
            let block =
                self.blocks[self.blocks.partition_point(|block| block.row_group < Some(group))];
            let places =
                |rows: Range<u64>| block.first_place + rows.start..block.first_place + rows.end;
            slices.extend(
                ranges
                    .into_iter()
                    .filter(|rows| !rows.is_empty())
                    .map(|rows| Slice { block, places: places(rows) }),
            );
        }
        Ok(slices)
    }

    fn explained(
        &self,
        rows: impl Future<Output = Result<RowStream>> + Send + 'static,
    ) -> RowStream {
        let (this, checker) = (self.clone(), self.clone());
        let rows = rows.try_flatten_stream().map(move |rows| checker.within_ranges(rows?));
        rows.or_else(move |cause| this.clone().explain(cause).map(Err)).boxed()
    }

    /// Fails if the rows prove false a footer by which other rows were left out.
    fn within_ranges(&self, rows: PlacedRows) -> Result<PlacedRows> {
        let stored = &self.reader.stored;
        if let Some(file) = self.file.get().filter(|_| !stored.bounded.is_empty()) {
            for (block, own) in stored.by_block(rows.places.values()) {
                let group = stored.blocks[block].row_group.unwrap_or(0);
                file.check_ranges(group, &rows.batch.slice(own.start, own.len()))?;
            }
        }
        Ok(rows)
    }

    /// Every row of these slices, which are ascending. Only Parquet can be read in parts.
    pub fn read_slices(&self, columns: &Columns, slices: Vec<Slice>) -> RowStream {
        let covered = self.reader.covered.clone();
        self.rows_of(columns, slices).inspect_ok(move |rows| covered.add(rows.len())).boxed()
    }

    fn rows_of(&self, columns: &Columns, slices: Vec<Slice>) -> RowStream {
        if slices.is_empty() {
            return stream::empty().boxed();
        }
        let (this, columns) = (self.clone(), columns.indices.clone());
        self.explained(async move {
            let mut number = numbering(slices.iter().map(|slice| slice.places.clone()).collect());
            let batches = match this.blocks[0].rows {
                Some(_) if columns.is_empty() => {
                    this.blank_rows(slices.iter().map(Slice::rows).sum())
                }
                _ if this.is_parquet() => {
                    this.open().await?.scan(&columns, &by_row_group(&slices))?
                }
                _ => this.read_part(columns)?,
            };
            Ok(batches.map(move |batch| number(batch?)).boxed())
        })
    }

    /// The rows at these places, which are ascending and distinct, and maybe others of their blocks.
    pub fn read_places(&self, columns: &Columns, places: Vec<u64>) -> RowStream {
        self.reader
            .covered
            .add(self.blocks.iter().filter_map(|block| block.rows).sum::<u64>() as usize);
        let mut rest = &places[..];
        let split = |block: &Block| {
            (
                *block,
                rest.split_off(..rest.partition_point(|place| *place < block.places().end))
                    .unwrap_or_default(),
            )
        };
        let picks: Vec<(Block, &[u64])> =
            self.blocks.iter().map(split).filter(|(_, places)| !places.is_empty()).collect();
        let rows = picks.iter().map(|(block, _)| block.rows.unwrap_or(0));
        let is_few = places.len() as u64 * ROWS_PER_PICK <= rows.clone().sum()
            && rows.max() <= Some(u32::MAX.into());
        if places.is_empty() || !is_few || columns.indices.is_empty() {
            return self.rows_of(
                columns,
                picks.into_iter().flat_map(|(block, places)| covering(block, places)).collect(),
            );
        }
        let in_group = |(block, places): &(Block, &[u64])| {
            (
                block.row_group.unwrap_or(0),
                places.iter().map(|place| (place - block.first_place) as u32).collect(),
            )
        };
        let (this, columns) = (self.clone(), columns.indices.clone());
        let listed: Vec<Listed> = picks.iter().map(in_group).collect();
        self.explained(async move {
            let (file, places) = (this.open().await?, UInt64Array::from(places));
            let may_overflow = listed.len() > 1 && places.len() > i8::MAX as usize;
            let at_once = if may_overflow && file.has_narrow_keys() { 1 } else { listed.len() };
            let (mut picked, mut start) = (vec![], 0);
            for groups in listed.chunks(at_once) {
                let batch = file.pick(&columns, groups.into()).await?;
                let places = places.slice(start, batch.num_rows());
                start += places.len();
                picked.push(Ok(PlacedRows { batch, places }));
            }
            Ok(stream::iter(picked).boxed())
        })
    }

    fn blank_rows(&self, rows: u64) -> Batches {
        let step = self.reader.context.session_config().batch_size();
        let blank = move |start: u64| {
            batch_of(Arc::new(Schema::empty()), vec![], step.min((rows - start) as usize))
        };
        stream::iter((0..rows).step_by(step).map(blank)).boxed()
    }

    /// All of a partition in memory, or of a file that is not Parquet.
    fn read_part(&self, columns: Vec<usize>) -> Result<Batches> {
        let (part, context) = (self.blocks[0].part, Arc::clone(&self.reader.context));
        if let Some((files, file)) = self.reader.file(part) {
            let scan = with_files(&files.blank, vec![file.clone()])
                .with_projection_indices(Some(columns))?;
            return Ok(scan.build().open(0, context)?.boxed());
        }
        // A generator such as `generate_series` is used up by being read.
        let batches = Arc::clone(&self.reader.stored.scan).reset_state()?.execute(part, context)?;
        Ok(batches.map(move |batch| Ok(batch?.project(&columns)?)).boxed())
    }
}

/// The places' runs, or their whole block if those are too many to skip between.
fn covering(block: Block, places: &[u64]) -> Vec<Slice> {
    let runs = places.chunk_by(|a, b| a + 1 == *b).count() as u64;
    if runs > 1 && runs * ROWS_PER_RUN_FOR_SKIPPING > block.rows.unwrap_or(0) {
        return vec![Slice { block, places: block.places() }];
    }
    runs_of(places.iter().copied()).into_iter().map(|places| Slice { block, places }).collect()
}

fn by_row_group(slices: &[Slice]) -> Vec<Selected> {
    let rows = |Slice { block, places }: &Slice| {
        places.start - block.first_place..places.end - block.first_place
    };
    let groups = slices.chunk_by(|a, b| a.block == b.block);
    groups
        .map(|group| (group[0].block.row_group.unwrap_or(0), group.iter().map(rows).collect()))
        .collect()
}
