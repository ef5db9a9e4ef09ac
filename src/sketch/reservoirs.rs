//! Kept rows with their values: a pool of keys joined to a value store.

use datafusion::arrow::array::{Array, UInt32Array};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use hashbrown::HashTable;

use super::candidate::Candidate;
use super::items::Items;
use crate::columns::hash::hash_column;
use crate::columns::store::ValueStore;
use crate::sampler::ledger::Ledger;
use crate::sampler::pool::Pool;
use crate::sampler::prune::{Entry, KeepRule};

/// Values are copied a block at a time, so that one block's pruning spares the next one's copies.
pub const BLOCK: usize = 2048;
/// The seed of the value hash that orders equal keys.
const TIE_SEED: u64 = 0;

/// The ledger is given up after this many failures. Times step back once where one file follows
/// another, but not this often.
const MAX_LEDGER_FAILURES: usize = 8;

/// The hashes that break ties between these rows' keys. Aggregates and live sites must agree on
/// them.
pub fn tie_hashes(values: &dyn Array, rows: Vec<u32>) -> Result<Vec<u64>> {
    hash_column(&take(values, &UInt32Array::from(rows), None)?, TIE_SEED)
}

/// The distinct values admitted lately. It only spares work: pruning removes what slips past.
#[derive(Clone, Debug, Default)]
struct RecentKeys(HashTable<(u64, u32, i64)>);

impl RecentKeys {
    /// Whether the candidate is new, or newer than its last appearance.
    #[inline(always)]
    fn is_news(&mut self, candidate: &Candidate) -> bool {
        // Kept keys are small, and the table tags its buckets with the high bits.
        let bucket = |item: &(u64, u32, i64)| {
            (item.0 ^ u64::from(item.1)).wrapping_mul(0x9e37_79b9_7f4a_7c15)
        };
        let item = (candidate.key, candidate.group, candidate.detail as i64);
        match self.0.find_mut(bucket(&item), |seen| (seen.0, seen.1) == (item.0, item.1)) {
            Some(seen) if seen.2 >= item.2 => return false,
            Some(seen) => *seen = item,
            None => _ = self.0.insert_unique(bucket(&item), item, bucket),
        }
        true
    }
}

/// The kept rows of many groups: their entries, and the values that those refer to.
#[derive(Clone, Debug)]
pub struct Reservoirs<E> {
    pub pool: Pool<E>,
    store: ValueStore,
    seen: RecentKeys,
    ledger: Ledger<E>,
    ledger_failures: usize,
}

impl<E: Entry> Reservoirs<E> {
    pub fn new(value_type: &DataType) -> Self {
        Self {
            pool: Pool::default(),
            store: ValueStore::new(value_type),
            seen: RecentKeys::default(),
            ledger: Ledger::default(),
            ledger_failures: 0,
        }
    }

    /// The entries held over all groups.
    pub fn len(&self) -> usize {
        self.pool.len() + self.ledger.len()
    }

    /// Drops the candidates that repeat a value which their group has just been offered.
    pub fn drop_repeats(&mut self, candidates: &mut Vec<Candidate>, rule: &KeepRule) {
        if self.seen.0.len() > 2 * self.pool.len() + 64 {
            self.seen = RecentKeys::default();
        }
        candidates.retain(|c| {
            self.pool.admits(c.group as usize, c.key, c.detail as i64, rule) && self.seen.is_news(c)
        });
        if self.seen.0.len() > 4 * rule.keep * self.pool.groups() + 2 * self.pool.len() + 64 {
            self.seen = RecentKeys::default();
        }
    }

