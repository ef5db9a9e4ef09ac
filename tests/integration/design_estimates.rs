//! Estimates from a `design_column`.

use datafusion::arrow::array::AsArray;

use crate::estimates::table;
use crate::support::fit::assert_unbiased;
use crate::support::sql::{Layout, floats, query, text};

/// Each trial is a copy of a small table, and its strata are its own.
#[tokio::test(flavor = "multi_thread")]
async fn standard_errors_match_the_true_spread() {
    const TRIALS: usize = 1500;
    let ctx = Layout::of(2, 8192).session();
    let rows = "SELECT value AS id, value / 60 AS trial, value % 60 AS item, value % 60 / 20 AS g, \
        value / 3 AS u, 10 * (value % 60 / 20) + 9 * seeded_random(value % 60) AS x";
    query(&ctx, &format!("CREATE TABLE t AS {rows} FROM range({}) ORDER BY id", 60 * TRIALS)).await;
    let rest = "WHERE item % 5 > 0";
    let truths = format!("SELECT count(*)::DOUBLE, sum(x) FROM t {rest} AND trial = 0");
    let truths = query(&ctx, &truths).await;
    for (options, is_exact) in [
        ("20, strata => trial", true),
        ("6, strata => (trial, g)", true),
        ("fraction => 0.5, strata => (trial, g)", true),
        ("3 + 4 * g, strata => (trial, g)", true),
        ("total => 31000, strata => (trial, g)", true),
        ("8, unit => u, strata => trial", true),
        ("20, weight => 5 + x, strata => trial", true),
        ("budget => 300, cost => x, strata => trial", true),
        ("1, strata => (trial, item / 6)", false),
        ("20, weight => 5 + x, proportional => true, strata => trial", false),
    ] {
        let from = format!("sample_rows(t, {options}, seed => 1, design_column => 'd')");
        let sql = format!(
            "SELECT estimate_count(d), estimate_sum(x, d) FROM {from} {rest} GROUP BY trial"
        );
        let runs = query(&ctx, &sql).await;
        assert_eq!(runs.num_rows(), TRIALS);
        for statistic in 0..2 {
            let truth = floats(truths.column(statistic))[0];
            let [estimates, errors] = ["estimate", "standard_error"]
                .map(|field| floats(&runs.column(statistic).as_struct()[field]));
            let spread = assert_unbiased(&from, truth, &estimates) * truth;
            let ratio =
                (errors.iter().map(|own| own * own).sum::<f64>() / TRIALS as f64).sqrt() / spread;
            assert!(
                ratio > 0.9 && (ratio < 1.1 || !is_exact),
                "statistic {statistic} of {from}: {ratio}"
            );
        }
    }
}

#[tokio::test]
async fn a_design_gives_one_estimate_in_every_layout_and_from_parquet() {
    let (folder, mut results) = (tempfile::tempdir().unwrap(), vec![]);
    let skipping = Layout { skips_partial_aggregation: true, ..Layout::of(4, 64) };
    for (index, layout) in [Layout::of(1, 8192), skipping].into_iter().enumerate() {
        let (ctx, mut own) = (table(layout).await, vec![]);
        for (number, options) in ["400", "50, strata => g", "40, unit => u"].into_iter().enumerate()
        {
            let file = folder.path().join(format!("{index}-{number}.parquet"));
            let sample = format!("sample_rows(t, {options}, seed => 1, design_column => 'd')");
            query(&ctx, &format!("COPY (SELECT * FROM {sample}) TO '{}'", file.display())).await;
            let estimates = |from: &str| {
                format!(
                    "SELECT round(estimate_sum(x, d)['standard_error'], 5), round(estimate_avg(x, d)['standard_error'], 7) \
                    FROM {from} WHERE id % 7 > 0 GROUP BY id % 3 ORDER BY id % 3"
                )
            };
            let direct = text(&ctx, &estimates(&sample)).await;
            assert_eq!(direct, text(&ctx, &estimates(&format!("'{}'", file.display()))).await);
            own.extend(direct);
        }
        results.push(own);
    }
    assert_eq!(results[0], results[1]);
    assert_eq!(results[0].len(), 9);
}
