//! The totals behind the estimates, for each group.

use std::hash::Hash;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Float64Array, UInt64Array};
use datafusion::arrow::buffer::ScalarBuffer;
use datafusion::arrow::datatypes::{DataType, Float64Type, UInt64Type};
use datafusion::common::{Result, exec_err};
use hashbrown::HashMap;

use super::Groups;
use super::rows::live_rows;
use crate::columns::hash::hash_column;
use crate::columns::layout::{list_type, lists, nullable_fields, structs};
use crate::columns::numbers::{Live, as_floats, first_bad_row, skip_nulls};
use crate::sampler::totals::{Contribution, Estimand, Totals};

const RESULT: [&str; 4] = ["estimate", "standard_error", "low", "high"];
const UNIT_FIELDS: [&str; 3] = ["total", "count", "chance"];

pub fn result_type() -> DataType {
    DataType::Struct(nullable_fields(RESULT.map(|name| (name, DataType::Float64))))
}

pub fn state_types(by_unit: bool) -> Vec<(&'static str, DataType)> {
    if !by_unit {
        return Totals::FIELDS.map(|name| (name, DataType::Float64)).into();
    }
    let numbers = UNIT_FIELDS.map(|name| (name, list_type(DataType::Float64)));
    numbers.into_iter().chain([("unit", list_type(DataType::UInt64))]).collect()
}

fn floats(values: impl Iterator<Item = f64>) -> ArrayRef {
    Arc::new(Float64Array::from_iter_values(values))
}

/// The state of an `estimate_*` aggregate, for each group.
pub trait Estimator: Send + Sync {
    fn blank(&self) -> Box<dyn Estimator>;
    fn grow(&mut self, groups: usize);
    /// The arguments are the value unless it is a count, and then those that say how it was drawn.
    fn update(
        &mut self,
        arguments: &[ArrayRef],
        groups: Groups,
        filter: Option<&BooleanArray>,
    ) -> Result<()>;
    fn merge(&mut self, state: &[ArrayRef], groups: Groups) -> Result<()>;
    /// Takes out the first groups, and numbers the rest from 0.
    fn split_off(&mut self, groups: usize) -> Box<dyn Estimator>;
    fn state(&self) -> Result<Vec<ArrayRef>>;
    fn results(&self) -> Result<ArrayRef>;
    fn bytes(&self) -> usize;
}

/// Takes NULL probabilities out of `live`, and refuses a bad one in a live row.
pub fn chances_of(column: &ArrayRef, live: &mut Live) -> Result<ScalarBuffer<f64>> {
    skip_nulls(live, column);
    let chances = as_floats(column)?;
    match first_bad_row(chances.len(), live, |row| !(chances[row] > 0.0 && chances[row] <= 1.0)) {
        Some(row) => {
            exec_err!("probability is {}, but must be above 0 and at most 1", chances[row])
        }
        None => Ok(chances),
    }
}

/// Takes out the entries of the first `groups`, and numbers the other groups from 0.
pub fn split_groups<K: Eq + Hash, V>(
    all: &mut HashMap<(usize, K), V>,
    groups: usize,
) -> HashMap<(usize, K), V> {
    let first = all.extract_if(|(group, _), _| *group < groups).collect();
    *all = all.drain().map(|((group, key), value)| ((group - groups, key), value)).collect();
    first
}

pub fn results_of(results: &[Option<[f64; 4]>]) -> Result<ArrayRef> {
    let column = |field: usize| {
        let values = results.iter().map(|result| Some(result.as_ref()?[field]));
        (RESULT[field], Arc::new(values.collect::<Float64Array>()) as ArrayRef)
    };
    structs(
        (0..RESULT.len()).map(column).collect(),
        Some(results.iter().map(Option::is_some).collect()),
    )
}

/// The [`Estimator`] of a probability, and of a unit if there is one.
pub struct Estimates {
    statistic: Estimand,
    /// One for each group. With units these stay empty, since a unit's sums can grow until the end.
    totals: Vec<Totals>,
    /// By group and by the hash of the unit.
    units: Option<HashMap<(usize, u64), Contribution>>,
}

impl Estimates {
    pub fn new(statistic: Estimand, by_unit: bool) -> Self {
        Self { statistic, totals: vec![], units: by_unit.then(HashMap::new) }
    }

    fn len(&self) -> usize {
        self.totals.len()
    }

    /// The units in order, so that the rounding of their sums does not depend on the hash table's
    /// order.
    fn sorted_units(&self) -> Vec<((usize, u64), Contribution)> {
        let mut units: Vec<_> =
            self.units.iter().flatten().map(|(key, drawn)| (*key, *drawn)).collect();
        units.sort_unstable_by_key(|(key, _)| *key);
        units
    }
}

