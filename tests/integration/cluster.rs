//! A real scheduler and executor processes, on loopback.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;

use ballista_executor::executor_process::{ExecutorProcessConfig, start_executor_process};
use datafusion::prelude::{SessionConfig, SessionContext};

use crate::cluster_stages::earlier_stages;
use crate::footers;
use crate::groups;
use crate::live::LONG;
use crate::quotas;
use crate::remedies::{advice, refusal};
use crate::repeatable::{CALLS, DATA};
use crate::rows::{SEEDED, create_table, write_table};
use crate::searches::{self, sorted};
use crate::shell::dfsample;
use crate::states::STATES;
use crate::support::Process;
use crate::support::sql::{assert_fails, integers, query, session, text, try_query};

/// Starts a server, and returns it with the address that it prints.
pub fn start(arguments: &[&str]) -> (Process, String) {
    let mut process = Process(dfsample().args(arguments).stdout(Stdio::piped()).spawn().unwrap());
    let line = BufReader::new(process.0.stdout.as_mut().unwrap()).lines().next().unwrap().unwrap();
    (process, line.rsplit(' ').next().unwrap().to_owned())
}

pub struct Cluster {
    /// The executors, and then the scheduler.
    pub servers: Vec<Process>,
    pub address: String,
    pub folder: tempfile::TempDir,
    pub ctx: SessionContext,
}

impl Cluster {
    pub async fn start(executors: usize) -> Self {
        Self::with_timeout(executors, "30").await
    }

    pub async fn with_timeout(executors: usize, seconds: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let (scheduler, address) =
            start(&["scheduler", "--bind", "127.0.0.1:0", "--executor-timeout", seconds]);
        let work = |index| folder.path().join(format!("work{index}")).display().to_string();
        let executor = |index| {
            start(&[
                "executor",
                "--scheduler",
                &address,
                "--cores",
                "1",
                "--work-dir",
                &work(index),
            ])
            .0
        };
        let servers = (0..executors).map(executor).chain([scheduler]).collect();
        let state =
            SessionContext::new_with_config(SessionConfig::new().with_target_partitions(4)).state();
        let ctx = datafusion_sampling::cluster::connect(&format!("df://{address}"), state)
            .await
            .unwrap()
            .enable_url_table();
        Self { servers, address, folder, ctx }
    }

    /// The bytes of the shuffle files that one executor has written.
    fn shuffled(&self, executor: usize) -> u64 {
        fn size(path: &Path) -> u64 {
            match std::fs::read_dir(path) {
                Ok(entries) => entries.flatten().map(|entry| size(&entry.path())).sum(),
                Err(_) => path.metadata().map_or(0, |file| file.len()),
            }
        }
        size(&self.folder.path().join(format!("work{executor}")))
    }

    /// Writes a query's rows as four files, and names them in this session and a local one.
    pub async fn share(&self, local: &SessionContext, name: &str, rows: &str) {
        let files = format!("{}/{name}", self.folder.path().display());
        for part in 0..4 {
            query(local, &format!("COPY (SELECT * FROM ({rows}) WHERE id % 4 = {part} ORDER BY id) TO '{files}/{part}.parquet' OPTIONS (max_row_group_size 5000)")).await;
        }
        for ctx in [local, &self.ctx] {
            query(
                ctx,
                &format!("CREATE EXTERNAL TABLE {name} STORED AS PARQUET LOCATION '{files}/'"),
            )
            .await;
        }
    }

