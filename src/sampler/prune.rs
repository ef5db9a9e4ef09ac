//! Which of a group's entries can still be in its sample.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fmt::Debug;

/// A kept row. `slot` is the value store's handle on its value.
pub trait Entry: Copy + Default + Debug + Send + Sync + 'static {
    /// Whether `detail` is kept.
    const FULL: bool;

    fn new(key: u64, slot: u64, tie: u64, detail: u64) -> Self;
    fn key(&self) -> u64;
    fn slot(&self) -> u64;
    fn slot_mut(&mut self) -> &mut u64;
    /// The bits of the row's weight or time.
    fn detail(&self) -> u64;
    /// The priority order.
    fn rank(&self) -> impl Ord + Copy + use<Self>;

    fn time(&self) -> i64 {
        self.detail() as i64
    }
}

/// An entry with only a key and a slot. It is half the size of [`Full`], and serves the commonest
/// samples.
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

/// An entry with a weight or a time, whose key never ties with another's.
#[derive(Clone, Copy, Debug, Default)]
pub struct Detailed {
    lean: Lean,
    detail: u64,
}

impl Entry for Detailed {
    const FULL: bool = true;

    fn new(key: u64, slot: u64, _: u64, detail: u64) -> Self {
        Self { lean: Lean { key, slot }, detail }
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
        (self.lean.key, Reverse(self.time()))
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

/// The rule for which entries a group keeps.
#[derive(Clone, Copy, Debug)]
pub struct KeepRule {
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

/// A table with, for each power of two that a key can have, the oldest time at which such a key is
/// not yet dominated.
pub type Stairs = [i64; 64];

#[inline(always)]
pub fn stair_of(key: u64) -> usize {
    (key | 1).leading_zeros() as usize & 63
}

/// Up to this many entries, counting each key's rank beats a selection that branches.
const FEW: usize = 32;

/// A key's high half, as a signed number in the same order: every vector unit can compare those.
#[inline(always)]
fn high_half(key: u64) -> i32 {
    (key >> 32) as i32 ^ i32::MIN
}

vectorized! {
    /// The `keep`-th smallest of the first `count` halves, unless the next ties with it.
    fn nth_half(halves: &[i32; FEW], count: usize, keep: usize) -> Option<i32> {
        let mut at_most = [count as i32; FEW];
        for half in &halves[..count] {
            for (at_most, other) in at_most.iter_mut().zip(halves) {
                *at_most -= i32::from(half > other);
            }
        }
        let mut found = i32::MAX;
        for (at_most, half) in at_most.iter().zip(halves) {
            found = found.min(if *at_most == keep as i32 { *half } else { i32::MAX });
        }
        (found < i32::MAX).then_some(found)
    }
}

/// Moves the `keep` first in priority order to the front, and returns the largest of their keys.
pub fn select_smallest<E: Entry>(entries: &mut [E], keep: usize) -> u64 {
    if entries.len() <= FEW {
        let mut halves = [i32::MAX; FEW];
        halves.iter_mut().zip(&*entries).for_each(|(half, entry)| *half = high_half(entry.key()));
        if let Some(bound) = nth_half(&halves, entries.len(), keep) {
            let mut kept = 0;
            for index in 0..entries.len() {
                entries[kept] = entries[index];
                kept += usize::from(halves[index] <= bound);
            }
            return entries[..keep].iter().fold(0, |largest, entry| largest.max(entry.key()));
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

/// The largest `keep` that [`Smallest`] takes: the lanes of one vector.
pub const LANES: usize = 16;

/// The high halves of the `keep` smallest keys so far, ascending, after a zero for each spare lane.
#[derive(Clone, Copy, Debug)]
#[repr(align(64))]
pub struct Smallest([u32; LANES]);

impl Smallest {
    #[inline(always)]
    pub fn new(keep: usize) -> Self {
        Self(std::array::from_fn(|lane| if lane < LANES - keep { 0 } else { u32::MAX }))
    }

    /// The largest high half that can still be among them.
    #[inline(always)]
    pub fn bound(&self) -> u32 {
        self.0[LANES - 1]
    }

    /// Whether the key may be among them. It takes no branch.
    #[inline(always)]
    pub fn offer(&mut self, key: u64) -> bool {
        let (half, lanes) = ((key >> 32) as u32, self.0);
        let mut before = [0; LANES];
        before[1..].copy_from_slice(&lanes[..LANES - 1]);
        for lane in 0..LANES {
            self.0[lane] = before[lane].max(half).min(lanes[lane]);
        }
        half <= lanes[LANES - 1]
    }
}

vectorized! {
    /// Drops most of what [`drop_dominated`] would and nothing else, with no branch on a key. It
    /// looks only at the keys' high halves, and takes equal times in any order.
    pub fn drop_most_dominated<E: Entry>(entries: &mut [E], keep: usize, start: i64) -> usize {
        if !entries.is_sorted_by_key(E::time) {
            entries.sort_by_key(E::time);
        }
                let (mut later, mut kept_from) = (Smallest::new(keep), entries.len());
        for index in (0..entries.len()).rev() {
            let entry = entries[index];
            entries[kept_from - 1] = entry;
            kept_from -= usize::from(later.offer(entry.key()) & (entry.time() >= start));
        }
entries.copy_within(kept_from.., 0);
        entries.len() - kept_from
    }
}

/// Drops entries older than `start`, and those that `keep` entries no older precede in priority
/// order. Returns how many are left, oldest first, and raises `stairs` to match.
///
/// It walks from the newest entry to the oldest, a run of equal times at once:
///
/// ```text
/// | expired | not yet seen | dropped | kept |
///           ^              ^         ^
///      first_active   unseen_end   kept_from
/// ```
///
/// `smallest` always holds the `keep` first in priority order of the entries seen. So an entry is
/// kept just when it joins them.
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
    let mut kept_from = entries.len();
    let (mut threshold, mut next_stair) = (u64::MAX, 0);
    let mut unseen_end = entries.len();
    stairs.fill(start);
    while unseen_end > first_active {
        if entries[unseen_end - 1].key() > threshold {
            unseen_end -= 1;
            continue;
        }
        let time = entries[unseen_end - 1].time();
        let run_length =
            entries[..unseen_end].iter().rev().take_while(|e| e.time() == time).count();
        let run = unseen_end - run_length..unseen_end;
        if run_length > 1 {
            entries[run.clone()].sort_unstable_by_key(|entry| Reverse(entry.rank()));
        }
        unseen_end = run.start;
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
            kept_from -= 1;
            entries[kept_from] = entry;
        }
        if let Some((_, largest)) = smallest.peek().filter(|_| smallest.len() == keep) {
            threshold = *largest;
            while next_stair < stair_of(threshold) {
                stairs[next_stair] = time.saturating_add(1);
                next_stair += 1;
            }
        }
    }
    entries.copy_within(kept_from.., 0);
    entries.len() - kept_from
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sampler::random::derive;

    #[test]
    fn the_quick_pruning_drops_only_what_the_exact_one_does() {
        for case in 0..2000 {
            let entry = |slot| {
                let draw = derive(case, slot);
                Full::new(
                    draw << (case % 3 * 29) >> (case % 2 * 30),
                    slot,
                    slot,
                    derive(draw, 1) % (1 + case % 200),
                )
            };
            let mut exact: Vec<_> = (0..derive(1, case) % 150).map(entry).collect();
            let (mut quick, keep, start) =
                (exact.clone(), 1 + case as usize % LANES, (case % 7) as i64);
            let left = drop_most_dominated(&mut quick, keep, start);
            assert!(case % 6 != 0 || left <= 30 + 5 * keep, "{left} are left");
            let slots = |entries: &mut [Full]| {
                let left = drop_dominated(entries, keep, start, &mut [0; 64]);
                entries[..left].iter().map(Full::slot).collect::<Vec<_>>()
            };
            assert_eq!(slots(&mut quick[..left]), slots(&mut exact));
        }
    }
}
