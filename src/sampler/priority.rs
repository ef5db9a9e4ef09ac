//! Priorities as 64-bit keys that sort as integers.
//!
//! An unweighted row's key is its uniform draw `U`. A weighted row's key is `E / w`, with
//! `E = -ln(1 - U)`, written as a float with a 12-bit exponent and no sign. The extra exponent bit
//! holds every quotient from the smallest positive weight to the largest.

use rand::Rng;
use rand_distr::{Beta, Distribution};

const FRACTION_BITS: u32 = 52;
const FRACTION: u64 = (1 << FRACTION_BITS) - 1;
const FLOAT_BIAS: i32 = 1023;
const KEY_BIAS: i32 = 2047;
const TWO_TO_64: f64 = 18_446_744_073_709_551_616.0;

/// The draw as a point inside (0, 1].
#[inline]
pub fn unit(draw: u64) -> f64 {
    (draw as f64 + 0.5) / TWO_TO_64
}

/// The unit exponential that a draw stands for, accurate in both tails.
#[inline]
pub fn exponential(draw: u64) -> f64 {
    if draw < 1 << 63 { -libm::log1p(-unit(draw)) } else { -libm::log(unit(!draw)) }
}

/// The `nth` smallest of `count` uniform numbers from 0 to 1, where `1 <= nth <= count`.
pub fn nth_smallest_draw(nth: u64, count: u64, generator: &mut impl Rng) -> f64 {
    Beta::new(nth as f64, (count - nth + 1) as f64).map_or(1.0, |order| order.sample(generator))
}

/// The fraction of `bits` as a number in [1, 2).
#[inline]
fn significand(bits: u64) -> f64 {
    f64::from_bits(bits & FRACTION | 1f64.to_bits())
}

/// A positive weight as a significand and a power of two.
#[inline]
fn split(weight: f64) -> (f64, i32) {
    let (normal, shift) =
        if weight < f64::MIN_POSITIVE { (weight * TWO_TO_64, 64) } else { (weight, 0) };
    let bits = normal.to_bits();
    let exponent = (bits >> FRACTION_BITS) as i32 - FLOAT_BIAS - shift;
    (significand(bits), exponent)
}

/// The key of `exponential / weight`.
#[inline]
pub fn weighted_key(exponential: f64, weight: f64) -> u64 {
    let (significand, exponent) = split(weight);
    let rebias = (KEY_BIAS - FLOAT_BIAS - exponent) as u64;
    (exponential / significand).to_bits() + (rebias << FRACTION_BITS)
}

/// The priority that a weighted key stands for, times `weight`.
#[inline]
pub fn times_weight(key: u64, weight: f64) -> f64 {
    let (weight, exponent) = split(weight);
    let exponent = exponent + (key >> FRACTION_BITS) as i32 - KEY_BIAS;
    libm::scalbn(significand(key) * weight, exponent)
}

/// Whether some draw gives this key to a row of this weight.
pub fn is_possible(key: u64, weight: f64) -> bool {
    weight > 0.0 && weight.is_finite() && (1e-20..46.0).contains(&times_weight(key, weight))
}

/// A number below 2^52 as a float. AVX2 has no instruction for the plain conversion.
#[inline(always)]
pub fn small_as_float(number: u64) -> f64 {
    const TWO_TO_52: f64 = (1u64 << FRACTION_BITS) as f64;
    f64::from_bits(number | TWO_TO_52.to_bits()) - TWO_TO_52
}

/// A lower bound on a row's weighted key that takes no logarithm and no division.
///
/// `E >= U`, and a float's bits are its base-2 logarithm to within 0.087.
#[inline(always)]
pub fn weighted_key_floor(draw: u64, weight: f64) -> u64 {
    const SLACK: u64 = (3 << FRACTION_BITS) / 16;
    const OFFSET: u64 = ((KEY_BIAS as u64 - 52) << FRACTION_BITS) - SLACK;
    let top_bits = small_as_float(draw >> 12);
    (top_bits.to_bits() + OFFSET).saturating_sub(weight.to_bits())
}

/// The largest draw with which a row no heavier than `weight` can have a key within `bound`.
pub fn largest_useful_draw(bound: u64, weight: f64) -> u64 {
    ((times_weight(bound, weight) * (1.0 + 1e-9) * TWO_TO_64) as u64).saturating_add(1)
}

/// The chance that a row of this weight has a key below `threshold`.
pub fn weighted_chance(threshold: u64, weight: f64) -> f64 {
    -libm::expm1(-times_weight(threshold, weight))
}

/// The base-2 logarithm of the priority that a weighted key stands for.
pub fn log2_of(key: u64) -> f64 {
    f64::from((key >> FRACTION_BITS) as i32 - KEY_BIAS) + libm::log2(significand(key))
}

/// Undoes [`log2_of`], and saturates.
pub fn key_of_log2(log2: f64) -> u64 {
    let exponent = (log2.floor() + f64::from(KEY_BIAS)) as u64;
    exponent.saturating_mul(1 << FRACTION_BITS)
        | libm::exp2(log2 - log2.floor()).to_bits() & FRACTION
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sampler::random::derive;

    const WEIGHTS: [f64; 8] = [5e-324, 3e-310, 1e-300, 0.3, 1.0, 1.4, 1e300, f64::MAX];

    #[test]
    fn keys_order_every_weight() {
        for draw in [0, 1, 1 << 40, 1 << 63, u64::MAX] {
            let keys = WEIGHTS.map(|weight| weighted_key(exponential(draw), weight));
            assert!(keys.is_sorted_by(|lighter, heavier| lighter > heavier));
            assert!(keys.iter().zip(WEIGHTS).all(|(key, weight)| is_possible(*key, weight)));
        }
    }

    #[test]
    fn shortcuts_never_reject_a_row_that_belongs() {
        for case in 0..200_000 {
            let draw = derive(1, case) >> (case % 64);
            let any_weight = f64::from_bits(1 + derive(2, case) % f64::MAX.to_bits());
            for weight in [any_weight, WEIGHTS[case as usize % 8]] {
                let key = weighted_key(exponential(draw), weight);
                assert!(weighted_key_floor(draw, weight) <= key);
                assert!(draw <= largest_useful_draw(key, weight));
            }
        }
    }
}
