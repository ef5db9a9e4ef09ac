//! The keys that one distinct sample has been offered already.
//!
//! A column with few values passes the bound in nearly every row. One look in this table then
//! spares the row all other work. It forgets a key when another takes the slot, which costs only
//! time.

use std::sync::{Arc, Weak};

use datafusion::arrow::array::{Array, AsArray, UInt64Array};
use datafusion::arrow::buffer::ScalarBuffer;
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::UInt64Type;
use datafusion::common::Result;

use super::Groups;
use super::candidate::Candidate;
use super::rows::Rows;
use crate::columns::hash::hash_column;
use crate::sampler::masks;

const SLOTS_PER_KEY: usize = 16;
/// A larger table would not stay in the cache.
const MAX_SLOTS: usize = 1 << 16;
/// Below this bound so few rows pass that a look for each row costs more than it spares.
const LEAST_BOUND: u64 = u64::MAX / 64;

/// A direct-mapped cache of the keys that one distinct sample has been offered.
#[derive(Clone, Debug, Default)]
pub struct Offered {
    /// Empty until it would pay.
    slots: Vec<u64>,
    /// The last dictionary with its values' keys. The batches of a row group share one.
    dictionary: Option<(Weak<dyn Array>, UInt64Array)>,
}

impl Offered {
    fn keys(&mut self, rows: &Rows, seed: u64) -> Result<ScalarBuffer<u64>> {
        let Some(column) = rows
            .values
            .as_any_dictionary_opt()
            .filter(|column| column.values().len() <= column.len())
        else {
            return Ok(rows.draws()?.into());
        };
        let values = Arc::downgrade(column.values());
        let keys = match self.dictionary.take() {
            Some((last, keys)) if last.ptr_eq(&values) => keys,
            _ => hash_column(column.values(), seed)?.into(),
        };
        let taken = take(&self.dictionary.insert((values, keys)).1, column.keys(), None)?;
        Ok(taken.as_primitive::<UInt64Type>().values().clone())
    }

    /// The rows within `bound` that may be new to a sample that holds `held` keys.
    pub fn new_among(
        &mut self,
        rows: &Rows,
        seed: u64,
        bound: u64,
        held: usize,
    ) -> Result<Vec<Candidate>> {
        if bound < LEAST_BOUND {
            self.slots = vec![];
            if rows.values.as_any_dictionary_opt().is_none() {
                return rows.within(bound);
            }
        }
        let keys = self.keys(rows, seed)?;
        let candidates = rows.candidates(
            masks::within_and_unknown(&keys, bound, &self.slots),
            &keys,
            Groups::One,
        );
        let wanted = (held * SLOTS_PER_KEY).next_power_of_two().clamp(1024, MAX_SLOTS);
        let mostly_repeats =
            held > 0 && held <= MAX_SLOTS && candidates.len() >= 256.max(rows.len() / 16);
        if mostly_repeats && bound >= LEAST_BOUND && wanted > self.slots.len() {
            // A key is only ever in the slot that its low bits name, so these values match no key
            // and mark the slots as empty.
            self.slots = (0..wanted as u64).map(|slot| !slot).collect();
        }
        if let Some(last) = self.slots.len().checked_sub(1) {
            candidates
                .iter()
                .for_each(|candidate| self.slots[candidate.key as usize & last] = candidate.key);
        }
        Ok(candidates)
    }

    pub fn allocated_bytes(&self) -> usize {
        (self.slots.capacity() + self.dictionary.as_ref().map_or(0, |(_, keys)| keys.len()))
            * size_of::<u64>()
    }
}
