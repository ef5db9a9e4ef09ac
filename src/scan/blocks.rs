//! Where a table's rows are stored.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::datasource::source::{DataSource, DataSourceExec};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::ExecutionPlan;

use crate::parquet::cost::Cost;

/// An expression over the table's columns, which it finds by name.
pub type RowExpr = Arc<dyn PhysicalExpr>;

/// Consecutive rows that can be read alone.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Block {
    /// The index of its file, or of its partition.
    pub part: usize,
    pub row_group: Option<usize>,
    pub first_place: u64,
    pub rows: Option<u64>,
}

impl Block {
    /// A block of unknown length has all the places that follow.
    pub fn places(&self) -> Range<u64> {
        self.first_place..self.rows.map_or(u64::MAX, |rows| self.first_place + rows)
    }
}

/// Consecutive places of one block.
#[derive(Clone, Debug)]
pub struct Slice {
    pub block: Block,
    pub places: Range<u64>,
}

impl Slice {
    pub fn rows(&self) -> u64 {
        self.places.end - self.places.start
    }
}

/// Some of a table's columns, by their indices in ascending order, and the cost of reading them.
#[derive(Clone, Debug)]
pub struct Columns {
    pub indices: Vec<usize>,
    pub cost: Cost,
}

#[derive(Clone, Debug)]
pub struct Stored {
    /// A scan of every column. Over files, it lists them in order in one group. It is never a
    /// child, so that no rule splits, reorders or filters it.
    pub scan: Arc<dyn ExecutionPlan>,
    /// In order of their places.
    pub blocks: Vec<Block>,
    /// Whether the files are on a disk, with nothing of the table's own in between.
    pub is_local: bool,
    /// Rows that fail it need not be read.
    pub pruning: Option<RowExpr>,
    /// The columns by whose stated ranges blocks are left out. Their values are checked as they are read.
    pub bounded: Vec<usize>,
}

pub fn data_source<T: DataSource>(scan: &Arc<dyn ExecutionPlan>) -> Option<&T> {
    scan.downcast_ref::<DataSourceExec>()?.data_source().downcast_ref()
}

impl Stored {
    pub fn files(&self) -> Option<&FileScanConfig> {
        data_source(&self.scan)
    }

    pub fn schema(&self) -> SchemaRef {
        self.scan.schema()
    }

    pub fn index_of(&self, block: &Block) -> usize {
        self.blocks.partition_point(|other| other.first_place < block.first_place)
    }

    /// Cuts ascending places by their blocks. Gives each block's index, and where its places are.
    pub fn by_block<'a>(
        &'a self,
        places: &'a [u64],
    ) -> impl Iterator<Item = (usize, Range<usize>)> + 'a {
        let mut start = 0;
        std::iter::from_fn(move || {
            let first = *places.get(start)?;
            let block = self.blocks.partition_point(|block| block.first_place <= first) - 1;
            let end = places.partition_point(|place| *place < self.blocks[block].places().end);
            Some((block, std::mem::replace(&mut start, end)..end))
        })
    }
}
