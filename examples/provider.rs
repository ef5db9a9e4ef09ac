//! A service whose catalog knows its Parquet files, and which of their rows users have erased.
//!
//! Its provider hands both to a `ParquetTable`. A sample then opens only the files that it draws
//! from, and a seed gives the same rows at each run.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::error::Result;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::logical_expr::{TableProviderFilterPushDown, TableType};
use datafusion::object_store::ObjectStoreExt;
use datafusion::object_store::memory::InMemory;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::prelude::*;
use datafusion_sampling::lake::{DataFile, ParquetTable};

const STORE: &str = "memory://service";

/// What the catalog knows of one day's file.
#[derive(Debug)]
struct Day {
    day: i64,
    bytes: u64,
    rows: u64,
    erased: Vec<u64>,
}

#[derive(Debug)]
struct Events(Vec<Day>);

impl Events {
    fn files(&self) -> Result<ParquetTable> {
        let file = |own: &Day| {
            DataFile::new(format!("{}.parquet", own.day).into(), own.bytes)
                .with_rows(own.rows)
                .with_partition_values(vec![own.day.into()])
                .with_deleted_rows(own.erased.iter().copied())
        };
        let files = self.0.iter().map(file).collect();
        ParquetTable::try_new(ObjectStoreUrl::parse(STORE)?, self.schema(), &["day"], files)
    }
}

#[async_trait::async_trait]
impl TableProvider for Events {
    fn schema(&self) -> SchemaRef {
        let columns = ["day", "id"].map(|name| Field::new(name, DataType::Int64, true));
        Arc::new(Schema::new(columns.to_vec()))
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        self.files()?.supports_filters_pushdown(filters)
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        self.files()?.scan(session, projection, filters, limit).await
    }
}

#[tokio::main]
async fn main() -> Result<()> {
    let (mut ctx, store) = (SessionContext::new(), Arc::new(InMemory::new()));
    datafusion_sampling::register_all(&mut ctx)?;
    ctx.register_object_store(ObjectStoreUrl::parse(STORE)?.as_ref(), store.clone());
    let mut days = vec![];
    for day in 1..=7 {
        let copy = format!("COPY (SELECT value AS id FROM range(1000)) TO '{STORE}/{day}.parquet'");
        ctx.sql(&copy).await?.collect().await?;
        let bytes = store.head(&format!("{day}.parquet").into()).await?.size;
        days.push(Day { day, bytes, rows: 1000, erased: (0..900).collect() });
    }
    ctx.register_table("events", Arc::new(Events(days)))?;

    let weekend = "(SELECT * FROM events WHERE day > 5)";
    ctx.sql(&format!("SELECT * FROM {weekend} TABLESAMPLE (5 ROWS) REPEATABLE (1)"))
        .await?
        .show()
        .await
}
