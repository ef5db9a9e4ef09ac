//! Which of a group's entries can still be in its sample.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fmt::Debug;

/// A kept row. `slot` is the value store's handle on its value.
pub trait Entry: Copy + Default + Debug + Send + Sync + 'static {
    /// Whether `tie` and `detail` are kept.
    const FULL: bool;

    fn new(key: u64, slot: u64, tie: u64, detail: u64) -> Self;
    fn key(&self) -> u64;
    fn slot(&self) -> u64;
    fn slot_mut(&mut self) -> &mut u64;
    /// The bits of the row's weight or time.
    fn detail(&self) -> u64;
    /// The draw order.
    fn rank(&self) -> impl Ord + Copy + use<Self>;

    fn time(&self) -> i64 {
        self.detail() as i64
    }
}

/// An entry whose key says all: half the size of [`Full`], for the commonest samples.
#[derive(Clone, Copy, Debug, Default)]
pub struct Lean {
    key: u64,
    slot: u64,
}

impl Entry for Lean {
    const FULL: bool = false;

    fn new(key: u64, slot: u64, _: u64, _: u64) -> Self {
        Self { key, slot }
    }
    fn key(&self) -> u64 {
        self.key
    }
    fn slot(&self) -> u64 {
        self.slot
    }
    fn slot_mut(&mut self) -> &mut u64 {
        &mut self.slot
    }
    fn detail(&self) -> u64 {
        0
    }
    fn rank(&self) -> impl Ord + Copy + use<> {
        self.key
    }
}

/// An entry with a weight or a time, and a hash of its value to order equal keys.
#[derive(Clone, Copy, Debug, Default)]
pub struct Full {
    lean: Lean,
    tie: u64,
    detail: u64,
}

impl Entry for Full {
    const FULL: bool = true;

    fn new(key: u64, slot: u64, tie: u64, detail: u64) -> Self {
        Self { lean: Lean { key, slot }, tie, detail }
    }
    fn key(&self) -> u64 {
        self.lean.key
    }
    fn slot(&self) -> u64 {
        self.lean.slot
    }
    fn slot_mut(&mut self) -> &mut u64 {
        &mut self.lean.slot
    }
    fn detail(&self) -> u64 {
        self.detail
    }
    fn rank(&self) -> impl Ord + Copy + use<> {
        (self.lean.key, self.tie, Reverse(self.time()))
    }
}

impl Full {
    pub fn set_time(&mut self, time: i64) {
        self.detail = time as u64;
    }
}

/// What a group keeps.
#[derive(Clone, Copy, Debug)]
pub struct Rule {
    /// How many of the smallest keys matter. At least 1.
    pub keep: usize,
    /// Whether equal keys are one item.
    pub distinct: bool,
    /// The window's width in ticks, if rows expire.
    pub width: Option<i128>,
}

/// The oldest time inside a window of `width` that ends at `latest`.
#[inline]
pub fn window_start(latest: i64, width: i128) -> i64 {
    (i128::from(latest) - width + 1).max(i64::MIN.into()) as i64
}

/// For each power of two that a key can have, the oldest time at which it is not yet dominated.
pub type Stairs = [i64; 64];

#[inline(always)]
pub fn stair_of(key: u64) -> usize {
    (key | 1).leading_zeros() as usize & 63
}

/// Up to this many entries, counting each key's rank beats a selection that branches.
const FEW: usize = 32;

vectorized! {
    /// The `keep`-th smallest of the first `count` keys, unless the next ties with it.
    fn nth_key(keys: &[u64; FEW], count: usize, keep: usize) -> Option<u64> {
        let mut at_most = [0u64; FEW];
        for key in &keys[..count] {
            for (at_most, other) in at_most.iter_mut().zip(keys) {
                *at_most += u64::from(key <= other);
            }
        }
        let mut found = u64::MAX;
        for (at_most, key) in at_most.iter().zip(keys) {
            found = found.min(if *at_most == keep as u64 { *key } else { u64::MAX });
        }
        (found < u64::MAX).then_some(found)
    }
}

/// Moves the `keep` first in draw order to the front, and returns the largest of their keys.
pub fn select_smallest<E: Entry>(entries: &mut [E], keep: usize) -> u64 {
    if entries.len() <= FEW {
        let mut keys = [u64::MAX; FEW];
        keys.iter_mut().zip(&*entries).for_each(|(key, entry)| *key = entry.key());
        if let Some(bound) = nth_key(&keys, entries.len(), keep) {
            let mut kept = 0;
            for index in 0..entries.len() {
                entries[kept] = entries[index];
                kept += usize::from(keys[index] <= bound);
            }
            return bound;
        }
    }
    entries.select_nth_unstable_by_key(keep - 1, E::rank).1.key()
}

/// Sorts by key and moves each key's newest entry to the front. Returns their number.
pub fn deduplicate<E: Entry>(entries: &mut [E]) -> usize {
    entries.sort_unstable_by_key(E::key);
    let mut kept = 0;
    for index in 0..entries.len() {
        let entry = entries[index];
        if kept == 0 || entries[kept - 1].key() != entry.key() {
            entries[kept] = entry;
            kept += 1;
        } else if entry.time() > entries[kept - 1].time() {
            entries[kept - 1] = entry;
        }
    }
    kept
}

/// Drops entries older than `start`, and those that `keep` entries no older precede in draw
/// order. Returns how many are left, oldest first, and raises `stairs` to match.
pub fn drop_dominated<E: Entry>(
    entries: &mut [E],
    keep: usize,
    start: i64,
    stairs: &mut Stairs,
) -> usize {
    // The stable sort finds the runs that the last pruning and ordered input leave.
    entries.sort_by_key(E::time);
    let first_active = entries.partition_point(|entry| entry.time() < start);
    let mut smallest = BinaryHeap::with_capacity(keep.min(entries.len()));
    let mut free_end = entries.len();
    let (mut threshold, mut next_stair) = (u64::MAX, 0);
    let mut run_end = entries.len();
    stairs.fill(start);
    while run_end > first_active {
        if entries[run_end - 1].key() > threshold {
            run_end -= 1;
            continue;
        }
        let time = entries[run_end - 1].time();
        let run_length = entries[..run_end].iter().rev().take_while(|e| e.time() == time).count();
        let run = run_end - run_length..run_end;
        if run_length > 1 {
            entries[run.clone()].sort_unstable_by_key(|entry| Reverse(entry.rank()));
        }
        run_end = run.start;
        for index in run.rev() {
            let entry = entries[index];
            let ranked = (entry.rank(), entry.key());
            if smallest.len() < keep {
                smallest.push(ranked);
            } else if let Some(mut largest) = smallest.peek_mut().filter(|top| ranked < **top) {
                *largest = ranked;
            } else {
                break;
            }
            free_end -= 1;
            entries[free_end] = entry;
        }
        if let Some((_, largest)) = smallest.peek().filter(|_| smallest.len() == keep) {
            threshold = *largest;
            while next_stair < stair_of(threshold) {
                stairs[next_stair] = time.saturating_add(1);
                next_stair += 1;
            }
        }
    }
    entries.copy_within(free_end.., 0);
    entries.len() - free_end
}
