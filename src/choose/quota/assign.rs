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

use super::ByStratum;
use super::candidates::{CandidateReader, Candidates};
use super::cuts::{Cuts, source_changed};
use super::near::PrefixTable;
use super::rule::{KEPT, QuotaRule};
use crate::columns::batches::batch_of;
use crate::columns::hash::hash_column;
use crate::columns::layout::copy_rows;
use crate::sampler::masks::{for_each_row, mask_of};
use crate::sampler::priority::weighted_chance;
use crate::syntax::parts::Quota;
use crate::table::rows::take_rows;

const UNSURE: u32 = u32::MAX;
/// More strata than this are small, and their cuts have little in common.
const MAX_STRATA_FOR_PREFIXES: usize = 1024;

/// For each prefix of a key, its part if all the strata agree on it and none has a cut there.
fn common_parts(strata: &ByStratum<Cuts>) -> PrefixTable<u32> {
    let mut common = PrefixTable::filled(UNSURE);
    let few = strata.values().filter(|_| strata.len() <= MAX_STRATA_FOR_PREFIXES);
    for (index, Cuts { cuts, .. }) in few.enumerate() {
        let mut own = PrefixTable::filled(KEPT + 1);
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

/// The rows of a batch that are kept, each with its part and how many times it was drawn.
pub struct Assignment {
    candidates: Candidates,
    rows: Vec<u32>,
    parts: Vec<u32>,
    /// Empty without replacement.
    copies: Vec<u64>,
    given: usize,
}

impl Assignment {
    fn new(candidates: Candidates) -> Self {
        Self { candidates, rows: vec![], parts: vec![], copies: vec![], given: 0 }
    }

    /// Adds each row with its entry in `parts`, unless that is still [`UNSURE`].
    fn add_all(&mut self, rule: &QuotaRule, parts: Vec<u32>) {
        let last = if rule.is_split() { UNSURE - 1 } else { KEPT };
        if parts.iter().fold(0, |greatest, part| greatest.max(*part)) <= last {
            (self.rows, self.parts) = ((0..parts.len() as u32).collect(), parts);
        } else {
            let kept = mask_of(&parts, &parts, |part, _| part <= last);
            for_each_row(&kept, |row| self.add(rule, row, parts[row]));
        }
    }

    #[inline]
    fn add(&mut self, rule: &QuotaRule, row: usize, part: u32) {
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

/// The settled cuts of every stratum, ready to apply to rows.
pub struct Assigner {
    rule: QuotaRule,
    strata: ByStratum<Cuts>,
    common_parts: PrefixTable<u32>,
    torn_unit: Option<u64>,
    names: Option<StringViewArray>,
    /// The rows whose key is one that a cut divides, and for each the index of the first such cut.
    tied: Mutex<(Vec<RecordBatch>, Vec<usize>)>,
    memory: MemoryReservation,
}

impl Assigner {
    pub fn new(
        rule: QuotaRule,
        strata: ByStratum<Cuts>,
        memory: MemoryReservation,
    ) -> Result<Self> {
        memory.try_resize(Cuts::bytes(&strata))?;
        let names = match &rule.quota {
            Quota::Shares(all) => {
                Some(StringViewArray::from_iter_values(all.iter().map(|(name, _)| name)))
            }
            _ => None,
        };
        let (common_parts, torn_unit) =
            (common_parts(&strata), strata.values().find_map(|own| own.torn_unit));
        Ok(Self { rule, strata, common_parts, torn_unit, names, tied: Mutex::default(), memory })
    }

    /// Calls `give` with the part of each of a row's keys, or else notes the row and its cut as
    /// `tied`.
    #[inline(always)]
    fn assign_row(
        &self,
        candidates: &Candidates,
        row: usize,
        tied: &mut Vec<(u32, usize)>,
        mut give: impl FnMut(u32),
    ) {
        let Some(Cuts { cuts, .. }) = self.strata.get(&candidates.stratum(row)) else { return };
        let Some(last) = cuts.last() else { return };
        candidates.keys_up_to(row, last.last.key, self.rule.with_replacement, |key| {
            let index = cuts.partition_point(|cut| cut.last.key < key);
            if cuts[index].last.key == key && cuts[index].divides_a_tie() {
                tied.push((row as u32, index));
            } else {
                give(cuts[index].part);
            }
        });
    }

    /// Rows that tie at a cut are held back for [`Self::assign_tied`].
    pub fn assign(&self, candidates: Candidates) -> Result<Assignment> {
        if let Some(row) =
            self.torn_unit.and_then(|torn| candidates.draws.iter().position(|draw| *draw == torn))
        {
            return exec_err!(
                "split_rows: the unit {} lies in two strata, but each unit must lie in one: use strata that are the same in all of a unit's rows",
                candidates.label(row)
            );
        }
        let (mut assignment, mut tied) = (Assignment::new(candidates.clone()), vec![]);
        if candidates.keys_are_draws(self.rule.with_replacement) {
            let mut parts: Vec<_> =
                candidates.draws.iter().map(|draw| self.common_parts.get(*draw)).collect();
            let unsure = mask_of(&parts, &parts, |part, _| part == UNSURE);
            for_each_row(&unsure, |row| {
                self.assign_row(&candidates, row, &mut tied, |part| parts[row] = part)
            });
            assignment.add_all(&self.rule, parts);
        } else {
            candidates.for_each(|row| {
                self.assign_row(&candidates, row, &mut tied, |part| {
                    assignment.add(&self.rule, row, part)
                })
            });
        }
        if !tied.is_empty() {
            let rows = UInt32Array::from_iter_values(tied.iter().map(|(row, _)| *row));
            let columns = candidates.batch.columns().iter().map(|column| copy_rows(column, &rows));
            let batch =
                batch_of(candidates.batch.schema(), columns.collect::<Result<_>>()?, rows.len())?;
            self.memory.try_grow(batch.get_array_memory_size())?;
            let (batches, cuts) = &mut *self.tied.lock();
            batches.push(batch);
            cuts.extend(tied.iter().map(|(_, cut)| cut));
        }
        Ok(assignment)
    }

    /// Once every partition is assigned, ranks the rows that tie, in an order that their values
    /// give.
    pub fn assign_tied(&self) -> Result<Option<Assignment>> {
        let (batches, first_cuts) = &*self.tied.lock();
        let Some(first) = batches.first() else { return Ok(None) };
        let batch = concat_batches(first.schema_ref(), batches)?;
        let hashes = hash_column(&StructArray::from(batch.clone()), self.rule.seed)?;
        let candidates = CandidateReader::new(&self.rule, 0).read(batch)?;
        let tie = |row: &usize| (candidates.stratum(*row), first_cuts[*row]);
        let (mut order, mut parts): (Vec<_>, _) = ((0..hashes.len()).collect(), vec![]);
        order.sort_unstable_by_key(|row| (tie(row), hashes[*row]));
        for rows in order.chunk_by(|a, b| tie(a) == tie(b)) {
            let (stratum, first) = tie(&rows[0]);
            let cuts = &self.strata[&stratum].cuts[first..];
            // The ranks are right only if every row of the tie is here.
            if rows.len() as u64 != cuts[0].last.equal {
                return Err(source_changed());
            }
            let part = |(rank, row): (u64, &usize)| {
                Some((*row, cuts.get(cuts.partition_point(|cut| cut.end <= rank))?.part))
            };
            parts.extend((cuts[0].last.below..).zip(rows).filter_map(part));
        }
        parts.sort_unstable();
        let mut assignment = Assignment::new(candidates);
        parts.into_iter().for_each(|(row, part)| assignment.add(&self.rule, row, part));
        Ok(Some(assignment))
    }

    fn probability(&self, candidates: &Candidates, row: usize) -> f64 {
        let Cuts { cuts, chance, .. } = &self.strata[&candidates.stratum(row)];
        match &cuts[..] {
            [_, outside] => chance * weighted_chance(outside.last.key, candidates.weight(row)),
            _ => *chance,
        }
    }

    /// The next batch of an assignment. `columns` are the input's, and `None` the part or the
    /// probability.
    pub fn next_batch(
        &self,
        assignment: &mut Assignment,
        columns: &[Option<usize>],
        schema: &SchemaRef,
        batch_rows: usize,
    ) -> Result<Option<RecordBatch>> {
        let rows = UInt32Array::from(assignment.next_rows(batch_rows));
        let Assignment { candidates, parts, copies, .. } = &*assignment;
        let column = |column: &Option<usize>| -> Result<ArrayRef> {
            Ok(match (column.map(|index| candidates.batch.column(index)), &self.names) {
                (Some(own), _) if rows.len() == own.len() && copies.is_empty() => Arc::clone(own),
                (Some(own), _) => take_rows(own, &rows)?,
                (None, Some(names)) => take(names, &UInt32Array::from(parts.clone()), None)?,
                (None, None) if self.rule.is_split() => Arc::new(Int64Array::from_iter_values(
                    parts.iter().map(|part| i64::from(*part) + 1),
                )),
                (None, None) => Arc::new(Float64Array::from_iter_values(
                    rows.values().iter().map(|row| self.probability(candidates, *row as usize)),
                )),
            })
        };
        let batch = || {
            batch_of(
                Arc::clone(schema),
                columns.iter().map(column).collect::<Result<_>>()?,
                rows.len(),
            )
        };
        (!rows.is_empty()).then(batch).transpose()
    }
}
