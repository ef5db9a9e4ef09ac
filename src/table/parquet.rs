//! Parquet files as a [`Format`]. The work itself is in [`crate::parquet`].

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{ArrayRef, BooleanArray, RecordBatch, UInt32Array};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, exec_err};
use datafusion::parquet::file::metadata::ParquetMetaData;
use hashbrown::HashMap;
use parking_lot::Mutex;

use super::read_task::TableReader;
use super::{Batches, Block, Cost, Format, Fragment, Listed, RowExpr, Slice, Table, TimeRange};
use crate::parquet::file::OpenFile;
use crate::parquet::footer_reads::Footer;
use crate::parquet::footers::{self, footers_of};
use crate::parquet::prune::Pruner;

/// The cost of a read is judged from about this many blocks.
const BLOCKS_FOR_COSTS: usize = 16;
/// The number of a column's values is guessed from about this many.
const BLOCKS_FOR_GUESSES: usize = 500;
/// A parsed footer takes several times the memory of a skimmed one.
const MOST_KEPT_PARSED: usize = 1024;

/// The Parquet format, with a footer for each file. A cluster's executors get none, and read their
/// own.
#[derive(Debug, Default)]
pub struct Parquet {
    footers: Vec<Footer>,
    /// Whether a column's name in the table may not be its name in the footers.
    hides_names: bool,
    /// Some of the skimmed ones, parsed, and some of those that were read later.
    parsed: Mutex<HashMap<usize, Arc<ParquetMetaData>>>,
}

impl Parquet {
    pub(super) fn new(footers: Vec<Footer>, hides_names: bool) -> Self {
        Self { footers, hides_names, parsed: Mutex::default() }
    }

    /// The row groups of the files.
    pub(super) fn blocks(&self) -> Vec<Block> {
        Block::in_sequence(self.footers.iter().enumerate().flat_map(|(fragment, footer)| {
            (0..).zip(footer.lengths()).map(move |(index, rows)| (fragment, index, rows))
        }))
    }

    fn keep(&self, fragment: usize, footer: Arc<ParquetMetaData>) -> Arc<ParquetMetaData> {
        let mut parsed = self.parsed.lock();
        if parsed.len() == MOST_KEPT_PARSED {
            parsed.clear();
        }
        parsed.insert(fragment, Arc::clone(&footer));
        footer
    }

    /// `None` if it is unknown, or damaged. Opening its file then says which.
    fn footer(&self, fragment: usize) -> Option<Arc<ParquetMetaData>> {
        let known = self.parsed.lock().get(&fragment).cloned();
        known.or_else(|| match self.footers.get(fragment)? {
            Footer::Parsed(own) => Some(Arc::clone(own)),
            skimmed => {
                let parsed = skimmed.parse().ok()?;
                let is_alike = Footer::Parsed(Arc::clone(&parsed)).lengths() == skimmed.lengths();
                is_alike.then(|| self.keep(fragment, parsed))
            }
        })
    }

    /// A file's footer, if what it says under a name is about the table's column of that name.
    fn footer_by_name(&self, fragment: usize) -> Option<Arc<ParquetMetaData>> {
        (!self.hides_names).then(|| self.footer(fragment))?
    }

    /// A file's footer, which is read now if it is not known.
    pub(super) async fn read_footer(
        &self,
        reader: &TableReader,
        fragment: usize,
    ) -> Result<Arc<ParquetMetaData>> {
        if let Some(known) = self.footer(fragment) {
            return Ok(known);
        }
        let ((files, file), context) = (reader.file(fragment)?, &reader.shared.context);
        let (runtime, options) = (context.runtime_env(), context.session_config().options());
        let read = footers_of(&files.blank, files.access, &[file], &runtime, options).await?;
        Ok(self.keep(fragment, read[0].parse()?))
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
        let footer = self.read_footer(reader, fragment).await?;
        let (files, filter) = (Arc::clone(files), reader.pruning.as_ref());
        let file =
            OpenFile::open(files, file.clone(), footer, None, filter, &table.bounded).await?;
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
        let of_one_file = |blocks: &[Block]| {
            let (fragment, mut blocks) = (blocks[0].fragment, blocks.to_vec());
            let pruner = table.file(fragment).zip(self.footer(fragment));
            let pruner =
                pruner.map(|(own, footer)| Pruner::new(filter, own.scan, own.file, &footer));
            if let Some(Ok(pruner)) = pruner {
                let left = pruner.row_groups(&row_groups(&blocks));
                blocks.retain(|block| left.binary_search(&block.index).is_ok());
            }
            blocks
        };
        blocks.chunk_by(|a, b| a.fragment == b.fragment).flat_map(of_one_file).collect()
    }

    fn proves_no_nulls(&self, block: &Block, column: &str) -> bool {
        self.footer_by_name(block.fragment)
            .is_some_and(|footer| footers::proves_no_nulls(&footer, block.index, column))
    }

    fn number_ranges(&self, blocks: &[Block], column: &str) -> Option<[ArrayRef; 2]> {
        let ends = footers::number_ranges(&*self.footer_by_name(blocks[0].fragment)?, column)?;
        let groups = UInt32Array::from_iter_values(blocks.iter().map(|block| block.index as u32));
        let [least, greatest] = ends.map(|all| take(&all, &groups, None).ok());
        Some([least?, greatest?])
    }

    fn time_ranges(&self, blocks: &[Block], column: &str, of: &DataType) -> Vec<Option<TimeRange>> {
        let footer = self.footer_by_name(blocks[0].fragment);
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
        let footer = self.footer_by_name(block.fragment);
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
