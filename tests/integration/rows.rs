//! Whole-row samples of files: their distribution, and the same seeded rows in every layout.

use std::path::Path;

use datafusion::arrow::array::RecordBatch;
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::file::properties::{EnabledStatistics, WriterProperties};
use datafusion::prelude::{SessionContext, col};
use datafusion_sampling::{SampleDataFrame, SampleRows};

use crate::support::fit::{Distribution, assert_fits, assert_unbiased, draws, unordered};
use crate::support::sql::{Layout, cells, floats, integers, query, session, text};

pub fn parquet_bytes(
    rows: &RecordBatch,
    group_rows: usize,
    page_rows: usize,
    has_page_index: bool,
) -> Vec<u8> {
    let properties = WriterProperties::builder()
        .set_max_row_group_row_count(Some(group_rows))
        .set_data_page_row_count_limit(page_rows)
        .set_write_batch_size(page_rows)
        .set_dictionary_enabled(false)
        .set_statistics_enabled(if has_page_index {
            EnabledStatistics::Page
        } else {
            EnabledStatistics::Chunk
        })
        .set_offset_index_disabled(!has_page_index);
    let mut writer = ArrowWriter::try_new(vec![], rows.schema(), Some(properties.build())).unwrap();
    writer.write(rows).unwrap();
    writer.into_inner().unwrap()
}

pub async fn table_rows(range: std::ops::Range<usize>) -> RecordBatch {
    let columns = "value AS id, value % 7 AS g, 1 + value % 3 AS w, repeat('x', 200) || value AS pad, named_struct('l', [value, 1]) AS nested";
    query(
        &session(),
        &format!("SELECT {columns} FROM range({}, {}) ORDER BY value", range.start, range.end),
    )
    .await
}

/// Hive partitions of uneven size. One file is empty, one has no page index, and one lacks a column.
pub async fn write_table(folder: &Path, cuts: [usize; 5], group_rows: usize, page_rows: usize) {
    for (part, cut) in cuts.windows(2).enumerate() {
        let rows = table_rows(cut[0]..cut[1]).await;
        let rows = if part == 3 { rows.project(&[2, 0, 3, 1]).unwrap() } else { rows };
        std::fs::create_dir_all(folder.join(format!("day={part}"))).unwrap();
        std::fs::write(
            folder.join(format!("day={part}/rows.parquet")),
            parquet_bytes(&rows, group_rows, page_rows, part != 2),
        )
        .unwrap();
    }
}

pub fn create_table(folder: &Path) -> String {
    let columns = "id BIGINT, g BIGINT, w BIGINT, pad VARCHAR, nested STRUCT<l BIGINT[]>";
    format!(
        "CREATE EXTERNAL TABLE t ({columns}, day INT) STORED AS PARQUET PARTITIONED BY (day) LOCATION '{}/'",
        folder.display()
    )
}

async fn opened(layout: Layout, folder: &Path) -> SessionContext {
    let ctx = layout.session();
    query(&ctx, &create_table(folder)).await;
    ctx
}

async fn seeded_samples(ctx: &SessionContext, source: &str, trials: usize) -> Vec<Vec<i64>> {
    let mut samples = vec![];
    for seed in 0..trials {
        let mut ids = integers(
            query(
                ctx,
                &format!("SELECT id, pad FROM {}", source.replace("SEED", &seed.to_string())),
            )
            .await
            .column(0),
        );
        ids.sort_unstable();
        samples.push(ids);
    }
    samples
}

#[tokio::test]
async fn samples_fit_across_files_row_groups_and_pages() {
    let folder = tempfile::tempdir().unwrap();
    write_table(folder.path(), [0, 3, 3, 4, 5], 2, 1).await;
    let ctx = opened(Layout::of(2, 8192), folder.path()).await;
    let subsets: Distribution = (0..32)
        .map(|bits| ((0..5).filter(|row| bits >> row & 1 == 1).collect(), 1.0 / 32.0))
        .collect();
    let cases = [
        ("t TABLESAMPLE (2 ROWS) REPEATABLE (SEED)", unordered(draws(&[1.0; 5], 2, false))),
        (
            "sample_rows(t, 2, seed => SEED, with_replacement => true)",
            unordered(draws(&[1.0; 5], 2, true)),
        ),
        (
            "sample_rows(t, 2, seed => SEED, weight => w)",
            unordered(draws(&[1.0, 2.0, 3.0, 1.0, 2.0], 2, false)),
        ),
        ("t TABLESAMPLE BERNOULLI (50) REPEATABLE (SEED)", subsets),
    ];
    for (source, expected) in cases {
        assert_fits(source, &expected, seeded_samples(&ctx, source, 300).await);
    }
}

