//! Fractions, sizes for each stratum, splits, and seeds over sources that are not one table.

use std::collections::BTreeMap;

use datafusion::prelude::{SessionContext, col, lit, when};
use datafusion_sampling::{SampleDataFrame, SampleRows, SplitRows};

use crate::rows::{create_table, write_table};
use crate::searches::sorted;
use crate::support::fit::{Distribution, assert_fits, both, draws, equally, misfit, unordered};
use crate::support::sql::{Layout, assert_fails, cells, integers, query, session, text};

pub const TRIALS: i64 = 6000;

/// A table in which each trial is a stratum of the items `0..items`.
pub async fn trials(layout: Layout, items: i64) -> SessionContext {
    let ctx = layout.session();
    let rows = format!(
        "SELECT value AS id, value % {TRIALS} AS trial, value / {TRIALS} AS item FROM range({})",
        TRIALS * items
    );
    query(&ctx, &format!("CREATE TABLE t AS {rows} ORDER BY value")).await;
    ctx
}

/// Each trial's `value`s, in order of their items.
pub async fn by_trial(ctx: &SessionContext, value: &str, from: &str) -> Vec<Vec<i64>> {
    let rows = query(ctx, &format!("SELECT trial, {value} FROM {from} ORDER BY item")).await;
    let mut trials = vec![vec![]; TRIALS as usize];
    for (trial, value) in integers(rows.column(0)).into_iter().zip(integers(rows.column(1))) {
        trials[trial as usize].push(value);
    }
    trials
}

/// A sample whose size is `exact`, rounded at random.
pub fn rounded(weights: &[f64], exact: f64, with_replacement: bool) -> Distribution {
    let mut mixed = Distribution::new();
    for (size, share) in
        [(exact as usize, 1.0 - exact.fract()), (exact as usize + 1, exact.fract())]
    {
        let samples = unordered(draws(weights, size, with_replacement));
        mixed.extend(
            samples
                .into_iter()
                .map(|(sample, chance)| (sample, chance * share))
                .filter(|_| share > 0.0),
        );
    }
    mixed
}

#[tokio::test]
async fn fractions_and_sizes_fit_their_distributions_in_small_strata() {
    for (items, layout) in
        [(1, Layout::of(1, 8192)), (2, Layout::of(4, 100)), (4, Layout::of(3, 1000))]
    {
        let (ctx, all) = (trials(layout, items).await, items as f64);
        let (equal, weights) = (equally(0..items), &[2.0, 0.0, 1.0, 3.0][..items as usize]);
        let (weighted, heavy) = (
            "weight => [2, 0, 1, 3][item + 1]",
            weights.iter().filter(|weight| **weight > 0.0).count() as f64,
        );
        for (options, expected) in [
            ("fraction => 0.3, seed => 1".into(), rounded(&equal, 0.3 * all, false)),
            ("fraction => 0.5, row_id => id".into(), rounded(&equal, 0.5 * all, false)),
            ("fraction => 0.6, unit => id".into(), rounded(&equal, 0.6 * all, false)),
            (
                "fraction => 0.6, with_replacement => true, seed => 2".into(),
                rounded(&equal, 0.6 * all, true),
            ),
            (
                format!("fraction => 0.55, {weighted}, seed => 3"),
                rounded(weights, 0.55 * heavy, false),
            ),
            (
                format!("fraction => 0.6, {weighted}, with_replacement => true, seed => 4"),
                rounded(weights, 0.6 * heavy, true),
            ),
            ("2 + 0 * trial, seed => 5".into(), rounded(&equal, all.min(2.0), false)),
            (
                format!("2 + 0 * trial, {weighted}, with_replacement => true, seed => 6"),
                rounded(weights, 2.0, true),
            ),
        ] {
            let from = format!("sample_rows(t, {options}, strata => trial)");
            assert_fits(
                &format!("{from} of {items}"),
                &expected,
                by_trial(&ctx, "item", &from).await,
            );
        }
    }
}

