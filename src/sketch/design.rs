//! Estimates from a `design_column`, whose variance is that of the design.
//!
//! Each group keeps the sums of each of its strata, or of each unit in those. A row outside the
//! group counts as a sampled 0, which is why the column has the stratum's whole sample size.

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, LargeBinaryArray, new_null_array,
};
use datafusion::arrow::datatypes::{DataType, Float64Type, Int64Type};
use datafusion::common::{Result, exec_datafusion_err, exec_err};
use hashbrown::{HashMap, HashSet};
use prost::Message;

use super::Groups;
use super::estimates::{Estimator, chances_of, results_of, split_groups};
use super::rows::live_rows;
use crate::columns::layout::{convert, decode, nullable_fields};
use crate::columns::numbers::{as_floats, skip_nulls};
use crate::sampler::totals::{Contribution, Drawn, Estimand, Totals, estimate_by_strata};

pub const PROBABILITY: &str = "probability";
pub const STRATUM: &str = "stratum";
pub const SIZE: &str = "size";
pub const POPULATION: &str = "population";
pub const UNIT: &str = "unit";
/// Where strata are rounded together, the sum of the variances of their sizes.
pub const ROUNDING: &str = "rounding";
const INTEGERS: [&str; 4] = [STRATUM, SIZE, POPULATION, UNIT];

/// The type of a `design_column`. Users store it, so fields may be added but never changed.
pub fn design_type() -> DataType {
    let integers = INTEGERS.map(|name| (name, DataType::Int64));
    DataType::Struct(nullable_fields(
        [(PROBABILITY, DataType::Float64)]
            .into_iter()
            .chain(integers)
            .chain([(ROUNDING, DataType::Float64)]),
    ))
}

/// Whether a column has a design's fields, in any order and in any types that a file may give them.
/// JSON leaves out those that are always NULL.
pub fn is_design(data_type: &DataType) -> bool {
    let DataType::Struct(fields) = data_type else { return false };
    let is_number = |name: &str| match fields.find(name) {
        Some((_, own)) => own.data_type().is_numeric() || own.data_type().is_null(),
        None => ![PROBABILITY, STRATUM].contains(&name),
    };
    [PROBABILITY, ROUNDING].into_iter().chain(INTEGERS).all(is_number)
}

/// The [`INTEGERS`] of a row.
type Place = [Option<i64>; 4];

/// The rows of one unit, or else all the rows of a stratum that have no unit.
#[derive(Clone, Copy, Default)]
struct Cell {
    /// For a unit, only the total and the count matter.
    totals: Totals,
    rows: u64,
    /// The lowest.
    chance: f64,
    rounding: f64,
}

impl Cell {
    fn add(&mut self, other: Self) {
        self.chance = if self.rows == 0 { other.chance } else { self.chance.min(other.chance) };
        self.totals.add(other.totals);
        self.rows += other.rows;
        self.rounding = self.rounding.max(other.rounding);
    }
}

#[derive(Clone, Message)]
struct CellMessage {
    #[prost(sint64, repeated, tag = "1")]
    place: Vec<i64>,
    /// A bit for each of those that is not NULL.
    #[prost(uint32, tag = "2")]
    valid: u32,
    #[prost(double, repeated, tag = "3")]
    totals: Vec<f64>,
    #[prost(uint64, tag = "4")]
    rows: u64,
    #[prost(double, tag = "5")]
    chance: f64,
    #[prost(double, tag = "6")]
    rounding: f64,
}

/// The state of an `estimate_*` aggregate over a design, for each group.
pub struct DesignEstimates {
    statistic: Estimand,
    groups: usize,
    cells: HashMap<(usize, Place), Cell>,
}

/// A row's or a unit's sums. Draws of a fixed number get their finite correction later.
fn totals_of(drawn: Contribution, size: Option<i64>) -> Totals {
    Contribution { chance: if size.is_some() { 0.0 } else { drawn.chance }, ..drawn }.into()
}

/// The strata of one group, whose cells are in order.
fn strata_of(cells: &[((usize, Place), Cell)]) -> Vec<Drawn> {
    let unit_of = |cell: &Cell| cell.totals.as_one(cell.chance);
    // Strata that share a unit draw it by the same key, so they are not independent. Each whole
    // unit then counts as a draw of its own.
    let mut seen = HashSet::new();
    if !cells.iter().filter_map(|((_, [.., unit]), _)| *unit).all(|unit| seen.insert(unit)) {
        let mut units: Vec<_> = cells.iter().map(|((_, [.., unit]), cell)| (*unit, cell)).collect();
        units.sort_by_key(|(unit, cell)| (*unit, cell.chance.to_bits()));
        let mut all = Drawn { chance: 1.0, ..Drawn::default() };
        for own in units.chunk_by(|a, b| a.0 == b.0 && a.0.is_some()) {
            let (totals, draws) = match own[0] {
                (None, rows) => (rows.totals, rows.rows),
                _ => (
                    Totals::of_nested(&Vec::from_iter(own.iter().map(|(_, cell)| unit_of(cell)))),
                    1,
                ),
            };
            all.totals.add(totals);
            (all.seen, all.chance) = (all.seen + draws as f64, all.chance.min(own[0].1.chance));
        }
        return vec![all];
    }
    let stratum = |own: &[((usize, Place), Cell)]| {
        let ((_, [_, size, population, _]), Cell { chance, rounding, .. }) = own[0];
        let [size, population] = [size, population].map(|own| own.map(|own| own as f64));
        let mut stratum = Drawn { size, population, chance, rounding, ..Drawn::default() };
        for ((_, [_, size, _, unit]), cell) in own {
            stratum.totals.add(if unit.is_some() {
                totals_of(unit_of(cell), *size)
            } else {
                cell.totals
            });
            stratum.seen += if unit.is_some() { 1.0 } else { cell.rows as f64 };
        }
        stratum
    };
    cells.chunk_by(|a, b| a.0.1[..3] == b.0.1[..3]).map(stratum).collect()
}

