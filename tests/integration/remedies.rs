//! Statements that are refused, and the SQL that each refusal advises, run as it is printed.

use datafusion::prelude::SessionContext;
use datafusion_sampling::check_sql;

use crate::support::sql::{Layout, assert_fails, query, session, text, try_query};

/// The part of a message from `start` on, with its blanks filled in.
pub fn advice(message: &str, start: &str, blanks: &[(&str, &str)]) -> String {
    let advice = &message[message.find(start).unwrap_or_else(|| panic!("{message}"))..];
    let advice = advice.lines().next().unwrap().split(", or ").next().unwrap().to_owned();
    blanks
        .iter()
        .fold(advice, |advice, (blank, value)| advice.replace(&format!("<{blank}>"), value))
}

pub async fn refusal(ctx: &SessionContext, sql: &str) -> String {
    try_query(ctx, sql).await.expect_err(sql).strip_backtrace()
}

async fn ten_rows() -> SessionContext {
    let ctx = session();
    query(&ctx, "CREATE TABLE t AS SELECT nullif(value, 0) id, 0 g FROM range(10)").await;
    ctx
}

pub const HARMFUL: [&str; 12] = [
    "DELETE FROM t TABLESAMPLE (2 ROWS)",
    "EXPLAIN DELETE FROM t TABLESAMPLE (2 ROWS)",
    "PREPARE p AS DELETE FROM t TABLESAMPLE (2 ROWS)",
    "EXPLAIN ANALYZE UPDATE t TABLESAMPLE (2 ROWS) SET g = 1",
    "DELETE FROM t WHERE id IN (SELECT 1)",
    "DELETE FROM t WHERE NOT EXISTS (SELECT 1 FROM t u WHERE u.id = t.id + 1)",
    "UPDATE t SET g = 1 WHERE id > ALL (SELECT 8)",
    "UPDATE t JOIN range(2) ON id = value SET g = 1",
    "DELETE FROM t LIMIT 2",
    "EXPLAIN DELETE FROM t",
    "EXPLAIN (FORMAT indent) UPDATE t SET g = 1 WHERE id > 1",
    "SELECT 1; WITH w AS (SELECT 1) DELETE FROM t TABLESAMPLE (2 ROWS)",
];

#[tokio::test]
async fn changes_that_would_run_wrongly_are_refused_in_any_dialect() {
    let ctx = ten_rows().await;
    for dialect in ["generic", "postgresql", "duckdb"] {
        query(&ctx, &format!("SET datafusion.sql_parser.dialect = '{dialect}'")).await;
        for sql in HARMFUL {
            assert_fails(check_sql(&ctx, sql), "because DataFusion");
        }
        for sql in [
            "DELETE FROM t WHERE id IN (1, 2)",
            "EXPLAIN ANALYZE UPDATE t SET g = 2",
            "INSERT INTO t SELECT * FROM t TABLESAMPLE (1 ROWS)",
        ] {
            check_sql(&ctx, sql).unwrap();
        }
    }
    query(&ctx, "SET datafusion.sql_parser.dialect = 'mssql'").await;
    assert_fails(check_sql(&ctx, "DELETE FROM [t] TABLESAMPLE (2 ROWS)"), "a sample cannot");
}

#[tokio::test]
async fn the_advised_ways_change_just_the_sampled_rows() {
    let cases = [
        ("DELETE FROM t TABLESAMPLE (2 ROWS)", "8 0"),
        ("UPDATE t TABLESAMPLE (2 ROWS) SET g = 1", "10 2"),
    ];
    for (sql, expected) in cases {
        let ctx = ten_rows().await;
        let rows = "SELECT * FROM (SELECT * FROM t WHERE id > 0) TABLESAMPLE (2 ROWS)";
        let blanks = [("the rows to change", rows), ("key", "id"), ("column", "g"), ("value", "1")];
        let remedy =
            advice(&check_sql(&ctx, sql).unwrap_err().to_string(), "CREATE TABLE", &blanks);
        check_sql(&ctx, &remedy).unwrap();
        for statement in remedy.split(';') {
            query(&ctx, statement).await;
        }
        assert_eq!(text(&ctx, "SELECT count(*), sum(g) FROM t").await, [expected], "{remedy}");
        assert_eq!(query(&ctx, "SELECT * FROM t").await.num_columns(), 2);
    }
    let ctx = ten_rows().await;
    let message = check_sql(&ctx, "EXPLAIN DELETE FROM t").unwrap_err().to_string();
    let remedy = advice(&message, "EXPLAIN SELECT", &[("condition", "id = 1")]);
    assert!(text(&ctx, &remedy).await.concat().contains("id = Int64(1)"));
    let message = refusal(&ctx, "SELECT uniform_sample(*, 2) FROM t").await;
    let remedy = advice(&message, "SELECT *", &[("table", "t"), ("size", "2")]);
    assert_eq!(text(&ctx, &remedy).await.len(), 2);
}

#[tokio::test]
async fn the_advised_ways_make_a_sample_of_many_files_repeatable() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path().display();
    for part in 0..20 {
        let rows = format!("SELECT value id FROM range({}, {})", part * 100, part * 100 + 100);
        query(&session(), &format!("COPY ({rows}) TO '{folder}/parts/{part}.parquet'")).await;
    }
    let (source, mut samples) =
        (format!("(SELECT DISTINCT id FROM '{folder}/parts/*.parquet')"), vec![]);
    for partitions in [1, 2, 5] {
        let (ctx, path) =
            (Layout::of(partitions, 64).session(), format!("{folder}/{partitions}.parquet"));
        let blanks =
            [("source", &source[..]), ("size", "5"), ("unique key", "id"), ("file", &path)];
        let message =
            refusal(&ctx, &format!("SELECT * FROM sample_rows({source}, 5, seed => 1)")).await;
        query(&ctx, &advice(&message, "COPY", &blanks)).await;
        let by_id =
            format!("SELECT * FROM {} ORDER BY id", advice(&message, "sample_rows(<", &blanks));
        let stored = format!("SELECT * FROM sample_rows('{path}', 5, seed => 1) ORDER BY id");
        samples.push([text(&ctx, &by_id).await, text(&ctx, &stored).await]);
    }
    assert!(samples[0].concat().len() == 10 && samples.iter().all(|sample| *sample == samples[0]));
}

#[tokio::test]
async fn running_the_query_again_reads_a_file_that_has_changed() {
    let (ctx, folder) = (session(), tempfile::tempdir().unwrap());
    let file = |name: &str| folder.path().join(name).display().to_string();
    for name in ["a.parquet", "b.parquet"] {
        query(&ctx, &format!("COPY (SELECT * FROM range(100)) TO '{}'", file(name))).await;
    }
    query(&ctx, &format!("CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION '{}'", file("")))
        .await;
    let sql = "SELECT count(value) FROM t TABLESAMPLE (999 ROWS)";
    assert_eq!(text(&ctx, sql).await, ["200"]);
    let touched = std::fs::File::options().append(true).open(file("a.parquet")).unwrap();
    touched.set_modified(std::time::UNIX_EPOCH).unwrap();
    assert_fails(try_query(&ctx, sql).await, "run the query again");
    assert_eq!(text(&ctx, sql).await, ["200"]);
    std::fs::remove_file(file("b.parquet")).unwrap();
    assert_fails(try_query(&ctx, sql).await, "b.parquet");
    assert_eq!(text(&ctx, sql).await, ["100"]);
}
