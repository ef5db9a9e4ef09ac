//! A site in steady state beside the aggregate that keeps the same state.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BooleanArray, Float64Array, Int64Array, RecordBatch};
use datafusion_sampling::TimeWindow;
use datafusion_sampling::live::Protocol;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::network::Network;
use crate::support::calls::{Argument, Call, constant};
use crate::support::{Targets, best_of, seconds};

const ROWS: usize = 40_000_000;
const BATCH: usize = 8192;
const SIZE: usize = 100;

pub fn run(targets: &mut Targets) {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    let columns: [(_, ArrayRef); 4] = [
        (
            "value",
            Arc::new(Int64Array::from_iter_values(
                (0..ROWS).map(|_| random.random_range(0..5_000_000)),
            )),
        ),
        (
            "weight",
            Arc::new(Float64Array::from_iter_values(
                (0..ROWS).map(|_| random.random_range(1.0..100.0)),
            )),
        ),
        ("id", Arc::new(Int64Array::from_iter_values(0..ROWS as i64))),
        ("bit", Arc::new(BooleanArray::from_iter((0..ROWS).map(|_| random.random_bool(0.5))))),
    ];
    let all = RecordBatch::try_from_iter(columns).unwrap();
    let batches: Vec<_> =
        (0..ROWS).step_by(BATCH).map(|start| all.slice(start, BATCH.min(ROWS - start))).collect();
    let [value, weight, id, bit] =
        [0, 1, 2, 3].map(|index| Argument::Column(Arc::clone(all.column(index))));
    let (schema, size, width) = (all.schema(), constant(SIZE as i64), ROWS as u64 / 4);
    let cases = [
        (
            "distinct_sample",
            vec![value.clone(), size.clone()],
            Protocol::distinct(all.schema(), SIZE).columns(["value"]),
        ),
        (
            "distinct_window_sample",
            vec![value.clone(), id.clone(), constant(width), size.clone()],
            Protocol::distinct_window(all.schema(), SIZE, TimeWindow::integer("id", width))
                .columns(["value"]),
        ),
        (
            "weighted_sample",
            vec![value.clone(), weight, size, id],
            Protocol::weighted(all.schema(), SIZE, "weight").columns(["value"]).row_id(["id"]),
        ),
        (
            "approx_or_count",
            vec![value, bit],
            Protocol::or_count(schema, "value", "bit", 0.05, 0.05),
        ),
    ];
    // The first half of the stream brings each to its steady state. Only the second is timed.
    let half = batches.len() / 2;
    for (name, arguments, protocol) in cases {
        let aggregate = |name: &str| {
            let call = Call::new(name, arguments.clone());
            let (batches, mut accumulator) =
                (call.batches(BATCH), call.function.create_accumulator().unwrap());
            let mut feed = |batches: &[Vec<ArrayRef>]| {
                batches.iter().for_each(|batch| accumulator.update_batch(batch).unwrap())
            };
            feed(&batches[..half]);
            seconds(|| feed(&batches[half..]))
        };
        let mut site = || {
            let mut network = Network::new(&protocol, 1);
            batches[..half].iter().for_each(|batch| network.push(0, batch));
            network.coordinator_seconds = 0.0;
            seconds(|| batches[half..].iter().for_each(|batch| network.push(0, batch)))
                - network.coordinator_seconds
        };
        let [plain, state, site] = best_of(
            7,
            [&mut || aggregate(name), &mut || aggregate(&format!("{name}_state")), &mut site],
        );
        println!(
            "site of {name}: {:.2} ns a row, {:.2} of the plain aggregate's speed",
            site * 2e9 / ROWS as f64,
            plain / site
        );
        targets.at_least("  share of the _state aggregate's speed", state / site, 0.8);
    }
}
