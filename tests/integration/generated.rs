//! Generated queries around a sample. Each has the columns `k` and `v`, and one right answer.

use datafusion::common::Result;
use datafusion::prelude::SessionContext;
use rand::RngExt;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;

use crate::support::random;
use crate::support::sql::{Layout, cells, query, text, try_query};

const TABLES: [&str; 5] =
    ["sorted", "shuffled", "keyed", "tiny", "(SELECT -value k, value % 5 v FROM range(70))"];
const JOINS: [&str; 4] = ["JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN"];
const ORDERS: [&str; 4] = ["k, v", "k DESC, v", "v NULLS FIRST, k DESC", "v DESC, k"];
const SETS: [&str; 5] = ["UNION ALL", "UNION", "INTERSECT", "EXCEPT", "EXCEPT ALL"];

/// One more step over `input`, which it names once. `other` is a second input.
fn step(input: &str, other: &str, random: &mut Xoshiro256PlusPlus) -> String {
    let (a, b) = (format!("{input} a"), format!("{other} b"));
    let mut pick = |choices: &[&'static str]| *choices.choose(random).unwrap();
    let (join, order, set) = (pick(&JOINS), pick(&ORDERS), pick(&SETS));
    let (half, not) = (pick(&["SEMI", "ANTI"]), pick(&["", "NOT"]));
    let (few, skip) = (random.random_range(1..30), random.random_range(0..40));
    let sql = match random.random_range(0..20) {
        0 => format!("SELECT a.k, b.v FROM {a} {join} {b} ON a.k = b.k"),
        1 => format!(
            "SELECT b.k, a.v FROM {b} {join} {a} ON a.k = b.k ORDER BY b.k, a.v LIMIT {few}"
        ),
        2 => format!("SELECT a.k, a.v FROM {a} LEFT {half} JOIN {b} ON a.k = b.v"),
        3 => format!("SELECT a.k, a.v FROM {b} RIGHT {half} JOIN {a} ON a.v = b.k"),
        4 => format!("SELECT a.k, b.v FROM {a} {join} tiny b ON a.v < b.k - 1"),
        5 => format!("SELECT a.k, b.v FROM {a} CROSS JOIN tiny b WHERE b.k < 2"),
        6 => {
            format!("SELECT k, v FROM {a} WHERE k {not} IN (SELECT v FROM {b} WHERE v IS NOT NULL)")
        }
        7 => format!("SELECT k, v FROM {a} ORDER BY {order} LIMIT {few}"),
        8 => format!("SELECT k, v FROM {a} ORDER BY {order} OFFSET {skip}"),
        9 => format!("SELECT k, v FROM {a} ORDER BY {order} LIMIT {few} OFFSET {skip}"),
        10 => format!(
            "SELECT k, CAST(row_number() OVER (PARTITION BY v % 3 ORDER BY {order}) AS BIGINT) v FROM {a}"
        ),
        11 => format!("SELECT k, sum(v) OVER (ORDER BY {order} ROWS 3 PRECEDING) v FROM {a}"),
        12 => format!("SELECT v k, first_value(k ORDER BY {order}) v FROM {a} GROUP BY a.v"),
        13 => {
            format!("SELECT k % 4 k, array_agg(v ORDER BY {order})[2] v FROM {a} GROUP BY a.k % 4")
        }
        14 => format!("SELECT k, v FROM {a} {set} SELECT k, v FROM {b}"),
        15 => format!("SELECT DISTINCT ON (k) k, v FROM {a} ORDER BY k, v"),
        16 => {
            format!("SELECT k, v FROM {a} WHERE v % 3 <> 1 AND k >= (SELECT min(k) + 2 FROM {b})")
        }
        17 => format!(
            "SELECT r['a'] k, r['b'] v FROM (SELECT {{a: k, b: v}} r FROM {a}) WHERE r['a'] <> 3"
        ),
        18 => format!(
            "WITH RECURSIVE r AS (SELECT k, v, 0 n FROM {a} UNION ALL SELECT k + 1, v, n + 1 FROM r WHERE n < v % 3) SELECT k, v FROM r"
        ),
        _ => format!(
            "SELECT DISTINCT k, unnest(l) v FROM (SELECT k % 6 k, array_agg(v) l FROM {a} GROUP BY k % 6)"
        ),
    };
    format!("({sql})")
}

fn around(input: &str, steps: usize, random: &mut Xoshiro256PlusPlus) -> String {
    (0..steps).fold(input.into(), |input, _| {
        let table = *TABLES.choose(random).unwrap();
        let other = around(table, usize::from(random.random_bool(0.25)), random);
        step(&input, &other, random)
    })
}

fn source(random: &mut Xoshiro256PlusPlus) -> String {
    around(TABLES.choose(random).unwrap(), random.random_range(1..4), random)
}

async fn sessions(folder: &tempfile::TempDir) -> Vec<SessionContext> {
    let (folder, mut sessions) = (folder.path().display(), vec![]);
    let layouts = [Layout::of(1, 8192), Layout::of(2, 16), Layout::of(3, 8192), Layout::of(7, 5)];
    for (index, layout) in layouts.into_iter().enumerate() {
        let ctx = layout.session();
        let mut statements = vec![
            format!(
                "COPY (SELECT value k, nullif(value % 9, 4) v FROM range(60) ORDER BY k) TO '{folder}/sorted.parquet'"
            ),
            format!(
                "COPY (SELECT nullif(value * 7919 % 50, 7) k, value % 11 v FROM range(90)) TO '{folder}/shuffled/0.parquet'"
            ),
            format!(
                "COPY (SELECT value * 31 % 70 k, value % 13 v FROM range(40)) TO '{folder}/shuffled/1.parquet'"
            ),
        ];
        statements.truncate(if index == 0 { 3 } else { 0 });
        statements.extend([
            format!("CREATE EXTERNAL TABLE sorted (k BIGINT, v BIGINT) STORED AS PARQUET WITH ORDER (k) LOCATION '{folder}/sorted.parquet'"),
            format!("CREATE EXTERNAL TABLE shuffled STORED AS PARQUET LOCATION '{folder}/shuffled/'"),
            "CREATE TABLE keyed (k BIGINT PRIMARY KEY, v BIGINT) AS SELECT value * 7 % 45, value % 6 FROM range(45)".into(),
            "CREATE TABLE tiny (k BIGINT, v BIGINT) AS VALUES (1, 2), (1, 2), (3, NULL), (5, 0)".into(),
            format!("SET datafusion.optimizer.prefer_hash_join = {}", index != 2),
        ]);
        for sql in statements {
            query(&ctx, &sql).await;
        }
        sessions.push(ctx);
    }
    sessions
}

async fn try_rows(ctx: &SessionContext, relation: &str) -> Result<Vec<Vec<String>>> {
    let mut rows = cells(&try_query(ctx, &format!("SELECT k, v FROM {relation}")).await?);
    rows.sort_unstable();
    Ok(rows)
}

async fn rows(ctx: &SessionContext, relation: &str) -> Vec<Vec<String>> {
    try_rows(ctx, relation).await.unwrap_or_else(|error| panic!("{relation}: {error}"))
}

fn cases(default: u64) -> u64 {
    std::env::var("GENERATED_CASES").map_or(default, |cases| cases.parse().unwrap())
}

#[tokio::test]
async fn a_sample_holds_its_sources_rows() {
    let folder = tempfile::tempdir().unwrap();
    let (sessions, mut with_rows) = (sessions(&folder).await, 0);
    for case in 0..cases(120) {
        let (ctx, random) = (&sessions[case as usize % sessions.len()], &mut random(case));
        let source = source(random);
        // DataFusion cannot run every query.
        let Ok(all) = try_rows(ctx, &source).await else { continue };
        with_rows += u64::from(all.len() > 3);
        let everything = [
            format!("{source} TABLESAMPLE (100000 ROWS)"),
            format!("{source} TABLESAMPLE (100 PERCENT)"),
            format!(
                "sample_rows({source}, 100000, strata => v, weight => 1 + abs(coalesce(k, 0)))"
            ),
            format!("sample_rows({source}, 100000, unit => (k, v))"),
            format!("sample_rows({source}, fraction => 1, strata => k)"),
            format!("sample_rows({source}, 100000 + coalesce(v * 0, 0), strata => v)"),
            format!("split_rows({source}, 3, unit => v)"),
        ];
        let sample = everything.choose(random).unwrap();
        assert_eq!(rows(ctx, sample).await, all, "case {case}: {sample}");

        let sample = format!("{source} TABLESAMPLE (3 ROWS)");
        let (few, mut left) = (rows(ctx, &sample).await, all.iter());
        assert_eq!(few.len(), all.len().min(3), "case {case}: {sample}");
        assert!(few.iter().all(|row| left.any(|other| other == row)), "case {case}: {sample}");
    }
    assert!(with_rows > cases(120) / 2, "only {with_rows} sources had rows to leave out");
}

#[tokio::test]
async fn a_query_over_a_sample_is_that_query_over_its_rows() {
    let folder = tempfile::tempdir().unwrap();
    let (sessions, mut with_rows) = (sessions(&folder).await, 0);
    for case in 0..cases(100) {
        let (ctx, random) = (&sessions[case as usize % sessions.len()], &mut random(1000 + case));
        let (source, table) = (source(random), TABLES.choose(random).unwrap());
        let samples = [
            format!("sample_rows({source}, 25, row_id => (k, v))"),
            format!("sample_rows({source}, 4, unit => k, with_replacement => true)"),
            format!("(SELECT * FROM {table} TABLESAMPLE (30 ROWS) REPEATABLE ({case}))"),
            format!("(SELECT * FROM {table} TABLESAMPLE (60 PERCENT) REPEATABLE ({case}))"),
            format!(
                "(SELECT k % 5 k, unnest(distinct_sample(v, 4)) v FROM {source} a GROUP BY a.k % 5)"
            ),
        ];
        let sample = samples.choose(random).unwrap();
        let outer = around("SAMPLE", random.random_range(1..3), random);
        // DataFusion moves a later sort under an OFFSET that has no LIMIT, with or without a sample.
        let outer = ORDERS.iter().fold(outer, |outer, order| {
            outer.replace(&format!("{order} OFFSET"), &format!("{order} LIMIT 9999 OFFSET"))
        });
        // DataFusion optimizes a stored query twice, which fails on some structs with no sample too.
        let plain = format!(
            "CREATE OR REPLACE TABLE stored AS SELECT k % 5 k, max(v) v FROM {source} a GROUP BY a.k % 5"
        );
        if try_rows(ctx, &source).await.is_err() || ctx.sql(&plain).await.is_err() {
            continue;
        }
        query(ctx, &format!("CREATE OR REPLACE TABLE stored AS SELECT * FROM {sample}")).await;
        let Ok(expected) = try_rows(ctx, &outer.replace("SAMPLE", "stored")).await else {
            continue;
        };
        let direct = outer.replace("SAMPLE", sample);
        assert_eq!(rows(ctx, &direct).await, expected, "case {case}: {direct}");
        with_rows += u64::from(!expected.is_empty());
    }
    assert!(with_rows > cases(100) / 2, "only {with_rows} queries had rows");
}

/// Sources of 40 rows with a unique `k` and a struct `r` that follows from it. All but the first two
/// can differ from one read to the next. Each comes with whether a seed can number its rows.
const SOURCES: [(&str, bool); 8] = [
    ("SELECT k FROM sorted WHERE k < 40 AND k IS NOT NULL", true),
    ("SELECT value k FROM range(40) WHERE value IS NOT NULL", true),
    ("SELECT k FROM many ORDER BY k % 3 LIMIT 40", false),
    ("SELECT k FROM many LIMIT 40", false),
    ("SELECT DISTINCT ON (k % 40) k FROM many", false),
    ("SELECT first_value(k) k FROM many GROUP BY many.k % 40", false),
    ("SELECT k FROM (SELECT k, row_number() OVER () n FROM many) WHERE n <= 40", false),
    ("SELECT value * 1000000 + (random() * 1000000)::BIGINT k FROM range(40)", false),
];
/// Every kind of amount, and how many of 40 rows it draws. `SEED` is a seed, or nothing.
const AMOUNTS: [(&str, usize); 11] = [
    ("SOURCE TABLESAMPLE (10 ROWS)", 10),
    ("SOURCE TABLESAMPLE (100 PERCENT)", 40),
    ("sample_rows(SOURCE, 10 SEED)", 10),
    ("sample_rows(SOURCE, 10, weight => 1 + k % 3, probability_column => 'p' SEED)", 10),
    ("sample_rows(SOURCE, 90, with_replacement => true SEED)", 90),
    ("sample_rows(SOURCE, 10, unit => k)", 10),
    ("sample_rows(SOURCE, 10, row_id => k % 2)", 10),
    ("sample_rows(SOURCE, fraction => 0.25 SEED)", 10),
    ("sample_rows(SOURCE, fraction => 0.25, unit => r)", 10),
    ("sample_rows(SOURCE, 10 + k * 0, strata => k * 0 SEED)", 10),
    ("(SELECT * FROM split_rows(SOURCE, 4, unit => k SEED) WHERE split = 1)", 10),
];

async fn with_many_rows(folder: &tempfile::TempDir) -> Vec<SessionContext> {
    let sessions = sessions(folder).await;
    for ctx in &sessions {
        query(ctx, "CREATE TABLE many AS SELECT value k FROM range(2000)").await;
    }
    sessions
}

#[tokio::test(flavor = "multi_thread")]
async fn every_read_of_a_sample_finds_the_same_rows_prepared_or_not() {
    let folder = tempfile::tempdir().unwrap();
    let sessions = with_many_rows(&folder).await;
    let cases = SOURCES.iter().flat_map(|source| AMOUNTS.map(|amount| (*source, amount)));
    for (case, ((source, is_ordered), (amount, rows))) in cases.enumerate() {
        let ctx = &sessions[1 + case % 3];
        let source = format!("(SELECT k, {{a: -k, b: k * 100, c: random()}} r FROM ({source}))");
        // A source that asks for no chance takes the shortcuts that the others must not.
        let source = if case % 4 == 0 { source } else { source.replace("random()}", "1}") };
        let is_seeded = is_ordered && amount.contains("SEED");
        let seed = if is_seeded { ", seed => 5" } else { "" };
        let sample = amount.replace("SOURCE", &source).replace("SEED", seed);
        // Each read selects other columns.
        let reads = "SELECT 1 n, k FROM s UNION ALL SELECT 2, -r['a'] FROM s UNION ALL SELECT 3, r['b'] / 100 FROM s";
        let sql = format!(
            "WITH s AS (SELECT * FROM {sample}) SELECT array_agg(k ORDER BY k), count(*) FROM ({reads}) GROUP BY n"
        );
        query(ctx, &format!("PREPARE q{case} AS {sql}")).await;
        let [direct, prepared] =
            [text(ctx, &sql).await, text(ctx, &format!("EXECUTE q{case}")).await];
        for result in [&direct, &prepared] {
            assert_eq!(*result, [result[0].as_str(); 3], "{sql}");
            assert!(result[0].ends_with(&format!("] {rows}")), "{sql}: {}", result[0]);
        }
        assert!(!is_seeded || direct == prepared, "{sql}");

        let fields =
            format!("SELECT count(*), count(DISTINCT r) = count(DISTINCT k) FROM {sample}");
        assert_eq!(text(ctx, &fields).await, [format!("{rows} true")], "{fields}");
        if amount.contains("'p'") {
            assert_eq!(
                query(ctx, &format!("SELECT r['b'], p FROM {sample}")).await.num_rows(),
                rows
            );
        }
    }
}

#[tokio::test]
async fn every_fresh_amount_draws_anew_in_each_round() {
    let ctx = Layout::of(2, 8192).session();
    let source = "(SELECT round + 1 AS round, value k, value r FROM (SELECT DISTINCT round FROM walk WHERE round < 12), range(40))";
    let is_fresh = |amount: &str| !amount.contains("row_id") && !amount.contains("PERCENT");
    let is_fresh =
        |amount| is_fresh(amount) && (!amount.contains("unit") || amount.contains("split"));
    for (amount, rows) in AMOUNTS.into_iter().filter(|(amount, _)| is_fresh(*amount)) {
        let sample = amount.replace("SOURCE", source).replace("SEED", "");
        let walk = format!("SELECT 0 AS round, 0 AS k UNION ALL SELECT round, k FROM {sample}");
        let rounds = "SELECT array_agg(k ORDER BY k) ks FROM walk WHERE round > 0 GROUP BY round";
        let sql = format!(
            "WITH RECURSIVE walk AS ({walk}) SELECT count(DISTINCT ks) > 9, sum(cardinality(ks)) FROM ({rounds})"
        );
        assert_eq!(text(&ctx, &sql).await, [format!("true {}", 12 * rows)], "{sql}");
    }
}
