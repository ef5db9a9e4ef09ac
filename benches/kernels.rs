//! The accumulators alone, over batches in memory.

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use datafusion::arrow::array::{
    BooleanArray, DictionaryArray, Float64Array, Int32Array, Int64Array, StringViewArray,
};
use datafusion::logical_expr::EmitTo;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use support::calls::{Call, column, constant};

mod support;

const ROWS: usize = 8_000_000;
const BATCH: usize = 8192;
const GROUPS: usize = 25_000;

fn kernels(criterion: &mut Criterion) {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    let numbers: Vec<i64> = (0..ROWS).map(|_| random.random_range(0..1_000_000)).collect();
    let integers = column(Int64Array::from(numbers.clone()));
    let few = column(Int64Array::from_iter_values(numbers.iter().map(|number| number % 100)));
    let ascending = column(Int64Array::from_iter_values(0..ROWS as i64));
    let descending = column(Int64Array::from_iter_values((0..ROWS as i64).rev()));
    let weights =
        column(Float64Array::from_iter_values((0..ROWS).map(|_| random.random_range(1.0..100.0))));
    let texts = StringViewArray::from_iter_values(
        numbers.iter().map(|number| format!("visitor number {number}")),
    );
    let codes = Int32Array::from_iter_values(numbers.iter().map(|number| (number % 4000) as i32));
    let dictionary = column(DictionaryArray::new(codes, std::sync::Arc::new(texts.slice(0, 4000))));
    let bits = column(BooleanArray::from_iter((0..ROWS).map(|_| random.random_bool(0.5))));
    let groups: Vec<usize> = (0..ROWS).map(|_| random.random_range(0..GROUPS)).collect();

    let (size, width) = (constant(1000), constant(ROWS as i64 / 2));
    let call = |name, arguments: &[&support::calls::Argument]| {
        Call::new(name, arguments.iter().copied().cloned().collect())
    };
    let alone = [
        ("uniform", call("uniform_sample", &[&integers, &size])),
        ("uniform by row_id", call("uniform_sample", &[&integers, &size, &ascending])),
        ("weighted", call("weighted_sample", &[&integers, &weights, &size])),
        ("weighted by row_id", call("weighted_sample", &[&integers, &weights, &size, &ascending])),
        ("distinct integers", call("distinct_sample", &[&integers, &size])),
        ("distinct, 100 values", call("distinct_sample", &[&few, &size])),
        ("distinct text", call("distinct_sample", &[&column(texts), &size])),
        ("distinct dictionary", call("distinct_sample", &[&dictionary, &size])),
        ("window ascending", call("window_sample", &[&integers, &ascending, &width, &size])),
        ("window descending", call("window_sample", &[&integers, &descending, &width, &size])),
        ("window shuffled", call("window_sample", &[&integers, &integers, &width, &size])),
        (
            "distinct window ascending",
            call("distinct_window_sample", &[&integers, &ascending, &width, &size]),
        ),
        ("or count", call("approx_or_count", &[&integers, &bits])),
    ];
    let size = constant(10);
    let grouped = [
        ("grouped uniform", call("uniform_sample", &[&integers, &size])),
        ("grouped weighted", call("weighted_sample", &[&integers, &weights, &size])),
        ("grouped distinct", call("distinct_sample", &[&integers, &size])),
        (
            "grouped window ascending",
            call("window_sample", &[&integers, &ascending, &width, &size]),
        ),
    ];

    let mut group = criterion.benchmark_group("kernels");
    group.throughput(Throughput::Elements(ROWS as u64)).sample_size(10);
    for (name, call) in alone {
        let batches = call.batches(BATCH);
        group.bench_function(name, |bencher| bencher.iter(|| call.over(&batches)));
    }
    for (name, call) in grouped {
        let batches = call.batches(BATCH);
        let run = || {
            let mut accumulator = call.function.create_groups_accumulator().unwrap();
            for (batch, groups) in batches.iter().zip(groups.chunks(BATCH)) {
                accumulator.update_batch(batch, groups, None, GROUPS).unwrap();
            }
            accumulator.evaluate(EmitTo::All).unwrap()
        };
        group.bench_function(name, |bencher| bencher.iter(run));
    }
}

criterion_group!(benches, kernels);
criterion_main!(benches);
