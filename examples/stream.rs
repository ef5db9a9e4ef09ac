//! A service samples its recent requests, and SQL reads the sample while batches keep arriving.

use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::array::{
    ArrayRef, Int64Array, RecordBatch, StringArray, TimestampMillisecondArray,
};
use datafusion::error::Result;
use datafusion::prelude::SessionContext;
use datafusion_sampling::stream::{Scope, Statistic, StreamSampler, WindowEstimator};
use datafusion_sampling::{Shared, TimeWindow};

/// One second of requests. From the 100th second on, one path takes half of them and is slow.
fn requests(second: i64) -> Result<RecordBatch> {
    let is_hot = |request: i64| second >= 100 && request % 2 == 0;
    let paths = (0..1000).map(|request| {
        if is_hot(request) { "/search".into() } else { format!("/page/{}", request % 50) }
    });
    let columns: [(_, ArrayRef); 3] = [
        (
            "at",
            Arc::new(TimestampMillisecondArray::from_iter_values(
                second * 1000..(second + 1) * 1000,
            )),
        ),
        ("path", Arc::new(StringArray::from_iter_values(paths))),
        (
            "millis",
            Arc::new(Int64Array::from_iter_values(
                (0..1000).map(|request| if is_hot(request) { 900 } else { 20 }),
            )),
        ),
    ];
    Ok(RecordBatch::try_from_iter(columns)?)
}

#[tokio::main]
async fn main() -> Result<()> {
    let schema = requests(0)?.schema();
    // The limit refuses a row whose time is in the wrong unit, which would empty the window.
    let last_minute =
        TimeWindow::duration("at", Duration::from_secs(60)).max_step(Duration::from_secs(3600));
    let recent = Shared::new(
        StreamSampler::builder(Arc::clone(&schema), 200, Scope::time(last_minute.clone()))
            .build()?,
    );
    let variety = Shared::new(
        WindowEstimator::over_time(schema, Statistic::entropy("path"), last_minute)
            .copies(1000)
            .build()?,
    );

    let ctx = SessionContext::new();
    ctx.register_table("recent", recent.table()?)?;
    ctx.register_table("variety", variety.table()?)?;

    for second in 1..=180 {
        let batch = requests(second)?;
        recent.push(batch.clone()).await?;
        variety.push(batch).await?;
        if second % 60 == 0 {
            let report = "SELECT max(at) AS newest, avg(millis) AS mean_millis, max(estimate) AS path_entropy FROM recent, variety";
            ctx.sql(report).await?.show().await?;
        }
    }
    Ok(())
}
