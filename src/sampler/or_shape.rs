//! The size and the hash functions of an OR count.

use super::random::derive;

pub const PRIME: u64 = (1 << 61) - 1;
/// The most positions that one count may hold over all its instances.
pub const MAX_POSITIONS: usize = 100_000_000;
/// The bound at this level is 15, below any capacity, so no count rises further.
pub const MAX_LEVEL: u8 = 57;
pub const MIN_CAPACITY: usize = 16;

/// The size and the seed of an OR count, which is the median of `instances` independent samples of
/// up to `capacity` positions each.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    pub capacity: usize,
    pub instances: usize,
    pub seed: u64,
}

impl Shape {
    /// The smallest shape that meets the guarantee, if it is within [`MAX_POSITIONS`].
    ///
    /// One instance misses by more than `epsilon` with chance at most
    /// `(16 / epsilon^2 + 2) / capacity`, and the median misses only if most instances do.
    pub fn for_accuracy(epsilon: f64, delta: f64, seed: u64) -> Option<Self> {
        let spread = 16.0 / (epsilon * epsilon) + 2.0;
        // The margin settles exact ties, which rounding would decide either way.
        let allowed = libm::log(delta) - 1e-9;
        let mut best = None;
        let mut budget = MAX_POSITIONS;
        for instances in (1..).step_by(2) {
            let (mut too_small, mut capacity) = (spread as usize, budget / instances);
            if capacity <= too_small {
                break;
            }
            let meets =
                |capacity| log_majority_chance(instances, spread / capacity as f64) <= allowed;
            if !meets(capacity) {
                continue;
            }
            while capacity - too_small > 1 {
                let middle = capacity.midpoint(too_small);
                *if meets(middle) { &mut capacity } else { &mut too_small } = middle;
            }
            budget = capacity * instances - 1;
            best = Some(Self { capacity, instances, seed });
        }
        best
    }

    pub fn hash(&self, instance: usize) -> LinearHash {
        const FIRST_PURPOSE: u64 = 1 << 32;
        let purpose = FIRST_PURPOSE + 2 * instance as u64;
        LinearHash {
            step: 1 + derive(self.seed, purpose) % (PRIME - 1),
            offset: derive(self.seed, purpose + 1) % PRIME,
        }
    }
}

/// The logarithm of the chance that most of an odd number of `trials` succeed.
fn log_majority_chance(trials: usize, chance: f64) -> f64 {
    let (n, majority) = (trials as f64, trials.div_ceil(2));
    let k = majority as f64;
    let first = libm::lgamma(n + 1.0) - libm::lgamma(k + 1.0) - libm::lgamma(n - k + 1.0)
        + k * libm::log(chance)
        + (n - k) * libm::log1p(-chance);
    let (mut term, mut sum) = (1.0, 1.0);
    for successes in majority..trials {
        term *= (n - successes as f64) / (successes as f64 + 1.0) * chance / (1.0 - chance);
        sum += term;
        if term < sum * 1e-18 || sum.is_infinite() {
            break;
        }
    }
    first + libm::log(sum)
}

/// `(step * position + offset) mod PRIME`, a pairwise independent hash.
#[derive(Clone, Copy, Debug)]
pub struct LinearHash {
    pub step: u64,
    offset: u64,
}

impl LinearHash {
    /// `position` is below [`PRIME`].
    #[inline(always)]
    pub fn of(self, position: u64) -> u64 {
        // 32-bit halves, because vector units have no 128-bit product. 2^61 is 1 modulo PRIME.
        const LOW: u64 = (1 << 32) - 1;
        let (a_high, a_low) = (self.step >> 32, self.step & LOW);
        let (x_high, x_low) = (position >> 32, position & LOW);
        let middle = (a_high * x_low).wrapping_add(a_low * x_high);
        let low = a_low * x_low;
        let sum = ((a_high * x_high) << 3)
            .wrapping_add(middle >> 29)
            .wrapping_add((middle << 32) & PRIME)
            .wrapping_add((low >> 61) + (low & PRIME))
            .wrapping_add(self.offset);
        let folded = (sum >> 61) + (sum & PRIME);
        folded.min(folded.wrapping_sub(PRIME))
    }
}

/// A level keeps the positions whose hash is below this.
#[inline(always)]
pub fn level_bound(level: u8) -> u64 {
    PRIME >> level
}

/// The median of the instances' estimates, given each one's level and number of positions.
pub fn estimate(instances: impl Iterator<Item = (u8, usize)>) -> i64 {
    let scale = |(level, count): (u8, usize)| {
        count as u128 * u128::from(PRIME) / u128::from(level_bound(level))
    };
    let mut estimates: Vec<u128> = instances.map(scale).collect();
    estimates.sort_unstable();
    estimates.get(estimates.len() / 2).map_or(0, |median| (*median).min(PRIME.into()) as i64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shapes_are_the_smallest_that_meet_the_guarantee() {
        let shape = |epsilon, delta| {
            Shape::for_accuracy(epsilon, delta, 0).map(|s| (s.capacity, s.instances))
        };
        assert_eq!(shape(0.05, 0.05), Some((128_041, 1)));
        let (capacity, instances) = shape(0.5, 1e-6).unwrap();
        assert!(instances > 1 && instances % 2 == 1);
        assert!(log_majority_chance(instances, 66.0 / capacity as f64).exp() <= 1e-6);
        assert!(log_majority_chance(instances, 66.0 / (capacity - 1) as f64).exp() > 1e-6);
        assert!((log_majority_chance(3, 0.1).exp() - 0.028).abs() < 1e-12);
        assert_eq!(shape(1e-4, 0.05), None);
        assert_eq!(shape(5e-324, 5e-324), None);
    }

    #[test]
    fn hash_matches_wide_arithmetic() {
        for case in 0..10_000 {
            let hash = Shape { capacity: 0, instances: 1, seed: case }.hash(0);
            for position in [0, PRIME - 1, derive(7, case) % PRIME] {
                let wide = u128::from(hash.step) * u128::from(position) + u128::from(hash.offset);
                assert_eq!(u128::from(hash.of(position)), wide % u128::from(PRIME));
            }
        }
    }
}
