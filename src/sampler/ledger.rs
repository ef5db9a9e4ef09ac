//! A faster front for small samples of many groups: one log for all of them, in arrival order.
//!
//! A region for each group makes every admitted row wait on memory. The log is only ever walked
//! from end to end, and all that a group needs beside it is one cache line of its smallest keys.
//!
//! Invariant: an entry leaves the log only if it has expired, or `keep` entries of its group, no
//! older, have a smaller high half of their key. So the exact pruning would drop it too.

use super::prune::{Entry, KeepRule, LANES, Smallest};

/// A shorter log is not worth sifting.
const LEAST_LIMIT: usize = 1 << 16;
/// The groups of this many entries fit in the first cache.
const FETCHED: usize = 128;
/// Only equal keys, which the log cannot order, leave a group more than this for each one it keeps.
const MOST_PER_KEPT: usize = 32;

/// The admitted entries of all groups, each with its group.
#[derive(Clone, Debug, Default)]
pub struct Ledger<E> {
    log: Vec<(u32, E)>,
    /// The length at which the log is sifted next.
    limit: usize,
    /// For each group, the smallest keys that it has been offered. Empty if rows expire.
    smallest: Vec<Smallest>,
}

/// What a walk from the newest entry to the oldest has seen of a group.
#[derive(Clone, Copy)]
struct TimeSpan {
    oldest: i64,
    latest: i64,
}

/// Brings what `read` reads of each group into the cache. A loop this short has many more fetches
/// under way at once.
#[inline(always)]
fn fetch<E>(entries: &[(u32, E)], read: impl Fn(usize) -> u64) {
    std::hint::black_box(entries.iter().fold(0, |all, (group, _)| all | read(*group as usize)));
}

// Each of these only flags the entries that stay. If it moved them too, each move would wait for a
// group's cache line, and no two of those could be fetched at once.
vectorized! {
    /// Flags the entries that are among their groups' smallest so far.
    fn rank<E: Entry>(entries: &[(u32, E)], smallest: &mut [Smallest], coarse_bounds: &mut [u16]) -> Vec<bool> {
        let mut stay = vec![true; entries.len()];
        fetch(entries, |group| smallest[group].bound().into());
        for ((group, entry), stays) in entries.iter().zip(&mut stay) {
            let lanes = &mut smallest[*group as usize];
            *stays = lanes.offer(entry.key());
            coarse_bounds[*group as usize] = (lanes.bound() >> 16) as u16;
        }
        stay
    }

    /// Also counts the entries that are newer than a later one of their group. Those all stay.
    fn rank_in_window<E: Entry>(log: &[(u32, E)], groups: usize, keep: usize, width: u64) -> (Vec<bool>, usize) {
        let mut smallest = vec![Smallest::new(keep); groups];
        let mut spans = vec![TimeSpan { oldest: i64::MAX, latest: i64::MIN }; groups];
        let (mut stay, mut out_of_order) = (vec![true; log.len()], 0);
        for (index, ((group, entry), stays)) in log.iter().zip(&mut stay).enumerate().rev() {
            if index % FETCHED == FETCHED - 1 {
                let ahead = &log[index + 1 - FETCHED..=index];
                fetch(ahead, |group| u64::from(smallest[group].bound()) | spans[group].oldest as u64);
            }
            let (span, time) = (&mut spans[*group as usize], entry.time());
            if time > span.oldest {
                out_of_order += 1;
                continue;
            }
            *span = TimeSpan { oldest: time, latest: span.latest.max(time) };
            let is_active = span.latest.abs_diff(time) <= width;
            *stays = smallest[*group as usize].offer(entry.key()) & is_active;
        }
        (stay, out_of_order)
    }
}

/// Keeps the flagged ones of the log's last entries, with no branch on a flag.
fn keep_flagged<T: Copy>(log: &mut Vec<T>, stay: &[bool]) {
    let first = log.len() - stay.len();
    let (entries, mut kept) = (&mut log[first..], 0);
    for (index, stays) in stay.iter().enumerate() {
        entries[kept] = entries[index];
        kept += usize::from(*stays);
    }
    log.truncate(first + kept);
}

impl<E: Entry> Ledger<E> {
    /// Each group costs a cache line, so the samples must be a good part full already.
    pub fn suits(rule: &KeepRule, groups: usize, held: usize) -> bool {
        !rule.distinct && rule.keep <= LANES && groups * rule.keep <= 4 * held
    }

    pub fn len(&self) -> usize {
        self.log.len()
    }

