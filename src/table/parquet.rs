//! Parquet files as a [`Format`]. The work itself is in [`crate::parquet`].

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{ArrayRef, BooleanArray, RecordBatch};
use datafusion::arrow::datatypes::DataType;
use datafusion::catalog::TableProvider;
use datafusion::common::{Result, exec_err};
use datafusion::datasource::file_format::parquet::ParquetFormat;
use datafusion::datasource::listing::{ListingOptions, PartitionedFile};
use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::execution::SessionState;
use datafusion::parquet::file::metadata::{ParquetMetaData, RowGroupMetaData};
use futures::{StreamExt, TryStreamExt};

use super::file_set::listing_of;
use super::read_task::TableReader;
use super::{Batches, Block, Cost, Format, Listed, Part, RowExpr, Slice, Table, TimeRange};
use crate::parquet::file::OpenFile;
use crate::parquet::footers;
use crate::parquet::prune::Pruner;

/// The cost of a read is judged from about this many blocks.
const BLOCKS_FOR_COSTS: usize = 16;

/// The options of a table of listed files whose format can skip rows. It reads nothing to tell.
pub fn skippable_listing(provider: &dyn TableProvider) -> Option<&ListingOptions> {
    let options = listing_of(provider)?.options();
    options.format.downcast_ref::<ParquetFormat>().map(|_| options)
}

/// The Parquet format, with a footer for each file. A cluster's executors get none, and need none.
#[derive(Debug, Default)]
pub struct Parquet(Vec<Arc<ParquetMetaData>>);

impl Parquet {
    pub(super) async fn read_footers(
        state: &SessionState,
        config: &FileScanConfig,
        files: &[PartitionedFile],
    ) -> Result<(Self, Vec<Block>)> {
        let runtime = state.runtime_env();
        let reads: Vec<_> =
            files.iter().map(|file| footers::read_footer(config, runtime, file, false)).collect();
        let footers: Vec<_> = futures::stream::iter(reads)
            .buffered(state.config_options().execution.meta_fetch_concurrency.into())
            .try_collect()
            .await
            .inspect_err(|_| footers::forget_listings(runtime))?;
        let blocks = Block::in_sequence(footers.iter().enumerate().flat_map(|(part, footer)| {
            let groups = footer.row_groups().iter().enumerate();
            groups.map(move |(index, group)| (part, index, group.num_rows().max(0) as u64))
        }));
        Ok((Self(footers), blocks))
    }

    fn row_group(&self, block: &Block) -> Option<&RowGroupMetaData> {
        self.0.get(block.part)?.row_groups().get(block.index)
    }
}

fn row_groups(blocks: &[Block]) -> Vec<usize> {
    blocks.iter().map(|block| block.index).collect()
}

#[async_trait]
impl Format for Parquet {
    async fn open(&self, reader: &TableReader, part: usize) -> Result<Arc<dyn Part>> {
        let ((files, file), table) = (reader.file(part)?, &reader.table);
        let (files, filter) = (Arc::clone(files), reader.pruning.as_ref());
        let file =
            OpenFile::open(files, file.clone(), filter, &table.bounded, reader.skips).await?;
        let from_part = &table.blocks[table.blocks.partition_point(|block| block.part < part)..];
        let is_as_planned = from_part.iter().take_while(|block| block.part == part).all(|block| {
            let group = file.footer.row_groups().get(block.index);
            group.map(|group| group.num_rows() as u64) == block.rows
        });
        if !is_as_planned {
            return exec_err!("its row groups are not those that the query was planned with");
        }
        Ok(Arc::new(Arc::new(file)))
    }

    fn can_skip(&self) -> bool {
        true
    }

    fn cost(&self, table: &Table, columns: &[usize]) -> Cost {
        let schema = table.scan.schema();
        let names: Vec<_> = columns.iter().map(|index| &schema.field(*index).name()[..]).collect();
        let some = table.blocks.iter().step_by(table.blocks.len() / BLOCKS_FOR_COSTS + 1);
        let groups = some.filter_map(|block| Some((&**self.0.get(block.part)?, block.index)));
        Cost::of(groups, &names, table.is_local)
    }

