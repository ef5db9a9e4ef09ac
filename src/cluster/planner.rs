//! The scheduler's planner, which gives a `COPY` its options back, keeps the sorts above joins, and
//! believes no false Parquet footer.

use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::Result;
use datafusion::execution::context::QueryPlanner;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::ExecutionPlan;

use super::portable::with_copy_options;
use super::sorts::keep_sorts;
use crate::parquet::checked_scan::check_scans;

/// A query planner that checks the Parquet scans of the one inside.
///
/// Ballista's adaptive planner replaces a session's physical rules with its own. It runs those that
/// use statistics after the query planner, so the scans can be checked here.
#[derive(Debug)]
pub struct CheckingPlanner(pub Arc<dyn QueryPlanner + Send + Sync>);

#[async_trait::async_trait]
impl QueryPlanner for CheckingPlanner {
    async fn create_physical_plan(
        &self,
        plan: &LogicalPlan,
        session: &dyn Session,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let plan = self.0.create_physical_plan(&with_copy_options(plan)?, session).await?;
        check_scans(keep_sorts(plan)?, session.runtime_env(), session.config_options())
    }
}
