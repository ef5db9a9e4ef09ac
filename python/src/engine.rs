//! A session, in which quoted paths are tables.

use std::collections::HashMap;
use std::mem::ManuallyDrop;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use arrow::array::RecordBatch;
use arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::catalog::MemTable;
use datafusion::common::{DataFusionError, Result, TableReference, plan_err};
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::memory_pool::FairSpillPool;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::logical_expr::{CreateMemoryTable, DdlStatement, LogicalPlan};
use datafusion::physical_plan::{ExecutionPlan, collect_partitioned};
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_sampling::paths::{
    Paths, Stores, for_parquet, plain, statements, with_checked_scans,
};
use datafusion_sampling::shell::parse_bytes;
use datafusion_sampling::{check_sql, register_all};
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use pyo3::types::PyString;

use crate::batches::copied;
use crate::calls::guarded;
use crate::categories::{restore, without_order};
use crate::errors::{SamplingError, raised, with_message};
use crate::file_system::{PythonFileSystems, PythonStore};
use crate::iceberg;
use crate::lineage::{ColumnOrigin, origins};
use crate::part_files::PartFiles;
use crate::parts::Splitter;
use crate::query::Query;
use crate::registered::{Location, Registered};
use crate::rows::{Rows, with_pandas_metadata};
use crate::runtime::run;
use crate::scans::replace;
use crate::stored::TableMetadata;
use crate::table::Table;

struct EngineSession {
    ctx: SessionContext,
    paths: Paths,
    /// `None` in a session that serves one call, since its files have only just been listed.
    registered: Option<Registered>,
    /// Whether a table's buffers may be Python's, which can change them after a query.
    borrows_memory: AtomicBool,
}

impl EngineSession {
    /// Plans a statement, and carries out any change to the session. Its rows are still to be read.
    async fn start(
        &self,
        sql: &str,
        query: &Query,
        adapt: fn(LogicalPlan) -> Result<LogicalPlan>,
    ) -> Result<(LogicalPlan, Arc<dyn ExecutionPlan>)> {
        let plan = match &self.registered {
            Some(registered) => registered.plan(&self.ctx, &self.paths, sql, &query.watch).await?,
            None => self.paths.plan(&self.ctx, sql, &query.watch).await?.plan,
        };
        let plan = adapt(query.with_own_streams(plan).await?)?;
        // A statement that was interrupted while it was planned ends here, before it has any
        // effect.
        tokio::task::yield_now().await;
        let created = match &plan {
            LogicalPlan::Ddl(DdlStatement::CreateMemoryTable(create)) => {
                let is_kept = create.if_not_exists && self.ctx.table_exist(create.name.clone())?;
                (!is_kept).then_some(create)
            }
            _ => None,
        };
        let physical = self.paths.execute(&self.ctx, plan.clone(), &query.watch).await?;
        if let Some(create) = created {
            self.finish_table(create).await?;
        }
        Ok((plan, physical))
    }

    /// Copies a query's rows out of memory that Python owns, and gives their columns the categories
    /// of their sources.
    fn finish(
        &self,
        schema: &Schema,
        batches: &mut [RecordBatch],
        origins: &[ColumnOrigin],
    ) -> Result<SchemaRef> {
        if self.borrows_memory.load(Ordering::Relaxed) {
            batches.iter_mut().try_for_each(|batch| copied(batch).map(|own| *batch = own))?;
        }
        let mut fields = schema.fields().to_vec();
        for (field, _) in fields.iter_mut().zip(origins).filter(|(_, origin)| origin.is_ordered) {
            *field = Arc::new(Field::clone(field).with_dict_is_ordered(true));
        }
        restore(&Schema::new_with_metadata(fields, schema.metadata().clone()), batches, |column| {
            origins.get(column).map(|origin| origin.categories.clone()).unwrap_or_default()
        })
    }

    /// Applies [`Self::finish`] to the table that `CREATE TABLE ... AS` made.
    async fn finish_table(&self, create: &CreateMemoryTable) -> Result<()> {
        let table = self.ctx.table_provider(create.name.clone()).await?;
        let Some(memory) = table.downcast_ref::<MemTable>() else { return Ok(()) };
        let origins = origins(&self.ctx, &create.input).await?;
        let (mut batches, mut lengths) = (vec![], vec![]);
        for partition in &memory.batches {
            let partition = partition.read().await;
            lengths.push(partition.len());
            batches.extend(partition.iter().cloned());
        }
        let schema = self.finish(&table.schema(), &mut batches, &origins)?;
        let mut batches = batches.into_iter();
        let partitions = lengths.into_iter().map(|length| batches.by_ref().take(length).collect());
        let finished = MemTable::try_new(schema, partitions.collect())?
            .with_constraints(create.constraints.clone())
            .with_column_defaults(create.column_defaults.iter().cloned().collect());
        replace(&self.ctx, create.name.clone(), Arc::new(finished))
    }

