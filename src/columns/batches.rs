//! Making record batches, and checking those that a service pushes.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, AsArray, BooleanArray, RecordBatch, RecordBatchOptions, StructArray,
};
use datafusion::arrow::compute::{concat, filter_record_batch};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::{Result, exec_err, plan_datafusion_err, plan_err};

use super::layout::{convert, decoded_type, plain_type};
use super::numbers::skip_nulls;

/// A batch of this many rows, which may have no columns.
pub fn batch_of(schema: SchemaRef, columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
    let count = RecordBatchOptions::new().with_row_count(Some(rows));
    Ok(RecordBatch::try_new_with_options(schema, columns, &count)?)
}

pub fn show_schema(schema: &Schema) -> String {
    let columns: Vec<_> = schema
        .fields()
        .iter()
        .map(|field| format!("{} {}", field.name(), field.data_type()))
        .collect();
    format!("({})", columns.join(", "))
}

/// Whether the names and types agree. Metadata and nullability are no part of a row.
pub fn same_columns(left: &Schema, right: &Schema) -> bool {
    let columns = |field: &'_ Arc<Field>| (field.name().clone(), field.data_type().clone());
    left.fields() == right.fields()
        || left.fields().iter().map(columns).eq(right.fields().iter().map(columns))
}

pub fn check_batch(expected: &SchemaRef, batch: &RecordBatch) -> Result<()> {
    if !same_columns(expected, batch.schema_ref()) {
        return exec_err!(
            "the batch has the columns {}, but must have {}",
            show_schema(batch.schema_ref()),
            show_schema(expected)
        );
    }
    if u32::try_from(batch.num_rows()).is_err() {
        return exec_err!("the batch has {} rows, but must have fewer than 2^32", batch.num_rows());
    }
    let mut columns = expected.fields().iter().zip(batch.columns());
    match columns.find(|(field, column)| !field.is_nullable() && column.logical_null_count() > 0) {
        Some((field, _)) => exec_err!(
            "the batch has a NULL in the column {}, which the schema says is never NULL",
            field.name()
        ),
        None => Ok(()),
    }
}

/// The index of the column that plays `role`, if its type is one that `accepts`.
pub fn find_column(
    schema: &Schema,
    role: &str,
    name: &str,
    accepts: fn(&DataType) -> bool,
    expected: &str,
) -> Result<usize> {
    let missing = || {
        plan_datafusion_err!(
            "the {role} column is '{name}', but must be one of {}",
            show_schema(schema)
        )
    };
    let (index, field) = schema.column_with_name(name).ok_or_else(missing)?;
    if !accepts(decoded_type(field.data_type())) {
        return plan_err!(
            "the {role} column '{name}' has type {}, but must be {expected}",
            field.data_type()
        );
    }
    Ok(index)
}

/// The rows with no NULL in these columns.
pub fn without_nulls(batch: &RecordBatch, columns: &[usize]) -> Result<RecordBatch> {
    let mut live = None;
    columns.iter().for_each(|column| skip_nulls(&mut live, batch.column(*column)));
    match live {
        Some(live) => Ok(filter_record_batch(batch, &BooleanArray::new(live.into_inner(), None))?),
        None => Ok(batch.clone()),
    }
}

/// The columns as one struct column, whose rows are never NULL.
pub fn pack(schema: &Schema, columns: Vec<ArrayRef>) -> Result<ArrayRef> {
    Ok(Arc::new(StructArray::try_new(schema.fields().clone(), columns, None)?))
}

/// Undoes [`pack`], whatever layout the rows were kept in.
pub fn unpack(schema: &SchemaRef, rows: &ArrayRef) -> Result<RecordBatch> {
    let columns = rows.as_struct().columns().iter().zip(schema.fields());
    let columns =
        columns.map(|(column, field)| convert(column, field.data_type())).collect::<Result<_>>()?;
    Ok(RecordBatch::try_new(Arc::clone(schema), columns)?)
}

/// The arrays end to end, in their own type or else in their [`plain_type`].
pub fn joined(all: &[ArrayRef]) -> Result<ArrayRef> {
    let join = |all: &[ArrayRef]| concat(&Vec::from_iter(all.iter().map(AsRef::as_ref)));
    // Joined dictionaries can outgrow their keys. Arrow then fails, or in a nested column panics.
    if !all[0].data_type().is_nested()
        && let Ok(joined) = join(all)
    {
        return Ok(joined);
    }
    let plain = all.iter().map(|own| convert(own, &plain_type(own.data_type())));
    Ok(join(&plain.collect::<Result<Vec<_>>>()?)?)
}
