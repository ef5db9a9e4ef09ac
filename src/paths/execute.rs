//! Runs a statement so that a failure costs no data.

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::{Result, TableReference, exec_datafusion_err};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::logical_expr::dml::CopyTo;
use datafusion::logical_expr::{DdlStatement, LogicalPlan};
use datafusion::physical_plan::{ExecutionPlan, collect};
use datafusion::prelude::SessionContext;

use super::staging::StagedOutput;
use super::watch::Watch;

/// A guard that puts a replaced table back if the statement fails or is interrupted.
/// `CREATE OR REPLACE TABLE` drops the old table before it runs its query.
struct Replaced<'a> {
    ctx: &'a SessionContext,
    name: TableReference,
    table: Arc<dyn TableProvider>,
}

impl<'a> Replaced<'a> {
    async fn by(ctx: &'a SessionContext, plan: &LogicalPlan) -> Option<Self> {
        let LogicalPlan::Ddl(DdlStatement::CreateMemoryTable(create)) = plan else { return None };
        let name = create.name.clone();
        let exists = create.or_replace && ctx.table_exist(name.clone()).ok()?;
        let table = exists.then(|| ctx.table_provider(name.clone()))?.await.ok()?;
        Some(Self { ctx, name, table })
    }
}

impl Drop for Replaced<'_> {
    fn drop(&mut self) {
        if self.ctx.table_exist(self.name.clone()).is_ok_and(|exists| !exists) {
            _ = self.ctx.register_table(self.name.clone(), Arc::clone(&self.table));
        }
    }
}

/// The `COPY` that a statement runs.
fn copy_in(plan: &mut LogicalPlan) -> Option<&mut CopyTo> {
    match plan {
        LogicalPlan::Copy(copy) => Some(copy),
        LogicalPlan::Analyze(analyze) => copy_in(Arc::make_mut(&mut analyze.input)),
        _ => None,
    }
}

/// Does what a statement changes, and gives the plan of its result.
pub async fn execute(
    ctx: &SessionContext,
    mut plan: LogicalPlan,
    on_cluster: bool,
    watch: &Watch,
) -> Result<Arc<dyn ExecutionPlan>> {
    let _replaced = Replaced::by(ctx, &plan).await;
    let target = copy_in(&mut plan).map(|copy| copy.output_url.clone());
    let stage = match copy_in(&mut plan) {
        Some(copy) => StagedOutput::of(ctx, copy, on_cluster, watch).await?,
        None => None,
    };
    let plan = ctx.execute_logical_plan(plan).await?.create_physical_plan().await?;
    let Some(target) = target else { return Ok(plan) };
    let (schema, result) = (plan.schema(), collect(plan, ctx.task_ctx()).await);
    match (stage, &result) {
        (Some(stage), Ok(_)) => stage.commit().await?,
        (Some(stage), Err(_)) => stage.discard().await,
        (None, _) => {}
    }
    // DataFusion's writer of text drops the store's reason, and asks for a bug report.
    let result = result.map_err(|cause| match cause.to_string().contains("while finalizing writes") {
        true => exec_datafusion_err!("cannot write '{target}': the store did not take it, so check the permission to write there"),
        false => cause,
    });
    Ok(MemorySourceConfig::try_new_exec(&[result?], schema, None)?)
}
