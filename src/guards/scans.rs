//! Keeps scans of different tables from being taken for the same scan.
//!
//! DataFusion compares scans by their tables' names, and names every call of a table function
//! alike. It then runs `(SELECT sum(value) FROM range(3))` and the same of `range(5)` as one
//! subquery. So each further table of a name gets another, under an alias:
//!
//! ```text
//! TableScan: range()     =>     SubqueryAlias: range()
//!                                 TableScan: range()#2
//! ```

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::common::{Result, TableReference};
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::expr_rewriter::unnormalize_cols;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};

/// Gives scans of different tables different names. Tables that are `exempt` keep theirs.
pub fn name_scans_apart(
    plan: LogicalPlan,
    exempt: fn(&dyn TableProvider) -> bool,
) -> Result<LogicalPlan> {
    let mut tables = HashMap::<TableReference, Vec<Arc<dyn TableProvider>>>::new();
    plan.transform_up_with_subqueries(|node| {
        let LogicalPlan::TableScan(scan) = &node else { return Ok(Transformed::no(node)) };
        let table = source_as_provider(&scan.source).ok().filter(|table| !exempt(&**table));
        let Some(table) = table else { return Ok(Transformed::no(node)) };
        let alike = tables.entry(scan.table_name.clone()).or_default();
        let number =
            alike.iter().position(|other| Arc::ptr_eq(other, &table)).unwrap_or_else(|| {
                alike.push(table);
                alike.len() - 1
            });
        if number == 0 {
            return Ok(Transformed::no(node));
        }
        let renamed = LogicalPlanBuilder::scan_with_filters_fetch(
            TableReference::bare(format!("{}#{}", scan.table_name, number + 1)),
            Arc::clone(&scan.source),
            scan.projection.clone(),
            unnormalize_cols(scan.filters.iter().cloned()),
            scan.fetch,
        )?;
        renamed.alias(scan.table_name.clone())?.build().map(Transformed::yes)
    })
    .data()
}
