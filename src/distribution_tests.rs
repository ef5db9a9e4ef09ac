//! The aggregates against their exact distributions.
//!
//! These are unit tests because only those can seed the fresh draws: see
//! `sampler::random::entropy`.

use datafusion::arrow::array::{AsArray, Float64Array, Int64Array};
use rand::RngExt;
use rand::seq::SliceRandom;

use crate::support::calls::{Call, column, constant};
use crate::support::fit::{Distribution, assert_fits, both, draws, equally, misfit, unordered};
use crate::support::random;
use crate::support::sql::{Layout, has_metric, integers, lists, query, session, text, texts};

const TRIALS: i64 = 2500;
/// Each row's value, weight and time. Value 3 comes twice, and a window of 3 leaves value 0 out.
const ROWS: [(i64, f64, i64); 5] =
    [(0, 1.0, 10), (1, 2.0, 13), (2, 0.0, 11), (3, 2.0, 12), (3, 1.0, 13)];

/// Each kind's arguments before `size`, and the weight that it gives each of [`ROWS`].
const KINDS: [(&str, &str, [f64; 5]); 5] = [
    ("uniform", "id", [1.0; 5]),
    ("weighted", "id, w", [1.0, 2.0, 0.0, 2.0, 1.0]),
    ("window", "id, t, 3", [0.0, 1.0, 1.0, 1.0, 1.0]),
    ("distinct", "v", [1.0, 1.0, 1.0, 1.0, 0.0]),
    ("distinct_window", "v, t, 3", [0.0, 1.0, 1.0, 1.0, 0.0]),
];

fn last_digits(samples: Vec<Vec<i64>>) -> impl Iterator<Item = Vec<i64>> {
    samples.into_iter().map(|sample| sample.into_iter().map(|value| value % 10).collect())
}

/// Every trial's rows, shuffled, in three partitions of very different sizes.
fn register_trials(ctx: &datafusion::prelude::SessionContext, trials: i64, batch_rows: usize) {
    let mut rows: Vec<_> =
        (0..trials).flat_map(|trial| (0..5).map(move |row| (trial, row))).collect();
    rows.shuffle(&mut random(1));
    let ints = |read: &dyn Fn(i64, usize) -> i64| {
        crate::support::int64(rows.iter().map(|(trial, row)| read(*trial, *row)))
    };
    let all = crate::support::batch([
        ("trial", ints(&|trial, _| trial)),
        ("id", ints(&|trial, row| trial * 10 + row as i64)),
        ("v", ints(&|trial, row| trial * 10 + ROWS[row].0)),
        ("w", ints(&|_, row| ROWS[row].1 as i64)),
        ("t", ints(&|_, row| ROWS[row].2)),
    ]);
    let cuts = [0, rows.len() / 20, rows.len() / 3, rows.len()];
    let batches = |cut: &[usize]| {
        (cut[0]..cut[1])
            .step_by(batch_rows)
            .map(|start| all.slice(start, batch_rows.min(cut[1] - start)))
            .collect()
    };
    let table = datafusion::datasource::MemTable::try_new(
        all.schema(),
        cuts.windows(2).map(batches).collect(),
    )
    .unwrap();
    ctx.register_table("trials", std::sync::Arc::new(table)).unwrap();
}

/// Checks every aggregate, fresh and repeatable, and returns the query.
async fn check_layout(
    layout: Layout,
    trials: i64,
) -> (datafusion::prelude::SessionContext, String) {
    let ctx = layout.session();
    register_trials(&ctx, trials, layout.batch_rows);
    let mut cases = vec![];
    for (kind, arguments, weights) in KINDS {
        for ending in if kind.starts_with("distinct") { &[""][..] } else { &["", ", id, 7"] } {
            for (form, with_replacement) in [("", false), ("_with_replacement", true)] {
                cases.push((
                    format!("{kind}_sample{form}({arguments}, 2{ending})"),
                    draws(&weights, 2, with_replacement),
                ));
            }
        }
    }
    let calls: Vec<_> = cases.iter().map(|(call, _)| call.as_str()).collect();
    let sql = format!("SELECT {} FROM trials GROUP BY trial", calls.join(", "));
    for ((call, expected), samples) in cases.iter().zip(query(&ctx, &sql).await.columns()) {
        assert_fits(call, expected, last_digits(lists(samples)));
    }
    (ctx, sql)
}

#[tokio::test]
async fn over_uneven_partitions() {
    check_layout(Layout::of(3, 1000), 4 * TRIALS).await;
}

#[tokio::test]
async fn with_batches_of_one_row() {
    check_layout(Layout::of(2, 1), 400).await;
}

