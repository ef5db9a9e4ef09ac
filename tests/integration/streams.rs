//! The stream samplers: exact joint distributions, independence, and worst-case memory.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{Int64Array, RecordBatch};
use datafusion_sampling::stream::{Scope, StreamSampler};
use datafusion_sampling::{Shared, TimeWindow};
use rand::RngExt;

use crate::support::fit::{Distribution, assert_fits, both, draws, equally};
use crate::support::sql::{assert_fails, cells, integers, query, session, text};
use crate::support::{batch, int64, random};

const TRIALS: u64 = 1000;
/// Bursts and gaps, for a window of 4.
const TIMES: [i64; 17] = [0, 0, 0, 1, 2, 4, 4, 5, 6, 7, 9, 9, 9, 10, 13, 30, 31];

fn numbered(range: Range<i64>, time: impl Fn(i64) -> i64) -> RecordBatch {
    batch([("id", int64(range.clone())), ("time", int64(range.map(time)))])
}

fn sampler(size: usize, scope: &Scope, with_replacement: bool, seed: u64) -> StreamSampler {
    StreamSampler::builder(numbered(0..0, |row| row).schema(), size, scope.clone())
        .with_replacement(with_replacement)
        .seed(seed)
        .build()
        .unwrap()
}

fn ids(sample: datafusion::common::Result<RecordBatch>) -> Vec<i64> {
    integers(sample.unwrap().column(0))
}

/// Pushes the stream in batches that end at `ends`, and gives each batch's samples over the trials.
fn samples_after(
    ends: &[i64],
    trials: u64,
    make: impl Fn(u64) -> StreamSampler,
    read: impl Fn(&StreamSampler) -> Vec<Vec<i64>>,
) -> Vec<Vec<Vec<Vec<i64>>>> {
    let starts = [0].into_iter().chain(ends.iter().copied());
    let batches: Vec<_> = starts
        .zip(ends)
        .map(|(start, end)| numbered(start..*end, |row| TIMES[row as usize]))
        .collect();
    let mut samples = vec![vec![]; ends.len()];
    for seed in 0..trials {
        let mut sampler = make(seed);
        for (batch, samples) in batches.iter().zip(&mut samples) {
            sampler.push(batch).unwrap();
            samples.push(read(&sampler));
        }
    }
    samples
}

/// Checks the sample after every batch: batches of 1, of fewer rows than the sample, and of more than the window.
fn check_scope(scope: Scope, size: usize, rows: i64, start: impl Fn(i64) -> i64) {
    for with_replacement in [false, true] {
        let long = [vec![6, 13], vec![1, 11], vec![7, 8, 17], vec![14]]
            .map(|ends| ends.into_iter().map(|end: i64| end.min(rows)).collect());
        for ends in [(1..=rows).collect::<Vec<_>>(), (2..=rows).step_by(2).collect()]
            .into_iter()
            .chain(long)
        {
            let samples = samples_after(
                &ends,
                TRIALS,
                |seed| sampler(size, &scope, with_replacement, seed),
                |sampler| vec![ids(sampler.sample())],
            );
            for (end, samples) in ends.iter().zip(samples) {
                let what = format!(
                    "{scope:?} after {end} of {ends:?}, with replacement {with_replacement}"
                );
                assert_fits(
                    &what,
                    &draws(&equally(start(*end)..*end), size, with_replacement),
                    samples.concat(),
                );
            }
        }
    }
}

#[test]
fn whole_stream_is_exact() {
    check_scope(Scope::whole_stream(), 3, 5, |_| 0);
}

#[test]
fn last_rows_are_exact_at_every_offset() {
    check_scope(Scope::last_rows(4), 3, 14, |end| (end - 4).max(0));
}

#[test]
fn time_windows_are_exact_through_bursts_and_gaps() {
    let start = |end: i64| {
        TIMES.iter().position(|time| *time > TIMES[end as usize - 1] - 4).unwrap() as i64
    };
    check_scope(Scope::time(TimeWindow::integer("time", 4)), 3, 17, start);
}

