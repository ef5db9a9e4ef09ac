//! The reads of one file. Columns are given by their indices in the table, ascending.

use std::ops::Range;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::compute::concat_batches;
use datafusion::common::{Result, exec_err, internal_datafusion_err};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::parquet::{ParquetAccessPlan, RowGroupAccess};
use datafusion::datasource::source::DataSource;
use datafusion::parquet::arrow::arrow_reader::RowSelection;
use datafusion::parquet::file::metadata::ParquetMetaData;
use datafusion::physical_expr::PhysicalExpr;
use futures::stream::BoxStream;
use futures::{StreamExt, TryFutureExt, TryStreamExt};
use tokio::sync::OnceCell;

use super::files::{Files, reads_by_name, spawned};
use super::footers::{parquet_source, with_page_index};
use super::mapping::ColumnMapping;
use super::nested::NestedByName;
use super::prune::{Pruner, Selected};
use super::ranges::StatedRanges;
use super::view::{Backing, View, footer_like, some_row_groups, with_keys_for};
use crate::columns::widening::has_narrow_keys;

/// A stream of batches with no schema of its own.
pub type Batches = BoxStream<'static, Result<RecordBatch>>;
/// Some rows of one row group: its index, and ascending rows within it.
pub type Listed = (usize, Vec<u32>);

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

/// One Parquet file, with its footer. Its [sparse](super::sparse) reads are in a file of their own.
#[derive(Clone)]
pub struct OpenFile {
    pub(super) files: Arc<Files>,
    pub(super) file: PartitionedFile,
    pub footer: Arc<ParquetMetaData>,
    /// Whether that has the table's names in place of the file's.
    is_mapped: bool,
    /// As it is in the file, with no keys widened and no names changed.
    stored: Arc<ParquetMetaData>,
    /// That with its whole page index, which is read only for DataFusion's reader or for a filter.
    indexed: Arc<OnceCell<Arc<ParquetMetaData>>>,
    pruner: Option<Arc<Pruner>>,
    stated: Arc<[StatedRanges]>,
}

impl OpenFile {
    /// `filter` is for [`Self::prune`], and the `bounded` columns for [`Self::check_ranges`].
    pub async fn open(
        files: Arc<Files>,
        file: PartitionedFile,
        mut footer: Arc<ParquetMetaData>,
        mapping: Option<&ColumnMapping>,
        filter: Option<&Arc<dyn PhysicalExpr>>,
        bounded: &[usize],
    ) -> Result<Self> {
        if filter.is_some() {
            footer = with_page_index(&files, &file, footer).await?;
        }
        let indexed = Arc::new(OnceCell::new_with(filter.map(|_| Arc::clone(&footer))));
        let stored = Arc::clone(&footer);
        let footer = match mapping {
            Some(mapping) => mapping.renamed(&footer)?,
            None => with_keys_for(files.blank.file_schema(), footer),
        };
        // A filter that does not fit the file prunes nothing, and fails where it is applied.
        let pruner = filter.and_then(|filter| {
            Pruner::new(filter, &files.blank, &file, &footer).ok().map(Arc::new)
        });
        let stated = |column: &usize| StatedRanges::of(&footer, files.stored_field(*column)?);
        let bounded = bounded.iter().filter(|_| reads_by_name(&files.blank, &file));
        let (stated, is_mapped) = (bounded.filter_map(stated).collect(), mapping.is_some());
        Ok(Self { files, file, footer, is_mapped, stored, indexed, pruner, stated })
    }

    /// The same file, as if it had no page index.
    pub(super) fn without_page_index(&self) -> Self {
        let footer = Arc::new(footer_like(&self.footer, self.footer.row_groups().to_vec()).build());
        Self {
            indexed: Arc::new(Arc::clone(&footer).into()),
            stored: Arc::clone(&footer),
            footer,
            ..self.clone()
        }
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
        Ok(View { footer, backing: Backing::of(&self.files, &self.file)? })
    }

    /// The rows of `groups` that may pass the filter, or `None` if there is no way to tell.
    pub async fn prune(&self, groups: &[usize]) -> Result<Option<Vec<Selected>>> {
        let Some(pruner) = &self.pruner else { return Ok(None) };
        let reader = || self.view(Arc::clone(&self.footer)).map(View::reader);
        pruner.rows(groups, reader).await.map(Some)
    }

    /// Runs DataFusion's reader.
    pub(super) fn read_view(
        &self,
        columns: &[usize],
        view: View,
        file: PartitionedFile,
        batch_rows: Option<usize>,
    ) -> Result<Batches> {
        let mut scan = self.files.scan_of(file, columns)?;
        let source = parquet_source(&scan)
            .ok_or_else(|| internal_datafusion_err!("the table is not Parquet"))?;
        scan.file_source =
            Arc::new(source.clone().with_parquet_file_reader_factory(Arc::new(view)));
        scan.batch_size = batch_rows;
        if self.is_mapped {
            scan.expr_adapter_factory = Some(Arc::new(NestedByName));
        }
        let batches =
            AssertUnwindSafe(scan.open(0, Arc::clone(&self.files.shared.context))?).catch_unwind();
        Ok(batches
            .map(|batch| {
                batch.unwrap_or_else(|_| exec_err!("it is damaged: a page cannot be decoded"))
            })
            .boxed())
    }

    /// Decodes whole pages, and so suits many rows.
    pub fn scan(&self, columns: &[usize], selected: &[Selected]) -> Batches {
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
        let (this, columns, access) =
            (self.clone(), columns.to_vec(), selected.iter().map(access).collect::<Vec<_>>());
        let groups: Vec<_> = selected.iter().map(|(group, _)| *group).collect();
        let batches = async move {
            let mut indexed = &this.stored;
            if access.iter().any(|own| *own != RowGroupAccess::Scan) {
                // A task of its own, since the file's other readers wait for it.
                let (files, file, footer, cell) = (
                    Arc::clone(&this.files),
                    this.file.clone(),
                    Arc::clone(indexed),
                    Arc::clone(&this.indexed),
                );
                let read = async move {
                    cell.get_or_try_init(|| with_page_index(&files, &file, footer)).await.map(drop)
                };
                spawned(read).await?;
                indexed = this.indexed.get().unwrap_or(indexed);
            }
            let view = this.view(some_row_groups(&this.footer, indexed, &groups))?;
            this.read_view(
                &columns,
                view,
                this.file.clone().with_extension(ParquetAccessPlan::new(access)),
                None,
            )
        };
        batches.try_flatten_stream().boxed()
    }

    pub(super) async fn in_one_batch(
        &self,
        columns: &[usize],
        batches: Batches,
        rows: usize,
    ) -> Result<RecordBatch> {
        let batches: Vec<_> = batches.try_collect().await?;
        let batch = match &batches[..] {
            [] => RecordBatch::new_empty(Arc::new(self.files.schema.project(columns)?)),
            [only] => only.clone(),
            [first, ..] => concat_batches(&first.schema(), &batches)?,
        };
        if batch.num_rows() == rows {
            Ok(batch)
        } else {
            exec_err!("it has other rows than its footer says")
        }
    }

    pub(super) async fn scan_listed(
        &self,
        columns: &[usize],
        listed: &[Listed],
    ) -> Result<RecordBatch> {
        let ranges =
            |(group, rows): &Listed| (*group, runs_of(rows.iter().map(|row| u64::from(*row))));
        let batches = self.scan(columns, &listed.iter().map(ranges).collect::<Vec<_>>());
        self.in_one_batch(columns, batches, listed.iter().map(|(_, rows)| rows.len()).sum()).await
    }
}
