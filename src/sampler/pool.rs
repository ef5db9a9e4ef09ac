//! The smallest keys of many groups, in one flat arena.
//!
//! A group appends what passes its threshold, and prunes when its region fills. That costs O(1)
//! for each admitted row, and a region grows with what it holds rather than with the sample size.

use super::masks::coarse;
use super::prune::{self, Entry, KeepRule, Stairs, stair_of, window_start};

/// A group with fewer entries prunes so cheaply that [`Stairs`] would only cost memory.
const ENTRIES_FOR_STAIRS: usize = 32;

/// A bin of deferred entries serves this many groups, whose regions then fit in cache together.
const GROUPS_PER_BIN: usize = 1024;
const MANY_GROUPS: usize = 4 * GROUPS_PER_BIN;
/// Only ties, which quick pruning keeps, fill a region beyond this.
const MAX_ENTRIES_FOR_QUICK_PRUNING: u32 = 512;
const MAX_DEFERRED: usize = 1 << 18;

#[derive(Clone, Copy, Debug, Default)]
struct Region {
    start: usize,
    len: u32,
    capacity: u32,
}

impl Region {
    fn filled(self) -> std::ops::Range<usize> {
        self.start..self.start + self.len as usize
    }
}

#[derive(Clone, Debug)]
struct Horizon {
    latest: i64,
    stairs: Option<Box<Stairs>>,
}

/// The top-k entries of many groups, each group in a region of one arena.
#[derive(Clone, Debug, Default)]
pub struct Pool<E> {
    arena: Vec<E>,
    regions: Vec<Region>,
    /// Per group, the largest key that can still enter.
    bounds: Vec<u64>,
    /// The top bits of each bound, small enough to stay in cache while every row consults them.
    coarse_bounds: Vec<u16>,
    /// Entries waiting to be pushed, with their groups.
    bins: Vec<Vec<(u32, E)>>,
    deferred: usize,
    bin_capacity: usize,
    /// Per group if rows expire, and otherwise empty.
    horizons: Vec<Horizon>,
    entries: usize,
    abandoned: usize,
    stairs: usize,
}

impl<E: Entry> Pool<E> {
    pub fn grow_to(&mut self, groups: usize, windowed: bool) {
        if groups > self.regions.len() {
            self.regions.resize(groups, Region::default());
            self.bounds.resize(groups, u64::MAX);
            self.coarse_bounds.resize(groups, u16::MAX);
            if windowed {
                self.horizons.resize(groups, Horizon { latest: i64::MIN, stairs: None });
            }
        }
    }

    pub fn groups(&self) -> usize {
        self.regions.len()
    }

    /// The entries held over all groups.
    pub fn len(&self) -> usize {
        self.entries + self.deferred
    }

    pub fn bounds(&self) -> &[u64] {
        &self.bounds
    }

    pub fn coarse_bounds(&self) -> &[u16] {
        &self.coarse_bounds
    }

    /// The coarse bounds, for a caller that holds more of the groups' entries and so can tighten
    /// them.
    pub fn coarse_bounds_mut(&mut self) -> &mut [u16] {
        &mut self.coarse_bounds
    }

    fn set_bound(&mut self, group: usize, bound: u64) {
        (self.bounds[group], self.coarse_bounds[group]) = (bound, coarse(bound));
    }

    pub fn latest(&self, group: usize) -> i64 {
        self.horizons[group].latest
    }

    pub fn stairs(&self, group: usize) -> Option<&Stairs> {
        self.horizons[group].stairs.as_deref()
    }

    pub fn entries(&self, group: usize) -> &[E] {
        &self.arena[self.regions[group].filled()]
    }

    /// False only if the row can never be in the group's sample.
    #[inline]
    pub fn admits(&self, group: usize, key: u64, time: i64, rule: &KeepRule) -> bool {
        let Some(width) = rule.width else {
            return key <= self.bounds[group];
        };
        let horizon = &self.horizons[group];
        horizon.stairs.as_ref().is_none_or(|stairs| time >= stairs[stair_of(key)])
            && time >= window_start(horizon.latest, width)
    }

    #[inline(always)]
    pub fn push(&mut self, group: usize, entry: E, rule: &KeepRule) {
        if E::FULL && rule.width.is_some() {
            let latest = &mut self.horizons[group].latest;
            *latest = entry.time().max(*latest);
        }
        if self.regions[group].len == self.regions[group].capacity {
            self.make_room(group, rule);
        }
        let region = &mut self.regions[group];
        self.arena[region.start + region.len as usize] = entry;
        region.len += 1;
        self.entries += 1;
    }

