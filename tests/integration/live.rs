//! The tokio runtime over channels.

use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::array::TimestampMillisecondArray;
use datafusion_sampling::TimeWindow;
use datafusion_sampling::live::{
    ChannelListener, Connection, Coordinator, Listener, Protocol, Server, Site, SiteHandle, channel,
};
use futures::{StreamExt, stream};

use crate::network::{as_list, in_sql, protocols, rows};
use crate::support::sql::{assert_fails, query, session, texts};
use crate::support::{batch, int64};

pub const LONG: Duration = Duration::from_secs(60);

/// Waits for something that must happen. The limit only keeps a failure from hanging the run.
pub async fn eventually(mut holds: impl AsyncFnMut() -> bool) {
    let waiting = async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::time::timeout(LONG, waiting).await.expect("it never happened");
}

#[tokio::test(flavor = "multi_thread")]
async fn sql_reads_the_sample_and_the_exported_state() {
    for case in protocols() {
        let Some((call, state)) = case.sql else { continue };
        let (ctx, (connector, listener)) = (session(), channel());
        let server = Server::spawn(Coordinator::new(&case.protocol).unwrap(), listener);
        ctx.register_table("live", server.table().unwrap()).unwrap();
        let sites = ["a", "b", "c"].map(|name| {
            SiteHandle::spawn(Site::new(&case.protocol, name).unwrap(), connector.clone())
        });
        for step in 0..30 {
            sites[step as usize % 3].push(rows(step * 20..(step + 1) * 20)).await.unwrap();
        }
        let expected = in_sql(call, &[rows(0..600)]).await;
        eventually(async || as_list(&query(&ctx, "SELECT * FROM live").await) == expected).await;

        eventually(async || {
            server.coordinator().with_blocking(|coordinator| coordinator.sites().len()) == 3
        })
        .await;
        ctx.register_batch("exported", server.state(LONG).await.unwrap()).unwrap();
        assert_eq!(
            texts(query(&ctx, "SELECT sample_merge(state) FROM exported").await.column(0))[0],
            in_sql(state, &[rows(0..600)]).await
        );
        let traffic = server.coordinator().with_blocking(|coordinator| coordinator.traffic());
        assert!(
            traffic.messages_in >= 6
                && traffic.messages_out >= 6
                && traffic.bytes_in > traffic.bytes_out
        );
    }
}

/// Takes connections that the test made by hand, and then those of real sites.
struct Mixed(Option<Connection>, ChannelListener);

#[async_trait::async_trait]
impl Listener for Mixed {
    async fn accept(&mut self) -> Option<Connection> {
        match self.0.take() {
            Some(connection) => Some(connection),
            None => self.1.accept().await,
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stalled_site_and_a_refused_one_block_no_other() {
    let protocol = Protocol::weighted(rows(0..0).schema(), 2, "w").columns(["v"]).row_id(["id"]);
    // This site greets, and then neither reads nor writes.
    let greeting = Site::new(&protocol, "stalled").unwrap().poll().unwrap().unwrap();
    let (stalled, _never_read) =
        Connection::new(stream::iter([Ok(greeting)]).chain(stream::pending()));
    let (connector, listener) = channel();
    let server =
        Server::spawn(Coordinator::new(&protocol).unwrap(), Mixed(Some(stalled), listener));

    let misfit = SiteHandle::spawn(
        Site::new(&protocol.clone().seed(1), "misfit").unwrap(),
        connector.clone(),
    );
    assert_fails(misfit.flush().await, "the site has seed 1");
    assert_fails(misfit.push(rows(0..1)).await, "the site has seed 1");
    let site = SiteHandle::spawn(Site::new(&protocol, "good").unwrap(), connector);
    for step in 0..60 {
        site.push(rows(step * 50..(step + 1) * 50)).await.unwrap();
        site.flush().await.unwrap();
    }
    assert_eq!(
        as_list(&server.answer().await.unwrap()),
        in_sql("weighted_sample(v, w, 2, id)", &[rows(0..3000)]).await
    );
    assert_fails(server.state(Duration::from_millis(50)).await, "stalled");
}

#[tokio::test(flavor = "multi_thread")]
async fn each_query_waits_only_for_its_own_collection() {
    let protocol = Protocol::or_count(rows(0..0).schema(), "id", "bit", 0.05, 0.05);
    let (connector, listener) = channel();
    let server = Server::spawn(Coordinator::new(&protocol).unwrap(), listener);
    let sites = ["a", "b", "c"]
        .map(|name| SiteHandle::spawn(Site::new(&protocol, name).unwrap(), connector.clone()));
    for site in &sites {
        site.push(rows(0..30_000)).await.unwrap();
        site.flush().await.unwrap();
    }
    // A newer collection begins before any is answered, for as long as the queries run.
    let collect_for_ever = async {
        loop {
            _ = server.state(Duration::ZERO).await;
        }
    };
    let queries = futures::future::try_join_all((0..5).map(|_| server.state(LONG)));
    tokio::select! { states = queries => assert_eq!(states.unwrap().len(), 5), () = collect_for_ever => {} }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_site_with_the_right_time_can_join_after_a_lull() {
    let (began, short) = (std::time::Instant::now(), Duration::from_millis(20));
    let now = |value: i64| {
        let time = TimestampMillisecondArray::from(vec![began.elapsed().as_millis() as i64]);
        batch([("v", int64([value])), ("t", Arc::new(time))])
    };
    let window = TimeWindow::duration("t", short).max_step(50 * short);
    let (protocol, (connector, listener)) =
        (Protocol::distinct_window(now(0).schema(), 5, window), channel());
    let server = Server::spawn(Coordinator::new(&protocol).unwrap(), listener);
    let join = |name| SiteHandle::spawn(Site::new(&protocol, name).unwrap(), connector.clone());
    let quiet = join("quiet");
    quiet.push(now(1)).await.unwrap();
    quiet.flush().await.unwrap();
    tokio::time::sleep(75 * short).await;
    // It is told the stale clock before it has a row of its own.
    let late = join("late");
    late.flush().await.unwrap();
    late.push(now(2)).await.unwrap();
    late.flush().await.unwrap();
    assert_eq!(texts(server.answer().await.unwrap().column(0)), ["2"]);
}
