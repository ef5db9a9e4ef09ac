//! Coordinated adaptive sampling of positions, for many groups in one hash table.
//!
//! An instance keeps the positions whose hash is below its level's bound, at the lowest level
//! where they fit its capacity. That depends on the set of positions alone, so any two merge.

use hashbrown::HashTable;
use hashbrown::hash_table::Entry;

use super::masks::{Mask, mask_of};
use super::next_hit::{Gaps, next_hit};
use super::or_shape::{LinearHash, PRIME, Shape, estimate, level_bound};

/// Finding a value's first hit costs about as much as this many further ones.
const HITS_PER_START: u64 = 100;
/// Hashing a set bit costs about as much as this many hits.
const HITS_PER_ONE: u64 = 2;
/// A long value is scanned this many bytes at a time, so that a rise in level is soon noticed.
const SCAN_BYTES: usize = 4096;

/// Whether hashing the set bits costs less than jumping to the bits that `level` could keep.
fn scanning_is_cheaper(bits: &[u8], level: u8) -> bool {
    let (words, hits) =
        (bits.len() as u64 / 8, HITS_PER_START + ((bits.len() as u64 * 8) >> level));
    words < hits && words + HITS_PER_ONE * count_ones(bits) <= hits
}

/// The samples of some instances: each one's level and count, and all their positions end to end.
pub type InstanceSamples = (Vec<(u8, usize)>, Vec<u64>);

#[derive(Clone, Copy, Debug, Default)]
struct Counter {
    count: u32,
    level: u8,
}

/// The OR counts of many groups. Instance `i` of group `g` is counter `g * instances + i`.
#[derive(Clone, Debug)]
pub struct OrCounts {
    shape: Shape,
    hashes: Vec<LinearHash>,
    counters: Vec<Counter>,
    kept: HashTable<(u64, usize)>,
    /// The positions in counters whose level is due to rise. The rise waits until a sweep pays for
    /// itself.
    overdue: usize,
    gaps: hashbrown::HashMap<(usize, u8), Option<Gaps>>,
}

#[inline(always)]
fn bucket(&(position, counter): &(u64, usize)) -> u64 {
    let product = u128::from(position ^ (counter as u64).rotate_right(24)) * 0x9e37_79b9_7f4a_7c15;
    ((product >> 64) as u64 ^ product as u64).wrapping_mul(0xbea2_25f9_eb34_556d).rotate_left(26)
}

/// Calls `visit` with the index of each set bit.
pub fn for_each_set_bit(bits: &[u8], mut visit: impl FnMut(u64)) {
    let (words, rest) = bits.as_chunks::<8>();
    let mut last = [0; 8];
    last[..rest.len()].copy_from_slice(rest);
    for (index, word) in words.iter().chain([&last]).enumerate() {
        super::masks::for_each_row(&[u64::from_le_bytes(*word)], |bit| {
            visit((index * 64 + bit) as u64)
        });
    }
}

vectorized! {
    fn count_ones(bits: &[u8]) -> u64 {
        let (words, rest) = bits.as_chunks::<8>();
        let mut ones = 0;
        for word in words {
            ones += u64::from(u64::from_le_bytes(*word).count_ones());
        }
        ones + rest.iter().map(|byte| u64::from(byte.count_ones())).sum::<u64>()
    }

    pub fn hashes_below(positions: &[u64], hash: LinearHash, bound: u64) -> Mask {
        mask_of(positions, positions, |position, _| hash.of(position & PRIME) < bound)
    }
}

impl OrCounts {
    pub fn new(shape: Shape) -> Self {
        Self {
            shape,
            hashes: (0..shape.instances).map(|instance| shape.hash(instance)).collect(),
            counters: vec![],
            kept: HashTable::new(),
            overdue: 0,
            gaps: Default::default(),
        }
    }

    pub fn shape(&self) -> Shape {
        self.shape
    }

    pub fn grow_to(&mut self, groups: usize) {
        let counters = self.counters.len().max(groups * self.shape.instances);
        self.counters.resize(counters, Counter::default());
    }

