//! Arrow's PyCapsule interface for streams.

use std::ffi::CStr;

use arrow::array::RecordBatchReader;
use arrow::ffi_stream::{ArrowArrayStreamReader, FFI_ArrowArrayStream};
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use crate::errors::SamplingError;

const NAME: &CStr = c"arrow_array_stream";

/// Takes over the stream that an object's `__arrow_c_stream__` gives.
pub fn import(source: &Bound<PyAny>) -> PyResult<ArrowArrayStreamReader> {
    let capsule = source.call_method0("__arrow_c_stream__")?.cast_into::<PyCapsule>()?;
    let pointer = capsule.pointer_checked(Some(NAME))?.cast::<FFI_ArrowArrayStream>();
    // SAFETY: a capsule of this name holds a stream, by Arrow's specification. `from_raw` moves it out
    // and leaves a released one, which is what the capsule's destructor expects of a consumer.
    let stream = unsafe { FFI_ArrowArrayStream::from_raw(pointer.as_ptr()) };
    // The producer may wait for a thread that needs the interpreter.
    source.py().detach(|| ArrowArrayStreamReader::try_new(stream)).map_err(|cause| {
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
