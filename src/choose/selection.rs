//! The chosen rows, and how to read just those of a task.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, UInt64Array};
use datafusion::arrow::buffer::ScalarBuffer;
use datafusion::arrow::compute::{sort_to_indices, take_record_batch};
use datafusion::arrow::datatypes::UInt64Type;
use datafusion::common::Result;
use futures::{StreamExt, TryFutureExt};

use super::distinct::SeenValues;
use super::unit::UnitFilter;
use crate::sampler::row_numbers::Tosses;
use crate::table::read_task::ReadTask;
use crate::table::rows::{NumberedRows, RowStream};
use crate::table::{Block, Columns, ROWS_PER_PICK, Slice};

/// Ascending row numbers, with repeats for rows that were drawn more than once.
#[derive(Clone, Debug)]
pub struct RowList {
    numbers: ScalarBuffer<u64>,
    /// Columns with a value for each number.
    carried: Vec<ArrayRef>,
}

impl RowList {
    fn of(numbers: Vec<u64>) -> Self {
        Self { numbers: numbers.into(), carried: vec![] }
    }

    fn within(&self, range: Range<u64>) -> Self {
        let [start, end] =
            [range.start, range.end].map(|at| self.numbers.partition_point(|number| *number < at));
        let carried = self.carried.iter().map(|all| all.slice(start, end - start)).collect();
        Self { numbers: self.numbers.slice(start, end - start), carried }
    }
}

/// The rows to fetch.
#[derive(Clone, Debug)]
pub enum Selection {
    All,
    Coin(Tosses),
    Listed(RowList),
    /// The rows that have certain keys. They are found task by task.
    Units(UnitFilter),
    /// Not rows, but one column's values that could still enter a distinct sample.
    NewValues(Arc<SeenValues>),
}

impl From<Vec<u64>> for Selection {
    fn from(numbers: Vec<u64>) -> Self {
        Self::Listed(RowList::of(numbers))
    }
}

impl Selection {
    /// From a column of row numbers in any order, followed by the columns to carry.
    pub fn listed(batch: &RecordBatch) -> Result<Self> {
        let sorted = take_record_batch(batch, &sort_to_indices(batch.column(0), None, None)?)?;
        let numbers = sorted.column(0).as_primitive::<UInt64Type>().values().clone();
        Ok(Self::Listed(RowList { numbers, carried: sorted.columns()[1..].into() }))
    }

    /// Whether it is known to have so few of a table's `rows` that nearly every task reads them
    /// sparsely.
    pub fn is_sparse(&self, rows: u64) -> bool {
        matches!(self, Self::Listed(list) if list.numbers.len() as u64 * 4 * ROWS_PER_PICK <= rows)
    }

    pub fn may_hold_rows_of(&self, block: &Block) -> bool {
        !matches!(self, Self::Listed(list) if list.within(block.numbers()).numbers.is_empty())
    }

    /// `None` if the rows are not known by their numbers.
    fn within(&mut self, range: Range<u64>) -> Option<RowList> {
        match self {
            Self::Coin(tosses) => Some(RowList::of(tosses.winners(range))),
            Self::Listed(list) => Some(list.within(range)),
            _ => None,
        }
    }

    /// `rows` must hold every chosen row between their first and their last.
    fn keep(&mut self, rows: NumberedRows) -> Result<NumberedRows> {
        let ends = rows.numbers.values().first().zip(rows.numbers.values().last());
        match ends.and_then(|(first, last)| self.within(*first..last + 1)) {
            Some(RowList { numbers, carried }) => {
                Ok(NumberedRows { carried, ..rows.at(UInt64Array::new(numbers, None))? })
            }
            None => Ok(rows),
        }
    }

    /// The task's chosen rows. Unless it `skips`, it reads every row and drops the others.
    pub fn read(self, task: ReadTask, columns: Columns, skips: bool) -> RowStream {
        let rows = async move {
            match self {
                Self::Units(filter) => filter.read(task, columns).await,
                Self::NewValues(seen) => seen.read(task, columns).await,
                _ => Ok(self.read_slices(&task, &columns, skips, task.slices().await?)),
            }
        };
        rows.try_flatten_stream().boxed()
    }

    pub(super) fn read_slices(
        mut self,
        task: &ReadTask,
        columns: &Columns,
        skips: bool,
        slices: Vec<Slice>,
    ) -> RowStream {
        let rows = if matches!(self, Self::All) || !skips || !task.reader.table.format.can_skip() {
            task.read_slices(columns, slices)
        } else {
            let mut numbers = vec![];
            for list in slices.into_iter().filter_map(|slice| self.within(slice.numbers)) {
                numbers.extend_from_slice(&list.numbers);
            }
            // The coins need not be tossed again.
            if let Self::Coin(_) = self {
                self = numbers.clone().into();
            }
            numbers.dedup();
            task.read_rows(columns, numbers)
        };
        rows.map(move |rows| self.keep(rows?)).boxed()
    }
}
