//! The reads of one file. Columns are given by their indices in the table, ascending.

use std::ops::Range;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use datafusion::arrow::compute::concat_batches;
use datafusion::common::{
    DataFusionError, Result, exec_datafusion_err, exec_err, internal_datafusion_err,
};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::parquet::{ParquetAccessPlan, RowGroupAccess};
use datafusion::datasource::source::DataSource;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::object_store::{GetResultPayload, ObjectStoreExt};
use datafusion::parquet::arrow::arrow_reader::RowSelection;
use datafusion::parquet::file::metadata::ParquetMetaData;
use datafusion::physical_expr::PhysicalExpr;
use futures::future::try_join_all;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};

use super::body::PageBuffers;
use super::chunk::{Chunk, ChunkPart, is_all_dictionary, is_supported};
use super::excerpt::excerpt;
use super::fault::{self, Fault};
use super::file_bytes::FileBytes;
use super::files::{Files, with_files};
use super::footers::{
    leaves_of, may_be_all_dictionary, parquet_source, read_footer, reader_factory,
};
use super::pick::{Picked, clear_used, pick, pick_dictionary, uses_only_dictionary};
use super::prune::{Pruner, Selected};
use super::ranges::StatedRanges;
use super::view::{Backing, View, footer_like, some_row_groups, with_keys_for};
use crate::columns::widening::has_narrow_keys;

/// A stream of batches with no schema of its own.
pub type Batches = BoxStream<'static, Result<RecordBatch>>;
/// Some rows of one row group: its index, and ascending rows within it.
pub type Listed = (usize, Vec<u32>);

/// Bytes to read from, and the memory that they take.
type Held = Arc<(FileBytes, MemoryReservation)>;

/// `None` where another reader must do the job.
fn unless_declined<T>(result: fault::Result<T>) -> Result<Option<T>> {
    match result {
        Ok(value) => Ok(Some(value)),
        Err(Fault::Declined) => Ok(None),
        Err(Fault::Damaged(cause)) => exec_err!("it is damaged: {cause}"),
        Err(Fault::Io(cause)) => Err((*cause).into()),
    }
}

/// Ascending numbers as ranges.
pub fn runs_of(numbers: impl Iterator<Item = u64>) -> Vec<Range<u64>> {
    let mut runs: Vec<Range<u64>> = vec![];
    for number in numbers {
        match runs.last_mut() {
            Some(last) if last.end >= number => last.end = number + 1,
            _ => runs.push(number..number + 1),
        }
    }
    runs
}

/// One Parquet file, with its footer.
pub struct OpenFile {
    files: Arc<Files>,
    file: PartitionedFile,
    pub footer: Arc<ParquetMetaData>,
    pruner: Option<Pruner>,
    stated: Vec<StatedRanges>,
}

impl OpenFile {
    /// `filter` is for [`Self::prune`], and the `bounded` columns for [`Self::check_ranges`].
    pub async fn open(
        files: Arc<Files>,
        file: PartitionedFile,
        filter: Option<&Arc<dyn PhysicalExpr>>,
        bounded: &[usize],
        with_page_index: bool,
    ) -> Result<Self> {
        let footer =
            read_footer(&files.blank, &files.context.runtime_env(), &file, with_page_index).await?;
        let footer = with_keys_for(files.blank.file_schema(), footer);
        // A filter that does not fit the file prunes nothing, and fails where it is applied.
        let pruner =
            filter.and_then(|filter| Pruner::new(filter, &files.blank, &file, &footer).ok());
        let stated = |column: &usize| StatedRanges::of(&footer, files.blank.file_schema(), *column);
        let stated = bounded.iter().filter_map(stated).collect();
        Ok(Self { files, file, footer, pruner, stated })
    }

    /// Fails if these `rows` of a row group have a value outside its stated range.
    pub fn check_ranges(&self, group: usize, rows: &RecordBatch) -> Result<()> {
        self.stated.iter().try_for_each(|ranges| ranges.check(group, rows))
    }

    /// Whether the categories of several row groups may be too many for one batch.
    pub fn has_narrow_keys(&self) -> bool {
        has_narrow_keys(self.files.blank.file_schema())
    }

    fn view(&self, footer: Arc<ParquetMetaData>) -> Result<View> {
        let factory = reader_factory(&self.files.blank, &self.files.context.runtime_env())?;
        Ok(View { footer, backing: Backing::File(factory, self.files.bytes_read.clone()) })
    }

