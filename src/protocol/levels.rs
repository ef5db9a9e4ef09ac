//! Level sets and epochs, after Jayaram, Sharma, Tirthapura and Woodruff, "Weighted Reservoir
//! Sampling from Distributed Streams".
//!
//! Level `j` holds the weights in `[r^j, r^(j+1))`. Its rows are withheld from the threshold until
//! it has `4 r s` of them, so that a few very heavy rows cannot set off one epoch after another.
//! None of this can change the sample. It only decides which thresholds are announced.

use std::collections::{BTreeMap, BTreeSet};

use super::terms::Terms;
use super::top_k::Rank;
use crate::sampler::priority::{key_of_log2, log2_of};
use crate::sketch::spec::Kind;

pub fn level_of(weight: f64, ratio: f64) -> i32 {
    (libm::log2(weight) / libm::log2(ratio)).floor() as i32
}

/// The weights of the longest run of saturated levels, so that most rows need no logarithm.
pub fn widest_saturated(saturated: &[i32], ratio: f64) -> (f64, f64) {
    let runs = saturated.chunk_by(|a, b| a.checked_add(1) == Some(*b));
    let power = |level: f64| libm::pow(ratio, level);
    runs.max_by_key(|run| run.len()).map_or((0.0, 0.0), |run| {
        (power(run[0].into()), power(f64::from(run[0]) + run.len() as f64))
    })
}

/// The coordinator's level sets, from which it derives the threshold that it announces.
#[derive(Debug)]
pub struct LevelSets {
    size: usize,
    ratio: f64,
    rows_to_saturate: f64,
    weighted: bool,
    pub counts: BTreeMap<i32, u64>,
    /// The first `size` rows of saturated levels, and of the others.
    released: BTreeSet<Rank>,
    withheld: BTreeSet<Rank>,
}

fn insert_bounded(set: &mut BTreeSet<Rank>, rank: Rank, size: usize) {
    if set.insert(rank) && set.len() > size {
        set.pop_last();
    }
}

impl LevelSets {
    pub fn new(terms: &Terms) -> Self {
        Self {
            size: terms.spec.size,
            ratio: terms.ratio,
            rows_to_saturate: terms.rows_to_saturate(),
            weighted: terms.spec.kind == Kind::Weighted,
            counts: BTreeMap::new(),
            released: BTreeSet::new(),
            withheld: BTreeSet::new(),
        }
    }

    fn level(&self, rank: &Rank) -> i32 {
        if self.weighted { level_of(rank.weight(), self.ratio) } else { 0 }
    }

    fn is_saturated(&self, level: i32) -> bool {
        self.counts.get(&level).copied().unwrap_or(0) as f64 >= self.rows_to_saturate
    }

    pub fn count(&mut self, level: i32, rows: u64) {
        if self.is_saturated(level) {
            return;
        }
        let count = self.counts.entry(level).or_default();
        *count = count.saturating_add(rows);
        if self.is_saturated(level) {
            let (freed, rest): (BTreeSet<_>, _) =
                self.withheld.iter().partition(|rank| self.level(rank) == level);
            self.withheld = rest;
            freed.into_iter().for_each(|rank| insert_bounded(&mut self.released, rank, self.size));
        }
    }

    pub fn add(&mut self, rank: Rank) {
        let level = self.level(&rank);
        if self.is_saturated(level) {
            insert_bounded(&mut self.released, rank, self.size);
        } else {
            insert_bounded(&mut self.withheld, rank, self.size);
            self.count(level, 1);
        }
    }

    pub fn saturated(&self) -> Vec<i32> {
        self.counts.keys().copied().filter(|level| self.is_saturated(*level)).collect()
    }

    /// The `size`-th released key, rounded up to a power of the ratio.
    pub fn epoch_bound(&self) -> Option<u64> {
        let key = self.released.last().filter(|_| self.released.len() == self.size)?.key;
        let step = libm::log2(self.ratio);
        let round_up = |log2: f64| (log2 / step).ceil() * step;
        let rounded = match self.weighted {
            true => key_of_log2(round_up(log2_of(key))),
            false => libm::exp2(round_up(libm::log2(key as f64))) as u64,
        };
        Some(rounded.max(key))
    }
}
