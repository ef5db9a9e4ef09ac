//! DataFusion's errors, and panics, as Python's.

use std::any::Any;
use std::error::Error;
use std::fmt::Display;
use std::io::ErrorKind;
use std::panic::{AssertUnwindSafe, catch_unwind};

use datafusion::common::DataFusionError;
use datafusion::object_store::Error as StoreError;
use datafusion_sampling::paths::plain;
use pyo3::exceptions::{PyException, PyFileNotFoundError};
use pyo3::prelude::*;

use crate::file_system::Raised;

pyo3::import_exception!(datafusion_sampling._errors, SamplingError);

/// The exception for `error`. One that a file system raised is its cause, or is raised itself if it
/// asks the program to end.
pub fn with_message(error: &DataFusionError, message: String) -> PyErr {
    let causes = || std::iter::successors(Some(error as &dyn Error), |own| (*own).source());
    // A traceback prints the cause, which may hold what the message has hidden.
    let hides_secrets = message.contains("***");
    let is_missing = match error.find_root() {
        DataFusionError::IoError(cause) => cause.kind() == ErrorKind::NotFound,
        DataFusionError::ObjectStore(cause) => matches!(**cause, StoreError::NotFound { .. }),
        _ => false,
    };
    let own = if is_missing {
        PyFileNotFoundError::new_err(message)
    } else {
        SamplingError::new_err(message)
    };
    let Some(Raised { exception, .. }) = causes().find_map(|cause| cause.downcast_ref()) else {
        return own;
    };
    let ending = Python::try_attach(|py| {
        own.set_cause(py, (!hides_secrets).then(|| exception.clone_ref(py)));
        (!exception.is_instance_of::<PyException>(py)).then(|| exception.clone_ref(py))
    });
    ending.flatten().unwrap_or(own)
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
