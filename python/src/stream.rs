//! A Python source that is read while a query runs.
//!
//! A stream may give other rows when it is opened again, or none. So one query opens it once, and a
//! query that needs it more often first copies it to a temporary file.

use std::any::Any;
use std::fmt;
use std::io::{BufReader, BufWriter};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{Result, exec_datafusion_err, exec_err};
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::memory::{LazyBatchGenerator, LazyMemoryExec};
use parking_lot::{Mutex, RwLock};
use pyo3::prelude::*;
use pyo3::types::PyIterator;
use tempfile::NamedTempFile;

use crate::batches::{BATCH_ROWS, conformed};
use crate::calls::CallGuard;
use crate::capsule::{Imported, import};
use crate::categories::{Categories, SeenCategories};

const READ_ONCE: &str = "the source is a stream that has been read already. Make it again, or collect it first, as pyarrow.table(source) does";

type BatchIterator = Box<dyn Iterator<Item = Result<RecordBatch>> + Send>;

/// A record of earlier reads of a Python object that reading may use up.
#[pyclass(frozen)]
#[derive(Debug, Default)]
pub struct History {
    gave_rows: AtomicBool,
    is_half_read: AtomicBool,
}

#[pymethods]
impl History {
    #[new]
    fn new() -> Self {
        Self::default()
    }
}

fn in_python<T>(action: impl FnOnce(Python) -> PyResult<T>) -> Result<T> {
    let done = Python::try_attach(|py| {
        action(py).map_err(|cause| exec_datafusion_err!("cannot read the source: {cause}"))
    });
    done.unwrap_or_else(|| exec_err!("Python is shutting down"))
}

/// A source that Python opens for each query.
pub struct Stream {
    pub schema: SchemaRef,
    /// Returns an iterable of objects with `__arrow_c_stream__`, which follow one another.
    pub open: Py<PyAny>,
    /// The stream that was opened to learn the schema, if that took opening one. The first read
    /// uses it.
    pub unread: Mutex<Option<Imported>>,
    pub history: Option<Py<History>>,
    /// Warns if the source's rows may come in another order at its next run.
    pub check_order: Option<Py<PyAny>>,
}

/// One read of a [`Stream`].
struct StreamRead {
    table: StreamTable,
    pieces: Option<Py<PyIterator>>,
    piece: Option<Imported>,
    must_give_rows: bool,
}

impl StreamRead {
    fn begin(table: &StreamTable) -> Result<Self> {
        let (_call, stream) = (table.call()?, &table.stream);
        let history = stream.history.as_ref().map(Py::get);
        if history.is_some_and(|history| history.is_half_read.swap(true, Ordering::SeqCst)) {
            return exec_err!("{READ_ONCE}");
        }
        let (must_give_rows, piece) = (
            history.is_some_and(|history| history.gave_rows.load(Ordering::SeqCst)),
            stream.unread.lock().take(),
        );
        let open = || in_python(|py| Ok(stream.open.bind(py).call0()?.try_iter()?.unbind()));
        let pieces = piece.is_none().then(open).transpose()?;
        Ok(Self { table: table.clone(), pieces, piece, must_give_rows })
    }

    fn next_batch(&mut self) -> Result<Option<RecordBatch>> {
        let Stream { schema, history, .. } = &*self.table.stream;
        let history = history.as_ref().map(Py::get);
        loop {
            let _call = self.table.call()?;
            let batch = self.piece.as_mut().map_or(Ok(None), Imported::next_batch);
            if let Some(batch) =
                batch.map_err(|cause| exec_datafusion_err!("cannot read the source: {cause}"))?
            {
                let (rows, batch) = (batch.num_rows(), conformed(batch, schema)?);
                self.must_give_rows &= rows == 0;
                history
                    .inspect(|history| _ = history.gave_rows.fetch_or(rows > 0, Ordering::SeqCst));
                self.table.categories.lock().observe(schema, &batch);
                return Ok(Some(batch));
            }
            let next = |pieces: &Py<PyIterator>| {
                in_python(|py| {
                    pieces.bind(py).clone().next().map(|piece| import(&piece?)).transpose()
                })
            };
            self.piece = self.pieces.as_ref().map(next).transpose()?.flatten();
            if self.piece.is_none() {
                self.pieces = None;
                history.inspect(|history| history.is_half_read.store(false, Ordering::SeqCst));
                return if self.must_give_rows { exec_err!("{READ_ONCE}") } else { Ok(None) };
            }
        }
    }
}

