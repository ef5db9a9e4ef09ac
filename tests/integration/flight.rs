//! The Arrow Flight transport, over loopback sockets.

use std::process::{Command, Stdio};

use datafusion::common::Result;
use datafusion_sampling::live::flight::{FlightConnector, FlightListener, FlightListenerBuilder};
use datafusion_sampling::live::{Coordinator, Protocol, Server, Site, SiteHandle};

use crate::live::{LONG, eventually};
use crate::network::{as_list, in_sql, rows};
use crate::support::Process;
use crate::support::sql::{assert_fails, texts};

fn protocol() -> Protocol {
    Protocol::weighted(rows(0..0).schema(), 300, "w").columns(["v"]).row_id(["id"])
}

pub async fn serve(
    listener: FlightListenerBuilder,
    coordinator: Coordinator,
) -> (Server, std::net::SocketAddr) {
    let listener = listener.bind().await.unwrap();
    let address = listener.address();
    (Server::spawn(coordinator, listener), address)
}

async fn send(connector: FlightConnector, name: &str, end: i64) -> Result<()> {
    let site = SiteHandle::spawn(Site::new(&protocol(), name)?, connector);
    site.push(rows(0..end)).await?;
    tokio::time::timeout(LONG, site.flush())
        .await
        .expect("the site neither got through nor stopped")
}

#[tokio::test(flavor = "multi_thread")]
async fn tokens_tls_and_the_size_limit_are_enforced() {
    let [ours, other] =
        [(); 2].map(|()| rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap());
    let listener = FlightListener::builder()
        .token("secret")
        .tls(ours.cert.pem(), ours.signing_key.serialize_pem())
        .max_message_bytes(8000);
    let (server, address) = serve(listener, Coordinator::new(&protocol()).unwrap()).await;
    assert!(address.ip().is_loopback());
    let secure = || FlightConnector::new(format!("https://{address}")).tls(ours.cert.pem());

    assert_fails(send(secure(), "no token", 9).await, "its token is missing or wrong");
    assert_fails(
        send(secure().token("secreT"), "wrong token", 9).await,
        "its token is missing or wrong",
    );
    // A certificate can be put right while the site waits.
    let doubting = SiteHandle::spawn(
        Site::new(&protocol(), "doubting").unwrap(),
        secure().tls(other.cert.pem()).token("secret"),
    );
    eventually(async || doubting.trouble().is_some_and(|trouble| trouble.contains("certificate")))
        .await;
    doubting.push(rows(0..9)).await.unwrap();
    assert_fails(
        send(FlightConnector::new(format!("https://{address}")), "no authority", 9).await,
        "https goes with tls",
    );
    assert_fails(
        send(secure().token("secret"), "too large", 900).await,
        "the limit is: 8000 bytes",
    );
    let plain = SiteHandle::spawn(
        Site::new(&protocol(), "plain").unwrap(),
        FlightConnector::new(format!("http://{address}")).token("secret"),
    );
    eventually(async || plain.trouble().is_some()).await;
    assert_eq!(server.answer().await.unwrap().num_rows(), 0);

    send(secure().token("secret"), "good", 20).await.unwrap();
    assert_eq!(
        as_list(&server.answer().await.unwrap()),
        in_sql("weighted_sample(v, w, 300, id)", &[rows(0..20)]).await
    );
}

const CHILD: &str = "SAMPLING_TEST_SITE";

