//! Samples of nested columns in any codec, from a disk and from a store that is slow or fails.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use datafusion::object_store::ObjectMeta;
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
            "read whole=[id, b] since over one row in 32 of some blocks is drawn",
        ),
        ("SELECT id FROM split_rows(t, 2)", "read whole=[id] since every row is needed"),
        (twice, "read whole=[id, a, b] since every row is needed"),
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

#[tokio::test]
async fn pages_that_are_all_needed_come_in_few_requests_and_in_little_memory() {
    let options =
        "dictionary_enabled false, compression uncompressed, data_page_row_count_limit 200";
    let bytes = without_index(file("repeat(md5(value::TEXT), 9) AS a", 60_000, options).await);
    let ((roomy, store), sql) =
        (stored(bytes).await, "SELECT * FROM t TABLESAMPLE (1500 ROWS) REPEATABLE (1)");
    let tight = Layout { memory: Some(8 << 20), ..Layout::of(2, 8192) }.session();
    tight.register_object_store(&"memory://test".parse().unwrap(), store.clone());
    query(
        &tight,
        "CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION 'memory://test/rows.parquet'",
    )
    .await;
    *store.delay.lock() = Duration::from_millis(5);
    for (ctx, most) in [(roomy, 12), (tight, 90)] {
        store.requests.lock().clear();
        let plan = analyzed(&ctx, sql).await;
        let requests = store.requests.lock().len();
        assert!(requests <= most && !plan.contains("read whole"), "{requests} requests: {plan}");
    }
}

#[tokio::test]
async fn a_cached_footer_is_not_used_for_another_file_of_its_path_size_and_time() {
    use datafusion::execution::cache::cache_manager::CachedFileMetadataEntry;
    use datafusion::object_store::ObjectStoreExt;
    let options = "dictionary_enabled false, compression uncompressed";
    let (ctx, store) = stored(file("value AS a, -value AS b", 900, options).await).await;
    let (path, cache) =
        ("rows.parquet".into(), ctx.runtime_env().cache_manager.get_file_metadata_cache());
    let stale = cache.get(&path).unwrap();
    store.put(&path, file("-value AS b, value AS a", 900, options).await.into()).await.unwrap();
    let meta = ObjectMeta { e_tag: stale.meta.e_tag, ..store.head(&path).await.unwrap() };
    cache.put(&path, CachedFileMetadataEntry::new(meta, stale.file_metadata));
    let sql = "SELECT count(*) FROM t TABLESAMPLE (9 ROWS) WHERE a >= 0 AND b = -a";
    assert_eq!(text(&ctx, sql).await, ["9"]);
}

#[tokio::test]
async fn categories_of_fixed_size_binary_values_are_left_to_their_writers_reader() {
    let values = "arrow_cast(arrow_cast(substr(md5((value % 9)::TEXT), 1, 4), 'Binary'), 'FixedSizeBinary(4)')";
    let column = format!("arrow_cast({values}, 'Dictionary(Int32, FixedSizeBinary(4))') AS c");
    let ctx = stored(file(&column, 900, "dictionary_enabled true").await).await.0;
    assert_eq!(sorted(&ctx, SAMPLE).await, in_one_pass(&ctx, SAMPLE).await);
}
