//! DirectSample beside the bit-by-bit method, on 10^9 bits of which 30% are ones: Table 2 of Xu,
//! "Boosting the Basic Counting on Distributed Streams".

use std::process::ExitCode;

use datafusion::arrow::array::{Int64Array, LargeBinaryArray};
use datafusion::common::ScalarValue;
use hashbrown::HashSet;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use support::calls::{Call, column, constant};
use support::{Targets, best_of, seconds};

mod support;

const BITS: usize = 1_000_000_000;
const PRIME: u64 = (1 << 61) - 1;
const PAPER: [(f64, f64); 6] =
    [(0.01, 5.0), (0.02, 10.0), (0.05, 33.0), (0.1, 152.0), (0.2, 286.0), (0.5, 1923.0)];

/// Coordinated adaptive sampling that hashes every 1. With `by_word` it finds them with a
/// count-trailing-zeros instruction, and without, it tests each bit as the paper's baseline does.
fn scan(words: &[u64], capacity: usize, by_word: bool) -> f64 {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(2);
    let [step, offset] = [(); 2].map(|()| u128::from(random.random_range(1..PRIME)));
    let hash = |position: u64| {
        let wide = u128::from(position) * step + offset;
        let folded = (wide >> 61) as u64 + (wide as u64 & PRIME);
        if folded >= PRIME { folded - PRIME } else { folded }
    };
    let (mut sample, mut level) = (HashSet::new(), 0);
    let mut add = |position: usize| {
        if hash(position as u64) < PRIME >> level && sample.insert(position as u64) {
            while sample.len() > capacity {
                level += 1;
                sample.retain(|kept| hash(*kept) < PRIME >> level);
            }
        }
    };
    for (index, mut word) in words.iter().copied().enumerate() {
        if by_word {
            while word != 0 {
                add(index * 64 + word.trailing_zeros() as usize);
                word &= word - 1;
            }
        } else {
            (0..64).filter(|bit| word >> bit & 1 == 1).for_each(|bit| add(index * 64 + bit));
        }
    }
    (sample.len() << level) as f64
}

fn main() -> ExitCode {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    let mut word =
        |_| (0..64).fold(0, |word, bit| word | u64::from(random.random_bool(0.3)) << bit);
    let words: Vec<u64> = (0..BITS / 64).map(&mut word).collect();
    let ones = words.iter().map(|word| f64::from(word.count_ones())).sum::<f64>();
    let bytes: Vec<u8> = words.iter().flat_map(|word| word.to_le_bytes()).collect();
    let stream =
        [column(Int64Array::from(vec![0])), column(LargeBinaryArray::from_vec(vec![&bytes]))];

    let mut targets = Targets::default();
    for (epsilon, paper) in PAPER {
        // This delta gives one instance with the paper's capacity.
        let capacity = 60.0 / (epsilon * epsilon);
        let delta = (16.0 / (epsilon * epsilon) + 2.0) / capacity;
        let call = Call::new(
            "approx_or_count",
            [&stream[..], &[constant(epsilon), constant(delta)]].concat(),
        );
        let batches = call.batches(1);
        let direct = || match call.over(&batches) {
            ScalarValue::Int64(Some(count)) => count as f64,
            other => panic!("the count is {other}"),
        };
        let checked = |count: f64| {
            assert!((count / ones - 1.0).abs() < epsilon, "{count} is not near {ones}")
        };
        let [jumping] = best_of(10, [&mut || seconds(|| checked(direct()))]);
        let scanning = |by_word| seconds(|| checked(scan(&words, capacity as usize, by_word)));
        let [by_bit, by_word] = best_of(2, [&mut || scanning(false), &mut || scanning(true)]);
        println!(
            "epsilon {epsilon}: DirectSample {:.3} ms, by bit {:.0} ms, by word {:.0} ms ({:.0}x)",
            jumping * 1e3,
            by_bit * 1e3,
            by_word * 1e3,
            by_word / jumping
        );
        targets.at_least("  speed-up over bit by bit", by_bit / jumping, paper);
    }
    targets.finish()
}
