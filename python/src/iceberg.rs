//! The files that pyiceberg has planned, as a table.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::{Field, SchemaRef, UInt64Type};
use datafusion::common::{Result, ScalarValue};
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::object_store::path::Path;
use datafusion::parquet::arrow::PARQUET_FIELD_ID_META_KEY;
use datafusion_sampling::lake::{DataFile, ParquetTable};

use crate::rows::Rows;

/// The columns that describe a file. Its partition values follow them.
const OWN_COLUMNS: usize = 4;

fn file_at(files: &RecordBatch, row: usize) -> Result<DataFile> {
    let [size, rows] = [1, 2].map(|at| files.column(at).as_primitive::<UInt64Type>().value(row));
    let deleted = files.column(3).as_list::<i64>().value(row);
    let values =
        files.columns()[OWN_COLUMNS..].iter().map(|key| ScalarValue::try_from_array(key, row));
    Ok(DataFile::new(Path::parse(files.column(0).as_string::<i32>().value(row))?, size)
        .with_rows(rows)
        .with_deleted_rows(deleted.as_primitive::<UInt64Type>().values().iter().copied())
        .with_partition_values(values.collect::<Result<_>>()?))
}

/// `files` has each file's path, size, count of rows, deleted positions and partition values. The
/// fields of `schema` have their ids, and `names` says what files with no ids call each.
pub fn table_of(
    store: ObjectStoreUrl,
    schema: &SchemaRef,
    files: &Rows,
    names: &HashMap<i32, Vec<String>>,
) -> Result<ParquetTable> {
    let keys: Vec<_> =
        files.schema.fields()[OWN_COLUMNS..].iter().map(|key| key.name().as_str()).collect();
    let listed =
        files.batches.iter().flat_map(|batch| (0..batch.num_rows()).map(|row| file_at(batch, row)));
    let stored_as = |field: &Field| {
        let id = field.metadata().get(PARQUET_FIELD_ID_META_KEY).and_then(|id| id.parse().ok());
        (id, id.and_then(|id| names.get(&id)).cloned().unwrap_or_default())
    };
    let table =
        ParquetTable::try_new(store, Arc::clone(schema), &keys, listed.collect::<Result<_>>()?)?;
    Ok(table.with_stored_columns(stored_as))
}