impl Estimator for Estimates {
    fn blank(&self) -> Box<dyn Estimator> {
        Box::new(Self::new(self.statistic, self.units.is_some()))
    }

    fn grow(&mut self, groups: usize) {
        self.totals.resize(groups.max(self.len()), Totals::default());
    }

    fn update(
        &mut self,
        arguments: &[ArrayRef],
        groups: Groups,
        filter: Option<&BooleanArray>,
    ) -> Result<()> {
        let (numbers, units) =
            arguments.split_at(1 + usize::from(self.statistic != Estimand::Count));
        let mut live = live_rows(filter);
        numbers.iter().for_each(|column| skip_nulls(&mut live, column));
        let (values, chances) =
            (as_floats(&numbers[0])?, chances_of(&numbers[numbers.len() - 1], &mut live)?);
        let rows =
            (0..chances.len()).filter(|row| live.as_ref().is_none_or(|live| live.is_valid(*row)));
        let drawn = |row: usize| Contribution::row(values[row], chances[row]);
        match self.units.as_mut().zip(units.first()) {
            Some((all, units)) => {
                let units = hash_column(units, 0)?;
                rows.for_each(|row| add_unit(all, (groups.of(row), units[row]), drawn(row)));
            }
            None => rows.for_each(|row| self.totals[groups.of(row)].add(drawn(row).into())),
        }
        Ok(())
    }

    fn merge(&mut self, state: &[ArrayRef], groups: Groups) -> Result<()> {
        let Some(all) = &mut self.units else {
            let columns: [_; 5] =
                std::array::from_fn(|field| state[field].as_primitive::<Float64Type>().values());
            for row in 0..state[0].len() {
                self.totals[groups.of(row)]
                    .add(Totals::from_fields(columns.map(|column| column[row])));
            }
            return Ok(());
        };
        let lists: [_; 4] = std::array::from_fn(|field| state[field].as_list::<i32>());
        let numbers: [_; 3] = std::array::from_fn(|field| {
            lists[field].values().as_primitive::<Float64Type>().values()
        });
        let units = lists[3].values().as_primitive::<UInt64Type>().values();
        for row in 0..state[0].len() {
            for item in 0..lists[3].value_length(row) as usize {
                let at = |field: usize| lists[field].value_offsets()[row] as usize + item;
                let [total, count, chance] = std::array::from_fn(|field| numbers[field][at(field)]);
                add_unit(
                    all,
                    (groups.of(row), units[at(3)]),
                    Contribution { total, count, chance },
                );
            }
        }
        Ok(())
    }

    fn split_off(&mut self, groups: usize) -> Box<dyn Estimator> {
        if groups >= self.len() {
            return Box::new(std::mem::replace(
                self,
                Self::new(self.statistic, self.units.is_some()),
            ));
        }
        Box::new(Self {
            statistic: self.statistic,
            totals: self.totals.drain(..groups).collect(),
            units: self.units.as_mut().map(|units| split_groups(units, groups)),
        })
    }

    fn state(&self) -> Result<Vec<ArrayRef>> {
        if self.units.is_none() {
            return Ok((0..Totals::FIELDS.len())
                .map(|field| floats(self.totals.iter().map(|totals| totals.fields()[field])))
                .collect());
        }
        let (units, mut lengths) = (self.sorted_units(), vec![0; self.len()]);
        units.iter().for_each(|((group, _), _)| lengths[*group] += 1);
        let number = |field: usize| {
            floats(units.iter().map(|(_, drawn)| [drawn.total, drawn.count, drawn.chance][field]))
        };
        let hashes: ArrayRef =
            Arc::new(UInt64Array::from_iter_values(units.iter().map(|((_, unit), _)| *unit)));
        (0..UNIT_FIELDS.len())
            .map(number)
            .chain([hashes])
            .map(|items| lists(items, lengths.clone(), None))
            .collect()
    }

    fn results(&self) -> Result<ArrayRef> {
        let mut totals = self.totals.clone();
        self.sorted_units()
            .into_iter()
            .for_each(|((group, _), drawn)| totals[group].add(drawn.into()));
        results_of(&Vec::from_iter(totals.iter().map(|totals| totals.estimate(self.statistic))))
    }

    fn bytes(&self) -> usize {
        self.totals.capacity() * size_of::<Totals>()
            + self.units.as_ref().map_or(0, HashMap::allocation_size)
    }
}

fn add_unit(
    units: &mut HashMap<(usize, u64), Contribution>,
    key: (usize, u64),
    drawn: Contribution,
) {
    units.entry(key).and_modify(|unit| unit.add(drawn)).or_insert(drawn);
}
