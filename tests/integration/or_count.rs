//! The OR count's guarantee, and DirectSample against reading every bit.

use datafusion::arrow::array::{BinaryArray, BooleanArray, Int64Array};
use datafusion::common::ScalarValue;
use rand::RngExt;

use crate::support::calls::{Call, column, constant};
use crate::support::random;

#[test]
fn misses_no_more_often_than_delta() {
    const ONES: i64 = 6000;
    const SEEDS: i64 = 200;
    let mut random = random(1);
    let patterns: [(_, Vec<i64>); 3] = [
        ("dense", (0..ONES).collect()),
        ("strided", (0..ONES).map(|index| index << 20).collect()),
        ("sparse", (0..ONES).map(|_| random.random_range(0..=1 << 60)).collect()),
    ];
    for (pattern, positions) in patterns {
        for (epsilon, delta) in [(0.3, 0.2), (0.6, 0.01)] {
            let input = [
                column(Int64Array::from(positions.clone())),
                column(BooleanArray::from(vec![true; ONES as usize])),
            ];
            let error = |seed: i64| {
                let call = Call::new(
                    "approx_or_count",
                    [&input[..], &[constant(epsilon), constant(delta), constant(seed)]].concat(),
                );
                let ScalarValue::Int64(Some(count)) = call.over(&call.batches(2000)) else {
                    panic!("no count")
                };
                (count as f64 / ONES as f64 - 1.0).abs()
            };
            let errors: Vec<f64> = (0..SEEDS).map(error).collect();
            assert!(errors.iter().any(|error| *error > 0.0), "the counts must be estimates");
            let misses = errors.iter().filter(|error| **error > epsilon).count();
            assert!(
                misses as f64 <= delta * SEEDS as f64,
                "{pattern}: {misses} misses at epsilon {epsilon}"
            );
        }
    }
}

#[test]
fn packed_bits_give_the_state_of_single_bits() {
    let mut random = random(2);
    for seed in 0..12 {
        let streams: Vec<(i64, Vec<u8>)> = (0..6)
            .map(|_| {
                let (length, start) = (
                    random.random_range(0..900),
                    random.random_range(0..9000) + (seed % 2) * ((1 << 60) - 20_000),
                );
                (
                    start,
                    (0..length).map(|_| random.random::<u8>() & random.random::<u8>()).collect(),
                )
            })
            .collect();
        let bits = streams.iter().flat_map(|(start, bytes)| {
            (0..bytes.len() * 8)
                .map(move |bit| (start + bit as i64, bytes[bit / 8] >> (bit % 8) & 1 == 1))
        });
        let (positions, ones): (Vec<i64>, Vec<bool>) = bits.unzip();
        let single = [column(Int64Array::from(positions)), column(BooleanArray::from(ones))];
        let packed = [
            column(Int64Array::from_iter_values(streams.iter().map(|(start, _)| *start))),
            column(BinaryArray::from_iter_values(streams.iter().map(|(_, bytes)| bytes))),
        ];
        let [single, packed] = [single, packed].map(|input| {
            let call = Call::new(
                "approx_or_count_state",
                [&input[..], &[constant(0.8), constant(0.01), constant(seed)]].concat(),
            );
            call.over(&call.batches(1000))
        });
        assert!(single == packed, "seed {seed}");
    }
}
