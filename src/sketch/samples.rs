//! The sketch behind every sampling aggregate.

use std::sync::Arc;

use datafusion::arrow::array::*;
use datafusion::arrow::datatypes::{DataType, UInt64Type};
use datafusion::common::{Result, internal_datafusion_err};

use super::candidate::Candidate;
use super::format::{Header, PopulationTally, write_sample_states};
use super::items::{Items, items_type};
use super::offered::Offered;
use super::reservoirs::{BLOCK, Reservoirs};
use super::rows::{Rows, live_rows};
use super::spec::{Detail, Kind, Output, Spec};
use super::stage::{Stage, Waiting};
use super::{Groups, Sketch};
use crate::columns::layout::{check_list_items, convert, lists, plain_type};
use crate::sampler::exact_sum::ExactSum;
use crate::sampler::masks::{self, Mask};
use crate::sampler::prune::{Detailed, Entry, Full, KeepRule, Lean};
use crate::sampler::replacement::draw_with_replacement;

/// What a partial state must carry for each row. A plain weighted sample needs only keys.
fn carried_detail(kind: Kind, output: Output) -> Option<Detail> {
    kind.detail().filter(|detail| *detail == Detail::Time || output != Output::Values)
}

fn keeps_tally(kind: Kind, output: Output) -> bool {
    output == Output::State && kind.counts_rows()
}

/// The columns of a partial state.
pub fn partial_types(
    kind: Kind,
    output: Output,
    value_type: &DataType,
) -> Vec<(&'static str, DataType)> {
    let mut types =
        vec![("items", items_type(plain_type(value_type), carried_detail(kind, output)))];
    if keeps_tally(kind, output) {
        types.extend([("rows", DataType::UInt64), ("total_weight", DataType::Binary)]);
    }
    types
}

pub fn sample_sketch(spec: Spec, output: Output, value_type: &DataType) -> Box<dyn Sketch> {
    if spec.has_ties() {
        Box::new(SampleSketch::<Full>::new(spec, output, value_type))
    } else if carried_detail(spec.kind, output).is_some() {
        Box::new(SampleSketch::<Detailed>::new(spec, output, value_type))
    } else {
        Box::new(SampleSketch::<Lean>::new(spec, output, value_type))
    }
}

/// The [`Sketch`] of every sampling aggregate, with entries of type `E`.
#[derive(Clone, Debug)]
pub struct SampleSketch<E> {
    spec: Spec,
    output: Output,
    rule: KeepRule,
    value_type: DataType,
    kept: Reservoirs<E>,
    tallies: Vec<PopulationTally>,
    stage: Stage,
    offered: Offered,
}

impl<E: Entry> SampleSketch<E> {
    pub fn new(spec: Spec, output: Output, value_type: &DataType) -> Self {
        let rule = spec.rule(output);
        Self {
            spec,
            output,
            rule,
            value_type: value_type.clone(),
            kept: Reservoirs::new(value_type),
            tallies: vec![],
            stage: Stage::default(),
            offered: Offered::default(),
        }
    }

    fn grow_to(&mut self, groups: usize) {
        self.kept.pool.grow_to(groups, self.spec.kind.is_windowed());
        if keeps_tally(self.spec.kind, self.output) {
            self.tallies.resize(self.kept.pool.groups(), PopulationTally::default());
        }
    }

    fn admit(&mut self, values: &dyn Array, candidates: &[Candidate]) -> Result<()> {
        let rule = self.rule;
        self.kept.admit(values, candidates, self.spec.has_ties(), |_| rule)
    }

    /// Admits rows at once, with no wait in the stage.
    pub fn admit_rows(&mut self, rows: &Rows, mut candidates: Vec<Candidate>) -> Result<()> {
        // Newest first, so that each row meets those that may dominate or repeat it. Deferred rows
        // meet none, and are pruned faster in order.
        if rows.times.first() < rows.times.last()
            && (self.rule.distinct || !self.kept.pool.is_scattered())
        {
            candidates.reverse();
        }
        if self.rule.distinct {
            self.kept.drop_repeats(&mut candidates, &self.rule);
        }
        self.kept.admit_rows(&rows.values, &candidates, self.spec.has_ties(), &self.rule)
    }