    /// The rows whose position one instance of the first group could keep.
    pub fn candidates(&self, instance: usize, positions: &[u64]) -> Mask {
        hashes_below(positions, self.hashes[instance], level_bound(self.counters[instance].level))
    }

    #[inline]
    pub fn add(&mut self, group: usize, instance: usize, position: u64) {
        let counter = group * self.shape.instances + instance;
        if self.hashes[instance].of(position) < level_bound(self.counters[counter].level) {
            self.insert(counter, position);
        }
    }

    /// Most positions are repeats, and a loop that only looks them up can overlap its cache misses.
    pub fn add_all(&mut self, group: usize, instance: usize, positions: &[u64]) {
        let counter = group * self.shape.instances + instance;
        let is_new = |position: &u64| {
            self.kept
                .find(bucket(&(*position, counter)), |kept| *kept == (*position, counter))
                .is_none()
        };
        let new: Vec<u64> = positions.iter().copied().filter(is_new).collect();
        new.into_iter().for_each(|position| self.add(group, instance, position));
    }

    #[inline]
    fn insert(&mut self, counter: usize, position: u64) {
        let item = (position, counter);
        if let Entry::Vacant(vacant) = self.kept.entry(bucket(&item), |kept| *kept == item, bucket)
        {
            vacant.insert(item);
            let count = &mut self.counters[counter].count;
            *count += 1;
            if *count as usize > self.shape.capacity {
                let first_excess = *count as usize == self.shape.capacity + 1;
                self.postpone(if first_excess { self.shape.capacity } else { 1 });
            }
        }
    }

    fn postpone(&mut self, positions: usize) {
        self.overdue += positions;
        if self.overdue * 4 >= self.kept.len() + self.counters.len() {
            self.settle();
        }
    }

    /// Adds the set bits of `bits`, whose first bit is at `start`.
    pub fn add_packed(&mut self, group: usize, instance: usize, mut start: u64, mut bits: &[u8]) {
        while !bits.is_empty() {
            let level = self.counters[group * self.shape.instances + instance].level;
            let mut piece = &bits[..bits.len().min(SCAN_BYTES)];
            if scanning_is_cheaper(piece, level) {
                for_each_set_bit(piece, |bit| self.add(group, instance, start + bit));
            } else {
                // Long enough that finding the first hit is a small part of the work.
                piece = &bits[..bits.len().min(SCAN_BYTES << level.min(16))];
                self.add_by_jumping(group, instance, start, piece);
            }
            (start, bits) = (start + piece.len() as u64 * 8, &bits[piece.len()..]);
        }
    }

    /// DirectSample: reads only the bits that the instance's level could keep.
    fn add_by_jumping(&mut self, group: usize, instance: usize, start: u64, bits: &[u8]) {
        let counter = group * self.shape.instances + instance;
        let (hash, length) = (self.hashes[instance], bits.len() as u64 * 8);
        let mut offset = 0;
        while offset < length {
            let level = self.counters[counter].level;
            let bound = level_bound(level);
            let gaps = *self
                .gaps
                .entry((instance, level))
                .or_insert_with(|| Gaps::new(PRIME, hash.step, bound));
            let first = next_hit(PRIME, hash.step, hash.of(start + offset), bound - 1);
            let Some((gaps, first)) = gaps.zip(first).filter(|(_, first)| offset + first < length)
            else {
                return;
            };
            offset += first;
            let mut hashed = hash.of(start + offset);
            while offset < length && self.counters[counter].level == level {
                // Gathering a block first lets the memory reads overlap.
                let (mut ones, mut found) = ([0; 128], 0);
                for _ in 0..ones.len() {
                    if offset >= length {
                        break;
                    }
                    ones[found] = start + offset;
                    found += usize::from(bits[(offset / 8) as usize] >> (offset % 8) & 1);
                    let (distance, next) = gaps.after(hashed);
                    (offset, hashed) = (offset + distance, next);
                }
                ones[..found].iter().for_each(|position| self.add(group, instance, *position));
            }
        }
    }

