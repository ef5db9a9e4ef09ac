//! An executor's tasks, which can be stopped.
//!
//! Ballista's shuffle writer works in the background, and goes on after its task is dropped. So a
//! [`Gate`] below the writer drops the plan's streams. A join can give rows for long without a pause in
//! which that gate would notice, so each join has one too.

use std::fmt;
use std::sync::{Arc, Weak};

use ballista_core::JobId;
use ballista_core::serde::protobuf::{
    RuntimeStatsReport, ShuffleWritePartition, TaskColumnStats, WindowStateReport,
};
use ballista_core::serde::scheduler::TaskKey;
use ballista_executor::execution_engine::QueryStageExecutor;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use datafusion::datasource::sink::DataSinkExec;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::metrics::MetricsSet;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use futures::{StreamExt, TryStreamExt, future, stream};
use parking_lot::Mutex;
use tokio::sync::watch;

use super::errors;
use crate::operators::node::Plan;

/// The first reason to stop one task.
#[derive(Clone, Debug, Default)]
struct Stop(watch::Sender<Option<Arc<DataFusionError>>>);

impl Stop {
    fn set(&self, reason: DataFusionError) {
        self.0.send_modify(|first| _ = first.get_or_insert_with(|| Arc::new(reason)));
    }
}

/// The node inside, whose streams heed a [`Stop`]. Ballista takes it for that node, so it finds the
/// partitions and the metrics that its scheduler expects.
#[derive(Clone, Debug)]
struct Gate {
    inner: Plan,
    stop: Stop,
    /// A sink that sees an error still closes its files, which puts them in place cut short. So this
    /// gate keeps an error from it, and stops the task, which drops the files.
    is_below_sink: bool,
}

impl Gate {
    fn below(plan: Plan, stop: &Stop, is_below_sink: bool) -> Result<Plan> {
        let gate = |child: &Plan| -> Plan {
            // Ballista replaces some leaves, and would replace a gate that passed for one.
            let inner = match child.children().is_empty() {
                true => Arc::new(CooperativeExec::new(Arc::clone(child))),
                false => Arc::clone(child),
            };
            Arc::new(Self { inner, stop: stop.clone(), is_below_sink })
        };
        let gates = plan.children().into_iter().map(gate).collect();
        replace_children_if_necessary(plan, gates)
    }
}

impl DisplayAs for Gate {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        self.inner.fmt_as(format, f)
    }
}

impl ExecutionPlan for Gate {
    fn name(&self) -> &str {
        self.inner.name()
    }

    fn downcast_delegate(&self) -> Option<&dyn ExecutionPlan> {
        Some(&*self.inner)
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.inner.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        self.inner.children()
    }

    fn metrics(&self) -> Option<MetricsSet> {
        self.inner.metrics()
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.inner.apply_expressions(visit)
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        let inner = replace_children_if_necessary(Arc::clone(&self.inner), children)?;
        Ok(Arc::new(Self { inner, ..Self::clone(&self) }))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let (batches, stop) = (self.inner.execute(partition, context)?, self.stop.clone());
        let schema = batches.schema();
        let batches = if self.is_below_sink {
            let hold = move |error| {
                stop.set(error);
                future::pending()
            };
            batches.or_else(hold).boxed()
        } else {
            // A task that has used up its turn cannot wait for a change, but can still look.
            let (mut changes, flag) = (stop.0.subscribe(), stop.0.subscribe());
            let stopped = async move { _ = changes.wait_for(Option::is_some).await };
            let reason = std::iter::once_with(move || stop.0.borrow().clone()).flatten();
            let is_running = move |_: &_| future::ready(flag.borrow().is_none());
            batches
                .take_while(is_running)
                .take_until(stopped)
                .chain(stream::iter(reason.map(DataFusionError::Shared).map(Err)))
                .boxed()
        };
        Ok(Box::pin(RecordBatchStreamAdapter::new(schema, batches)))
    }
}

/// One task, from its plan's arrival until its outcome is on its way to the scheduler.
#[derive(Debug)]
struct Task {
    key: TaskKey,
    stop: Stop,
    inner: Arc<dyn QueryStageExecutor>,
}

impl Drop for Task {
    /// Ballista cancels a task by dropping it.
    fn drop(&mut self) {
        self.stop.set(exec_datafusion_err!("the task was cancelled"));
    }
}

impl fmt::Display for Task {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(&self.inner, f)
    }
}

#[async_trait::async_trait]
impl QueryStageExecutor for Task {
    async fn execute_query_stage(
        &self,
        task: usize,
        context: Arc<TaskContext>,
    ) -> Result<Vec<ShuffleWritePartition>> {
        self.inner.execute_query_stage(task, context).await.map_err(|error| errors::of_task(&error))
    }

    fn collect_plan_metrics(&self) -> Vec<MetricsSet> {
        self.inner.collect_plan_metrics()
    }

    fn collect_runtime_stats_reports(&self) -> Vec<RuntimeStatsReport> {
        self.inner.collect_runtime_stats_reports()
    }

    fn collect_window_state_reports(&self) -> Result<Vec<WindowStateReport>> {
        self.inner.collect_window_state_reports()
    }

    fn collect_column_stats(&self) -> Vec<TaskColumnStats> {
        self.inner.collect_column_stats()
    }
}

/// The tasks that one executor has.
#[derive(Clone, Default)]
pub struct Tasks(Arc<Mutex<Vec<Weak<Task>>>>);

impl Tasks {
    /// Adds the task that `create` makes of a `plan`, whose root is a shuffle writer.
    pub fn add(
        &self,
        key: TaskKey,
        plan: Plan,
        create: impl FnOnce(Plan) -> Result<Arc<dyn QueryStageExecutor>>,
    ) -> Result<Arc<dyn QueryStageExecutor>> {
        let stop = Stop::default();
        let plan = plan.transform_up(|node| {
            Ok(if node.is::<DataSinkExec>() {
                Transformed::yes(Gate::below(node, &stop, true)?)
            } else if node.children().len() > 1 {
                Transformed::yes(Arc::new(Gate {
                    inner: node,
                    stop: stop.clone(),
                    is_below_sink: false,
                }) as Plan)
            } else {
                Transformed::no(node)
            })
        });
        let inner = create(Gate::below(plan?.data, &stop, false)?)?;
        let (task, mut all) = (Arc::new(Task { key, stop, inner }), self.0.lock());
        all.retain(|own| own.strong_count() > 0);
        all.push(Arc::downgrade(&task));
        Ok(task)
    }
}

#[cfg_attr(not(feature = "cli"), expect(dead_code, reason = "only the shell's executor asks"))]
impl Tasks {
    pub fn keys(&self) -> Vec<TaskKey> {
        self.0.lock().iter().filter_map(Weak::upgrade).map(|task| task.key.clone()).collect()
    }

    /// Makes each of a job's tasks fail soon, for this `reason`.
    pub fn stop(&self, job: &JobId, reason: &str) {
        for task in
            self.0.lock().iter().filter_map(Weak::upgrade).filter(|own| own.key.job_id == *job)
        {
            task.stop.set(exec_datafusion_err!("{reason}"));
        }
    }
}
