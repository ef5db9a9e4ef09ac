//! A batch whose rows know their numbers in the table.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, AsArray, BooleanArray, RecordBatch, UInt32Array, UInt64Array,
};
use datafusion::arrow::compute::FilterBuilder;
use datafusion::arrow::datatypes::UInt64Type;
use datafusion::common::cast::as_boolean_array;
use datafusion::common::{Result, exec_err};
use datafusion::physical_expr::utils::reassign_expr_columns;
use futures::stream::BoxStream;

use super::RowExpr;
use crate::columns::batches::batch_of;
use crate::columns::layout::take_rows;

/// Batches of numbered rows, in ascending order.
pub type RowStream = BoxStream<'static, Result<NumberedRows>>;

/// Some columns of some of a table's rows, with their row numbers.
#[derive(Clone)]
pub struct NumberedRows {
    pub batch: RecordBatch,
    /// Ascending.
    pub numbers: UInt64Array,
    /// Columns that the chooser gave with the rows, such as their probabilities.
    pub carried: Vec<ArrayRef>,
}

impl NumberedRows {
    pub fn new(batch: RecordBatch, numbers: UInt64Array) -> Self {
        Self { batch, numbers, carried: vec![] }
    }

    pub fn len(&self) -> usize {
        self.numbers.len()
    }

    pub fn evaluate(&self, expr: &RowExpr) -> Result<ArrayRef> {
        reassign_expr_columns(Arc::clone(expr), self.batch.schema_ref())?
            .evaluate(&self.batch)?
            .into_array(self.len())
    }

    pub fn test(&self, condition: &RowExpr) -> Result<BooleanArray> {
        Ok(as_boolean_array(&self.evaluate(condition)?)?.clone())
    }

    /// The rows that pass each filter in turn, so that one can guard the next.
    pub fn passing(self, filters: &[RowExpr]) -> Result<Self> {
        filters.iter().try_fold(self, |rows, filter| {
            let passes = FilterBuilder::new(&rows.test(filter)?).optimize().build();
            let numbers = passes.filter(&rows.numbers)?.as_primitive::<UInt64Type>().clone();
            Ok(Self::new(passes.filter_record_batch(&rows.batch)?, numbers))
        })
    }

    /// The rows with these numbers, which are ascending, may repeat, and are all among our own.
    pub fn at(self, numbers: UInt64Array) -> Result<Self> {
        let own = self.numbers.values();
        if own == numbers.values() {
            return Ok(self);
        }
        let mut row = 0;
        let rows: UInt32Array = match own[..] {
            [first, .., last] if last - first + 1 == own.len() as u64 => {
                numbers.unary(|number| (number - first) as u32)
            }
            _ => UInt32Array::from_iter_values(numbers.values().iter().map(|number| {
                row += own[row..].iter().take_while(|own| *own < number).count();
                row as u32
            })),
        };
        let columns = self.batch.columns().iter().map(|column| take_rows(column, &rows));
        let batch = batch_of(self.batch.schema(), columns.collect::<Result<_>>()?, rows.len())?;
        Ok(Self::new(batch, numbers))
    }
}

/// Gives the rows of a stream their numbers, from ranges that are ascending.
pub fn numbering(ranges: Vec<Range<u64>>) -> impl FnMut(RecordBatch) -> Result<NumberedRows> {
    let (mut ranges, mut left) = (ranges.into_iter(), 0..0);
    move |batch| {
        let mut numbers = Vec::with_capacity(batch.num_rows());
        while numbers.len() < batch.num_rows() {
            if left.is_empty() {
                let Some(next) = ranges.next() else {
                    return exec_err!("it has more rows than its footer says");
                };
                left = next;
            }
            let end = left.end.min(left.start + (batch.num_rows() - numbers.len()) as u64);
            numbers.extend(std::mem::replace(&mut left.start, end)..end);
        }
        Ok(NumberedRows::new(batch, numbers.into()))
    }
}