/// Long enough for large buckets to straddle the window's start. Each draw is one trial.
#[test]
fn time_windows_are_uniform_wherever_they_cut_a_bucket() {
    let mut sampler = sampler(20_000, &Scope::time(TimeWindow::integer("time", 50)), true, 1);
    let mut end = 0;
    for rows in [70, 1, 1, 9, 20, 3, 64, 5, 11] {
        sampler.push(&numbered(end..end + rows, |row| row)).unwrap();
        end += rows;
        assert_fits(
            "after a batch",
            &draws(&equally(end - 50..end), 1, true),
            ids(sampler.sample()).into_iter().map(|id| vec![id]),
        );
    }
    for now in (end..end + 48).step_by(5) {
        sampler.advance_to(now).unwrap();
        assert_fits(
            "after the clock moved",
            &draws(&equally(now - 49..end), 1, true),
            ids(sampler.sample()).into_iter().map(|id| vec![id]),
        );
    }
    sampler.advance_to(end + 49).unwrap();
    assert_eq!((sampler.sample().unwrap().num_rows(), sampler.rows_stored()), (0, 0));
}

/// The paper's own insert fails this with six rows in batches of 1, 2 or 3.
#[test]
fn any_size_and_window_is_exact() {
    let questions = [(2, 6), (2, 5), (1, 4), (2, 3), (2, 2), (2, 1)];
    for ends in [vec![1, 2, 3, 4, 5, 6, 7, 8], vec![2, 4, 6], vec![3, 6, 9], vec![9, 10, 17]] {
        let read = |sampler: &StreamSampler| {
            questions.map(|(size, window)| ids(sampler.sample_recent(size, window as u64))).into()
        };
        for (end, samples) in ends.iter().zip(samples_after(
            &ends,
            TRIALS,
            |seed| sampler(2, &Scope::up_to_rows(6), false, seed),
            read,
        )) {
            for (index, (size, window)) in questions.into_iter().enumerate() {
                let expected = draws(&equally((end - window).max(0)..*end), size, false);
                assert_fits(
                    &format!("{size} of {window} after {end} of {ends:?}"),
                    &expected,
                    samples.iter().map(|answers| answers[index].clone()),
                );
            }
        }
    }
}

#[test]
fn long_streams_are_uniform() {
    for (scope, window) in [
        (Scope::whole_stream(), 300_000),
        (Scope::last_rows(200_000), 200_000),
        (Scope::up_to_rows(200_000), 200_000),
    ] {
        let mut sampler = sampler(10_000, &scope, false, 1);
        [0..70_000, 70_000..70_003, 70_003..290_000, 290_000..300_000]
            .into_iter()
            .for_each(|range| sampler.push(&numbered(range, |row| row)).unwrap());
        let sample = ids(sampler.sample());
        assert_eq!(sample.iter().collect::<std::collections::HashSet<_>>().len(), 10_000);
        assert_fits(
            "stretches",
            &draws(&[1.0; 50], 1, true),
            sample.into_iter().map(|id| vec![(299_999 - id) * 50 / window]),
        );
    }
}

/// Small batches late in a stream enter by skips, and not by a pass over the sample.
#[test]
fn skips_are_exact() {
    let batches: Vec<_> = std::iter::once(0..48)
        .chain((48..96).step_by(2).map(|row| row..row + 2))
        .map(|range| numbered(range, |row| row))
        .collect();
    let trial = |seed| {
        let mut sampler = sampler(2, &Scope::whole_stream(), false, seed);
        batches.iter().for_each(|batch| sampler.push(batch).unwrap());
        ids(sampler.sample()).into_iter().map(|id| id / 24).collect()
    };
    let pairs = draws(&[1.0; 4], 2, true)
        .into_keys()
        .map(|pair| (pair.clone(), (24.0 - f64::from(pair[0] == pair[1])) / 95.0 / 4.0));
    assert_fits("quarters", &pairs.collect(), (0..5 * TRIALS).map(trial));
}

