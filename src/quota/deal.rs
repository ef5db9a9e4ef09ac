//! Gives each row its part, by the cuts of its stratum.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, Float64Array, Int64Array, RecordBatch, StringViewArray, StructArray, UInt32Array,
};
use datafusion::arrow::compute::{concat_batches, take};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::{Result, exec_err};
use datafusion::execution::memory_pool::MemoryReservation;
use parking_lot::Mutex;

use super::cuts::{Cut, Cuts};
use super::keys::{Keys, Position};
use super::rule::{KEPT, Quota, Rule};
use crate::columns::hash::hash_column;
use crate::columns::layout::copy_rows;
use crate::sampler::priority::weighted_chance;
use crate::scan::rows::batch_of;

/// Rows of a batch, each with its part and how many times it comes back.
pub struct Hand {
    keys: Keys,
    rows: Vec<u32>,
    parts: Vec<u32>,
    /// Empty without replacement.
    copies: Vec<u64>,
    given: usize,
}

/// Rows whose key is one that a cut divides, each with the index of the first such cut.
struct Tied {
    batches: Vec<RecordBatch>,
    cuts: Vec<usize>,
    memory: MemoryReservation,
}

pub struct Dealer {
    rule: Rule,
    cuts: Cuts,
    names: Option<StringViewArray>,
    /// The output's columns, by their indices in the input. `None` is the part or the probability.
    columns: Vec<Option<usize>>,
    schema: SchemaRef,
    tied: Mutex<Tied>,
}

impl Hand {
    fn new(keys: Keys, capacity: usize) -> Self {
        Self {
            keys,
            rows: Vec::with_capacity(capacity),
            parts: Vec::with_capacity(capacity),
            copies: vec![],
            given: 0,
        }
    }

    #[inline]
    fn add(&mut self, rule: &Rule, row: usize, part: u32) {
        if rule.with_replacement && self.rows.last() == Some(&(row as u32)) {
            self.copies[self.rows.len() - 1] += 1;
        } else if part == KEPT || rule.is_split() {
            self.rows.push(row as u32);
            self.parts.push(part);
            self.copies.extend(rule.with_replacement.then_some(1));
        }
    }

    /// The next rows to give. One row's copies may fill many batches.
    fn next_rows(&mut self, batch_rows: usize) -> Vec<u32> {
        if self.copies.is_empty() {
            return std::mem::take(&mut self.rows);
        }
        let mut rows = vec![];
        while let Some(left) = self.copies.get_mut(self.given).filter(|_| rows.len() < batch_rows) {
            let copies = (*left).min((batch_rows - rows.len()) as u64);
            rows.resize(rows.len() + copies as usize, self.rows[self.given]);
            *left -= copies;
            self.given += usize::from(*left == 0);
        }
        rows
    }
}

impl Dealer {
    pub fn new(
        rule: Rule,
        cuts: Cuts,
        columns: Vec<Option<usize>>,
        schema: SchemaRef,
        memory: MemoryReservation,
    ) -> Self {
        let names = match &rule.quota {
            Quota::Shares(shares) => {
                Some(StringViewArray::from_iter_values(shares.iter().map(|(name, _)| name)))
            }
            _ => None,
        };
        Self {
            rule,
            cuts,
            names,
            columns,
            schema,
            tied: Mutex::new(Tied { batches: vec![], cuts: vec![], memory }),
        }
    }