#[tokio::test]
async fn rounding_to_the_nearest_size_would_not_fit() {
    let ctx = trials(Layout::of(2, 8192), 4).await;
    let nearest = by_trial(&ctx, "item", "sample_rows(t, 1, strata => trial, seed => 1)").await;
    assert!(misfit(&rounded(&equally(0..4), 1.2, false), nearest).is_some());
}

/// Each arrangement of `items` in parts whose ends are rounded by one uniform draw.
fn arrangements(items: i64, ends: &[f64]) -> Distribution {
    const STEPS: usize = 60;
    let mut all = Distribution::new();
    for step in 0..STEPS {
        let draw = (step as f64 + 0.5) / STEPS as f64;
        let part = |rank: i64| {
            1 + ends
                .iter()
                .filter(|end| (*end * items as f64 + draw).floor() <= rank as f64)
                .count() as i64
        };
        for (ranks, chance) in draws(&equally(0..items), items as usize, false) {
            *all.entry(ranks.into_iter().map(part).collect()).or_default() += chance / STEPS as f64;
        }
    }
    all
}

#[tokio::test]
async fn every_arrangement_of_a_split_is_equally_likely() {
    let numbered = "CASE split WHEN 'a' THEN 1 WHEN 'b' THEN 2 ELSE 3 END";
    for items in [1, 2, 4] {
        let ctx = trials(Layout::of(3, 700), items).await;
        for (parts, value, ends) in [
            ("{a: 0.6, b: 0.25, c: 0.15}", numbered, &[0.6, 0.85][..]),
            ("3", "split", &[1.0 / 3.0, 2.0 / 3.0]),
        ] {
            let joined = "(SELECT t.* FROM t JOIN t u ON t.id = u.id)";
            for (source, identity) in
                [("t", "seed => 1"), (joined, "row_id => id"), ("t", "unit => id, seed => 2")]
            {
                let from = format!("split_rows({source}, {parts}, strata => trial, {identity})");
                assert_fits(&from, &arrangements(items, ends), by_trial(&ctx, value, &from).await);
            }
        }
    }
}

#[tokio::test]
async fn samples_of_values_unions_and_samples_fit_their_distributions() {
    let ctx = session();
    query(&ctx, "CREATE TABLE two AS VALUES (0), (1)").await;
    let of_four = |size| rounded(&equally(0..4), size, false);
    let union = "(SELECT column1 FROM two UNION ALL SELECT column1 + 2 FROM two)";
    let coins = [0, 1, 2, 3].map(|item| Distribution::from([(vec![], 0.5), (vec![item], 0.5)]));
    for (from, expected) in [
        ("sample_rows(range(4), fraction => 0.4, seed => SEED)".into(), of_four(1.6)),
        ("(VALUES (0), (1), (2), (3)) TABLESAMPLE (2 ROWS) REPEATABLE (SEED)".into(), of_four(2.0)),
        (format!("sample_rows({union}, 2, seed => SEED)"), of_four(2.0)),
        (format!("{union} TABLESAMPLE BERNOULLI (50) REPEATABLE (SEED)"), coins.into_iter().reduce(|a, b| both(&a, &b)).unwrap()),
        (format!("sample_rows(sample_rows({union}, 3, seed => SEED), 1, seed => SEED)"), of_four(1.0)),
        ("sample_rows(sample_rows(two, 4, with_replacement => true, seed => SEED), 2, seed => SEED)".into(), rounded(&equally(0..2), 2.0, true)),
    ] {
        let mut samples = vec![];
        for seed in 0..160 {
            let sql = format!("SELECT * FROM {} ORDER BY 1", from.replace("SEED", &seed.to_string()));
            samples.push(integers(query(&ctx, &sql).await.column(0)));
        }
        assert_fits(&from, &expected, samples);
    }
}

