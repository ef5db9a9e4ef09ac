//! Estimates with error bars, and overlaps.

use datafusion::arrow::array::AsArray;
use datafusion::prelude::{SessionContext, col, lit};
use datafusion_sampling::expr_fn::{
    distinct_sample_state, estimate_avg, estimate_count, estimate_sum, sample_overlap,
    seeded_random,
};

use crate::support::fit::assert_unbiased;
use crate::support::sql::{Layout, cells, floats, query, session, text};

/// Values with a long tail, in units of 1 to 5 rows whose values are alike.
const ROWS: &str = "SELECT value AS id, value % 2 AS g, value / 10 * 2 + (value % 10 > 2)::INT AS u, \
    -20 * ln(1 - seeded_random(value)) * (1 + value / 10 % 4) AS x FROM range(6000)";

pub async fn table(layout: Layout) -> SessionContext {
    let ctx = layout.session();
    query(&ctx, &format!("CREATE TABLE t AS {ROWS} ORDER BY id")).await;
    ctx
}

#[tokio::test(flavor = "multi_thread")]
async fn estimates_are_unbiased_and_their_intervals_cover_the_truth() {
    const SEEDS: usize = 150;
    let ctx = table(Layout::of(1, 8192)).await;
    let rest = "WHERE id % 5 > 0 GROUP BY g ORDER BY g";
    let truths =
        query(&ctx, &format!("SELECT count(*)::DOUBLE, sum(x), avg(x) FROM t {rest}")).await;
    let sample =
        |options| format!("sample_rows(t, {options}, seed => SEED, probability_column => 'p')");
    let distinct = "(SELECT i['value']['c0'] id, i['value']['c1'] g, i['value']['c2'] x, i['probability'] p \
        FROM (SELECT unnest(sample_items(distinct_sample_state(struct(id, g, x), 900, SEED))) i FROM t))";
    // Where the size is fixed, the intervals of totals err on the wide side.
    for (from, chance, may_be_wide) in [
        ("t TABLESAMPLE BERNOULLI (15) REPEATABLE (SEED)".into(), "0.15", false),
        (sample("900, weight => 5 + x"), "p", true),
        (sample("300, unit => u"), "p, u", false),
        (distinct.into(), "p", false),
        (sample("900"), "p", true),
        (sample("fraction => 0.15, strata => id % 1500"), "p", true),
        (sample("fraction => 0.15, strata => id % 1500, weight => 20 + x"), "p", true),
        (sample("fraction => 0.25, unit => u"), "p, u", true),
        (sample("300 + 400 * g, strata => g"), "p", true),
    ] {
        let calls = [
            format!("estimate_count({chance})"),
            format!("estimate_sum(x, {chance})"),
            format!("estimate_avg(x, {chance})"),
        ];
        let fields = calls.join(", ");
        let mut runs = vec![];
        for seed in 0..SEEDS {
            runs.push(
                query(
                    &ctx,
                    &format!(
                        "SELECT {fields} FROM {} {rest}",
                        from.replace("SEED", &seed.to_string())
                    ),
                )
                .await,
            );
        }
        for statistic in 0..3 {
            let mut covered = 0;
            for (group, truth) in floats(truths.column(statistic)).into_iter().enumerate() {
                let [estimates, lows, highs] = ["estimate", "low", "high"].map(|field| {
                    runs.iter()
                        .map(|run| floats(&run.column(statistic).as_struct()[field])[group])
                        .collect::<Vec<_>>()
                });
                assert_unbiased(&format!("statistic {statistic} of {from}"), truth, &estimates);
                covered += lows
                    .iter()
                    .zip(&highs)
                    .filter(|(low, high)| (**low..=**high).contains(&truth))
                    .count();
            }
            let (coverage, most) = (
                covered as f64 / (2 * SEEDS) as f64,
                if may_be_wide && statistic < 2 { 1.0 } else { 0.995 },
            );
            assert!(
                (0.9..=most).contains(&coverage),
                "statistic {statistic} of {from} covers {coverage}"
            );
        }
    }
}