    fn admit_released(&mut self, released: Vec<(Waiting, Mask)>) -> Result<()> {
        for (batch, mask) in released {
            self.admit_rows(&batch.rows, batch.rows.candidates(mask, &batch.keys, Groups::One))?;
        }
        Ok(())
    }

    /// Readies the first `groups` for reading.
    fn flush(&mut self, groups: usize) -> Result<()> {
        self.grow_to(groups);
        let released = self.stage.drain(&self.rule);
        self.admit_released(released)?;
        self.kept.flush(&self.rule);
        Ok(())
    }

    /// `keys` are the rows' draws.
    pub fn update_window(&mut self, rows: Rows, keys: Vec<u64>, groups: Groups) -> Result<()> {
        self.grow_to(groups.total());
        let pool = &self.kept.pool;
        let alone = matches!(groups, Groups::One);
        if alone && Stage::wants(&rows, pool.latest(0)) {
            let released = self.stage.push(rows.without_identity(), keys, &self.rule)?;
            return self.admit_released(released);
        }
        let mask = match alone.then(|| pool.stairs(0)).flatten() {
            Some(stairs) => masks::above_stairs(&keys, &rows.times, stairs),
            None => masks::within(&keys, u64::MAX),
        };
        self.admit_rows(&rows, rows.candidates(mask, &keys, groups))
    }

    fn tally(&mut self, rows: &Rows, groups: Groups) {
        match groups {
            Groups::One => self.tallies[0].add_all(rows),
            Groups::Each { indices, .. } => {
                indices
                    .iter()
                    .enumerate()
                    .for_each(|(row, group)| self.tallies[*group].add(rows, row));
            }
        }
    }

    /// The first group's entries, in priority order. Their slots hold until the next update.
    pub fn entries(&mut self) -> Result<&[E]> {
        self.flush(1)?;
        Ok(self.kept.pool.settle(0, &self.rule))
    }

    /// What the first group has admitted so far, unpruned and in no order.
    pub fn admitted(&self) -> &[E] {
        if self.kept.pool.groups() == 0 { &[] } else { self.kept.pool.entries(0) }
    }

    pub fn values(&self, slots: Vec<u64>) -> Result<ArrayRef> {
        self.kept.values(slots)
    }

    fn samples(&mut self, groups: usize) -> Result<ArrayRef> {
        let size = self.spec.size;
        let replace = self.output == Output::WithReplacement;
        let pool = &mut self.kept.pool;
        let present: Vec<bool> = (0..groups).map(|group| !pool.entries(group).is_empty()).collect();
        if replace {
            check_list_items(size * present.iter().filter(|present| **present).count())?;
        }
        let (mut slots, mut lengths) = (vec![], Vec::with_capacity(groups));
        for group in 0..groups {
            let (entries, before) = (pool.sample(group, &self.rule), slots.len());
            let entries = &entries[..entries.len().min(size)];
            if replace {
                draw_with_replacement(entries, self.spec.kind == Kind::Weighted, size, |entry| {
                    slots.push(entry.slot())
                });
            } else {
                slots.extend(entries.iter().map(E::slot));
            }
            lengths.push(slots.len() - before);
        }
        lists(convert(&self.kept.values(slots)?, &self.value_type)?, lengths, Some(present.into()))
    }
}

