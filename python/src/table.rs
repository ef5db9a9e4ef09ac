//! A source, as a table that a session can take.

use std::sync::Arc;

use datafusion::catalog::{MemTable, TableProvider};
use datafusion::common::utils::get_available_parallelism;
use parking_lot::Mutex;
use pyo3::prelude::*;

use crate::batches::{BATCH_ROWS, slices};
use crate::calls::guarded;
use crate::capsule::import;
use crate::errors::raised;
use crate::registered::Location;
use crate::rows::Rows;
use crate::stream::{History, Stream, StreamTable};

/// A table that a session can register: rows in memory, a stream or some files.
#[pyclass(frozen)]
pub struct Table {
    pub provider: Arc<dyn TableProvider>,
    /// Where it came from, if it is made of files.
    pub location: Option<Arc<Location>>,
}

#[pymethods]
impl Table {
    /// A table of `rows`. Each core gets consecutive rows, so that row numbers follow the frame's
    /// order.
    #[staticmethod]
    #[pyo3(signature = (rows, cores = None))]
    fn of_rows(rows: &Rows, cores: Option<usize>) -> PyResult<Self> {
        let slices: Vec<_> =
            rows.batches.iter().flat_map(|batch| slices(batch, BATCH_ROWS)).collect();
        let each = slices.len().div_ceil(cores.unwrap_or_else(get_available_parallelism));
        let mut partitions: Vec<_> = slices.chunks(each.max(1)).map(<[_]>::to_vec).collect();
        partitions.resize(partitions.len().max(1), vec![]);
        let table = MemTable::try_new(Arc::clone(&rows.schema), partitions).map_err(raised)?;
        Ok(Self { provider: Arc::new(table), location: None })
    }

    /// A table of a stream, with the columns of `like`. With `is_first_read`, `like` also gives the
    /// rows of the first read, so the source is not opened again for them.
    #[staticmethod]
    #[pyo3(signature = (like, open, *, is_first_read = false, history = None, check_order = None))]
    fn of_stream(
        like: &Bound<PyAny>,
        open: Py<PyAny>,
        is_first_read: bool,
        history: Option<Py<History>>,
        check_order: Option<Py<PyAny>>,
    ) -> PyResult<Self> {
        let reader = guarded(like.py(), || import(like))?;
        let (schema, unread) =
            (Arc::clone(&reader.schema), Mutex::new(is_first_read.then_some(reader)));
        let stream = Arc::new(Stream { schema, open, unread, history, check_order });
        Ok(Self { provider: Arc::new(StreamTable::new(stream, Arc::default())), location: None })
    }

    fn names(&self) -> Vec<String> {
        self.provider.schema().fields().iter().map(|field| field.name().clone()).collect()
    }
}
