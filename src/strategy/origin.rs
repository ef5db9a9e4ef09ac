//! Where a table's rows are stored, which gives each of them a place.
//!
//! Rows are numbered through the files in path order, or through a memory table's partitions. A
//! file whose length is unknown until it is read, such as CSV, starts at a multiple of 2^40.

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::Result;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfig};
use datafusion::datasource::source::DataSourceExec;
use datafusion::execution::SessionState;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::logical_expr::Expr;
use datafusion::parquet::file::metadata::{ParquetMetaData, RowGroupMetaData};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::memory::LazyMemoryExec;
use futures::{StreamExt, TryStreamExt};

use crate::parquet::cost::Cost;
use crate::parquet::files::with_files;
use crate::parquet::footers::{forget_listings, parquet_source, read_footer};
use crate::parquet::prune::{Pruner, rules_out_partition};
use crate::scan::blocks::{Block, Columns, RowExpr, Stored, data_source};
use crate::scan::file_set::listing_of;

const PLACES_PER_FILE: u64 = 1 << 40;
/// The cost of a read is judged from about this many blocks.
const BLOCKS_FOR_COSTS: usize = 16;

#[derive(Clone, Debug)]
pub struct Origin {
    pub stored: Stored,
    /// One for each file, if they are Parquet.
    pub footers: Arc<[Arc<ParquetMetaData>]>,
}

/// Numbers blocks of known length one after another.
fn consecutive(lengths: impl Iterator<Item = (usize, Option<usize>, u64)>) -> Vec<Block> {
    let mut next = 0u64;
    let block = |(part, row_group, rows)| {
        let first_place = next;
        next = next.saturating_add(rows);
        Block { part, row_group, first_place, rows: Some(next - first_place) }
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
    /// Numbers the rows of the partitions that pass `partition_filters`. `None` if the table's rows
    /// have no stable order that we know of.
    pub async fn of(
        state: &SessionState,
        table: &dyn TableProvider,
        partition_filters: &[Expr],
    ) -> Result<Option<Self>> {
        // The footers are read below, and DataFusion's own error would not name a damaged file.
        let mut state = state.clone();
        state.config_mut().options_mut().execution.collect_statistics = false;
        let scan = table.scan(&state, None, partition_filters, None).await?;
        if let Some(config) = data_source::<FileScanConfig>(&scan) {
            let is_local = listing_of(table).is_some()
                && config.object_store_url == ObjectStoreUrl::local_filesystem();
            return Self::of_files(&state, config, is_local).await;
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
        Ok(Some(Self {
            stored: Stored { scan, blocks, is_local: true, pruning: None, bounded: vec![] },
            footers: [].into(),
        }))
    }

    async fn of_files(
        state: &SessionState,
        config: &FileScanConfig,
        is_local: bool,
    ) -> Result<Option<Self>> {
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
                .map(|file| read_footer(config, state.runtime_env(), file, false))
                .collect();
            let concurrency = state.config_options().execution.meta_fetch_concurrency;
            footers = futures::stream::iter(reads)
                .buffered(concurrency.into())
                .try_collect::<Vec<_>>()
                .await
                .inspect_err(|_| forget_listings(state.runtime_env()))?;
            blocks = consecutive(footers.iter().enumerate().flat_map(|(part, footer)| {
                let row_groups = footer.row_groups().iter().enumerate();
                row_groups
                    .map(move |(index, group)| (part, Some(index), group.num_rows().max(0) as u64))
            }));
        }
        let scan = DataSourceExec::from_data_source(with_files(config, files).build());
        Ok(Some(Self {
            stored: Stored { scan, blocks, is_local, pruning: None, bounded: vec![] },
            footers: footers.into(),
        }))
    }

    /// Drops the blocks that partition values or statistics rule out. The rest keep their places.
    pub fn prune(&mut self, filter: RowExpr) {
        let Some(config) = self.stored.files() else { return };
        let (mut kept, mut by_statistics) = (vec![], false);
        for blocks in self.stored.blocks.chunk_by(|a, b| a.part == b.part) {
            let (file, footer) =
                (&config.file_groups[0].files()[blocks[0].part], self.footers.get(blocks[0].part));
            if rules_out_partition(&filter, config, file) {
                continue;
            }
            let groups: Vec<_> = blocks.iter().filter_map(|block| block.row_group).collect();
            let left = footer.and_then(|footer| {
                Some(Pruner::new(&filter, config, file, footer).ok()?.row_groups(&groups))
            });
            let is_left = |block: &&Block| {
                left.as_ref()
                    .zip(block.row_group)
                    .is_none_or(|(left, group)| left.binary_search(&group).is_ok())
            };
            by_statistics |= left.as_ref().is_some_and(|left| left.len() < groups.len());
            kept.extend(blocks.iter().filter(is_left));
        }
        if by_statistics {
            self.stored.bounded.extend(collect_columns(&filter).iter().map(Column::index));
        }
        (self.stored.blocks, self.stored.pruning) = (kept, Some(filter));
    }

    /// The same table with only these of its blocks.
    pub fn with_blocks(&self, blocks: Vec<Block>) -> Self {
        Self {
            stored: Stored { blocks, ..self.stored.clone() },
            footers: Arc::clone(&self.footers),
        }
    }

    pub fn is_parquet(&self) -> bool {
        !self.footers.is_empty()
    }

    /// `None` if some block's length is unknown.
    pub fn rows(&self) -> Option<u64> {
        self.stored.blocks.iter().try_fold(0u64, |rows, block| rows.checked_add(block.rows?))
    }

    pub fn block_rows(&self) -> impl Iterator<Item = u64> + Clone {
        self.stored.blocks.iter().filter_map(|block| block.rows)
    }

    pub fn row_group(&self, block: &Block) -> Option<&RowGroupMetaData> {
        self.footers.get(block.part)?.row_groups().get(block.row_group?)
    }

    /// These columns of the table, in any order and with repeats.
    pub fn columns(&self, indices: impl IntoIterator<Item = usize>) -> Columns {
        let (mut indices, schema): (Vec<_>, _) =
            (indices.into_iter().collect(), self.stored.schema());
        indices.sort_unstable();
        indices.dedup();
        let names: Vec<_> =
            indices.iter().map(|index| schema.field(*index).name().as_str()).collect();
        let some =
            self.stored.blocks.iter().step_by(self.stored.blocks.len() / BLOCKS_FOR_COSTS + 1);
        let groups =
            some.filter_map(|block| Some((&**self.footers.get(block.part)?, block.row_group?)));
        Columns { cost: Cost::of(groups, &names, self.stored.is_local), indices }
    }
}
