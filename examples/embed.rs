//! Sampling inside your own program, from SQL and from a `DataFrame`.

use datafusion::prelude::*;
use datafusion_sampling::expr_fn::distinct_sample;
use datafusion_sampling::{SampleDataFrame, SampleRows, register_all};

#[tokio::main]
async fn main() -> datafusion::error::Result<()> {
    let mut ctx = SessionContext::new();
    register_all(&mut ctx)?;
    let orders = "SELECT value AS id, value % 3 AS shop, value % 997 AS price FROM range(100000)";
    ctx.sql(&format!("CREATE TABLE orders AS {orders}")).await?;

    ctx.sql("SELECT * FROM orders TABLESAMPLE (3 ROWS)").await?.show().await?;

    let orders = ctx.table("orders").await?;
    let by_price = SampleRows::new(2).weight(col("price")).strata([col("shop")]);
    orders.clone().sample_rows(by_price)?.show().await?;

    let prices = distinct_sample(col("price"), lit(5), None).alias("prices");
    orders.aggregate(vec![col("shop")], vec![prices])?.show().await
}
