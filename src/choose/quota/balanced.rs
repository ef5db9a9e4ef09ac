//! A balanced split of units: each partition counts its units' rows, and one place deals the units.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Array, RecordBatch, UInt64Array};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::{Result, exec_err};
use hashbrown::HashTable;

use super::candidates::{Candidates, DRAW, STRATUM, WEIGHT};
use super::cuts::Cuts;
use super::rule::QuotaRule;
use super::{ByStratum, Pass};
use crate::columns::batches::batch_of;
use crate::sampler::cube::Units;
use crate::sampler::folds;
use crate::sampler::random::{Purpose, generator, mix};
use crate::syntax::parts::Quota;

/// The units travel in lists of this many.
const UNITS_PER_LIST: usize = 256;
/// A table grows past the first size only while cells come again, and never past the second.
const SMALL_TABLE: usize = 400_000;
const LARGE_TABLE: usize = 1_800_000;
const CELLS_PER_BATCH: usize = 1 << 15;

/// A unit's draw, the number of one of its strata, and its rows there.
type Cell = (u64, u32, u32);

/// Numbers strata in the order that they come.
#[derive(Default)]
struct Numbering {
    numbers: ByStratum<u32>,
    strata: Vec<u64>,
}

impl Numbering {
    #[inline]
    fn number(&mut self, stratum: u64) -> u32 {
        *self.numbers.entry(stratum).or_insert_with(|| {
            self.strata.push(stratum);
            self.strata.len() as u32 - 1
        })
    }

    fn bytes(&self) -> usize {
        self.numbers.allocation_size() + size_of_val(&self.strata[..])
    }
}

/// Counts one partition's rows by unit and stratum.
#[derive(Default)]
pub struct CellCounts {
    cells: HashTable<Cell>,
    strata: Numbering,
    rows: usize,
    /// The runs of rows that it has counted, whether their cells were new or not.
    runs: usize,
}

impl Pass for CellCounts {
    fn count(&mut self, candidates: &Candidates) -> Result<()> {
        let hash = |(draw, stratum, _): &Cell| {
            draw ^ u64::from(*stratum).wrapping_mul(0x9e37_79b9_7f4a_7c15)
        };
        // A unit's rows often come together. Their runs are found with no branch to mispredict.
        let draws = &candidates.draws[..];
        let (mut starts, mut runs) = (vec![0; draws.len() + 1], usize::from(!draws.is_empty()));
        for row in 1..draws.len() {
            starts[runs] = row;
            let is_new_stratum = candidates.stratum(row) != candidates.stratum(row - 1);
            runs += usize::from((draws[row] != draws[row - 1]) | is_new_stratum);
        }
        starts[runs] = draws.len();
        let cells = Vec::from_iter(starts[..=runs].windows(2).map(|run| {
            (
                draws[run[0]],
                self.strata.number(candidates.stratum(run[0])),
                (run[1] - run[0]) as u32,
            )
        }));
        for cell in cells {
            match self.cells.find_mut(hash(&cell), |own| (own.0, own.1) == (cell.0, cell.1)) {
                Some(known) => known.2 += cell.2,
                None => _ = self.cells.insert_unique(hash(&cell), cell, hash),
            }
        }
        (self.rows, self.runs) = (self.rows + draws.len(), self.runs + runs);
        Ok(())
    }

    fn bytes(&self) -> usize {
        self.cells.allocation_size() + self.strata.bytes()
    }
}

impl CellCounts {
    /// The cells as candidates, whose weights are their rows.
    pub fn schema() -> SchemaRef {
        let fields =
            [(DRAW, DataType::UInt64), (STRATUM, DataType::UInt64), (WEIGHT, DataType::Float64)];
        Arc::new(Schema::new(Vec::from_iter(
            fields.map(|(name, own)| Field::new(name, own, false)),
        )))
    }

    /// Whether to [`drain`](Self::drain) it now, before it outgrows the cache or a count overflows.
    pub fn is_full(&self) -> bool {
        let cells = self.cells.len();
        let most = if self.runs - cells > cells / 64 { LARGE_TABLE } else { SMALL_TABLE };
        cells > most || self.rows > u32::MAX as usize / 2
    }

    /// The counts so far. They are sorted here, in parallel, which leaves [`Balanced`] only to merge.
    pub fn drain(&mut self) -> Result<Vec<RecordBatch>> {
        let (mut cells, strata) = (Vec::from_iter(self.cells.drain()), &self.strata.strata);
        cells.sort_unstable_by_key(|(draw, ..)| *draw);
        (self.rows, self.runs) = (0, 0);
        let batch = |cells: &[Cell]| {
            let columns: [ArrayRef; 3] = [
                Arc::new(UInt64Array::from_iter_values(cells.iter().map(|own| own.0))),
                Arc::new(UInt64Array::from_iter_values(
                    cells.iter().map(|own| strata[own.1 as usize]),
                )),
                Arc::new(Float64Array::from_iter_values(cells.iter().map(|own| own.2.into()))),
            ];
            batch_of(Self::schema(), columns.into(), cells.len())
        };
        cells.chunks(CELLS_PER_BATCH).map(batch).collect()
    }
}

/// Adds up all the partitions' [`CellCounts`], and deals the units.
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
        if self.cells.len() > SMALL_TABLE.max(4 * self.merged) {
            self.merge()?;
        }
        for (row, draw) in candidates.draws.iter().enumerate() {
            let rows = candidates.weight(row) as u32;
            self.cells.push((*draw, self.strata.number(candidates.stratum(row)), rows));
            self.rows += u64::from(rows);
        }
        Ok(())
    }

    /// Dealing the units takes about twice as much again.
    fn bytes(&self) -> usize {
        3 * size_of_val(&self.cells[..]) + self.strata.bytes()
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
    pub fn finish(mut self, rule: &QuotaRule) -> Result<ByStratum<Cuts>> {
        self.merge()?;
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
