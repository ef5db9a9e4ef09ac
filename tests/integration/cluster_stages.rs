//! A cluster shares the work of a split or a fraction, as the files that its tasks write show.

use std::collections::BTreeMap;
use std::fs::File;
use std::path::{Path, PathBuf};

use ballista_core::execution_plans::sort_shuffle::{
    ShuffleIndex, get_index_path, is_sort_shuffle_output, stream_sort_shuffle_partition,
};
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::ipc::reader::StreamReader;
use futures::TryStreamExt;

use crate::cluster::Cluster;
use crate::searches::sorted;
use crate::support::sql::{assert_fails, query, session, try_query};

const ROWS: usize = 40_000;
const STRATA: usize = 7;

fn shuffle_files(folder: &Path) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(folder).into_iter().flatten().map(|entry| entry.unwrap().path());
    let files = |path: PathBuf| if path.is_dir() { shuffle_files(&path) } else { vec![path] };
    paths
        .flat_map(files)
        .filter(|path| path.extension().is_some_and(|own| own == "arrow"))
        .collect()
}

async fn rows_in(file: &Path) -> usize {
    let mut batches: Vec<RecordBatch> = vec![];
    if is_sort_shuffle_output(file) {
        let index = get_index_path(file);
        for partition in 0..ShuffleIndex::read_from_file(&index).unwrap().partition_count() {
            let own = stream_sort_shuffle_partition(file, &index, partition).unwrap();
            batches.extend(own.try_collect::<Vec<_>>().await.unwrap());
        }
    } else {
        batches.extend(StreamReader::try_new(File::open(file).unwrap(), None).unwrap().flatten());
    }
    batches.iter().map(RecordBatch::num_rows).sum()
}

/// A query's sorted rows, and for each of its stages in order, the rows that each task wrote.
async fn run(cluster: &Cluster, sql: &str) -> (Vec<String>, Vec<Vec<usize>>) {
    let folder = cluster.folder.path();
    let (earlier, rows) = (shuffle_files(folder), sorted(&cluster.ctx, sql).await);
    let mut stages = BTreeMap::<usize, Vec<usize>>::new();
    for file in shuffle_files(folder).into_iter().filter(|file| !earlier.contains(file)) {
        // A path ends with the stage, a task or a partition, and the file's name.
        let stage = file.iter().nth_back(2).unwrap().to_str().unwrap();
        stages.entry(stage.parse().unwrap()).or_default().push(rows_in(&file).await);
    }
    (rows, stages.into_values().collect())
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
            let (rows, stages) = run(&cluster, &sql).await;
            assert!(rows == sorted(&local, &sql).await, "{sql}");
            let (assigning, counting) = stages.split_last().unwrap();
            assert_eq!(assigning.iter().sum::<usize>(), rows.len(), "{sql}: {stages:?}");
            assert!(assigning.iter().all(|own| *own < rows.len() * 2 / 5), "{sql}: {stages:?}");
            let most = if shuffles_rows { ROWS * 2 / 5 } else { STRATA };
            assert!(counting.len() >= 4, "{sql}: {stages:?}");
            assert!(counting.concat().iter().all(|own| *own <= most), "{sql}: {stages:?}");
        }
    }
    for (sample, message) in [
        ("sample_rows(t, id % 4, strata => g)", "must have one value in each stratum"),
        ("split_rows(t, 3, strata => id % 4, unit => id / 10)", "lies in two strata"),
    ] {
        assert_fails(try_query(&cluster.ctx, &format!("SELECT * FROM {sample}")).await, message);
    }
}
