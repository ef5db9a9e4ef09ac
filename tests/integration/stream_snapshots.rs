//! Stream samplers and estimators across a restart, a wrong time and wide rows.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, StringArray};
use datafusion_sampling::TimeWindow;
use datafusion_sampling::stream::{
    Scope, Statistic, StreamSampler, StreamSamplerBuilder, WindowEstimator, WindowEstimatorBuilder,
};
use rand::RngExt;

use crate::fixtures::FOLDER;
use crate::support::sql::{assert_fails, integers, texts};
use crate::support::{batch, int64, random};

/// Each row is also an edge that no other row is.
pub fn rows(range: Range<i64>) -> RecordBatch {
    let words =
        range.clone().map(|row| (row % 11 != 0).then(|| format!("word {}", row * row % 13)));
    batch([
        ("id", int64(range.clone())),
        ("word", Arc::new(words.collect::<StringArray>())),
        ("time", int64(range.clone().map(|row| row / 3 + row / 400 * 50))),
        ("from", int64(range.clone().map(|row| row % 61))),
        ("to", int64(range.map(|row| (row + 1 + row / 61 % 30) % 61))),
    ])
}

pub fn samplers() -> Vec<(String, StreamSamplerBuilder)> {
    let scopes = [
        ("whole_stream", Scope::whole_stream(), [false, true]),
        ("last_rows", Scope::last_rows(70), [false, true]),
        ("time", Scope::time(TimeWindow::integer("time", 30)), [false, true]),
        ("up_to_rows", Scope::up_to_rows(90), [false; 2]),
        ("recent_steps", Scope::recent_steps([(10, 0.5), (100, 1.0)]), [true; 2]),
    ];
    let builders = scopes.into_iter().flat_map(|(name, scope, replacements)| {
        replacements.map(|replaces| {
            let builder = StreamSampler::builder(rows(0..0).schema(), 5, scope.clone());
            (
                format!("{name}{}", if replaces { "_replaced" } else { "" }),
                builder.with_replacement(replaces),
            )
        })
    });
    let mut builders: Vec<_> = builders.collect();
    builders.dedup_by(|a, b| a.0 == b.0);
    builders
}

pub fn estimators() -> Vec<(String, WindowEstimatorBuilder)> {
    let statistics = [
        ("moment", Statistic::frequency_moment("word", 2.0)),
        ("triangles", Statistic::triangles("from", "to", 61)),
    ];
    let builders = statistics.into_iter().flat_map(|(name, statistic)| {
        let schema = rows(0..0).schema();
        [
            (
                format!("{name}_of_rows"),
                WindowEstimator::builder(Arc::clone(&schema), statistic.clone(), 500),
            ),
            (
                format!("{name}_of_time"),
                WindowEstimator::over_time(schema, statistic, TimeWindow::integer("time", 200)),
            ),
        ]
    });
    builders.map(|(name, builder)| (name, builder.copies(9).groups(1))).collect()
}

fn batches(seed: u64) -> Vec<RecordBatch> {
    let (mut random, mut next) = (random(seed), 0);
    let batch = |step: u32| {
        let start = next;
        next += random.random_range(0..1 << (step % 9));
        rows(start..next)
    };
    (0..40).map(batch).collect()
}

#[test]
fn a_restored_one_carries_on_exactly_as_the_original() {
    for seed in 0..3 {
        for (name, builder) in samplers() {
            let [mut steady, mut restarted] =
                [(); 2].map(|()| builder.clone().seed(seed).build().unwrap());
            for batch in batches(seed) {
                restarted = builder.clone().restore(&restarted.snapshot().unwrap()).unwrap();
                assert_eq!(restarted.sample().unwrap(), steady.sample().unwrap(), "{name}");
                assert_eq!(restarted.sample_recent(3, 20).ok(), steady.sample_recent(3, 20).ok());
                [&mut steady, &mut restarted].into_iter().for_each(|one| one.push(&batch).unwrap());
            }
        }
        for (name, builder) in estimators() {
            let [mut steady, mut restarted] =
                [(); 2].map(|()| builder.clone().seed(seed).build().unwrap());
            for batch in batches(seed) {
                restarted = builder.clone().restore(&restarted.snapshot().unwrap()).unwrap();
                assert_eq!(restarted.estimate(), steady.estimate(), "{name}");
                [&mut steady, &mut restarted].into_iter().for_each(|one| one.push(&batch).unwrap());
            }
        }
    }
    let snapshot = samplers().remove(2).1.build().unwrap().snapshot().unwrap();
    let other = StreamSampler::builder(rows(0..0).schema(), 5, Scope::last_rows(71));
    assert_fails(
        other.restore(&snapshot),
        "the snapshot has kind last_rows(70), but the builder has last_rows(71)",
    );
    assert_fails(estimators().remove(0).1.restore(&snapshot), "the wrong tag");
}

