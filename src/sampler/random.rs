//! Sources of random bits: a pinned mixer for repeatable draws, and entropy for fresh ones.

use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;

pub type Generator = Xoshiro256PlusPlus;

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

/// What a seed is used for, besides hashing values and counting ORs. Seeded results depend on these.
#[derive(Clone, Copy)]
#[repr(u64)]
pub enum Purpose {
    Places = 1 << 33,
    Coins = 1 << 34,
    /// `seeded_random`.
    Number = 1 << 35,
    Rounding = 1 << 36,
    Split = 1 << 37,
}

impl Purpose {
    #[inline(always)]
    pub const fn key(self, seed: u64) -> u64 {
        derive(seed, self as u64)
    }
}

/// New random bits. Accumulators hold no generator, so that copies of one never draw alike.
#[cfg(not(test))]
pub fn entropy() -> u64 {
    rand::random()
}

/// Unit tests run the fresh paths from a fixed seed per thread.
#[cfg(test)]
pub fn entropy() -> u64 {
    thread_local!(static CALLS: std::cell::Cell<u64> = const { std::cell::Cell::new(0) });
    derive(2026, CALLS.replace(CALLS.get() + 1))
}

pub fn generator(seed: u64) -> Generator {
    Generator::seed_from_u64(seed)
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
