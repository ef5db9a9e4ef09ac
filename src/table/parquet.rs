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
use datafusion::parquet::file::metadata::{PageIndexPolicy, ParquetMetaData};
use futures::{StreamExt, TryStreamExt};
use hashbrown::HashMap;
use parking_lot::Mutex;

use super::file_set::listing_of;
use super::read_task::TableReader;
use super::{
    Access, Batches, Block, Cost, Format, Fragment, Listed, RowExpr, Slice, Table, TimeRange,
};
use crate::parquet::file::OpenFile;
use crate::parquet::footer_reads::{Footer, read_footers};
use crate::parquet::footers;
use crate::parquet::prune::Pruner;

/// The cost of a read is judged from about this many blocks.
const BLOCKS_FOR_COSTS: usize = 16;
/// The number of a column's values is guessed from about this many.
const BLOCKS_FOR_GUESSES: usize = 500;
/// A parsed footer takes several times the memory of a skimmed one.
const MOST_KEPT_PARSED: usize = 1024;

/// The options of a table of listed files whose format can skip rows. It reads nothing to tell.
pub fn skippable_listing(provider: &dyn TableProvider) -> Option<&ListingOptions> {
    let options = listing_of(provider)?.options();
    options.format.downcast_ref::<ParquetFormat>().map(|_| options)
}

/// The Parquet format, with a footer for each file. A cluster's executors get none, and read their
/// own.
#[derive(Debug, Default)]
pub struct Parquet {
    footers: Vec<Footer>,
    /// Some of the skimmed ones, parsed.
    parsed: Mutex<HashMap<usize, Arc<ParquetMetaData>>>,
}

impl Parquet {
    pub(super) async fn read_footers(
        state: &SessionState,
        config: &FileScanConfig,
        access: Access,
        files: &[PartitionedFile],
    ) -> Result<(Self, Vec<Block>)> {
        let runtime = state.runtime_env();
        let read = async {
            let listed: Vec<_> = files.iter().map(|file| &file.object_meta).collect();
            let known = match access {
                Access::Reader => vec![None; files.len()],
                _ => {
                    read_footers(runtime, state.config_options(), &config.object_store_url, &listed)
                        .await?
                }
            };
            let unknown = files.iter().zip(&known).filter(|(_, footer)| footer.is_none());
            let reads: Vec<_> = unknown
                .map(|(file, _)| footers::read_footer(config, runtime, file, PageIndexPolicy::Skip))
                .collect();
            let at_once = state.config_options().execution.meta_fetch_concurrency.into();
            let others: Vec<_> =
                futures::stream::iter(reads).buffered(at_once).try_collect().await?;
            let mut others = others.into_iter().map(Footer::Parsed);
            Result::<Vec<_>>::Ok(
                known.into_iter().filter_map(|own| own.or_else(|| others.next())).collect(),
            )
        };
        let footers = read.await.inspect_err(|_| footers::forget_listings(runtime))?;
        let blocks =
            Block::in_sequence(footers.iter().enumerate().flat_map(|(fragment, footer)| {
                footer
                    .lengths()
                    .into_iter()
                    .enumerate()
                    .map(move |(index, rows)| (fragment, index, rows))
            }));
        Ok((Self { footers, parsed: Mutex::default() }, blocks))
    }

    /// `None` if it is unknown, or damaged. Opening its file then says which.
    fn footer(&self, fragment: usize) -> Option<Arc<ParquetMetaData>> {
        let footer = self.footers.get(fragment)?;
        if let Some(known) = self.parsed.lock().get(&fragment) {
            return Some(Arc::clone(known));
        }
        let is_as_skimmed =
            |own: &Arc<_>| Footer::Parsed(Arc::clone(own)).lengths() == footer.lengths();
        let (footer, mut parsed) = (footer.parse().ok().filter(is_as_skimmed)?, self.parsed.lock());
        if parsed.len() == MOST_KEPT_PARSED {
            parsed.clear();
        }
        parsed.insert(fragment, Arc::clone(&footer));
        Some(footer)
    }

    /// The footers of these blocks, each with its block's index.
    fn row_groups<'a>(
        &self,
        blocks: impl Iterator<Item = &'a Block>,
    ) -> Vec<(Arc<ParquetMetaData>, usize)> {
        blocks.filter_map(|block| Some((self.footer(block.fragment)?, block.index))).collect()
    }
}

fn row_groups(blocks: &[Block]) -> Vec<usize> {
    blocks.iter().map(|block| block.index).collect()
}

