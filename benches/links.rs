//! A running coordinator under many sites, many queries and a large state.

use std::process::ExitCode;
use std::sync::Arc;
use std::time::{Duration, Instant};

use datafusion::arrow::array::{ArrayRef, BooleanArray, Int64Array, RecordBatch, StringArray};
use datafusion::common::Result;
use datafusion_sampling::live::flight::{FlightConnector, FlightListener};
use datafusion_sampling::live::{Coordinator, Protocol, Server, Site, SiteHandle, channel};
use support::Targets;

mod support;

const WAIT: Duration = Duration::from_secs(120);

fn numbers(range: std::ops::Range<i64>) -> (&'static str, ArrayRef) {
    ("id", Arc::new(Int64Array::from_iter_values(range)))
}

fn median_millis(mut times: Vec<Duration>) -> f64 {
    times.sort_unstable();
    times[times.len() / 2].as_secs_f64() * 1e3
}

fn start(protocol: &Protocol, sites: usize) -> Result<(Server, Vec<SiteHandle>)> {
    let (connector, listener) = channel();
    let server = Server::spawn(Coordinator::new(protocol)?, listener);
    let site = |site| {
        Ok(SiteHandle::spawn(Site::new(protocol, format!("site {site}"))?, connector.clone()))
    };
    Ok((server, (0..sites).map(site).collect::<Result<_>>()?))
}

/// The time from a push at one site until the coordinator's answer has its row.
async fn report_millis(sites: usize) -> Result<f64> {
    let row = |id| RecordBatch::try_from_iter([numbers(id..id + 1)]);
    let (server, sites) = start(&Protocol::distinct(row(0)?.schema(), 1000), sites)?;
    futures::future::try_join_all(sites.iter().map(SiteHandle::flush)).await?;
    let mut times = vec![];
    for id in 0..500 {
        let start = Instant::now();
        sites[id % sites.len()].push(row(id as i64)?).await?;
        while server.answer().await?.num_rows() <= id {}
        times.push(start.elapsed());
    }
    Ok(median_millis(times))
}

/// The time of one query of an OR count over 8 sites whose rows keep coming, alone and at 20 a second.
async fn query_millis() -> Result<[f64; 2]> {
    let rows = |start: i64, count: i64| {
        let ones: ArrayRef = Arc::new(BooleanArray::from(vec![true; count as usize]));
        RecordBatch::try_from_iter([numbers(start..start + count), ("bit", ones)])
    };
    let (server, sites) =
        start(&Protocol::or_count(rows(0, 0)?.schema(), "id", "bit", 0.05, 0.05), 8)?;
    for (site, start) in sites.iter().zip((0..).step_by(1_000_000)) {
        site.push(rows(start, 1_000_000)?).await?;
        site.flush().await?;
    }
    let query = async |step: i64, delay: Duration| {
        tokio::time::sleep(delay).await;
        for site in &sites {
            site.push(rows(8_000_000 + step, 1)?).await?;
        }
        let start = Instant::now();
        server.answer().await.map(|_| start.elapsed())
    };
    let mut alone = vec![];
    for step in 0..5 {
        alone.push(query(step, Duration::ZERO).await?);
    }
    let crowd = (0..200).map(|step| query(step.into(), Duration::from_millis(50) * step));
    Ok([median_millis(alone), median_millis(futures::future::try_join_all(crowd).await?)])
}

/// The time to collect a state of 70 MB over Flight.
async fn large_state_millis() -> Result<f64> {
    let texts =
        StringArray::from_iter_values((0..10_000).map(|row| format!("{row:07}").repeat(1000)));
    let rows = RecordBatch::try_from_iter([("text", Arc::new(texts) as ArrayRef)])?;
    let (protocol, listener) =
        (Protocol::uniform(rows.schema(), 10_000), FlightListener::builder().bind().await?);
    let connector = FlightConnector::new(format!("http://{}", listener.address()));
    let server = Server::spawn(Coordinator::new(&protocol)?, listener);
    let site = SiteHandle::spawn(Site::new(&protocol, "site")?, connector);
    site.push(rows).await?;
    while server.answer().await?.num_rows() < 10_000 {
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    let start = Instant::now();
    assert!(server.state(WAIT).await?.get_array_memory_size() > 70_000_000);
    Ok(median_millis(vec![start.elapsed()]))
}

/// The size of a snapshot after this many sites have come and left.
async fn snapshot_kilobytes(sites: i64) -> Result<f64> {
    let rows = |site: i64| RecordBatch::try_from_iter([numbers(site * 1000..(site + 1) * 1000)]);
    let (protocol, (connector, listener)) = (Protocol::uniform(rows(0)?.schema(), 1000), channel());
    let server = Server::spawn(Coordinator::new(&protocol)?, listener);
    for site in 0..sites {
        let handle =
            SiteHandle::spawn(Site::new(&protocol, format!("site {site}"))?, connector.clone());
        handle.push(rows(site)?).await?;
        handle.shutdown(WAIT).await?;
    }
    Ok(server.shutdown(WAIT).await?.len() as f64 / 1e3)
}

#[tokio::main]
async fn main() -> Result<ExitCode> {
    let mut targets = Targets::default();
    let (few, many) = (report_millis(10).await?, report_millis(1000).await?);
    println!("a report: {few:.3} ms at 10 sites, {many:.3} ms at 1,000");
    targets.at_most("a report at 1,000 sites over 10", many / few, 2.0);
    let [alone, crowded] = query_millis().await?;
    println!("an OR count: {alone:.0} ms alone, {crowded:.0} ms at 20 a second");
    targets.at_most("a query among many over one alone", crowded / alone, 3.0);
    println!("a state of 70 MB over Flight: {:.0} ms", large_state_millis().await?);
    let (first, last) = (snapshot_kilobytes(1).await?, snapshot_kilobytes(2000).await?);
    println!("a snapshot: {first:.0} KB after one site, {last:.0} KB after 2,000");
    targets.at_most("a snapshot after 2,000 sites over one", last / first, 1.5);
    Ok(targets.finish())
}
