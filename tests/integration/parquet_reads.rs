//! How many bytes a sample reads, and what happens when a file is not what it was.

use std::sync::atomic::Ordering::Relaxed;

use datafusion::object_store::ObjectStoreExt;
use datafusion::physical_plan::collect;

use crate::rows::{parquet_bytes, table_rows};
use crate::store::stored;
use crate::support::sql::{assert_fails, query, session, text, try_query};

#[tokio::test]
async fn samples_read_a_small_share_of_the_file() {
    let rows = table_rows(0..60_000).await;
    // Each query, and the most that it may read, with a page index and without, over what it reads
    // with the pushdown off.
    let cases = [
        ("SELECT * FROM t TABLESAMPLE (3 ROWS)", [0.01, 0.11]),
        ("SELECT * FROM t TABLESAMPLE BERNOULLI (0.005) REPEATABLE (1)", [0.03, 0.3]),
        ("SELECT * FROM t TABLESAMPLE SYSTEM (10) REPEATABLE (1)", [0.25, 0.5]),
        ("SELECT * FROM sample_rows(t, 3, weight => w)", [0.05, 0.15]),
        ("SELECT * FROM sample_rows(t, 1, strata => w)", [0.05, 0.15]),
        ("SELECT uniform_sample(pad, 3) FROM t", [0.01, 0.11]),
        ("SELECT window_sample(pad, id, 3000, 3) FROM t AS aliased", [0.07, 0.07]),
    ];
    for (index, has_page_index) in [true, false].into_iter().enumerate() {
        let (ctx, store) = stored(parquet_bytes(&rows, 2000, 100, has_page_index)).await;
        let bytes = async |sql: &str, pushdown: bool| {
            query(&ctx, &format!("SET sampling.pushdown = {pushdown}")).await;
            store.bytes.store(0, Relaxed);
            assert!(query(&ctx, sql).await.num_rows() > 0);
            store.bytes.load(Relaxed) as f64
        };
        // The footer and the page index are read once, and then cached.
        bytes(cases[0].0, true).await;
        for (sql, most) in cases {
            let share = bytes(sql, true).await / bytes(sql, false).await;
            assert!(share > 0.0 && share <= most[index], "{sql} read {share}");
        }
        assert_eq!(bytes("SELECT count(*) FROM t TABLESAMPLE (50 PERCENT)", true).await, 0.0);
        let (narrow, wide) = ("SELECT id FROM sample_rows(t, 3, weight => w)", "SELECT * FROM t");
        assert!(bytes(narrow, false).await < 0.1 * bytes(wide, false).await);
    }
}

#[tokio::test]
async fn aggregates_give_the_same_with_the_pushdown_off() {
    // The newest rows have no value, so the window does not end where the statistics of time do.
    let columns = "value AS id, CASE WHEN value < 7000 THEN value END AS v, CASE WHEN value > 0 THEN value END AS late_id, to_timestamp_millis(value) AS at";
    let rows =
        query(&session(), &format!("SELECT {columns} FROM range(10000) ORDER BY value")).await;
    let (ctx, _) = stored(parquet_bytes(&rows, 1000, 100, true)).await;
    let cases = [
        ("window_sample(v, id, 1500, 900, id)", true),
        ("window_sample_state(id, at, INTERVAL '1001 milliseconds', 9, id)", true),
        ("distinct_window_sample(v, id, 1, 9)", true),
        ("window_sample(v, id, 1500, 9, id) FILTER (WHERE id < 3000)", true),
        ("window_sample(v, id, 1500, 9, id), count(*)", true),
        ("window_sample(v, id, 1500, 9, id), count(v)", false),
        ("window_sample(v, id, 1500, 9, id), distinct_window_sample(v, id, 4000, 9)", true),
        ("array_length(uniform_sample(id, 20))", true),
        ("array_length(uniform_sample(v, 2000))", false),
        ("uniform_sample(id, 20, id)", false),
        ("sample_estimate(uniform_sample_state(id, 20))", false),
    ];
    for (call, is_narrowed) in cases {
        let mut results = vec![];
        for pushdown in [false, true] {
            query(&ctx, &format!("SET sampling.pushdown = {pushdown}")).await;
            let plan = text(&ctx, &format!("EXPLAIN SELECT {call} FROM t")).await.concat();
            assert_eq!(plan.contains("SampleExec"), pushdown && is_narrowed, "{call}");
            results.push(text(&ctx, &format!("SELECT {call} FROM t")).await);
        }
        assert_eq!(results[0], results[1], "{call}");
    }
    assert_fails(
        try_query(&ctx, "SELECT window_sample(id, id, 5, 5, late_id) FROM t").await,
        "row_id is NULL",
    );
}

#[tokio::test]
async fn a_file_that_changes_or_goes_is_named() {
    let file = parquet_bytes(&table_rows(1000..9000).await, 500, 100, true);
    // The same length and the same pages, so that reading it would succeed.
    let lookalike = parquet_bytes(&table_rows(1001..9001).await, 500, 100, true);
    assert_eq!(file.len(), lookalike.len());
    let fates = [
        (Some(lookalike), "rows.parquet changed"),
        (Some(file[..100].to_vec()), "rows.parquet changed"),
        (None, "cannot sample the file rows.parquet"),
    ];
    for (fate, expected) in fates {
        for sql in
            ["SELECT * FROM t TABLESAMPLE (5 ROWS)", "SELECT * FROM sample_rows(t, 2, weight => w)"]
        {
            let (ctx, store) = stored(file.clone()).await;
            let plan = ctx.sql(sql).await.unwrap().create_physical_plan().await.unwrap();
            match fate.clone() {
                Some(bytes) => {
                    store.put(&"rows.parquet".into(), bytes.into()).await.map(drop).unwrap()
                }
                None => store.delete(&"rows.parquet".into()).await.unwrap(),
            }
            assert_fails(collect(plan, ctx.task_ctx()).await, expected);
        }
    }
    let (ctx, store) = stored(file.clone()).await;
    store.put(&"rows.parquet".into(), file[..file.len() / 2].to_vec().into()).await.unwrap();
    assert_fails(try_query(&ctx, "SELECT * FROM t TABLESAMPLE (5 ROWS)").await, "rows.parquet");
}
