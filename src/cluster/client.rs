//! Explains the errors of a node that does not know sampling, which Ballista reports as codec
//! failures.

use std::fmt;
use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::context::QueryPlanner;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use futures::TryStreamExt;

use crate::functions::{aggregate_functions, scalar_functions};

fn explain(error: DataFusionError) -> DataFusionError {
    let message = error.to_string();
    let lacks = |name: &str| message.contains(&format!(" function {name}"));
    let lacks_function = aggregate_functions().iter().any(|function| lacks(function.name()))
        || scalar_functions().iter().any(|function| lacks(function.name()));
    if message.contains("PhysicalExtensionCodec") && lacks_function
        || message.contains("deserialize BallistaPhysicalPlanNode")
    {
        error.context("an executor lacks datafusion-sampling: start it with `dfsample executor`, or use cluster::configure_executor")
    } else if message.contains("LogicalExtensionCodec is not provided") && lacks_function {
        error.context("the scheduler lacks datafusion-sampling: start it with `dfsample scheduler`, or use cluster::configure_scheduler")
    } else {
        error
    }
}

/// A query planner whose plans explain their errors.
#[derive(Debug)]
pub struct HintingPlanner(pub Arc<dyn QueryPlanner + Send + Sync>);

#[async_trait::async_trait]
impl QueryPlanner for HintingPlanner {
    async fn create_physical_plan(
        &self,
        plan: &LogicalPlan,
        session: &dyn Session,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(HintExec(self.0.create_physical_plan(plan, session).await?)))
    }
}

#[derive(Debug)]
struct HintExec(Arc<dyn ExecutionPlan>);

impl DisplayAs for HintExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}", self.name())
    }
}

impl ExecutionPlan for HintExec {
    fn name(&self) -> &str {
        "SamplingHintExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.0.properties()
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.0]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(
        self: Arc<Self>,
        mut children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(children.pop().map_or(self, |child| Arc::new(Self(child))))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let batches = self.0.execute(partition, context).map_err(explain)?;
        Ok(Box::pin(RecordBatchStreamAdapter::new(batches.schema(), batches.map_err(explain))))
    }
}
