//! A sample of a fixed size in which each item's chance is exactly `min(1, weight / threshold)`. It
//! is Chao's "A General Purpose Unequal Probability Sampling Plan", in the form of Cohen, Duffield,
//! Kaplan, Lund and Thorup, "Stream Sampling for Variance-Optimal Estimation of Subset Sums".
//!
//! Invariant: the `heavy` items are all of those that weigh more than the threshold. The `light`
//! ones stand for all the others, whose weights add up to the threshold for each.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::priority::unit;
use super::random::derive;

/// An item's key and weight. The key is random, and is all the randomness that the item brings.
pub type Item = (u64, f64);

/// The sample of the items so far.
pub struct Reservoir {
    size: usize,
    /// The bits of each weight, which sort as it does, and the key.
    heavy: BinaryHeap<Reverse<(u64, u64)>>,
    light: Vec<Item>,
    light_weight: f64,
}

impl Reservoir {
    pub fn new(size: usize) -> Self {
        Self { size, heavy: BinaryHeap::new(), light: vec![], light_weight: 0.0 }
    }

    /// The weight at which an item is sure to be drawn. It is infinite if the weights overflow.
    pub fn threshold(&self) -> f64 {
        self.light_weight / self.light.len().max(1) as f64
    }

    /// The weight must be positive.
    pub fn offer(&mut self, (key, weight): Item) {
        if self.size == 0 {
            return;
        }
        let (is_full, old) = (self.heavy.len() + self.light.len() == self.size, self.light.len());
        if is_full && weight <= self.threshold() {
            self.light.push((key, weight));
            self.light_weight += weight;
        } else {
            self.heavy.push(Reverse((weight.to_bits(), key)));
        }
        if !is_full {
            return;
        }
        // One of the light items must go, so the threshold is their weight over one fewer.
        while let Some(&Reverse((bits, key))) = self.heavy.peek()
            && self.light_weight >= (self.light.len() as f64 - 1.0) * f64::from_bits(bits)
        {
            self.heavy.pop();
            self.light.push((key, f64::from_bits(bits)));
            self.light_weight += f64::from_bits(bits);
        }
        let threshold = self.light_weight / (self.light.len() - 1) as f64;
        let mut left = unit(derive(key, 1));
        let newly_light = (old..self.light.len()).find(|at| {
            left -= 1.0 - self.light[*at].1 / threshold;
            left < 0.0
        });
        // The older ones all have one chance to go.
        let older = || ((u128::from(derive(key, 2)) * old as u128) >> 64) as usize;
        self.light.swap_remove(newly_light.unwrap_or_else(older));
    }

    /// The keys, each with its chance, and the number of them whose chance is not 1 by their weight.
    pub fn finish(self) -> (Vec<(u64, f64)>, usize) {
        let threshold = self.threshold();
        let light = self.light.iter().map(|(key, weight)| (*key, (weight / threshold).min(1.0)));
        let heavy = self.heavy.into_iter().map(|Reverse((_, key))| (key, 1.0));
        (light.chain(heavy).collect(), self.light.len())
    }

    pub fn bytes(&self) -> usize {
        (self.heavy.capacity() + self.light.capacity()) * size_of::<Item>()
    }
}
