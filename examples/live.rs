//! A coordinator and three sites, each in a process of its own on loopback.
//!
//! `cargo run --example live --features flight` writes a Parquet file for each site, starts the
//! sites, and queries their distinct sample in SQL while they read.

use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::error::Result;
use datafusion::prelude::{ParquetReadOptions, SessionContext};
use datafusion_sampling::live::flight::{FlightConnector, FlightListener};
use datafusion_sampling::live::{Coordinator, Protocol, Server, Site, SiteHandle};
use futures::TryStreamExt;

const TOKEN_VARIABLE: &str = "SAMPLING_TOKEN";

fn protocol() -> Protocol {
    Protocol::distinct(
        Arc::new(Schema::new(vec![Field::new("visitor", DataType::Int64, true)])),
        200,
    )
}

async fn site(url: &str, file: &str) -> Result<()> {
    let connector =
        FlightConnector::new(url).token(std::env::var(TOKEN_VARIABLE).unwrap_or_default());
    let site = SiteHandle::spawn(Site::new(&protocol(), file)?, connector);
    let mut batches = SessionContext::new()
        .read_parquet(file, ParquetReadOptions::default())
        .await?
        .execute_stream()
        .await?;
    while let Some(batch) = batches.try_next().await? {
        site.push(batch).await?;
        // As if the visits were arriving now.
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    site.shutdown(Duration::from_secs(30)).await
}

async fn coordinator() -> Result<()> {
    let token = format!("{:032x}", rand::random::<u128>());
    let listener = FlightListener::builder().token(&token).bind().await?;
    let url = format!("http://{}", listener.address());
    let server = Server::spawn(Coordinator::new(&protocol())?, listener);
    let mut ctx = SessionContext::new();
    datafusion_sampling::register_all(&mut ctx)?;
    ctx.register_table("visitors", server.table()?)?;

    let folder = tempfile::tempdir()?;
    let mut sites = vec![];
    for site in 0..3 {
        // The sites overlap: 700,000 different visitors in all.
        let file = folder.path().join(format!("site-{site}.parquet")).display().to_string();
        let visits = format!("SELECT value + {site} * 200000 AS visitor FROM range(300000)");
        ctx.sql(&format!("COPY ({visits}) TO '{file}'")).await?.collect().await?;
        sites.push(
            Command::new(std::env::current_exe()?)
                .args([&url, &file])
                .env(TOKEN_VARIABLE, &token)
                .spawn()?,
        );
    }
    while !sites.is_empty() {
        tokio::time::sleep(Duration::from_millis(500)).await;
        ctx.sql("SELECT count(*) AS sampled, avg(visitor) AS mean_visitor FROM visitors")
            .await?
            .show()
            .await?;
        sites.retain_mut(|site| matches!(site.try_wait(), Ok(None)));
    }

    ctx.register_batch("exported", server.state(Duration::from_secs(5)).await?)?;
    ctx.sql("SELECT round(sample_estimate(state)) AS distinct_visitors FROM exported")
        .await?
        .show()
        .await?;
    println!("{:?}", server.coordinator().with(|coordinator| Ok(coordinator.traffic())).await?);
    server.shutdown(Duration::from_secs(5)).await.map(drop)
}

#[tokio::main]
async fn main() -> Result<()> {
    match &std::env::args().collect::<Vec<_>>()[..] {
        [_, url, file] => site(url, file).await,
        _ => coordinator().await,
    }
}
