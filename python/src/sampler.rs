//! A stream sampler, which learns its columns from its first batch.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use arrow::array::RecordBatch;
use arrow::compute::{cast, concat_batches};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef, TimeUnit};
use datafusion::common::Result;
use datafusion_sampling::TimeWindow;
use datafusion_sampling::process::with_rayon;
use datafusion_sampling::stream::{Scope, StreamSampler, StreamSamplerBuilder};
use parking_lot::Mutex;
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;

use crate::categories::{SeenCategories, restore};
use crate::errors::raised;
use crate::rows::{Rows, detached};

/// A length of time, as Python gives a window's width or step.
#[derive(Clone, Copy, FromPyObject)]
enum TimeSpan {
    Integer(u64),
    Duration(Duration),
}

/// Casts a batch's text and all-NULL columns to their types in `schema`. Libraries differ in how
/// they hold text, and give a column of only `None` a type of its own.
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

/// A sampler that has had a row.
struct Started {
    sampler: StreamSampler,
    categories: SeenCategories,
}

impl Started {
    fn push(&mut self, batches: &[RecordBatch]) -> Result<()> {
        let schema = self.sampler.schema();
        for batch in batches {
            let batch = like(&schema, batch)?;
            self.sampler.push(&batch)?;
            self.categories.observe(&schema, &batch);
        }
        Ok(())
    }

    fn with_categories(&self, batch: RecordBatch) -> Result<Rows> {
        let mut batches = vec![batch];
        let schema =
            restore(&self.sampler.schema(), &mut batches, |column| self.categories.get(column))?;
        Ok(Rows { schema, batches })
    }
}

enum SamplerState {
    /// No row has come yet. An empty sample has these columns.
    Waiting(SchemaRef),
    Started(Box<Started>),
}

/// The native part of `StreamSampler`.
#[pyclass(frozen)]
pub struct Sampler {
    size: usize,
    scope: Scope,
    with_replacement: bool,
    seed: Option<u64>,
    /// Whether the scope is a time window. Only that can refuse a frame's later batch, so its
    /// batches are pushed as one: a failed push must change nothing.
    is_timed: bool,
    state: Mutex<SamplerState>,
    /// The last process that used the sampler.
    process: AtomicU32,
}

impl Sampler {
    fn builder(&self, schema: SchemaRef) -> Result<StreamSamplerBuilder> {
        // A forked child inherits its parent's thread-local generator, and would draw the same
        // numbers. The seed therefore comes from the operating system.
        let mut fresh = [0; 8];
        getrandom::getrandom(&mut fresh).map_err(std::io::Error::from)?;
        Ok(StreamSampler::builder(schema, self.size, self.scope.clone())
            .with_replacement(self.with_replacement)
            .seed(self.seed.unwrap_or(u64::from_le_bytes(fresh))))
    }

    fn with_state<T: Send>(
        &self,
        py: Python,
        work: impl FnOnce(&mut SamplerState) -> Result<T> + Send,
    ) -> PyResult<T> {
        let process = std::process::id();
        if self.process.load(Ordering::SeqCst) != process && self.state.is_locked() {
            return Err(PyRuntimeError::new_err(
                "another thread was using this StreamSampler when the process was forked. Make a new one in the child",
            ));
        }
        self.process.store(process, Ordering::SeqCst);
        detached(py, || {
            let state = &mut *self.state.lock();
            with_rayon(|| work(state))
        })
    }

    fn push_all(&self, state: &mut SamplerState, Rows { schema, batches }: &Rows) -> Result<()> {
        let mut batches = match self.is_timed && batches.len() > 1 {
            true => vec![concat_batches(schema, batches)?],
            false => batches.clone(),
        };
        // The types of a frame with no rows are often not those of the next.
        batches.retain(|batch| batch.num_rows() > 0);
        match state {
            SamplerState::Started(started) => return started.push(&batches),
            SamplerState::Waiting(_) if batches.is_empty() => {
                *state = SamplerState::Waiting(Arc::clone(schema))
            }
            SamplerState::Waiting(_) => {
                let fields =
                    schema.fields().iter().map(|field| (**field).clone().with_nullable(true));
                let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
                let sampler = self.builder(schema)?.build()?;
                let mut first = Started { sampler, categories: SeenCategories::default() };
                first.push(&batches)?;
                *state = SamplerState::Started(Box::new(first));
            }
        }
        Ok(())
    }
}

#[pymethods]
impl Sampler {
    #[new]
    fn new(
        size: usize,
        last_rows: Option<u64>,
        window: Option<(String, TimeSpan, Option<TimeSpan>)>,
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
                TimeSpan::Integer(width) => TimeWindow::integer(time, width),
                TimeSpan::Duration(width) => {
                    column.set_data_type(DataType::Timestamp(TimeUnit::Nanosecond, None));
                    TimeWindow::duration(time, width)
                }
            };
            scope = Scope::time(match step {
                Some(TimeSpan::Integer(step)) => window.max_integer_step(step),
                Some(TimeSpan::Duration(step)) => window.max_step(step),
                None => window,
            });
        }
        let this = Self {
            size,
            scope,
            with_replacement,
            seed,
            is_timed,
            state: Mutex::new(SamplerState::Waiting(Arc::new(Schema::empty()))),
            process: std::process::id().into(),
        };
        // Building a sampler here makes a bad option fail now, and not at the first push.
        let builder = this.builder(Arc::new(Schema::new(vec![column])));
        builder.and_then(StreamSamplerBuilder::build).map_err(raised)?;
        Ok(this)
    }

    fn push(&self, py: Python, rows: &Rows) -> PyResult<()> {
        self.with_state(py, |state| self.push_all(state, rows))
    }

    fn sample(&self, py: Python) -> PyResult<Rows> {
        self.with_state(py, |state| match state {
            SamplerState::Waiting(schema) => {
                Ok(Rows { schema: Arc::clone(schema), batches: vec![] })
            }
            SamplerState::Started(started) => started.with_categories(started.sampler.sample()?),
        })
    }

    fn reset_clock(&self, py: Python) -> PyResult<()> {
        self.with_state(py, |state| match state {
            SamplerState::Waiting(_) => Ok(()),
            SamplerState::Started(started) => started.sampler.reset_clock(),
        })
    }

    /// The columns with their categories and no rows, and a snapshot if there has been a row.
    fn save(&self, py: Python) -> PyResult<(Rows, Option<Vec<u8>>)> {
        self.with_state(py, |state| match state {
            SamplerState::Waiting(schema) => {
                Ok((Rows { schema: Arc::clone(schema), batches: vec![] }, None))
            }
            SamplerState::Started(started) => {
                let columns = RecordBatch::new_empty(started.sampler.schema());
                Ok((started.with_categories(columns)?, Some(started.sampler.snapshot()?.into())))
            }
        })
    }

    /// Carries on from what `save` gave.
    fn load(&self, py: Python, columns: &Rows, snapshot: Option<&[u8]>) -> PyResult<()> {
        let schema = Arc::clone(&columns.schema);
        self.with_state(py, |state| {
            let Some(snapshot) = snapshot else {
                *state = SamplerState::Waiting(schema);
                return Ok(());
            };
            let mut categories = SeenCategories::default();
            columns.batches.iter().for_each(|batch| categories.observe(&schema, batch));
            let sampler = self.builder(schema)?.restore(snapshot)?;
            *state = SamplerState::Started(Box::new(Started { sampler, categories }));
            Ok(())
        })
    }
}
