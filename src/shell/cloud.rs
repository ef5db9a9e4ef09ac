//! Statements that name an object store, with options for it.
//!
//! `datafusion-cli` sets a store up from those options only while it runs a statement itself.

use std::sync::Arc;

use datafusion::common::{DataFusionError, Result};
use datafusion::execution::{SessionState, TaskContext};
use datafusion::logical_expr::LogicalPlan;
use datafusion::object_store::ObjectStore;
use datafusion::prelude::{DataFrame, SessionContext};
use datafusion_cli::cli_context::CliSessionContext;
use datafusion_cli::exec::exec_from_commands;
use datafusion_cli::print_options::PrintOptions;

/// The text of the error that stops a `COPY` once its store is set up.
const SET_UP: &str = "the store is set up";

struct CloudSession<'a> {
    ctx: &'a SessionContext,
    /// The statement's paths are tables only in its own plan.
    tables: SessionState,
}

#[async_trait::async_trait]
impl CliSessionContext for CloudSession<'_> {
    fn task_ctx(&self) -> Arc<TaskContext> {
        self.ctx.task_ctx()
    }

    fn session_state(&self) -> SessionState {
        let mut state = self.ctx.state();
        state.register_catalog_list(Arc::clone(self.tables.catalog_list()));
        // The latest planner is the statement's own, for its `read_csv` calls.
        if let Some(planner) = self.tables.relation_planners().first() {
            _ = state.register_relation_planner(Arc::clone(planner));
        }
        state
    }

    fn register_object_store(
        &self,
        url: &url::Url,
        store: Arc<dyn ObjectStore>,
    ) -> Option<Arc<dyn ObjectStore>> {
        self.ctx.register_object_store(url, store)
    }

    fn register_table_options_extension_from_scheme(&self, scheme: &str) {
        self.ctx.register_table_options_extension_from_scheme(scheme);
    }

    async fn execute_logical_plan(&self, plan: LogicalPlan) -> Result<DataFrame> {
        match plan {
            LogicalPlan::Copy(_) => Err(DataFusionError::Execution(SET_UP.into())),
            declaration => self.ctx.execute_logical_plan(declaration).await,
        }
    }
}

/// Sets up the stores that a statement has options for. Returns whether that ran the statement too.
pub async fn set_up(
    ctx: &SessionContext,
    planned: &crate::paths::Planned,
    print: &PrintOptions,
) -> Result<bool> {
    let mut plan = planned.plan.clone();
    let (locations, has_options) = crate::paths::urls_in(&mut plan);
    if locations.is_empty() || !has_options {
        return Ok(false);
    }
    let session = CloudSession { ctx, tables: planned.state.clone() };
    match exec_from_commands(&session, vec![planned.sql.clone()], print).await {
        Err(DataFusionError::Execution(message)) if message == SET_UP => Ok(false),
        ran => ran.map(|()| true),
    }
}
