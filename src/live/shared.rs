//! A sampler that async tasks feed while SQL reads it.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_plan::ExecutionPlan;
use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;

use crate::protocol::Coordinator;
use crate::stream::{StreamSampler, WindowEstimator};

/// A cloneable handle on a [`StreamSampler`], a [`WindowEstimator`] or a [`Coordinator`].
///
/// Its async methods lock and compute on tokio's blocking pool, so they never stall a worker.
#[derive(Debug)]
pub struct Shared<T> {
    inner: Arc<Mutex<T>>,
    /// Tasks wait for this lock first, so that only one of them at a time takes up a thread.
    turn: Arc<tokio::sync::Mutex<()>>,
}

impl<T> Clone for Shared<T> {
    fn clone(&self) -> Self {
        Self { inner: Arc::clone(&self.inner), turn: Arc::clone(&self.turn) }
    }
}

impl<T: Send + 'static> Shared<T> {
    /// Takes ownership of `inner`.
    pub fn new(inner: T) -> Self {
        Self { inner: Arc::new(Mutex::new(inner)), turn: Arc::default() }
    }

    /// Runs `action` with sole access.
    pub async fn with<R: Send + 'static>(
        &self,
        action: impl FnOnce(&mut T) -> Result<R> + Send + 'static,
    ) -> Result<R> {
        let (shared, turn) = (self.clone(), Arc::clone(&self.turn).lock_owned().await);
        let in_turn = move || {
            let _turn = turn;
            shared.with_blocking(action)
        };
        let done = SpawnedTask::spawn_blocking(in_turn).join_unwind().await;
        done.map_err(|cause| DataFusionError::ExecutionJoin(Box::new(cause)))?
    }

    /// Runs `action` with sole access, on this thread. For code that is not async.
    pub fn with_blocking<R>(&self, action: impl FnOnce(&mut T) -> R) -> R {
        action(&mut self.inner.lock())
    }

    /// A table whose rows are what `read` returns at each scan. It is called once now, for its
    /// schema.
    pub fn table_of(
        &self,
        read: impl Fn(&T) -> Result<RecordBatch> + Send + Sync + 'static,
    ) -> Result<Arc<dyn TableProvider>> {
        let schema = self.with_blocking(|inner| read(inner))?.schema();
        let (shared, read) = (self.clone(), Arc::new(read));
        Ok(LiveTable::provider(schema, move || {
            let (shared, read) = (shared.clone(), Arc::clone(&read));
            async move { shared.with(move |inner| read(inner)).await }
        }))
    }
}

impl Shared<StreamSampler> {
    /// [`StreamSampler::push`].
    pub async fn push(&self, batch: RecordBatch) -> Result<()> {
        self.with(move |sampler| sampler.push(&batch)).await
    }

    /// A table of the current sample.
    pub fn table(&self) -> Result<Arc<dyn TableProvider>> {
        self.table_of(StreamSampler::sample)
    }
}

impl Shared<WindowEstimator> {
    /// [`WindowEstimator::push`].
    pub async fn push(&self, batch: RecordBatch) -> Result<()> {
        self.with(move |estimator| estimator.push(&batch)).await
    }

    /// A table of one row: the current `estimate`, its `standard_error`, and `window_rows`.
    pub fn table(&self) -> Result<Arc<dyn TableProvider>> {
        self.table_of(WindowEstimator::estimate_batch)
    }
}

impl Shared<Coordinator> {
    /// A table of [`Coordinator::answer`].
    pub fn table(&self) -> Result<Arc<dyn TableProvider>> {
        self.table_of(Coordinator::answer)
    }
}

/// A table that calls a function for its current rows at each scan.
pub(super) struct LiveTable {
    schema: SchemaRef,
    read: Box<dyn Fn() -> BoxFuture<'static, Result<RecordBatch>> + Send + Sync>,
}

impl LiveTable {
    pub fn provider<F>(
        schema: SchemaRef,
        read: impl Fn() -> F + Send + Sync + 'static,
    ) -> Arc<dyn TableProvider>
    where
        F: Future<Output = Result<RecordBatch>> + Send + 'static,
    {
        Arc::new(Self { schema, read: Box::new(move || read().boxed()) })
    }
}

impl fmt::Debug for LiveTable {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("LiveTable").field("schema", &self.schema).finish_non_exhaustive()
    }
}

#[async_trait]
impl TableProvider for LiveTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::View
    }

    async fn scan(
        &self,
        _: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let batch = (self.read)().await?;
        crate::columns::batches::check_batch(&self.schema, &batch)?;
        Ok(MemorySourceConfig::try_new_exec(&[vec![batch]], self.schema(), projection.cloned())?)
    }
}
