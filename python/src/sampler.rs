//! A stream sampler, which learns its columns from its first batch.

use std::sync::Arc;
use std::time::Duration;

use arrow::array::RecordBatch;
use arrow::compute::{cast, concat_batches};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef, TimeUnit};
use datafusion::common::Result;
use datafusion_sampling::TimeWindow;
use datafusion_sampling::stream::{Scope, StreamSampler};
use parking_lot::Mutex;
use pyo3::prelude::*;

use crate::errors::raised;
use crate::rows::Rows;
use crate::runtime::check_process;
use crate::table::batches_of;

#[derive(Clone, Copy, FromPyObject)]
enum Span {
    Integer(u64),
    Duration(Duration),
}

/// Libraries differ in how they hold text, and give a column of `None` alone a type of its own.
fn like(schema: &Schema, batch: &RecordBatch) -> Result<RecordBatch> {
    let mut columns = vec![];
    for (field, column) in batch.schema_ref().fields().iter().zip(batch.columns()) {
        let own = field.data_type();
        let wanted = schema.field_with_name(field.name()).map_or(own, Field::data_type);
        let is_alike = own.is_null() || own.is_string() && wanted.is_string();
        columns.push((field.name(), cast(column, if is_alike { wanted } else { own })?));
    }
    Ok(RecordBatch::try_from_iter(columns)?)
}

#[pyclass(frozen)]
pub struct Sampler {
    size: usize,
    scope: Scope,
    with_replacement: bool,
    seed: Option<u64>,
    /// Only a time window can refuse a later batch of a frame, and a failed push must change nothing.
    is_timed: bool,
    inner: Mutex<Option<StreamSampler>>,
    /// The sample's columns until the first row.
    empty: Mutex<SchemaRef>,
}

impl Sampler {
    fn build(&self, schema: SchemaRef) -> Result<StreamSampler> {
        let builder = StreamSampler::builder(schema, self.size, self.scope.clone())
            .with_replacement(self.with_replacement);
        self.seed.into_iter().fold(builder, |builder, seed| builder.seed(seed)).build()
    }

    fn push_all(&self, schema: SchemaRef, mut batches: Vec<RecordBatch>) -> Result<()> {
        if self.is_timed && batches.len() > 1 {
            batches = vec![concat_batches(&schema, &batches)?];
        }
        // The types of a frame with no rows are often not those of the next.
        batches.retain(|batch| batch.num_rows() > 0);
        let push = |sampler: &mut StreamSampler| {
            batches.iter().try_for_each(|batch| sampler.push(&like(&sampler.schema(), batch)?))
        };
        match &mut *self.inner.lock() {
            Some(sampler) => push(sampler),
            None if batches.is_empty() => {
                *self.empty.lock() = schema;
                Ok(())
            }
            none => {
                let fields =
                    schema.fields().iter().map(|field| (**field).clone().with_nullable(true));
                let mut first = self.build(Arc::new(Schema::new(fields.collect::<Vec<_>>())))?;
                push(&mut first).map(|()| *none = Some(first))
            }
        }
    }
}

#[pymethods]
impl Sampler {
    #[new]
    fn new(
        size: usize,
        last_rows: Option<u64>,
        window: Option<(String, Span, Option<Span>)>,
        with_replacement: bool,
        seed: Option<u64>,
    ) -> PyResult<Self> {
        let (mut scope, mut column) = (
            last_rows.map_or_else(Scope::whole_stream, Scope::last_rows),
            Field::new("", DataType::Int64, true),
        );
        let is_timed = window.is_some();
        if let Some((time, width, step)) = window {
            column = column.with_name(&time);
            let window = match width {
                Span::Integer(width) => TimeWindow::integer(time, width),
                Span::Duration(width) => {
                    column.set_data_type(DataType::Timestamp(TimeUnit::Nanosecond, None));
                    TimeWindow::duration(time, width)
                }
            };
            scope = Scope::time(match step {
                Some(Span::Integer(step)) => window.max_integer_step(step),
                Some(Span::Duration(step)) => window.max_step(step),
                None => window,
            });
        }
        let this = Self {
            size,
            scope,
            with_replacement,
            seed,
            is_timed,
            inner: Mutex::default(),
            empty: Mutex::new(Arc::new(Schema::empty())),
        };
        // So that a bad option fails now, and not at the first push.
        this.build(Arc::new(Schema::new(vec![column]))).map_err(raised)?;
        Ok(this)
    }

    fn push(&self, frame: &Bound<PyAny>) -> PyResult<()> {
        check_process()?;
        let (schema, batches) = batches_of(frame)?;
        frame.py().detach(|| self.push_all(schema, batches)).map_err(raised)
    }

    fn sample(&self, py: Python) -> PyResult<Rows> {
        check_process()?;
        let batch = py
            .detach(|| self.inner.lock().as_ref().map(StreamSampler::sample).transpose())
            .map_err(raised)?;
        let schema =
            batch.as_ref().map_or_else(|| Arc::clone(&self.empty.lock()), RecordBatch::schema);
        Ok(Rows { schema, batches: batch.into_iter().collect() })
    }

    fn reset_clock(&self, py: Python) -> PyResult<()> {
        check_process()?;
        py.detach(|| self.inner.lock().as_mut().map_or(Ok(()), StreamSampler::reset_clock))
            .map_err(raised)
    }
}
