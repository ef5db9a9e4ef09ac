//! A cluster shares the work of a sample, and sends little between its stages.

use std::fs::File;
use std::path::{Path, PathBuf};

use datafusion::arrow::ipc::reader::StreamReader;

use crate::cluster::Cluster;
use crate::searches::sorted;
use crate::support::sql::{assert_fails, query, session, text, try_query};

const ROWS: usize = 40_000;
const STRATA: usize = 7;
const TASKS: usize = 4;

/// Each file that a task has written, with its stage.
fn shuffle_files(path: &Path) -> Vec<(usize, PathBuf)> {
    if path.extension().is_some_and(|own| own == "arrow") {
        // A path ends with the stage, a task or a partition, and the file's name.
        return vec![(
            path.iter().nth_back(2).unwrap().to_str().unwrap().parse().unwrap(),
            path.into(),
        )];
    }
    std::fs::read_dir(path)
        .into_iter()
        .flatten()
        .flatten()
        .flat_map(|own| shuffle_files(&own.path()))
        .collect()
}

/// A query's sorted rows, and how many of them each task of its last stage wrote.
async fn rows_by_task(cluster: &Cluster, sql: &str) -> (Vec<String>, Vec<usize>) {
    let (earlier, rows) = (shuffle_files(cluster.folder.path()), sorted(&cluster.ctx, sql).await);
    let mut files = shuffle_files(cluster.folder.path());
    files.retain(|file| !earlier.contains(file));
    let last = files.iter().map(|(stage, _)| *stage).max();
    let rows_in = |(_, file): (_, PathBuf)| {
        let batches = StreamReader::try_new(File::open(file).unwrap(), None).unwrap();
        batches.map(|batch| batch.unwrap().num_rows()).sum()
    };
    (rows, files.into_iter().filter(|(stage, _)| Some(*stage) == last).map(rows_in).collect())
}

/// The tasks of each stage but the last, and the rows that they sent on. Ballista has deleted their
/// files by the time that a query ends.
pub async fn earlier_stages(cluster: &Cluster, sql: &str) -> Vec<(usize, usize)> {
    let plan = text(&cluster.ctx, &format!("EXPLAIN ANALYZE {sql}")).await.concat();
    let number = |stage: &str, name: &str| {
        let shown = stage.split_once(name).unwrap().1.split([',', ']']).next().unwrap();
        let scale = if shown.ends_with(" K") { 1000.0 } else { 1.0 };
        (shown.trim_end_matches(" K").parse::<f64>().unwrap() * scale) as usize
    };
    let stage = |own: &str| {
        (number(own, "stage_id="), (number(own, "partitions="), number(own, "output_rows=")))
    };
    let mut stages: Vec<_> = plan.split("SuccessfulStage").skip(1).map(stage).collect();
    stages.sort_unstable();
    stages.pop();
    stages.into_iter().map(|(_, own)| own).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn no_task_gets_most_of_the_rows_and_only_counts_and_cuts_travel() {
    let (cluster, local) = (Cluster::start(2).await, session());
    let columns = format!("value AS id, value % {STRATA} AS g, 1 + value % 3 AS w");
    cluster.share(&local, "t", &format!("SELECT {columns} FROM range({ROWS})")).await;
    // Units and the rows that share a `row_id` must meet, so those are shuffled.
    let samples = [
        ("split_rows(t, {train: 0.8, test: 0.2}, seed => 1)", false),
        ("split_rows(t, 5, strata => g, seed => 2)", false),
        ("sample_rows(t, fraction => 0.6, strata => g, seed => 3)", false),
        (
            "sample_rows(t, fraction => 0.5, weight => w, seed => 4, probability_column => 'p')",
            false,
        ),
        (
            "sample_rows(t, fraction => 1.5, strata => g, with_replacement => true, seed => 5)",
            false,
        ),
        ("sample_rows(t, 2000 + g, strata => g, seed => 6)", false),
        ("split_rows(t, 3, strata => g, row_id => id / 100)", true),
        ("split_rows(t, 3, strata => id / 10 % 3, unit => id / 10, seed => 7)", true),
        (
            "split_rows((SELECT id, max(g) AS g FROM t GROUP BY id), 3, strata => g, row_id => id)",
            true,
        ),
    ];
    for is_adaptive in [true, false] {
        query(&cluster.ctx, &format!("SET ballista.planner.adaptive.enabled = {is_adaptive}"))
            .await;
        for (sample, shuffles_rows) in samples {
            let sql = format!("SELECT * FROM {sample}");
            let (rows, by_task) = rows_by_task(&cluster, &sql).await;
            assert!(rows == sorted(&local, &sql).await, "{sql}");
            assert_eq!(by_task.iter().sum::<usize>(), rows.len(), "{sql}: {by_task:?}");
            assert!(by_task.iter().all(|own| *own < rows.len() * 2 / 5), "{sql}: {by_task:?}");
            let stages = earlier_stages(&cluster, &sql).await;
            let is_shared = |(tasks, sent): &(usize, usize)| {
                *tasks == TASKS && (shuffles_rows || *sent <= TASKS * STRATA)
            };
            assert!(stages.len() >= 4 && stages.iter().all(is_shared), "{sql}: {stages:?}");
        }
    }
    for (sample, message) in [
        ("sample_rows(t, id % 4, strata => g)", "must have one value in each stratum"),
        ("split_rows(t, 3, strata => id % 4, unit => id / 10)", "lies in two strata"),
    ] {
        assert_fails(try_query(&cluster.ctx, &format!("SELECT * FROM {sample}")).await, message);
    }
}