/// Each file is a snapshot of one with seed 1, after one batch of the first 1,000 [`rows`].
#[test]
fn stored_snapshots_restore() {
    let (first, second) = (rows(0..1000), rows(1000..1040));
    let stored = |name| std::fs::read(format!("{FOLDER}/stream/{name}.snapshot")).unwrap();
    for (name, builder) in samplers() {
        let mut steady = builder.clone().seed(1).build().unwrap();
        steady.push(&first).unwrap();
        let mut restored = builder.restore(&stored(name)).unwrap();
        [&mut steady, &mut restored].into_iter().for_each(|one| one.push(&second).unwrap());
        assert_eq!(restored.sample().unwrap(), steady.sample().unwrap());
    }
    for (name, builder) in estimators() {
        let mut steady = builder.clone().seed(1).build().unwrap();
        steady.push(&first).unwrap();
        let mut restored = builder.restore(&stored(name)).unwrap();
        [&mut steady, &mut restored].into_iter().for_each(|one| one.push(&second).unwrap());
        assert_eq!(restored.estimate(), steady.estimate());
    }
}

#[test]
fn a_wrong_time_is_refused_or_recovered_from() {
    let at = |times: &[i64]| batch([("time", int64(times.iter().copied()))]);
    let (window, wrong) = (TimeWindow::integer("time", 60), at(&[1001, 1_000_000]));
    let sampler =
        |window| StreamSampler::builder(wrong.schema(), 9, Scope::time(window)).build().unwrap();
    let estimator = |window| {
        WindowEstimator::over_time(wrong.schema(), Statistic::entropy("time"), window)
            .copies(5)
            .build()
            .unwrap()
    };

    let (mut rows, mut count) = (
        sampler(window.clone().max_integer_step(600)),
        estimator(window.clone().max_integer_step(600)),
    );
    for _ in 0..2 {
        assert_fails(rows.push(&wrong), "may move the clock by at most 600");
        assert_fails(count.push(&wrong), "may move the clock by at most 600");
        rows.push(&at(&[1000])).and(count.push(&at(&[1000]))).unwrap();
    }
    assert_eq!((rows.sample().unwrap().num_rows(), count.estimate().rows), (2, 2));
    rows.advance_to(9000).and(count.advance_to(9000)).unwrap();
    assert_eq!((rows.sample().unwrap().num_rows(), count.estimate().rows), (0, 0));

    let (mut rows, mut count) = (sampler(window.clone()), estimator(window));
    rows.push(&wrong).and(count.push(&wrong)).unwrap();
    assert_fails(rows.push(&at(&[1002])), "call reset_clock");
    rows.reset_clock().and(count.reset_clock()).unwrap();
    rows.push(&at(&[1002])).and(count.push(&at(&[1002]))).unwrap();
    assert_eq!(
        (integers(rows.sample().unwrap().column(0)), count.estimate().rows),
        (vec![1002], 1)
    );
}

#[test]
fn a_row_is_stored_once_however_many_draws_hold_it() {
    let row = |time, text: &str| {
        batch([("time", int64([time])), ("text", Arc::new(StringArray::from(vec![text])))])
    };
    let wide = "x".repeat(3 << 20);
    for scope in [
        Scope::time(TimeWindow::integer("time", 3)),
        Scope::last_rows(3),
        Scope::recent_steps([(2, 1.0), (3, 1.0)]),
    ] {
        let mut sampler = StreamSampler::builder(row(0, "").schema(), 1000, scope)
            .with_replacement(true)
            .build()
            .unwrap();
        for time in 0..60 {
            sampler.push(&row(time, if time < 50 { &wide } else { "short" })).unwrap();
            assert!(
                sampler.rows_stored() <= 24.min(time as usize + 1),
                "{}",
                sampler.rows_stored()
            );
            if time == 0 {
                assert_fails(sampler.sample(), "too large for one batch");
            }
        }
        assert_eq!(texts(sampler.sample().unwrap().column(1)), ["short"; 1000]);
    }
}