    /// The entries of these candidates, with their values copied out of `values`.
    fn entries<'a>(
        store: &mut ValueStore,
        values: &dyn Array,
        candidates: &'a [Candidate],
        has_ties: bool,
    ) -> Result<impl ExactSizeIterator<Item = (u32, E)> + use<'a, E>> {
        let rows: Vec<u32> = candidates.iter().map(|c| c.row).collect();
        let slots = store.add(values, &rows)?;
        let ties = match E::FULL && has_ties && !rows.is_empty() {
            true => tie_hashes(values, rows)?,
            false => vec![],
        };
        Ok(candidates.iter().zip(slots).enumerate().map(move |(index, (c, slot))| {
            (c.group, E::new(c.key, slot, ties.get(index).copied().unwrap_or(0), c.detail))
        }))
    }

    /// Compacting visits every group, so empty ones count towards its price.
    fn is_wasteful(&self) -> bool {
        self.store.is_wasteful(self.len() + self.pool.groups() / 4)
    }

    /// Like [`Self::admit`], for input rows under one rule. Some count only after [`Self::flush`].
    pub fn admit_rows(
        &mut self,
        values: &dyn Array,
        candidates: &[Candidate],
        has_ties: bool,
        rule: &KeepRule,
    ) -> Result<()> {
        for block in candidates.chunks(BLOCK) {
            if !self.pool.is_scattered()
                || self.ledger_failures >= MAX_LEDGER_FAILURES
                || !Ledger::<E>::suits(rule, self.pool.groups(), self.len())
            {
                self.admit(values, block, has_ties, |_| *rule)?;
                continue;
            }
            let entries = Self::entries(&mut self.store, values, block, has_ties)?;
            let has_failed = !self.ledger.record(entries, rule, self.pool.coarse_bounds_mut());
            if has_failed {
                self.ledger_failures += 1;
                let left = std::mem::take(&mut self.ledger).into_entries(rule, self.pool.groups());
                left.into_iter().for_each(|(group, entry)| self.pool.defer(group as usize, entry));
            }
            if has_failed || self.is_wasteful() {
                self.pool.push_deferred(|_| *rule);
            }
            if self.is_wasteful() {
                self.compact_values()?;
            }
        }
        Ok(())
    }

    /// Puts every admitted row in the pool.
    pub fn flush(&mut self, rule: &KeepRule) {
        self.pool.push_deferred(|_| *rule);
        if self.ledger.len() > 0 {
            let left = std::mem::take(&mut self.ledger).into_entries(rule, self.pool.groups());
            self.pool.extend(left.iter().map(|(group, _)| *group), left.iter().copied(), rule);
        }
    }

    /// Keeps the candidates that can be in their group's sample, with their rows of `values`.
    pub fn admit(
        &mut self,
        values: &dyn Array,
        candidates: &[Candidate],
        has_ties: bool,
        rule_of: impl Fn(usize) -> KeepRule,
    ) -> Result<()> {
        let admits = |pool: &Pool<E>, c: &Candidate| {
            pool.admits(c.group as usize, c.key, c.detail as i64, &rule_of(c.group as usize))
        };
        for block in candidates.chunks(BLOCK) {
            // A merged state brings each group's entries together, so one cache miss serves them
            // all.
            let runs = || block.chunk_by(|a, b| a.group == b.group);
            let is_in_runs = self.pool.groups() > 1 && runs().nth(block.len() / 4).is_none();
            for run in runs().take_while(|_| is_in_runs) {
                let group = run[0].group as usize;
                self.pool.expect_run(group, run.len(), &rule_of(group));
            }
            let defers = self.pool.is_scattered() && !is_in_runs;
            let mut passing: Vec<Candidate> = Vec::with_capacity(block.len());
            passing.extend(block.iter().filter(|c| defers || admits(&self.pool, c)));
            let entries = Self::entries(&mut self.store, values, &passing, has_ties)?;
            for (c, (group, entry)) in passing.iter().zip(entries) {
                if defers {
                    self.pool.defer(group as usize, entry);
                } else if admits(&self.pool, c) {
                    self.pool.push(group as usize, entry, &rule_of(group as usize));
                }
            }
            let is_wasteful = self.is_wasteful();
            if is_wasteful || self.pool.has_deferred_enough() {
                self.pool.push_deferred(&rule_of);
            }
            if is_wasteful {
                self.compact_values()?;
            }
        }
        self.pool.tidy();
        Ok(())
    }

    fn compact_values(&mut self) -> Result<()> {
        let mut slots = Vec::with_capacity(self.pool.len());
        self.pool.for_each_entry(|entry| slots.push(entry.slot()));
        slots.extend(self.ledger.entries_mut().map(|entry| entry.slot()));
        let mut moved = self.store.compact(slots)?.into_iter();
        let mut relocate = |entry: &mut E| *entry.slot_mut() = moved.next().unwrap_or_default();
        self.pool.for_each_entry(&mut relocate);
        self.ledger.entries_mut().for_each(relocate);
        Ok(())
    }

    pub fn values(&self, slots: Vec<u64>) -> Result<datafusion::arrow::array::ArrayRef> {
        self.store.gather(slots)
    }

    /// What the first `groups` keep, in priority order if `ordered`.
    pub fn items(
        &mut self,
        groups: usize,
        ordered: bool,
        rule_of: impl Fn(usize) -> KeepRule,
    ) -> Result<Items> {
        self.pool.push_deferred(&rule_of);
        let mut lengths = Vec::with_capacity(groups);
        for group in 0..groups {
            if ordered {
                self.pool.settle(group, &rule_of(group));
            } else {
                self.pool.prune(group, &rule_of(group));
            }
            lengths.push(self.pool.entries(group).len());
        }
        let total = lengths.iter().sum();
        let column = |read: fn(&E) -> u64| {
            let mut column = Vec::with_capacity(total);
            (0..groups).for_each(|group| column.extend(self.pool.entries(group).iter().map(read)));
            column
        };
        let details = if E::FULL { column(E::detail) } else { vec![] };
        Items::new(lengths, column(E::key), details, self.store.gather(column(E::slot))?)
    }

    pub fn forget(&mut self, groups: usize) -> Result<()> {
        self.pool.forget(groups);
        self.seen = RecentKeys::default();
        self.compact_values()
    }

    pub fn allocated_bytes(&self) -> usize {
        self.pool.allocated_bytes()
            + self.ledger.allocated_bytes()
            + self.store.allocated_bytes()
            + self.seen.0.allocation_size()
    }
}
