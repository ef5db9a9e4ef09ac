//! DataFusion's errors as Python's.

use std::io::ErrorKind;

use datafusion::common::DataFusionError;
use datafusion_sampling::paths::plain;
use pyo3::exceptions::PyFileNotFoundError;
use pyo3::prelude::*;

pyo3::import_exception!(datafusion_sampling._errors, SamplingError);

pub fn with_message(error: &DataFusionError, message: String) -> PyErr {
    match error.find_root() {
        DataFusionError::IoError(cause) if cause.kind() == ErrorKind::NotFound => {
            PyFileNotFoundError::new_err(message)
        }
        DataFusionError::ObjectStore(cause)
            if matches!(**cause, datafusion::object_store::Error::NotFound { .. }) =>
        {
            PyFileNotFoundError::new_err(message)
        }
        _ => SamplingError::new_err(message),
    }
}

pub fn raised(error: impl Into<DataFusionError>) -> PyErr {
    let error = error.into();
    with_message(&error, plain(&error))
}
