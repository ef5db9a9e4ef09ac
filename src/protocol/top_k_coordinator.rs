//! The coordinator of the distinct and the weighted protocols.

use std::collections::{BTreeMap, HashMap};

use datafusion::common::Result;

use super::levels::{LevelSets, level_of};
use super::terms::Terms;
use super::top_k::{Rank, RankedRows, decode_rows, encode_rows};
use super::wire::{Report, Threshold};
use crate::envelope::ipc::malformed;
use crate::sampler::priority::times_weight;
use crate::sketch::spec::Kind;

/// The coordinator's state in the distinct, uniform and weighted protocols.
#[derive(Debug)]
pub struct TopKCoordinator {
    /// The top-k of all the rows that arrived, whether their levels withhold them or not.
    pub sample: RankedRows,
    /// Absent in the distinct protocol, whose threshold is exact and goes only to the site that
    /// wrote.
    levels: Option<LevelSets>,
    /// With `row_id`, for each row of a site that is not past the sample: the incarnation that sent
    /// it last, and a map from its row numbers in that incarnation's stream to occurrences, counted
    /// from 0.
    occurrences: BTreeMap<Rank, (u64, HashMap<u64, u64>)>,
}

impl TopKCoordinator {
    pub fn new(terms: &Terms) -> Self {
        let (kind, size) = (terms.spec.kind, terms.spec.size);
        let levels = (!kind.is_distinct()).then(|| LevelSets::new(terms));
        Self {
            sample: RankedRows::new(size, &terms.value_type()),
            levels,
            occurrences: BTreeMap::new(),
        }
    }

    pub fn announces_to_all(&self) -> bool {
        self.levels.is_some()
    }

    /// Identifies a row by which occurrence of it this is, and not by its row number. A replay in
    /// any order then gives the same identities, and yet a row that one stream has twice is two
    /// rows, as in SQL.
    fn by_occurrence(&mut self, rank: Rank, incarnation: u64) -> Rank {
        let (sender, by_row_number) =
            self.occurrences.entry(Rank { ordinal: 0, ..rank }).or_default();
        if std::mem::replace(sender, incarnation) != incarnation {
            by_row_number.clear();
        }
        let next = by_row_number.len() as u64;
        Rank { ordinal: *by_row_number.entry(rank.ordinal).or_insert(next), ..rank }
    }

    /// Returns how many rows the report stands for. A bad report changes nothing.
    pub fn receive(&mut self, terms: &Terms, report: &Report, incarnation: u64) -> Result<u64> {
        let (ranks, values) = decode_rows(&report.rows, terms.plain_type())?;
        let is_weighed = |rank: &Rank| {
            rank.weight() > 0.0
                && rank.weight().is_finite()
                && (1e-20..1e20).contains(&times_weight(rank.key, rank.weight()))
        };
        if terms.spec.kind == Kind::Weighted && !ranks.iter().all(is_weighed) {
            return Err(malformed("a row's weight does not fit its priority"));
        }
        let levels = level_of(f64::from_bits(1), 2.0)..=level_of(f64::MAX, 2.0);
        if !report.early.keys().all(|level| levels.contains(level)) {
            return Err(malformed("it names a level that no weight has"));
        }
        for (rank, row) in ranks.iter().zip(0..) {
            let rank =
                if terms.spec.has_ties() { self.by_occurrence(*rank, incarnation) } else { *rank };
            self.sample.insert(rank, row);
            self.levels.iter_mut().for_each(|levels| levels.add(rank));
        }
        while let Some(entry) = self.occurrences.last_entry()
            && self.sample.last().is_some_and(|last| entry.key() > last)
        {
            entry.remove();
        }
        self.sample.keep_values(&values)?;
        for (level, rows) in &report.early {
            self.levels.iter_mut().for_each(|levels| levels.count(*level, *rows));
        }
        Ok(report
            .early
            .values()
            .fold(ranks.len() as u64, |rows, early| rows.saturating_add(*early)))
    }

    pub fn threshold(&self, terms: &Terms) -> Threshold {
        match &self.levels {
            Some(levels) => Threshold {
                largest_key: levels.epoch_bound(),
                saturated: levels.saturated(),
                ratio: terms.ratio,
                ..Threshold::default()
            },
            // A value with the last key is the one already here.
            None => Threshold {
                largest_key: self.sample.last().map(|last| last.key.saturating_sub(1)),
                ..Threshold::default()
            },
        }
    }

    pub fn as_report(&self) -> Result<Report> {
        let ranks: Vec<Rank> = self.sample.ranks().collect();
        let early = self.levels.as_ref().map(|levels| levels.counts.clone()).unwrap_or_default();
        Ok(Report {
            rows: encode_rows(&ranks, self.sample.values_of(&ranks)?)?,
            early,
            clock: None,
        })
    }
}