    /// The rows of the last statement, in the order of their partitions.
    async fn rows(&self, sql: &str, query: &Query) -> Result<(Rows, Vec<ColumnOrigin>)> {
        check_sql(&self.ctx, sql)?;
        let mut last = None;
        for statement in statements(&self.ctx, sql) {
            let (plan, physical) = self.start(statement, query, Ok).await?;
            let schema = physical.schema();
            last = Some((plan, schema, collect_partitioned(physical, self.ctx.task_ctx()).await?));
        }
        let Some((plan, schema, partitions)) = last else {
            return plan_err!("there is no SQL statement");
        };
        let mut origins = match plan {
            LogicalPlan::Ddl(_)
            | LogicalPlan::Dml(_)
            | LogicalPlan::Copy(_)
            | LogicalPlan::Statement(_) => vec![],
            _ => origins(&self.ctx, &plan).await?,
        };
        origins.resize_with(schema.fields().len(), ColumnOrigin::default);
        let mut batches: Vec<_> = partitions.into_iter().flatten().collect();
        if batches.is_empty() {
            // Only a batch can hold categories.
            batches.push(RecordBatch::new_empty(Arc::clone(&schema)));
        }
        let schema = self.finish(&schema, &mut batches, &origins)?;
        Ok((Rows { schema, batches }, origins))
    }

    fn explained(&self, sql: &str, error: &DataFusionError) -> PyErr {
        with_message(error, self.paths.explain(&self.ctx, sql, error))
    }
}

/// For a result's column: its name in its table, and that table's metadata for pandas.
type PandasOrigin<'py> = Option<(String, Bound<'py, PyString>)>;

/// A `Storage` of `_stores.py`.
type Storage = (Vec<(String, String)>, Py<PyAny>, bool);

/// The native part of Python's `Session`. Only the process that made it may use it.
#[pyclass(frozen)]
pub struct Engine {
    session: ManuallyDrop<Option<Arc<EngineSession>>>,
    process: u32,
}

impl Drop for Engine {
    /// Leaks the session in a forked child, which must not delete its parent's temporary files.
    fn drop(&mut self) {
        if self.process == std::process::id() {
            self.session.take();
        }
    }
}

impl Engine {
    fn session(&self) -> PyResult<&Arc<EngineSession>> {
        self.session.as_ref().filter(|_| self.process == std::process::id()).ok_or_else(|| {
            PyRuntimeError::new_err(
                "this Session was made before the process was forked, and its temporary files are the parent's. Make a new Session in the child",
            )
        })
    }

    /// Runs `work`, and hands its warnings to `warn` whether or not it fails.
    fn watched<T: Send + 'static, F: Future<Output = PyResult<T>> + Send + 'static>(
        &self,
        warn: &Bound<PyAny>,
        work: impl FnOnce(Arc<EngineSession>, Arc<Query>) -> F,
    ) -> PyResult<T> {
        guarded(warn.py(), || {
            let query = Arc::new(Query::default());
            let result = run(warn.py(), work(Arc::clone(self.session()?), Arc::clone(&query)));
            query.stop();
            let result = result?;
            for warning in query.watch.take_warnings() {
                warn.call1((warning,))?;
            }
            let result = result?;
            query.check_orders(warn.py()).map(|()| result)
        })
    }
}

#[pymethods]
impl Engine {
    /// A session that `lasts` lists its paths again for each query, since their files may change.
    #[new]
    #[pyo3(signature = (memory_limit, lasts, storage = None))]
    fn new(memory_limit: Option<&str>, lasts: bool, storage: Option<Storage>) -> PyResult<Self> {
        let stores = storage.map(|(options, opener, takes_every_path)| {
            Stores::new(options, Some(Arc::new(PythonFileSystems { opener, takes_every_path })))
        });
        let mut runtime = datafusion_sampling::paths::runtime_for_many_files();
        if let Some(limit) = memory_limit {
            let bytes = parse_bytes(limit).map_err(|remedy| {
                SamplingError::new_err(format!("memory_limit is '{limit}': {remedy}"))
            })?;
            runtime = runtime.with_memory_pool(Arc::new(FairSpillPool::new(bytes)));
        }
        if lasts {
            runtime = runtime.with_object_list_cache_limit(0);
        }
        let mut config = SessionConfig::new().with_information_schema(true);
        // pyarrow and pandas can do little with string views.
        config.options_mut().execution.parquet.schema_force_view_types = false;
        config.options_mut().sql_parser.map_string_types_to_utf8view = false;
        let state = SessionStateBuilder::new_with_default_features().with_config(config);
        let state =
            with_checked_scans(state.with_runtime_env(runtime.build_arc().map_err(raised)?));
        let mut ctx = SessionContext::new_with_state(state.build());
        register_all(&mut ctx).map_err(raised)?;
        let session = EngineSession {
            ctx,
            paths: Paths::with_stores(stores.unwrap_or_default()),
            registered: lasts.then(Registered::default),
            borrows_memory: AtomicBool::new(false),
        };
        Ok(Self {
            session: ManuallyDrop::new(Some(Arc::new(session))),
            process: std::process::id(),
        })
    }