#[tokio::test]
async fn sparse_samples_reach_every_row_alike() {
    let folder = tempfile::tempdir().unwrap();
    write_table(folder.path(), [0, 900, 900, 1300, 1500], 400, 50).await;
    let ctx = opened(Layout::of(2, 8192), folder.path()).await;
    for source in [
        "t TABLESAMPLE (12 ROWS) REPEATABLE (SEED)",
        "t TABLESAMPLE (0.8 PERCENT) REPEATABLE (SEED)",
    ] {
        let samples = seeded_samples(&ctx, source, 200).await;
        assert_unbiased(
            source,
            12.0,
            &samples.iter().map(|sample| sample.len() as f64).collect::<Vec<_>>(),
        );
        for (cell, cells) in [((|id| id / 50) as fn(i64) -> i64, 30), (|id| id % 50, 50)] {
            assert_fits(
                source,
                &draws(&vec![1.0; cells], 1, false),
                samples.concat().into_iter().map(|id| vec![cell(id)]),
            );
        }
    }
    let mut totals = vec![];
    for seed in 0..100 {
        let sql = format!(
            "SELECT sum(length(pad) / p) FROM sample_rows(t, 3, weight => w, strata => day, seed => {seed}, probability_column => 'p')"
        );
        totals.extend(floats(query(&ctx, &sql).await.column(0)));
    }
    assert_unbiased(
        "a total",
        integers(query(&ctx, "SELECT sum(length(pad)) FROM t").await.column(0))[0] as f64,
        &totals,
    );
}

#[tokio::test]
async fn system_keeps_whole_blocks() {
    let sql = "SELECT count(*) FROM range(2048 * 400) TABLESAMPLE SYSTEM (25) REPEATABLE (1) GROUP BY value / 2048";
    let blocks = integers(query(&session(), sql).await.column(0));
    assert!(
        blocks.iter().all(|rows| *rows == 2048) && (65..135).contains(&blocks.len()),
        "{blocks:?}"
    );
}

pub const SEEDED: [&str; 12] = [
    "t TABLESAMPLE (9 ROWS) REPEATABLE (7)",
    "t TABLESAMPLE (2000 ROWS) REPEATABLE (7)",
    "t TABLESAMPLE BERNOULLI (0.5) REPEATABLE (7)",
    "t TABLESAMPLE (30 PERCENT) REPEATABLE (7)",
    "t TABLESAMPLE SYSTEM (60) REPEATABLE (7)",
    "sample_rows(t, 9, seed => 7, with_replacement => true)",
    "sample_rows(t, 4, seed => 7, weight => w, probability_column => 'p')",
    "sample_rows(t, 2, seed => 7, weight => w, strata => (g, w), with_replacement => true)",
    "sample_rows(t, 2, unit => id / 10, strata => w, probability_column => 'p')",
    "sample_rows(t, 5, row_id => id, weight => w)",
    "sample_rows((SELECT * FROM t WHERE g = 2), 3, seed => 7)",
    "(SELECT * FROM t WHERE g = 2) TABLESAMPLE (5 PERCENT) REPEATABLE (7)",
];

#[tokio::test]
async fn seeded_rows_are_the_same_in_every_layout_and_folder() {
    let folders = [(); 2].map(|()| tempfile::tempdir().unwrap());
    write_table(folders[0].path(), [0, 3000, 3000, 4300, 5000], 700, 40).await;
    write_table(folders[1].path(), [0, 3000, 3000, 4300, 5000], 2000, 300).await;
    let whole = text(
        &opened(Layout::of(1, 8192), folders[0].path()).await,
        "SELECT id, pad, nested, day FROM t ORDER BY id",
    )
    .await;
    let mut expected = None;
    for (layout, folder, pushdown) in [
        (Layout::of(1, 8192), 0, true),
        (Layout::of(5, 3), 0, true),
        (Layout::of(3, 100), 1, true),
        (Layout::of(2, 64), 0, false),
    ] {
        let ctx = opened(layout, folders[folder].path()).await;
        query(&ctx, &format!("SET sampling.pushdown = {pushdown}")).await;
        let mut results = vec![];
        for source in SEEDED {
            let ids = integers(
                query(&ctx, &format!("SELECT id FROM {source} ORDER BY id")).await.column(0),
            );
            let rows =
                text(&ctx, &format!("SELECT id, pad, nested, day FROM {source} ORDER BY id")).await;
            assert!(
                !ids.is_empty() && ids.iter().map(|id| &whole[*id as usize]).eq(&rows),
                "{source}"
            );
            assert_eq!(
                text(&ctx, &format!("SELECT count(*) FROM {source}")).await,
                [ids.len().to_string()]
            );
            results.push(text(&ctx, &format!("SELECT * FROM {source} ORDER BY id")).await);
        }
        assert!(&results == expected.get_or_insert(results.clone()), "{layout:?}");
    }
}

