//! The `k` lowest keys of one stream.
//!
//! The aggregates keep theirs in a [`pool`](super::pool) instead, which holds many groups in one
//! arena and breaks ties by the rows' values.

/// Holds every entry that was offered with a key of at most [`Self::bound`]. So entries that tie
/// with the `k`-th all stay.
#[derive(Debug)]
pub struct TopK<T> {
    k: usize,
    entries: Vec<(u64, T)>,
    bound: u64,
    /// The length at which to prune next.
    limit: usize,
}

impl<T> TopK<T> {
    /// `k` must be positive.
    pub fn new(k: usize) -> Self {
        Self { k, entries: vec![], bound: u64::MAX, limit: 0 }
    }

    /// No key above this one can be among the lowest.
    pub fn bound(&self) -> u64 {
        self.bound
    }

    /// How many entries beyond the `k`-th tied with it, when they were last pruned.
    pub fn ties(&self) -> usize {
        (self.limit / 2).saturating_sub(self.k)
    }

    pub fn extend(&mut self, entries: impl IntoIterator<Item = (u64, T)>) {
        let bound = self.bound;
        self.entries.extend(entries.into_iter().filter(|(key, _)| *key <= bound));
        if self.entries.len() > self.limit {
            self.prune();
        }
    }

    /// Makes the bound exact, and gives the entries within it, in no order.
    pub fn prune(&mut self) -> &[(u64, T)] {
        if self.entries.len() >= self.k {
            let bound = self.entries.select_nth_unstable_by_key(self.k - 1, |(key, _)| *key).1.0;
            self.entries.retain(|(key, _)| *key <= bound);
            self.bound = bound;
        }
        self.limit = 2 * self.entries.len().max(self.k);
        &self.entries
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sampler::random::derive;

    #[test]
    fn keeps_what_sorting_keeps_with_every_tie() {
        for case in 0..200 {
            let (k, count) = (1 + case as usize % 9, derive(0, case) % 300);
            let mut all: Vec<_> =
                (0..count).map(|row| (derive(case, row) % (1 + case), row)).collect();
            let mut lowest = TopK::new(k);
            all.chunks(1 + case as usize % 20).for_each(|batch| lowest.extend(batch.to_vec()));
            let mut kept = lowest.prune().to_vec();
            kept.sort_unstable();
            all.sort_unstable();
            let bound = all.get(k - 1).map_or(u64::MAX, |(key, _)| *key);
            all.retain(|(key, _)| *key <= bound);
            assert_eq!((kept, lowest.bound()), (all, bound));
        }
    }
}
