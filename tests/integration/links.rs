//! Flight through what lies between a site and its coordinator: proxies, slow links and strangers.

use std::net::SocketAddr;
use std::time::Duration;

use arrow_flight::Ticket;
use arrow_flight::client::FlightClient;
use datafusion::arrow::array::RecordBatch;
use datafusion_sampling::live::flight::{FlightConnector, FlightListener};
use datafusion_sampling::live::{Coordinator, Protocol, Site, SiteHandle};
use futures::TryStreamExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;

use crate::flight::serve;
use crate::live::{LONG, eventually};
use crate::service::{reading, wide};
use crate::support::sql::assert_fails;

fn protocol() -> Protocol {
    Protocol::uniform(wide(0..0).schema(), 300)
}

fn site_at(address: SocketAddr) -> SiteHandle {
    SiteHandle::spawn(
        Site::new(&protocol(), "a").unwrap(),
        FlightConnector::new(format!("http://{address}")).token("t"),
    )
}

/// Answers one HTTP/2 call with a bare status, as a proxy does. `status` is its compressed header.
async fn answer_as_proxy(mut client: TcpStream, status: &[u8]) -> std::io::Result<()> {
    const SETTINGS: [u8; 9] = [0, 0, 0, 4, 0, 0, 0, 0, 0];
    const HEADERS: u8 = 1;
    client.write_all(&SETTINGS).await?;
    client.read_exact(&mut [0; 24]).await?;
    let mut frame = [0; 9];
    while frame[3] != HEADERS {
        client.read_exact(&mut frame).await?;
        client.read_exact(&mut vec![0; u16::from_be_bytes([frame[1], frame[2]]).into()]).await?;
    }
    client
        .write_all(&[&[0, 0, status.len() as u8, HEADERS, 5, 0, 0, 0, 1], status].concat())
        .await?;
    tokio::io::copy(&mut client, &mut tokio::io::sink()).await.map(drop)
}

/// Gives the first connections these statuses, and then passes on so many bytes a second to `target`.
async fn proxy(target: SocketAddr, statuses: &'static [&[u8]], rate: usize) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(async move {
        for status in statuses {
            tokio::spawn(answer_as_proxy(listener.accept().await.unwrap().0, status));
        }
        // Only one, so that a link which is dropped does not come back.
        let (mut from_site, mut to_site) = listener.accept().await.unwrap().0.into_split();
        let (mut from_target, mut to_target) =
            TcpStream::connect(target).await.unwrap().into_split();
        tokio::spawn(async move { tokio::io::copy(&mut from_target, &mut to_site).await });
        let mut bytes = [0; 8192];
        while let Ok(length @ 1..) = from_site.read(&mut bytes).await
            && to_target.write_all(&bytes[..length]).await.is_ok()
        {
            tokio::time::sleep(Duration::from_secs_f64(length as f64 / rate as f64)).await;
        }
    });
    address
}

#[tokio::test(flavor = "multi_thread")]
async fn a_proxys_errors_do_not_stop_a_site() {
    let (server, address) =
        serve(FlightListener::builder().token("t"), Coordinator::new(&protocol()).unwrap()).await;
    let site =
        site_at(proxy(address, &[b"\x8d", b"\x08\x03401", b"\x08\x03503"], usize::MAX).await);
    site.push(wide(0..3)).await.unwrap();
    site.shutdown(LONG).await.unwrap();
    assert_eq!(server.answer().await.unwrap().num_rows(), 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn two_megabytes_arrive_over_a_slow_link() {
    let (server, address) =
        serve(FlightListener::builder(), Coordinator::new(&protocol()).unwrap()).await;
    let site = site_at(proxy(address, &[], 64_000).await);
    site.push(wide(0..300)).await.unwrap();
    for rows in [150, 300] {
        eventually(async || server.answer().await.unwrap().num_rows() >= rows).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_state_may_be_larger_than_any_message_and_one_that_cannot_come_is_an_error() {
    for (limit, rows) in [(300_000, 400), (100_000, 20)] {
        let listener = FlightListener::builder().max_message_bytes(limit);
        let (server, address) = serve(listener, Coordinator::new(&protocol()).unwrap()).await;
        let site = site_at(address);
        for end in [rows / 2, rows] {
            site.push(wide(end - rows / 2..end)).await.unwrap();
            eventually(async || server.answer().await.unwrap().num_rows() as i64 == end.min(300))
                .await;
        }
        match server.state(LONG).await {
            state if limit > 256 << 10 => {
                assert_eq!(reading(state.unwrap(), "state['rows']").await, rows)
            }
            state => assert_fails(state, "the site 'a' did not send its sample"),
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_connection_that_never_speaks_is_closed() {
    let (_server, address) =
        serve(FlightListener::builder(), Coordinator::new(&protocol()).unwrap()).await;
    let site = site_at(address);
    site.flush().await.unwrap();
    let mut silent = TcpStream::connect(address).await.unwrap();
    _ = timeout(LONG, silent.read_to_end(&mut vec![])).await.expect("it stayed open");
    assert_eq!(site.trouble(), None);
}

#[tokio::test(flavor = "multi_thread")]
async fn any_client_reads_the_answer_and_a_shutdown_loses_nothing() {
    let (server, address) =
        serve(FlightListener::builder().token("t"), Coordinator::new(&protocol()).unwrap()).await;
    let read = async |token: &str| {
        let channel = tonic::transport::Endpoint::from_shared(format!("http://{address}")).unwrap();
        let mut client = FlightClient::new(channel.connect().await.unwrap());
        client.add_header("authorization", &format!("Bearer {token}")).unwrap();
        client.do_get(Ticket::default()).await?.try_collect::<Vec<RecordBatch>>().await
    };
    assert!(read("wrong").await.unwrap_err().to_string().contains("its token is missing or wrong"));
    let site = site_at(address);
    site.push(wide(0..7)).await.unwrap();
    eventually(async || server.answer().await.unwrap().num_rows() == 7).await;
    assert_eq!(read("t").await.unwrap(), [server.answer().await.unwrap()]);

    let restored =
        Coordinator::restore(&protocol(), &server.shutdown(LONG).await.unwrap()).unwrap();
    assert_eq!(reading(restored.state().unwrap(), "state['rows']").await, 7);
    site.push(wide(7..9)).await.unwrap();
    let (server, _) = serve(FlightListener::builder().address(address), restored).await;
    site.shutdown(LONG).await.unwrap();
    assert_eq!(reading(server.state(LONG).await.unwrap(), "state['rows']").await, 9);
    server.shutdown(LONG).await.unwrap();
    assert_fails(site_at(address).shutdown(Duration::from_millis(100)).await, "did not confirm");
}