    fn stop_cleanly(mut self) {
        for server in &mut self.servers {
            assert!(
                Command::new("kill")
                    .args(["-TERM", &server.0.id().to_string()])
                    .status()
                    .unwrap()
                    .success()
            );
            assert!(server.0.wait().unwrap().success());
        }
        assert_eq!(self.shuffled(0), 0);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn repeatable_queries_give_the_single_process_result() {
    let (cluster, local) = (Cluster::start(2).await, session());
    cluster.share(&local, "d", DATA).await;
    write_table(&cluster.folder.path().join("t"), [0, 3000, 3000, 4300, 5000], 700, 40).await;
    for ctx in [&local, &cluster.ctx] {
        query(ctx, &create_table(&cluster.folder.path().join("t"))).await;
    }
    let calls = CALLS.join(", ");
    let mut queries = vec![
        format!("SELECT {calls} FROM d"),
        format!("SELECT {calls} FROM d GROUP BY w ORDER BY w"),
        "SELECT uniform_sample(v, 2, id) OVER (PARTITION BY w ORDER BY id ROWS 5 PRECEDING) FROM d WHERE id < 99 ORDER BY id".into(),
        "SELECT window_sample(pad, id, 900, 3, id) FROM t".into(),
        "SELECT array_length(uniform_sample(id, 7)) FROM t".into(),
        "SELECT count(*), count(DISTINCT id) FROM t TABLESAMPLE (700 ROWS)".into(),
        "SELECT count(*) FROM sample_rows((SELECT DISTINCT g, w FROM t), 2, strata => w)".into(),
        "WITH s AS (SELECT id FROM t TABLESAMPLE (50 ROWS)) SELECT count(*) FROM s a JOIN s b ON a.id = b.id".into(),
        "WITH s AS (SELECT unnest(uniform_sample(id, 50)) id FROM t WHERE g > 1) SELECT count(*) FROM s a JOIN s b ON a.id = b.id".into(),
        "SELECT count(*) FROM (SELECT DISTINCT g, unnest(uniform_sample(id, 5)) FROM t GROUP BY g)".into(),
        "SELECT count(*) FROM sample_rows((SELECT DISTINCT g, w FROM t), 30, unit => (g, w * 0.5::DOUBLE), strata => g > 9, with_replacement => true)".into(),
        "SELECT id FROM (SELECT a.id FROM t a JOIN d b ON a.id = b.id ORDER BY a.id DESC LIMIT 3 OFFSET 2) TABLESAMPLE (3 ROWS) ORDER BY id".into(),
        format!("SELECT sample_values(s, 2), sample_items(s) FROM (SELECT {} s FROM d)", STATES[1]),
    ];
    queries.extend(STATES.map(|state| format!("SELECT sample_merge(s), sample_estimate(sample_merge(s)) FROM (SELECT {state} s FROM d GROUP BY w)")));
    queries.extend(SEEDED.map(|source| format!("SELECT * FROM {source} ORDER BY id")));
    for sql in &queries {
        assert!(text(&cluster.ctx, sql).await == text(&local, sql).await, "{sql}");
    }
    assert!(
        cluster.shuffled(0) > 0 && cluster.shuffled(1) > 0,
        "both executors must have taken part"
    );
    assert_fails(
        try_query(&cluster.ctx, "SELECT weighted_sample(v, w - 1, 2) FROM d").await,
        "weighted_sample: weight is -1",
    );

    // No process can keep a draw for the others, so each advised form must draw alike by itself.
    let twice =
        |draw: &str| format!("WITH s AS ({draw}) SELECT count(*) FROM s a JOIN s b ON a.id = b.id");
    let (source, file) = (
        "(SELECT DISTINCT id FROM t)",
        cluster.folder.path().join("s.parquet").display().to_string(),
    );
    let blanks = [("source", source), ("value", "id"), ("size", "9"), ("unique key", "id")];
    for (draw, call, start) in [
        ("SELECT * FROM CALL", "sample_rows(<source>, <size>)", "sample_rows(<"),
        (
            "SELECT unnest(CALL) id FROM <source>",
            "uniform_sample(<value>, <size>)",
            "uniform_sample(<",
        ),
    ] {
        let sql = |call: &str| advice(&twice(&draw.replace("CALL", call)), "WITH", &blanks);
        let remedy = advice(&refusal(&cluster.ctx, &sql(call)).await, start, &[]);
        assert_eq!(text(&cluster.ctx, &sql(&remedy)).await, ["9"]);
    }
    let volatile = "SELECT id FROM (SELECT * FROM t WHERE random() < 0.5) TABLESAMPLE (9 ROWS)";
    let message = refusal(&cluster.ctx, &twice(volatile)).await;
    query(&cluster.ctx, &advice(&message, "COPY", &[("the sample", volatile), ("file", &file)]))
        .await;
    assert_eq!(text(&cluster.ctx, &twice(&format!("SELECT * FROM '{file}'"))).await, ["9"]);

    // Ties are cut the same way at each read, and a spool serves units.
    for source in [
        "(SELECT id FROM t ORDER BY id % 3 LIMIT 90)",
        "(SELECT DISTINCT ON (id % 90) id FROM t)",
        "(SELECT id FROM (SELECT id, row_number() OVER () n FROM t) WHERE n <= 90)",
    ] {
        for options in ["row_id => id % 2", "unit => id"] {
            let sample = format!("SELECT * FROM sample_rows({source}, 9, {options})");
            assert_eq!(text(&cluster.ctx, &twice(&sample)).await, ["9"], "{sample}");
        }
    }
    let sql = "SELECT count(*) FROM split_rows((SELECT * FROM t LIMIT 90), {a: 0.1, b: 0.9}, unit => id) WHERE split = 'a'";
    assert_eq!(text(&cluster.ctx, sql).await, ["9"]);

    for pushdown in [true, false] {
        query(&cluster.ctx, &format!("SET sampling.pushdown = {pushdown}")).await;
        let plan =
            text(&cluster.ctx, "EXPLAIN SELECT * FROM t TABLESAMPLE (3 ROWS)").await.concat();
        assert_eq!(plan.contains("only the drawn Parquet pages"), pushdown, "{plan}");
    }

    let remote = format!("df://{}", cluster.address);
    let sql = format!(
        "SELECT count(*) AS n FROM sample_rows('{}/d/*.parquet', 9, weight => w)",
        cluster.folder.path().display()
    );
    assert_eq!(
        dfsample()
            .args(["-q", "--format", "csv", "--remote", &remote, "-c", &sql])
            .output()
            .unwrap()
            .stdout,
        b"n\n9\n"
    );
    cluster.stop_cleanly();
}

#[tokio::test(flavor = "multi_thread")]
async fn quotas_and_estimates_give_the_single_process_result() {
    let (cluster, local) = (Cluster::start(2).await, session());
    write_table(&cluster.folder.path().join("t"), [0, 3000, 3000, 4300, 5000], 700, 40).await;
    for ctx in [&local, &cluster.ctx] {
        query(ctx, &create_table(&cluster.folder.path().join("t"))).await;
    }
    let others = [
        "WITH s AS (SELECT * FROM split_rows(t, 3, strata => w)) SELECT count(*) FROM s a JOIN s b USING (id, split)",
        "SELECT split, count(*) FROM split_rows((SELECT id FROM t GROUP BY id), 4) GROUP BY split",
        "SELECT count(*) FROM split_rows((SELECT * FROM t WHERE id < 0), 4, strata => w)",
        "SELECT count(*) FROM split_rows((SELECT * FROM t WHERE id % 2 = 7), 4, row_id => id)",
        "SELECT count(*) FROM sample_rows(t, fraction => 0.5, weight => w * 0)",
        "SELECT w, estimate_sum(id, 0.5)['estimate'], round(estimate_avg(seeded_random(id), 0.5, g)['high'], 9) FROM t GROUP BY w",
        "SELECT w, round(estimate_sum(id, d)['standard_error'], 3) FROM sample_rows(t, 200, strata => day, seed => 1, design_column => 'd') GROUP BY w",
        "SELECT sample_overlap(distinct_sample_state(id, 50), distinct_sample_state(id * 2, 70)) FROM t",
    ];
    for sql in quotas::SEEDED
        .map(|from| format!("SELECT * FROM {from}"))
        .into_iter()
        .chain(others.map(Into::into))
    {
        assert!(sorted(&cluster.ctx, &sql).await == sorted(&local, &sql).await, "{sql}");
    }
    for sql in crate::shuffles::SEEDED.map(|from| format!("SELECT id FROM {from}")) {
        assert!(text(&cluster.ctx, &sql).await == text(&local, &sql).await, "{sql}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn only_states_are_shuffled_and_fresh_draws_are_independent() {
    let (cluster, local) = (Cluster::start(2).await, session());
    cluster.share(&local, "large", "SELECT value AS id, value % 3 AS g FROM range(200000)").await;
    let sql = "SELECT uniform_sample(id, 100), weighted_sample(id, id, 100), distinct_sample(id, 100) FROM large GROUP BY g";
    // Four tasks send one row of states for each of three groups.
    assert_eq!(earlier_stages(&cluster, sql).await, [(4, 12)]);

    // Row `id` is number `id / 4` of its file. Tasks that drew alike would pick the same numbers.
    let samples = [
        "(SELECT unnest(uniform_sample(id + 0, 400)) AS id FROM large)",
        "(SELECT * FROM large WHERE g < 9) TABLESAMPLE (0.2 PERCENT)",
    ];
    for sample in samples {
        let counts =
            query(&cluster.ctx, &format!("SELECT count(*), count(DISTINCT id / 4) FROM {sample}"))
                .await;
        let [rows, numbers] = [0, 1].map(|column| integers(counts.column(column))[0]);
        assert!(rows > 250 && numbers > rows - 25, "{numbers} of {rows}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_executor_without_the_functions_says_so() {
    let cluster = Cluster::start(0).await;
    cluster.share(&session(), "d", DATA).await;
    let free_port =
        || std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let stock = ExecutorProcessConfig {
        scheduler_host: "127.0.0.1".into(),
        scheduler_port: cluster.address.rsplit(':').next().unwrap().parse().unwrap(),
        port: free_port(),
        grpc_port: free_port(),
        task_scheduling_policy: ballista_core::config::TaskSchedulingPolicy::PullStaged,
        work_dir: Some(cluster.folder.path().display().to_string()),
        ..ExecutorProcessConfig::default()
    };
    let executor = tokio::spawn(start_executor_process(Arc::new(stock)));
    assert_eq!(text(&cluster.ctx, "SELECT sum(w) FROM d WHERE id < 3").await, ["3"]);
    for sql in ["SELECT distinct_sample(v, 3) FROM d", "SELECT * FROM d TABLESAMPLE (3 ROWS)"] {
        assert_fails(
            tokio::time::timeout(LONG, try_query(&cluster.ctx, sql)).await.unwrap(),
            "an executor lacks datafusion-sampling",
        );
    }
    executor.abort();
}

#[test]
fn a_missing_scheduler_is_a_clear_error() {
    // Bound but not listening, so that no other test can take the port.
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let address = socket.local_addr().unwrap().to_string();
    let cases: [(&[&str], _); 3] = [
        (&["--remote", &format!("df://{address}"), "-c", "SELECT 1"], "cannot reach a scheduler"),
        (&["executor", "--scheduler", &address], "cannot reach a scheduler"),
        (&["--remote", "nonsense", "-c", "SELECT 1"], "must be df://HOST:PORT"),
    ];
    for (arguments, expected) in cases {
        let output = dfsample().args(arguments).output().unwrap();
        assert!(
            !output.status.success() && String::from_utf8_lossy(&output.stderr).contains(expected),
            "{output:?}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn searches_give_the_single_process_result() {
    let (cluster, local) = (Cluster::start(2).await, session());
    searches::write_table(cluster.folder.path().join("t").as_path(), true).await;
    for ctx in [&local, &cluster.ctx] {
        query(ctx, &searches::create_table(&cluster.folder.path().join("t"))).await;
    }
    let from_statistics = "SELECT count(*), max(id), 1 FROM t";
    let (seeded, grouped) =
        (searches::SEEDED.map(|(sql, _)| sql), groups::CERTAIN.map(|(sql, _)| sql));
    for sql in seeded.into_iter().chain(grouped).chain([from_statistics]) {
        assert!(sorted(&cluster.ctx, sql).await == sorted(&local, sql).await, "{sql}");
    }
    for limit in ["", "LIMIT 7"] {
        let sample = "t TABLESAMPLE BERNOULLI (1) REPEATABLE (1)";
        let sql = format!("SELECT day, g, id FROM {sample} ORDER BY g, day DESC, id {limit}");
        assert!(text(&cluster.ctx, &sql).await == text(&local, &sql).await, "{sql}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_outer_join_with_an_empty_side_names_a_setting_that_lets_it_finish() {
    let cluster = Cluster::start(1).await;
    cluster.share(&session(), "t", "SELECT value AS id FROM range(1000)").await;
    let sql = "SELECT count(*) FROM t TABLESAMPLE (10 ROWS) \
        LEFT JOIN (SELECT id AS other FROM t WHERE id % 2 = 7) ON id = other";
    let message = refusal(&cluster.ctx, sql).await;
    query(&cluster.ctx, &advice(&message, "SET ", &[])).await;
    assert_eq!(text(&cluster.ctx, sql).await, ["10"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn no_node_believes_a_false_footer() {
    let cluster = Cluster::start(2).await;
    for (index, (bytes, condition, rows)) in
        footers::misleading().await.into_iter().enumerate().step_by(3)
    {
        let file = cluster.folder.path().join(format!("{index}.parquet"));
        std::fs::write(&file, bytes).unwrap();
        let location = format!("STORED AS PARQUET LOCATION '{}'", file.display());
        query(&cluster.ctx, &format!("CREATE OR REPLACE EXTERNAL TABLE t {location}")).await;
        let plain = format!("SELECT count(*) FROM t WHERE {condition}");
        for sql in footers::counts_of(condition).into_iter().chain([plain]) {
            assert_eq!(text(&cluster.ctx, &sql).await, [rows.to_string()], "{sql}");
        }
    }
}
