//! Merging, storing and estimating from states, and refusing damaged ones.

use std::sync::Arc;

use datafusion::arrow::array::*;
use datafusion::arrow::compute::{cast, interleave, nullif};
use datafusion::arrow::datatypes::DataType;
use proptest::prelude::*;

use crate::repeatable::DATA;
use crate::support::fit::assert_unbiased;
use crate::support::sql::{assert_fails, floats, query, session, text, try_query};
use crate::support::{batch, properties};

pub const STATES: [&str; 6] = [
    "uniform_sample_state(s, 5, id, 7)",
    "weighted_sample_state(v, w / 3.0, 5, id, 7)",
    "distinct_sample_state((s, w), 5, 7)",
    "window_sample_state(v, to_timestamp_seconds(t), INTERVAL '1 hour', 2, id, 7)",
    "distinct_window_sample_state(s, t, 2500, 2, 7)",
    "approx_or_count_state(id * 3, w > 2, 0.9, 0.01, 7)",
];

#[tokio::test]
async fn any_order_and_nesting_of_merges_gives_the_state_of_the_whole() {
    let (ctx, folder) = (session(), tempfile::tempdir().unwrap());
    query(&ctx, &format!("CREATE TABLE d AS {DATA}")).await;
    for (index, state) in STATES.iter().enumerate() {
        let whole = text(&ctx, &format!("SELECT {state} FROM d")).await;
        for format in ["parquet", "arrow"] {
            let file = format!("'{}/{index}.{format}'", folder.path().display());
            query(
                &ctx,
                &format!(
                    "COPY (SELECT g % 24 AS part, {state} AS state FROM d GROUP BY 1) TO {file}"
                ),
            )
            .await;
            for (inner, order) in [
                ("part", "part"),
                ("part", "part DESC"),
                ("part % 5", "part % 5"),
                ("part / 20", "part / 20 DESC"),
            ] {
                let nested = format!(
                    "SELECT sample_merge(state) AS state FROM {file} GROUP BY {inner} ORDER BY {order} LIMIT 99"
                );
                assert_eq!(
                    text(&ctx, &format!("SELECT sample_merge(state) FROM ({nested})")).await,
                    whole,
                    "{state} by {order}"
                );
            }
        }
    }
}

/// The type that another writer might give back.
fn respelled(data_type: &DataType) -> DataType {
    let field = |field: &Arc<datafusion::arrow::datatypes::Field>| {
        field.as_ref().clone().with_data_type(respelled(field.data_type()))
    };
    match data_type {
        DataType::Utf8 | DataType::Utf8View => DataType::LargeUtf8,
        DataType::Binary => DataType::BinaryView,
        DataType::List(item) => DataType::LargeList(field(item).with_name("element").into()),
        DataType::Struct(fields) => DataType::Struct(fields.iter().map(field).collect()),
        other => other.clone(),
    }
}

#[tokio::test]
async fn other_string_and_list_types_read_alike() {
    for state in STATES {
        let ctx = session();
        let states =
            query(&ctx, &format!("SELECT {state} AS state FROM ({DATA}) GROUP BY w")).await;
        ctx.register_batch(
            "changed",
            batch([(
                "state",
                cast(states.column(0), &respelled(states.column(0).data_type())).unwrap(),
            )]),
        )
        .unwrap();
        let whole = text(&ctx, &format!("SELECT {state} FROM ({DATA})")).await;
        assert_eq!(text(&ctx, "SELECT sample_merge(state) FROM changed").await, whole);
    }
}

