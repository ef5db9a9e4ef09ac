//! The low positions of one OR count, held exactly until the count is read.
//!
//! Setting a bit is cheaper than hashing its position and looking that up, and a position that many
//! streams set is then hashed once.

use super::masks::for_each_row;
use super::or_count::hashes_below;
use super::or_shape::{Shape, level_bound};

/// This many bits take the room of one position in the count's own table.
const BITS_PER_POSITION: u64 = 128;
const WORDS_AT_ONCE: usize = 64;

/// A bit set of the low positions of one OR count.
#[derive(Clone, Debug, Default)]
pub struct Bitmap {
    words: Vec<u64>,
}

impl Bitmap {
    /// Makes room for the positions up to `greatest`, unless that would outgrow the count itself.
    pub fn reaches(&mut self, greatest: u64, shape: Shape) -> bool {
        let fits = greatest < BITS_PER_POSITION * shape.capacity as u64;
        if fits && greatest as usize / 64 >= self.words.len() {
            self.words.resize(greatest as usize / 64 + 1, 0);
        }
        fits
    }

    /// Sets the positions of the rows in the mask, which it must reach.
    pub fn set(&mut self, positions: &[u64], mask: &[u64]) {
        let words = &mut self.words[..];
        for_each_row(mask, |row| words[positions[row] as usize / 64] |= 1 << (positions[row] % 64));
    }

    pub fn is_empty(&self) -> bool {
        self.words.is_empty()
    }

    /// The level and the positions that one instance would have, had it been given these alone.
    pub fn sample(&self, shape: Shape, instance: usize) -> (u8, Vec<u64>) {
        let (hash, mut level, mut kept, mut positions) = (shape.hash(instance), 0, vec![], vec![]);
        let keep = |positions: &[u64], level, kept: &mut Vec<u64>| {
            for_each_row(&hashes_below(positions, hash, level_bound(level)), |row| {
                kept.push(positions[row])
            });
        };
        for (first, words) in
            (0..).step_by(64 * WORDS_AT_ONCE).zip(self.words.chunks(WORDS_AT_ONCE))
        {
            positions.clear();
            for_each_row(words, |bit| positions.push(first + bit as u64));
            keep(&positions, level, &mut kept);
            while kept.len() > shape.capacity {
                level += 1;
                keep(&std::mem::take(&mut kept), level, &mut kept);
            }
        }
        (level, kept)
    }

    pub fn allocated_bytes(&self) -> usize {
        self.words.capacity() * size_of::<u64>()
    }
}
