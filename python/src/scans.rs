//! Finds and replaces the tables of a plan or a session.

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::tree_node::{Transformed, TreeNodeRecursion};
use datafusion::common::{Result, TableReference};
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::{LogicalPlan, TableScan};
use datafusion::prelude::SessionContext;

/// The table that `node` scans, if it is a scan.
fn table_of(node: &LogicalPlan) -> Option<Arc<dyn TableProvider>> {
    let LogicalPlan::TableScan(scan) = node else { return None };
    source_as_provider(&scan.source).ok()
}

/// The table of each scan in `plan`.
pub fn tables_in(plan: &LogicalPlan) -> Result<Vec<Arc<dyn TableProvider>>> {
    let mut tables = vec![];
    plan.apply_with_subqueries(|node| {
        tables.extend(table_of(node));
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(tables)
}

/// Makes `table` the one of this name.
pub fn replace(
    ctx: &SessionContext,
    name: TableReference,
    table: Arc<dyn TableProvider>,
) -> Result<()> {
    ctx.deregister_table(name.clone())?;
    ctx.register_table(name, table).map(drop)
}

/// Offers each scan and its table to `change`, which says whether it changed the scan.
pub fn change_scans(
    plan: LogicalPlan,
    change: impl Fn(&mut TableScan, &Arc<dyn TableProvider>) -> Result<bool>,
) -> Result<LogicalPlan> {
    let changed = plan.transform_up_with_subqueries(|mut node| {
        let is_changed = match (table_of(&node), &mut node) {
            (Some(table), LogicalPlan::TableScan(scan)) => change(scan, &table)?,
            _ => false,
        };
        Ok(Transformed::new_transformed(node, is_changed))
    });
    Ok(changed?.data)
}