#[tokio::test]
async fn subset_sums_are_unbiased() {
    let ctx = session();
    query(&ctx, "CREATE TABLE d AS SELECT a.value AS trial, a.value * 100 + b.value AS id, b.value AS x FROM range(2500) a, range(24) b").await;
    // The subset is the multiples of 3, and the windows hold 12 to 23.
    let cases = [
        ("uniform_sample_state(id, 6, id)", 84.0, 24.0),
        ("weighted_sample_state(id, 1 + (x - 9) * (x - 9), 6, id)", 84.0, 1324.0),
        ("distinct_sample_state(id, 6)", 84.0, 24.0),
        ("window_sample_state(id, x, 12, 6, id)", 66.0, 12.0),
        ("distinct_window_sample_state(id, x, 12, 6)", 66.0, 12.0),
    ];
    for (state, subset, population) in cases {
        let states = format!("SELECT trial, {state} AS state FROM d GROUP BY trial");
        let items = format!(
            "SELECT trial, item['value'] % 100 AS x, item['probability'] AS p FROM (SELECT trial, unnest(sample_items(state)) item FROM ({states}))"
        );
        let sums = query(&ctx, &format!("SELECT sum(CASE WHEN x % 3 = 0 THEN x / p ELSE 0.0 END) FROM ({items}) GROUP BY trial")).await;
        assert!(assert_unbiased(state, subset, &floats(sums.column(0))) > 0.0);
        assert_unbiased(
            state,
            population,
            &floats(
                query(&ctx, &format!("SELECT sample_estimate(state) FROM ({states})"))
                    .await
                    .column(0),
            ),
        );
    }
}

#[tokio::test]
async fn the_distinct_estimate_errs_by_one_over_the_root_of_size() {
    let ctx = session();
    for (distinct, expected) in [(99, 0.0..=0.0), (100, 0.0..=0.0), (2000, 0.085..=0.11)] {
        let sql = format!(
            "SELECT sample_estimate(distinct_sample_state(value, 100)) FROM range({}) GROUP BY value / {distinct}",
            300 * distinct
        );
        let spread = assert_unbiased(
            "distinct values",
            distinct.into(),
            &floats(query(&ctx, &sql).await.column(0)),
        );
        assert!(expected.contains(&spread), "{spread} for {distinct}");
    }
}

/// Rebuilds `array` with `change` applied to the node that `path` leads to.
fn altered(
    array: &ArrayRef,
    path: &mut dyn Iterator<Item = usize>,
    change: &dyn Fn(&ArrayRef) -> ArrayRef,
) -> ArrayRef {
    let data = array.to_data();
    let Some(step) = path.next().filter(|_| !data.child_data().is_empty()) else {
        return change(array);
    };
    let mut children = data.child_data().to_vec();
    let index = step % children.len();
    children[index] = altered(&make_array(children[index].clone()), path, change).to_data();
    make_array(data.into_builder().child_data(children).build().unwrap())
}

fn with_row(array: &ArrayRef, row: usize, value: &ArrayRef) -> ArrayRef {
    let places: Vec<_> = (0..array.len())
        .map(|index| if index == row % array.len() { (1, 0) } else { (0, index) })
        .collect();
    interleave(&[array, value], &places).unwrap()
}

const READINGS: [&str; 4] = [
    "sample_merge(state)",
    "sample_estimate(state)",
    "sample_values(state)",
    "sample_items(state)",
];

#[tokio::test]
async fn each_kind_of_damage_is_named() {
    let cases: [(usize, &[usize], &str, &str); 14] = [
        (0, &[0], "'reservoir'", "'reservoir' is not a kind"),
        (0, &[1], "2", "format version 2, but this release reads version 1"),
        (0, &[2], "1000000000000", "its size is 1000000000000"),
        (0, &[2], "2", "too many for size 2"),
        (0, &[6], "3", "does not fit 3 rows"),
        (0, &[8, 0, 0], "18446744073709551615", "out of order"),
        (0, &[8, 0, 1], "NULL", "an item holds a NULL"),
        (1, &[8, 0, 2], "'NaN'", "an item of weight NaN"),
        (1, &[7], "'x'", "its total_weight"),
        (2, &[3], "8", "do not hash to their priorities"),
        (3, &[5], "7", "not a unit of time"),
        (4, &[4], "-1", "its width is -1"),
        (5, &[8, 0, 0], "99", "its level is 99"),
        (5, &[3], "8", "does not belong to its level and seed"),
    ];
    for (state, path, value, expected) in cases {
        let ctx = session();
        let states = query(&ctx, &format!("SELECT {} FROM ({DATA})", STATES[state])).await;
        let value = query(&ctx, &format!("SELECT {value}")).await;
        let change =
            |node: &ArrayRef| with_row(node, 0, &cast(value.column(0), node.data_type()).unwrap());
        ctx.register_batch(
            "t",
            batch([("state", altered(states.column(0), &mut path.iter().copied(), &change))]),
        )
        .unwrap();
        for reading in &READINGS[..if state == 5 { 2 } else { 4 }] {
            assert_fails(try_query(&ctx, &format!("SELECT {reading} FROM t")).await, expected);
        }
    }
}

