//! Rows in memory: a result's, or a frame's.

use std::sync::Arc;

use arrow::array::{Int64Array, RecordBatch, RecordBatchIterator};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use arrow::error::ArrowError;
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::common::Result;
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use crate::batches::{BATCH_ROWS, batch_of, compacted, conformed, slices};
use crate::calls::{check_exit, guarded};
use crate::capsule::{export, import};
use crate::categories::without_order;
use crate::errors::{SamplingError, raised};
use crate::parts::Splitter;
use crate::rearrange::{side_by_side, take};

/// Record batches in memory. The schema is kept apart, since there may be no batches.
#[pyclass(frozen)]
pub struct Rows {
    pub schema: SchemaRef,
    pub batches: Vec<RecordBatch>,
}

/// Runs `work` without the interpreter's lock, so that other Python threads can run.
pub fn detached<T: Send>(py: Python, work: impl FnOnce() -> Result<T> + Send) -> PyResult<T> {
    guarded(py, || py.detach(work).map_err(raised))
}

impl Rows {
    /// The same columns under a schema that differs in its names or metadata.
    fn with_schema(&self, schema: SchemaRef) -> Result<Self> {
        let relabel =
            |batch: &RecordBatch| batch_of(&schema, batch.columns().to_vec(), batch.num_rows());
        let batches = self.batches.iter().map(relabel).collect::<Result<_>>()?;
        Ok(Self { schema, batches })
    }
}

#[pymethods]
impl Rows {
    /// All the rows of some objects with `__arrow_c_stream__`, in the first one's schema. Nothing
    /// is copied.
    #[staticmethod]
    fn of(pieces: &Bound<PyAny>) -> PyResult<Self> {
        guarded(pieces.py(), || {
            let (mut first, mut batches) = (None, vec![]);
            for piece in pieces.try_iter()? {
                let mut reader = import(&piece?)?;
                let schema = first.get_or_insert_with(|| Arc::clone(&reader.schema));
                pieces.py().detach(|| {
                    while let Some(batch) = reader.next_batch().map_err(raised)? {
                        batches.push(conformed(batch, schema).map_err(raised)?);
                        check_exit()?;
                    }
                    PyResult::Ok(())
                })?;
            }
            Ok(Self { schema: first.unwrap_or_else(|| Arc::new(Schema::empty())), batches })
        })
    }

    /// One column of `count` integers, `step` apart.
    #[staticmethod]
    fn range(py: Python, name: &str, start: i64, step: i64, count: usize) -> PyResult<Self> {
        let schema = Arc::new(Schema::new(vec![Field::new(name, DataType::Int64, false)]));
        let values = (0..count as i64).map(|row| start.wrapping_add(row.wrapping_mul(step)));
        detached(py, || {
            let column = Arc::new(Int64Array::from_iter_values(values));
            Ok(Self { batches: vec![batch_of(&schema, vec![column], count)?], schema })
        })
    }

    /// Reads what `to_bytes` wrote, and checks it.
    #[staticmethod]
    fn from_bytes(py: Python, bytes: &[u8]) -> PyResult<Self> {
        let read = || {
            let reader = StreamReader::try_new(bytes, None)?;
            Ok(Self { schema: reader.schema(), batches: reader.collect::<Result<_, _>>()? })
        };
        detached(py, read).map_err(|cause| {
            SamplingError::new_err(format!("the pickled rows are damaged: {}", cause.value(py)))
        })
    }

    /// An Arrow IPC stream.
    fn to_bytes(&self, py: Python) -> PyResult<Vec<u8>> {
        detached(py, || {
            let mut writer = StreamWriter::try_new(vec![], &self.schema)?;
            for batch in &self.batches {
                writer.write(&compacted(batch)?)?;
            }
            Ok(writer.into_inner()?)
        })
    }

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
    fn head(&self, py: Python, count: usize) -> PyResult<Vec<Vec<String>>> {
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
        guarded(py, || rows.take(count).map(cells).collect::<Result<_, _>>().map_err(raised))
    }

    fn pandas_metadata(&self) -> Option<&str> {
        self.schema.metadata().get("pandas").map(String::as_str)
    }

    fn with_pandas_metadata(&self, json: Option<String>) -> PyResult<Self> {
        self.with_schema(with_pandas_metadata(&self.schema, json)).map_err(raised)
    }

    /// The same rows, with no dictionary marked as ordered.
    fn without_order(&self) -> PyResult<Self> {
        self.with_schema(without_order(&self.schema)).map_err(raised)
    }

    /// The columns at these indices.
    fn select(&self, columns: Vec<usize>) -> PyResult<Self> {
        let batches = self.batches.iter().map(|batch| batch.project(&columns));
        Ok(Self {
            schema: Arc::new(self.schema.project(&columns).map_err(raised)?),
            batches: batches.collect::<Result<_, _>>().map_err(raised)?,
        })
    }

    /// The same columns, under these names.
    fn renamed(&self, names: Vec<String>) -> PyResult<Self> {
        let fields = self.schema.fields().iter().zip(names);
        let fields: Vec<_> =
            fields.map(|(field, name)| Field::clone(field).with_name(name)).collect();
        self.with_schema(Arc::new(Schema::new(fields))).map_err(raised)
    }

    /// These columns and then those of `other`, which has as many rows.
    fn beside(&self, py: Python, other: &Self) -> PyResult<Self> {
        let fields = self.schema.fields().iter().chain(other.schema.fields()).cloned();
        let schema = Schema::new(fields.collect::<Vec<_>>());
        let schema = Arc::new(schema.with_metadata(self.schema.metadata().clone()));
        detached(py, || {
            Ok(Self { batches: side_by_side(&schema, &self.batches, &other.batches)?, schema })
        })
    }

    /// The rows whose numbers the first column of `numbers` has.
    fn take(&self, py: Python, numbers: &Self) -> PyResult<Self> {
        let batches = detached(py, || take(&self.batches, &numbers.batches))?;
        Ok(Self { schema: Arc::clone(&self.schema), batches })
    }

    /// The same rows, a few thousand at a time.
    fn pieces(&self) -> Vec<Self> {
        let pieces = self.batches.iter().flat_map(|batch| slices(batch, BATCH_ROWS / 8));
        pieces
            .map(|piece| Self { schema: Arc::clone(&self.schema), batches: vec![piece] })
            .collect()
    }

    /// The rows of each of these parts, which the last column names.
    fn parts(&self, py: Python, names: Vec<String>, keeps_column: bool) -> PyResult<Vec<Self>> {
        detached(py, || {
            let splitter = Splitter::new(&self.schema, names, keeps_column)?;
            let empty = || Self { schema: Arc::clone(&splitter.schema), batches: vec![] };
            let mut parts: Vec<_> = std::iter::repeat_with(empty).take(splitter.parts()).collect();
            for batch in &self.batches {
                for (part, rows) in splitter.split(batch)? {
                    parts[part].batches.push(rows);
                }
            }
            Ok(parts)
        })
    }
}

/// `schema` with this description for pandas, or with none.
pub fn with_pandas_metadata(schema: &Schema, json: Option<String>) -> SchemaRef {
    let mut metadata = schema.metadata().clone();
    metadata.remove("pandas");
    metadata.extend(json.map(|json| ("pandas".into(), json)));
    Arc::new(schema.clone().with_metadata(metadata))
}