#[test]
fn windows_that_do_not_overlap_are_independent() {
    let time = Scope::time(TimeWindow::integer("time", 3));
    let cases = [
        (Scope::last_rows(3), false),
        (Scope::last_rows(3), true),
        (Scope::up_to_rows(3), false),
        (time.clone(), false),
        (time, true),
    ];
    for (scope, with_replacement) in cases {
        let batches = [0..5, 5..6, 6..8].map(|range| numbered(range, |row| row));
        let trial = |seed| {
            let mut sampler = sampler(2, &scope, with_replacement, seed);
            let [first, _, second] = batches
                .each_ref()
                .map(|batch| sampler.push(batch).map(|()| ids(sampler.sample())).unwrap());
            [first, second].concat()
        };
        let [first, second] =
            [2..5, 5..8].map(|window| draws(&equally(window), 2, with_replacement));
        assert_fits(&format!("{scope:?}"), &both(&first, &second), (0..3 * TRIALS).map(trial));
    }
}

#[test]
fn steps_favour_recent_rows_by_their_shares() {
    let scope = Scope::recent_steps([(2, 3.0), (5, 1.0)]);
    let expected: Distribution = draws(&[0.0, 0.0, 0.05, 0.05, 0.05, 0.425, 0.425], 2, true);
    let samples = samples_after(
        &[3, 7],
        4 * TRIALS,
        |seed| sampler(2, &scope, true, seed),
        |sampler| vec![ids(sampler.sample())],
    );
    assert_fits("steps", &expected, samples[1].concat());
}

#[test]
fn memory_stays_within_its_bound_at_every_step() {
    const SIZE: usize = 8;
    for with_replacement in [false, true] {
        let scopes = [
            Scope::whole_stream(),
            Scope::last_rows(1000),
            Scope::time(TimeWindow::integer("time", 20)),
        ];
        let mut samplers = scopes.map(|scope| sampler(SIZE, &scope, with_replacement, 1));
        let (mut random, mut times) = (random(1), vec![]);
        for _ in 0..600 {
            let now = times.last().unwrap_or(&0) + [0, 0, 1, 1, 3, 50][random.random_range(0..6)];
            let first = times.len() as i64;
            times.resize(times.len() + [1, 1, 2, 7, 300, 5000][random.random_range(0..6)], now);
            let active = times.len() - times.partition_point(|time| *time <= now - 20);
            // Twice what is held, since the store compacts lazily. A cover has two buckets of each size.
            let bounds = [2 * SIZE, 4 * SIZE, 2 * SIZE * (2 * active.ilog2() as usize + 3)];
            for (sampler, bound) in samplers.iter_mut().zip(bounds) {
                sampler.push(&numbered(first..times.len() as i64, |_| now)).unwrap();
                assert!(
                    sampler.rows_stored() <= bound,
                    "{} rows for a bound of {bound}",
                    sampler.rows_stored()
                );
            }
        }
    }
}

#[test]
fn threads_do_not_change_a_seeded_sample() {
    for scope in [Scope::time(TimeWindow::integer("time", 30_000)), Scope::up_to_rows(60_000)] {
        let on = |threads| {
            rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap().install(|| {
                let mut sampler = sampler(5000, &scope, false, 1);
                (0..3).for_each(|step| {
                    sampler.push(&numbered(step * 25_000..(step + 1) * 25_000, |row| row)).unwrap()
                });
                ids(sampler.sample())
            })
        };
        assert!(on(1) == on(4));
    }
}

