//! Sources of random bits: a pinned mixer for deterministic draws, and entropy for fresh ones.

use std::convert::Infallible;

/// Blackman and Vigna's xoshiro256++. It is `rand`'s, but with a state that a snapshot can hold.
#[derive(Clone, Debug)]
pub struct Generator(pub [u64; 4]);

impl rand::TryRng for Generator {
    type Error = Infallible;

    #[inline]
    fn try_next_u32(&mut self) -> Result<u32, Infallible> {
        Ok((self.try_next_u64()? >> 32) as u32)
    }

    #[inline]
    fn try_next_u64(&mut self) -> Result<u64, Infallible> {
        let [a, b, c, d] = self.0;
        self.0 = [a ^ b ^ d, a ^ b ^ c, a ^ c ^ b << 17, (b ^ d).rotate_left(45)];
        Ok(a.wrapping_add(d).rotate_left(23).wrapping_add(a))
    }

    fn try_fill_bytes(&mut self, bytes: &mut [u8]) -> Result<(), Infallible> {
        rand::rand_core::utils::fill_bytes_via_next_word(bytes, || self.try_next_u64())
    }
}

/// A bijection on 64 bits (Jon Maiga's mx3 finalizer). Stored states depend on it.
#[inline(always)]
pub const fn mix(mut bits: u64) -> u64 {
    const MULTIPLIER: u64 = 0xbea2_25f9_eb34_556d;
    bits = (bits ^ (bits >> 32)).wrapping_mul(MULTIPLIER);
    bits = (bits ^ (bits >> 29)).wrapping_mul(MULTIPLIER);
    bits = (bits ^ (bits >> 32)).wrapping_mul(MULTIPLIER);
    bits ^ (bits >> 29)
}

/// Folds one more word into a hash.
#[inline(always)]
pub const fn fold(hash: u64, word: u64) -> u64 {
    mix(hash ^ word)
}

/// The key for one `purpose` under a user's seed. Neighbouring seeds give unrelated keys.
#[inline(always)]
pub const fn derive(seed: u64, purpose: u64) -> u64 {
    fold(mix(seed.wrapping_add(0x9e37_79b9_7f4a_7c15)), purpose)
}

/// The uses of a seed, besides hashing values and counting ORs. Seeded results depend on these
/// numbers.
#[derive(Clone, Copy)]
#[repr(u64)]
pub enum Purpose {
    RowNumbers = 1 << 33,
    Coins = 1 << 34,
    /// `seeded_random`.
    Number = 1 << 35,
    Rounding = 1 << 36,
    Split = 1 << 37,
    Shuffle = 1 << 38,
}

impl Purpose {
    #[inline(always)]
    pub const fn key(self, seed: u64) -> u64 {
        derive(seed, self as u64)
    }
}

/// New random bits. Accumulators hold no generator, so that copies of one never draw the same
/// numbers.
#[cfg(not(test))]
pub fn entropy() -> u64 {
    rand::random()
}

/// In unit tests, fresh draws come from a fixed seed for each thread.
#[cfg(test)]
pub fn entropy() -> u64 {
    thread_local!(static CALLS: std::cell::Cell<u64> = const { std::cell::Cell::new(0) });
    derive(2026, CALLS.replace(CALLS.get() + 1))
}

/// A generator whose state is four outputs of SplitMix64.
pub fn generator(seed: u64) -> Generator {
    Generator([1u64, 2, 3, 4].map(|step| {
        let bits = seed.wrapping_add(step.wrapping_mul(0x9e37_79b9_7f4a_7c15));
        let bits = (bits ^ bits >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let bits = (bits ^ bits >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        bits ^ bits >> 31
    }))
}

/// One independent uniform draw per row.
pub fn fresh_draws(rows: usize) -> Vec<u64> {
    let mut draws = vec![0; rows];
    fill_fresh(&mut draws);
    draws
}

pub fn fill_fresh(draws: &mut [u64]) {
    fill_from_counter(draws, entropy(), entropy() | 1);
}

vectorized! {
    fn fill_from_counter(draws: &mut [u64], start: u64, step: u64) {
        let mut counter = start;
        for draw in draws {
            *draw = mix(counter);
            counter = counter.wrapping_add(step);
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::Xoshiro256PlusPlus;
    use rand::{Rng, SeedableRng};

    #[test]
    fn the_generator_is_the_one_that_seeded_results_were_drawn_with() {
        for seed in [0, 1, u64::MAX] {
            let (mut ours, mut theirs) =
                (super::generator(seed), Xoshiro256PlusPlus::seed_from_u64(seed));
            for _ in 0..100 {
                assert_eq!(
                    (ours.next_u64(), ours.next_u32()),
                    (theirs.next_u64(), theirs.next_u32())
                );
            }
        }
    }
}
