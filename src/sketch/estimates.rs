//! The totals behind the estimates, for each group.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Float64Array, UInt64Array};
use datafusion::arrow::datatypes::{DataType, Float64Type, UInt64Type};
use datafusion::common::{Result, exec_err};
use hashbrown::HashMap;

use super::Groups;
use super::rows::live_rows;
use crate::columns::hash::hash_column;
use crate::columns::layout::{list_type, lists, nullable_fields, structs};
use crate::columns::numbers::{as_floats, first_bad_row, skip_nulls};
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

    pub fn blank(&self) -> Self {
        Self::new(self.statistic, self.units.is_some())
    }

    pub fn len(&self) -> usize {
        self.totals.len()
    }

    pub fn grow(&mut self, groups: usize) {
        self.totals.resize(groups.max(self.len()), Totals::default());
    }

    /// The arguments are the value unless it is a count, the probability, and the unit if there is
    /// one.
    pub fn update(
        &mut self,
        arguments: &[ArrayRef],
        groups: Groups,
        filter: Option<&BooleanArray>,
    ) -> Result<()> {
        let (numbers, units) =
            arguments.split_at(1 + usize::from(self.statistic != Estimand::Count));
        let mut live = live_rows(filter);
        numbers.iter().for_each(|column| skip_nulls(&mut live, column));
        let (values, chances) = (as_floats(&numbers[0])?, as_floats(&numbers[numbers.len() - 1])?);
        if let Some(row) =
            first_bad_row(chances.len(), &live, |row| !(chances[row] > 0.0 && chances[row] <= 1.0))
        {
            return exec_err!("probability is {}, but must be above 0 and at most 1", chances[row]);
        }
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

    pub fn merge(&mut self, state: &[ArrayRef], groups: Groups) {
        let Some(all) = &mut self.units else {
            let columns: [_; 5] =
                std::array::from_fn(|field| state[field].as_primitive::<Float64Type>().values());
            for row in 0..state[0].len() {
                self.totals[groups.of(row)]
                    .add(Totals::from_fields(columns.map(|column| column[row])));
            }
            return;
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
    }

    /// Takes out the first groups, and numbers the rest from 0.
    pub fn split_off(&mut self, groups: usize) -> Self {
        if groups >= self.len() {
            return std::mem::replace(self, self.blank());
        }
        let split = |units: &mut HashMap<(usize, u64), Contribution>| {
            let first = units.extract_if(|(group, _), _| *group < groups).collect();
            *units = units
                .drain()
                .map(|((group, unit), drawn)| ((group - groups, unit), drawn))
                .collect();
            first
        };
        Self {
            statistic: self.statistic,
            totals: self.totals.drain(..groups).collect(),
            units: self.units.as_mut().map(split),
        }
    }

    /// The units in order, so that the rounding of their sums does not depend on the hash table's
    /// order.
    fn sorted_units(&self) -> Vec<((usize, u64), Contribution)> {
        let mut units: Vec<_> =
            self.units.iter().flatten().map(|(key, drawn)| (*key, *drawn)).collect();
        units.sort_unstable_by_key(|(key, _)| *key);
        units
    }

    pub fn state(&self) -> Result<Vec<ArrayRef>> {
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

    pub fn results(&self) -> Result<ArrayRef> {
        let mut totals = self.totals.clone();
        self.sorted_units()
            .into_iter()
            .for_each(|((group, _), drawn)| totals[group].add(drawn.into()));
        let results: Vec<_> = totals.iter().map(|totals| totals.estimate(self.statistic)).collect();
        let column = |field: usize| {
            Arc::new(
                results
                    .iter()
                    .map(|result| Some(result.as_ref()?[field]))
                    .collect::<Float64Array>(),
            ) as ArrayRef
        };
        structs(
            (0..RESULT.len()).map(|field| (RESULT[field], column(field))).collect(),
            Some(results.iter().map(Option::is_some).collect()),
        )
    }

    pub fn bytes(&self) -> usize {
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