#[tokio::test]
async fn estimates_follow_their_formulas_in_every_layout() {
    let columns = "id % 700 AS g, u, 1e9 + x AS x, 0.1 + u % 9 / 10.0 AS p";
    let skipping = Layout { skips_partial_aggregation: true, ..Layout::of(4, 64) };
    // Groups that come in order are given out a few at a time.
    for (layout, order) in
        [(Layout::of(1, 100), "ORDER BY g LIMIT 9999"), (Layout::of(3, 100), ""), (skipping, "")]
    {
        let rows = format!("(SELECT {columns} FROM t {order})");
        let ctx = table(layout).await;
        for (groups, unit, key) in [
            ("g", "", "x"),
            ("g", ", u", "u"),
            ("g % 3", ", u", "u"),
            ("true", "", "x"),
            ("true", ", u", "u"),
        ] {
            let by = if groups == "true" { "" } else { "GROUP BY 1 ORDER BY 1" };
            let calls = [
                format!("estimate_count(p{unit})"),
                format!("estimate_sum(x, p{unit})"),
                format!("estimate_avg(x, p{unit})"),
            ];
            let fields = calls
                .map(|call| format!("{call}['estimate'], {call}['standard_error']"))
                .join(", ");
            let ours = query(&ctx, &format!("SELECT {groups}, {fields} FROM {rows} {by}")).await;
            let formulas = format!(
                "WITH units AS (SELECT {groups} k, min(p) p, sum(1 / p) n, sum((x - 1e9) / p) s FROM {rows} GROUP BY 1, {key}), \
                 means AS (SELECT k, sum(s) / sum(n) m FROM units GROUP BY k) \
                 SELECT k, sum(n), sqrt(sum((1 - p) * n * n)), sum(s + 1e9 * n), sqrt(sum((1 - p) * pow(s + 1e9 * n, 2))), \
                 1e9 + min(m), sqrt(sum((1 - p) * pow(s - m * n, 2))) / sum(n) FROM units JOIN means USING (k) GROUP BY k ORDER BY k"
            );
            let expected = query(&ctx, &formulas).await;
            assert_eq!(ours.num_rows(), expected.num_rows());
            for column in 1..7 {
                for (ours, expected) in
                    floats(ours.column(column)).into_iter().zip(floats(expected.column(column)))
                {
                    assert!(
                        (ours - expected).abs() <= 1e-6 * expected,
                        "column {column} by {groups}{unit}: {ours}, not {expected}"
                    );
                }
            }
        }
    }
}

#[tokio::test]
async fn overlaps_are_unbiased() {
    let (ctx, mut estimates) = (Layout::of(1, 8192).session(), [vec![], vec![], vec![]]);
    for seed in 0..400 {
        let states = format!(
            "distinct_sample_state(value, 6, {seed}) FILTER (WHERE value < 50) a, distinct_sample_state(value, 9, {seed}) FILTER (WHERE value >= 20) b"
        );
        let sql = format!(
            "SELECT o['intersection'], o['only_first'], o['only_second'] FROM (SELECT sample_overlap(a, b) o FROM (SELECT {states} FROM range(120)))"
        );
        let row = query(&ctx, &sql).await;
        estimates
            .iter_mut()
            .zip(row.columns())
            .for_each(|(all, column)| all.extend(floats(column)));
    }
    for (truth, estimates) in [30.0, 20.0, 70.0].into_iter().zip(estimates) {
        assert_unbiased("an overlap", truth, &estimates);
    }
}

#[tokio::test]
async fn builders_give_the_results_of_sql() {
    let ctx = session();
    let frame = ctx.sql("SELECT value AS v FROM range(9)").await.unwrap();
    let (state, half) = (|value| distinct_sample_state(value, lit(20), None), || lit(0.5));
    let calls = vec![
        estimate_count(half(), None).alias("a"),
        estimate_sum(seeded_random(col("v"), Some(lit(7))), half(), Some(col("v") / lit(2)))
            .alias("b"),
        estimate_avg(seeded_random(col("v"), None), half(), None).alias("c"),
        state(col("v")).alias("d"),
        state(col("v") * lit(2)).alias("e"),
    ];
    let results = [col("a"), col("b"), col("c"), sample_overlap(col("d"), col("e"))];
    let built =
        frame.aggregate(vec![], calls).unwrap().select(results).unwrap().collect().await.unwrap();
    let sql = "SELECT estimate_count(0.5), estimate_sum(seeded_random(v, 7), 0.5, v / 2), estimate_avg(seeded_random(v), 0.5), \
        sample_overlap(distinct_sample_state(v, 20), distinct_sample_state(v * 2, 20)) FROM range(9) r(v)";
    assert_eq!([cells(&built[0])[0].join(" ")], text(&ctx, sql).await[..]);
}