impl<E: Entry> Sketch for SampleSketch<E> {
    /// Has three cases. A window's rows may wait in the [`Stage`], and one distinct sample skips
    /// what it has been [`Offered`]. The rest compare each row with its group's bound.
    fn update(
        &mut self,
        arguments: &[ArrayRef],
        groups: Groups,
        filter: Option<&BooleanArray>,
    ) -> Result<()> {
        self.grow_to(groups.total());
        let row_id = self
            .spec
            .seed
            .and(self.spec.kind.position_of("row_id"))
            .and_then(|at| arguments.get(at));
        let rows =
            Rows::read(&self.spec, &arguments[0], arguments.get(1), row_id, live_rows(filter))?;
        if !self.tallies.is_empty() {
            self.tally(&rows, groups);
        }
        if self.spec.kind.is_windowed() {
            let keys = rows.draws()?;
            return self.update_window(rows, keys, groups);
        }
        let pool = &self.kept.pool;
        let candidates = match groups {
            Groups::One if self.rule.distinct => self.offered.new_among(
                &rows,
                self.spec.seed.unwrap_or(0),
                pool.bounds()[0],
                pool.len(),
            )?,
            Groups::One => rows.within(pool.bounds()[0])?,
            Groups::Each { indices, .. } => rows.within_each(indices, pool.coarse_bounds())?,
        };
        self.admit_rows(&rows, candidates)
    }

    fn merge(&mut self, states: &[ArrayRef], groups: Groups) -> Result<()> {
        self.grow_to(groups.total());
        let items = Items::read(&states[0], carried_detail(self.spec.kind, self.output))?;
        let mut candidates = Vec::with_capacity(items.keys.len().min(2 * BLOCK));
        for list in 0..items.lists() {
            candidates.extend(items.range(list).map(|item| items.candidate(item, groups.of(list))));
            if candidates.len() >= BLOCK || list + 1 == items.lists() {
                self.admit(&items.values, &candidates)?;
                candidates.clear();
            }
        }
        if let [_, rows, weights] = states {
            for (list, rows) in rows.as_primitive::<UInt64Type>().values().iter().enumerate() {
                let weight = match weights.as_binary::<i32>().value(list) {
                    [] => Some(ExactSum::default()),
                    bytes => ExactSum::from_bytes(bytes),
                };
                let weight = weight.ok_or_else(|| {
                    internal_datafusion_err!("a partial state's total weight is damaged")
                })?;
                self.tallies[groups.of(list)].merge(&PopulationTally { rows: *rows, weight })?;
            }
        }
        Ok(())
    }

    fn state(&mut self, groups: usize) -> Result<Vec<ArrayRef>> {
        self.flush(groups)?;
        let items = self.kept.items(groups, false, |_| self.rule)?;
        let detail = carried_detail(self.spec.kind, self.output);
        let mut columns = vec![items.into_column(&plain_type(&self.value_type), detail, None)?];
        if keeps_tally(self.spec.kind, self.output) {
            let tallies = &self.tallies[..groups];
            let weight = |tally: &PopulationTally| {
                (self.spec.kind == Kind::Weighted).then(|| tally.weight.to_bytes())
            };
            columns.push(Arc::new(UInt64Array::from_iter_values(
                tallies.iter().map(|tally| tally.rows),
            )));
            columns.push(Arc::new(tallies.iter().map(weight).collect::<BinaryArray>()));
        }
        Ok(columns)
    }

    fn result(&mut self, groups: usize) -> Result<ArrayRef> {
        self.flush(groups)?;
        if self.output != Output::State {
            return self.samples(groups);
        }
        let items = self.kept.items(groups, true, |_| self.rule)?;
        let header = |group| {
            Some(Header {
                spec: self.spec,
                tally: self.tallies.get(group).copied().unwrap_or_default(),
            })
        };
        let headers: Vec<_> = (0..groups).map(header).collect();
        write_sample_states(&headers, items, &self.value_type, self.spec.kind.detail())
    }

    fn forget(&mut self, groups: usize) -> Result<()> {
        self.tallies = self.tallies.split_off(groups.min(self.tallies.len()));
        self.offered = Offered::default();
        self.kept.forget(groups)
    }

    fn fork(&mut self) -> Result<Box<dyn Sketch>> {
        self.flush(0)?;
        Ok(Box::new(self.clone()))
    }

    fn size(&self) -> usize {
        size_of::<Self>()
            + self.kept.allocated_bytes()
            + self.stage.allocated_bytes()
            + self.offered.allocated_bytes()
            + self.tallies.capacity() * size_of::<PopulationTally>()
    }
}
