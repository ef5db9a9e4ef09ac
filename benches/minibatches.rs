//! The stream samplers beside drawing a priority for every row.

use std::collections::BinaryHeap;
use std::process::ExitCode;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch};
use datafusion::arrow::datatypes::Int64Type;
use datafusion_sampling::TimeWindow;
use datafusion_sampling::stream::{Scope, StreamSampler};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use support::{Targets, best_of, seconds};

mod support;

const WINDOW: u64 = 100_000_000;
const BATCH: usize = 1_000_000;
/// Two windows of ordinary batches, so that rows expire in half of them.
const BATCHES: usize = 200;

/// A stream whose time is its row number. Each batch is made just before it is pushed, untimed.
fn time_pushes(batch_rows: usize, batches: usize, mut push: impl FnMut(&RecordBatch)) -> f64 {
    let values: ArrayRef = Arc::new(Int64Array::from_iter_values(0..batch_rows as i64));
    let timed = |number: usize| {
        let first = (number * batch_rows) as i64;
        let times: ArrayRef =
            Arc::new(Int64Array::from_iter_values(first..first + batch_rows as i64));
        let batch =
            RecordBatch::try_from_iter([("value", Arc::clone(&values)), ("time", times)]).unwrap();
        seconds(|| push(&batch))
    };
    (0..batches).map(timed).sum::<f64>() / batches as f64
}

fn time_sampler(
    scope: &Scope,
    with_replacement: bool,
    size: usize,
    batch_rows: usize,
    batches: usize,
) -> f64 {
    let mut sampler = None;
    let builder = |batch: &RecordBatch| {
        StreamSampler::builder(batch.schema(), size, scope.clone())
            .with_replacement(with_replacement)
            .seed(1)
    };
    let time = time_pushes(batch_rows, batches, |batch| {
        sampler.get_or_insert_with(|| builder(batch).build().unwrap()).push(batch).unwrap()
    });
    assert_eq!(sampler.unwrap().sample().unwrap().num_rows(), size);
    time
}

/// The least that a priority per row costs: draw it, and keep the 100 smallest. Nothing expires.
fn time_priorities(priority: impl Fn(f64) -> f64) -> f64 {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    let mut smallest = BinaryHeap::from(vec![(u64::MAX, 0); 100]);
    let time = time_pushes(BATCH, 50, |batch| {
        let values = batch.column(0).as_primitive::<Int64Type>().values();
        let mut threshold = smallest.peek().unwrap().0;
        for row in 0..batch.num_rows() {
            let key = priority(random.random()).to_bits();
            if key < threshold {
                *smallest.peek_mut().unwrap() = (key, values[row]);
                threshold = smallest.peek().unwrap().0;
            }
        }
    });
    std::hint::black_box(smallest);
    time
}

fn main() -> ExitCode {
    let scopes = [
        ("whole stream", Scope::whole_stream(), &[false, true][..], true),
        ("last rows", Scope::last_rows(WINDOW), &[false, true], true),
        ("time window", Scope::time(TimeWindow::integer("time", WINDOW)), &[false, true], false),
        ("window at query time", Scope::up_to_rows(WINDOW), &[false], true),
    ];
    let [exponential, uniform] = best_of(
        3,
        [&mut || time_priorities(|draw| -(1.0 - draw).ln()), &mut || time_priorities(|draw| draw)],
    );
    println!(
        "a priority per row: {:.0} us a batch; a bare uniform draw per row: {:.0} us",
        exponential * 1e6,
        uniform * 1e6
    );

    let mut targets = Targets::default();
    for (name, scope, replacements, ignores_batch_size) in &scopes {
        for &replace in *replacements {
            let [time] = best_of(3, [&mut || time_sampler(scope, replace, 100, BATCH, BATCHES)]);
            let form = if replace { "with" } else { "without" };
            println!(
                "{name}, {form} replacement: {:.1} us a batch, {:.0}x the uniform draw",
                time * 1e6,
                uniform / time
            );
            targets.at_least("  speed-up over a priority per row", exponential / time, 20.0);
            if *ignores_batch_size {
                let [small, large] =
                    [BATCH, 10 * BATCH].map(|rows| time_reused(scope, replace, rows));
                targets.at_most("  ten times the batch", large / small, 2.0);
            }
        }
    }
    for (name, scope, ..) in &scopes[2..] {
        let on = |threads| {
            let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
            pool.install(|| time_sampler(scope, false, 100_000, BATCH, 20))
        };
        let [one, two] = best_of(3, [&mut || on(1), &mut || on(2)]);
        println!(
            "{name}, size 100,000: {:.1} ms a batch on one thread, {:.1} on two: {:.2}x (aim 1.5)",
            one * 1e3,
            two * 1e3,
            one / two
        );
    }
    targets.finish()
}

/// Pushes one batch over and over, so that making batches does not empty the caches in between.
fn time_reused(scope: &Scope, with_replacement: bool, batch_rows: usize) -> f64 {
    let batch = RecordBatch::try_from_iter([(
        "value",
        Arc::new(Int64Array::from_iter_values(0..batch_rows as i64)) as ArrayRef,
    )])
    .unwrap();
    let mut seed = 0;
    let mut run = || {
        seed += 1;
        let builder = StreamSampler::builder(batch.schema(), 100, scope.clone());
        let mut sampler = builder.with_replacement(with_replacement).seed(seed).build().unwrap();
        seconds(|| (0..BATCHES).for_each(|_| sampler.push(&batch).unwrap()))
    };
    best_of(20, [&mut run])[0]
}
