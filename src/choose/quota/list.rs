//! A table from hashes to numbers, for the listed candidates.
//!
//! Its slots are in the order of the keys, so keys that come sorted fill it front to back. A lookup
//! misses the cache once, and a batch's lookups miss it together.

/// The number of a key that is not listed.
pub const UNLISTED: u32 = u32::MAX;

/// A key is kept as bytes, so that a slot takes 12 and not 16.
type Slot = ([u8; 8], u32);

/// Where each run of like rows starts, and then where the last one ends. A unit's rows often come
/// together. This has no branch to mispredict.
#[inline]
pub fn run_starts(rows: usize, differs_from_last: impl Fn(usize) -> bool) -> Vec<usize> {
    let (mut starts, mut runs) = (vec![0; rows + 1], rows.min(1));
    for row in 1..rows {
        starts[runs] = row;
        runs += usize::from(differs_from_last(row));
    }
    starts[runs] = rows;
    starts.truncate(runs + 1);
    starts
}

/// Invariant: a key is in its home slot or after it, with no empty slot between, and some slot is
/// empty.
pub struct List {
    slots: Vec<Slot>,
}

impl List {
    fn slots_for(keys: usize) -> usize {
        keys + keys / 2 + 1
    }

    pub fn bytes_for(keys: usize) -> usize {
        Self::slots_for(keys) * size_of::<Slot>()
    }

    /// An empty list with room for this many keys.
    pub fn new(keys: usize) -> Self {
        Self { slots: vec![([0; 8], UNLISTED); Self::slots_for(keys)] }
    }

    #[inline]
    fn home(&self, key: u64) -> usize {
        ((u128::from(key) * self.slots.len() as u128) >> 64) as usize
    }

    /// The slot that has the key, or else the empty one that would.
    #[inline]
    fn find(&self, key: u64) -> usize {
        let mut at = self.home(key);
        while self.slots[at].0 != key.to_le_bytes() && self.slots[at].1 != UNLISTED {
            at = if at + 1 == self.slots.len() { 0 } else { at + 1 };
        }
        at
    }

    pub fn insert(&mut self, key: u64, number: u32) {
        let at = self.find(key);
        self.slots[at] = (key.to_le_bytes(), number);
    }

    #[inline]
    pub fn get(&self, key: u64) -> u32 {
        self.slots[self.find(key)].1
    }

    pub fn get_all(&self, keys: &[u64]) -> Vec<u32> {
        let differs = |row: usize| keys[row] != keys[row - 1];
        let starts = run_starts(keys.len(), differs);
        if starts.len() > keys.len() / 2 {
            return self.get_each(keys);
        }
        let numbers = self.get_each(&Vec::from_iter(starts.windows(2).map(|run| keys[run[0]])));
        let mut run = 0;
        Vec::from_iter((0..keys.len()).map(|row| {
            run += usize::from(row > 0 && differs(row));
            numbers[run]
        }))
    }

    fn get_each(&self, keys: &[u64]) -> Vec<u32> {
        // The first loops have no branch that could be mispredicted, which would end the overlap.
        let homes = Vec::from_iter(keys.iter().map(|key| self.slots[self.home(*key)]));
        let (mut displaced, mut count) = (vec![0; keys.len() + 1], 0);
        for (row, (key, home)) in keys.iter().zip(&homes).enumerate() {
            displaced[count] = row;
            count += usize::from(home.0 != key.to_le_bytes());
        }
        let mut numbers = Vec::from_iter(homes.iter().map(|(_, number)| *number));
        displaced[..count].iter().for_each(|row| numbers[*row] = self.get(keys[*row]));
        numbers
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sampler::random::mix;

    #[test]
    fn it_finds_exactly_the_keys_that_it_was_given() {
        // The greatest keys share a home, and wrap around to where the least ones live.
        let ends = (0..5).flat_map(|at| [at, u64::MAX - at]);
        let keys = Vec::from_iter(ends.chain((10..500).map(mix)));
        for count in [0, 1, 7, 300] {
            let mut list = List::new(count);
            (0..).zip(&keys[..count]).for_each(|(number, key)| list.insert(*key, number));
            let expected = (0..keys.len()).map(|at| if at < count { at as u32 } else { UNLISTED });
            for copies in [1, 3] {
                let asked = Vec::from_iter(keys.iter().flat_map(|key| vec![*key; copies]));
                let expected = expected.clone().flat_map(|number| vec![number; copies]);
                assert_eq!(list.get_all(&asked), Vec::from_iter(expected));
            }
        }
    }
}
