//! How a site's state after a restart relates to its state before.
//!
//! With `row_id`, a row has the same priority in both. Below the lower of their thresholds each
//! state holds all of its rows, so there the two can be compared row by row. Those rows are a
//! uniform or weighted sample of both streams, and show whether one repeats the other.

use std::cmp::{Ordering, Reverse};

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::compute::interleave;
use datafusion::common::Result;

use super::terms::Terms;
use crate::envelope::ipc::malformed;
use crate::sketch::format::{Header, PopulationTally, write_sample_states};
use crate::sketch::items::Items;
use crate::sketch::reservoirs::tie_hashes;
use crate::sketch::stored::StoredSamples;

/// The relation of a site's later state to its earlier one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Relation {
    /// The later has replayed all of the earlier.
    Covers,
    /// The later has replayed some of the earlier, and has nothing else yet.
    Within,
    /// The later has only new rows.
    Apart,
    Unclear,
}

/// A row's sort key in priority order, which also identifies it.
type RowRank = (u64, u64, Reverse<u64>);

/// Two states of one site.
pub struct StatePair<'a> {
    terms: &'a Terms,
    items: [Items; 2],
    tallies: [PopulationTally; 2],
    /// The rows of either, in priority order, each with its index in the earlier and in the later.
    rows: Vec<(RowRank, [Option<usize>; 2])>,
}

impl<'a> StatePair<'a> {
    pub fn of(terms: &'a Terms, earlier: &ArrayRef, later: &ArrayRef) -> Result<Self> {
        let read = |state| -> Result<_> {
            let state = StoredSamples::read(state, terms.spec.kind.detail())?;
            let tally = state.header(0)?.ok_or_else(|| malformed("its state is NULL"))?.tally;
            let (items, all) = (&state.items, state.items.range(0));
            let ties = tie_hashes(&items.values, all.clone().map(|item| item as u32).collect())?;
            let rank = |(item, tie)| {
                ((items.keys[item], tie, Reverse(items.candidate(item, 0).detail)), item)
            };
            let mut ranks: Vec<_> = all.zip(ties).map(rank).collect();
            ranks.sort_unstable();
            Ok((state.items, tally, ranks))
        };
        let (earlier, later) = (read(earlier)?, read(later)?);
        let (mut old, mut new, mut rows) =
            (earlier.2.into_iter().peekable(), later.2.into_iter().peekable(), vec![]);
        while let Some(first) =
            old.peek().into_iter().chain(new.peek()).map(|(rank, _)| *rank).min()
        {
            let is_first = |(rank, _): &(RowRank, usize)| *rank == first;
            rows.push((
                first,
                [old.next_if(is_first), new.next_if(is_first)].map(|row| Some(row?.1)),
            ));
        }
        Ok(Self { terms, items: [earlier.0, later.0], tallies: [earlier.1, later.1], rows })
    }

    /// The rows that either holds.
    pub fn len(&self) -> u64 {
        self.rows.len() as u64
    }

    /// Whether the two hold every row that they have seen, so that nothing is in doubt.
    pub fn is_complete(&self) -> bool {
        self.tallies.iter().all(|tally| tally.rows <= self.terms.spec.size as u64 + 1)
    }

    /// How the later state relates to the earlier. `rows_seen` compares the later's count of rows
    /// with the earlier's.
    pub fn relation(&self, rows_seen: Ordering) -> Relation {
        let threshold = |side: usize| {
            let is_cut = self.tallies[side].rows > self.items[side].keys.len() as u64;
            self.items[side].keys.last().copied().filter(|_| is_cut)
        };
        let bound = [0, 1].into_iter().filter_map(threshold).min();
        let known = self.rows.iter().filter(|(rank, _)| bound.is_none_or(|bound| rank.0 < bound));
        let has =
            |sides: [bool; 2]| known.clone().any(|(_, at)| at.map(|at| at.is_some()) == sides);
        match (has([true, false]), has([true, true]), has([false, true])) {
            (false, ..) if rows_seen.is_ge() => Relation::Covers,
            _ if self.tallies[1].rows == 0 => Relation::Within,
            (_, true, false) => Relation::Within,
            (_, false, true) => Relation::Apart,
            _ => Relation::Unclear,
        }
    }

    /// The state of both, with each row once. Unless both are complete, its count of rows is the
    /// sum of theirs.
    pub fn joined(&self) -> Result<ArrayRef> {
        let (spec, mut tally) = (self.terms.spec, PopulationTally::default());
        let index_of = |(_, [old, new]): &(RowRank, [Option<usize>; 2])| {
            old.map_or((1, new.unwrap_or(0)), |old| (0, old))
        };
        if self.is_complete() {
            tally.rows = self.len();
            let weights = self.rows.iter().filter(|_| spec.kind.detail().is_some());
            weights.for_each(|((.., Reverse(bits)), _)| tally.weight.add(f64::from_bits(*bits)));
        } else {
            self.tallies.iter().try_for_each(|own| tally.merge(own))?;
        }
        let kept = &self.rows[..self.rows.len().min(spec.size + 1)];
        let indices: Vec<_> = kept.iter().map(index_of).collect();
        let values = interleave(&[&*self.items[0].values, &*self.items[1].values], &indices)?;
        let (keys, details) =
            kept.iter().map(|((key, _, Reverse(detail)), _)| (*key, *detail)).unzip();
        let items = Items::new(vec![kept.len()], keys, details, values)?;
        write_sample_states(
            &[Some(Header { spec, tally })],
            items,
            &self.terms.plain_type(),
            spec.kind.detail(),
        )
    }
}