#[tokio::test]
async fn with_partial_aggregation_skipped() {
    let (ctx, sql) =
        check_layout(Layout { skips_partial_aggregation: true, ..Layout::of(3, 200) }, TRIALS)
            .await;
    assert!(has_metric(&ctx, &sql, "skipped_aggregation_rows").await);
}

#[tokio::test]
async fn while_spilling() {
    let (ctx, sql) =
        check_layout(Layout { memory: Some(12 << 20), ..Layout::of(2, 64) }, TRIALS).await;
    assert!(has_metric(&ctx, &sql, "spill_count").await);
}

/// Deals a call's batches to three sites at random, and merges those in a random order.
fn through_sites(
    call: &Call,
    batches: &[Vec<datafusion::arrow::array::ArrayRef>],
    trial: i64,
) -> Vec<i64> {
    let mut random = random(trial as u64);
    let mut sites = [(); 3].map(|()| call.function.create_accumulator().unwrap());
    for batch in batches {
        sites[random.random_range(0..3)].update_batch(batch).unwrap();
    }
    sites.shuffle(&mut random);
    let [mut merged, rest @ ..] = sites;
    for mut site in rest {
        merged
            .merge_batch(
                &site
                    .state()
                    .unwrap()
                    .iter()
                    .map(|state| state.to_array().unwrap())
                    .collect::<Vec<_>>(),
            )
            .unwrap();
    }
    lists(&merged.evaluate().unwrap().to_array().unwrap()).remove(0)
}

#[test]
fn plain_accumulators_in_any_merge_order() {
    let ids = column(Int64Array::from_iter_values(0..5));
    let times = column(Int64Array::from_iter_values(ROWS.map(|row| row.2)));
    let mut cases = vec![
        ("uniform", vec![ids.clone()], KINDS[0].2),
        ("window", vec![ids.clone(), times, constant(3)], KINDS[2].2),
    ];
    for scale in [1.0, 5e-324, f64::MAX / 2.0] {
        let weights = column(Float64Array::from_iter_values(ROWS.map(|row| row.1 * scale)));
        cases.push(("weighted", vec![ids.clone(), weights], KINDS[1].2));
    }
    for (kind, arguments, weights) in cases {
        for (form, with_replacement) in [("", false), ("_with_replacement", true)] {
            let call = Call::new(
                &format!("{kind}_sample{form}"),
                [&arguments[..], &[constant(3)]].concat(),
            );
            let batches = [call.batches(1), call.batches(3)];
            let samples =
                (0..TRIALS).map(|trial| through_sites(&call, &batches[trial as usize % 2], trial));
            assert_fits(call.function.name(), &draws(&weights, 3, with_replacement), samples);
        }
    }
}

/// With many groups, later rows go through the `Ledger`, and must merge with the earlier ones.
#[test]
fn many_fresh_groups_keep_the_distribution() {
    const GROUPS: usize = 20_000;
    let texts = datafusion::arrow::array::StringArray::from_iter(
        (0..9 * GROUPS).map(|row| (row / GROUPS < 8).then(|| (row / GROUPS).to_string())),
    );
    let call = Call::new("uniform_sample", vec![column(texts), constant(2)]);
    let mut accumulator = call.function.create_groups_accumulator().unwrap();
    for batch in call.batches(GROUPS) {
        accumulator.update_batch(&batch, &(0..GROUPS).collect::<Vec<_>>(), None, GROUPS).unwrap();
    }
    let samples = accumulator.evaluate(datafusion::logical_expr::EmitTo::All).unwrap();
    assert_fits("many groups", &draws(&[1.0; 8], 2, false), lists(&samples));
}

/// The input is long enough for geometric skips. Its rows form five runs, and every seventh is
/// NULL.
#[test]
fn skipping_keeps_the_distribution() {
    const STRETCH: i64 = 700;
    let values = column(Int64Array::from_iter(
        (0..5 * STRETCH).map(|row| (row % 7 != 0).then_some(row / STRETCH)),
    ));
    let heights = [1.0, 3.0, 0.0, 2.0, 1.5];
    let weights = column(Float64Array::from_iter_values(
        (0..5 * STRETCH).map(|row| heights[(row / STRETCH) as usize]),
    ));
    let cases = [
        ("uniform_sample", vec![values.clone()], [1.0; 5]),
        ("weighted_sample", vec![values, weights], heights),
    ];
    for (name, arguments, heights) in cases {
        let total: f64 = heights.iter().sum::<f64>() * 600.0;
        let pairs = draws(&heights, 2, true).into_keys().map(|pair| {
            let [first, second] = [0, 1].map(|draw| heights[pair[draw] as usize]);
            let left = 600.0 - f64::from(pair[0] == pair[1]);
            (pair, 600.0 * first / total * left * second / (total - first))
        });
        let call = Call::new(name, [&arguments[..], &[constant(2)]].concat());
        let batches = call.batches(250);
        let samples =
            (0..2 * TRIALS).map(|_| lists(&call.over(&batches).to_array().unwrap()).remove(0));
        assert_fits(name, &pairs.collect(), samples);
    }
}

