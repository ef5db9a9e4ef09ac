//! What accumulators hold, and what they report.

use datafusion::arrow::array::{
    BooleanArray, DictionaryArray, Int32Array, Int64Array, StringViewArray,
};
use datafusion::logical_expr::EmitTo;

use crate::support::calls::{Call, column, constant};
use crate::support::sql::{Layout, has_metric, lists, text};

const ROWS: usize = 60_000;

#[test]
fn a_small_sample_keeps_no_batch_alive() {
    let views = StringViewArray::from_iter_values((0..ROWS).map(|row| format!("{row:0100}")));
    let buffer = views.data_buffers().last().unwrap().clone();
    let coded = DictionaryArray::new(
        Int32Array::from_iter_values(0..ROWS as i32),
        std::sync::Arc::new(views.clone()),
    );
    let times = column(Int64Array::from_iter_values(1..=ROWS as i64));
    for values in [column(views), column(coded)] {
        let measures = [
            ("uniform", vec![]),
            ("distinct", vec![]),
            ("weighted", vec![times.clone()]),
            ("window", vec![times.clone(), constant(1 << 30)]),
        ];
        for (kind, measure) in measures {
            let call = Call::new(
                &format!("{kind}_sample"),
                [vec![values.clone()], measure, vec![constant(50)]].concat(),
            );
            let mut accumulator = call.function.create_accumulator().unwrap();
            let users = buffer.strong_count();
            call.batches(2000).iter().for_each(|batch| accumulator.update_batch(batch).unwrap());
            assert_eq!(buffer.strong_count(), users, "{kind}");
            // Of the 6 MB, a window also holds copies of its last few batches.
            let most = if kind == "window" { 1_500_000 } else { 500_000 };
            assert!(
                (50 * 100..most).contains(&accumulator.size()),
                "{kind} reports {} bytes",
                accumulator.size()
            );
            assert!(accumulator.state().unwrap()[0].size() < 150_000, "{kind}");
        }
    }
}

#[test]
fn a_sliding_frame_keeps_no_batch_alive() {
    let texts = StringViewArray::from_iter_values((0..600).map(|row| format!("{row:0100}")));
    let buffer = texts.data_buffers()[0].clone();
    let call = Call::new("uniform_sample", vec![column(texts), constant(1)]);
    let mut accumulator = call.function.create_sliding_accumulator().unwrap();
    let users = buffer.strong_count();
    call.batches(1).iter().for_each(|row| accumulator.update_batch(row).unwrap());
    assert_eq!(buffer.strong_count(), users);
    assert!((600 * 100..600 * 250).contains(&accumulator.size()), "{}", accumulator.size());
}

#[test]
fn memory_follows_what_is_kept_and_is_given_back() {
    let (values, groups) = (
        column(Int64Array::from_iter_values(0..3000)),
        (0..3000).map(|row| row / 3).collect::<Vec<_>>(),
    );
    let filled = |size: i64| {
        let call = Call::new("uniform_sample", vec![values.clone(), constant(size)]);
        let mut accumulator = call.function.create_groups_accumulator().unwrap();
        let odd_groups = BooleanArray::from_iter(groups.iter().map(|group| group % 2 == 1));
        accumulator.update_batch(&call.batches(3000)[0], &groups, Some(&odd_groups), 1000).unwrap();
        accumulator
    };
    let mut huge = filled(10_000_000);
    let full = huge.size();
    assert_eq!(full, filled(5).size());
    let mut samples = lists(&huge.evaluate(EmitTo::First(900)).unwrap());
    assert!(huge.size() < full / 4);
    samples.extend(lists(&huge.evaluate(EmitTo::All).unwrap()));
    assert!(huge.size() < 2000);
    for (group, mut sample) in (0..).zip(samples) {
        sample.sort_unstable();
        assert_eq!(sample, (3 * group..3 * group + 3 * (group % 2)).collect::<Vec<_>>());
    }
}

/// What is held rises and falls many times, by far more than the limit in all.
#[tokio::test]
async fn a_long_input_needs_no_more_memory() {
    let ctx = Layout { memory: Some(2 << 20), ..Layout::of(1, 1024) }.session();
    let rows = "SELECT value, repeat('x', 100) || value AS text FROM range(200000)";
    for call in [
        "window_sample(text, value, 999999, 20)",
        "distinct_window_sample(text, value, 999999, 20)",
        "weighted_sample(text, pow(1.001, value), 20)",
    ] {
        assert_eq!(text(&ctx, &format!("SELECT array_length({call}) FROM ({rows})")).await, ["20"]);
    }
}

#[tokio::test]
async fn many_groups_spill_and_lose_nothing() {
    let ctx = Layout { memory: Some(12 << 20), ..Layout::of(2, 1024) }.session();
    let samples = "SELECT uniform_sample('text of value ' || value, 5) s FROM range(200000) GROUP BY value * 7919 % 100000";
    let sql = format!("SELECT count(*), sum(array_length(s)) FROM ({samples})");
    assert_eq!(text(&ctx, &sql).await, ["100000 200000"]);
    assert!(has_metric(&ctx, &sql, "spill_count").await);
}

/// The texts' views alone are 1.3 MB, which a spool could hold. Their bytes are 80 MB.
#[tokio::test]
async fn a_spool_counts_the_bytes_behind_views() {
    let ctx = Layout { memory: Some(40 << 20), ..Layout::of(1, 1024) }.session();
    let texts = "arrow_cast(repeat('x', 1000) || value, 'Utf8View')";
    let source = format!("(SELECT unnest([value]) AS id, {texts} AS text FROM range(80000))");
    let sql = format!("EXPLAIN ANALYZE SELECT max(text), max(id) FROM split_rows({source}, 2)");
    let plan = text(&ctx, &sql).await.concat();
    let quota = plan.lines().find(|line| line.contains("QuotaExec")).unwrap();
    assert!(quota.contains("spill_count=1"), "{quota}");
}
