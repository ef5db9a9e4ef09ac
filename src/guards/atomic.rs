//! Makes a `DELETE` or an `UPDATE` of a memory table change all of its rows or none.
//!
//! DataFusion changes one partition after another, and an error leaves those before it changed.
//! Here the change is made to a copy that shares the table's batches, which then takes their place.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{MemTable, Session, TableProvider};
use datafusion::common::tree_node::Transformed;
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::logical_expr::{DmlStatement, Expr, LogicalPlan, TableType, WriteOp};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};
use datafusion::physical_plan::ExecutionPlan;
use futures::future::BoxFuture;

type Plan = Arc<dyn ExecutionPlan>;

/// A [`MemTable`] as the target of one change.
#[derive(Debug)]
struct Atomic(Arc<dyn TableProvider>);

impl Atomic {
    /// Applies `change` to a copy of the table, and swaps the copy's batches in. The table stays
    /// locked meanwhile, so that no other statement's change is lost.
    async fn change<'a>(
        &self,
        change: impl FnOnce(Arc<MemTable>) -> BoxFuture<'a, Result<Plan>>,
    ) -> Result<Plan> {
        let table = self.0.downcast_ref::<MemTable>();
        let table = table.ok_or_else(|| internal_datafusion_err!("the table is not in memory"))?;
        let mut partitions = vec![];
        for partition in &table.batches {
            partitions.push(partition.write().await);
        }
        let batches = partitions.iter().map(|partition| partition.to_vec()).collect();
        let copy = Arc::new(MemTable::try_new(table.schema(), batches)?);
        let count = change(Arc::clone(&copy)).await?;
        let mut changed = vec![];
        for partition in &copy.batches {
            changed.push(std::mem::take(&mut *partition.write().await));
        }
        // Nothing is awaited from here on, so the statement cannot be dropped half way.
        partitions.iter_mut().zip(changed).for_each(|(own, changed)| **own = changed);
        table.sort_order.lock().clear();
        Ok(count)
    }
}

#[async_trait]
impl TableProvider for Atomic {
    fn schema(&self) -> SchemaRef {
        self.0.schema()
    }

    fn table_type(&self) -> TableType {
        self.0.table_type()
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Plan> {
        self.0.scan(session, projection, filters, limit).await
    }

    async fn delete_from(&self, session: &dyn Session, filters: Vec<Expr>) -> Result<Plan> {
        self.change(|copy| Box::pin(async move { copy.delete_from(session, filters).await })).await
    }

    async fn update(
        &self,
        session: &dyn Session,
        values: Vec<(String, Expr)>,
        filters: Vec<Expr>,
    ) -> Result<Plan> {
        self.change(|copy| Box::pin(async move { copy.update(session, values, filters).await }))
            .await
    }
}

/// The optimizer rule that makes each `DELETE` and `UPDATE` of a memory table atomic.
#[derive(Debug)]
pub struct ChangeAtomically;

impl OptimizerRule for ChangeAtomically {
    fn name(&self) -> &str {
        "change_memory_tables_atomically"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::TopDown)
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        _: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        if let LogicalPlan::Dml(change @ DmlStatement { op: WriteOp::Delete | WriteOp::Update, .. }) =
            &plan
            && let Ok(table) = source_as_provider(&change.target)
            && table.is::<MemTable>()
        {
            let target = provider_as_source(Arc::new(Atomic(table)));
            return Ok(Transformed::yes(LogicalPlan::Dml(DmlStatement {
                target,
                ..change.clone()
            })));
        }
        Ok(Transformed::no(plan))
    }
}
