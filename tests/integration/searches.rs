//! Samples of Parquet that decide from little data: the same rows as a full scan, for fewer bytes.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use datafusion::arrow::array::{RecordBatch, StringArray};
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::basic::Compression;
use datafusion::parquet::file::properties::{EnabledStatistics, WriterProperties};
use datafusion::physical_plan::collect;
use datafusion::prelude::SessionContext;

use crate::store::stored;
use crate::support::fit::{assert_fits, draws};
use crate::support::sql::{Layout, assert_fails, integers, lists, query, session, text, try_query};

const DAYS: usize = 3;
const DAY_ROWS: usize = 32_000;
const GROUP_ROWS: usize = 8000;
/// `patchy` holds for every second row of one row group, and for one in 50 of the others. `spiky`
/// is 1 but for four outliers. `f` has a NaN above its statistics.
const COLUMNS: &str = "value AS id, value * 7919 % 100 AS g, value / 4 AS visit, nullif(value % 9, 0) AS holed, \
    CASE WHEN value / 8000 = 5 THEN value % 2 = 0 ELSE value % 50 = 0 END AS patchy, \
    CAST(1 + value % 3 AS DECIMAL(9, 2)) AS w, \
    CASE WHEN value % 24000 = 777 THEN 1e12 * (1 + value / 48000) ELSE 1.0 END AS spiky, \
    CASE WHEN value = 5 THEN 'NaN'::DOUBLE ELSE value END AS f, \
    'kind ' || (value * 31 % 500) AS kind, repeat('x', 150) || value AS pad, [value, 1] AS list";

async fn rows(range: std::ops::Range<usize>) -> RecordBatch {
    query(
        &session(),
        &format!("SELECT {COLUMNS} FROM range({}, {}) ORDER BY value", range.start, range.end),
    )
    .await
}

fn file(rows: &RecordBatch, statistics: EnabledStatistics, codec: Compression) -> Vec<u8> {
    let properties = WriterProperties::builder()
        .set_compression(codec)
        .set_max_row_group_row_count(Some(GROUP_ROWS))
        .set_data_page_row_count_limit(500)
        .set_write_batch_size(500)
        .set_column_dictionary_enabled("pad".into(), false)
        .set_column_bloom_filter_enabled("g".into(), true)
        .set_statistics_enabled(statistics)
        .set_offset_index_disabled(statistics != EnabledStatistics::Page);
    let mut writer = ArrowWriter::try_new(vec![], rows.schema(), Some(properties.build())).unwrap();
    writer.write(rows).unwrap();
    writer.into_inner().unwrap()
}

/// Every row in one file that has a page index and no compression.
pub async fn plain_file() -> Vec<u8> {
    file(&rows(0..DAYS * DAY_ROWS).await, EnabledStatistics::Page, Compression::UNCOMPRESSED)
}

/// A partition for each day. Unless they are `alike`, each is written in another way.
pub async fn write_table(folder: &Path, alike: bool) {
    let ways = [
        (EnabledStatistics::Page, Compression::SNAPPY),
        (EnabledStatistics::Chunk, Compression::ZSTD(Default::default())),
        (EnabledStatistics::None, Compression::LZ4_RAW),
    ];
    for day in 0..DAYS {
        let (statistics, codec) = ways[if alike { 0 } else { day }];
        let bytes = file(&rows(day * DAY_ROWS..(day + 1) * DAY_ROWS).await, statistics, codec);
        std::fs::create_dir_all(folder.join(format!("day={day}"))).unwrap();
        std::fs::write(folder.join(format!("day={day}/rows.parquet")), bytes).unwrap();
    }
}

pub fn create_table(folder: &Path) -> String {
    format!("CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION '{}/'", folder.display())
}

pub async fn table(layout: Layout, alike: bool) -> (SessionContext, tempfile::TempDir) {
    let (ctx, folder) = (layout.session(), tempfile::tempdir().unwrap());
    write_table(folder.path(), alike).await;
    query(&ctx, &create_table(folder.path())).await;
    (ctx, folder)
}

pub async fn sorted(ctx: &SessionContext, sql: &str) -> Vec<String> {
    let mut rows = text(ctx, sql).await;
    rows.sort_unstable();
    rows
}

const PROBES: &str = "found by=probes";
const SCAN: &str = "found by=a scan of the deciding columns";

