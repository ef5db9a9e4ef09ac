//! DataFusion's errors, and panics, as Python's.

use std::any::Any;
use std::fmt::Display;
use std::io::ErrorKind;
use std::panic::{AssertUnwindSafe, catch_unwind};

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

/// The exception for a caught panic. PyO3's own would not be caught by `except Exception`.
pub fn panicked(panic: Box<dyn Any + Send>) -> PyErr {
    let text = panic.downcast_ref::<String>().map(String::as_str);
    unexpected(text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no cause is known"))
}

fn unexpected(cause: impl Display) -> PyErr {
    SamplingError::new_err(format!("the work failed unexpectedly: {cause}"))
}

/// Runs `work`, and makes a plain error of its panic, or of one in a library that it calls.
pub fn without_panic<T>(py: Python, work: impl FnOnce() -> PyResult<T>) -> PyResult<T> {
    catch_unwind(AssertUnwindSafe(work)).map_err(panicked)?.map_err(|error| {
        let is_panic = error.get_type(py).name().is_ok_and(|name| name == "PanicException");
        if is_panic { unexpected(error.value(py)) } else { error }
    })
}
