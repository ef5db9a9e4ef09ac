//! Samples of nested columns in any codec, from a disk and from a store that is slow or fails.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use datafusion::prelude::SessionContext;

use crate::searches::sorted;
use crate::store::{Mishap, stored};
use crate::support::sql::{Layout, assert_fails, query, session, text, try_query};

const NESTED: &str = "value AS id, CASE WHEN value % 7 > 0 THEN range(value % 5) END AS numbers, \
    [{role: 'user', said: md5(value::TEXT)}, CASE WHEN value % 3 = 0 THEN {role: NULL, said: 'no'} END] AS chat, \
    MAP {'a': [value, NULL], 'b': []} AS labels, {x: value * 0.5::FLOAT, y: nullif(value % 4, 0)} AS point, \
    arrow_cast([value, 1], 'FixedSizeList(2, Int64)') AS pair";
const TEXTS: &str =
    "value AS id, md5(value::TEXT) || md5((-value)::TEXT) AS a, [md5((value * 3)::TEXT)] AS b";
const NO_INDEX: &str = "statistics_enabled chunk, dictionary_enabled false, compression snappy";
const SAMPLE: &str = "SELECT * FROM t TABLESAMPLE (6 ROWS) REPEATABLE (1)";

async fn file(columns: &str, rows: usize, options: &str) -> Vec<u8> {
    let file = tempfile::Builder::new().suffix(".parquet").tempfile().unwrap();
    let (source, path) =
        (format!("SELECT {columns} FROM range({rows}) ORDER BY value"), file.path().display());
    query(
        &session(),
        &format!("COPY ({source}) TO '{path}' OPTIONS ({options}, write_batch_size 10)"),
    )
    .await;
    std::fs::read(file.path()).unwrap()
}

/// The same file, with a footer that does not mention its page index.
fn without_index(bytes: Vec<u8>) -> Vec<u8> {
    use datafusion::parquet::file::metadata::{ParquetMetaDataReader, ParquetMetaDataWriter};
    let mut footer = ParquetMetaDataReader::new()
        .parse_and_finish(&bytes::Bytes::from(bytes.clone()))
        .unwrap()
        .into_builder();
    let mut groups = footer.take_row_groups();
    for chunk in groups.iter_mut().flat_map(|group| group.columns_mut()) {
        let own = chunk
            .clone()
            .into_builder()
            .set_offset_index_offset(None)
            .set_offset_index_length(None);
        *chunk = own.set_column_index_offset(None).set_column_index_length(None).build().unwrap();
    }
    let mut bytes = bytes;
    ParquetMetaDataWriter::new(&mut bytes, &footer.set_row_groups(groups).build())
        .finish()
        .unwrap();
    bytes
}

async fn analyzed(ctx: &SessionContext, sql: &str) -> String {
    text(ctx, &format!("EXPLAIN ANALYZE {sql}")).await.concat()
}

async fn in_one_pass(ctx: &SessionContext, sql: &str) -> Vec<String> {
    query(ctx, "SET sampling.pushdown = false").await;
    let rows = sorted(ctx, sql).await;
    query(ctx, "SET sampling.pushdown = true").await;
    rows
}

#[tokio::test(flavor = "multi_thread")]
async fn nested_columns_in_any_codec_give_the_rows_of_one_pass() {
    let (folder, codecs) = (
        tempfile::tempdir().unwrap(),
        ["snappy", "gzip(1)", "lz4", "lz4_raw", "brotli(1)", "zstd(1)"],
    );
    for (index, codec) in codecs.into_iter().enumerate() {
        let (version, has_dictionary) = (1 + index % 2, index % 3 == 0);
        let options = format!(
            "compression '{codec}', writer_version '{version}.0', dictionary_enabled {has_dictionary}, max_row_group_size 2500, data_page_row_count_limit 300"
        );
        let indexed = file(NESTED, 4000, &options).await;
        for (name, bytes) in [("indexed", indexed.clone()), ("bare", without_index(indexed))] {
            let (local, path) = (session(), folder.path().join(format!("{name}{index}.parquet")));
            std::fs::write(&path, &bytes).unwrap();
            query(
                &local,
                &format!("CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION '{}'", path.display()),
            )
            .await;
            let sql = "SELECT * FROM t TABLESAMPLE (60 ROWS) REPEATABLE (1)";
            let expected = in_one_pass(&local, sql).await;
            for ctx in [local, stored(bytes).await.0] {
                assert!(
                    expected.len() == 60 && sorted(&ctx, sql).await == expected,
                    "{codec}, {name}"
                );
                let plan = analyzed(&ctx, sql).await;
                assert!(plan.contains("only the drawn") && !plan.contains("read whole"), "{plan}");
            }
        }
    }
}