    fn may_pass(&self, table: &Table, blocks: &[Block], filter: &RowExpr) -> Vec<Block> {
        let part = blocks[0].part;
        let pruner =
            || Pruner::new(filter, table.files()?, table.file(part)?, self.0.get(part)?).ok();
        let Some(pruner) = pruner() else { return blocks.into() };
        let left = pruner.row_groups(&row_groups(blocks));
        blocks.iter().copied().filter(|block| left.binary_search(&block.index).is_ok()).collect()
    }

    fn proves_no_nulls(&self, block: &Block, column: &str) -> bool {
        let footer = self.0.get(block.part);
        footer.is_some_and(|footer| footers::proves_no_nulls(footer, block.index, column))
    }

    fn number_ranges(&self, part: usize, column: &str) -> Option<[ArrayRef; 2]> {
        footers::number_ranges(self.0.get(part)?, column)
    }

    fn time_ranges(&self, blocks: &[Block], column: &str, of: &DataType) -> Vec<Option<TimeRange>> {
        let footer = self.0.get(blocks[0].part);
        let footer = footer.filter(|footer| footers::states_times_of(footer, column, of));
        let range = |block: &Block| {
            let (oldest, latest) = footers::time_range(footer?.row_group(block.index), column)?;
            Some(TimeRange { oldest, latest, is_exact: footers::states_exact_ends(footer?) })
        };
        blocks.iter().map(range).collect()
    }

    fn guess_distinct(&self, blocks: &[Block], column: &str) -> Option<f64> {
        footers::guess_distinct(blocks.iter().filter_map(|block| self.row_group(block)), column)
    }

    fn may_have_dictionary(&self, block: &Block, column: &str) -> bool {
        self.row_group(block).is_some_and(|group| footers::may_be_all_dictionary(group, column))
    }
}

#[async_trait]
impl Part for Arc<OpenFile> {
    fn read_slices(&self, columns: &[usize], slices: &[Slice]) -> Result<Batches> {
        let rows = |Slice { block, numbers }: &Slice| {
            numbers.start - block.first_row..numbers.end - block.first_row
        };
        let groups = slices.chunk_by(|a, b| a.block == b.block);
        let selected = groups.map(|own| (own[0].block.index, own.iter().map(rows).collect()));
        self.scan(columns, &selected.collect::<Vec<_>>())
    }

    async fn read_rows(&self, columns: &[usize], rows: Vec<Listed>) -> Result<Vec<RecordBatch>> {
        let count: usize = rows.iter().map(|(_, rows)| rows.len()).sum();
        let may_overflow = count > i8::MAX as usize && self.has_narrow_keys();
        let mut batches = vec![];
        for groups in rows.chunks(if may_overflow { 1 } else { rows.len() }) {
            batches.push(self.pick(columns, groups.into()).await?);
        }
        Ok(batches)
    }

    async fn may_pass(&self, blocks: &[Block]) -> Result<Vec<Slice>> {
        let Some(selected) = self.prune(&row_groups(blocks)).await? else {
            return Ok(blocks.iter().map(Block::whole).collect());
        };
        let slices = selected.into_iter().flat_map(|(group, ranges)| {
            let block = blocks[blocks.partition_point(|block| block.index < group)];
            let numbers =
                move |rows: Range<u64>| block.first_row + rows.start..block.first_row + rows.end;
            ranges.into_iter().map(move |rows| Slice { block, numbers: numbers(rows) })
        });
        Ok(slices.filter(|slice| slice.rows() > 0).collect())
    }

    fn check_statistics(&self, block: &Block, rows: &RecordBatch) -> Result<()> {
        self.check_ranges(block.index, rows)
    }

    async fn dictionaries(
        &self,
        column: usize,
        blocks: &[Block],
    ) -> Result<Vec<(usize, ArrayRef)>> {
        self.read_dictionaries(column, &row_groups(blocks)).await
    }

    async fn used_entries(
        &self,
        column: usize,
        block: usize,
        wanted: &[bool],
    ) -> Result<BooleanArray> {
        let unused = self.clear_used(column, block, wanted.into()).await?;
        Ok(wanted.iter().zip(unused).map(|(wanted, unused)| *wanted && !unused).collect())
    }
}