/// Each query, and what `EXPLAIN ANALYZE` says of it where the files are written alike.
pub const SEEDED: [(&str, &str); 27] = [
    ("SELECT * FROM (SELECT * FROM t WHERE g < 50) TABLESAMPLE (5 ROWS) REPEATABLE (1)", PROBES),
    (
        "SELECT pad FROM (SELECT pad, g + 1 AS h FROM t WHERE holed > 0 AND 9 / holed > 1) TABLESAMPLE (5 ROWS) REPEATABLE (2) WHERE h > 0",
        PROBES,
    ),
    (
        "SELECT pad FROM sample_rows((SELECT * FROM t WHERE patchy), 3, seed => 3, with_replacement => true)",
        PROBES,
    ),
    ("SELECT * FROM sample_rows((SELECT * FROM t WHERE id % 9000 = 7), 5, seed => 4)", SCAN),
    (
        "SELECT id FROM sample_rows((SELECT * FROM t WHERE id % 9000 = 7), 5, seed => 4)",
        "full scan",
    ),
    (
        "SELECT pad FROM sample_rows((SELECT * FROM t WHERE id BETWEEN 40000 AND 60000), 5, seed => 5)",
        "blocks=3,",
    ),
    ("SELECT pad FROM sample_rows((SELECT * FROM t WHERE day = '1'), 5, seed => 6)", "blocks=4,"),
    ("SELECT pad FROM sample_rows((SELECT * FROM t WHERE f > 95990), 50, seed => 6)", "blocks=12,"),
    ("SELECT * FROM sample_rows(t, 5, weight => w, seed => 7, probability_column => 'p')", PROBES),
    ("SELECT pad FROM sample_rows(t, 6, weight => spiky, seed => 8)", PROBES),
    (
        "SELECT pad FROM sample_rows(t, 5, weight => holed, seed => 9, with_replacement => true)",
        PROBES,
    ),
    ("SELECT pad FROM sample_rows(t, 5, weight => g * g, seed => 10)", SCAN),
    ("SELECT pad FROM sample_rows(t, 6, row_id => visit)", SCAN),
    (
        "SELECT pad, p FROM sample_rows((SELECT * FROM t WHERE g < 9), 5, seed => 1, probability_column => 'p')",
        "deciding columns, then",
    ),
    (
        "SELECT pad FROM sample_rows((SELECT * FROM t WHERE id > 80000), 1, seed => 1, strata => holed)",
        "blocks=2,",
    ),
    (
        "SELECT * FROM sample_rows(t, 3, unit => visit, probability_column => 'p')",
        "keys, then their Parquet pages",
    ),
    (
        "SELECT pad FROM sample_rows((SELECT * FROM t WHERE patchy), 40, unit => (holed, day), with_replacement => true)",
        "keys, then their Parquet pages",
    ),
    ("SELECT count(*) FROM sample_rows(t, 2, unit => holed)", "the Parquet dictionaries"),
    (
        "SELECT * FROM t TABLESAMPLE BERNOULLI (1) REPEATABLE (1) WHERE day = '2' AND id % 8000 < 900 AND id > 90000 OR day = '0' AND id < 700",
        "blocks=2,",
    ),
    ("SELECT id FROM t TABLESAMPLE SYSTEM (50) REPEATABLE (1) WHERE day = '1'", "blocks=4,"),
    ("SELECT id FROM t TABLESAMPLE (40 ROWS) REPEATABLE (1) WHERE day = '1'", "blocks=12,"),
    (
        "SELECT distinct_sample(kind, 7), distinct_sample_state(kind, 900, 3) FROM t",
        "the Parquet dictionaries",
    ),
    (
        "SELECT distinct_sample(visit, 3), distinct_sample(holed, 20), count(*) FROM t WHERE day > '0'",
        "the Parquet dictionaries",
    ),
    (
        "SELECT weighted_sample(pad, w, 3, id), uniform_sample(pad, 2, id, 5) FILTER (WHERE g = 1) FROM t WHERE patchy",
        SCAN,
    ),
    ("SELECT window_sample(pad, id, 9000, 3, id) FROM t WHERE g = 3", "can be recent"),
    ("SELECT window_sample(pad, id, 9000, 3, id) FROM t WHERE id % 50000 = 3", "can be recent"),
    (
        "SELECT count(*) FROM sample_rows((SELECT * FROM t WHERE g = 100), 5, weight => w, seed => 1)",
        "blocks=0,",
    ),
];

#[tokio::test(flavor = "multi_thread")]
async fn seeded_queries_give_the_rows_of_a_full_scan() {
    let (ctx, _folder) = table(Layout::of(2, 8192), true).await;
    let (mixed, _folder) = table(Layout::of(5, 700), false).await;
    let mut other_strategies = vec![];
    for (sql, strategy) in SEEDED {
        query(&ctx, "SET sampling.pushdown = false").await;
        let expected = sorted(&ctx, sql).await;
        query(&ctx, "SET sampling.pushdown = true").await;
        assert!(!expected.is_empty() && sorted(&ctx, sql).await == expected, "{sql}");
        assert!(sorted(&mixed, sql).await == expected, "{sql}, of mixed files");
        let plan = text(&ctx, &format!("EXPLAIN ANALYZE {sql}")).await.concat();
        if !plan.contains(strategy) || !plan.contains("bytes_scanned=") {
            let scans = plan
                .lines()
                .filter(|line| line.contains("FetchExec") || line.contains("strategy="));
            other_strategies.push(format!("{sql}:\n{}", scans.collect::<Vec<_>>().join("\n")));
        }
    }
    assert!(other_strategies.is_empty(), "{}", other_strategies.join("\n"));
}

