//! Arrow's PyCapsule interface for streams.

use std::ffi::{CStr, c_int};
use std::sync::Arc;

use arrow::array::{ArrayData, RecordBatch, RecordBatchOptions, RecordBatchReader, StructArray};
use arrow::datatypes::{DataType, Schema, SchemaRef, UnionMode};
use arrow::error::ArrowError;
use arrow::ffi::{FFI_ArrowArray, FFI_ArrowSchema, from_ffi_and_data_type};
use arrow::ffi_stream::FFI_ArrowArrayStream;
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use crate::errors::SamplingError;

const NAME: &CStr = c"arrow_array_stream";

/// A reader of the batches of another library's Arrow stream.
///
/// Arrow's own reader applies the offset of a sliced struct twice to a struct inside it, and panics
/// on an error that has no message.
pub struct Imported {
    stream: FFI_ArrowArrayStream,
    pub schema: SchemaRef,
}

type Callback<T> = unsafe extern "C" fn(*mut FFI_ArrowArrayStream, *mut T) -> c_int;

/// Has one of a stream's callbacks fill in `output`.
fn call<T>(
    stream: &mut FFI_ArrowArrayStream,
    callback: Option<Callback<T>>,
    mut output: T,
) -> Result<T, ArrowError> {
    let failure = |message: String| ArrowError::ExternalError(message.into());
    let callback = callback.filter(|_| stream.release.is_some());
    let callback = callback.ok_or_else(|| failure("the stream is closed".into()))?;
    // SAFETY: the stream is not released, and `callback` is its own. By Arrow's specification, the
    // last error is null or a C string that lasts until the next call.
    unsafe {
        let code = callback(stream, &mut output);
        if code == 0 {
            return Ok(output);
        }
        let message = stream.get_last_error.map(|get| get(stream)).filter(|text| !text.is_null());
        Err(failure(match message {
            Some(text) => CStr::from_ptr(text).to_string_lossy().into(),
            None => std::io::Error::from_raw_os_error(code).to_string(),
        }))
    }
}

/// For a type whose offset applies to its children, how many of their values a row has.
fn child_values_per_row(data_type: &DataType) -> Option<usize> {
    match data_type {
        DataType::Struct(_) | DataType::Union(_, UnionMode::Sparse) => Some(1),
        DataType::FixedSizeList(_, width) => Some(*width as usize),
        _ => None,
    }
}

fn has_offset_for_children(data: &ArrayData) -> bool {
    data.offset() > 0 && child_values_per_row(data.data_type()).is_some()
        || data.child_data().iter().any(has_offset_for_children)
}

/// Some rows of `data`, with each offset that applies to children moved into them. No value is
/// copied.
fn with_offsets_in_children(
    data: &ArrayData,
    first: usize,
    rows: usize,
) -> Result<ArrayData, ArrowError> {
    if first + rows > data.len() {
        return Err(ArrowError::CDataInterface("a column is shorter than its batch".into()));
    }
    let (start, width) = (data.offset() + first, child_values_per_row(data.data_type()));
    if width.is_none() && !has_offset_for_children(data) {
        return Ok(data.slice(first, rows));
    }
    let children = data.child_data().iter().map(|child| match width {
        Some(width) => with_offsets_in_children(child, start * width, rows * width),
        None => with_offsets_in_children(child, 0, child.len()),
    });
    let builder = ArrayData::builder(data.data_type().clone())
        .len(rows)
        .nulls(data.nulls().map(|nulls| nulls.slice(first, rows)))
        .child_data(children.collect::<Result<_, _>>()?);
    match width {
        // Of these types only a union has a buffer, with one byte for each row.
        Some(_) => builder.buffers(data.buffers().iter().map(|ids| ids.slice(start)).collect()),
        None => builder.offset(start).buffers(data.buffers().to_vec()),
    }
    .build()
}

impl Imported {
    fn new(mut stream: FFI_ArrowArrayStream) -> Result<Self, ArrowError> {
        let get_schema = stream.get_schema;
        let schema = Schema::try_from(&call(&mut stream, get_schema, FFI_ArrowSchema::empty())?)?;
        Ok(Self { stream, schema: Arc::new(schema) })
    }

    pub fn next_batch(&mut self) -> Result<Option<RecordBatch>, ArrowError> {
        let get_next = self.stream.get_next;
        let array = call(&mut self.stream, get_next, FFI_ArrowArray::empty())?;
        if array.is_released() {
            return Ok(None);
        }
        let row_type = DataType::Struct(self.schema.fields().clone());
        // SAFETY: by Arrow's specification, each array of a stream has the stream's type.
        let mut data = unsafe { from_ffi_and_data_type(array, row_type) }?;
        let rows = data.len();
        if has_offset_for_children(&data) {
            data = with_offsets_in_children(&data, 0, rows)?;
        }
        let (_, columns, _) = StructArray::from(data).into_parts();
        let count = RecordBatchOptions::new().with_row_count(Some(rows));
        RecordBatch::try_new_with_options(Arc::clone(&self.schema), columns, &count).map(Some)
    }
}

/// Takes over the stream that an object's `__arrow_c_stream__` gives.
pub fn import(source: &Bound<PyAny>) -> PyResult<Imported> {
    let export = source.getattr("__arrow_c_stream__")?;
    // Early versions of Polars and DataFusion give `requested_schema` no default.
    let capsule = export.call0().or_else(|error| {
        let lacks_argument = error.to_string().contains("argument: 'requested_schema'");
        if lacks_argument { export.call1((source.py().None(),)) } else { Err(error) }
    });
    let capsule = capsule?.cast_into::<PyCapsule>()?;
    let pointer = capsule.pointer_checked(Some(NAME))?.cast::<FFI_ArrowArrayStream>();
    // SAFETY: a capsule of this name holds a stream, by Arrow's specification. `from_raw` moves it
    // out and leaves a released one, which is what the capsule's destructor expects of a consumer.
    let stream = unsafe { FFI_ArrowArrayStream::from_raw(pointer.as_ptr()) };
    // The producer may wait for a thread that needs the interpreter.
    source.py().detach(|| Imported::new(stream)).map_err(|cause| {
        SamplingError::new_err(format!(
            "the source is not a table of columns that can be read: {cause}"
        ))
    })
}

pub fn export(
    py: Python<'_>,
    reader: impl RecordBatchReader + Send + 'static,
) -> PyResult<Bound<'_, PyCapsule>> {
    PyCapsule::new_with_value(py, FFI_ArrowArrayStream::new(Box::new(reader)), NAME)
}
