//! Counts one partition's rows by unit and stratum, for a [`balanced`](super::balanced) split.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Array, RecordBatch, UInt64Array};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::Result;

use super::candidates::{Candidates, DRAW, STRATUM, WEIGHT};
use super::list::run_starts;
use super::{ByStratum, Pass};
use crate::columns::batches::batch_of;

/// A table grows past the first size only while cells come again, and never past the second.
const SMALL_TABLE: usize = 250_000;
const LARGE_TABLE: usize = 1_000_000;
const CELLS_PER_BATCH: usize = 1 << 15;
/// This many cells' slots stay in the nearest cache between two loops.
const CELLS_AT_ONCE: usize = 256;

/// A unit's draw, the number of one of its strata, and its rows there.
pub type Cell = (u64, u32, u32);

/// Numbers strata in the order that they come.
#[derive(Default)]
pub struct Numbering {
    pub numbers: ByStratum<u32>,
    pub strata: Vec<u64>,
}

impl Numbering {
    #[inline]
    pub fn number(&mut self, stratum: u64) -> u32 {
        if let Some(number) = self.numbers.get(&stratum) {
            return *number;
        }
        self.numbers.insert(stratum, self.strata.len() as u32);
        self.strata.push(stratum);
        self.strata.len() as u32 - 1
    }

    pub fn bytes(&self) -> usize {
        self.numbers.allocation_size() + size_of_val(&self.strata[..])
    }
}

/// A hash table of cells. A library's would not say where a cell's slot is, so its lookups would miss
/// the cache one after another.
///
/// Invariant: the slots are a power of two, at least half of them have no rows, and a cell is in its
/// home slot or after it with no empty slot between.
#[derive(Default)]
pub struct CellCounts {
    slots: Vec<Cell>,
    cells: usize,
    strata: Numbering,
    rows: usize,
    /// The runs of rows that it has counted, whether their cells were new or not.
    runs: usize,
}

impl Pass for CellCounts {
    fn count(&mut self, candidates: &Candidates) -> Result<()> {
        let draws = &candidates.draws[..];
        let starts = run_starts(draws.len(), |row| {
            (draws[row] != draws[row - 1])
                | (candidates.stratum(row) != candidates.stratum(row - 1))
        });
        let cells = Vec::from_iter(starts.windows(2).map(|run| {
            (
                draws[run[0]],
                self.strata.number(candidates.stratum(run[0])),
                (run[1] - run[0]) as u32,
            )
        }));
        let slots = (2 * (self.cells + cells.len())).next_power_of_two();
        if slots > self.slots.len() {
            let mut old = std::mem::replace(&mut self.slots, vec![(0, 0, 0); slots]);
            old.retain(|(.., rows)| *rows > 0);
            self.cells = 0;
            self.add(&old);
        }
        self.add(&cells);
        (self.rows, self.runs) = (self.rows + draws.len(), self.runs + cells.len());
        Ok(())
    }

    fn bytes(&self) -> usize {
        size_of_val(&self.slots[..]) + self.strata.bytes()
    }
}

impl CellCounts {
    fn add(&mut self, cells: &[Cell]) {
        let (last, slots) = (self.slots.len() - 1, &mut self.slots[..]);
        let home = |(draw, stratum, _): &Cell| {
            (draw ^ u64::from(*stratum).wrapping_mul(0x9e37_79b9_7f4a_7c15)) as usize & last
        };
        for cells in cells.chunks(CELLS_AT_ONCE) {
            // A loop that only reads the slots lets them miss the cache together.
            std::hint::black_box(cells.iter().fold(0, |all, cell| all | slots[home(cell)].2));
            for cell in cells {
                let mut at = home(cell);
                while (slots[at].2 > 0) & ((slots[at].0 != cell.0) | (slots[at].1 != cell.1)) {
                    at = (at + 1) & last;
                }
                self.cells += usize::from(slots[at].2 == 0);
                slots[at] = (cell.0, cell.1, slots[at].2 + cell.2);
            }
        }
    }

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
        let most = if self.runs - self.cells > self.cells / 64 { LARGE_TABLE } else { SMALL_TABLE };
        self.cells > most || self.rows > u32::MAX as usize / 2
    }

    /// The counts so far. They are sorted here, in parallel, so that one place need only merge them.
    pub fn drain(&mut self) -> Result<Vec<RecordBatch>> {
        let (mut cells, mut count) = (vec![(0, 0, 0); self.cells + 1], 0);
        for slot in &mut self.slots {
            cells[count] = std::mem::take(slot);
            count += usize::from(cells[count].2 > 0);
        }
        cells.truncate(count);
        cells.sort_unstable_by_key(|(draw, ..)| *draw);
        (self.cells, self.rows, self.runs) = (0, 0, 0);
        let strata = &self.strata.strata;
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