    /// Whether there are so many groups, each past its first rows, that deferring pays.
    pub fn is_scattered(&self) -> bool {
        self.groups() > MANY_GROUPS && self.entries > 2 * self.groups()
    }

    /// Like [`Self::push`], but the entry counts only after [`Self::push_deferred`].
    ///
    /// Pushing to many groups at random would wait on memory, and drive the engine's own table of
    /// groups out of the cache.
    #[inline]
    pub fn defer(&mut self, group: usize, entry: E) {
        if group / GROUPS_PER_BIN >= self.bins.len() {
            self.bins.resize(self.groups().div_ceil(GROUPS_PER_BIN), vec![]);
        }
        let bin = &mut self.bins[group / GROUPS_PER_BIN];
        if bin.len() == bin.capacity() {
            self.bin_capacity -= bin.capacity();
            bin.reserve(1);
            self.bin_capacity += bin.capacity();
        }
        bin.push((group as u32, entry));
        self.deferred += 1;
    }

    /// Whether waiting longer would leave the bounds too stale, or take too much memory.
    pub fn has_deferred_enough(&self) -> bool {
        self.deferred >= MAX_DEFERRED.min(self.entries / 2)
    }

    pub fn push_deferred(&mut self, rule_of: impl Fn(usize) -> KeepRule) {
        if std::mem::take(&mut self.deferred) == 0 {
            return;
        }
        let mut bins = std::mem::take(&mut self.bins);
        for (group, entry) in bins.iter_mut().flat_map(|bin| bin.drain(..)) {
            self.push(group as usize, entry, &rule_of(group as usize));
        }
        self.bins = bins;
    }

    /// Pushes many entries at once, into regions that are laid out anew to fit them.
    /// `groups` has the group of each.
    pub fn extend(
        &mut self,
        groups: impl Iterator<Item = u32>,
        entries: impl Iterator<Item = (u32, E)>,
        rule: &KeepRule,
    ) {
        for group in 0..self.groups() {
            if self.regions[group].len as usize >= 2 * rule.keep {
                self.prune(group, rule);
            }
            self.regions[group].capacity = self.regions[group].len;
        }
        groups.for_each(|group| self.regions[group as usize].capacity += 1);
        self.repack();
        entries.for_each(|(group, entry)| self.push(group as usize, entry, rule));
    }

    /// Gives a new group room for two states like its first, so that it need not grow by steps.
    pub fn expect_run(&mut self, group: usize, count: usize, rule: &KeepRule) {
        if self.regions[group].capacity == 0 && count > 4 {
            let (start, capacity) = (self.arena.len(), 2 * count.min(rule.keep.max(1)));
            self.arena.resize(start + capacity, E::default());
            self.regions[group] = Region { start, len: 0, capacity: capacity as u32 };
        }
    }

    #[inline(never)]
    fn make_room(&mut self, group: usize, rule: &KeepRule) {
        let region = self.regions[group];
        let is_quick = rule.width.is_some()
            && !rule.distinct
            && rule.keep <= prune::LANES
            && region.len <= MAX_ENTRIES_FOR_QUICK_PRUNING
            && self.groups() > MANY_GROUPS;
        match rule.width {
            // Entries that are deferred consult no stairs, so this need not raise any.
            Some(width) if is_quick => {
                let start = window_start(self.horizons[group].latest, width);
                let len =
                    prune::drop_most_dominated(&mut self.arena[region.filled()], rule.keep, start);
                self.entries -= region.len as usize - len;
                self.regions[group].len = len as u32;
            }
            _ if region.len >= 2 => self.prune(group, rule),
            _ => {}
        }
        let region = self.regions[group];
        let capacity = region.capacity as usize;
        // Quick pruning is so cheap that a fuller region beats a larger one.
        let most = if is_quick { capacity * 3 / 4 } else { capacity / 2 };
        if capacity > 0 && region.len as usize <= most {
            return;
        }
        let mut wanted = (capacity * if capacity < 16 { 4 } else { 2 }).max(1);
        if rule.width.is_none() && capacity > 0 && wanted >= rule.keep {
            wanted = rule.keep * 2;
        }
        let start = if region.start + capacity == self.arena.len() {
            region.start
        } else {
            self.abandoned += capacity;
            self.arena.extend_from_within(region.filled());
            self.arena.len() - region.len as usize
        };
        self.arena.resize(start + wanted, E::default());
        self.regions[group] = Region { start, len: region.len, capacity: wanted as u32 };
    }