#[tokio::test]
async fn equal_calls_are_independent() {
    let ctx = session();
    register_trials(&ctx, TRIALS, 1000);
    let one = draws(&[1.0; 5], 1, false);
    let sql = query(&ctx, "SELECT uniform_sample(id, 1) a, uniform_sample(id, 2 - 1) b, uniform_sample(id, 1) c FROM trials GROUP BY trial").await;
    let call = |name| {
        crate::expr_fn::uniform_sample(
            datafusion::prelude::col("id"),
            datafusion::prelude::lit(1),
            None,
            None,
        )
        .alias(name)
    };
    let frame = ctx
        .table("trials")
        .await
        .unwrap()
        .aggregate(vec![datafusion::prelude::col("trial")], ["a", "b", "c"].map(call).into());
    let frame = frame.unwrap().select_columns(&["a", "b", "c"]).unwrap().collect().await.unwrap();
    for batches in [vec![sql], frame] {
        let joined = batches.iter().flat_map(|batch| {
            let columns: Vec<_> = batch.columns().iter().map(|column| lists(column)).collect();
            (0..batch.num_rows())
                .map(move |row| columns.iter().map(|column| column[row][0]).collect())
        });
        assert_fits("three calls", &both(&both(&one, &one), &one), last_digits(joined.collect()));
    }
}

#[tokio::test]
async fn frames_that_do_not_overlap_are_independent() {
    let frames = format!(
        "SELECT value, uniform_sample(value % 3, 2) OVER (ORDER BY value ROWS 2 PRECEDING) s FROM range({})",
        6 * TRIALS / 2 + 1
    );
    let samples = lists(
        query(
            &session(),
            &format!("SELECT s FROM ({frames}) WHERE value % 3 = 0 AND value > 0 ORDER BY value"),
        )
        .await
        .column(0),
    );
    let one = draws(&[1.0; 3], 2, false);
    assert_fits("two frames", &both(&one, &one), samples.chunks(2).map(<[_]>::concat));
}

#[tokio::test]
async fn rows_of_a_source_with_no_order() {
    let ctx = session();
    register_trials(&ctx, TRIALS, 1000);
    let by_trial = |batch: datafusion::arrow::array::RecordBatch| {
        let mut samples = vec![vec![]; TRIALS as usize];
        let mut ids = integers(batch.column(0));
        ids.sort_unstable();
        ids.into_iter().for_each(|id| samples[id as usize / 10].push(id % 10));
        samples
    };
    let weighted = query(&ctx, "SELECT id FROM sample_rows((SELECT DISTINCT * FROM trials), 2, strata => trial, weight => w)").await;
    assert_fits("weighted strata", &unordered(draws(&KINDS[1].2, 2, false)), by_trial(weighted));
    let coin: Distribution = [(vec![], 0.5), (vec![0], 0.5)].into();
    let subsets = (0..5).fold(Distribution::from([(vec![], 1.0)]), |so_far, row| {
        both(&so_far, &coin.iter().map(|(kept, chance)| (vec![row; kept.len()], *chance)).collect())
    });
    let halved =
        query(&ctx, "SELECT id FROM (SELECT DISTINCT id FROM trials) TABLESAMPLE BERNOULLI (50)")
            .await;
    assert_fits("a coin for each row", &subsets, by_trial(halved));
}

#[tokio::test]
async fn a_pushed_down_sample_is_uniform() {
    let (ctx, folder) = (session(), tempfile::tempdir().unwrap());
    let file = format!("'{}/t.parquet'", folder.path().display());
    query(&ctx, &format!("COPY (SELECT value / 200 AS v FROM range(600) ORDER BY value) TO {file} OPTIONS (max_row_group_size 250)")).await;
    query(&ctx, &format!("CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION {file}")).await;
    query(&ctx, "PREPARE draw AS SELECT uniform_sample(v, 2) FROM t").await;
    assert!(
        text(&ctx, "EXPLAIN SELECT uniform_sample(v, 2) FROM t")
            .await
            .concat()
            .contains("only the drawn")
    );
    let mut samples = vec![];
    for _ in 0..400 {
        samples.extend(lists(query(&ctx, "EXECUTE draw").await.column(0)));
    }
    let pairs = draws(&[1.0; 3], 2, true)
        .into_keys()
        .map(|pair| (pair.clone(), (200.0 - f64::from(pair[0] == pair[1])) / 599.0 / 3.0));
    assert_fits("pushed down", &pairs.collect(), samples);
}