#[async_trait]
impl Format for Parquet {
    async fn open(&self, reader: &TableReader, fragment: usize) -> Result<Arc<dyn Fragment>> {
        let ((files, file), table) = (reader.file(fragment)?, &reader.table);
        let (context, mut footer) = (&files.shared.context, self.footer(fragment));
        let runtime = context.runtime_env();
        if footer.is_none() && files.access != Access::Reader {
            let (options, store) =
                (context.session_config().options(), &files.blank.object_store_url);
            let read =
                read_footers(&runtime, options, store, &[&file.object_meta]).await?.pop().flatten();
            footer = read.map(|own| own.parse()).transpose()?;
        }
        let footer = match footer {
            Some(known) => known,
            None => {
                footers::read_footer(&files.blank, &runtime, file, PageIndexPolicy::Skip).await?
            }
        };
        let (files, filter) = (Arc::clone(files), reader.pruning.as_ref());
        let file = OpenFile::open(files, file.clone(), footer, filter, &table.bounded).await?;
        let from_fragment =
            &table.blocks[table.blocks.partition_point(|block| block.fragment < fragment)..];
        let is_as_planned =
            from_fragment.iter().take_while(|block| block.fragment == fragment).all(|block| {
                let group = file.footer.row_groups().get(block.index);
                group.map(|group| group.num_rows() as u64) == block.rows
            });
        if !is_as_planned {
            return exec_err!("its row groups are not those that the query was planned with");
        }
        Ok(Arc::new(file))
    }

    fn can_skip(&self) -> bool {
        true
    }

    fn cost(&self, table: &Table, columns: &[usize]) -> Cost {
        let schema = table.scan.schema();
        let names: Vec<_> = columns.iter().map(|index| &schema.field(*index).name()[..]).collect();
        let some = table.blocks.iter().step_by(table.blocks.len() / BLOCKS_FOR_COSTS + 1);
        let groups = self.row_groups(some);
        Cost::of(groups.iter().map(|(footer, index)| (&**footer, *index)), &names, table.is_local())
    }

    fn may_pass(&self, table: &Table, blocks: &[Block], filter: &RowExpr) -> Vec<Block> {
        let fragment = blocks[0].fragment;
        let pruner = || {
            Pruner::new(filter, table.files()?, table.file(fragment)?, &self.footer(fragment)?).ok()
        };
        let Some(pruner) = pruner() else { return blocks.into() };
        let left = pruner.row_groups(&row_groups(blocks));
        blocks.iter().copied().filter(|block| left.binary_search(&block.index).is_ok()).collect()
    }

    fn proves_no_nulls(&self, block: &Block, column: &str) -> bool {
        self.footer(block.fragment)
            .is_some_and(|footer| footers::proves_no_nulls(&footer, block.index, column))
    }

    fn number_ranges(&self, fragment: usize, column: &str) -> Option<[ArrayRef; 2]> {
        footers::number_ranges(&*self.footer(fragment)?, column)
    }

    fn time_ranges(&self, blocks: &[Block], column: &str, of: &DataType) -> Vec<Option<TimeRange>> {
        let footer = self.footer(blocks[0].fragment);
        let footer = footer.as_ref().filter(|footer| footers::states_times_of(footer, column, of));
        let range = |block: &Block| {
            let (oldest, latest) = footers::time_range(footer?.row_group(block.index), column)?;
            Some(TimeRange { oldest, latest, is_exact: footers::states_exact_ends(footer?) })
        };
        blocks.iter().map(range).collect()
    }

    fn guess_distinct(&self, blocks: &[Block], column: &str) -> Option<f64> {
        let groups = self.row_groups(blocks.iter().step_by(blocks.len() / BLOCKS_FOR_GUESSES + 1));
        footers::guess_distinct(
            groups.iter().filter_map(|(footer, index)| footer.row_groups().get(*index)),
            column,
        )
    }

    fn may_have_dictionary(&self, block: &Block, column: &str) -> bool {
        let footer = self.footer(block.fragment);
        let group = footer.as_ref().and_then(|footer| footer.row_groups().get(block.index));
        group.is_some_and(|group| footers::may_be_all_dictionary(group, column))
    }
}

#[async_trait]
impl Fragment for OpenFile {
    fn read_slices(&self, columns: &[usize], slices: &[Slice]) -> Result<Batches> {
        let rows = |Slice { block, numbers }: &Slice| {
            numbers.start - block.first_row..numbers.end - block.first_row
        };
        let groups = slices.chunk_by(|a, b| a.block == b.block);
        let selected = groups.map(|own| (own[0].block.index, own.iter().map(rows).collect()));
        Ok(self.scan(columns, &selected.collect::<Vec<_>>()))
    }

    async fn read_rows(&self, columns: &[usize], rows: Vec<Listed>) -> Result<Vec<RecordBatch>> {
        let may_overflow = self.has_narrow_keys();
        let mut batches = vec![];
        for groups in rows.chunks(if may_overflow { 1 } else { rows.len() }) {
            batches.push(self.pick(columns, groups).await?);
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
