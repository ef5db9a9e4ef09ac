//! Column-at-a-time tests of which rows may enter a sample, one bit per row.

use super::priority::weighted_key_floor;
use super::prune::{Stairs, stair_of};

/// A bit set of rows. Bit `i % 64` of word `i / 64` stands for row `i`.
pub type Mask = Vec<u64>;

#[inline(always)]
pub fn mask_of<A: Copy, B: Copy>(left: &[A], right: &[B], test: impl Fn(A, B) -> bool) -> Mask {
    #[inline(always)]
    fn word<A: Copy, B: Copy>(left: &[A], right: &[B], test: &impl Fn(A, B) -> bool) -> u64 {
        let mut word = 0;
        for (bit, (a, b)) in left.iter().zip(right).enumerate() {
            word |= u64::from(test(*a, *b)) << bit;
        }
        word
    }
    let (left_blocks, left_rest) = left.as_chunks::<64>();
    let (right_blocks, right_rest) = right.as_chunks::<64>();
    let mut mask = Vec::with_capacity(left_blocks.len() + 1);
    for (a, b) in left_blocks.iter().zip(right_blocks) {
        mask.push(word(a, b, &test));
    }
    if !left_rest.is_empty() {
        mask.push(word(left_rest, right_rest, &test));
    }
    mask
}

/// Calls `visit` with each row in the mask, ascending.
#[inline(always)]
pub fn for_each_row(mask: &[u64], mut visit: impl FnMut(usize)) {
    for (index, &word) in mask.iter().enumerate() {
        let mut rest = word;
        while rest != 0 {
            visit(index * 64 + rest.trailing_zeros() as usize);
            rest &= rest - 1;
        }
    }
}

/// A key's top bits, which order keys up to ties.
#[inline(always)]
pub fn coarse(key: u64) -> u16 {
    (key >> 48) as u16
}

vectorized! {
    pub fn within(keys: &[u64], bound: u64) -> Mask {
        mask_of(keys, keys, |key, _| key <= bound)
    }

    pub fn within_group_bound(keys: &[u64], groups: &[usize], bounds: &[u16]) -> Mask {
        // Clamping in place of a bounds check keeps the loop free of branches.
        let Some(last) = bounds.len().checked_sub(1) else { return Mask::new() };
        mask_of(keys, groups, |key, group| coarse(key) <= bounds[group.min(last)])
    }

    /// The keys that are within `bound` and not in `known`. The length of `known` is a power of
    /// two, and a key can only be in the slot that its low bits name.
    pub fn within_and_unknown(keys: &[u64], bound: u64, known: &[u64]) -> Mask {
        let Some(last) = known.len().checked_sub(1) else { return within(keys, bound) };
        mask_of(keys, keys, |key, _| (key <= bound) & (known[key as usize & last] != key))
    }

    pub fn above_stairs(keys: &[u64], times: &[i64], stairs: &Stairs) -> Mask {
        mask_of(keys, times, |key, time| time >= stairs[stair_of(key)])
    }

    pub fn within_or_newer(keys: &[u64], times: &[i64], bound: u64, time: i64) -> Mask {
        mask_of(keys, times, |key, row_time| (key <= bound) | (row_time > time))
    }

    pub fn outside(weights: &[f64], low: f64, high: f64) -> Mask {
        mask_of(weights, weights, |weight, _| (weight < low) | (weight >= high))
    }

    pub fn weighted_key_floors(draws: &[u64], weights: &[f64]) -> Vec<u64> {
        let mut floors = vec![0; draws.len()];
        for ((floor, draw), weight) in floors.iter_mut().zip(draws).zip(weights) {
            *floor = weighted_key_floor(*draw, *weight);
        }
        floors
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sampler::random::fresh_draws;

    fn rows(mask: &[u64]) -> Vec<usize> {
        let mut rows = vec![];
        for_each_row(mask, |row| rows.push(row));
        rows
    }

    #[test]
    fn vector_paths_match_scalar_tests() {
        for length in [0, 1, 63, 64, 65, 1000] {
            let keys = fresh_draws(length);
            let times: Vec<i64> = fresh_draws(length).iter().map(|t| *t as i64).collect();
            let groups: Vec<usize> = (0..length).map(|row| row % 3).collect();
            let bounds = [1 << 12, 1 << 15, u16::MAX];
            let stairs: Stairs = std::array::from_fn(|stair| (2 - stair as i64) << 56);
            let scalar = |test: &dyn Fn(usize) -> bool| {
                (0..length).filter(|row| test(*row)).collect::<Vec<_>>()
            };
            assert_eq!(rows(&within(&keys, 1 << 62)), scalar(&|row| keys[row] <= 1 << 62));
            assert_eq!(
                rows(&within_group_bound(&keys, &groups, &bounds)),
                scalar(&|row| coarse(keys[row]) <= bounds[row % 3])
            );
            assert_eq!(
                rows(&above_stairs(&keys, &times, &stairs)),
                scalar(&|row| times[row] >= stairs[stair_of(keys[row])])
            );
            let known: Vec<u64> = (0..8)
                .map(|slot| keys.iter().copied().find(|key| key % 8 == slot).unwrap_or(0))
                .collect();
            assert_eq!(
                rows(&within_and_unknown(&keys, 1 << 63, &known)),
                scalar(&|row| keys[row] <= 1 << 63 && !known.contains(&keys[row]))
            );
            let weights: Vec<f64> = times.iter().map(|time| (*time as f64).abs()).collect();
            let floors = (0..length).map(|row| weighted_key_floor(keys[row], weights[row]));
            assert!(floors.eq(weighted_key_floors(&keys, &weights)));
        }
    }
}