    fn chunk(&self, group: usize, leaf: usize) -> fault::Result<Chunk<'_>> {
        Chunk::new(&self.footer, group, leaf, self.file.object_meta.size)
    }

    /// The rows of `groups` that may pass the filter, or `None` if there is no way to tell.
    pub async fn prune(&self, groups: &[usize]) -> Result<Option<Vec<Selected>>> {
        let Some(pruner) = &self.pruner else { return Ok(None) };
        let reader = || self.view(Arc::clone(&self.footer))?.reader(self.file.clone());
        pruner.rows(groups, reader).await.map(Some)
    }

    /// Runs DataFusion's reader.
    fn read_view(
        &self,
        columns: &[usize],
        view: View,
        file: PartitionedFile,
        batch_rows: Option<usize>,
    ) -> Result<Batches> {
        let source = parquet_source(&self.files.blank)
            .ok_or_else(|| internal_datafusion_err!("the table is not Parquet"))?;
        let scan = with_files(&self.files.blank, vec![file])
            .with_source(Arc::new(source.clone().with_parquet_file_reader_factory(Arc::new(view))))
            .with_batch_size(batch_rows)
            .with_projection_indices(Some(columns.into()))?;
        let batches =
            AssertUnwindSafe(scan.build().open(0, Arc::clone(&self.files.context))?).catch_unwind();
        Ok(batches
            .map(|batch| {
                batch.unwrap_or_else(|_| exec_err!("it is damaged: a page cannot be decoded"))
            })
            .boxed())
    }

    /// Decodes whole pages, and so suits many rows.
    pub fn scan(&self, columns: &[usize], selected: &[Selected]) -> Result<Batches> {
        let access = |(group, ranges): &Selected| {
            let rows = self.footer.row_group(*group).num_rows() as usize;
            let ranges = ranges.iter().map(|range| range.start as usize..range.end as usize);
            match ranges.clone().map(|range| range.len()).sum::<usize>() == rows {
                true => RowGroupAccess::Scan,
                false => {
                    RowGroupAccess::Selection(RowSelection::from_consecutive_ranges(ranges, rows))
                }
            }
        };
        let file = self
            .file
            .clone()
            .with_extension(ParquetAccessPlan::new(selected.iter().map(access).collect()));
        let groups: Vec<_> = selected.iter().map(|(group, _)| *group).collect();
        self.read_view(columns, self.view(some_row_groups(&self.footer, &groups))?, file, None)
    }

    async fn in_one_batch(
        &self,
        columns: &[usize],
        batches: Batches,
        rows: usize,
    ) -> Result<RecordBatch> {
        let batches: Vec<_> = batches.try_collect().await?;
        let batch = match &batches[..] {
            [] => RecordBatch::new_empty(Arc::new(
                self.files.blank.file_source.table_schema().table_schema().project(columns)?,
            )),
            [only] => only.clone(),
            [first, ..] => concat_batches(&first.schema(), &batches)?,
        };
        if batch.num_rows() == rows {
            Ok(batch)
        } else {
            exec_err!("it has other rows than its footer says")
        }
    }

    async fn scan_listed(
        &self,
        columns: &[usize],
        listed: &[Listed],
        rows: usize,
    ) -> Result<RecordBatch> {
        let ranges =
            |(group, rows): &Listed| (*group, runs_of(rows.iter().map(|row| u64::from(*row))));
        let batches = self.scan(columns, &listed.iter().map(ranges).collect::<Vec<_>>())?;
        self.in_one_batch(columns, batches, rows).await
    }

    async fn read_excerpt(
        &self,
        columns: &[usize],
        mut picked: Vec<(usize, Picked)>,
    ) -> Result<RecordBatch> {
        picked.sort_unstable_by_key(|(leaf, _)| *leaf);
        let (footer, bytes) = excerpt(&self.footer, &mut picked)?;
        let (rows, view) = (picked[0].1.rows, View { footer, backing: Backing::Memory(bytes) });
        self.in_one_batch(
            columns,
            self.read_view(columns, view, self.file.clone(), Some(rows))?,
            rows,
        )
        .await
    }

    /// The leaves of a column, if our own reader can read it in these row groups.
    fn own_leaves(&self, column: usize, groups: impl Iterator<Item = usize>) -> Option<Vec<usize>> {
        // A table that adapts schemas in its own way may find a column under another name.
        let is_by_name =
            self.files.blank.expr_adapter_factory.is_none() && self.file.arrow_schema.is_none();
        let leaves =
            leaves_of(&self.footer, self.files.blank.file_schema().fields().get(column)?.name());
        let mut chunks = groups.flat_map(|group| {
            leaves.iter().map(move |leaf| self.footer.row_group(group).columns().get(*leaf))
        });
        let is_known = chunks.all(|chunk| chunk.is_some_and(is_supported));
        drop(chunks);
        Some(leaves).filter(|leaves| is_by_name && is_known && !leaves.is_empty())
    }

    /// A local file is read as it is needed. From a store, all of a row group's ranges are asked
    /// for at once, since a round trip costs more than the bytes do.
    async fn bytes(
        &self,
        leaves: &[usize],
        parts: Vec<(usize, ChunkPart<'_>)>,
    ) -> Result<Option<Held>> {
        let (files, memory) = (&self.files, self.files.memory.new_empty());
        if files.is_local {
            let store = files.context.runtime_env().object_store(&files.blank.object_store_url)?;
            if let GetResultPayload::File(file, _) =
                store.get(&self.file.object_meta.location).await?.payload
            {
                return Ok(Some(Arc::new((
                    FileBytes::Local(file, files.bytes_read.clone()),
                    memory,
                ))));
            }
        }
        let mut requests = vec![];
        for (group, part) in parts {
            let chunks = leaves.iter().map(|leaf| Ok(self.chunk(group, *leaf)?.byte_ranges(part)));
            let Some(ranges) = unless_declined(chunks.collect::<fault::Result<Vec<_>>>())? else {
                return Ok(None);
            };
            requests.push(ranges.concat());
        }
        if memory
            .try_grow(
                requests.iter().flatten().map(|range| (range.end - range.start) as usize).sum(),
            )
            .is_err()
        {
            return Ok(None);
        }
        let fetch = async |ranges: Vec<Range<u64>>| -> Result<Vec<_>> {
            let starts: Vec<_> = ranges.iter().map(|range| range.start).collect();
            let mut reader = self.view(Arc::clone(&self.footer))?.reader(self.file.clone())?;
            Ok(starts.into_iter().zip(reader.get_byte_ranges(ranges).await?).collect())
        };
        let mut fetched = try_join_all(requests.into_iter().map(fetch)).await?.concat();
        fetched.sort_by_key(|(start, _)| *start);
        Ok(Some(Arc::new((FileBytes::Fetched(fetched), memory))))
    }

    async fn work<T: Send + 'static>(
        self: &Arc<Self>,
        bytes: &Held,
        job: impl FnOnce(&Self, &FileBytes, &mut PageBuffers) -> fault::Result<T> + Send + 'static,
    ) -> Result<Option<T>> {
        let (this, bytes) = (Arc::clone(self), Arc::clone(bytes));
        unless_declined(self.files.work(move |scratch| job(&this, &bytes.0, scratch)).await?)
    }

    async fn pick_leaves(
        self: &Arc<Self>,
        leaves: Vec<usize>,
        listed: &Arc<[Listed]>,
    ) -> Result<Option<Vec<(usize, Picked)>>> {
        let parts = listed.iter().map(|(group, rows)| (*group, ChunkPart::Rows(rows))).collect();
        let Some(bytes) = self.bytes(&leaves, parts).await? else { return Ok(None) };
        let tasks = leaves.into_iter().map(|leaf| {
            let listed = Arc::clone(listed);
            self.work(&bytes, move |this, bytes, scratch| {
                let mut picked = Picked::new(this.files.memory.new_empty());
                for (group, rows) in listed.iter() {
                    pick(bytes, &mut this.chunk(*group, leaf)?, rows, scratch, &mut picked)?;
                }
                Ok((leaf, picked))
            })
        });
        Ok(try_join_all(tasks).await?.into_iter().collect())
    }

    /// Exactly these rows, in order. It decompresses no further than it must, and so suits few.
    pub async fn pick(
        self: &Arc<Self>,
        columns: &[usize],
        listed: Arc<[Listed]>,
    ) -> Result<RecordBatch> {
        let rows = listed.iter().map(|(_, rows)| rows.len()).sum();
        match self.pick_sparsely(columns, &listed, rows).await {
            // What looks like damage may be a writer's quirk, or a fault in the page index alone.
            Err(cause @ DataFusionError::Execution(_)) => {
                let groups = self.footer.row_groups().to_vec();
                let footer = Arc::new(footer_like(&self.footer, groups).build());
                let (files, file) = (Arc::clone(&self.files), self.file.clone());
                let plain = Self { files, file, footer, pruner: None, stated: vec![] };
                plain.scan_listed(columns, &listed, rows).await.map_err(|_| cause)
            }
            picked => picked,
        }
    }

    async fn pick_sparsely(
        self: &Arc<Self>,
        columns: &[usize],
        listed: &Arc<[Listed]>,
        rows: usize,
    ) -> Result<RecordBatch> {
        let (mut own, mut leaves, mut others) = (vec![], vec![], vec![]);
        for column in columns {
            match self.own_leaves(*column, listed.iter().map(|(group, _)| *group)) {
                Some(more) => {
                    own.push(*column);
                    leaves.extend(more);
                }
                // A partition column, or one that the file lacks, needs no pages.
                None if self.is_absent(*column) => own.push(*column),
                None => others.push(*column),
            }
        }
        let picked = if leaves.is_empty() || rows == 0 {
            None
        } else {
            self.pick_leaves(leaves, listed).await?
        };
        let Some(picked) = picked else { return self.scan_listed(columns, listed, rows).await };
        let ours = self.read_excerpt(&own, picked).await?;
        if others.is_empty() {
            return Ok(ours);
        }
        let theirs = self.scan_listed(&others, listed, rows).await?;
        let (mut ours, mut theirs) = (ours.columns().iter(), theirs.columns().iter());
        let arrays = columns
            .iter()
            .filter_map(|column| if own.contains(column) { ours.next() } else { theirs.next() });
        let schema = self.files.blank.file_source.table_schema().table_schema().project(columns)?;
        let count = RecordBatchOptions::new().with_row_count(Some(rows));
        Ok(RecordBatch::try_new_with_options(Arc::new(schema), arrays.cloned().collect(), &count)?)
    }

    fn is_absent(&self, column: usize) -> bool {
        let field = self.files.blank.file_schema().fields().get(column);
        field.is_none_or(|field| leaves_of(&self.footer, field.name()).is_empty())
    }

    /// The dictionaries of those of `groups` whose rows all use theirs, and repeat its entries.
    /// Each comes with its group.
    pub async fn read_dictionaries(
        self: &Arc<Self>,
        column: usize,
        groups: &[usize],
    ) -> Result<Vec<(usize, ArrayRef)>> {
        let Some(&[leaf]) = self.own_leaves(column, std::iter::empty()).as_deref() else {
            return Ok(vec![]);
        };
        let name = self.files.blank.file_schema().field(column).name();
        let proof = |group: usize| is_all_dictionary(self.footer.row_group(group).column(leaf));
        let may_do = |group: &usize| {
            may_be_all_dictionary(self.footer.row_group(*group), name)
                && (self.files.is_local || proof(*group).is_some())
        };
        let groups: Vec<_> = groups
            .iter()
            .copied()
            .filter(may_do)
            .map(|group| (group, proof(group).is_some()))
            .collect();
        let parts = groups.iter().map(|(group, _)| (*group, ChunkPart::Dictionary)).collect();
        let Some(bytes) = self.bytes(&[leaf], parts).await? else { return Ok(vec![]) };
        let read = self.work(&bytes, move |this, bytes, scratch| {
            let (mut picked, mut sizes) = (Picked::new(this.files.memory.new_empty()), vec![]);
            for (group, is_proven) in groups {
                let mut chunk = this.chunk(group, leaf)?;
                if is_proven || uses_only_dictionary(bytes, &mut chunk)? {
                    let entries =
                        pick_dictionary(bytes, &chunk, chunk.rows / 2, scratch, &mut picked)?;
                    sizes.extend(entries.map(|entries| (group, entries)));
                }
            }
            Ok((picked, sizes))
        });
        let Some((picked, sizes)) = read.await?.filter(|(_, sizes)| !sizes.is_empty()) else {
            return Ok(vec![]);
        };
        let (entries, mut end) = (self.read_excerpt(&[column], vec![(leaf, picked)]).await?, 0);
        let next = |(group, size)| {
            end += size;
            (group, entries.column(0).slice(end - size, size))
        };
        Ok(sizes.into_iter().map(next).collect())
    }

    /// Takes a flag for each entry of a dictionary that [`Self::read_dictionaries`] gave, and clears
    /// those of the entries that some row uses.
    pub async fn clear_used(
        self: &Arc<Self>,
        column: usize,
        group: usize,
        mut flags: Vec<bool>,
    ) -> Result<Vec<bool>> {
        let declined = || exec_datafusion_err!("its dictionary indices cannot be read");
        let leaf = self.own_leaves(column, std::iter::once(group)).ok_or_else(declined)?[0];
        let bytes =
            self.bytes(&[leaf], vec![(group, ChunkPart::Whole)]).await?.ok_or_else(declined)?;
        let cleared = self.work(&bytes, move |this, bytes, scratch| {
            clear_used(bytes, &mut this.chunk(group, leaf)?, &mut flags, scratch).map(|()| flags)
        });
        cleared.await?.ok_or_else(declined)
    }
}