    /// One table of the files at `paths`. With `csv_options`, which is the SQL after the first
    /// argument of `read_csv`, the files are read by that function.
    fn table_of(
        &self,
        paths: Vec<String>,
        csv_options: Option<String>,
        warn: &Bound<PyAny>,
    ) -> PyResult<Table> {
        let location = Arc::new(Location::new(paths, csv_options));
        self.watched(warn, async move |session, query| {
            let provider = location.open(&session.ctx, &session.paths, &query.watch).await;
            let provider = provider.map_err(|error| session.explained("", &error))?;
            Ok(Table { provider, location: Some(location) })
        })
    }

    /// A version of a Delta table, with the options that `deltalake` opened it with. `None` if
    /// its store is not built in.
    fn table_of_delta(
        &self,
        url: String,
        version: u64,
        options: Vec<(String, String)>,
        warn: &Bound<PyAny>,
    ) -> PyResult<Option<Table>> {
        self.watched(warn, async move |session, _| {
            let secrets = Stores::new(options.clone(), None);
            let provider = Paths::delta_with_options(&session.ctx, &url, version, options).await;
            let provider = provider
                .map_err(|error| with_message(&error, secrets.without_secrets(plain(&error))))?;
            Ok(provider.map(|provider| Table { provider, location: None }))
        })
    }

    /// See [`iceberg::table_of`]. The files are in `store`, or else on this machine.
    fn table_of_files(
        &self,
        like: &Rows,
        files: &Rows,
        names: HashMap<i32, Vec<String>>,
        store: Option<Py<PyAny>>,
    ) -> PyResult<Table> {
        let mut url = ObjectStoreUrl::local_filesystem();
        if let Some(store) = store {
            // The session keeps the store, so no other can get its address.
            url = ObjectStoreUrl::parse(format!("iceberg://{:x}", store.as_ptr().addr()))
                .map_err(raised)?;
            self.session()?
                .ctx
                .register_object_store(url.as_ref(), Arc::new(PythonStore(Arc::new(store))));
        }
        let table = iceberg::table_of(url, &like.schema, files, &names).map_err(raised)?;
        Ok(Table { provider: Arc::new(table), location: None })
    }

    /// A table's metadata for pandas, and its size if it is one Parquet file.
    fn describe(
        &self,
        table: &Table,
        warn: &Bound<PyAny>,
    ) -> PyResult<(Option<String>, Option<u64>)> {
        let table = Arc::clone(&table.provider);
        self.watched(warn, async move |session, _| {
            let stored = TableMetadata::of(&session.ctx, table).await;
            let stored = stored.map_err(|error| session.explained("", &error))?;
            Ok((stored.pandas.as_deref().map(Into::into), stored.only_file_bytes))
        })
    }

    fn register(&self, name: &str, table: &Table) -> PyResult<()> {
        let session = self.session()?;
        match (&table.location, &session.registered) {
            (Some(location), Some(registered)) => registered.add(name, &table.provider, location),
            (Some(_), None) => {}
            (None, _) => session.borrows_memory.store(true, Ordering::Relaxed),
        }
        replace(&session.ctx, TableReference::bare(name), Arc::clone(&table.provider))
            .map_err(raised)
    }

    fn sql<'py>(
        &self,
        sql: String,
        warn: &Bound<'py, PyAny>,
    ) -> PyResult<(Rows, Vec<PandasOrigin<'py>>)> {
        let (rows, origins) = self.watched(warn, async move |session, query| {
            session.rows(&sql, &query).await.map_err(|error| session.explained(&sql, &error))
        })?;
        // The metadata grows with the columns, so a table's columns share one string.
        let mut strings = HashMap::new();
        let in_python = |origin: &ColumnOrigin| {
            let (name, json) = origin.pandas.as_ref()?;
            let string = strings.entry(json.as_ptr());
            Some((name.clone(), string.or_insert_with(|| PyString::new(warn.py(), json)).clone()))
        };
        Ok((rows, origins.iter().map(in_python).collect()))
    }

    /// Writes the rows of a query to the folder of the part that its last column names.
    fn write_parts(
        &self,
        sql: String,
        parts: Vec<(String, PathBuf)>,
        keeps_column: bool,
        pandas_metadata: Option<String>,
        warn: &Bound<PyAny>,
    ) -> PyResult<()> {
        let (names, folders) = parts.into_iter().unzip();
        self.watched(warn, async move |session, query| {
            let write = async {
                let (_, plan) = session.start(&sql, &query, for_parquet).await?;
                // `for_parquet` cannot unmark an ordered dictionary inside a nested column. Arrow
                // ignores that mark when it compares types, so a cast would change nothing.
                let schema = with_pandas_metadata(&without_order(&plan.schema()), pandas_metadata);
                let splitter = Splitter::new(&schema, names, keeps_column)?;
                PartFiles { splitter, folders }.write(plan, session.ctx.task_ctx()).await
            };
            write.await.map_err(|error| session.explained(&sql, &error))
        })
    }
}
