//! What a key's top bits alone say, whatever its stratum.
//!
//! Large strata have their cuts at nearly the same keys. So one look in a small table settles most
//! rows, and only those near a cut need their own stratum.

use std::ops::RangeInclusive;

const BITS: u32 = 12;
/// More strata than this are small, and would leave little in common.
pub const MAX_STRATA: usize = 1024;

pub struct Shortcut<T>(Box<[T; 1 << BITS]>);

#[inline(always)]
fn slot(key: u64) -> usize {
    (key >> (64 - BITS)) as usize
}

impl<T: Copy> Shortcut<T> {
    pub fn filled(value: T) -> Self {
        Self(Box::new([value; 1 << BITS]))
    }

    /// The slots that hold any of these keys.
    pub fn slots(&mut self, keys: RangeInclusive<u64>) -> &mut [T] {
        &mut self.0[slot(*keys.start())..=slot(*keys.end())]
    }

    #[inline(always)]
    pub fn get(&self, key: u64) -> T {
        self.0[slot(key)]
    }
}
