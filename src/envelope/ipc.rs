//! Columns inside messages: an Arrow IPC record batch with no schema, since both ends know it.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::buffer::Buffer;
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::arrow::ipc::convert::{IpcSchemaEncoder, fb_to_schema};
use datafusion::arrow::ipc::reader::read_record_batch;
use datafusion::arrow::ipc::writer::{DictionaryTracker, IpcDataGenerator, IpcWriteOptions};
use datafusion::arrow::ipc::{MetadataVersion, root_as_message, root_as_schema};
use datafusion::common::{DataFusionError, Result, exec_datafusion_err};

use super::layout_check::fits;
use super::schema_check::is_convertible;

pub fn malformed(cause: impl std::fmt::Display) -> DataFusionError {
    exec_datafusion_err!("the message is malformed: {cause}")
}

pub fn encode_schema(schema: &Schema) -> Vec<u8> {
    IpcSchemaEncoder::new()
        .with_dictionary_tracker(&mut DictionaryTracker::new(false))
        .schema_to_fb(schema)
        .finished_data()
        .to_vec()
}

pub fn decode_schema(bytes: &[u8]) -> Result<Schema> {
    let schema = root_as_schema(bytes).ok().filter(|schema| is_convertible(*schema));
    schema.map(fb_to_schema).ok_or_else(|| malformed("its schema cannot be read"))
}

fn schema_of(types: impl IntoIterator<Item = DataType>) -> Arc<Schema> {
    Arc::new(Schema::new(
        types.into_iter().map(|data_type| Field::new("", data_type, true)).collect::<Vec<_>>(),
    ))
}

/// Encodes columns of plain types, which have no dictionaries.
pub fn encode_columns(columns: Vec<ArrayRef>) -> Result<Vec<u8>> {
    let batch = RecordBatch::try_new(
        schema_of(columns.iter().map(|column| column.data_type().clone())),
        columns,
    )?;
    let options = IpcWriteOptions::try_new(8, false, MetadataVersion::V5)?;
    let (_, encoded) = IpcDataGenerator::default().encode(
        &batch,
        &mut DictionaryTracker::new(false),
        &options,
        &mut Default::default(),
    )?;
    Ok([
        &(encoded.ipc_message.len() as u32).to_le_bytes()[..],
        &encoded.ipc_message,
        &encoded.arrow_data,
    ]
    .concat())
}

/// Decodes columns, and refuses a NULL in them. It allocates in proportion to `bytes`, whatever
/// lengths they claim.
pub fn decode_columns(bytes: &[u8], types: Vec<DataType>) -> Result<Vec<ArrayRef>> {
    let parts = bytes
        .split_first_chunk()
        .and_then(|(length, rest)| rest.split_at_checked(u32::from_le_bytes(*length) as usize));
    let (header, body) = parts.ok_or_else(|| malformed("its rows are cut short"))?;
    let header = root_as_message(header).ok().and_then(|message| message.header_as_record_batch());
    let header = header.ok_or_else(|| malformed("its rows are not a record batch"))?;
    if !fits(&header, &types, body.len()) {
        return Err(malformed("its rows do not fit their bytes"));
    }
    let (body, schema) = (Buffer::from_slice_ref(body), schema_of(types));
    let batch =
        read_record_batch(&body, header, schema, &HashMap::new(), None, &MetadataVersion::V5)
            .map_err(malformed)?;
    if batch.columns().iter().any(|column| column.logical_null_count() > 0) {
        return Err(malformed("its rows hold a NULL"));
    }
    Ok(batch.columns().to_vec())
}
