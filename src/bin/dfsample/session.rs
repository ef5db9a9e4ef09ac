//! Runs SQL as `datafusion-cli` does, with care for people's data.

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::{Result, TableReference};
use datafusion::execution::{SessionState, TaskContext};
use datafusion::logical_expr::{DdlStatement, LogicalPlan};
use datafusion::object_store::ObjectStore;
use datafusion::prelude::{DataFrame, SessionContext};
use datafusion_cli::cli_context::CliSessionContext;
use datafusion_cli::exec::exec_from_commands;
use datafusion_cli::print_format::PrintFormat;
use datafusion_cli::print_options::{MaxRows, PrintOptions};

use crate::flat_output::flattened;

/// Checks all the statements of `sql`, and then runs them until one fails.
pub async fn run_sql(ctx: &SessionContext, sql: String, print: &PrintOptions) -> Result<()> {
    datafusion_sampling::check_sql(ctx, &sql)?;
    let mut print = print.clone();
    // The limit is for tables. Other formats would be cut short with no word of it.
    if !matches!(print.format, PrintFormat::Table | PrintFormat::Automatic) {
        print.maxrows = MaxRows::Unlimited;
    }
    let is_flat = matches!(print.format, PrintFormat::Csv | PrintFormat::Tsv);
    exec_from_commands(&Session { ctx, is_flat }, vec![sql], &print).await
}

/// `CREATE OR REPLACE TABLE` drops the old table before it runs its query. This puts the table
/// back if the query fails or is interrupted.
struct Replaced<'a> {
    ctx: &'a SessionContext,
    name: TableReference,
    table: Arc<dyn TableProvider>,
}

impl Drop for Replaced<'_> {
    fn drop(&mut self) {
        if self.ctx.table_exist(self.name.clone()).is_ok_and(|exists| !exists) {
            _ = self.ctx.register_table(self.name.clone(), Arc::clone(&self.table));
        }
    }
}

struct Session<'a> {
    ctx: &'a SessionContext,
    is_flat: bool,
}

impl Session<'_> {
    async fn replaced_by(&self, plan: &LogicalPlan) -> Option<Replaced<'_>> {
        let LogicalPlan::Ddl(DdlStatement::CreateMemoryTable(create)) = plan else { return None };
        let (ctx, name) = (self.ctx, create.name.clone());
        let exists = create.or_replace && ctx.table_exist(name.clone()).ok()?;
        let table = exists.then(|| ctx.table_provider(name.clone()))?.await.ok()?;
        Some(Replaced { ctx, name, table })
    }
}

#[async_trait::async_trait]
impl CliSessionContext for Session<'_> {
    fn task_ctx(&self) -> Arc<TaskContext> {
        self.ctx.task_ctx()
    }

    fn session_state(&self) -> SessionState {
        self.ctx.state()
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
        // A statement that was interrupted while it was planned ends here, before it has any effect.
        tokio::task::yield_now().await;
        let _replaced = self.replaced_by(&plan).await;
        let frame = self.ctx.execute_logical_plan(plan).await?;
        if self.is_flat { flattened(frame).await } else { Ok(frame) }
    }
}
