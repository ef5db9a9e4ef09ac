//! A batch whose rows know their places.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, AsArray, BooleanArray, RecordBatch, RecordBatchOptions, UInt32Array, UInt64Array,
};
use datafusion::arrow::compute::{FilterBuilder, take};
use datafusion::arrow::datatypes::{SchemaRef, UInt64Type};
use datafusion::common::cast::as_boolean_array;
use datafusion::common::{Result, exec_err};
use datafusion::physical_expr::utils::reassign_expr_columns;
use futures::stream::BoxStream;

use super::blocks::RowExpr;
use crate::columns::layout::copy_rows;

pub type RowStream = BoxStream<'static, Result<PlacedRows>>;

#[derive(Clone)]
pub struct PlacedRows {
    pub batch: RecordBatch,
    /// Ascending.
    pub places: UInt64Array,
}

/// Works with no columns too.
pub fn batch_of(schema: SchemaRef, columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
    let count = RecordBatchOptions::new().with_row_count(Some(rows));
    Ok(RecordBatch::try_new_with_options(schema, columns, &count)?)
}

impl PlacedRows {
    pub fn len(&self) -> usize {
        self.places.len()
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
            let places = passes.filter(&rows.places)?.as_primitive::<UInt64Type>().clone();
            Ok(Self { batch: passes.filter_record_batch(&rows.batch)?, places })
        })
    }

    /// The rows at these places, which are ascending, may repeat, and are all among our own.
    pub fn at(self, places: UInt64Array) -> Result<Self> {
        let own = self.places.values();
        if own == places.values() {
            return Ok(self);
        }
        let mut row = 0;
        let rows: UInt32Array = match own[..] {
            [first, .., last] if last - first + 1 == own.len() as u64 => {
                places.unary(|place| (place - first) as u32)
            }
            _ => UInt32Array::from_iter_values(places.values().iter().map(|place| {
                row += own[row..].iter().take_while(|own| *own < place).count();
                row as u32
            })),
        };
        // A few rows of a view or dictionary array would keep whole pages alive.
        let is_sparse = rows.len() * 4 < own.len();
        let column = |column: &ArrayRef| {
            if is_sparse { copy_rows(column, &rows) } else { Ok(take(column, &rows, None)?) }
        };
        let columns = self.batch.columns().iter().map(column).collect::<Result<_>>()?;
        Ok(Self { batch: batch_of(self.batch.schema(), columns, rows.len())?, places })
    }
}

/// Gives the rows of a stream their places, from ranges that are ascending.
pub fn numbering(ranges: Vec<Range<u64>>) -> impl FnMut(RecordBatch) -> Result<PlacedRows> {
    let (mut ranges, mut left) = (ranges.into_iter(), 0..0);
    move |batch| {
        let mut places = Vec::with_capacity(batch.num_rows());
        while places.len() < batch.num_rows() {
            if left.is_empty() {
                let Some(next) = ranges.next() else {
                    return exec_err!("it has more rows than its footer says");
                };
                left = next;
            }
            let end = left.end.min(left.start + (batch.num_rows() - places.len()) as u64);
            places.extend(std::mem::replace(&mut left.start, end)..end);
        }
        Ok(PlacedRows { batch, places: places.into() })
    }
}
