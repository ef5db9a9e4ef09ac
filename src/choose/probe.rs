//! Which rows to probe, knowing only their draws and each block's greatest weight.
//!
//! A row's priority is `E / w`, where `E` comes from its number alone. So a row can be within a
//! threshold only if `E <= threshold * heaviest`, and those rows are found without reading.

use super::cost::HASH_COST;
use super::ranking::Ranking;
use crate::columns::hash::natural_key;
use crate::sampler::priority::{key_of_log2, largest_useful_draw, unit};
use crate::sampler::row_numbers::rows_within;
use crate::table::{Cost, ROWS_PER_PICK, Slice};

/// A priority, as its base-2 logarithm: weights can span more than a float does.
#[derive(Clone, Copy, Debug)]
pub struct ProbeThreshold(pub f64);

impl ProbeThreshold {
    /// The chance that a row of this weight is within it.
    fn chance(self, weight: f64) -> f64 {
        -(-(self.0 + weight.log2()).exp2()).exp_m1()
    }

    /// The threshold that `wanted` rows are expected within, where each of `weights` stands for
    /// `scale` rows. `None` if there are too few.
    pub fn expecting(wanted: f64, weights: &[f64], scale: f64) -> Option<Self> {
        let (mut low, mut high) = (-1200.0, 1200.0);
        for _ in 0..16 {
            let middle = f64::midpoint(low, high);
            let expected =
                weights.iter().map(|weight| Self(middle).chance(*weight)).sum::<f64>() * scale;
            *if expected < wanted { &mut low } else { &mut high } = middle;
        }
        (weights.len() as f64 * scale > wanted).then_some(Self(high))
    }

    pub fn times(self, factor: f64) -> Self {
        Self(self.0 + factor.log2())
    }

    /// This threshold as one of the ranking's keys.
    pub fn key(self, ranking: &Ranking) -> u64 {
        match ranking.weight {
            Some(_) => key_of_log2(self.0),
            None => (self.chance(1.0) * u64::MAX as f64) as u64,
        }
    }

    /// The largest draw with which a row of a block can be within it, or `None` if no row can.
    fn largest_draw(self, ranking: &Ranking, block: usize) -> Option<u64> {
        match ranking.weight.as_ref().map(|_| ranking.heaviest[block]) {
            None => Some(self.key(ranking)),
            Some(0.0) => None,
            Some(f64::INFINITY) => Some(u64::MAX),
            Some(heaviest) => Some(largest_useful_draw(self.key(ranking), heaviest)),
        }
    }
}

/// A threshold for each ranking. Reading what it names reads every row within those.
#[derive(Clone)]
pub struct Round(pub Vec<ProbeThreshold>);

impl Round {
    fn largest_draws<'a>(
        &'a self,
        rankings: &'a [Ranking],
        block: usize,
    ) -> impl Iterator<Item = (&'a Ranking, u64)> {
        let largest = move |(ranking, threshold): (_, &ProbeThreshold)| {
            Some((ranking, threshold.largest_draw(ranking, block)?))
        };
        rankings.iter().zip(&self.0).filter_map(largest)
    }

    /// The share of a block's rows to read, or `None` if it is best read whole.
    fn share(&self, rankings: &[Ranking], block: usize) -> Option<f64> {
        let share: f64 = self.largest_draws(rankings, block).map(|(_, draw)| unit(draw)).sum();
        (share * ROWS_PER_PICK as f64 <= 1.0).then_some(share)
    }

    /// `block` is the position of the slice's block.
    pub fn cost(&self, rankings: &[Ranking], cost: &Cost, slice: &Slice, block: usize) -> f64 {
        let rows = slice.rows();
        self.share(rankings, block).map_or(cost.of_all(rows), |share| {
            cost.of_some(rows, share * rows as f64)
                + HASH_COST * (rows as usize * rankings.len()) as f64
        })
    }

    /// The slice's row numbers to read, ascending, or `None` for all of them.
    pub fn rows(&self, rankings: &[Ranking], slice: &Slice, block: usize) -> Option<Vec<u64>> {
        self.share(rankings, block)?;
        let mut numbers = vec![];
        for (ranking, draw) in self.largest_draws(rankings, block) {
            rows_within(slice.numbers.clone(), natural_key(ranking.seed), draw, &mut numbers);
        }
        numbers.sort_unstable();
        numbers.dedup();
        Some(numbers)
    }
}
