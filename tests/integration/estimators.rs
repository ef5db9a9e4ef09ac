//! The window estimators against exact answers.

use std::collections::{BTreeMap, BTreeSet};

use datafusion::arrow::array::RecordBatch;
use datafusion_sampling::stream::{Statistic, WindowEstimator, WindowEstimatorBuilder};
use datafusion_sampling::{Shared, TimeWindow};
use rand::RngExt;
use rand::seq::SliceRandom;

use crate::support::fit::assert_unbiased;
use crate::support::sql::{assert_fails, session, text};
use crate::support::{batch, int64, random};

const WINDOW: usize = 300;

/// Checks that the mean is right, that the reported error is honest, and how large it is.
fn check(statistic: &Statistic, rows: &RecordBatch, truth: f64, most_error: f64) {
    let mut columns: Vec<_> = rows
        .schema()
        .fields()
        .iter()
        .map(|field| field.name().clone())
        .zip(rows.columns().to_vec())
        .collect();
    columns.push(("time".into(), int64((0..rows.num_rows() as i64).map(|row| row / 4))));
    let rows = RecordBatch::try_from_iter(columns).unwrap();
    let of_rows = WindowEstimator::builder(rows.schema(), statistic.clone(), WINDOW as u64);
    let of_time = WindowEstimator::over_time(
        rows.schema(),
        statistic.clone(),
        TimeWindow::integer("time", WINDOW as u64 / 4),
    );
    check_one(statistic, &of_rows.copies(1000), &rows, truth, most_error);
    check_one(statistic, &of_time.copies(250), &rows, truth, 2.0 * most_error);
}

fn check_one(
    statistic: &Statistic,
    builder: &WindowEstimatorBuilder,
    rows: &RecordBatch,
    truth: f64,
    most_error: f64,
) {
    let estimate = |seed, groups| {
        let mut estimator = builder.clone().groups(groups).seed(seed).build().unwrap();
        (0..rows.num_rows()).step_by(37).for_each(|start| {
            estimator.push(&rows.slice(start, 37.min(rows.num_rows() - start))).unwrap()
        });
        estimator.estimate()
    };
    let means: Vec<_> = (0..60).map(|seed| estimate(seed, 1)).collect();
    let spread = assert_unbiased(
        &format!("{statistic:?}"),
        truth,
        &means.iter().map(|mean| mean.value).collect::<Vec<_>>(),
    );
    let reported = means.iter().map(|mean| mean.standard_error / truth).sum::<f64>() / 60.0;
    assert!(
        spread < most_error && (0.7..1.4).contains(&(reported / spread)),
        "{statistic:?}: {spread} against {reported}"
    );
    assert!((estimate(0, 5).value / truth - 1.0).abs() < 4.0 * most_error);
}

#[test]
fn moments_and_entropy() {
    let mut random = random(1);
    // Skewed, and drifting so that old rows would show.
    let values: Vec<i64> =
        (0..1000).map(|row| row / 250 + 30f64.powf(random.random()) as i64).collect();
    let mut counts = BTreeMap::new();
    values[1000 - WINDOW..].iter().for_each(|value| *counts.entry(value).or_insert(0f64) += 1.0);
    let rows = batch([("v", int64(values.clone()))]);
    for (order, most_error) in [(0.5, 0.04), (2.0, 0.045), (3.0, 0.08)] {
        check(
            &Statistic::frequency_moment("v", order),
            &rows,
            counts.values().map(|count| count.powf(order)).sum(),
            most_error,
        );
    }
    let entropy =
        counts.values().map(|count| count / WINDOW as f64).map(|share| -share * share.log2()).sum();
    check(&Statistic::entropy("v"), &rows, entropy, 0.025);
    check(
        &Statistic::entropy_norm("v"),
        &rows,
        counts.values().map(|count| count * count.log2()).sum(),
        0.02,
    );
}

#[test]
fn triangles() {
    let mut edges: Vec<(i64, i64)> = (0..40)
        .flat_map(|a| (0..a).map(move |b| if (a + b) % 2 == 0 { (a, b) } else { (b, a) }))
        .collect();
    edges.shuffle(&mut random(1));
    let recent: BTreeSet<_> =
        edges[edges.len() - WINDOW..].iter().map(|(a, b)| (*a.min(b), *a.max(b))).collect();
    let closed = recent.iter().flat_map(|(a, b)| {
        (b + 1..40).filter(|c| recent.contains(&(*a, *c)) && recent.contains(&(*b, *c)))
    });
    let rows = batch([
        ("a", int64(edges.iter().map(|edge| edge.0))),
        ("b", int64(edges.iter().map(|edge| edge.1))),
    ]);
    check(&Statistic::triangles("a", "b", 40), &rows, closed.count() as f64, 0.18);
}

#[tokio::test]
async fn sql_reads_an_estimate_and_bad_input_is_refused() {
    let (ctx, rows) = (session(), batch([("a", int64([0, 1, 3])), ("b", int64([1, 2, 3]))]));
    let builder = |statistic| WindowEstimator::builder(rows.schema(), statistic, 2);
    let shared = Shared::new(builder(Statistic::entropy("a")).build().unwrap());
    ctx.register_table("entropy", shared.table().unwrap()).unwrap();
    shared.push(rows.clone()).await.unwrap();
    assert_eq!(
        text(&ctx, "SELECT estimate, standard_error, window_rows FROM entropy").await,
        ["1.0 0.0 2"]
    );

    let mut graph = builder(Statistic::triangles("a", "b", 9)).build().unwrap();
    assert_fails(graph.push(&rows), "the edge is (3, 3)");
    assert_eq!(graph.estimate().rows, 0);
    assert_fails(builder(Statistic::frequency_moment("a", 0.0)).build(), "order is 0");
    assert_fails(builder(Statistic::triangles("a", "b", 2)).build(), "vertices is 2");
    assert_fails(builder(Statistic::entropy("a")).groups(4).build(), "groups is 4");
}
