//! Delta tables whose logs and deletion vectors are written here, by the protocol.

use std::path::Path;

use datafusion::prelude::SessionContext;
use roaring::RoaringTreemap;

use crate::searches::sorted;
use crate::support::fit::{assert_fits, draws, unordered};
use crate::support::sql::{Layout, assert_fails, integers, query, session, text, try_query};

const ROWS: i64 = 6000;

/// Writes three files of `ROWS` rows, of which the log keeps the ids that are `live`. Gives the SQL
/// of the same rows in the same order.
pub async fn write_delta(folder: &Path, live: fn(i64) -> bool) -> String {
    let field = |name: &str, kind: &str| {
        format!(
            r#"{{\"name\":\"{name}\",\"type\":\"{kind}\",\"nullable\":true,\"metadata\":{{}}}}"#
        )
    };
    let fields = [("id", "long"), ("part", "long"), ("w", "long"), ("pad", "string")];
    let fields = fields.map(|(name, kind)| field(name, kind)).join(",");
    let mut log = vec![
        r#"{"protocol":{"minReaderVersion":3,"minWriterVersion":7,"readerFeatures":["deletionVectors"],"writerFeatures":["deletionVectors"]}}"#.to_owned(),
        format!(r#"{{"metaData":{{"id":"t","format":{{"provider":"parquet","options":{{}}}},"schemaString":"{{\"type\":\"struct\",\"fields\":[{fields}]}}","partitionColumns":["part"],"configuration":{{}}}}}}"#),
    ];
    let (ctx, mut vectors) = (Layout::of(1, 8192).session(), vec![1u8]);
    let columns = "value % 4 + 1 AS w, repeat(md5(value::TEXT), 4) AS pad";
    // The log's order is not that of the paths.
    for part in [2, 0, 1] {
        let (first, last, file) =
            (part * ROWS, (part + 1) * ROWS - 1, folder.join(format!("{part}.parquet")));
        let rows = format!("SELECT value AS id, {columns} FROM generate_series({first}, {last})");
        query(
            &ctx,
            &format!("COPY ({rows}) TO '{}' OPTIONS (max_row_group_size 2500)", file.display()),
        )
        .await;
        let deleted: RoaringTreemap =
            (0..ROWS).filter(|row| !live(first + row)).map(|row| row as u64).collect();
        let mut vector = 1_681_511_377u32.to_le_bytes().to_vec();
        deleted.serialize_into(&mut vector).unwrap();
        let (offset, mut checksum) = (vectors.len(), flate2::Crc::new());
        checksum.update(&vector);
        vectors.extend(
            [&(vector.len() as u32).to_be_bytes(), &vector[..], &checksum.sum().to_be_bytes()]
                .concat(),
        );
        let (bytes, size, count) = (file.metadata().unwrap().len(), vector.len(), deleted.len());
        log.push(format!(
            r#"{{"add":{{"path":"{part}.parquet","partitionValues":{{"part":"{part}"}},"size":{bytes},"modificationTime":1,"dataChange":true,"stats":"{{\"numRecords\":{ROWS},\"minValues\":{{\"id\":{first},\"w\":1}},\"maxValues\":{{\"id\":{last},\"w\":4}},\"nullCount\":{{\"id\":0,\"w\":0,\"pad\":0}},\"tightBounds\":false}}","deletionVector":{{"storageType":"p","pathOrInlineDv":"file://{}/vectors.bin","offset":{offset},"sizeInBytes":{size},"cardinality":{count}}}}}}}"#,
            folder.display()
        ));
    }
    std::fs::write(folder.join("vectors.bin"), vectors).unwrap();
    std::fs::create_dir(folder.join("_delta_log")).unwrap();
    std::fs::write(folder.join(format!("_delta_log/{:020}.json", 0)), log.join("\n")).unwrap();
    let ids: Vec<_> = (0..3 * ROWS).filter(|id| live(*id)).map(|id| id.to_string()).collect();
    format!(
        "SELECT value AS id, value / {ROWS} AS part, {columns} FROM (SELECT unnest([{}]) AS value)",
        ids.join(", ")
    )
}

/// The session has the table as `t`.
pub async fn register(ctx: &SessionContext, folder: &Path) {
    query(ctx, &format!("CREATE VIEW t AS SELECT * FROM delta_table('{}')", folder.display()))
        .await;
}

pub fn most_deleted(id: i64) -> bool {
    match id / ROWS {
        0 => id % 50 == 7,
        1 => id % 11 != 0,
        _ => (14_000..14_600).contains(&id),
    }
}

pub const SEEDED: [&str; 11] = [
    "* FROM t",
    "* FROM t WHERE id BETWEEN 8400 AND 14100 AND part <> 0 AND w > 1",
    "* FROM sample_rows(t, 20, seed => 1)",
    "* FROM sample_rows(t, 3000, seed => 1, with_replacement => true)",
    "* FROM sample_rows((SELECT * FROM t WHERE w = 4 AND id > 3000), 9, seed => 2)",
    "* FROM sample_rows((SELECT * FROM t WHERE part = 2), 9, seed => 2)",
    "* FROM sample_rows(t, 9, weight => w, seed => 3, probability_column => 'p')",
    "* FROM sample_rows(t, fraction => 0.01, strata => part, seed => 4)",
    "* FROM sample_rows(t, 5, unit => id / 3, seed => 5)",
    "* FROM t TABLESAMPLE SYSTEM (50) REPEATABLE (6)",
    "window_sample(pad, id, 7000, 4, id), distinct_sample(w, 2), count(*) FROM t",
];

#[tokio::test]
async fn a_seed_draws_what_it_would_from_a_table_of_only_the_live_rows() {
    let (folder, plain) = (tempfile::tempdir().unwrap(), Layout::of(1, 8192).session());
    let rows = write_delta(folder.path(), most_deleted).await;
    query(&plain, &format!("CREATE TABLE t AS {rows}")).await;
    for (layout, skips) in [(Layout::of(3, 700), true), (Layout::of(1, 8192), false)] {
        let ctx = layout.session();
        query(&ctx, &format!("SET sampling.pushdown = {skips}")).await;
        register(&ctx, folder.path()).await;
        for sql in SEEDED.map(|sql| format!("SELECT {sql}")) {
            assert!(sorted(&ctx, &sql).await == sorted(&plain, &sql).await, "{sql}");
        }
    }
}

#[tokio::test]
async fn the_few_rows_that_are_left_have_their_exact_chances() {
    const LIVE: [i64; 4] = [0, 2501, 6002, 17_999];
    let (folder, ctx) = (tempfile::tempdir().unwrap(), Layout::of(1, 8192).session());
    write_delta(folder.path(), |id| LIVE.contains(&id)).await;
    register(&ctx, folder.path()).await;
    for (call, weights, size) in [
        ("t, 2", [1.0; 4], 2),
        ("(SELECT * FROM t WHERE id > 0), 1", [0.0, 1.0, 1.0, 1.0], 1),
        ("t, 1, weight => w", [1.0, 2.0, 3.0, 4.0], 1),
        ("t, fraction => 0.25", [1.0; 4], 1),
        ("t, 1, unit => id", [1.0; 4], 1),
    ] {
        let mut samples = vec![];
        for seed in 0..150 {
            let sql = format!("SELECT id FROM sample_rows({call}, seed => {seed})");
            let ids = integers(query(&ctx, &sql).await.column(0));
            let mut items: Vec<_> =
                ids.iter().map(|id| LIVE.binary_search(id).unwrap() as i64).collect();
            items.sort_unstable();
            samples.push(items);
        }
        assert_fits(call, &unordered(draws(&weights, size, false)), samples);
    }
}

#[tokio::test]
async fn a_log_that_its_files_contradict_is_an_error_unless_nothing_is_believed() {
    for (true_text, false_text, sql, expected) in [
        (
            r#"numRecords\":6000"#,
            r#"numRecords\":6001"#,
            "SELECT max(id) FROM t",
            "has 6000 rows, but its table lists 6001",
        ),
        (
            r#"id\":11999"#,
            r#"id\":7000"#,
            "SELECT max(id) FROM t WHERE id > 6500",
            "its log is false: the column id",
        ),
    ] {
        let (folder, ctx) = (tempfile::tempdir().unwrap(), session());
        write_delta(folder.path(), most_deleted).await;
        let log = folder.path().join(format!("_delta_log/{:020}.json", 0));
        std::fs::write(&log, std::fs::read_to_string(&log).unwrap().replace(true_text, false_text))
            .unwrap();
        register(&ctx, folder.path()).await;
        assert_fails(try_query(&ctx, sql).await, expected);
        query(&ctx, "SET sampling.pushdown = false").await;
        assert_eq!(text(&ctx, sql).await, ["14599"]);
    }
}

#[cfg(all(feature = "ballista", feature = "cli", unix))]
#[tokio::test(flavor = "multi_thread")]
async fn a_cluster_gives_the_rows_of_one_process() {
    let (cluster, local) = (crate::cluster::Cluster::start(2).await, session());
    let folder = tempfile::tempdir().unwrap();
    write_delta(folder.path(), most_deleted).await;
    register(&local, folder.path()).await;
    register(&cluster.ctx, folder.path()).await;
    for sql in SEEDED.map(|sql| format!("SELECT {sql}")) {
        assert!(sorted(&cluster.ctx, &sql).await == sorted(&local, &sql).await, "{sql}");
    }
}