/// Over the table of [`write_table`].
pub const SEEDED: [&str; 30] = [
    "sample_rows(t, fraction => 0.01, seed => 1, probability_column => 'p')",
    "sample_rows(t, fraction => 0.002, strata => w, seed => 1, probability_column => 'p')",
    "sample_rows((SELECT * FROM t WHERE g > 3), fraction => 0.3, weight => w, seed => 2, probability_column => 'p')",
    "sample_rows(t, fraction => 1.5, with_replacement => true, strata => w, seed => 3)",
    "sample_rows(t, fraction => 0.3, unit => g)",
    "sample_rows(t, w + 1, strata => w, seed => 4, probability_column => 'p')",
    "sample_rows(t, w + 1, strata => w, unit => id / 7, with_replacement => true)",
    "split_rows(t, {train: 0.8, valid: 0.1, test: 0.1}, strata => w, seed => 1)",
    "split_rows(t, 7, unit => g, seed => 1)",
    "split_rows(t, 3, unit => g, strata => g % 2, seed => 1)",
    "split_rows(t, 7, row_id => id / 100)",
    "split_rows((SELECT a.id, b.pad FROM t a JOIN t b ON a.id = b.id), 3, row_id => id)",
    "sample_rows((SELECT * FROM split_rows(t, 2, seed => 1) WHERE split = 2), 20, seed => 1)",
    "sample_rows((SELECT id FROM t WHERE g = 1 UNION ALL SELECT -id FROM t UNION ALL SELECT 7), 40, seed => 1)",
    "(SELECT * FROM sample_rows(t, 3, unit => g)) TABLESAMPLE (10 PERCENT) REPEATABLE (1)",
    "sample_rows(t, total => 77, strata => g, seed => 1, design_column => 'd')",
    "sample_rows(t, total => 9, strata => g % 4, unit => g, design_column => 'd')",
    "sample_rows(t, 30, seed => 1, design_column => 'd')",
    "sample_rows(t, 30, weight => w, seed => 1, probability_column => 'p', design_column => 'd')",
    "sample_rows(t, fraction => 0.7 * (g % 3), strata => g % 3, seed => 1)",
    "sample_rows(t, budget => 40, cost => w, seed => 1, probability_column => 'p')",
    "sample_rows((SELECT * FROM t WHERE g > 3), budget => 90, cost => g, weight => w, row_id => id, probability_column => 'p')",
    "sample_rows(t, budget => 20 * (g % 3), cost => w, strata => g % 3, seed => 2)",
    "sample_rows(t, budget => 300, cost => w, unit => id / 9, probability_column => 'p')",
    "sample_rows(t, 20, weight => w, proportional => true, seed => 1, design_column => 'd')",
    "sample_rows(t, 4, weight => w, unit => id / 9, strata => day, proportional => true, probability_column => 'p')",
    "split_rows(t, {train: NULL, valid: 33, test: 100}, strata => g, seed => 1)",
    "split_rows(t, {train: 0.7, test: 0.3}, strata => g, balanced => true, row_id => id)",
    "split_rows(t, 7, strata => g, balanced => true, seed => 1)",
    "split_rows(t, 3, strata => w, unit => id / 9, balanced => true, seed => 1)",
];

