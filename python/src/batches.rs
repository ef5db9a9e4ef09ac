//! Record batches: cutting them, copying them, and fitting them to a schema.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayData, ArrayRef, BinaryViewArray, RecordBatch, RecordBatchOptions, StringViewArray,
    make_array,
};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{DataType, FieldRef, Fields, SchemaRef};
use datafusion::common::scalar::copy_array_data;
use datafusion::common::{Result, exec_err};

/// The most rows in a batch that a query is given. A frame is often one huge batch, which would use
/// one core and could not be interrupted.
pub const BATCH_ROWS: usize = 1 << 15;

/// `batch` in slices of at most `rows` rows.
pub fn slices(batch: &RecordBatch, rows: usize) -> impl Iterator<Item = RecordBatch> {
    let all = batch.num_rows();
    (0..all).step_by(rows).map(move |first| batch.slice(first, rows.min(all - first)))
}

/// A batch that keeps its count of rows even if it has no columns.
pub fn batch_of(schema: &SchemaRef, columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
    let count = RecordBatchOptions::new().with_row_count(Some(rows));
    Ok(RecordBatch::try_new_with_options(Arc::clone(schema), columns, &count)?)
}

/// Whether values of type `own` mean the same in type `wanted`.
fn is_alike(own: &DataType, wanted: &DataType) -> bool {
    use DataType::*;
    let fields = |own: &FieldRef, wanted: &FieldRef| is_alike(own.data_type(), wanted.data_type());
    match (own, wanted) {
        (Null, _) => true,
        (List(own) | LargeList(own), List(wanted) | LargeList(wanted))
        | (FixedSizeList(own, _), FixedSizeList(wanted, _))
        | (Map(own, _), Map(wanted, _)) => fields(own, wanted),
        (Struct(own), Struct(wanted)) => {
            own.len() == wanted.len()
                && own
                    .iter()
                    .zip(wanted)
                    .all(|(own, wanted)| own.name() == wanted.name() && fields(own, wanted))
        }
        (Dictionary(_, own), Dictionary(_, wanted)) => is_alike(own, wanted),
        _ => own == wanted || own.is_string() && wanted.is_string(),
    }
}

/// A batch of a stream in the stream's schema, or an error if its values would not mean the same.
pub fn conformed(batch: RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    let (own, mut columns, rows) = batch.into_parts();
    if own.fields() == schema.fields() {
        return batch_of(schema, columns, rows);
    }
    let names = |fields: &Fields| fields.iter().map(|field| field.name().clone()).collect();
    let (own_names, wanted_names): (Vec<_>, Vec<_>) = (names(own.fields()), names(schema.fields()));
    let is_moved = |(at, name): (usize, &String)| own.index_of(name).is_ok_and(|own| own != at);
    let is_unclear = own_names != wanted_names
        && wanted_names.iter().enumerate().any(is_moved)
        && !wanted_names.iter().all(|name| own_names.contains(name));
    if own_names.len() != wanted_names.len() || is_unclear {
        return exec_err!(
            "a batch has the columns {own_names:?}, but its stream has {wanted_names:?}"
        );
    }
    if own_names != wanted_names {
        // The same names in another order are matched by name, and other names by position.
        let named = |name| Some(Arc::clone(&columns[own.index_of(name).ok()?]));
        columns =
            wanted_names.iter().map(|name| named(name)).collect::<Option<_>>().unwrap_or(columns);
    }
    let strict = CastOptions { safe: false, ..Default::default() };
    let conform = |(column, field): (&ArrayRef, &FieldRef)| {
        let (name, own, wanted) = (field.name(), column.data_type(), field.data_type());
        if !is_alike(own, wanted) {
            return exec_err!(
                "a batch has the column '{name}' as {own}, but its stream has it as {wanted}. Cast each batch to the stream's schema"
            );
        }
        Ok(cast_with_options(column, wanted, &strict)?)
    };
    batch_of(schema, columns.iter().zip(schema.fields()).map(conform).collect::<Result<_>>()?, rows)
}

fn map_columns(
    batch: &RecordBatch,
    change: impl Fn(ArrayData) -> Result<ArrayData>,
) -> Result<RecordBatch> {
    let columns = batch.columns().iter().map(|column| change(column.to_data()).map(make_array));
    batch_of(batch.schema_ref(), columns.collect::<Result<_>>()?, batch.num_rows())
}

/// The same rows, in no buffer that NumPy could change. Dictionaries and views' text stay shared.
pub fn copied(batch: &RecordBatch) -> Result<RecordBatch> {
    map_columns(batch, |data| Ok(copy_array_data(&data)))
}

fn without_unused_text(data: ArrayData) -> Result<ArrayData> {
    Ok(match data.data_type() {
        DataType::Utf8View => StringViewArray::from(data).gc().into_data(),
        DataType::BinaryView => BinaryViewArray::from(data).gc().into_data(),
        _ if data.child_data().is_empty() => data,
        _ => {
            let children = data.child_data().iter().cloned().map(without_unused_text);
            let children = children.collect::<Result<_>>()?;
            data.into_builder().child_data(children).build()?
        }
    })
}

/// The same rows and nothing else. A few views can keep all the text of their source alive.
pub fn compacted(batch: &RecordBatch) -> Result<RecordBatch> {
    map_columns(batch, |data| without_unused_text(copy_array_data(&data)))
}
