//! The first pass: each stratum's candidates, their weight, and the size that its rows ask for.

use datafusion::arrow::array::{Array, ArrayRef};
use datafusion::common::{Result, exec_err};
use prost::Message;

use super::candidates::{Candidates, SIZE};
use super::near::NearKeys;
use super::select::{Span, Tally};
use super::{ByStratum, Counts, Pass};
use crate::columns::numbers::integer_bits;
use crate::sketch::spec::MAX_SIZE;

/// The size that a stratum's rows ask for, and what an error calls that stratum.
#[derive(Clone, Message)]
pub struct AskedSize {
    #[prost(uint64, tag = "1")]
    pub rows: u64,
    #[prost(string, tag = "2")]
    label: String,
}

impl AskedSize {
    fn check(&self, other: u64) -> Result<()> {
        let (least, most, label) = (self.rows.min(other), self.rows.max(other), &self.label);
        if least == most {
            return Ok(());
        }
        exec_err!(
            "sample_rows: size is both {least} and {most} in the stratum {label}, but must have one value in each stratum"
        )
    }
}

/// What the first pass learns of one stratum.
#[derive(Clone, Message)]
pub struct StratumCount {
    #[prost(uint64, tag = "1")]
    pub candidates: u64,
    /// Of the keys, if the draws are without replacement.
    #[prost(message, required, tag = "2")]
    pub(super) tally: Tally,
    /// With replacement, the sum of the weights is `heaviest * multiple`, which no weights
    /// overflow.
    #[prost(double, tag = "3")]
    pub heaviest: f64,
    #[prost(double, tag = "4")]
    pub multiple: f64,
    #[prost(message, optional, boxed, tag = "5")]
    pub size: Option<Box<AskedSize>>,
    /// The draw of a unit that lies in several strata.
    #[prost(fixed64, optional, tag = "6")]
    pub torn_unit: Option<u64>,
}

impl StratumCount {
    fn add_weight(&mut self, mut heaviest: f64, mut multiple: f64) {
        if heaviest > self.heaviest {
            std::mem::swap(&mut self.heaviest, &mut heaviest);
            std::mem::swap(&mut self.multiple, &mut multiple);
        }
        if heaviest > 0.0 {
            self.multiple += multiple * (heaviest / self.heaviest);
        }
    }
}

impl Counts for StratumCount {
    fn merge_counts(&mut self, other: Self) -> Result<()> {
        if let Some((own, other)) = self.size.as_ref().zip(other.size.as_ref()) {
            own.check(other.rows)?;
        }
        self.candidates += other.candidates;
        self.add_weight(other.heaviest, other.multiple);
        self.tally.absorb(&Span::ALL, other.tally);
        self.torn_unit = self.torn_unit.or(other.torn_unit);
        Ok(())
    }
}

/// One partition's first pass.
pub struct Census {
    with_replacement: bool,
    pub strata: ByStratum<StratumCount>,
    pub near: Option<NearKeys>,
    heap_bytes: usize,
}

impl Census {
    pub fn new(with_replacement: bool, near: Option<NearKeys>) -> Self {
        Self { with_replacement, strata: ByStratum::default(), near, heap_bytes: 0 }
    }

    fn note_sizes(&mut self, candidates: &Candidates, column: &ArrayRef) -> Result<()> {
        let ((sizes, unsigned), nulls) = (integer_bits(column)?, column.logical_nulls());
        for (row, rows) in sizes.iter().copied().enumerate() {
            let is_null = nulls.as_ref().is_some_and(|nulls| nulls.is_null(row));
            if is_null || rows > MAX_SIZE as u64 {
                let size = match (is_null, unsigned) {
                    (true, _) => "NULL".into(),
                    (_, true) => rows.to_string(),
                    _ => (rows as i64).to_string(),
                };
                return exec_err!(
                    "sample_rows: size is {size} in the stratum {}, but must be an integer from 0 to 10,000,000",
                    candidates.label(row)
                );
            }
            let size =
                self.strata.entry(candidates.stratum(row)).or_default().size.get_or_insert_with(
                    || {
                        let label = candidates.label(row);
                        self.heap_bytes += size_of::<AskedSize>() + label.capacity();
                        Box::new(AskedSize { rows, label })
                    },
                );
            size.check(rows)?;
        }
        Ok(())
    }
}

impl Pass for Census {
    fn count(&mut self, candidates: &Candidates) -> Result<()> {
        if let Some(row) = candidates.torn_unit() {
            self.strata.entry(candidates.stratum(row)).or_default().torn_unit =
                Some(candidates.draws[row]);
        }
        if let Some(sizes) = candidates.batch.column_by_name(SIZE) {
            self.note_sizes(candidates, sizes)?;
        }
        self.near = self.near.take().and_then(|near| near.with(candidates));
        // The common case has a loop of its own, which makes a whole split about a tenth faster.
        if candidates.keys_are_draws(self.with_replacement) {
            for (row, draw) in candidates.draws.iter().enumerate() {
                let stratum = match self.strata.get_mut(&candidates.stratum(row)) {
                    Some(known) => known,
                    None => self.strata.entry(candidates.stratum(row)).or_default(),
                };
                stratum.candidates += 1;
                stratum.tally.add(&Span::ALL, *draw, &mut self.heap_bytes);
            }
            return Ok(());
        }
        candidates.for_each(|row| {
            let stratum = self.strata.entry(candidates.stratum(row)).or_default();
            stratum.candidates += 1;
            if self.with_replacement {
                stratum.add_weight(candidates.weight(row), 1.0);
            } else {
                stratum.tally.add(&Span::ALL, candidates.first_key(row), &mut self.heap_bytes);
            }
        });
        Ok(())
    }

    fn bytes(&self) -> usize {
        self.strata.allocation_size()
            + self.heap_bytes
            + self.near.as_ref().map_or(0, NearKeys::bytes)
    }
}
