//! Rows that are drawn once and kept, for a query that reads them more than once.

use std::fmt;
use std::sync::{Arc, OnceLock};

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricsSet, SpillMetrics};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties, execute_stream,
};
use futures::future::{BoxFuture, Shared};
use futures::{FutureExt, StreamExt, TryFutureExt};
use tokio::sync::OnceCell;

use super::sample_exec::{SampleExec, show_facts};
use super::spool::Spool;

type Kept = Result<Arc<Spool>, Arc<DataFusionError>>;

#[derive(Debug, Default)]
pub struct SharedRows {
    plan: OnceCell<Arc<dyn ExecutionPlan>>,
    /// Whichever reader polls it drives it, so none waits for another that has paused.
    rows: OnceLock<Shared<BoxFuture<'static, Kept>>>,
}

async fn keep(plan: Arc<dyn ExecutionPlan>, context: Arc<TaskContext>) -> Result<Spool> {
    let metrics = SpillMetrics::new(&ExecutionPlanMetricsSet::new(), 0);
    Spool::fill(execute_stream(plan, Arc::clone(&context))?, &context, metrics, 1).await
}

impl SharedRows {
    /// A reader of these `columns`. Only the first reader's `plan` is awaited.
    pub async fn scan(
        self: &Arc<Self>,
        plan: impl Future<Output = Result<Arc<dyn ExecutionPlan>>>,
        columns: Vec<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let plan = Arc::clone(self.plan.get_or_try_init(|| plan).await?);
        let properties = Arc::new(PlanProperties::new(
            EquivalenceProperties::new(Arc::new(plan.schema().project(&columns)?)),
            Partitioning::UnknownPartitioning(1),
            EmissionType::Final,
            Boundedness::Bounded,
        ));
        Ok(Arc::new(SharedExec {
            shared: Arc::clone(self),
            plan,
            columns,
            properties,
            runs_it: OnceLock::new(),
        }))
    }
}

#[derive(Debug)]
struct SharedExec {
    shared: Arc<SharedRows>,
    /// Optimized already, and so not a child.
    plan: Arc<dyn ExecutionPlan>,
    columns: Vec<usize>,
    properties: Arc<PlanProperties>,
    /// Set in the reader that started the plan, which reports its metrics.
    runs_it: OnceLock<()>,
}

impl DisplayAs for SharedExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let mut facts = vec![];
        _ = self.plan.exists(|node| {
            facts.extend(node.downcast_ref::<SampleExec>().into_iter().flat_map(SampleExec::facts));
            Ok(!facts.is_empty())
        });
        show_facts(self.name(), &facts, format, f)
    }
}

impl ExecutionPlan for SharedExec {
    fn name(&self) -> &str {
        "SharedSampleExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(
        self: Arc<Self>,
        _: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(self)
    }

    fn execute(&self, _: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let rows = self.shared.rows.get_or_init(|| {
            _ = self.runs_it.set(());
            let kept = keep(Arc::clone(&self.plan), context);
            kept.map(|kept| kept.map(Arc::new).map_err(Arc::new)).boxed().shared()
        });
        let columns = self.columns.clone();
        let batches = rows
            .clone()
            .map(|kept| kept.map_err(DataFusionError::Shared)?.read())
            .try_flatten_stream();
        let batches = batches.map(move |batch| Ok(batch?.project(&columns)?));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        self.runs_it.get()?;
        let mut bytes = MetricsSet::new();
        _ = self.plan.apply(|node| {
            let metrics = node.metrics().unwrap_or_default();
            let read = metrics.iter().filter(|metric| metric.value().name() == "bytes_scanned");
            read.for_each(|metric| bytes.push(Arc::clone(metric)));
            Ok(TreeNodeRecursion::Continue)
        });
        Some(bytes)
    }
}
