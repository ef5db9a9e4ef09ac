//! Tables of files, whose rows are numbered through the files in path order.

use std::collections::HashSet;
use std::slice::from_ref;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::common::Result;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfig, ParquetSource};
use datafusion::datasource::source::{DataSource, DataSourceExec};
use datafusion::execution::SessionState;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::union::UnionExec;
use futures::StreamExt;

use super::parquet::Parquet;
use super::read_task::TableReader;
use super::{Access, Batches, Block, Format, Fragment, RowExpr, Slice, Table, data_source};
use crate::parquet::files::{Files, reads_by_name, with_files};
use crate::parquet::footers::{footers_of, parquet_source};
use crate::parquet::prune::rules_out_partition;

/// Which of a scan's files to number, and how far to trust the scan.
#[derive(Clone, Copy)]
pub struct FileChoice<'a> {
    pub is_wanted: &'a (dyn Fn(&FileScanConfig, &PartitionedFile) -> bool + Sync),
    /// Whether DataFusion listed the files and set up their reader. A provider of the user's own
    /// may know them from a catalog, and may read them in its own way.
    pub is_stock: bool,
}

/// The scans of files that a plan is, or is a union of. `None` for any other plan.
pub fn scans_in(plan: &Arc<dyn ExecutionPlan>) -> Option<Vec<&FileScanConfig>> {
    if let Some(union) = plan.downcast_ref::<UnionExec>() {
        return Some(union.inputs().iter().map(scans_in).collect::<Option<Vec<_>>>()?.concat());
    }
    if plan.is::<EmptyExec>() { Some(vec![]) } else { Some(vec![data_source(plan)?]) }
}

pub fn files_of(scan: &FileScanConfig) -> impl Iterator<Item = &PartitionedFile> {
    scan.file_groups.iter().flat_map(FileGroup::iter)
}

/// Whether a scan may leave out rows of its files, as a table format's deletion vectors do.
fn hides_rows(scan: &FileScanConfig) -> bool {
    scan.limit.is_some()
        || scan.file_source.filter().is_some()
        || files_of(scan).any(|file| file.range.is_some() || !file.extensions.is_empty())
}

pub(super) fn access_to(store: &ObjectStoreUrl) -> Access {
    if *store == ObjectStoreUrl::local_filesystem() { Access::Local } else { Access::Store }
}

pub(super) async fn open(
    state: &SessionState,
    scans: &[&FileScanConfig],
    FileChoice { is_wanted, is_stock }: FileChoice<'_>,
) -> Result<Option<Table>> {
    let is_parquet = scans.iter().all(|scan| parquet_source(scan).is_some());
    if scans.iter().any(|scan| hides_rows(scan)) || scans.len() > 1 && !is_parquet {
        return Ok(None);
    }
    let has_reader = |scan: &FileScanConfig| {
        !is_stock
            && parquet_source(scan).and_then(ParquetSource::parquet_file_reader_factory).is_some()
    };
    let access = |scan: &&FileScanConfig| match has_reader(scan) {
        true => Access::Reader,
        false => access_to(&scan.object_store_url),
    };
    let access = scans.iter().map(access).max().unwrap_or_default();
    let (mut ordered, mut footers, mut hides_names, mut count) = (vec![], vec![], false, 0);
    for scan in scans {
        let mut files: Vec<_> =
            files_of(scan).filter(|file| is_wanted(scan, file)).cloned().collect();
        files.sort_by(|a, b| a.object_meta.location.cmp(&b.object_meta.location));
        // A catalog's time need not be the store's. A tag shows that both came from the store.
        for file in files.iter_mut().filter(|_| !is_stock && !has_reader(scan)) {
            if file.object_meta.e_tag.is_none() {
                file.object_meta.last_modified = Default::default();
            }
        }
        if is_parquet {
            let (listed, options) = (Vec::from_iter(&files), state.config_options());
            footers.extend(footers_of(scan, access, &listed, state.runtime_env(), options).await?);
        }
        hides_names |= files.iter().any(|file| !reads_by_name(scan, file));
        count += files.len();
        ordered.push(DataSourceExec::from_data_source(with_files(scan, files).build()) as _);
    }
    let scan = UnionExec::try_new(ordered)?;
    let table = if is_parquet {
        let format = Parquet::new(footers, hides_names);
        let blocks = format.blocks();
        Table::new(format, scan, blocks)
    } else {
        Table::new(WholeFiles, scan, (0..count).map(Block::unmeasured).collect())
    };
    Ok(Some(Table { access, ..table }))
}

/// One of a table's files, with its scan.
pub struct FileInScan<'a> {
    pub file: &'a PartitionedFile,
    pub scan: &'a FileScanConfig,
    /// Where that is among [`Table::scans`].
    pub position: usize,
}

impl Table {
    /// Its scans of files: none, one, or those of a union.
    pub fn scans(&self) -> impl Iterator<Item = &FileScanConfig> {
        let union = self.scan.downcast_ref::<UnionExec>();
        union.map_or(from_ref(&self.scan), |union| union.inputs()).iter().filter_map(data_source)
    }

    pub fn is_of_files(&self) -> bool {
        self.scans().next().is_some()
    }

    pub fn file(&self, mut fragment: usize) -> Option<FileInScan<'_>> {
        self.scans().enumerate().find_map(|(position, scan)| {
            let files = scan.file_groups.first()?.files();
            let file = files.get(fragment);
            fragment = fragment.saturating_sub(files.len());
            file.map(|file| FileInScan { file, scan, position })
        })
    }

    /// A rough count of a column's values. It may only steer the choice of a strategy.
    pub fn guess_distinct(&self, column: &str) -> Option<f64> {
        let value = |blocks: &[Block]| {
            let FileInScan { file, scan, .. } = self.file(blocks[0].fragment)?;
            let key = scan.table_partition_cols().iter().position(|field| field.name() == column);
            file.partition_values.get(key?)
        };
        match self.fragments().map(value).collect::<Option<HashSet<_>>>() {
            Some(values) if !values.is_empty() => Some(values.len() as f64),
            _ => self.format.guess_distinct(&self.blocks, column),
        }
    }

    /// Whether a file's partition values alone fail `filter`.
    pub(super) fn rules_out_fragment(&self, fragment: usize, filter: &RowExpr) -> bool {
        self.file(fragment).is_some_and(|own| rules_out_partition(filter, own.scan, own.file))
    }
}

/// Files that DataFusion reads from start to end, such as CSV, JSON and encrypted Parquet.
#[derive(Debug)]
pub struct WholeFiles;

#[async_trait]
impl Format for WholeFiles {
    async fn open(&self, reader: &TableReader, fragment: usize) -> Result<Arc<dyn Fragment>> {
        let (files, file) = reader.file(fragment)?;
        Ok(Arc::new(WholeFile(Arc::clone(files), file.clone())))
    }

    fn is_slow_to_read(&self) -> bool {
        true
    }
}

struct WholeFile(Arc<Files>, PartitionedFile);

impl Fragment for WholeFile {
    fn read_slices(&self, columns: &[usize], _: &[Slice]) -> Result<Batches> {
        let Self(files, file) = self;
        Ok(files
            .scan_of(file.clone(), columns)?
            .open(0, Arc::clone(&files.shared.context))?
            .boxed())
    }
}
