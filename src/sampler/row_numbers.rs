//! Choosing rows by their number in a table, without looking at them.
//!
//! Seeded queries depend on every draw here, so none comes from a generator that may change.

use std::ops::Range;

use hashbrown::HashSet;

use super::priority::unit;
use super::random::{Purpose, derive, fold};
use super::skip::Skip;

/// Coins are tossed in runs with a generator each, so that any range can be decided alone.
const TOSSES_PER_RUN: u64 = 4096;
/// Above this chance, a hash for each toss is cheaper than a logarithm for each win.
const CHANCE_FOR_SKIPPING: f64 = 1.0 / 16.0;

fn counter_stream(key: u64) -> impl FnMut() -> u64 {
    let mut counter = 0;
    move || {
        counter += 1;
        derive(key, counter)
    }
}

/// An exactly uniform number below `bound`, by Lemire's multiply-and-reject.
fn below(bound: u64, draw: &mut impl FnMut() -> u64) -> u64 {
    loop {
        let product = u128::from(draw()) * u128::from(bound);
        if product as u64 >= bound || product as u64 >= bound.wrapping_neg() % bound {
            return (product >> 64) as u64;
        }
    }
}

/// A uniform sample of `size` row numbers below `rows`, ascending, in O(size log size).
pub fn uniform_rows(rows: u64, size: usize, with_replacement: bool, seed: u64) -> Vec<u64> {
    let mut draw = counter_stream(Purpose::RowNumbers.key(seed));
    let mut numbers: Vec<u64> = if with_replacement && rows > 0 {
        (0..size).map(|_| below(rows, &mut draw)).collect()
    } else if size as u64 >= rows {
        (0..rows).collect()
    } else {
        // Floyd's algorithm.
        let mut chosen = HashSet::with_capacity(size);
        for newest in rows - size as u64..rows {
            if !chosen.insert(below(newest + 1, &mut draw)) {
                chosen.insert(newest);
            }
        }
        chosen.into_iter().collect()
    };
    numbers.sort_unstable();
    numbers
}

vectorized! {
    /// Appends the row numbers whose draw `fold(key, number)` is at most `bound`, which should be
    /// rare.
    pub fn rows_within(numbers: Range<u64>, key: u64, bound: u64, found: &mut Vec<u64>) {
        const RUN: u64 = 64;
        for first in numbers.clone().step_by(RUN as usize) {
            let mut lowest = u64::MAX;
            for offset in 0..RUN {
                lowest = lowest.min(fold(key, first.wrapping_add(offset)));
            }
            if lowest <= bound {
                found.extend((first..numbers.end).take(RUN as usize).filter(|number| fold(key, *number) <= bound));
            }
        }
    }
}

/// An independent coin for each block of `block_rows` rows.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Coin {
    pub chance: f64,
    pub block_rows: u64,
    pub seed: u64,
}

/// Tosses a [`Coin`], and remembers its last run so that small ranges stay cheap.
#[derive(Clone, Debug)]
pub struct Tosses {
    coin: Coin,
    run: Option<u64>,
    winners: Vec<u64>,
}

impl Tosses {
    pub fn new(coin: Coin) -> Self {
        Self { coin, run: None, winners: vec![] }
    }

    fn toss_run(&mut self, run: u64) {
        let Coin { chance, seed, .. } = self.coin;
        let mut draw = counter_stream(fold(Purpose::Coins.key(seed), run));
        self.winners.clear();
        if chance > CHANCE_FOR_SKIPPING {
            self.winners.extend((0..TOSSES_PER_RUN).filter(|_| unit(draw()) <= chance));
        } else if chance > 0.0 {
            self.winners.extend(Skip::new(chance).winners(TOSSES_PER_RUN, draw));
        }
        self.winners.iter_mut().for_each(|winner| *winner += run * TOSSES_PER_RUN);
        self.run = Some(run);
    }

    /// The winning row numbers in `range`, ascending.
    pub fn winners(&mut self, range: Range<u64>) -> Vec<u64> {
        let rows = self.coin.block_rows;
        let blocks = range.start / rows..range.end.div_ceil(rows);
        let mut numbers = vec![];
        for run in blocks.start / TOSSES_PER_RUN..blocks.end.div_ceil(TOSSES_PER_RUN) {
            if self.run != Some(run) {
                self.toss_run(run);
            }
            let first = self.winners.partition_point(|block| *block < blocks.start);
            for block in self.winners[first..].iter().take_while(|block| **block < blocks.end) {
                numbers
                    .extend((block * rows).max(range.start)..((block + 1) * rows).min(range.end));
            }
        }
        numbers
    }
}