/// The test runs itself as the site's process, with the URL and a number of rows in [`CHILD`].
#[tokio::test(flavor = "multi_thread")]
async fn a_killed_site_and_a_restarted_coordinator_lose_nothing() {
    if let Ok(orders) = std::env::var(CHILD) {
        let (url, end) = orders.split_once(' ').unwrap();
        let site =
            SiteHandle::spawn(Site::new(&protocol(), "child").unwrap(), FlightConnector::new(url));
        for start in (0..end.parse().unwrap()).step_by(100) {
            site.push(rows(start..start + 100)).await.unwrap();
        }
        return tokio::time::sleep(2 * LONG).await;
    }
    let (server, address) =
        serve(FlightListener::builder(), Coordinator::new(&protocol()).unwrap()).await;
    let start_child = |end: i64| {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command
            .args(["--exact", "flight::a_killed_site_and_a_restarted_coordinator_lose_nothing"])
            .stdout(Stdio::null());
        Process(command.env(CHILD, format!("http://{address} {end}")).spawn().unwrap())
    };
    let reaches = async |server: &Server, end: i64| {
        let expected =
            in_sql("weighted_sample(v, w, 300, id)", &[rows(0..end), rows(5000..5400)]).await;
        eventually(async || as_list(&server.answer().await.unwrap()) == expected).await;
    };
    let steady = SiteHandle::spawn(
        Site::new(&protocol(), "steady").unwrap(),
        FlightConnector::new(format!("http://{address}")),
    );
    let child = start_child(500);
    eventually(async || server.answer().await.unwrap().num_rows() > 0).await;
    let snapshot = server.coordinator().with(Coordinator::snapshot).await.unwrap();
    steady.push(rows(5000..5400)).await.unwrap();
    reaches(&server, 500).await;

    drop(child);
    eventually(async || {
        server.coordinator().with_blocking(|coordinator| coordinator.sites()) == ["steady"]
    })
    .await;
    let _child = start_child(1500);
    reaches(&server, 1500).await;

    drop(server);
    eventually(async || std::net::TcpListener::bind(address).is_ok()).await;
    let (server, _) = serve(
        FlightListener::builder().address(address),
        Coordinator::restore(&protocol(), &snapshot).unwrap(),
    )
    .await;
    reaches(&server, 1500).await;
    let expected =
        in_sql("weighted_sample_state(v, w, 300, id)", &[rows(0..1500), rows(5000..5400)]).await;
    assert_eq!(texts(server.state(LONG).await.unwrap().column(0)), [expected]);
}

/// The warnings and errors of this process.
struct Logged(parking_lot::Mutex<Vec<String>>);

impl log::Log for Logged {
    fn enabled(&self, _: &log::Metadata) -> bool {
        true
    }

    fn log(&self, record: &log::Record) {
        self.0.lock().push(record.args().to_string());
    }

    fn flush(&self) {}
}

/// The test runs itself again, in a process with a log of its own and few file descriptors.
#[cfg(unix)]
#[tokio::test(flavor = "multi_thread")]
async fn a_listener_logs_failed_handshakes_and_pauses_when_it_cannot_accept() {
    if std::env::var(CHILD).is_err() {
        let name = "flight::a_listener_logs_failed_handshakes_and_pauses_when_it_cannot_accept";
        let mut child = Command::new("sh");
        child
            .args(["-c", "ulimit -n 100 && exec \"$0\" --exact $1"])
            .arg(std::env::current_exe().unwrap());
        let output =
            String::from_utf8(child.arg(name).env(CHILD, "").output().unwrap().stdout).unwrap();
        return assert!(output.contains("1 passed"), "{output}");
    }
    static LOGGED: Logged = Logged(parking_lot::Mutex::new(vec![]));
    log::set_logger(&LOGGED).unwrap();
    log::set_max_level(log::LevelFilter::Warn);
    let count = |words: &str| LOGGED.0.lock().iter().filter(|own| own.contains(words)).count();
    let [ours, other] =
        [(); 2].map(|()| rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap());
    let listener = FlightListener::builder().tls(ours.cert.pem(), ours.signing_key.serialize_pem());
    let (_server, address) = serve(listener, Coordinator::new(&protocol()).unwrap()).await;
    let secure =
        |authority: String| FlightConnector::new(format!("https://{address}")).tls(authority);

    let (socket, began) = (tokio::net::TcpSocket::new_v4().unwrap(), std::time::Instant::now());
    let all = Vec::from_iter(std::iter::from_fn(|| std::fs::File::open("/dev/null").ok()));
    let _waiting = socket.connect(address).await.unwrap();
    eventually(async || count("cannot accept a connection") > 1).await;
    drop(all);
    send(secure(ours.cert.pem()), "good", 9).await.unwrap();
    assert!(count("cannot accept a connection") as u64 <= 1 + began.elapsed().as_secs());
    assert_eq!(count("handshake"), 0);

    let plain = FlightConnector::new(format!("http://{address}"));
    for (connector, reason) in
        [(secure(other.cert.pem()), "may not trust the certificate"), (plain, "does not speak TLS")]
    {
        let _site = SiteHandle::spawn(Site::new(&protocol(), "failing").unwrap(), connector);
        eventually(async || count(reason) > 0).await;
    }
}