#[tokio::test]
async fn only_states_that_are_used_are_checked_and_weights_must_add_up() {
    let ctx = session();
    let sql = "SELECT weighted_sample_state(value, value, 5) FROM range(1, 9) GROUP BY value / 5 ORDER BY min(value)";
    let states = query(&ctx, sql).await.column(0).clone();
    let register = |name: &str, field: usize, change: &dyn Fn(&ArrayRef) -> ArrayRef| {
        let states = altered(&states, &mut [field].into_iter(), &change);
        ctx.register_batch(name, batch([("state", states), ("n", crate::support::int64(0..2))]))
            .unwrap();
    };
    register("light", 7, &|totals| with_row(totals, 1, &totals.slice(0, 1)));
    assert_fails(
        try_query(&ctx, "SELECT sample_estimate(state) FROM light").await,
        "its total_weight",
    );
    register("future", 1, &|versions| {
        with_row(versions, 1, &cast(&crate::support::int64([2]), versions.data_type()).unwrap())
    });
    let merged = "SELECT sample_estimate(sample_merge(state) FILTER (WHERE n = 0)) FROM future GROUP BY n / 9";
    assert_eq!(text(&ctx, merged).await, ["10.0"]);
}

#[test]
fn mutated_states_are_refused_or_read_and_never_panic() {
    let (runtime, ctx) =
        (tokio::runtime::Builder::new_current_thread().build().unwrap(), session());
    let originals = STATES.map(|state| {
        runtime.block_on(query(&ctx, &format!("SELECT {state} FROM ({DATA}) GROUP BY w % 2")))
    });
    let numbers = prop::sample::select(vec![
        f64::NAN,
        f64::INFINITY,
        -1.0,
        0.0,
        1.0,
        57.0,
        1e7,
        1e8,
        9.2e18,
        1.8e19,
        -9.2e18,
        1e37,
    ]);
    let paths = (prop_oneof![0..8usize, Just(8)], prop::collection::vec(0..3usize, 0..5));
    let refused = std::cell::Cell::new(0);
    let check =
        |(state, (first, rest), row, number, how): (usize, (usize, Vec<usize>), usize, f64, u8)| {
            let change = |node: &ArrayRef| match (
                how,
                cast(&Float64Array::from(vec![number]), node.data_type()),
            ) {
                (0, _) => nullif(
                    node,
                    &BooleanArray::from_iter(
                        (0..node.len()).map(|index| index == row % node.len()),
                    ),
                )
                .unwrap(),
                (1, _) | (_, Err(_)) => with_row(node, row, &node.slice((row + 1) % node.len(), 1)),
                (_, Ok(value)) => with_row(node, row, &value),
            };
            let states =
                altered(originals[state].column(0), &mut [first].into_iter().chain(rest), &change);
            ctx.deregister_table("t").unwrap();
            ctx.register_batch("t", batch([("state", states)])).unwrap();
            for reading in &READINGS[..if state == 5 { 2 } else { 4 }] {
                match runtime.block_on(try_query(&ctx, &format!("SELECT {reading} FROM t"))) {
                    Ok(result) => prop_assert!(result.get_array_memory_size() < 100_000),
                    Err(error) => {
                        prop_assert!(
                            error.to_string().contains("Execution error: sample_")
                                && error.to_string().contains("state"),
                            "{error}"
                        );
                        refused.set(refused.get() + 1);
                    }
                }
            }
            Ok(())
        };
    properties(400).run(&(0..6usize, paths, 0..1000usize, numbers, 0..4u8), check).unwrap();
    assert!(refused.get() > 300, "only {} readings were refused", refused.get());
}