impl DesignEstimates {
    pub fn new(statistic: Estimand) -> Self {
        Self { statistic, groups: 0, cells: HashMap::new() }
    }

    /// In order, so that the rounding of their sums does not depend on the hash table's order.
    fn sorted(&self) -> Vec<((usize, Place), Cell)> {
        let mut cells: Vec<_> = self.cells.iter().map(|(key, cell)| (*key, *cell)).collect();
        cells.sort_unstable_by_key(|(key, _)| *key);
        cells
    }
}

impl Estimator for DesignEstimates {
    fn blank(&self) -> Box<dyn Estimator> {
        Box::new(Self::new(self.statistic))
    }

    fn grow(&mut self, groups: usize) {
        self.groups = self.groups.max(groups);
    }

    fn update(
        &mut self,
        arguments: &[ArrayRef],
        groups: Groups,
        filter: Option<&BooleanArray>,
    ) -> Result<()> {
        let (mut live, design) = (live_rows(filter), decode(&arguments[arguments.len() - 1])?);
        arguments.iter().for_each(|column| skip_nulls(&mut live, column));
        let field = |name| {
            let own = design.as_struct().column_by_name(name).cloned();
            own.unwrap_or_else(|| new_null_array(&DataType::Int64, design.len()))
        };
        let chances = chances_of(&field(PROBABILITY), &mut live)?;
        let roundings = convert(&field(ROUNDING), &DataType::Float64)?;
        let roundings = roundings.as_primitive::<Float64Type>();
        let values =
            (self.statistic != Estimand::Count).then(|| as_floats(&arguments[0])).transpose()?;
        let integers = INTEGERS.into_iter().map(|name| convert(&field(name), &DataType::Int64));
        let integers = integers.collect::<Result<Vec<_>>>()?;
        let integers: [_; 4] = std::array::from_fn(|at| integers[at].as_primitive::<Int64Type>());
        for row in
            (0..chances.len()).filter(|row| live.as_ref().is_none_or(|live| live.is_valid(*row)))
        {
            let place @ [_, size, population, _] =
                integers.map(|own| own.is_valid(row).then(|| own.value(row)));
            if let Some(size) =
                size.filter(|size| *size < 1 || population.is_some_and(|all| all < *size))
            {
                return exec_err!(
                    "the design's size is {size}, but must be from 1 to its population"
                );
            }
            let drawn =
                Contribution::row(values.as_ref().map_or(1.0, |all| all[row]), chances[row]);
            let rounding = if roundings.is_valid(row) { roundings.value(row) } else { 0.0 };
            let cell =
                Cell { totals: totals_of(drawn, size), rows: 1, chance: drawn.chance, rounding };
            self.cells.entry((groups.of(row), place)).or_default().add(cell);
        }
        Ok(())
    }

    fn merge(&mut self, state: &[ArrayRef], groups: Groups) -> Result<()> {
        let damaged = || exec_datafusion_err!("a partial state is damaged");
        for (row, mut bytes) in
            state[0].as_binary::<i64>().iter().map(Option::unwrap_or_default).enumerate()
        {
            while !bytes.is_empty() {
                let own =
                    CellMessage::decode_length_delimited(&mut bytes).map_err(|_| damaged())?;
                let place = std::array::from_fn(|at| {
                    own.place.get(at).copied().filter(|_| own.valid >> at & 1 == 1)
                });
                let totals = Totals::from_fields(own.totals[..].try_into().map_err(|_| damaged())?);
                let cell =
                    Cell { totals, rows: own.rows, chance: own.chance, rounding: own.rounding };
                self.cells.entry((groups.of(row), place)).or_default().add(cell);
            }
        }
        Ok(())
    }

    fn split_off(&mut self, groups: usize) -> Box<dyn Estimator> {
        let groups = groups.min(self.groups);
        self.groups -= groups;
        Box::new(Self {
            statistic: self.statistic,
            groups,
            cells: split_groups(&mut self.cells, groups),
        })
    }

    fn state(&self) -> Result<Vec<ArrayRef>> {
        let mut states = vec![vec![]; self.groups];
        for ((group, place), Cell { totals, rows, chance, rounding }) in self.sorted() {
            let valid = (0..).zip(place).map(|(at, own)| u32::from(own.is_some()) << at).sum();
            let (place, totals) =
                (place.map(Option::unwrap_or_default).into(), totals.fields().into());
            states[group].extend(
                CellMessage { place, valid, totals, rows, chance, rounding }
                    .encode_length_delimited_to_vec(),
            );
        }
        Ok(vec![Arc::new(LargeBinaryArray::from_iter_values(states))])
    }

    fn results(&self) -> Result<ArrayRef> {
        let mut results = vec![estimate_by_strata(vec![], self.statistic); self.groups];
        for own in self.sorted().chunk_by(|a, b| a.0.0 == b.0.0) {
            results[own[0].0.0] = estimate_by_strata(strata_of(own), self.statistic);
        }
        results_of(&results)
    }

    fn bytes(&self) -> usize {
        self.cells.allocation_size()
    }
}
