//! Chooses which places to test, knowing only their draws and each block's greatest weight.
//!
//! A row's priority is `E / w`, where `E` comes from its place alone. So a row can be within a
//! threshold only if `E <= threshold * heaviest`, and those places are found without reading.

use super::blocks::Slice;
use super::contest::Contest;
use crate::columns::hash::natural_key;
use crate::parquet::cost::{Cost, ROWS_PER_PICK};
use crate::sampler::places::places_within;
use crate::sampler::priority::{key_of_log2, largest_useful_draw, unit};

/// The nanoseconds that finding a place's draw takes.
pub const HASH_COST: f64 = 0.6;

/// A priority, as its base-2 logarithm: weights can span more than a float does.
#[derive(Clone, Copy, Debug)]
pub struct Threshold(pub f64);

impl Threshold {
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

    /// The same as one of the contest's keys.
    pub fn key(self, contest: &Contest) -> u64 {
        match contest.weight {
            Some(_) => key_of_log2(self.0),
            None => (self.chance(1.0) * u64::MAX as f64) as u64,
        }
    }

    /// The largest draw with which a row of a block can be within it, or `None` if no row can.
    fn largest_draw(self, contest: &Contest, block: usize) -> Option<u64> {
        match contest.heaviest_in(block) {
            _ if contest.weight.is_none() => Some(self.key(contest)),
            0.0 => None,
            f64::INFINITY => Some(u64::MAX),
            heaviest => Some(largest_useful_draw(self.key(contest), heaviest)),
        }
    }
}

/// A threshold for each contest. Reading what it names reads every row within those.
#[derive(Clone)]
pub struct Round(pub Vec<Threshold>);

impl Round {
    fn largest_draws<'a>(
        &'a self,
        contests: &'a [Contest],
        block: usize,
    ) -> impl Iterator<Item = (&'a Contest, u64)> {
        let largest = move |(contest, threshold): (_, &Threshold)| {
            Some((contest, threshold.largest_draw(contest, block)?))
        };
        contests.iter().zip(&self.0).filter_map(largest)
    }

    /// The share of a block's rows to read, or `None` if it is best read whole.
    fn share(&self, contests: &[Contest], block: usize) -> Option<f64> {
        let share: f64 = self.largest_draws(contests, block).map(|(_, draw)| unit(draw)).sum();
        (share * ROWS_PER_PICK as f64 <= 1.0).then_some(share)
    }

    /// `block` is the index of the slice's block.
    pub fn cost(&self, contests: &[Contest], cost: &Cost, slice: &Slice, block: usize) -> f64 {
        let rows = slice.rows();
        self.share(contests, block).map_or(cost.of_all(rows), |share| {
            cost.of_some(rows, share * rows as f64)
                + HASH_COST * (rows as usize * contests.len()) as f64
        })
    }

    /// The slice's places to read, ascending, or `None` for all of them.
    pub fn places(&self, contests: &[Contest], slice: &Slice, block: usize) -> Option<Vec<u64>> {
        self.share(contests, block)?;
        let mut places = vec![];
        for (contest, draw) in self.largest_draws(contests, block) {
            places_within(slice.places.clone(), natural_key(contest.seed), draw, &mut places);
        }
        places.sort_unstable();
        places.dedup();
        Some(places)
    }
}