impl Iterator for StreamRead {
    type Item = Result<RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        self.next_batch().transpose()
    }
}

/// A [`Stream`] as a table of one query.
#[derive(Clone)]
pub struct StreamTable {
    pub stream: Arc<Stream>,
    copy: Option<Arc<NamedTempFile>>,
    is_opened: Arc<AtomicBool>,
    /// Lets a read stop early. A dropped task runs until it yields, which may be many slow batches
    /// later.
    is_query_over: Arc<AtomicBool>,
    categories: Arc<Mutex<SeenCategories>>,
}

impl StreamTable {
    pub fn new(stream: Arc<Stream>, is_query_over: Arc<AtomicBool>) -> Self {
        let (is_opened, categories) = Default::default();
        Self { stream, copy: None, is_opened, is_query_over, categories }
    }

    /// The categories of a column, in the batches so far.
    pub fn categories(&self, column: usize) -> Categories {
        self.categories.lock().get(column)
    }

    /// Allows the source's Python code to run, unless nobody waits for its rows any more.
    fn call(&self) -> Result<CallGuard> {
        let call = CallGuard::begin().filter(|_| !self.is_query_over.load(Ordering::SeqCst));
        call.ok_or_else(|| exec_datafusion_err!("the query was interrupted"))
    }

    /// The same table, as one that can be read any number of times.
    pub async fn copied(self) -> Result<Self> {
        let copy = NamedTempFile::with_prefix("dfsample-stream-")?;
        let mut writer = StreamWriter::try_new(BufWriter::new(copy.reopen()?), &self.schema())?;
        for batch in StreamRead::begin(&self)? {
            writer.write(&batch?)?;
            // Ctrl-C takes effect here.
            tokio::task::yield_now().await;
        }
        writer.finish()?;
        Ok(Self { copy: Some(Arc::new(copy)), ..self })
    }

    fn batches(&self) -> Result<BatchIterator> {
        match &self.copy {
            Some(copy) => Ok(Box::new(
                StreamReader::try_new(BufReader::new(copy.reopen()?), None)?
                    .map(|batch| Ok(batch?)),
            )),
            None if self.is_opened.swap(true, Ordering::SeqCst) => exec_err!("{READ_ONCE}"),
            None => Ok(Box::new(StreamRead::begin(self)?)),
        }
    }
}

impl fmt::Debug for StreamTable {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a Python stream")
    }
}

#[async_trait::async_trait]
impl TableProvider for StreamTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.stream.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    /// Uses `LazyMemoryExec`, whose rows a sample can number in the order of their arrival.
    async fn scan(
        &self,
        _: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let scan = LazyMemoryExec::try_new(self.schema(), vec![BatchGenerator::of(self.clone())])?;
        Ok(Arc::new(scan.with_projection(projection.cloned())))
    }
}

struct BatchGenerator {
    table: StreamTable,
    /// The lock is there only because a generator must be `Sync`.
    batches: Mutex<Option<BatchIterator>>,
    /// What is left of a long batch.
    rest: Option<RecordBatch>,
}

impl BatchGenerator {
    fn of(table: StreamTable) -> Arc<RwLock<dyn LazyBatchGenerator>> {
        Arc::new(RwLock::new(Self { table, batches: Mutex::default(), rest: None }))
    }

    fn read(&mut self) -> Result<Option<RecordBatch>> {
        match self.batches.get_mut() {
            Some(batches) => batches.next().transpose(),
            none => none.insert(self.table.batches()?).next().transpose(),
        }
    }
}

impl fmt::Debug for BatchGenerator {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.table.fmt(f)
    }
}

impl fmt::Display for BatchGenerator {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{self:?}")
    }
}

impl LazyBatchGenerator for BatchGenerator {
    fn as_any(&self) -> &dyn Any {
        self
    }

    fn generate_next_batch(&mut self) -> Result<Option<RecordBatch>> {
        let next = self
            .rest
            .take()
            .map_or_else(|| tokio::task::block_in_place(|| self.read()), |rest| Ok(Some(rest)))?;
        Ok(next.map(|batch| {
            let first = batch.num_rows().min(BATCH_ROWS);
            self.rest =
                (first < batch.num_rows()).then(|| batch.slice(first, batch.num_rows() - first));
            batch.slice(0, first)
        }))
    }

    fn reset_state(&self) -> Arc<RwLock<dyn LazyBatchGenerator>> {
        Self::of(self.table.clone())
    }
}
