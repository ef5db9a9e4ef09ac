//! Joins and picks rows that lie in many batches, without first putting them into one.

use std::collections::HashMap;

use arrow::array::{Array, AsArray, RecordBatch};
use arrow::compute::{cast, interleave};
use arrow::datatypes::{DataType, SchemaRef, UInt64Type};
use datafusion::common::{Result, exec_err};

use crate::batches::{batch_of, slices};

/// The rows taken at once: few enough that even a batch of images fits 32-bit offsets.
const TAKEN_ROWS: usize = 1 << 9;

/// The columns of `left` and then those of `right`, cut wherever either is. Nothing is copied.
pub fn side_by_side(
    schema: &SchemaRef,
    left: &[RecordBatch],
    right: &[RecordBatch],
) -> Result<Vec<RecordBatch>> {
    let mut sides = [left, right].map(|side| side.iter().filter(|batch| batch.num_rows() > 0));
    let (mut rests, mut joined) = (sides.each_mut().map(|side| side.next().cloned()), vec![]);
    while let [Some(left), Some(right)] = &rests {
        let rows = left.num_rows().min(right.num_rows());
        let columns = left.columns().iter().chain(right.columns());
        joined.push(batch_of(schema, columns.map(|column| column.slice(0, rows)).collect(), rows)?);
        for (rest, side) in rests.iter_mut().zip(&mut sides) {
            let longer = rest.take().filter(|batch| batch.num_rows() > rows);
            let left_over = longer.map(|batch| batch.slice(rows, batch.num_rows() - rows));
            *rest = left_over.or_else(|| side.next().cloned());
        }
    }
    match rests {
        [None, None] => Ok(joined),
        _ => exec_err!("the columns differ in length"),
    }
}

/// The rows of `batches` whose numbers, from 0, are in the first column of `numbers`.
pub fn take(batches: &[RecordBatch], numbers: &[RecordBatch]) -> Result<Vec<RecordBatch>> {
    let running_total = |total: &mut usize, batch: &RecordBatch| {
        *total += batch.num_rows();
        Some(*total)
    };
    let ends: Vec<_> = batches.iter().scan(0, running_total).collect();
    let take_some = |numbers: RecordBatch| {
        let numbers = cast(numbers.column(0), &DataType::UInt64)?;
        // `interleave` looks at every array that it is given, so it gets only those with a row.
        let (mut used, mut slots, mut picks) = (vec![], HashMap::new(), vec![]);
        for number in numbers.as_primitive::<UInt64Type>().values() {
            let at = ends.partition_point(|end| *end as u64 <= *number);
            let Some(batch) = batches.get(at) else {
                return exec_err!("the source has no row {number}");
            };
            let slot = *slots.entry(at).or_insert_with(|| {
                used.push(batch);
                used.len() - 1
            });
            picks.push((slot, *number as usize + batch.num_rows() - ends[at]));
        }
        let column = |index| {
            let arrays: Vec<&dyn Array> = used.iter().map(|batch| &**batch.column(index)).collect();
            interleave(&arrays, &picks)
        };
        let columns = (0..used[0].num_columns()).map(column).collect::<Result<_, _>>()?;
        batch_of(used[0].schema_ref(), columns, picks.len())
    };
    numbers.iter().flat_map(|batch| slices(batch, TAKEN_ROWS)).map(take_some).collect()
}
