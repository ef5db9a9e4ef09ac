//! The one interface between sampling and storage.
//!
//! A [`Table`] numbers its rows from 0, and holds them in [`Block`]s. Its [`Format`] says what
//! statistics prove of those, and opens each [`Fragment`] to read some columns of some rows. A new
//! kind of table implements those two traits, and [`Table::of_scan`] learns to recognise it.
//!
//! | format | a fragment | a block | skips rows |
//! | --- | --- | --- | --- |
//! | [`parquet`] | a file | a row group | yes |
//! | a [`manifest`] of Parquet files | a file, less its deleted rows | up to a million of those left | yes |
//! | [`files`] of any other kind | a file | the whole file | no |
//! | [`memory`] and generators | a partition | the whole partition | no |
//!
//! Callers read through [`read_task`]s, and get [`rows`] that know their numbers.

use std::any::Any;
use std::fmt::Debug;
use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{ArrayRef, BooleanArray, RecordBatch};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, internal_err};
use datafusion::datasource::source::{DataSource, DataSourceExec};
use datafusion::execution::SessionState;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_plan::ExecutionPlan;

pub(crate) mod file_set;
pub(crate) mod files;
pub(crate) mod manifest;
pub(crate) mod memory;
pub(crate) mod parquet;
pub(crate) mod read_task;
pub(crate) mod rows;

pub use crate::parquet::cost::{Cost, ROWS_PER_PICK};
pub use crate::parquet::file::{Batches, Listed};
pub use crate::parquet::files::Access;
use files::FileChoice;
use read_task::TableReader;

/// A physical expression over a table's columns.
pub type RowExpr = Arc<dyn PhysicalExpr>;

/// A fragment whose length is unknown until it is read, such as a CSV file, gets this many row
/// numbers.
const NUMBERS_PER_UNMEASURED_FRAGMENT: u64 = 1 << 40;

/// Consecutive rows that can be read alone.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Block {
    pub fragment: usize,
    /// Where it is in its fragment, in the format's own terms. It ascends with the rows.
    pub index: usize,
    pub first_row: u64,
    pub rows: Option<u64>,
}

impl Block {
    /// A block of unknown length has all the row numbers that follow.
    pub fn numbers(&self) -> Range<u64> {
        self.first_row..self.rows.map_or(u64::MAX, |rows| self.first_row + rows)
    }

    pub fn whole(&self) -> Slice {
        Slice { block: *self, numbers: self.numbers() }
    }

    /// Numbers the rows of blocks, each given as its fragment, its index and its length.
    fn in_sequence(lengths: impl Iterator<Item = (usize, usize, u64)>) -> Vec<Self> {
        let mut next = 0u64;
        let block = |(fragment, index, rows)| {
            let first_row = next;
            next = next.saturating_add(rows);
            Self { fragment, index, first_row, rows: Some(next - first_row) }
        };
        lengths.map(block).filter(|block| block.rows != Some(0)).collect()
    }

    fn unmeasured(fragment: usize) -> Self {
        Self {
            fragment,
            index: 0,
            first_row: fragment as u64 * NUMBERS_PER_UNMEASURED_FRAGMENT,
            rows: None,
        }
    }
}

/// Consecutive rows of one block.
#[derive(Clone, Debug)]
pub struct Slice {
    pub block: Block,
    pub numbers: Range<u64>,
}

impl Slice {
    pub fn rows(&self) -> u64 {
        self.numbers.end - self.numbers.start
    }
}

/// Some of a table's columns, by their indices in ascending order, and the cost of reading them.
#[derive(Clone, Debug)]
pub struct Columns {
    pub indices: Vec<usize>,
    pub cost: Cost,
}

/// Bounds on the times of one column in one block, in the column's own ticks.
#[derive(Clone, Copy)]
pub struct TimeRange {
    pub oldest: i64,
    pub latest: i64,
    /// Whether some row has the time `latest`.
    pub is_exact: bool,
}

/// A way of storing rows. The defaults are those of a format that has no statistics.
///
/// Where a method takes several blocks, they are of one fragment unless it says otherwise.
#[async_trait]
pub trait Format: Any + Debug + Send + Sync {
    async fn open(&self, reader: &TableReader, fragment: usize) -> Result<Arc<dyn Fragment>>;

    /// Whether a [`Fragment`] can read some of a block's rows without the others.
    fn can_skip(&self) -> bool {
        false
    }

    /// Whether a second read costs more than keeping the rows of the first.
    fn is_slow_to_read(&self) -> bool {
        false
    }

    fn cost(&self, _table: &Table, _columns: &[usize]) -> Cost {
        Cost::default()
    }

    /// Those of `blocks`, of any fragments, in which a row may pass `filter`.
    fn may_pass(&self, _table: &Table, blocks: &[Block], _filter: &RowExpr) -> Vec<Block> {
        blocks.into()
    }

    fn proves_no_nulls(&self, _block: &Block, _column: &str) -> bool {
        false
    }

    /// The least and the greatest number in each block, less NaN.
    fn number_ranges(&self, _blocks: &[Block], _column: &str) -> Option<[ArrayRef; 2]> {
        None
    }

    fn time_ranges(&self, blocks: &[Block], _: &str, _: &DataType) -> Vec<Option<TimeRange>> {
        vec![None; blocks.len()]
    }

    /// See [`Table::guess_distinct`]. It gets all the blocks.
    fn guess_distinct(&self, _blocks: &[Block], _column: &str) -> Option<f64> {
        None
    }

    /// Whether [`Fragment::dictionaries`] is likely to have one for this block.
    fn may_have_dictionary(&self, _block: &Block, _column: &str) -> bool {
        false
    }
}