#[tokio::test]
async fn explain_analyze_names_the_columns_that_were_read_whole() {
    let bytes = file(TEXTS, 4000, NO_INDEX).await;
    let ctx = stored(bytes.clone()).await.0;
    let twice = "WITH s AS (SELECT id FROM sample_rows((SELECT * FROM t WHERE random() < 2), 2, seed => 1)) SELECT * FROM s, s AS other";
    for (sql, expected) in [
        (
            "SELECT id, b FROM t TABLESAMPLE (900 ROWS)",
            "read whole=[id, b] since over one row in 32 is drawn",
        ),
        (
            "SELECT a FROM sample_rows(t, 1, row_id => id)",
            "read whole=[id] since every row is needed",
        ),
        (twice, "read whole=[id] since every row is needed"),
    ] {
        let plan = analyzed(&ctx, sql).await;
        assert!(plan.contains(expected), "{plan}");
    }
    let (ctx, folder) = (
        Layout { memory: Some(20_000), ..Layout::of(2, 8192) }.session(),
        tempfile::tempdir().unwrap(),
    );
    let path = folder.path().join("t.parquet");
    std::fs::write(&path, bytes).unwrap();
    let plan =
        analyzed(&ctx, &format!("SELECT a FROM '{}' TABLESAMPLE (2 ROWS)", path.display())).await;
    assert!(plan.contains("read whole=[a] since the memory limit leaves no room"), "{plan}");
}

#[tokio::test]
async fn a_file_with_no_index_is_hopped_through_or_fetched_up_to_its_last_row() {
    for (page_rows, most_requests) in [(2000, 120), (10, 20)] {
        let options = format!("{NO_INDEX}, data_page_row_count_limit {page_rows}");
        let bytes = without_index(
            file(
                "value AS id, md5(value::TEXT) AS a, [md5((-value)::TEXT)] AS b",
                60_000,
                &options,
            )
            .await,
        );
        let (length, (ctx, store)) = (bytes.len() as f64, stored(bytes).await);
        let sql = "SELECT * FROM t TABLESAMPLE (1 ROWS) REPEATABLE (2)";
        let expected = in_one_pass(&ctx, sql).await;
        let position = expected[0].split(' ').next().unwrap().parse::<f64>().unwrap() / 60_000.0;
        assert!((0.2..0.8).contains(&position), "{position}");
        let most_bytes = if page_rows > 100 { 0.1 } else { position + 0.1 };
        store.bytes.store(0, Relaxed);
        store.requests.lock().clear();
        assert_eq!(sorted(&ctx, sql).await, expected);
        let (share, requests) =
            (store.bytes.load(Relaxed) as f64 / length, store.requests.lock().len());
        assert!(share < most_bytes && requests < most_requests, "{share} in {requests} requests");
    }
}

#[tokio::test]
async fn many_requests_wait_at_once_but_no_more_than_the_limit() {
    let options = format!("{NO_INDEX}, data_page_row_count_limit 100");
    let (ctx, store) = stored(
        file(
            "repeat(md5(value::TEXT), 9) AS a",
            200_000,
            &options.replace("snappy", "uncompressed"),
        )
        .await,
    )
    .await;
    *store.delay.lock() = Duration::from_millis(1);
    query(&ctx, "SELECT a FROM t TABLESAMPLE (200 ROWS) REPEATABLE (1)").await;
    let most = store.most_waiting.load(Relaxed);
    assert!((8..=64).contains(&most), "{most}");
}

#[tokio::test]
async fn no_row_comes_from_two_versions_and_a_refusal_is_reported() {
    let options =
        "dictionary_enabled false, compression uncompressed, data_page_row_count_limit 100";
    let (first, second) = (
        file(TEXTS, 9000, options).await,
        file(&TEXTS.replace("md5(", "md5('x' || "), 9000, options).await,
    );
    for bytes in [first.clone(), without_index(first)] {
        let (ctx, store) = stored(bytes.clone()).await;
        store.requests.lock().clear();
        query(&ctx, SAMPLE).await;
        let requests = store.requests.lock().len();
        for after in [0, 1, requests / 2, requests - 1] {
            for (mishap, expected) in [
                (
                    Mishap::Replacement(second.clone().into()),
                    "rows.parquet changed after it was listed",
                ),
                (Mishap::Refusal, "too many requests"),
            ] {
                let (ctx, store) = stored(bytes.clone()).await;
                store.requests.lock().clear();
                *store.mishap.lock() = Some((after, mishap));
                // A limit ends the query before any check at its end.
                assert_fails(try_query(&ctx, &format!("{SAMPLE} LIMIT 1")).await, expected);
            }
        }
    }
}