    /// Adds another site's level and positions for each instance. Extra instances are ignored.
    pub fn merge<'a>(&mut self, group: usize, samples: impl Iterator<Item = (u8, &'a [u64])>) {
        for (instance, (level, positions)) in samples.take(self.shape.instances).enumerate() {
            let counter = &mut self.counters[group * self.shape.instances + instance];
            if level > counter.level {
                counter.level = level;
                // The counter's count is stale until the next sweep, which recounts before it
                // raises a level.
                let stale = counter.count as usize;
                self.postpone(stale);
            }
            self.kept.reserve(positions.len().saturating_sub(self.kept.len()), bucket);
            positions.iter().for_each(|position| self.add(group, instance, *position));
        }
    }

    /// The first group's count in a smaller shape with the same seed.
    pub fn reshaped(&mut self, shape: Shape) -> Self {
        let (samples, positions) = self.samples(1);
        let mut rest = &positions[..];
        let mut smaller = Self::new(shape);
        smaller.grow_to(1);
        smaller.merge(
            0,
            samples
                .iter()
                .map(|(level, count)| (*level, rest.split_off(..*count).unwrap_or_default())),
        );
        smaller
    }

    /// Brings every counter to the lowest level at which it fits.
    fn settle(&mut self) {
        while self.overdue > 0 {
            let Self { counters, hashes, kept, shape, .. } = self;
            // Counting the next level too spares most sweeps a second pass.
            let mut counts = vec![(0u32, 0u32); counters.len()];
            let hash_of =
                |&(position, counter): &(u64, usize)| hashes[counter % hashes.len()].of(position);
            for item in kept.iter() {
                let (hash, level) = (hash_of(item), counters[item.1].level);
                counts[item.1].0 += u32::from(hash < level_bound(level));
                counts[item.1].1 += u32::from(hash < level_bound(level + 1));
            }
            self.overdue = 0;
            for (counter, (here, above)) in counters.iter_mut().zip(counts) {
                let rises = here as usize > shape.capacity;
                counter.level += u8::from(rises);
                counter.count = if rises { above } else { here };
                self.overdue += usize::from(counter.count as usize > shape.capacity);
            }
            kept.retain(|item| hash_of(item) < level_bound(counters[item.1].level));
        }
    }

    pub fn estimates(&mut self, groups: usize) -> Vec<i64> {
        self.settle();
        let of_group =
            |counters: &[Counter]| estimate(counters.iter().map(|c| (c.level, c.count as usize)));
        self.counters.chunks(self.shape.instances).take(groups).map(of_group).collect()
    }

    pub fn samples(&mut self, groups: usize) -> InstanceSamples {
        self.settle();
        let counters = &self.counters[..groups * self.shape.instances];
        let mut total = 0;
        let mut next: Vec<usize> = counters
            .iter()
            .map(|counter| {
                total += counter.count as usize;
                total - counter.count as usize
            })
            .collect();
        let mut positions = vec![0; total];
        for &(position, counter) in self.kept.iter().filter(|item| item.1 < counters.len()) {
            positions[next[counter]] = position;
            next[counter] += 1;
        }
        (counters.iter().map(|c| (c.level, c.count as usize)).collect(), positions)
    }

    /// Drops the first `groups`, and renumbers the rest from 0.
    pub fn forget(&mut self, groups: usize) {
        let dropped = groups * self.shape.instances;
        self.counters = self.counters.split_off(dropped);
        for (position, counter) in std::mem::take(&mut self.kept) {
            if let Some(counter) = counter.checked_sub(dropped) {
                self.kept.insert_unique(bucket(&(position, counter)), (position, counter), bucket);
            }
        }
    }

    pub fn allocated_bytes(&self) -> usize {
        self.kept.allocation_size()
            + self.gaps.allocation_size()
            + self.counters.capacity() * size_of::<Counter>()
            + self.hashes.capacity() * size_of::<LinearHash>()
    }
}
