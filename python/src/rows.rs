//! The rows of a result.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch, RecordBatchIterator, UInt32Array};
use arrow::compute::{cast, take_record_batch};
use arrow::datatypes::{DataType, SchemaRef};
use arrow::error::ArrowError;
use arrow::util::display::{ArrayFormatter, FormatOptions};
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use crate::capsule::export;
use crate::errors::raised;

#[pyclass(frozen)]
pub struct Rows {
    pub schema: SchemaRef,
    pub batches: Vec<RecordBatch>,
}

impl Rows {
    fn by_last_column(&self, names: &[String], keeps_it: bool) -> Result<Vec<Self>, ArrowError> {
        let last = self.schema.fields().len() - 1;
        let columns: Vec<_> = (0..last + usize::from(keeps_it)).collect();
        let schema = Arc::new(self.schema.project(&columns)?);
        let index: HashMap<&str, usize> = names.iter().map(String::as_str).zip(0..).collect();
        let mut parts: Vec<_> =
            names.iter().map(|_| Self { schema: Arc::clone(&schema), batches: vec![] }).collect();
        for batch in &self.batches {
            let (labels, mut rows) =
                (cast(batch.column(last), &DataType::Utf8)?, HashMap::<_, Vec<u32>>::new());
            for (label, row) in labels.as_string::<i32>().iter().zip(0..) {
                rows.entry(label.and_then(|label| index.get(label))).or_default().push(row);
            }
            for (part, rows) in rows {
                let part =
                    part.ok_or_else(|| ArrowError::ComputeError("a row is in no part".into()))?;
                parts[*part]
                    .batches
                    .push(take_record_batch(&batch.project(&columns)?, &UInt32Array::from(rows))?);
            }
        }
        Ok(parts)
    }
}

#[pymethods]
impl Rows {
    fn __len__(&self) -> usize {
        self.batches.iter().map(RecordBatch::num_rows).sum()
    }

    /// The interface lets a producer ignore the schema that is asked for.
    #[pyo3(signature = (requested_schema = None))]
    fn __arrow_c_stream__<'py>(
        &self,
        py: Python<'py>,
        requested_schema: Option<Py<PyAny>>,
    ) -> PyResult<Bound<'py, PyCapsule>> {
        drop(requested_schema);
        export(
            py,
            RecordBatchIterator::new(
                self.batches.clone().into_iter().map(Ok),
                Arc::clone(&self.schema),
            ),
        )
    }

    fn names(&self) -> Vec<String> {
        self.schema.fields().iter().map(|field| field.name().clone()).collect()
    }

    /// The first rows as text.
    fn head(&self, count: usize) -> PyResult<Vec<Vec<String>>> {
        let options = FormatOptions::new().with_null("NULL").with_display_error(true);
        let rows = self
            .batches
            .iter()
            .flat_map(|batch| (0..batch.num_rows()).map(move |row| (batch, row)));
        let cells = |(batch, row): (&RecordBatch, usize)| -> Result<Vec<_>, ArrowError> {
            let cell =
                |column| Ok(ArrayFormatter::try_new(column, &options)?.value(row).to_string());
            batch.columns().iter().map(|column| cell(column.as_ref())).collect()
        };
        rows.take(count).map(cells).collect::<Result<_, _>>().map_err(raised)
    }

    /// The rows of each of these parts, which the last column names.
    fn parts(&self, py: Python, names: Vec<String>, keeps_column: bool) -> PyResult<Vec<Self>> {
        py.detach(|| self.by_last_column(&names, keeps_column)).map_err(raised)
    }
}