#[tokio::test(flavor = "multi_thread")]
async fn searched_samples_fit_their_distributions() {
    let (ctx, _folder) = table(Layout::of(2, 8192), true).await;
    let ids = async |source: &str, trials: usize| {
        let mut ids = vec![];
        for seed in 0..trials {
            let sql = format!("SELECT id, pad FROM sample_rows({source}, seed => {seed})");
            ids.push(integers(query(&ctx, &sql).await.column(0)));
        }
        ids
    };
    let cells = |ids: Vec<Vec<i64>>, cell: fn(i64) -> i64| {
        ids.concat().into_iter().map(move |id| vec![cell(id)])
    };
    let matches: Vec<_> = (0..12).map(|group| if group == 5 { 4000.0 } else { 160.0 }).collect();
    let patchy = ids("(SELECT * FROM t WHERE patchy), 8", 60).await;
    assert_fits("dense and rare", &draws(&matches, 1, false), cells(patchy, |id| id / 8000));
    let weighted = ids("t, 10, weight => w", 40).await;
    assert_fits(
        "by weight",
        &draws(&[1.0, 2.0, 3.0], 1, false),
        cells(weighted.clone(), |id| id % 3),
    );
    assert_fits("by row group", &draws(&[1.0; 12], 1, false), cells(weighted, |id| id / 8000));
    let outliers = ids("t, 2, weight => spiky", 140).await.into_iter();
    let outliers = outliers.map(|ids| {
        ids.into_iter().map(|id| if id % 24000 == 777 { id / 24000 } else { -1 }).collect()
    });
    assert_fits("outliers", &draws(&[1.0, 1.0, 2.0, 2.0], 2, false), outliers);
}

#[tokio::test]
async fn fresh_calls_are_searched_for_apart() {
    let (ctx, _folder) = table(Layout::of(2, 8192), true).await;
    let sql = "SELECT uniform_sample(id, 4) a, uniform_sample(id, 4) b, weighted_sample(pad, w, 2), uniform_sample(holed, 3) FROM t WHERE g < 50";
    assert!(text(&ctx, &format!("EXPLAIN ANALYZE {sql}")).await.concat().contains(PROBES));
    let runs = [query(&ctx, sql).await, query(&ctx, sql).await];
    let samples: Vec<_> =
        runs.iter().flat_map(|run| [0, 1].map(|call| lists(run.column(call)).remove(0))).collect();
    assert!(samples.concat().iter().all(|id| id * 7919 % 100 < 50) && samples.concat().len() == 16);
    assert!((1..4).all(|other| samples[other] != samples[0]), "{samples:?}");
    assert!(lists(runs[0].column(3))[0].iter().filter(|value| **value > 0).count() == 3);
    // The optimizer writes this with two copies of the subquery, which must be one draw.
    let once =
        "SELECT (SELECT uniform_sample(id, 1)[1] FROM t) BETWEEN value AND value FROM range(96000)";
    assert_eq!(
        text(&ctx, &format!("SELECT count(*) FROM ({once}) AS hits (hit) WHERE hit")).await,
        ["1"]
    );
}

#[tokio::test]
async fn a_bad_weight_or_row_id_is_found_without_reading_every_row() {
    let (ctx, _folder) = table(Layout::of(2, 8192), true).await;
    let cases = [
        ("SELECT pad FROM sample_rows(t, 2, weight => id - 1)", "sample_rows: weight is -1"),
        (
            "SELECT weighted_sample(pad, CASE WHEN id = 70000 THEN -2 ELSE 1 END, 2) FROM t",
            "weighted_sample: weight is -2",
        ),
        ("SELECT pad FROM sample_rows(t, 2, row_id => holed)", "row_id is NULL"),
    ];
    for (sql, expected) in cases {
        assert_fails(try_query(&ctx, sql).await, expected);
    }
    let signed = "SELECT value AS id, CASE WHEN value = 30001 THEN -3 ELSE 1 END AS w, repeat('x', 150) || value AS pad FROM range(64000)";
    let (ctx, _) = stored(file(
        &query(&ctx, signed).await,
        EnabledStatistics::Page,
        Compression::UNCOMPRESSED,
    ))
    .await;
    assert_fails(
        try_query(&ctx, "SELECT * FROM sample_rows(t, 2, weight => w)").await,
        "weight is -3",
    );
    assert_eq!(
        text(
            &ctx,
            "SELECT pad FROM sample_rows((SELECT * FROM t WHERE id <> 30001), 2, weight => w)"
        )
        .await
        .len(),
        2
    );
}

