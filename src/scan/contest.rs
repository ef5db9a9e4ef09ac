//! Keeps the places with the lowest priorities, which are the ones that an aggregate would keep.

use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::buffer::NullBuffer;
use datafusion::common::Result;
use parking_lot::Mutex;

use super::blocks::{RowExpr, Stored};
use super::rows::PlacedRows;
use crate::sketch::rows::{Rows, live_rows};
use crate::sketch::spec::{Kind, Spec};

/// More rows than this beyond those kept may share the last priority before a search gives up.
const MAX_TIES: usize = 1 << 16;

/// One uniform or weighted draw.
#[derive(Clone, Debug)]
pub struct Contest {
    pub keep: usize,
    pub seed: u64,
    /// What a row must meet to take part, besides the source's filters.
    pub conditions: Vec<RowExpr>,
    pub weight: Option<RowExpr>,
    /// `None` if it is the place.
    pub row_id: Option<RowExpr>,
    /// With a weight, each block's greatest. It is infinite unless statistics prove the block's
    /// weights valid.
    pub heaviest: Vec<f64>,
}

impl Contest {
    pub fn heaviest_in(&self, block: usize) -> f64 {
        if self.weight.is_some() { self.heaviest[block] } else { 1.0 }
    }

    /// Whether none of the rows is heavier than the footer says that its block's rows are.
    pub fn is_within_stated_weights(&self, rows: &PlacedRows, stored: &Stored) -> Result<bool> {
        if self.weight.is_none() {
            return Ok(true);
        }
        let entrants = self.entrants(rows)?;
        let Some(weights) = &entrants.weights else { return Ok(true) };
        Ok(stored.by_block(rows.places.values()).all(|(block, mut own)| {
            own.all(|row| weights.values[row] <= self.heaviest[block] || !entrants.is_live(row))
        }))
    }

    /// The rows as the aggregate reads them, so that they get its priorities.
    pub fn entrants(&self, rows: &PlacedRows) -> Result<Rows> {
        let mut live = None;
        for condition in &self.conditions {
            live =
                NullBuffer::union(live.as_ref(), live_rows(Some(&rows.test(condition)?)).as_ref());
        }
        let [weights, ids] = [&self.weight, &self.row_id]
            .map(|expr| expr.as_ref().map(|expr| rows.evaluate(expr)).transpose());
        let kind = if self.weight.is_some() { Kind::Weighted } else { Kind::Uniform };
        let spec = Spec { kind, size: self.keep, seed: Some(self.seed), window: None };
        let places: ArrayRef = Arc::new(rows.places.clone());
        Rows::read(&spec, &places, weights?.as_ref(), ids?.as_ref(), live)
    }
}

/// Holds every place that was offered with a key of at most `bound`.
struct Leaders {
    entries: Vec<(u64, u64)>,
    bound: u64,
    /// The length at which to prune next.
    room: usize,
}

impl Leaders {
    /// Rows that tie with the last one stay, since the aggregate orders them by their values.
    fn prune(&mut self, keep: usize) {
        if self.entries.len() >= keep {
            let bound = self.entries.select_nth_unstable(keep - 1).1.0;
            self.entries.retain(|(key, _)| *key <= bound);
            self.bound = bound;
        }
        self.room = 2 * self.entries.len().max(keep);
    }
}

pub struct Standings {
    keep: usize,
    leaders: Mutex<Leaders>,
}

impl Standings {
    pub fn new(contest: &Contest) -> Self {
        Self {
            keep: contest.keep,
            leaders: Mutex::new(Leaders { entries: vec![], bound: u64::MAX, room: 0 }),
        }
    }

    /// Each place may be offered once. Returns false if too many rows tie.
    pub fn offer(&self, contest: &Contest, rows: &PlacedRows) -> Result<bool> {
        let bound = self.leaders.lock().bound;
        let candidates = contest.entrants(rows)?.within(bound)?;
        let mut leaders = self.leaders.lock();
        let bound = leaders.bound;
        let leading = candidates.iter().filter(|candidate| candidate.key <= bound);
        leaders.entries.extend(
            leading.map(|candidate| (candidate.key, rows.places.value(candidate.row as usize))),
        );
        if leaders.entries.len() > leaders.room {
            leaders.prune(self.keep);
        }
        Ok(leaders.room / 2 <= self.keep + MAX_TIES)
    }

    /// The winners so far, as keys and places.
    pub fn winners(&self) -> Vec<(u64, u64)> {
        let mut leaders = self.leaders.lock();
        leaders.prune(self.keep);
        leaders.entries.clone()
    }
}
