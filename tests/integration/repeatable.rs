//! The same lists in every layout, and agreement with brute force.

use datafusion::arrow::array::Int64Array;
use proptest::prelude::*;
use rand::RngExt;

use crate::support::calls::{Call, column, constant};
use crate::support::sql::{Layout, has_metric, lists, query, text};
use crate::support::{properties, random};

/// `tie` repeats, so that rows share their draws.
pub const DATA: &str = "SELECT value AS id, value % 700 AS g, value * 7919 % 1009 AS v, 'text of value ' || (value * 31 % 4001) AS s,
    value % 13 AS w, value * 37 % 5003 AS t, value % 11 AS tie FROM range(6000)";

pub const CALLS: [&str; 10] = [
    "uniform_sample(s, 4, id, 3)",
    "uniform_sample(v, 4, tie)",
    "weighted_sample(s, w, 4, (id, g))",
    "weighted_sample_with_replacement(v, w, 4, tie, 1)",
    "distinct_sample(s, 4)",
    "distinct_sample_with_replacement((v, w), 4, 9)",
    "window_sample(s, t, 2500, 4, tie)",
    "window_sample_with_replacement(v, t, 2500, 4, id)",
    "distinct_window_sample(v, t, 2500, 4)",
    "approx_or_count(id * 3, w > 2, 0.5, 0.01)",
];

#[tokio::test]
async fn every_layout_gives_the_same_lists() {
    let states = "uniform_sample_state(s, 3, id), weighted_sample_state(v, w / 7.0, 3, id), distinct_window_sample_state(s, t, 900, 2), approx_or_count_state(id, true, 0.9, 0.5)";
    let calls = format!("{}, {states}", CALLS.join(", "));
    let queries = [
        "",
        "GROUP BY g ORDER BY g",
        "GROUP BY g % 3 ORDER BY g % 3",
        "GROUP BY ROLLUP (w, tie) ORDER BY w, tie",
    ];
    let spilling = Layout { memory: Some(9 << 20), ..Layout::of(2, 32) };
    let layouts = [
        (Layout::of(1, 8192), "id"),
        (Layout::of(4, 300), "v, id"),
        (Layout::of(1, 97), "g, id DESC"),
        (Layout { skips_partial_aggregation: true, ..Layout::of(3, 50) }, "id DESC"),
        (spilling, "t"),
    ];
    let mut expected = None;
    for (layout, order) in layouts {
        let ctx = layout.session();
        // A LIMIT keeps the order, which also lets groups that are sorted be emitted early.
        let rows = format!("SELECT * FROM ({DATA}) ORDER BY {order} LIMIT 6000");
        let mut results = vec![];
        for (index, grouping) in
            queries.iter().enumerate().filter(|(index, _)| layout.memory.is_none() || *index < 2)
        {
            let sql = format!("SELECT {calls} FROM ({rows}) {grouping}");
            results.push(text(&ctx, &sql).await);
            assert!(
                layout.memory.is_none()
                    || index == 0
                    || has_metric(&ctx, &sql, "spill_count").await
            );
        }
        assert!(
            results == expected.get_or_insert(results.clone())[..results.len()],
            "{layout:?} by {order}"
        );
    }
}

/// Enough full groups that a single partition defers its entries, which small partitions do not.
#[tokio::test]
async fn many_full_groups_give_the_same_lists() {
    let calls = "uniform_sample('n' || value, 3, value), weighted_sample(value, value, 2, value % 9001), distinct_sample(value % 7, 3), window_sample(value, value % 11, 5, 2, value)";
    let states = "SELECT value % 5000 AS g, distinct_sample_state(value, 2) AS s FROM range(60000) GROUP BY g, value % 3";
    let queries = [
        format!("SELECT {calls} FROM range(60000) GROUP BY value % 5000 ORDER BY value % 5000"),
        format!("SELECT sample_values(sample_merge(s)) FROM ({states}) GROUP BY g ORDER BY g"),
    ];
    for sql in queries {
        let spread_thinly = Layout { skips_partial_aggregation: true, ..Layout::of(4, 1000) };
        assert!(
            text(&Layout::of(1, 1000).session(), &sql).await
                == text(&spread_thinly.session(), &sql).await,
            "{sql}"
        );
    }
}

#[tokio::test]
async fn a_prefix_is_the_smaller_sample() {
    let ctx = Layout::of(2, 500).session();
    for call in CALLS.iter().filter(|call| call.contains(", 4")) {
        let sql = format!(
            "SELECT array_slice({}, 1, 4) = {call} FROM ({DATA})",
            call.replace(", 4", ", 60")
        );
        assert_eq!(text(&ctx, &sql).await, ["true"], "{call}");
    }
    let whole = query(&ctx, "SELECT uniform_sample(value, 10000000, value) FROM range(5)").await;
    assert_eq!(lists(whole.column(0))[0].len(), 5);
}

/// A window's sample is the plain sample of the rows inside it, which needs no pruning to get right.
fn check_window(values: &[i64], times: &[i64], width: i64, size: i64, batch_rows: usize) {
    let start = times.iter().max().unwrap() - width;
    let inside = |all: &[i64]| {
        column(Int64Array::from_iter_values(
            all.iter().zip(times).filter(|(_, time)| **time > start).map(|(v, _)| *v),
        ))
    };
    let ids: Vec<i64> = (0..values.len() as i64).collect();
    let [value, time, id] = [values, times, &ids].map(|all| column(Int64Array::from(all.to_vec())));
    let run = |name, arguments| {
        let call = Call::new(name, arguments);
        call.over(&call.batches(batch_rows))
    };
    let (width, size) = (constant(width), constant(size));
    assert_eq!(
        run("window_sample", vec![value.clone(), time.clone(), width.clone(), size.clone(), id]),
        run("uniform_sample", vec![inside(values), size.clone(), inside(&ids)])
    );
    assert_eq!(
        run("distinct_window_sample", vec![value, time, width, size.clone()]),
        run("distinct_sample", vec![inside(values), size])
    );
}

#[test]
fn windows_match_filtering_first() {
    let cases =
        (prop::collection::vec((0..60i64, -40..40i64), 1..400), 1..90i64, 0..7i64, 1..50usize);
    let check = |(rows, width, size, batch_rows): (Vec<(i64, i64)>, _, _, _)| {
        let (values, times): (Vec<_>, Vec<_>) = rows.into_iter().unzip();
        check_window(&values, &times, width, size, batch_rows);
        Ok(())
    };
    properties(150).run(&cases, check).unwrap();
}

#[test]
fn long_windows_match_in_every_order_of_time() {
    let mut random = random(1);
    let orders: [fn(i64, i64) -> i64; 6] = [
        |row, _| row,
        |row, _| -row,
        |row, _| row / 900,
        |row, noise| row + noise % 700,
        |_, noise| noise,
        |row, _| row % 7000,
    ];
    for order in orders {
        for (distinct, width, size) in [
            (1 << 40, 1, 3),
            (1 << 40, 9000, 3),
            (1 << 40, 400, 20),
            (300, 15_000, 8),
            (5, 9000, 8),
        ] {
            let values: Vec<i64> = (0..20_000).map(|_| random.random_range(0..distinct)).collect();
            let times: Vec<i64> =
                (0..20_000).map(|row| order(row, random.random_range(0..20_000))).collect();
            check_window(&values, &times, width, size, 300);
        }
    }
}
