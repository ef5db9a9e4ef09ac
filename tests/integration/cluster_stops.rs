//! A cluster ends the queries that cannot go on, stops their tasks, deletes their files, and says why.

use std::io::{BufRead, BufReader, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use parking_lot::Mutex;

use crate::cluster::{Cluster, start};
use crate::cluster_faults::{remotely, stages_written};
use crate::live::eventually;
use crate::shell::Folder;
use crate::support::Process;

const PAUSE: Duration = Duration::from_millis(10);

/// A server of two CSV files. `slow.csv` trickles until it is released, and `bad.csv` waits for a
/// read of that one.
#[derive(Default)]
struct Files {
    begun: AtomicUsize,
    ended: AtomicUsize,
    is_released: AtomicBool,
}

impl Files {
    const ROWS: usize = 100_000;

    fn answer(&self, mut client: TcpStream) -> std::io::Result<()> {
        let lines = BufReader::new(&client).lines().map_while(Result::ok);
        let request = Vec::from_iter(lines.take_while(|line| !line.is_empty())).concat();
        let length = 2 * Self::ROWS;
        write!(
            client,
            "HTTP/1.1 200 OK\r\nConnection: close\r\nLast-Modified: Thu, 01 Jan 2026 00:00:00 GMT\r\nContent-Length: {length}\r\n\r\n"
        )?;
        if request.starts_with("GET /bad") {
            while self.begun.load(SeqCst) == 0 {
                std::thread::sleep(PAUSE);
            }
            client.write_all(&b"x\n".repeat(Self::ROWS))?;
        } else if request.starts_with("GET") {
            self.begun.fetch_add(1, SeqCst);
            _ = (0..Self::ROWS).try_for_each(|_| {
                std::thread::sleep(PAUSE * u32::from(!self.is_released.load(SeqCst)));
                client.write_all(b"1\n")
            });
            self.ended.fetch_add(1, SeqCst);
        }
        Ok(())
    }

    /// Also gives the statements that declare the files as tables.
    fn serve() -> (Arc<Self>, String) {
        let (files, server) =
            (Arc::new(Self::default()), TcpListener::bind("127.0.0.1:0").unwrap());
        let (own, address) = (Arc::clone(&files), server.local_addr().unwrap());
        std::thread::spawn(move || {
            for client in server.incoming().flatten() {
                let own = Arc::clone(&own);
                std::thread::spawn(move || own.answer(client));
            }
        });
        let declare = |name| {
            format!(
                "CREATE EXTERNAL TABLE {name} (a INT) STORED AS CSV LOCATION 'http://{address}/{name}.csv';"
            )
        };
        (files, ["slow", "bad"].map(declare).concat())
    }

    /// Waits until the only read has been dropped.
    async fn assert_stopped(&self, cluster: &Cluster) {
        eventually(async || self.ended.load(SeqCst) > 0).await;
        let folder = Folder::with([("t.csv", "a\n1\n")]);
        assert_eq!(remotely(&folder, &cluster.address, "SELECT * FROM 't.csv'").0, "a\n1\n");
        assert_eq!(self.begun.load(SeqCst), 1);
    }
}

fn begin(folder: &Folder, address: &str, sql: &str) -> Process {
    let mut shell = folder.shell(sql);
    Process(
        shell
            .args(["--remote", &format!("df://{address}")])
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap(),
    )
}

async fn errors_of(mut shell: Process) -> String {
    eventually(async || shell.0.try_wait().unwrap().is_some()).await;
    std::io::read_to_string(shell.0.stderr.take().unwrap()).unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn the_tasks_of_a_client_that_has_gone_stop_and_write_nothing() {
    let cluster = Cluster::start(1).await;
    for signal in ["-INT", "-KILL"] {
        let (folder, (files, tables)) = (Folder::with::<&str>([]), Files::serve());
        let sql =
            format!("{tables} SET datafusion.execution.batch_size = 1; COPY slow TO 'out.csv'");
        let shell = begin(&folder, &cluster.address, &sql);
        eventually(async || files.begun.load(SeqCst) > 0).await;
        assert!(
            Command::new("kill")
                .args([signal, &shell.0.id().to_string()])
                .status()
                .unwrap()
                .success()
        );
        files.assert_stopped(&cluster).await;
        assert_eq!(folder.path().read_dir().unwrap().count(), 0);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_other_tasks_of_a_failed_query_stop() {
    let (cluster, (files, tables)) = (Cluster::start(2).await, Files::serve());
    let sql = format!("{tables} SELECT * FROM slow UNION ALL SELECT * FROM bad");
    let errors = errors_of(begin(&Folder::with::<&str>([]), &cluster.address, &sql)).await;
    assert!(errors.contains("value 'x'"), "{errors}");
    files.assert_stopped(&cluster).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_join_that_reads_nothing_more_stops_too() {
    let cluster = Cluster::start(1).await;
    let folder = Folder::with([("t.csv", format!("a\n{}", "1\n".repeat(3000)))]);
    let sql = "SELECT max(md5(concat(x.a, y.a, z.a))) FROM 't.csv' x, 't.csv' y, 't.csv' z";
    let shell = begin(&folder, &cluster.address, sql);
    eventually(async || !stages_written(&cluster, 0).is_empty()).await;
    tokio::time::sleep(Duration::from_secs(2)).await;
    drop(shell);
    assert_eq!(errors_of(begin(&folder, &cluster.address, "SELECT max(a) FROM 't.csv'")).await, "");
}

/// The connections that a relay carries, or `None` while it is cut.
type Link = Arc<Mutex<Option<Vec<TcpStream>>>>;

fn relay(to: String) -> (Link, String) {
    let (link, server) =
        (Link::new(Mutex::new(Some(vec![]))), TcpListener::bind("127.0.0.1:0").unwrap());
    let (own, address) = (Arc::clone(&link), server.local_addr().unwrap().to_string());
    std::thread::spawn(move || {
        for near in server.incoming().flatten() {
            let (Some(open), Ok(far)) = (&mut *own.lock(), TcpStream::connect(&to)) else {
                continue;
            };
            for ends in [[&near, &far], [&far, &near]] {
                let [mut from, mut to] = ends.map(|end| end.try_clone().unwrap());
                std::thread::spawn(move || std::io::copy(&mut from, &mut to));
            }
            open.extend([near, far]);
        }
    });
    (link, address)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_query_ends_if_a_task_ends_while_its_link_is_cut() {
    let (_scheduler, address) =
        start(&["scheduler", "--bind", "127.0.0.1:0", "--executor-timeout", "8"]);
    let ((link, near), (files, tables)) = (relay(address.clone()), Files::serve());
    let folder = Folder::with([("t.csv", "a\n1\n")]);
    let _executor =
        start(&["executor", "--scheduler", &near, "--work-dir", folder.path().to_str().unwrap()]);
    let shell = begin(&folder, &address, &format!("{tables} SELECT count(*) FROM slow"));
    eventually(async || files.begun.load(SeqCst) > 0).await;
    link.lock().take().unwrap().iter().for_each(|end| _ = end.shutdown(Shutdown::Both));
    files.is_released.store(true, SeqCst);
    eventually(async || files.ended.load(SeqCst) > 0).await;
    tokio::time::sleep(Duration::from_secs(2)).await;
    *link.lock() = Some(vec![]);
    // On a slow machine the executor may time out first, and then the task runs again.
    let errors = errors_of(shell).await;
    assert!(
        errors.starts_with("Error: a task was lost") || files.begun.load(SeqCst) > 1,
        "{errors}"
    );
    assert_eq!(remotely(&folder, &address, "SELECT * FROM 't.csv'").0, "a\n1\n");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_scheduler_that_restarts_ends_its_queries_and_leaves_no_files() {
    let (mut cluster, (files, tables)) = (Cluster::start(1).await, Files::serve());
    let folder = Folder::with([("t.csv", "a\n1\n")]);
    for _ in 0..2 {
        assert_eq!(remotely(&folder, &cluster.address, "SELECT * FROM 't.csv'").0, "a\n1\n");
    }
    let shell = begin(&folder, &cluster.address, &format!("{tables} SELECT * FROM slow"));
    eventually(async || files.begun.load(SeqCst) > 0).await;
    assert!(stages_written(&cluster, 0).len() >= 2);
    cluster.servers.pop();
    let expected = format!(
        "Error: lost the connection to the scheduler at df://{}: see that it is running, and run the query again\n",
        cluster.address
    );
    assert_eq!(errors_of(shell).await, expected);
    let _scheduler = start(&["scheduler", "--bind", &cluster.address]);
    eventually(async || stages_written(&cluster, 0).is_empty()).await;
    files.assert_stopped(&cluster).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_error_is_one_plain_message() {
    let (cluster, folder) =
        (Cluster::start(1).await, Folder::with([("t.csv", "a,s\n0,\"x\"\"y\"\n")]));
    for column in ["1 / a", "s::INT", "weighted_sample(a, a - 1, 2)"] {
        let sql = format!("SELECT {column} FROM 't.csv'");
        assert_eq!(remotely(&folder, &cluster.address, &sql).1, folder.error(&sql));
    }
    for from in ["m", "m TABLESAMPLE (1 ROWS)"] {
        assert_eq!(
            remotely(
                &folder,
                &cluster.address,
                &format!("CREATE TABLE m AS VALUES (1); SELECT * FROM {from}")
            )
            .1,
            "Error: a cluster cannot run this query: the table 'm' exists only in this process. Write it to files that every node can read\n"
        );
    }
}
