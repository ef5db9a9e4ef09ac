//! A batch of input rows, and which of them could enter a sample.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, BooleanArray, UInt32Array};
use datafusion::arrow::buffer::{NullBuffer, ScalarBuffer};
use datafusion::common::{Result, exec_err};

use super::Groups;
use super::candidate::Candidate;
use super::spec::{Detail, Spec};
use crate::columns::hash::{hash_column, hashes_within};
use crate::columns::layout::{canonical_floats, take_plain};
use crate::columns::numbers::{Live, Weights, first_bad_row, skip_nulls};
use crate::columns::times::read_times;
use crate::sampler::masks::{self, Mask};
use crate::sampler::priority::{
    exponential, largest_useful_draw, weighted_key, weighted_key_floor,
};
use crate::sampler::random::{entropy, fresh_draws, generator};
use crate::sampler::skip::draws_within;

/// Skipping pays once fewer than one row in 128 can enter. Above that, drawing for all is faster.
const BOUND_FOR_SKIPPING: u64 = u64::MAX / 128;

/// The rows that an aggregate's `FILTER` lets through.
pub fn live_rows(filter: Option<&BooleanArray>) -> Live {
    let mut live = Some(NullBuffer::new(filter?.values().clone()));
    skip_nulls(&mut live, filter?);
    live
}

/// Calls `visit` with each row that is in the mask and live.
#[inline]
pub fn for_each_live(mut mask: Mask, live: &Live, visit: impl FnMut(usize)) {
    if let Some(live) = live {
        mask.iter_mut()
            .zip(live.inner().bit_chunks().iter_padded())
            .for_each(|(word, live)| *word &= live);
    }
    masks::for_each_row(&mask, visit);
}

pub fn check_row_ids(ids: &ArrayRef, live: &Live) -> Result<()> {
    let nulls = ids.logical_nulls().filter(|nulls| nulls.null_count() > 0);
    if nulls
        .is_some_and(|nulls| first_bad_row(nulls.len(), live, |row| nulls.is_null(row)).is_some())
    {
        return exec_err!(
            "row_id is NULL, but must identify every row: filter those rows out, or use a tuple such as (a, b)"
        );
    }
    Ok(())
}

/// A batch of a sample's input, checked: values, weights or times, and the source of their draws.
#[derive(Clone, Debug)]
pub struct Rows {
    pub values: ArrayRef,
    pub live: Live,
    pub weights: Option<Weights>,
    /// Empty unless rows expire.
    pub times: ScalarBuffer<i64>,
    /// The column whose hash is each row's draw, with the seed. `None` for fresh draws.
    identity: Option<(ArrayRef, u64)>,
}

impl Rows {
    /// `measure` is the weight or the time, if the kind has one.
    pub fn read(
        spec: &Spec,
        values: &ArrayRef,
        measure: Option<&ArrayRef>,
        row_id: Option<&ArrayRef>,
        mut live: Live,
    ) -> Result<Self> {
        skip_nulls(&mut live, values);
        let (mut weights, mut times) = (None, ScalarBuffer::from(vec![]));
        match spec.kind.detail().zip(measure) {
            Some((Detail::Weight, column)) => weights = Some(Weights::read(column, &mut live)?),
            Some((Detail::Time, column)) => times = read_times(column, &mut live)?,
            None => {}
        }
        row_id.map_or(Ok(()), |ids| check_row_ids(ids, &live))?;
        let values =
            if spec.kind.is_distinct() { canonical_floats(values)? } else { Arc::clone(values) };
        let identity = spec.seed.map(|seed| (Arc::clone(row_id.unwrap_or(&values)), seed));
        Ok(Self { values, live, weights, times, identity })
    }

    pub fn len(&self) -> usize {
        self.values.len()
    }

    /// Drops the `row_id` column, once the rows' draws have been taken from it.
    pub fn without_identity(self) -> Self {
        Self { identity: None, ..self }
    }

    pub fn allocated_bytes(&self) -> usize {
        self.values.get_array_memory_size() + self.times.inner().capacity()
    }

    /// The same values and times, in buffers that hold nothing else.
    pub fn copied(self) -> Result<Self> {
        let all = UInt32Array::from_iter_values(0..self.len() as u32);
        Ok(Self {
            values: take_plain(&self.values, &all)?,
            times: self.times.to_vec().into(),
            ..self
        })
    }

    pub fn live_count(&self) -> usize {
        self.len() - self.live.as_ref().map_or(0, NullBuffer::null_count)
    }

    #[inline]
    pub fn is_live(&self, row: usize) -> bool {
        self.live.as_ref().is_none_or(|live| live.is_valid(row))
    }

    /// One uniform draw per row.
    pub fn draws(&self) -> Result<Vec<u64>> {
        match &self.identity {
            Some((column, seed)) => hash_column(column, *seed),
            None => Ok(fresh_draws(self.len())),
        }
    }

    #[inline]
    pub fn candidate(&self, row: usize, group: usize, draw: u64) -> Candidate {
        let (key, detail) = match &self.weights {
            Some(weights) => (
                weighted_key(exponential(draw), weights.values[row]),
                weights.values[row].to_bits(),
            ),
            None => (draw, self.times.get(row).map_or(0, |time| *time as u64)),
        };
        Candidate { row: row as u32, group: group as u32, key, detail }
    }

    /// The live rows of a mask, with their keys.
    pub fn candidates(&self, mask: Mask, draws: &[u64], groups: Groups) -> Vec<Candidate> {
        let mut candidates =
            Vec::with_capacity(mask.iter().map(|word| word.count_ones() as usize).sum());
        for_each_live(mask, &self.live, |row| {
            candidates.push(self.candidate(row, groups.of(row), draws[row]))
        });
        candidates
    }

    /// Every live row whose key is at most `bound`, and a few more.
    pub fn within(&self, bound: u64) -> Result<Vec<Candidate>> {
        let largest_draw = self
            .weights
            .as_ref()
            .map_or(bound, |weights| largest_useful_draw(bound, weights.heaviest));
        if largest_draw < BOUND_FOR_SKIPPING {
            let could_enter = |&(row, draw): &(usize, u64)| {
                self.is_live(row)
                    && self
                        .weights
                        .as_ref()
                        .is_none_or(|w| weighted_key_floor(draw, w.values[row]) <= bound)
            };
            let draws = match &self.identity {
                Some((column, seed)) => hashes_within(column, *seed, largest_draw)?,
                None => draws_within(self.len(), largest_draw, &mut generator(entropy())),
            };
            return Ok(draws
                .into_iter()
                .filter(could_enter)
                .map(|(row, draw)| self.candidate(row, 0, draw))
                .collect());
        }
        let draws = self.draws()?;
        let mask = match &self.weights {
            Some(weights) => {
                masks::within(&masks::weighted_key_floors(&draws, &weights.values), bound)
            }
            None => masks::within(&draws, bound),
        };
        Ok(self.candidates(mask, &draws, Groups::One))
    }

    /// Like [`Self::within`], with a coarse bound for each group.
    pub fn within_each(&self, indices: &[usize], bounds: &[u16]) -> Result<Vec<Candidate>> {
        let draws = self.draws()?;
        let floors = self
            .weights
            .as_ref()
            .map(|weights| masks::weighted_key_floors(&draws, &weights.values));
        let mask = masks::within_group_bound(floors.as_ref().unwrap_or(&draws), indices, bounds);
        Ok(self.candidates(mask, &draws, Groups::Each { indices, total: bounds.len() }))
    }
}