#[tokio::test]
async fn a_dictionary_entry_that_no_row_uses_is_never_drawn() {
    let values =
        StringArray::from_iter_values(["a", "b", "c"].into_iter().flat_map(|value| [value; 100]));
    let rows = RecordBatch::try_from_iter([("x", Arc::new(values) as _)]).unwrap();
    let mut bytes = file(&rows, EnabledStatistics::Chunk, Compression::UNCOMPRESSED);
    // The run of a hundred times entry 1 becomes one of entry 0.
    let run = bytes.windows(3).position(|run| run == [0xc8, 0x01, 1]).unwrap();
    bytes[run + 2] = 0;
    let (ctx, _) = stored(bytes).await;
    let sql = "SELECT array_sort(distinct_sample(x, 9)) FROM t";
    assert!(
        text(&ctx, &format!("EXPLAIN ANALYZE {sql}")).await.concat().contains("output_rows=2,")
    );
    assert_eq!(text(&ctx, sql).await, ["[a, c]"]);
}

#[tokio::test]
async fn a_store_is_asked_for_little_and_never_for_much_more_than_a_scan() {
    let rows = rows(0..DAYS * DAY_ROWS).await;
    // The most that each may read, with a page index and without, over what a scan of it all reads.
    let cases = [
        ("SELECT * FROM (SELECT * FROM t WHERE g < 50) TABLESAMPLE (3 ROWS)", [0.1, 0.3]),
        ("SELECT * FROM sample_rows(t, 2, unit => visit)", [0.1, 0.25]),
        ("SELECT weighted_sample(pad, w, 3) FROM t", [0.05, 0.3]),
        ("SELECT distinct_sample(kind, 5) FROM t", [0.006, 0.006]),
        ("SELECT * FROM t TABLESAMPLE BERNOULLI (20) REPEATABLE (1) WHERE id < 400", [0.03, 0.09]),
        (
            "SELECT * FROM (SELECT * FROM t WHERE id < 400) TABLESAMPLE (300 ROWS) REPEATABLE (1)",
            [0.03, 0.09],
        ),
        ("SELECT window_sample(pad, id, 9000, 3) FROM t WHERE g = 3", [0.3, 0.3]),
        ("SELECT * FROM sample_rows(t, 200, weight => w)", [1.05, 1.0]),
        ("SELECT * FROM sample_rows(t, 20000, weight => spiky)", [1.0, 1.0]),
    ];
    for (index, statistics) in
        [EnabledStatistics::Page, EnabledStatistics::Chunk].into_iter().enumerate()
    {
        let (ctx, store) = stored(file(&rows, statistics, Compression::UNCOMPRESSED)).await;
        let bytes = async |sql: &str| {
            store.bytes.store(0, Relaxed);
            assert!(query(&ctx, sql).await.num_rows() > 0);
            store.bytes.load(Relaxed) as f64
        };
        bytes(cases[0].0).await;
        let all = bytes("SELECT * FROM t").await;
        for (sql, most) in cases {
            let share = bytes(sql).await / all;
            assert!(share <= most[index], "{sql} read {share} with {statistics:?} statistics");
        }
    }
}

#[tokio::test]
async fn a_damaged_page_is_named_and_a_full_pool_is_no_failure() {
    let (ctx, folder) = table(Layout { memory: Some(100_000), ..Layout::of(2, 8192) }, true).await;
    let sql = "SELECT id, pad FROM t TABLESAMPLE (20 ROWS) REPEATABLE (1)";
    let roomy = session();
    query(&roomy, &create_table(folder.path())).await;
    assert_eq!(sorted(&ctx, sql).await, sorted(&roomy, sql).await);

    let path = folder.path().join("day=1/rows.parquet");
    let mut bytes = std::fs::read(&path).unwrap();
    let pages = 4..bytes.len() / 2;
    bytes[pages].fill(0xff);
    std::fs::write(path, bytes).unwrap();
    let ctx = session();
    query(&ctx, &create_table(folder.path())).await;
    let plan = ctx.sql(sql).await.unwrap().create_physical_plan().await.unwrap();
    let message = collect(plan, ctx.task_ctx()).await.unwrap_err().to_string();
    assert!(
        message.contains("day=1/rows.parquet") && message.contains("it is damaged: a page header"),
        "{message}"
    );
}