    /// Leaves exactly the entries that the rule keeps, in no particular order.
    pub fn prune(&mut self, group: usize, rule: &KeepRule) {
        let (region, is_scattered) = (self.regions[group], self.is_scattered() && !rule.distinct);
        let entries = &mut self.arena[region.filled()];
        let mut len = entries.len();
        if rule.distinct {
            len = prune::deduplicate(entries);
        }
        if let Some(width) = rule.width {
            let horizon = &mut self.horizons[group];
            // Deferred entries consult no stairs.
            if horizon.stairs.is_none() && entries.len() >= ENTRIES_FOR_STAIRS && !is_scattered {
                horizon.stairs = Some(Box::new([0; 64]));
                self.stairs += 1;
            }
            let start = window_start(horizon.latest, width);
            let mut unused = [0; 64];
            let stairs = horizon.stairs.as_deref_mut().unwrap_or(&mut unused);
            len = prune::drop_dominated(&mut entries[..len], rule.keep, start, stairs);
        } else if len >= rule.keep {
            len = rule.keep;
            let bound = if rule.distinct {
                entries[len - 1].key()
            } else {
                prune::select_smallest(entries, len)
            };
            self.set_bound(group, bound);
        }
        self.entries -= region.len as usize - len;
        self.regions[group].len = len as u32;
    }

    /// Prunes the group and puts it in priority order.
    pub fn settle(&mut self, group: usize, rule: &KeepRule) -> &[E] {
        self.prune(group, rule);
        let entries = &mut self.arena[self.regions[group].filled()];
        entries.sort_unstable_by_key(E::rank);
        entries
    }

    /// The group's sample alone, in priority order. It moves the entries, and drops none.
    pub fn sample(&mut self, group: usize, rule: &KeepRule) -> &[E] {
        let (Some(width), false) = (rule.width, rule.distinct) else {
            return self.settle(group, rule);
        };
        let start = window_start(self.horizons[group].latest, width);
        let (entries, mut active) = (&mut self.arena[self.regions[group].filled()], 0);
        for index in 0..entries.len() {
            let is_active = entries[index].time() >= start;
            entries.swap(active, index);
            active += usize::from(is_active);
        }
        if active > rule.keep {
            entries[..active].select_nth_unstable_by_key(rule.keep, E::rank);
        }
        let sample = &mut entries[..active.min(rule.keep)];
        sample.sort_unstable_by_key(E::rank);
        sample
    }

    pub fn for_each_entry(&mut self, mut visit: impl FnMut(&mut E)) {
        for region in &self.regions {
            self.arena[region.filled()].iter_mut().for_each(&mut visit);
        }
    }

    /// Empties a group, to be filled again.
    pub fn take(&mut self, group: usize) -> Vec<E> {
        let entries = self.entries(group).to_vec();
        self.entries -= entries.len();
        self.regions[group].len = 0;
        self.set_bound(group, u64::MAX);
        if let Some(horizon) = self.horizons.get_mut(group) {
            horizon.latest = i64::MIN;
            self.stairs -= usize::from(horizon.stairs.take().is_some());
        }
        entries
    }

    /// Drops the first `count` groups, and renumbers the rest from 0.
    pub fn forget(&mut self, count: usize) {
        self.regions = self.regions.split_off(count);
        self.bounds = self.bounds.split_off(count);
        self.coarse_bounds = self.coarse_bounds.split_off(count);
        (self.bins, self.bin_capacity) = (vec![], 0);
        self.horizons = self.horizons.split_off(count.min(self.horizons.len()));
        self.entries = self.regions.iter().map(|region| region.len as usize).sum();
        self.stairs = self.horizons.iter().filter(|h| h.stairs.is_some()).count();
        self.repack();
    }

    /// Reclaims the regions that groups have outgrown, once they are half of the arena.
    pub fn tidy(&mut self) {
        if self.abandoned * 2 > self.arena.len() {
            self.repack();
        }
    }

    fn repack(&mut self) {
        let mut arena = Vec::with_capacity(self.regions.iter().map(|r| r.capacity as usize).sum());
        for region in &mut self.regions {
            let start = arena.len();
            arena.extend_from_slice(&self.arena[region.filled()]);
            arena.resize(start + region.capacity as usize, E::default());
            region.start = start;
        }
        self.arena = arena;
        self.abandoned = 0;
    }

    pub fn allocated_bytes(&self) -> usize {
        self.arena.capacity() * size_of::<E>()
            + self.regions.capacity() * size_of::<Region>()
            + self.bounds.capacity() * size_of::<u64>()
            + self.coarse_bounds.capacity() * size_of::<u16>()
            + self.bins.capacity() * size_of::<Vec<E>>()
            + self.bin_capacity * size_of::<(u32, E)>()
            + self.horizons.capacity() * size_of::<Horizon>()
            + self.stairs * size_of::<Stairs>()
    }
}
