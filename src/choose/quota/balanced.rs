//! A balanced split of units: each partition counts its units' rows, and one place deals the units.

use datafusion::common::{Result, exec_err};
use datafusion::execution::memory_pool::MemoryReservation;

use super::candidates::Candidates;
use super::cell_counts::{Cell, Numbering};
use super::cuts::Cuts;
use super::rule::QuotaRule;
use super::{ByStratum, Pass};
use crate::sampler::cube::Units;
use crate::sampler::folds;
use crate::sampler::random::{Purpose, generator, mix};
use crate::syntax::parts::Quota;

/// The units travel in lists of this many.
const UNITS_PER_LIST: usize = 256;
/// So few cells are not yet worth merging.
const FEW_CELLS: usize = 16_384;

/// Adds up all the partitions' [counts](super::cell_counts), and deals the units.
#[derive(Default)]
pub struct Balanced {
    cells: Vec<Cell>,
    /// How many cells there were after the last merge.
    merged: usize,
    strata: Numbering,
    rows: u64,
}

impl Pass for Balanced {
    fn count(&mut self, candidates: &Candidates) -> Result<()> {
        // Merging as the cells pile up keeps their number in proportion to the distinct ones.
        if self.cells.len() > FEW_CELLS.max(2 * self.merged) {
            self.merge()?;
        }
        for (row, draw) in candidates.draws.iter().enumerate() {
            let rows = candidates.weight(row) as u32;
            self.cells.push((*draw, self.strata.number(candidates.stratum(row)), rows));
            self.rows += u64::from(rows);
        }
        Ok(())
    }

    /// Dealing the units takes about twice as much again as their merged cells.
    fn bytes(&self) -> usize {
        (self.cells.len() + self.merged).max(3 * self.merged) * size_of::<Cell>()
            + self.strata.bytes()
    }
}

impl Balanced {
    /// Leaves one cell for each unit and stratum, in an order that does not depend on how they came.
    fn merge(&mut self) -> Result<()> {
        self.cells.sort_by_key(|(draw, ..)| *draw);
        for own in self.cells.chunk_by_mut(|a, b| a.0 == b.0).filter(|own| own.len() > 1) {
            own.sort_unstable_by_key(|(_, number, _)| self.strata.strata[*number as usize]);
        }
        self.cells.dedup_by(|next, kept| {
            let is_same = (next.0, next.1) == (kept.0, kept.1);
            kept.2 = kept.2.saturating_add(if is_same { next.2 } else { 0 });
            is_same
        });
        self.merged = self.cells.len();
        if self.merged > u32::MAX as usize / 2 {
            return exec_err!(
                "split_rows: a balanced split takes up to 2 billion units, each counted once for each of its strata"
            );
        }
        Ok(())
    }

    /// Lists each unit's part under its draw.
    pub fn finish(
        mut self,
        rule: &QuotaRule,
        memory: &MemoryReservation,
    ) -> Result<ByStratum<Cuts>> {
        self.merge()?;
        memory.try_resize(self.bytes())?;
        let Self { cells, strata, rows, .. } = self;
        let mut strata = Vec::from_iter(strata.numbers);
        strata.sort_unstable();
        let mut ranks = vec![0; strata.len()];
        (0..).zip(&strata).for_each(|(rank, (_, number))| ranks[*number as usize] = rank);
        let (mut draws, mut starts) = (Vec::with_capacity(cells.len()), vec![0]);
        for own in cells.chunk_by(|a, b| a.0 == b.0) {
            draws.push(own[0].0);
            starts.push(starts[starts.len() - 1] + own.len() as u32);
        }
        let cells = cells
            .into_iter()
            .map(|(_, number, rows)| (ranks[number as usize], rows as f32))
            .collect();
        let ends: Vec<f64> = match &rule.quota {
            Quota::Shares(shares) => shares.iter().map(|(_, end)| *end).collect(),
            Quota::Folds(folds) => (1..=*folds).map(f64::from).collect(),
            _ => {
                let ends = rule.counts_of(rows)?.into_iter().scan(0, |end, count| {
                    *end += count;
                    Some(*end as f64)
                });
                ends.collect()
            }
        };
        let start_of = |part: u32| part.checked_sub(1).map_or(0.0, |before| ends[before as usize]);
        let units = Units { starts, cells, strata: strata.len() };
        let random = &mut generator(Purpose::Rounding.key(rule.seed));
        let parts = folds::deal(&units, ends.len() as u32, &start_of, random);
        let list = |(number, (draws, parts)): (u64, (&[u64], &[u32]))| {
            let mut cuts = Cuts::default();
            (cuts.listed, cuts.listed_parts) = (draws.into(), parts.into());
            (mix(number), cuts)
        };
        let lists = draws.chunks(UNITS_PER_LIST).zip(parts.chunks(UNITS_PER_LIST));
        Ok((0..).zip(lists).map(list).collect())
    }
}
