//! A cluster that loses executors, has none, or reads what is not on its disks.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::path::PathBuf;
use std::process::Command;

use datafusion_proto::bytes::physical_plan_to_bytes_with_extension_codec;
use datafusion_sampling::cluster::physical_codec;

use crate::cluster::{Cluster, start};
use crate::live::{LONG, eventually};
use crate::shell::{Folder, dfsample};
use crate::support::sql::{query, session, text, try_query};

/// The numbers of the stages for which an executor has written anything.
pub fn stages_written(cluster: &Cluster, executor: usize) -> Vec<u32> {
    let below = |folder: PathBuf| {
        folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.path())
    };
    let stages = below(cluster.folder.path().join(format!("work{executor}")))
        .flat_map(below)
        .flat_map(below);
    stages.filter_map(|stage| stage.file_name()?.to_str()?.parse().ok()).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_query_that_loses_an_executor_gives_the_right_rows_or_says_so() {
    let sql = "SELECT count(*), sum(id), sum(n) FROM (SELECT id, row_number() OVER (PARTITION BY id % 100 ORDER BY id) n \
        FROM sample_rows(big, 3, strata => g, weight => w, seed => 1))";
    let mut lost = 0;
    for (signal, finished_stages) in
        [("-KILL", 0), ("-KILL", 1), ("-TERM", 1), ("-KILL", 2), ("-TERM", 2)]
    {
        let (cluster, local) = (Cluster::with_timeout(2, "3").await, session());
        cluster
            .share(
                &local,
                "big",
                "SELECT value AS id, value % 20000 AS g, 1 + value % 7 AS w FROM range(100000)",
            )
            .await;
        let (expected, ctx) = (try_query(&local, sql).await.unwrap(), cluster.ctx.clone());
        let running = tokio::spawn(async move { try_query(&ctx, sql).await });
        let has_begun = || {
            let stages: std::collections::HashSet<_> =
                (0..2).flat_map(|at| stages_written(&cluster, at)).collect();
            stages.len() > finished_stages
        };
        eventually(async || has_begun()).await;
        let victim = &cluster.servers[usize::from(stages_written(&cluster, 0).is_empty())];
        assert!(
            Command::new("kill")
                .args([signal, &victim.0.id().to_string()])
                .status()
                .unwrap()
                .success()
        );
        match tokio::time::timeout(LONG, running).await.expect("it hung").unwrap() {
            Ok(rows) => assert_eq!(rows.columns(), expected.columns()),
            Err(error) => {
                assert!(
                    error.to_string().contains("an executor was lost"),
                    "{signal} {finished_stages}: {error}"
                );
                lost += 1;
            }
        }
        assert_eq!(
            tokio::time::timeout(LONG, query(&cluster.ctx, sql)).await.unwrap().columns(),
            expected.columns()
        );
    }
    assert!(lost > 0, "no executor was stopped in time");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_branch_with_no_table_loses_no_rows() {
    let cluster = Cluster::start(2).await;
    cluster.share(&session(), "t", "SELECT value AS id FROM range(100)").await;
    let sql =
        "SELECT count(*), sum(id) FROM (SELECT id FROM t UNION ALL SELECT 7 UNION ALL SELECT 8)";
    assert_eq!(tokio::time::timeout(LONG, text(&cluster.ctx, sql)).await.unwrap(), ["102 4965"]);
}

pub fn remotely(folder: &Folder, address: &str, sql: &str) -> (String, String) {
    let output = folder.shell(sql).args(["--remote", &format!("df://{address}")]).output().unwrap();
    (String::from_utf8(output.stdout).unwrap(), String::from_utf8(output.stderr).unwrap())
}

#[tokio::test(flavor = "multi_thread")]
async fn read_csv_gives_the_single_process_result() {
    let cluster = Cluster::start(1).await;
    let rows: String = (0..500).map(|id| format!("{id};2024-03-01T23:30:00-08:00\n")).collect();
    let folder = Folder::with([("t.txt", rows)]);
    let draw = |options| {
        format!(
            "SELECT * FROM sample_rows(read_csv('t.txt', {options}), 3, seed => 1) ORDER BY column_1;"
        )
    };
    let sql = draw("header => false")
        + &draw("skip => 7")
        + "SELECT max(column_1) FROM read_csv('t.txt', quote => '')";
    assert_eq!(remotely(&folder, &cluster.address, &sql), (folder.rows(&sql), String::new()));
}

#[test]
fn a_query_with_no_executor_says_so() {
    let (_scheduler, address) =
        start(&["scheduler", "--bind", "127.0.0.1:0", "--executor-timeout", "3"]);
    let (_, errors) =
        remotely(&Folder::with([("t.csv", "a\n1\n")]), &address, "SELECT * FROM 't.csv'");
    assert!(
        errors.starts_with("Warning: the scheduler has no executor")
            && errors.contains("no executor for 3 seconds"),
        "{errors}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_busy_executor_is_not_taken_for_dead() {
    let cluster = Cluster::with_timeout(1, "3").await;
    // A slow file keeps the executor's only core.
    let (server, folder) = (TcpListener::bind("127.0.0.1:0").unwrap(), Folder::with::<&str>([]));
    let url = serve_file(server, b"a\n1\n2\n".to_vec(), std::time::Duration::from_secs(7));
    let sql = format!(
        "CREATE EXTERNAL TABLE t (a INT) STORED AS CSV LOCATION '{url}/t.csv'; SELECT sum(a) s FROM t"
    );
    assert_eq!(remotely(&folder, &cluster.address, &sql), ("s\n3\n".into(), String::new()));
}

/// Serves one file under every name, and takes `delay` over each read of it.
fn serve_file(server: TcpListener, file: Vec<u8>, delay: std::time::Duration) -> String {
    let url = format!("http://{}", server.local_addr().unwrap());
    let answer = move |mut client: std::net::TcpStream| {
        let request: Vec<_> = BufReader::new(&client)
            .lines()
            .map_while(Result::ok)
            .take_while(|line| !line.is_empty())
            .collect();
        let range =
            request.iter().find_map(|line| line.strip_prefix("range: bytes=")?.split_once('-'));
        let (first, last) = range.map_or((0, file.len() - 1), |(first, last)| {
            (first.parse().unwrap(), last.parse().unwrap())
        });
        let (status, is_read) =
            (if range.is_some() { 206 } else { 200 }, request[0].starts_with("GET"));
        std::thread::sleep(delay * u32::from(is_read));
        let head = format!(
            "HTTP/1.1 {status} OK\r\nConnection: close\r\nETag: \"1\"\r\nLast-Modified: Thu, 01 Jan 2026 00:00:00 GMT\r\nContent-Range: bytes {first}-{last}/{}\r\nContent-Length: {}\r\n\r\n",
            file.len(),
            last + 1 - first
        );
        _ = client.write_all(
            &[head.as_bytes(), if is_read { &file[first..=last] } else { &[] }].concat(),
        );
    };
    std::thread::spawn(move || server.incoming().flatten().for_each(answer));
    url
}

#[test]
fn the_servers_read_object_stores_and_globs_with_fixed_ports() {
    let folder = Folder::with([
        ("d/k=1/a.csv", "n\n1\n"),
        ("d/k=1/b.csv", "n\n20\n"),
        ("d/k=2/a.csv", "n\n300\n"),
        ("odd.csv", "n;m\n1,5;x\n"),
    ]);
    folder.rows("COPY (SELECT value n FROM range(1000)) TO 't.parquet'");
    let file = std::fs::read(folder.path().join("t.parquet")).unwrap();
    let url =
        serve_file(TcpListener::bind("127.0.0.1:0").unwrap(), file, std::time::Duration::ZERO);
    let (_scheduler, address) = start(&["scheduler", "--bind", "127.0.0.1:0"]);
    let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port().to_string();
    let flags =
        ["--port", &port, "--advertised-host", "localhost", "--memory-limit", "256m", "--work-dir"];
    let work = folder.path().join("work").display().to_string();
    let (_executor, listening) =
        start(&[&["executor", "--scheduler", &address], &flags[..], &[&work]].concat());
    assert_eq!(listening, format!("127.0.0.1:{port}"));
    let sql = format!(
        "SELECT * FROM '{url}/t.parquet' TABLESAMPLE (3 ROWS) REPEATABLE (1) ORDER BY n; SELECT sum(n) s FROM 'd/a*.csv';
         SELECT * FROM sample_rows('d/*/a.csv', 5, seed => 1) ORDER BY n; SELECT * FROM 'odd.csv'"
    );
    let expected = folder.rows(&sql);
    assert!(expected.ends_with("s\n301\nn,k\n1,1\n300,2\nn,m\n1.5,x\n"), "{expected}");
    assert_eq!(remotely(&folder, &address, &sql).0, expected);
    let taken =
        dfsample().args(["executor", "--scheduler", &address, "--port", &port]).output().unwrap();
    assert!(
        String::from_utf8_lossy(&taken.stderr)
            .contains(&format!("cannot listen on 127.0.0.1:{port}"))
    );
}

#[tokio::test]
async fn a_task_carries_only_the_files_that_it_reads() {
    let (ctx, folder) = (session(), tempfile::tempdir().unwrap());
    let first = folder.path().join("0.parquet");
    query(&ctx, &format!("COPY (SELECT value n FROM range(5)) TO '{}'", first.display())).await;
    let mut sizes = vec![];
    for (table, files) in [("few", 10), ("many", 1000)] {
        let path = folder.path().join(table);
        std::fs::create_dir(&path).unwrap();
        (0..files).for_each(|file| {
            _ = std::fs::copy(&first, path.join(format!("{file}.parquet"))).unwrap()
        });
        query(
            &ctx,
            &format!(
                "CREATE EXTERNAL TABLE {table} STORED AS PARQUET LOCATION '{}/'",
                path.display()
            ),
        )
        .await;
        let plan = ctx
            .sql(&format!("SELECT * FROM {table} TABLESAMPLE (10 ROWS)"))
            .await
            .unwrap()
            .create_physical_plan()
            .await
            .unwrap();
        sizes.push(
            physical_plan_to_bytes_with_extension_codec(plan, &*physical_codec(None))
                .unwrap()
                .len(),
        );
    }
    assert!(sizes[1] < 2 * sizes[0], "{sizes:?}");
}
