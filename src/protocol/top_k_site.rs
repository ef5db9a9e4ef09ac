//! A site of the distinct and the weighted protocols.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::common::Result;
use hashbrown::HashSet;

use super::levels::{level_of, widest_saturated};
use super::terms::{Goal, Terms};
use super::top_k::{MESSAGE_ROWS, Rank, RankedRows, encode_some};
use super::wire::{Report, Threshold};
use crate::sampler::masks;
use crate::sampler::priority::{exponential, times_weight, weighted_key};
use crate::sampler::prune::Entry;
use crate::sampler::random::derive;
use crate::sketch::candidate::Candidate;
use crate::sketch::format::{Header, PopulationTally, write_sample_states};
use crate::sketch::items::Items;
use crate::sketch::reservoirs::tie_hashes;
use crate::sketch::rows::{Rows, for_each_live};

/// A site's state in the distinct, uniform and weighted protocols.
#[derive(Debug)]
pub struct TopKSite {
    terms: Arc<Terms>,
    site: u64,
    /// The site's own sample, and the one row more that a stored state needs.
    own: RankedRows,
    /// Keys offered lately, so that a repeated value costs one table lookup.
    offered: HashSet<u64>,
    tally: PopulationTally,
    unsent: BTreeSet<Rank>,
    early: BTreeMap<i32, u64>,
}

impl TopKSite {
    pub fn new(terms: Arc<Terms>, site: u64) -> Self {
        let own = RankedRows::new(terms.spec.size + 1, &terms.value_type());
        Self {
            terms,
            site,
            own,
            offered: HashSet::new(),
            tally: PopulationTally::default(),
            unsent: BTreeSet::new(),
            early: BTreeMap::new(),
        }
    }

    /// Takes a batch. `first` is the row number of its first row in the site's stream. `threshold`
    /// is absent while the site is disconnected.
    pub fn push(&mut self, rows: &Rows, first: u64, threshold: Option<&Threshold>) -> Result<()> {
        let mut candidates = rows.within(self.own.bound())?;
        if self.terms.spec.kind.is_distinct() {
            candidates.retain(|candidate| self.offered.insert(candidate.key));
        } else {
            self.tally.add_all(rows);
        }
        // In priority order, so that each row that enters stays, unless a row has many copies.
        candidates.sort_unstable_by_key(|candidate| candidate.key);
        if let Some(last) = candidates.get(self.terms.spec.size).map(|candidate| candidate.key) {
            candidates.retain(|candidate| candidate.key <= last);
        }
        self.insert(rows, &candidates, first)?;
        let entered = self.own.keep_values(&rows.values)?;
        if self.offered.len() > 2 * self.terms.spec.size + 64 {
            self.offered = self.own.ranks().map(|rank| rank.key).collect();
        }
        let Some(threshold) = threshold else { return Ok(()) };
        let wanted: Vec<Rank> =
            entered.into_iter().filter(|rank| rank.key <= threshold.bound()).collect();
        if self.terms.rows_to_saturate() > 0.0 {
            self.count_early(rows, &wanted, threshold);
        }
        self.unsent.extend(wanted);
        self.drop_unwanted(threshold);
        Ok(())
    }

    fn insert(&mut self, rows: &Rows, candidates: &[Candidate], first: u64) -> Result<()> {
        let mut ties = vec![0; candidates.len()];
        if self.terms.spec.has_ties() && !candidates.is_empty() {
            ties = tie_hashes(
                &rows.values,
                candidates.iter().map(|candidate| candidate.row).collect(),
            )?;
        }
        for (candidate, tie) in candidates.iter().zip(ties) {
            let mut rank = Rank {
                key: candidate.key,
                tie,
                detail: Reverse(candidate.detail as i64),
                ..Rank::default()
            };
            if !self.terms.spec.kind.is_distinct() {
                (rank.site, rank.ordinal) = (self.site, first + u64::from(candidate.row));
            }
            match self.terms.goal {
                Goal::TotalWeight => self.insert_copies(rank, candidate.row),
                _ => _ = self.own.insert(rank, candidate.row),
            }
        }
        Ok(())
    }

    /// Draws the priorities of a row's copies in ascending order, up to the first that is too
    /// large.
    ///
    /// The paper makes `s / (2 epsilon)` copies, which understates one dominant row by a whole
    /// `epsilon`. Endless copies are a Poisson process: they cost no more, and have no bias.
    fn insert_copies(&mut self, first: Rank, row: u32) {
        let mut rank = Rank { tie: 0, ..first };
        let mut elapsed = times_weight(first.key, first.weight());
        while self.own.insert(rank, row) {
            rank.tie += 1;
            elapsed += exponential(derive(first.key, rank.tie));
            rank.key = weighted_key(elapsed, first.weight());
        }
    }

    /// A row of an unsaturated level that cannot be in the sample is sent as a count alone.
    fn count_early(&mut self, rows: &Rows, sent: &[Rank], threshold: &Threshold) {
        let mut early: BTreeMap<i32, u64> = BTreeMap::new();
        let is_open = |level: &i32| threshold.saturated.binary_search(level).is_err();
        let level = |weight: f64| {
            if rows.weights.is_some() { level_of(weight, threshold.ratio) } else { 0 }
        };
        match &rows.weights {
            Some(weights) => {
                let (low, high) = widest_saturated(&threshold.saturated, threshold.ratio);
                if low <= weights.lightest && weights.heaviest < high {
                    return;
                }
                for_each_live(masks::outside(&weights.values, low, high), &rows.live, |row| {
                    *early.entry(level(weights.values[row])).or_default() += 1;
                });
            }
            None => _ = early.insert(0, rows.live_count() as u64),
        }
        for rank in sent {
            early.entry(level(rank.weight())).and_modify(|count| *count = count.saturating_sub(1));
        }
        for (level, rows) in early.into_iter().filter(|(level, rows)| *rows > 0 && is_open(level)) {
            let count = self.early.entry(level).or_default();
            *count = count.saturating_add(rows);
        }
    }

    /// Also keeps `unsent` within the site's own sample, however long the coordinator is away.
    pub fn drop_unwanted(&mut self, threshold: &Threshold) {
        while self
            .unsent
            .last()
            .is_some_and(|rank| rank.key > threshold.bound() || !self.own.contains(rank))
        {
            self.unsent.pop_last();
        }
    }

    /// The coordinator may have lost anything, so everything is unsent again.
    pub fn resend(&mut self) {
        self.unsent = self.own.ranks().take(self.terms.spec.size).collect();
    }

    pub fn report(&mut self) -> Result<Option<Report>> {
        if self.unsent.is_empty() && self.early.is_empty() {
            return Ok(None);
        }
        let ranks: Vec<Rank> = self.unsent.iter().take(MESSAGE_ROWS).copied().collect();
        let (rows, count) = encode_some(&ranks, |count| self.own.values_of(&ranks[..count]))?;
        ranks[..count].iter().for_each(|rank| _ = self.unsent.remove(rank));
        Ok(Some(Report { rows, early: std::mem::take(&mut self.early), clock: None }))
    }

    pub fn state(&self) -> Result<ArrayRef> {
        let entries = self.own.entries();
        let column = |read: fn(&_) -> u64| entries.iter().map(read).collect::<Vec<_>>();
        let items = Items::new(
            vec![entries.len()],
            column(Entry::key),
            column(Entry::detail),
            self.own.values(column(Entry::slot))?,
        )?;
        let header = Header { spec: self.terms.spec, tally: self.tally };
        write_sample_states(
            &[Some(header)],
            items,
            &self.terms.plain_type(),
            self.terms.spec.kind.detail(),
        )
    }
}
