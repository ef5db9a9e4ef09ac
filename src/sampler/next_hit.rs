//! Jumping between the positions whose linear hash is small, after Xu, "Boosting the Basic
//! Counting on Distributed Streams".

/// The least `d >= 0` with `(start + d * step) % modulus <= limit`, in O(log step).
pub fn next_hit(modulus: u64, step: u64, start: u64, limit: u64) -> Option<u64> {
    if start <= limit {
        return Some(0);
    }
    first_multiple_in(modulus, step, modulus - start, modulus - start + limit)
}

/// The least `d` with `d * step % modulus` in `low..=high`, where `0 < low <= high < modulus`.
fn first_multiple_in(modulus: u64, step: u64, low: u64, high: u64) -> Option<u64> {
    if step == 0 {
        return None;
    }
    let before_wrapping = low.div_ceil(step);
    if before_wrapping * step <= high {
        return Some(before_wrapping);
    }
    // The range lies between two multiples, so ask which lap shifts one of them into it.
    let laps = first_multiple_in(step, modulus % step, step - high % step, step - low % step)?;
    let distance = u128::from(low) + u128::from(modulus) * u128::from(laps);
    Some(distance.div_ceil(step.into()) as u64)
}

/// The moves from one hash below `bound` to the next. By the three-gap theorem there is one that
/// raises the hash, one that lowers it, and their sum.
#[derive(Clone, Copy, Debug)]
pub struct Gaps {
    bound: u64,
    up_distance: u64,
    up: u64,
    down_distance: u64,
    down: u64,
}

impl Gaps {
    /// `modulus` is prime, and `2 <= bound <= modulus`.
    pub fn new(modulus: u64, step: u64, bound: u64) -> Option<Self> {
        let first_return = |step: u64| {
            let distance = 1 + next_hit(modulus, step, step, bound - 1)?;
            Some((distance, (u128::from(distance) * u128::from(step) % u128::from(modulus)) as u64))
        };
        let (up_distance, up) = first_return(step)?;
        let (down_distance, down) = first_return(modulus - step)?;
        Some(Self { bound, up_distance, up, down_distance, down })
    }

    /// The distance to the next hit, and its hash.
    #[inline(always)]
    pub fn after(&self, hash: u64) -> (u64, u64) {
        let rises = hash + self.up < self.bound;
        let falls = hash >= self.down;
        // Masks are used in place of branches, since the choice is a coin toss to a branch
        // predictor.
        let up = u64::from(rises | !falls).wrapping_neg();
        let down = u64::from(!rises).wrapping_neg();
        (
            (self.up_distance & up) + (self.down_distance & down),
            hash + (self.up & up) - (self.down & down),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn brute_force(modulus: u64, step: u64, start: u64, limit: u64) -> Option<u64> {
        (0..modulus).find(|d| (start + d * step) % modulus <= limit)
    }

    #[test]
    fn next_hit_matches_brute_force() {
        for modulus in 1..40 {
            for (step, start) in (0..modulus).flat_map(|a| (0..modulus).map(move |u| (a, u))) {
                for limit in 0..modulus {
                    let expected = brute_force(modulus, step, start, limit);
                    assert_eq!(next_hit(modulus, step, start, limit), expected);
                }
            }
        }
    }

    #[test]
    fn gaps_reach_every_hit() {
        for modulus in [2, 3, 7, 31, 61] {
            for (step, bound) in (1..modulus).flat_map(|a| (2..=modulus).map(move |b| (a, b))) {
                let gaps = Gaps::new(modulus, step, bound).unwrap();
                for hash in 0..bound {
                    let distance =
                        1 + brute_force(modulus, step, (hash + step) % modulus, bound - 1).unwrap();
                    assert_eq!(gaps.after(hash), (distance, (hash + distance * step) % modulus));
                }
            }
        }
    }
}
