//! Where a table's rows are stored, which gives each of them a place.
//!
//! Rows are numbered through the files in path order, or through a memory table's partitions. A
//! file whose length is unknown until it is read, such as CSV, starts at a multiple of 2^40.

use std::sync::Arc;

use datafusion::catalog::{Session, TableProvider};
use datafusion::common::Result;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfig, FileScanConfigBuilder};
use datafusion::datasource::source::DataSourceExec;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::parquet::file::metadata::ParquetMetaData;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::memory::LazyMemoryExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use futures::{StreamExt, TryStreamExt};

use super::footers::{parquet_source, read_footer};
use super::session_state;

const PLACES_PER_FILE: u64 = 1 << 40;

/// Consecutive rows that can be read alone.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Block {
    /// The index of its file, or of its partition.
    pub part: usize,
    pub row_group: Option<usize>,
    pub first_place: u64,
    pub rows: Option<u64>,
}

#[derive(Clone, Debug)]
pub struct Origin {
    /// A scan of every column. Over files, it lists them in order in one group.
    pub scan: Arc<dyn ExecutionPlan>,
    pub blocks: Vec<Block>,
    /// One for each file, if they are Parquet.
    pub footers: Vec<Arc<ParquetMetaData>>,
}

fn data_source<T: datafusion::datasource::source::DataSource>(
    scan: &Arc<dyn ExecutionPlan>,
) -> Option<&T> {
    scan.downcast_ref::<DataSourceExec>()?.data_source().downcast_ref()
}

pub fn file_config(scan: &Arc<dyn ExecutionPlan>) -> Option<&FileScanConfig> {
    data_source(scan)
}

/// The same scan over other files, with no claim about their order.
pub fn with_files(config: &FileScanConfig, files: Vec<PartitionedFile>) -> FileScanConfigBuilder {
    FileScanConfigBuilder::from(config.clone())
        .with_file_groups(vec![FileGroup::new(files)])
        .with_output_ordering(vec![])
        .with_output_partitioning(None)
}

/// DataFusion keeps a folder's listing for good, so a file that has changed would fail every query.
pub fn forget_listings(runtime: &RuntimeEnv) {
    runtime.cache_manager.get_list_files_cache().inspect(|listings| listings.clear());
}

/// Numbers blocks of known length one after another.
fn consecutive(lengths: impl Iterator<Item = (usize, Option<usize>, u64)>) -> Vec<Block> {
    let mut next = 0u64;
    let block = |(part, row_group, rows)| {
        let first_place = next;
        next = next.saturating_add(rows);
        Block { part, row_group, first_place, rows: Some(rows) }
    };
    lengths.map(block).filter(|block| block.rows != Some(0)).collect()
}

fn of_unknown_length(parts: usize) -> Vec<Block> {
    (0..parts)
        .map(|part| Block {
            part,
            row_group: None,
            first_place: part as u64 * PLACES_PER_FILE,
            rows: None,
        })
        .collect()
}

impl Origin {
    /// `None` if the table's rows have no stable order that we know of.
    pub async fn of(session: &dyn Session, table: &dyn TableProvider) -> Result<Option<Self>> {
        // The footers are read below, and DataFusion's own error would not name a damaged file.
        let mut state = session_state(session)?.clone();
        state.config_mut().options_mut().execution.collect_statistics = false;
        let scan = table.scan(&state, None, &[], None).await?;
        if let Some(config) = file_config(&scan) {
            return Self::of_files(session, config).await;
        }
        let blocks = if let Some(memory) =
            data_source::<MemorySourceConfig>(&scan).filter(|_| scan.fetch().is_none())
        {
            let rows = memory
                .partitions()
                .iter()
                .map(|batches| batches.iter().map(|batch| batch.num_rows() as u64).sum());
            consecutive(rows.enumerate().map(|(part, rows)| (part, None, rows)))
        } else if scan.is::<LazyMemoryExec>() && !scan.boundedness().is_unbounded() {
            of_unknown_length(scan.output_partitioning().partition_count())
        } else if scan.is::<EmptyExec>() {
            vec![]
        } else {
            return Ok(None);
        };
        Ok(Some(Self { scan, blocks, footers: vec![] }))
    }

    async fn of_files(session: &dyn Session, config: &FileScanConfig) -> Result<Option<Self>> {
        let mut files: Vec<_> =
            config.file_groups.iter().flat_map(FileGroup::iter).cloned().collect();
        // A table format may hide rows of its files, as deletion vectors do.
        let hides_rows = config.limit.is_some()
            || config.file_source.filter().is_some()
            || files.iter().any(|file| file.range.is_some() || !file.extensions.is_empty());
        if hides_rows {
            return Ok(None);
        }
        files.sort_by(|a, b| a.object_meta.location.cmp(&b.object_meta.location));
        let (mut blocks, mut footers) = (of_unknown_length(files.len()), vec![]);
        if parquet_source(config).is_some() {
            let reads: Vec<_> = files
                .iter()
                .map(|file| read_footer(config, session.runtime_env(), file, false))
                .collect();
            let concurrency = session.config_options().execution.meta_fetch_concurrency;
            footers = futures::stream::iter(reads)
                .buffered(concurrency.into())
                .try_collect::<Vec<_>>()
                .await
                .inspect_err(|_| forget_listings(session.runtime_env()))?;
            blocks = consecutive(footers.iter().enumerate().flat_map(|(part, footer)| {
                let row_groups = footer.row_groups().iter().enumerate();
                row_groups
                    .map(move |(index, group)| (part, Some(index), group.num_rows().max(0) as u64))
            }));
        }
        Ok(Some(Self {
            scan: DataSourceExec::from_data_source(with_files(config, files).build()),
            blocks,
            footers,
        }))
    }

    pub fn is_parquet(&self) -> bool {
        !self.footers.is_empty()
    }

    /// `None` if some block's length is unknown.
    pub fn rows(&self) -> Option<u64> {
        self.blocks.iter().try_fold(0u64, |rows, block| rows.checked_add(block.rows?))
    }
}
