//! A source, as a table that a session can take.

use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchReader};
use arrow::datatypes::SchemaRef;
use datafusion::catalog::{MemTable, TableProvider};
use parking_lot::Mutex;
use pyo3::prelude::*;

use crate::capsule::import;
use crate::errors::raised;
use crate::stream::{History, Stream, StreamTable};

/// A frame is often one huge batch, which would use one core and could not be interrupted.
pub const BATCH_ROWS: usize = 1 << 15;

/// All the rows of something that holds them already. Nothing is copied.
pub fn batches_of(frame: &Bound<PyAny>) -> PyResult<(SchemaRef, Vec<RecordBatch>)> {
    let reader = import(frame)?;
    let schema = reader.schema();
    Ok((schema, frame.py().detach(|| reader.collect::<Result<_, _>>()).map_err(raised)?))
}

#[pyclass(frozen)]
pub struct Table(pub Arc<dyn TableProvider>);

#[pymethods]
impl Table {
    /// Each core gets consecutive rows, so that their places follow the frame's order.
    #[staticmethod]
    fn of_frame(frame: &Bound<PyAny>) -> PyResult<Self> {
        let (schema, batches) = batches_of(frame)?;
        let slices = batches.iter().flat_map(|batch| {
            let rows = batch.num_rows();
            (0..rows)
                .step_by(BATCH_ROWS)
                .map(move |first| batch.slice(first, BATCH_ROWS.min(rows - first)))
        });
        let (slices, cores): (Vec<_>, _) =
            (slices.collect(), datafusion::common::utils::get_available_parallelism());
        let mut partitions: Vec<_> =
            slices.chunks(slices.len().div_ceil(cores).max(1)).map(<[_]>::to_vec).collect();
        partitions.resize(partitions.len().max(1), vec![]);
        Ok(Self(Arc::new(MemTable::try_new(schema, partitions).map_err(raised)?)))
    }

    /// `like` has the source's columns. With a `history`, it is the source itself, and is not opened twice.
    #[staticmethod]
    fn of_stream(
        like: &Bound<PyAny>,
        open: Py<PyAny>,
        history: Option<Py<History>>,
    ) -> PyResult<Self> {
        let reader = import(like)?;
        let (schema, unread) = (reader.schema(), Mutex::new(history.is_some().then_some(reader)));
        Ok(Self(Arc::new(StreamTable::new(Arc::new(Stream { schema, open, unread, history })))))
    }

    fn names(&self) -> Vec<String> {
        self.0.schema().fields().iter().map(|field| field.name().clone()).collect()
    }
}