#[test]
fn a_refused_batch_changes_nothing() {
    let scope = Scope::time(TimeWindow::integer("time", 100));
    let [mut troubled, mut calm] = [(); 2].map(|()| sampler(5, &scope, false, 1));
    for sampler in [&mut troubled, &mut calm] {
        sampler.push(&numbered(0..50, |row| row)).unwrap();
    }
    assert_fails(troubled.push(&numbered(48..60, |row| row)), "time goes back from 49 to 48");
    assert_fails(
        troubled.push(&numbered(50..60, |row| 200 - row)),
        "time goes back from 150 to 149",
    );
    assert_fails(troubled.advance_to(3), "time goes back from 49 to 3");
    assert_fails(
        troubled.push(&batch([("id", int64([1]))])),
        "the batch has the columns (id Int64), but must have (id Int64, time Int64)",
    );
    troubled
        .push(&batch([("id", int64([-1])), ("time", Arc::new(Int64Array::new_null(1)))]))
        .unwrap();
    let [troubled, calm] = [troubled, calm].map(|mut sampler| {
        sampler.push(&numbered(50..120, |row| row)).map(|()| ids(sampler.sample())).unwrap()
    });
    assert_eq!(troubled, calm);
}

#[test]
fn bad_settings_are_refused() {
    let build = |size, scope, replace| {
        StreamSampler::builder(numbered(0..0, |row| row).schema(), size, scope)
            .with_replacement(replace)
            .build()
    };
    assert_fails(build(0, Scope::whole_stream(), false), "size is 0");
    assert_fails(build(1, Scope::last_rows(0), false), "the window has 0 rows");
    assert_fails(build(1, Scope::up_to_rows(9), true), "without replacement only");
    assert_fails(build(1, Scope::recent_steps([(9, 1.0)]), false), "with replacement only");
    assert_fails(build(1, Scope::recent_steps([(9, f64::NAN)]), true), "shares are [NaN]");
    assert_fails(
        build(1, Scope::time(TimeWindow::integer("at", 1)), true),
        "the time column is 'at'",
    );
    assert_fails(
        build(1, Scope::time(TimeWindow::duration("time", std::time::Duration::MAX)), true),
        "use TimeWindow::integer",
    );
    assert_fails(
        build(2, Scope::up_to_rows(9), false).unwrap().sample_recent(2, 10),
        "the limits are 2 of the last 9",
    );
    assert_fails(
        build(2, Scope::last_rows(9), false).unwrap().sample_recent(1, 1),
        "Scope::up_to_rows",
    );
    assert_fails(build(2, Scope::last_rows(u64::MAX), false).unwrap().advance_to(1), "Scope::time");
}

#[tokio::test(flavor = "multi_thread")]
async fn sql_reads_a_sample_while_batches_arrive() {
    let (ctx, rows) = (session(), crate::rows::table_rows(0..4000).await);
    let shared = Shared::new(
        StreamSampler::builder(rows.schema(), 10, Scope::up_to_rows(100)).seed(1).build().unwrap(),
    );
    ctx.register_table("recent", shared.table().unwrap()).unwrap();
    ctx.register_table("newest", shared.table_of(|sampler| sampler.sample_recent(5, 3)).unwrap())
        .unwrap();
    assert_eq!(text(&ctx, "SELECT count(*) FROM recent").await, ["0"]);
    shared.push(rows.slice(0, 20)).await.unwrap();
    let (feeder, rest) = (shared.clone(), rows.clone());
    let feeding = tokio::spawn(async move {
        for start in (20..4000).step_by(20) {
            feeder.push(rest.slice(start, 20)).await.unwrap();
        }
    });
    for _ in 0..10 {
        assert_eq!(
            text(&ctx, "SELECT count(DISTINCT id), max(id) - min(id) < 100 FROM recent").await,
            ["10 true"]
        );
    }
    feeding.await.unwrap();
    assert_eq!(
        cells(&query(&ctx, "SELECT * FROM newest ORDER BY id").await),
        cells(&rows.slice(3997, 3))
    );
}