#[tokio::test(flavor = "multi_thread")]
async fn a_seed_gives_the_same_rows_in_every_layout() {
    let folder = tempfile::tempdir().unwrap();
    let mut expected = BTreeMap::new();
    let spilling = Layout { memory: Some(6 << 20), ..Layout::of(2, 200) };
    for (index, (layout, pushdown)) in
        [(Layout::of(1, 8192), true), (Layout::of(5, 97), true), (spilling, false)]
            .into_iter()
            .enumerate()
    {
        let (ctx, files) = (layout.session(), folder.path().join(index.to_string()));
        write_table(&files, [0, 900, 3000, 4300, 5000], 700 + 111 * index, 40).await;
        query(&ctx, &create_table(&files)).await;
        query(&ctx, &format!("SET sampling.pushdown = {pushdown}")).await;
        for from in SEEDED {
            let rows = sorted(&ctx, &format!("SELECT * FROM {from}")).await;
            assert!(
                !rows.is_empty() && *expected.entry(from).or_insert_with(|| rows.clone()) == rows,
                "{from} in {layout:?}"
            );
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn large_sources_are_split_exactly_in_little_memory() {
    let ctx = Layout { memory: Some(4 << 20), ..Layout::of(2, 4096) }.session();
    for source in
        ["range(600000)", "(SELECT unnest([value, value + 300000]) AS value FROM range(300000))"]
    {
        let parts =
            format!("split_rows({source}, {{a: 0.7, b: 0.2, c: 0.1}}, strata => value % 3)");
        let sql = format!(
            "WITH c AS (SELECT split, count(*) n, sum(value) s FROM {parts} GROUP BY split, value % 3) SELECT array_sort(array_agg(DISTINCT n)), sum(s) FROM c"
        );
        assert_eq!(text(&ctx, &sql).await, ["[20000, 40000, 140000] 179999700000"]);
        let sql = format!(
            "SELECT count(*) FROM sample_rows({source}, fraction => 0.9, weight => 1 + value % 9)"
        );
        assert_eq!(text(&ctx, &sql).await, ["540000"]);
        let sum = |part| format!("(SELECT sum(value) FROM parts WHERE split = {part})");
        let sql = format!(
            "WITH parts AS (SELECT * FROM split_rows({source}, 2)) SELECT {} + {}",
            sum(1),
            sum(2)
        );
        assert_eq!(text(&ctx, &sql).await, ["179999700000"]);
    }
}

#[tokio::test]
async fn frames_give_the_rows_of_sql() {
    let ctx = trials(Layout::of(2, 8192), 3).await;
    let frame = ctx.table("t").await.unwrap();
    let size = when(col("item").eq(lit(0)), lit(5)).otherwise(lit(2)).unwrap();
    let shares = SplitRows::shares([("a", 0.25), ("b", 0.75)])
        .strata([col("item")])
        .seed(2)
        .split_column("part");
    for (built, from) in [
        (
            frame.clone().sample_rows(SampleRows::fraction(0.01).seed(1)),
            "sample_rows(t, fraction => 0.01, seed => 1)",
        ),
        (
            frame.clone().sample_rows(SampleRows::per_stratum(size, [col("item")]).seed(1)),
            "sample_rows(t, CASE item WHEN 0 THEN 5 ELSE 2 END, strata => item, seed => 1)",
        ),
        (
            frame.clone().sample_bernoulli(0.02, Some(3)),
            "t TABLESAMPLE BERNOULLI (2) REPEATABLE (3)",
        ),
        (
            frame.clone().split_rows(shares),
            "split_rows(t, {a: 0.25, b: 0.75}, strata => item, seed => 2)",
        ),
        (
            frame.clone().split_rows(SplitRows::folds(4).unit(col("trial")).seed(2)),
            "split_rows(t, 4, unit => trial, seed => 2)",
        ),
        (
            frame.clone().split_rows(SplitRows::folds(4).row_id(col("id"))),
            "split_rows(t, 4, row_id => id)",
        ),
    ] {
        let batches = built.unwrap().collect().await.unwrap();
        let mut rows: Vec<_> = batches.iter().flat_map(cells).map(|row| row.join(" ")).collect();
        rows.sort_unstable();
        assert!(rows == sorted(&ctx, &format!("SELECT * FROM {from}")).await, "{from}");
    }
    assert_fails(frame.clone().sample_bernoulli(5.0, None), "chance is 5, but must be from 0 to 1");
    assert_fails(
        frame.split_rows(SplitRows::shares(Vec::<(String, f64)>::new())),
        "split_rows: parts",
    );
}