    /// Takes entries, and lowers the groups' `coarse_bounds`. Returns false if the log has stopped
    /// paying, because times do not ascend or keys repeat.
    pub fn record(
        &mut self,
        entries: impl ExactSizeIterator<Item = (u32, E)>,
        rule: &KeepRule,
        coarse_bounds: &mut [u16],
    ) -> bool {
        let (first, groups) = (self.log.len(), coarse_bounds.len());
        if first + entries.len() > self.log.capacity() {
            self.log.reserve_exact(self.limit.max(LEAST_LIMIT) + entries.len() - first);
        }
        self.log.extend(entries);
        if rule.width.is_none() {
            self.smallest.resize(groups, Smallest::new(rule.keep));
            let stay = rank(&self.log[first..], &mut self.smallest, coarse_bounds);
            keep_flagged(&mut self.log, &stay);
        }
        if self.log.len() < self.limit.max(LEAST_LIMIT) {
            return true;
        }
        let out_of_order = self.sift(rule, groups);
        // Sifting visits every group, and is of no use before they hold more than they keep.
        self.limit = 2 * self.log.len().max(groups * rule.keep);
        4 * out_of_order <= self.log.len() && self.log.len() <= groups * rule.keep * MOST_PER_KEPT
    }

    fn sift(&mut self, rule: &KeepRule, groups: usize) -> usize {
        let (stay, out_of_order) = if let Some(width) = rule.width {
            rank_in_window(&self.log, groups, rule.keep, u64::try_from(width).unwrap_or(u64::MAX))
        } else {
            let bounds: Vec<u32> = self.smallest.iter().map(Smallest::bound).collect();
            let stays =
                |(group, entry): &(u32, E)| (entry.key() >> 32) as u32 <= bounds[*group as usize];
            (self.log.iter().map(stays).collect(), 0)
        };
        keep_flagged(&mut self.log, &stay);
        out_of_order
    }

    /// Gives up the entries that are left, with their groups.
    pub fn into_entries(mut self, rule: &KeepRule, groups: usize) -> Vec<(u32, E)> {
        self.sift(rule, groups);
        self.log
    }

    pub fn entries_mut(&mut self) -> impl Iterator<Item = &mut E> {
        self.log.iter_mut().map(|(_, entry)| entry)
    }

    pub fn allocated_bytes(&self) -> usize {
        self.log.capacity() * size_of::<(u32, E)>()
            + self.smallest.capacity() * size_of::<Smallest>()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sampler::pool::Pool;
    use crate::sampler::prune::Full;
    use crate::sampler::random::derive;

    #[test]
    fn a_ledger_leaves_what_the_exact_pruning_does() {
        const GROUPS: usize = 300;
        for case in 0..12 {
            let width = [None, Some(40_000), Some(i128::from(u64::MAX))][case as usize % 3];
            let rule = KeepRule { keep: 1 + case as usize * 5 % LANES, distinct: false, width };
            let entry = |row: u64| {
                let draw = derive(case, row);
                // Some cases have keys whose high halves tie, and some have times that jitter.
                let (key, late) = (draw >> (case % 2 * 26), derive(draw, 2) % (1 + case / 4 * 200));
                let time = if width.is_some() { row / 3 + late } else { 0 };
                ((derive(draw, 1) % GROUPS as u64) as u32, Full::new(key, row, row, time))
            };
            let entries: Vec<_> = (0..150_000).map(entry).collect();
            let (mut exact, mut quick) = (Pool::default(), Pool::default());
            exact.grow_to(GROUPS, width.is_some());
            quick.grow_to(GROUPS, width.is_some());
            entries.iter().for_each(|(group, entry)| exact.push(*group as usize, *entry, &rule));
            let mut ledger = Ledger::default();
            for block in entries.chunks(2000) {
                let bounds = quick.coarse_bounds_mut();
                let mut block = block.to_vec();
                block
                    .retain(|(group, entry)| (entry.key() >> 48) as u16 <= bounds[*group as usize]);
                ledger.record(block.into_iter(), &rule, bounds);
            }
            let left = ledger.into_entries(&rule, GROUPS);
            assert!(left.len() < entries.len() / 2 || case >= 4, "{} are left", left.len());
            quick.extend(left.iter().map(|(group, _)| *group), left.iter().copied(), &rule);
            for group in 0..GROUPS {
                let slots = |pool: &mut Pool<Full>| -> Vec<u64> {
                    pool.settle(group, &rule).iter().map(Full::slot).collect()
                };
                assert_eq!(slots(&mut quick), slots(&mut exact), "case {case}, group {group}");
            }
        }
    }
}
