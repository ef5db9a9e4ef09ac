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
use super::list::{List, UNLISTED};
use super::near::PrefixTable;
use super::proportional::listed_key;
use super::rule::{KEPT, QuotaRule};
use crate::columns::batches::batch_of;
use crate::columns::hash::hash_column;
use crate::columns::layout::{copy_rows, take_rows};
use crate::sampler::exact_sum::ExactSum;
use crate::sampler::masks::{for_each_row, mask_of};
use crate::sampler::priority::{unit, weighted_chance};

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
    /// Whether a row may come more than once. If not, `copies` is empty.
    repeats: bool,
    copies: Vec<u64>,
    given: usize,
}

impl Assignment {
    fn new(candidates: Candidates, repeats: bool) -> Self {
        Self { candidates, repeats, rows: vec![], parts: vec![], copies: vec![], given: 0 }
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
        if part == KEPT || rule.is_split() {
            self.add_copies(row, part, 1);
        }
    }

    #[inline]
    fn add_copies(&mut self, row: usize, part: u32, copies: u64) {
        if self.repeats && self.rows.last() == Some(&(row as u32)) {
            self.copies[self.rows.len() - 1] += copies;
        } else if copies > 0 {
            self.rows.push(row as u32);
            self.parts.push(part);
            self.copies.extend(self.repeats.then_some(copies));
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
    /// For each listed candidate, its part, or else where its chance is in `listed_chances`.
    listed: List,
    listed_chances: Vec<f64>,
    /// Whether some stratum has whole copies.
    has_copies: bool,
    /// The [`ROUNDING`](crate::sketch::design::ROUNDING) of a design.
    rounding: Option<f64>,
    torn_unit: Option<u64>,
    names: Option<StringViewArray>,
    /// The rows whose key is one that a cut divides, and for each the index of the first such cut.
    tied: Mutex<(Vec<RecordBatch>, Vec<usize>)>,
    memory: MemoryReservation,
}

impl Assigner {
    pub fn new(
        rule: QuotaRule,
        mut strata: ByStratum<Cuts>,
        memory: MemoryReservation,
    ) -> Result<Self> {
        memory.try_resize(Cuts::bytes(&strata))?;
        let rounding = (rule.has_design && rule.is_joint() && !rule.is_weighted).then(|| {
            let mut sum = ExactSum::default();
            let rests = strata.values().map(|own| (own.chance * own.candidates as f64).fract());
            rests.for_each(|rest| sum.add(rest * (1.0 - rest)));
            sum.value()
        });
        let names = rule.quota.names().map(StringViewArray::from_iter_values);
        let count = strata.values().map(|own| own.listed.len()).sum();
        memory.try_grow(List::bytes_for(count))?;
        let mut listed = List::new(count);
        let mut listed_chances = vec![];
        for own in strata.values_mut() {
            let (keys, parts) =
                (std::mem::take(&mut own.listed), std::mem::take(&mut own.listed_parts));
            let numbers = parts.into_iter().chain(listed_chances.len() as u32..);
            keys.into_iter().zip(numbers).for_each(|(key, number)| listed.insert(key, number));
            listed_chances.append(&mut own.listed_chances);
        }
        Ok(Self {
            common_parts: common_parts(&strata),
            has_copies: strata.values().any(|own| own.copies > 0),
            torn_unit: strata.values().find_map(|own| own.torn_unit),
            tied: Mutex::default(),
            rule,
            strata,
            listed,
            listed_chances,
            rounding,
            names,
            memory,
        })
    }

    fn assign_listed(&self, candidates: Candidates) -> Result<Assignment> {
        let parts = if self.rule.is_split() {
            let parts = Some(self.listed.get_all(&candidates.draws));
            parts.filter(|all| !all.contains(&UNLISTED)).ok_or_else(source_changed)?
        } else {
            let key = |(row, draw): (_, &u64)| listed_key(candidates.stratum(row), *draw);
            let keys = Vec::from_iter(candidates.draws.iter().enumerate().map(key));
            let part = |entry| KEPT + u32::from(entry == UNLISTED);
            self.listed.get_all(&keys).into_iter().map(part).collect()
        };
        let mut assignment = Assignment::new(candidates, false);
        assignment.add_all(&self.rule, parts);
        Ok(assignment)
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
        if self.rule.is_listed() {
            return self.assign_listed(candidates);
        }
        if let Some(row) =
            self.torn_unit.and_then(|torn| candidates.draws.iter().position(|draw| *draw == torn))
        {
            return exec_err!(
                "split_rows: the unit {} lies in two strata, but each unit must lie in one: use strata that are the same in all of a unit's rows, or balanced => true",
                candidates.label(row)
            );
        }
        let repeats = self.rule.with_replacement || self.has_copies;
        let (mut assignment, mut tied) = (Assignment::new(candidates.clone(), repeats), vec![]);
        if candidates.keys_are_draws(repeats) {
            let mut parts: Vec<_> =
                candidates.draws.iter().map(|draw| self.common_parts.get(*draw)).collect();
            let unsure = mask_of(&parts, &parts, |part, _| part == UNSURE);
            for_each_row(&unsure, |row| {
                self.assign_row(&candidates, row, &mut tied, |part| parts[row] = part)
            });
            assignment.add_all(&self.rule, parts);
        } else {
            candidates.for_each(|row| {
                if self.has_copies
                    && let Some(own) = self.strata.get(&candidates.stratum(row))
                {
                    assignment.add_copies(row, KEPT, own.copies);
                }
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
        let mut assignment = Assignment::new(candidates, self.rule.with_replacement);
        parts.into_iter().for_each(|(row, part)| assignment.add(&self.rule, row, part));
        Ok(Some(assignment))
    }

    fn probability(&self, candidates: &Candidates, row: usize) -> f64 {
        let Cuts { cuts, chance, .. } = &self.strata[&candidates.stratum(row)];
        match &cuts[..] {
            _ if self.rule.is_listed() => {
                let key = listed_key(candidates.stratum(row), candidates.draws[row]);
                self.listed_chances[self.listed.get(key) as usize]
            }
            [_, outside] if self.rule.is_weighted => {
                chance * weighted_chance(outside.last.key, candidates.weight(row))
            }
            [_, outside] => chance * unit(outside.last.key),
            _ => *chance,
        }
    }

    /// The rows' probabilities. For a design, also how many draws of each one's stratum compete for
    /// a fixed number of places, and for how many candidates if those are equally likely.
    fn chances(&self, candidates: &Candidates, rows: &[u32]) -> Result<ArrayRef> {
        let chances = rows.iter().map(|row| self.probability(candidates, *row as usize));
        let chances = Float64Array::from_iter_values(chances);
        if !self.rule.has_design {
            return Ok(Arc::new(chances));
        }
        let sizes = |(row, chance): (&u32, &f64)| {
            let own = &self.strata[&candidates.stratum(*row as usize)];
            let size = Some(own.kept as i64).filter(|size| *size > 0);
            match self.rule.is_proportional {
                true => (size.filter(|_| *chance < 1.0), None),
                false => size
                    .filter(|_| !self.rule.is_weighted)
                    .map(|size| (size, own.candidates as i64))
                    .unzip(),
            }
        };
        let (sizes, populations): (Vec<_>, Vec<_>) =
            rows.iter().zip(chances.values()).map(sizes).unzip();
        let [sizes, populations] =
            [sizes, populations].map(|own| Arc::new(Int64Array::from(own)) as _);
        let rounding = Arc::new(Float64Array::from(vec![self.rounding; rows.len()]));
        let columns: Vec<ArrayRef> = vec![Arc::new(chances), sizes, populations, rounding];
        Ok(Arc::new(StructArray::try_new(QuotaRule::design_fields(), columns, None)?))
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
                (None, None) => self.chances(candidates, rows.values())?,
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
