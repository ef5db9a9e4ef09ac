//! A session, in which quoted paths are tables.

use std::mem::ManuallyDrop;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNodeRecursion};
use datafusion::common::{Result, TableReference, plan_err};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::memory_pool::FairSpillPool;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::logical_expr::{DdlStatement, LogicalPlan, Statement};
use datafusion::physical_plan::collect_partitioned;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_sampling::paths::{Paths, Watch, may_read_again, statements, with_checked_scans};
use datafusion_sampling::shell::parse_bytes;
use datafusion_sampling::{check_sql, register_all};
use pyo3::prelude::*;

use crate::errors::{SamplingError, raised, with_message};
use crate::rows::Rows;
use crate::runtime::{check_process, is_forked, run};
use crate::stream::{Stream, StreamTable};
use crate::table::Table;

fn stream_of(node: &LogicalPlan) -> Option<Arc<Stream>> {
    let LogicalPlan::TableScan(scan) = node else { return None };
    Some(Arc::clone(&source_as_provider(&scan.source).ok()?.downcast_ref::<StreamTable>()?.stream))
}

/// Gives a plan its own read of each stream. Two streams may share a connection, on which opening
/// one ends the other, so they are copied one after the other then too.
async fn with_own_streams(plan: LogicalPlan) -> Result<LogicalPlan> {
    let mut scans = vec![];
    plan.apply_with_subqueries(|node| {
        scans.extend(stream_of(node));
        Ok(TreeNodeRecursion::Continue)
    })?;
    let runs_later =
        matches!(plan, LogicalPlan::Ddl(DdlStatement::CreateView(_)) | LogicalPlan::Explain(_));
    if scans.is_empty() || runs_later {
        return Ok(plan);
    }
    let is_prepared = matches!(plan, LogicalPlan::Statement(Statement::Prepare(_)));
    let (needs_copies, mut tables) =
        (scans.len() > 1 || is_prepared || may_read_again(&plan)?, Vec::<StreamTable>::new());
    for stream in scans {
        if !tables.iter().any(|table| Arc::ptr_eq(&table.stream, &stream)) {
            tables.push(if needs_copies {
                StreamTable::copied(stream).await?
            } else {
                StreamTable::new(stream)
            });
        }
    }
    let own = |mut node: LogicalPlan| {
        let table = stream_of(&node)
            .and_then(|stream| tables.iter().find(|table| Arc::ptr_eq(&table.stream, &stream)));
        let (Some(table), LogicalPlan::TableScan(scan)) = (table, &mut node) else {
            return Ok(Transformed::no(node));
        };
        scan.source = provider_as_source(Arc::new(table.clone()));
        Ok(Transformed::yes(node))
    };
    Ok(plan.transform_up_with_subqueries(own)?.data)
}

#[derive(Clone)]
struct Session {
    ctx: SessionContext,
    paths: Paths,
}

impl Session {
    /// The rows of the last statement, in the order of their partitions.
    async fn query(&self, sql: &str, watch: &Arc<Watch>) -> Result<Rows> {
        check_sql(&self.ctx, sql)?;
        let mut last = None;
        for statement in statements(&self.ctx, sql) {
            let plan =
                with_own_streams(self.paths.plan(&self.ctx, statement, watch).await?.plan).await?;
            // A statement that was interrupted while it was planned ends here, before it has any effect.
            tokio::task::yield_now().await;
            let plan = self.paths.execute(&self.ctx, plan, watch).await?;
            let schema = plan.schema();
            last = Some(Rows {
                schema,
                batches: collect_partitioned(plan, self.ctx.task_ctx()).await?.concat(),
            });
        }
        last.map_or_else(|| plan_err!("there is no SQL statement"), Ok)
    }
}

#[pyclass(frozen)]
pub struct Engine(ManuallyDrop<Option<Session>>);

impl Drop for Engine {
    /// A forked child must leave its parent's temporary files alone.
    fn drop(&mut self) {
        if !is_forked() {
            self.0.take();
        }
    }
}

impl Engine {
    fn session(&self) -> PyResult<&Session> {
        check_process()?;
        self.0.as_ref().ok_or_else(|| SamplingError::new_err("the session is closed"))
    }

    /// Runs `work`, and hands its warnings to `warn` whether or not it fails.
    fn watched<T: Send + 'static, F: Future<Output = PyResult<T>> + Send + 'static>(
        &self,
        warn: &Bound<PyAny>,
        work: impl FnOnce(Session, Arc<Watch>) -> F,
    ) -> PyResult<T> {
        let watch = Arc::new(Watch::default());
        let result = run(warn.py(), work(self.session()?.clone(), Arc::clone(&watch)))
            .inspect_err(|_| watch.stop())?;
        watch
            .take_warnings()
            .into_iter()
            .try_for_each(|warning| warn.call1((warning,)).map(drop))?;
        result
    }
}

#[pymethods]
impl Engine {
    /// One that `lasts` lists a folder again for each query, since its files may change.
    #[new]
    fn new(memory_limit: Option<&str>, lasts: bool) -> PyResult<Self> {
        check_process()?;
        let mut runtime = RuntimeEnvBuilder::new();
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
        Ok(Self(ManuallyDrop::new(Some(Session { ctx, paths: Paths::default() }))))
    }

    fn table_of(&self, paths: Vec<String>, warn: &Bound<PyAny>) -> PyResult<Table> {
        self.watched(warn, async move |session, watch| {
            session.paths.table(&session.ctx, &paths, &watch).await.map(Table).map_err(raised)
        })
    }

    fn register(&self, name: &str, table: &Table) -> PyResult<()> {
        let (ctx, name) = (&self.session()?.ctx, TableReference::bare(name));
        ctx.deregister_table(name.clone())
            .and_then(|_| ctx.register_table(name, Arc::clone(&table.0)))
            .map(drop)
            .map_err(raised)
    }

    fn sql(&self, sql: String, warn: &Bound<PyAny>) -> PyResult<Rows> {
        self.watched(warn, async move |session, watch| {
            let rows = session.query(&sql, &watch).await;
            rows.map_err(|error| {
                with_message(&error, session.paths.explain(&session.ctx, &sql, &error))
            })
        })
    }
}
