//! `CREATE OR REPLACE TABLE` drops the old table before it runs its query.

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::{Result, TableReference};
use datafusion::logical_expr::{DdlStatement, LogicalPlan};
use datafusion::prelude::{DataFrame, SessionContext};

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

/// Executes a plan, and puts back a table that it was to replace if it fails or is interrupted.
pub async fn execute(ctx: &SessionContext, plan: LogicalPlan) -> Result<DataFrame> {
    let _replaced = Replaced::by(ctx, &plan).await;
    ctx.execute_logical_plan(plan).await
}