/// Each group has four rows that can win, spread over the row groups.
#[tokio::test]
async fn groups_that_are_chosen_and_then_fetched_fit() {
    let (ctx, folder) = (session(), tempfile::tempdir().unwrap());
    let file = format!("'{}/t.parquet'", folder.path().display());
    let columns = "value % 40 AS trial, value % 10000 < 40 AS is_in, 1 + value / 20000 AS w, \
        value / 10000 || md5(value::TEXT) || repeat('x', 1500) AS text";
    let options = "max_row_group_size 8000, data_page_row_count_limit 100, write_batch_size 100, \
        compression uncompressed, 'dictionary_enabled::text' false";
    query(
        &ctx,
        &format!(
            "COPY (SELECT {columns} FROM range(40000) ORDER BY value) TO {file} OPTIONS ({options})"
        ),
    )
    .await;
    let (equal, weights) = ([1.0; 4], [1.0, 1.0, 2.0, 2.0]);
    let one = draws(&equal, 1, false);
    for (calls, expected) in [
        (vec!["uniform_sample(text, 2)"], draws(&equal, 2, false)),
        (vec!["weighted_sample(text, w, 2)"], draws(&weights, 2, false)),
        (vec!["weighted_sample_with_replacement(text, w, 2)"], draws(&weights, 2, true)),
        (vec!["uniform_sample(text, 1)"; 2], both(&one, &one)),
    ] {
        let calls: Vec<_> =
            calls.iter().map(|call| format!("{call} FILTER (WHERE is_in)")).collect();
        let sql = format!("SELECT array_concat({}) FROM {file} GROUP BY trial", calls.join(", "));
        let plan = text(&ctx, &format!("EXPLAIN {sql}")).await.concat();
        assert!(plan.contains("then the winners' Parquet pages"), "{plan}");
        let mut samples = vec![];
        for _ in 0..12 {
            for list in query(&ctx, &sql).await.column(0).as_list::<i32>().iter().flatten() {
                let item = |text: &String| text[..1].parse().unwrap();
                samples.push(texts(&list).iter().map(item).collect());
            }
        }
        assert_fits(&sql, &expected, samples);
    }
}

/// The window starts inside a row group, whose times are read, and covers three whose times are
/// not.
#[tokio::test]
async fn a_pushed_down_window_is_uniform() {
    let (ctx, folder) = (session(), tempfile::tempdir().unwrap());
    let file = format!("'{}/t.parquet'", folder.path().display());
    query(&ctx, &format!("COPY (SELECT value / 2500 AS v, value AS at FROM range(50000) ORDER BY value) TO {file} OPTIONS (max_row_group_size 10000)")).await;
    let sql = format!("SELECT window_sample(v, at, 35000, 20) FROM {file}");
    assert!(text(&ctx, &format!("EXPLAIN {sql}")).await.concat().contains("only the drawn"));
    let mut values = vec![];
    for _ in 0..150 {
        values.extend(lists(query(&ctx, &sql).await.column(0)).concat());
    }
    assert_eq!(values.len(), 3000);
    assert_fits(
        "pushed down",
        &draws(&equally(6..20), 1, true),
        values.into_iter().map(|value| vec![value]),
    );
}

/// The sampler that people write first: order by `random() / weight`.
#[test]
fn the_harness_rejects_a_biased_sampler() {
    let (weights, mut random) = (KINDS[1].2, random(1));
    let mut sample = |priority: fn(f64) -> f64| {
        let keys = weights.map(|weight| priority(random.random()) / weight);
        let mut order: Vec<i64> = (0..5).collect();
        order.sort_by(|a, b| keys[*a as usize].total_cmp(&keys[*b as usize]));
        order[..2].to_vec()
    };
    let expected = draws(&weights, 2, false);
    assert_eq!(misfit(&expected, (0..TRIALS).map(|_| sample(|draw| -draw.ln()))), None);
    assert!(misfit(&expected, (0..TRIALS).map(|_| sample(|draw| draw))).is_some());
    assert!(misfit(&draws(&equally(0..5), 2, false), vec![vec![0, 0]; 100]).is_some());
}
