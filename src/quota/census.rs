//! The first pass: each stratum's candidates, their weight, and the size that its rows ask for.

use datafusion::arrow::array::{Array, ArrayRef};
use datafusion::common::{Result, exec_err};
use hashbrown::hash_map::Entry;

use super::keys::{ByStratum, Keys, SIZE};
use super::likely::Likely;
use super::passes::Counter;
use super::select::{Span, Tally};
use crate::columns::numbers::integer_bits;
use crate::sketch::spec::MAX_SIZE;

/// A sum of weights as `heaviest * multiple`, which no weights overflow.
#[derive(Clone, Copy, Debug, Default)]
pub struct Weight {
    pub heaviest: f64,
    pub multiple: f64,
}

impl Weight {
    fn add(&mut self, mut other: Self) {
        if other.heaviest > self.heaviest {
            std::mem::swap(self, &mut other);
        }
        if other.heaviest > 0.0 {
            self.multiple += other.multiple * (other.heaviest / self.heaviest);
        }
    }
}

#[derive(Debug, Default)]
pub struct Stratum {
    pub candidates: u64,
    /// Of the keys, if the draws are without replacement.
    pub tally: Tally,
    /// Only if they are with replacement.
    pub weight: Weight,
}

#[derive(Default)]
pub struct Census {
    with_replacement: bool,
    pub strata: ByStratum<Stratum>,
    /// Each stratum's size and label, if the rows give sizes.
    pub sizes: ByStratum<(u64, String)>,
    pub torn_unit: Option<u64>,
    pub likely: Option<Likely>,
    heap_bytes: usize,
}

fn two_sizes<T>(label: &str, one: u64, other: u64) -> Result<T> {
    exec_err!(
        "sample_rows: size is both {} and {} in the stratum {label}, but must have one value in each stratum",
        one.min(other),
        one.max(other)
    )
}

impl Census {
    pub fn new(with_replacement: bool, likely: Option<Likely>) -> Self {
        Self { with_replacement, likely, ..Self::default() }
    }

    fn note_sizes(&mut self, keys: &Keys, column: &ArrayRef) -> Result<()> {
        let ((sizes, unsigned), nulls) = (integer_bits(column)?, column.logical_nulls());
        for (row, size) in sizes.iter().copied().enumerate() {
            let is_null = nulls.as_ref().is_some_and(|nulls| nulls.is_null(row));
            if is_null || size > MAX_SIZE as u64 {
                let size = match (is_null, unsigned) {
                    (true, _) => "NULL".into(),
                    (_, true) => size.to_string(),
                    _ => (size as i64).to_string(),
                };
                return exec_err!(
                    "sample_rows: size is {size} in the stratum {}, but must be an integer from 0 to 10,000,000",
                    keys.label(row)
                );
            }
            match self.sizes.entry(keys.stratum(row)) {
                Entry::Vacant(new) => {
                    self.heap_bytes += new.insert((size, keys.label(row))).1.capacity()
                }
                Entry::Occupied(old) if old.get().0 != size => {
                    return two_sizes(&old.get().1, old.get().0, size);
                }
                Entry::Occupied(_) => {}
            }
        }
        Ok(())
    }

    pub fn merge(mut self, other: Self) -> Result<Self> {
        for (hash, (size, label)) in other.sizes {
            let own = self.sizes.entry(hash).or_insert((size, label));
            if own.0 != size {
                return two_sizes(&own.1, own.0, size);
            }
        }
        for (hash, stratum) in other.strata {
            let own = self.strata.entry(hash).or_default();
            own.candidates += stratum.candidates;
            own.weight.add(stratum.weight);
            own.tally.merge(&Span::ALL, stratum.tally);
        }
        Ok(Self { torn_unit: self.torn_unit.or(other.torn_unit), ..self })
    }
}

impl Counter for Census {
    fn count(&mut self, keys: &Keys) -> Result<()> {
        self.torn_unit = self.torn_unit.or_else(|| keys.torn_unit());
        if let Some(sizes) = keys.batch.column_by_name(SIZE) {
            self.note_sizes(keys, sizes)?;
        }
        self.likely = self.likely.take().and_then(|likely| likely.with(keys));
        if keys.are_draws(self.with_replacement) {
            for (row, draw) in keys.draws.iter().enumerate() {
                let stratum = match self.strata.get_mut(&keys.stratum(row)) {
                    Some(known) => known,
                    None => self.strata.entry(keys.stratum(row)).or_default(),
                };
                stratum.candidates += 1;
                stratum.tally.add(&Span::ALL, *draw, &mut self.heap_bytes);
            }
            return Ok(());
        }
        keys.for_each(|row, stratum| {
            let stratum = self.strata.entry(stratum).or_default();
            stratum.candidates += 1;
            if self.with_replacement {
                stratum.weight.add(Weight { heaviest: keys.weight(row), multiple: 1.0 });
            } else {
                stratum.tally.add(&Span::ALL, keys.only(row), &mut self.heap_bytes);
            }
        });
        Ok(())
    }

    fn bytes(&self) -> usize {
        self.strata.allocation_size()
            + self.sizes.allocation_size()
            + self.heap_bytes
            + self.likely.as_ref().map_or(0, Likely::bytes)
    }
}