#[tokio::test]
async fn text_files_and_memory_have_places_too() {
    let (folder, rows) =
        (tempfile::tempdir().unwrap(), table_rows(0..5000).await.project(&[0, 1, 2]).unwrap());
    for format in ["csv", "json", "memory"] {
        let mut expected = None;
        for layout in [Layout::of(1, 8192), Layout::of(4, 37)] {
            let ctx = layout.session();
            let parts: Vec<_> = (0..layout.partitions)
                .map(|part| {
                    vec![rows.slice(part * 5000 / layout.partitions, 5000 / layout.partitions)]
                })
                .collect();
            let table = std::sync::Arc::new(
                datafusion::datasource::MemTable::try_new(rows.schema(), parts).unwrap(),
            );
            ctx.register_table(if format == "memory" { "t" } else { "source" }, table).unwrap();
            if format != "memory" {
                let files = format!("{}/{format}{}", folder.path().display(), layout.partitions);
                for half in 0..2 {
                    query(&ctx, &format!("COPY (SELECT * FROM source WHERE id / 2500 = {half} ORDER BY id) TO '{files}/{half}.{format}'")).await;
                }
                query(
                    &ctx,
                    &format!("CREATE EXTERNAL TABLE t STORED AS {format} LOCATION '{files}/'"),
                )
                .await;
            }
            let mut results = vec![];
            for source in SEEDED {
                results.push(text(&ctx, &format!("SELECT * FROM {source} ORDER BY id")).await);
            }
            assert_eq!(results[1].len(), 2000);
            assert!(&results == expected.get_or_insert(results.clone()), "{format}");
        }
    }
}

#[tokio::test]
async fn dataframes_give_what_sql_gives() {
    use datafusion::prelude::lit;
    use datafusion_sampling::expr_fn::*;
    let ctx = session();
    ctx.register_batch("t", table_rows(0..500).await).unwrap();
    let table = ctx.table("t").await.unwrap();
    let cases = [
        (
            SampleRows::new(2).weight(col("w")).strata([col("g")]).seed(7).probability_column("p"),
            "2, weight => w, strata => g, seed => 7, probability_column => 'p'",
        ),
        (
            SampleRows::new(9).row_id(col("id")).with_replacement(true),
            "9, row_id => id, with_replacement => true",
        ),
        (SampleRows::new(2).unit(col("g")), "2, unit => g"),
    ];
    for (options, sql) in cases {
        let sample = table
            .clone()
            .sample_rows(options)
            .unwrap()
            .sort_by(vec![col("id")])
            .unwrap()
            .collect()
            .await
            .unwrap();
        assert_eq!(
            sample.iter().flat_map(cells).collect::<Vec<_>>(),
            cells(&query(&ctx, &format!("SELECT * FROM sample_rows(t, {sql}) ORDER BY id")).await)
        );
    }
    let states = vec![
        window_sample_state(col("g"), col("id"), lit(99), lit(3), Some(col("id")), Some(lit(4)))
            .alias("s"),
        approx_or_count(col("id"), lit(true), None, Some(lit(0.5)), None).alias("n"),
    ];
    let read = vec![
        sample_values(col("s"), None, Some(lit(9))),
        sample_estimate(col("s")),
        sample_items(col("s")),
        col("n"),
    ];
    let frame =
        table.aggregate(vec![], states).unwrap().select(read).unwrap().collect().await.unwrap();
    let sql = "SELECT sample_values(s, 3, 9), sample_estimate(s), sample_items(s), 500 FROM (SELECT window_sample_state(g, id, 99, 3, id, 4) s FROM t)";
    assert_eq!(cells(&frame[0]), cells(&query(&ctx, sql).await));
    let bare = SessionContext::new().read_batch(table_rows(0..5).await).unwrap();
    crate::support::sql::assert_fails(bare.sample_rows(SampleRows::new(1)), "register_all");
}

#[tokio::test]
async fn an_unnested_dataframe_has_no_false_keys() {
    use datafusion::functions_aggregate::count::count_all;
    let ctx = session();
    let sql = "SELECT value % 2 g, uniform_sample(value, 5) x FROM range(100) GROUP BY g";
    let rows = ctx.sql(sql).await.unwrap().unnest_columns(&["x"]).unwrap();
    assert_eq!(rows.clone().distinct().unwrap().count().await.unwrap(), 10);
    let counts = rows.aggregate(vec![col("g")], vec![count_all().alias("n")]).unwrap();
    let counts = counts.select_columns(&["n"]).unwrap().collect().await.unwrap();
    assert_eq!(counts.iter().flat_map(cells).collect::<Vec<_>>(), [["5"], ["5"]]);
}

#[tokio::test]
async fn a_draw_with_other_parameters_is_another_draw() {
    let ctx = session();
    let sql = "WITH s AS (SELECT unnest(uniform_sample(value, 4)) v FROM range(100) WHERE value % 2 = $1) SELECT v % 2 FROM s a JOIN s b USING (v)";
    query(&ctx, &format!("PREPARE p(BIGINT) AS {sql}")).await;
    let (even, odd) =
        (ctx.sql("EXECUTE p(0)").await.unwrap(), ctx.sql("EXECUTE p(1)").await.unwrap());
    let both = even.union(odd).unwrap().collect().await.unwrap();
    assert_eq!(both.iter().flat_map(|batch| integers(batch.column(0))).sum::<i64>(), 4);
    assert_eq!(both.iter().map(RecordBatch::num_rows).sum::<usize>(), 8);
}