/// An open file or partition. It is given columns by their indices in the table, ascending.
///
/// Only a format that [can skip](Format::can_skip) is asked for less than whole blocks.
#[async_trait]
pub trait Fragment: Send + Sync {
    /// Every row of these ascending slices.
    fn read_slices(&self, columns: &[usize], slices: &[Slice]) -> Result<Batches>;

    /// Exactly these rows, which are few for their blocks.
    async fn read_rows(&self, _columns: &[usize], _rows: Vec<Listed>) -> Result<Vec<RecordBatch>> {
        internal_err!("this format cannot skip rows")
    }

    /// The slices of `blocks` in which a row may pass the reader's filter.
    async fn may_pass(&self, blocks: &[Block]) -> Result<Vec<Slice>> {
        Ok(blocks.iter().map(Block::whole).collect())
    }

    /// Fails if these rows of a block contradict the statistics of a [`Table::bounded`] column.
    fn check_statistics(&self, _block: &Block, _rows: &RecordBatch) -> Result<()> {
        Ok(())
    }

    /// The dictionaries of those of `blocks` that hold no other values, each with its block's
    /// index.
    async fn dictionaries(&self, _column: usize, _: &[Block]) -> Result<Vec<(usize, ArrayRef)>> {
        Ok(vec![])
    }

    /// Which of the `wanted` entries of a block's dictionary some row uses.
    async fn used_entries(
        &self,
        _column: usize,
        _: usize,
        _wanted: &[bool],
    ) -> Result<BooleanArray> {
        internal_err!("this format has no dictionaries")
    }
}

/// A table whose rows have numbers, less the blocks that a filter has ruled out.
#[derive(Clone, Debug)]
pub struct Table {
    pub format: Arc<dyn Format>,
    /// A scan of every column. Over files, it lists them in order in one group, or is a union of
    /// such scans. It is never a child in a plan, so that no rule splits, reorders or filters it.
    pub scan: Arc<dyn ExecutionPlan>,
    /// In order of their row numbers.
    pub blocks: Vec<Block>,
    pub access: Access,
    /// Rows that fail this filter need not be read.
    pub pruning: Option<RowExpr>,
    /// The columns by whose statistics blocks were left out. Their values are checked as they are
    /// read.
    pub bounded: Vec<usize>,
}

pub fn data_source<T: DataSource>(scan: &Arc<dyn ExecutionPlan>) -> Option<&T> {
    scan.downcast_ref::<DataSourceExec>()?.data_source().downcast_ref()
}

/// The indices of the columns that these expressions use.
pub fn indices_in<'a>(exprs: impl IntoIterator<Item = &'a RowExpr>) -> Vec<usize> {
    exprs.into_iter().flat_map(collect_columns).map(|column| column.index()).collect()
}

impl Table {
    /// Numbers the rows of a provider's scan of every column. `None` if they have no stable order
    /// that we know of.
    pub async fn of_scan(
        state: &SessionState,
        scan: Arc<dyn ExecutionPlan>,
        files: FileChoice<'_>,
    ) -> Result<Option<Self>> {
        match files::scans_in(&scan) {
            Some(scans) if !scans.is_empty() => files::open(state, &scans, files).await,
            _ => Ok(memory::open(scan)),
        }
    }

    fn new(
        format: impl Format + 'static,
        scan: Arc<dyn ExecutionPlan>,
        blocks: Vec<Block>,
    ) -> Self {
        let format = Arc::new(format);
        Self { format, scan, blocks, access: Access::Local, pruning: None, bounded: vec![] }
    }

    pub fn is_local(&self) -> bool {
        self.access == Access::Local
    }

    /// The blocks of each fragment.
    pub fn fragments(&self) -> impl Iterator<Item = &[Block]> {
        self.blocks.chunk_by(|a, b| a.fragment == b.fragment)
    }

    /// `None` if some block's length is unknown.
    pub fn rows(&self) -> Option<u64> {
        self.blocks.iter().try_fold(0u64, |rows, block| rows.checked_add(block.rows?))
    }

    pub fn block_lengths(&self) -> impl Iterator<Item = u64> + Clone {
        self.blocks.iter().filter_map(|block| block.rows)
    }

    /// Where a block is in [`Self::blocks`].
    pub fn position_of(&self, block: &Block) -> usize {
        self.blocks.partition_point(|other| other.first_row < block.first_row)
    }

    /// Cuts ascending row numbers by block. Gives each block's position, and where its numbers are.
    pub fn by_block(&self, numbers: &[u64]) -> impl Iterator<Item = (usize, Range<usize>)> {
        let mut start = 0;
        std::iter::from_fn(move || {
            let first = *numbers.get(start)?;
            let block = self.blocks.partition_point(|block| block.first_row <= first) - 1;
            let end = numbers.partition_point(|number| *number < self.blocks[block].numbers().end);
            Some((block, std::mem::replace(&mut start, end)..end))
        })
    }

    /// These columns, which may come in any order and with repeats.
    pub fn columns(&self, mut indices: Vec<usize>) -> Columns {
        indices.sort_unstable();
        indices.dedup();
        Columns { cost: self.format.cost(self, &indices), indices }
    }

    /// Drops the blocks that partition values or statistics rule out. The rest keep their numbers.
    pub fn prune(&mut self, filter: RowExpr) {
        let left =
            self.fragments().filter(|blocks| !self.rules_out_fragment(blocks[0].fragment, &filter));
        let left: Vec<_> = left.flatten().copied().collect();
        let kept = self.format.may_pass(self, &left, &filter);
        self.bounded.extend(indices_in((kept.len() < left.len()).then_some(&filter)));
        (self.blocks, self.pruning) = (kept, self.is_of_files().then_some(filter));
    }
}