    pub fn deal(&self, keys: Keys) -> Result<Hand> {
        if let Some(row) =
            self.cuts.torn_unit.and_then(|torn| keys.draws.iter().position(|draw| *draw == torn))
        {
            return exec_err!(
                "split_rows: the unit {} lies in two strata, but each unit must lie in one: use strata that are the same in all of a unit's rows",
                keys.label(row)
            );
        }
        let capacity = if self.rule.is_split() { keys.draws.len() } else { 0 };
        let (mut hand, mut tied) = (Hand::new(keys.clone(), capacity), (vec![], vec![]));
        keys.for_each(|row, stratum| {
            let Some(cutting) = self.cuts.strata.get(&stratum) else { return };
            let cuts = &self.cuts.cuts[cutting.cuts.clone()];
            let Some(last) = cuts.last() else { return };
            keys.up_to(row, last.last.key, self.rule.with_replacement, |key| {
                let index = cuts.partition_point(|cut| cut.last.key < key);
                if cuts[index].last.key == key && cuts[index].divides_a_tie() {
                    tied.0.push(row as u32);
                    tied.1.push(cutting.cuts.start + index);
                } else {
                    hand.add(&self.rule, row, cuts[index].part);
                }
            });
        });
        if !tied.0.is_empty() {
            let rows = UInt32Array::from(tied.0);
            let columns = keys
                .batch
                .columns()
                .iter()
                .map(|column| copy_rows(column, &rows))
                .collect::<Result<_>>()?;
            let (batch, mut all) =
                (batch_of(keys.batch.schema(), columns, rows.len())?, self.tied.lock());
            all.memory.try_grow(batch.get_array_memory_size())?;
            all.batches.push(batch);
            all.cuts.extend(tied.1);
        }
        Ok(hand)
    }

    /// Once every partition is dealt, deals the rows that tie, in an order that their values give.
    pub fn deal_tied(&self) -> Result<Option<Hand>> {
        let tied = self.tied.lock();
        let Some(first) = tied.batches.first() else { return Ok(None) };
        let batch = concat_batches(first.schema_ref(), &tied.batches)?;
        let hashes = hash_column(&StructArray::from(batch.clone()), self.rule.seed)?;
        let mut order: Vec<_> = (0..batch.num_rows()).collect();
        order.sort_unstable_by_key(|row| (tied.cuts[*row], hashes[*row]));
        let keys = Keys::read(batch, &mut Position::new(&self.rule, 0))?;
        let mut parts = vec![None; order.len()];
        for rows in order.chunk_by(|a, b| tied.cuts[*a] == tied.cuts[*b]) {
            let first = tied.cuts[rows[0]];
            let cuts: &[Cut] =
                &self.cuts.cuts[first..self.cuts.strata[&keys.stratum(rows[0])].cuts.end];
            for (rank, row) in (cuts[0].last.below..).zip(rows) {
                parts[*row] =
                    cuts.get(cuts.partition_point(|cut| cut.end <= rank)).map(|cut| cut.part);
            }
        }
        let mut hand = Hand::new(keys, parts.len());
        parts
            .into_iter()
            .enumerate()
            .filter_map(|(row, part)| Some((row, part?)))
            .for_each(|(row, part)| hand.add(&self.rule, row, part));
        Ok(Some(hand))
    }

    fn probability(&self, keys: &Keys, row: usize) -> f64 {
        let cutting = &self.cuts.strata[&keys.stratum(row)];
        match &self.cuts.cuts[cutting.cuts.clone()] {
            [_, outside] => cutting.chance * weighted_chance(outside.last.key, keys.weight(row)),
            _ => cutting.chance,
        }
    }

    /// The next batch of a hand.
    pub fn play(&self, hand: &mut Hand, batch_rows: usize) -> Result<Option<RecordBatch>> {
        let rows = UInt32Array::from(hand.next_rows(batch_rows));
        if rows.is_empty() {
            return Ok(None);
        }
        let input = &hand.keys.batch;
        let column = |column: &Option<usize>| -> Result<ArrayRef> {
            Ok(match (column.map(|index| input.column(index)), &self.names) {
                (Some(own), _) if rows.len() == own.len() && hand.copies.is_empty() => {
                    Arc::clone(own)
                }
                // A few rows of a view or dictionary array would keep whole pages alive.
                (Some(own), _) if rows.len() * 4 < own.len() => copy_rows(own, &rows)?,
                (Some(own), _) => take(own, &rows, None)?,
                (None, Some(names)) => take(names, &UInt32Array::from(hand.parts.clone()), None)?,
                (None, None) if self.rule.is_split() => Arc::new(Int64Array::from_iter_values(
                    hand.parts.iter().map(|part| i64::from(*part) + 1),
                )),
                (None, None) => Arc::new(Float64Array::from_iter_values(
                    rows.values().iter().map(|row| self.probability(&hand.keys, *row as usize)),
                )),
            })
        };
        batch_of(
            Arc::clone(&self.schema),
            self.columns.iter().map(column).collect::<Result<_>>()?,
            rows.len(),
        )
        .map(Some)
    }
}
