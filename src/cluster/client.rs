//! The client's planner, which makes a plan [`portable`], and its errors plain.

use std::fmt;
use std::sync::Arc;

use ballista_core::planner::scans_only_information_schema;
use datafusion::catalog::Session;
use datafusion::common::Result;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::execution::context::QueryPlanner;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use futures::TryStreamExt;

use super::errors::of_client;
use super::portable::portable;

/// A query planner around Ballista's.
#[derive(Debug)]
pub struct ClientPlanner {
    pub inner: Arc<dyn QueryPlanner + Send + Sync>,
    /// The scheduler's URL.
    pub scheduler: Arc<str>,
}

#[async_trait::async_trait]
impl QueryPlanner for ClientPlanner {
    async fn create_physical_plan(
        &self,
        plan: &LogicalPlan,
        session: &dyn Session,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        // Ballista runs such a plan in this process.
        if scans_only_information_schema(plan)? {
            return self.inner.create_physical_plan(plan, session).await;
        }
        let plan = self.inner.create_physical_plan(&portable(plan)?, session).await?;
        Ok(Arc::new(HintExec(plan, Arc::clone(&self.scheduler))))
    }
}

/// A plan, and the scheduler that its errors name.
#[derive(Debug)]
struct HintExec(Arc<dyn ExecutionPlan>, Arc<str>);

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
        let scheduler = Arc::clone(&self.1);
        Ok(children.pop().map_or(self, |child| Arc::new(Self(child, scheduler))))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let scheduler = Arc::clone(&self.1);
        let explain = move |error| of_client(error, &scheduler);
        let batches = self.0.execute(partition, context).map_err(&explain)?;
        Ok(Box::pin(RecordBatchStreamAdapter::new(batches.schema(), batches.map_err(explain))))
    }
}
