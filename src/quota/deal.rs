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
use super::shortcut::{MAX_STRATA, Shortcut};
use crate::columns::hash::hash_column;
use crate::columns::layout::copy_rows;
use crate::sampler::masks::{for_each_row, mask_of};
use crate::sampler::priority::weighted_chance;
use crate::scan::rows::batch_of;

const UNSURE: u32 = u32::MAX;

/// For each key's top bits, its part if all the strata agree on it and none has a cut there.
fn shortcut(cuts: &Cuts) -> Shortcut<u32> {
    let mut common = Shortcut::filled(UNSURE);
    for (index, cutting) in
        cuts.strata.values().enumerate().filter(|_| cuts.strata.len() <= MAX_STRATA)
    {
        let (mut own, cuts) = (Shortcut::filled(KEPT + 1), &cuts.cuts[cutting.cuts.clone()]);
        let firsts = [0].into_iter().chain(cuts.iter().map(|cut| cut.last.key));
        cuts.iter()
            .zip(firsts)
            .for_each(|(cut, first)| own.slots(first..=cut.last.key).fill(cut.part));
        cuts.iter().for_each(|cut| own.slots(cut.last.key..=cut.last.key).fill(UNSURE));
        for (common, own) in common.slots(0..=u64::MAX).iter_mut().zip(own.slots(0..=u64::MAX)) {
            *common = if index == 0 || common == own { *own } else { UNSURE };
        }
    }
    common
}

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
    /// A part, or [`UNSURE`].
    shortcut: Shortcut<u32>,
    names: Option<StringViewArray>,
    /// The output's columns, by their indices in the input. `None` is the part or the probability.
    columns: Vec<Option<usize>>,
    schema: SchemaRef,
    tied: Mutex<Tied>,
}

impl Hand {
    fn new(keys: Keys) -> Self {
        Self { keys, rows: vec![], parts: vec![], copies: vec![], given: 0 }
    }

    /// Takes a part for each row. One that is still [`UNSURE`] is left out.
    fn add_all(&mut self, rule: &Rule, parts: Vec<u32>) {
        let last = if rule.is_split() { UNSURE - 1 } else { KEPT };
        if parts.iter().fold(0, |greatest, part| greatest.max(*part)) <= last {
            (self.rows, self.parts) = ((0..parts.len() as u32).collect(), parts);
        } else {
            for_each_row(&mask_of(&parts, &parts, |part, _| part <= last), |row| {
                self.add(rule, row, parts[row])
            });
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
            shortcut: shortcut(&cuts),
            cuts,
            names,
            columns,
            schema,
            tied: Mutex::new(Tied { batches: vec![], cuts: vec![], memory }),
        }
    }

    /// Calls `give` with the part of each of a row's keys, or else notes the row and its cut as `tied`.
    #[inline(always)]
    fn deal_row(
        &self,
        keys: &Keys,
        row: usize,
        tied: &mut (Vec<u32>, Vec<usize>),
        mut give: impl FnMut(u32),
    ) {
        let Some(cutting) = self.cuts.strata.get(&keys.stratum(row)) else { return };
        let cuts = &self.cuts.cuts[cutting.cuts.clone()];
        let Some(last) = cuts.last() else { return };
        keys.up_to(row, last.last.key, self.rule.with_replacement, |key| {
            let index = cuts.partition_point(|cut| cut.last.key < key);
            if cuts[index].last.key == key && cuts[index].divides_a_tie() {
                tied.0.push(row as u32);
                tied.1.push(cutting.cuts.start + index);
            } else {
                give(cuts[index].part);
            }
        });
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
        let mut tied = (vec![], vec![]);
        let mut hand = Hand::new(keys.clone());
        if keys.are_draws(self.rule.with_replacement) {
            let mut parts: Vec<_> =
                keys.draws.iter().map(|draw| self.shortcut.get(*draw)).collect();
            let unsure = mask_of(&parts, &parts, |part, _| part == UNSURE);
            for_each_row(&unsure, |row| {
                self.deal_row(&keys, row, &mut tied, |part| parts[row] = part)
            });
            hand.add_all(&self.rule, parts);
        } else {
            keys.for_each(|row, _| {
                self.deal_row(&keys, row, &mut tied, |part| hand.add(&self.rule, row, part))
            });
        }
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
        let mut hand = Hand::new(keys);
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
