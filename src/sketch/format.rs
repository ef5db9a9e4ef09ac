//! The Arrow type of a stored state, and writing one. `docs/format.md` specifies it.

use std::sync::Arc;

use datafusion::arrow::array::*;
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, exec_datafusion_err};

use super::items::{Items, item_type, items_type};
use super::rows::Rows;
use super::spec::{Detail, Kind, Spec};
use crate::columns::layout::{list_type, lists, nullable_fields, structs};
use crate::sampler::exact_sum::ExactSum;
use crate::sampler::or_shape::Shape;

pub const VERSION: i32 = 1;
pub const OR_COUNT: &str = "or_count";

/// The fields before `items`, which every kind has.
pub const HEADER: [(&str, DataType); 8] = [
    ("kind", DataType::Utf8),
    ("version", DataType::Int32),
    ("size", DataType::Int64),
    ("seed", DataType::Int64),
    ("width", DataType::Decimal128(38, 0)),
    ("tick", DataType::Int64),
    ("rows", DataType::Int64),
    ("total_weight", DataType::Binary),
];

/// The population that a uniform or weighted state has seen.
#[derive(Clone, Copy, Debug, Default)]
pub struct PopulationTally {
    pub rows: u64,
    pub weight: ExactSum,
}

impl PopulationTally {
    #[inline]
    pub fn add(&mut self, rows: &Rows, row: usize) {
        if rows.is_live(row) {
            self.rows += 1;
            rows.weights.iter().for_each(|weights| self.weight.add(weights.values[row]));
        }
    }

    pub fn add_all(&mut self, rows: &Rows) {
        match &rows.weights {
            Some(_) if rows.live_count() < rows.len() || rows.len() == 0 => {
                return (0..rows.len()).for_each(|row| self.add(rows, row));
            }
            Some(weights) => self.weight.add_all(&weights.values, weights.heaviest),
            None => {}
        }
        self.rows += rows.live_count() as u64;
    }

    pub fn merge(&mut self, other: &Self) -> Result<()> {
        let rows = self.rows.checked_add(other.rows).filter(|rows| i64::try_from(*rows).is_ok());
        self.rows = rows.ok_or_else(|| {
            exec_datafusion_err!("the states claim more than 2^63 rows in all, so one is damaged")
        })?;
        self.weight.merge(&other.weight);
        Ok(())
    }
}

/// All that a stored sample state holds besides its items.
#[derive(Clone, Copy, Debug)]
pub struct Header {
    pub spec: Spec,
    pub tally: PopulationTally,
}

/// The layout of a stored state, as far as its Arrow type tells.
#[derive(Clone, Debug, PartialEq)]
pub enum StateLayout {
    Sample { value: DataType, detail: Option<Detail> },
    OrCount,
}

impl StateLayout {
    pub fn of(state: &DataType) -> Option<Self> {
        let member = |of: &DataType, name: &str| match of {
            DataType::Struct(fields) => {
                fields.find(name).map(|(_, field)| field.data_type().clone())
            }
            _ => None,
        };
        member(state, "kind").and(member(state, "version"))?;
        let items = member(state, "items")?;
        let item = item_type(&items)?;
        if member(item, "positions").is_some() {
            return Some(Self::OrCount);
        }
        let detail = [Detail::Weight, Detail::Time]
            .into_iter()
            .find(|detail| member(item, detail.field().0).is_some());
        Some(Self::Sample { value: member(item, "value")?, detail })
    }

    pub fn state_type(&self) -> DataType {
        let items = match self {
            Self::Sample { value, detail } => items_type(value.clone(), *detail),
            Self::OrCount => instances_type(),
        };
        DataType::Struct(nullable_fields(HEADER.into_iter().chain([("items", items)])))
    }
}

pub fn instances_type() -> DataType {
    let fields = [("level", DataType::Int32), ("positions", list_type(DataType::Int64))];
    list_type(DataType::Struct(nullable_fields(fields)))
}

/// The samples of OR counts: `instances` has each count's number of them, `samples` each one's
/// level and length, and `positions` all of their positions end to end.
pub fn write_instances(
    instances: impl IntoIterator<Item = usize>,
    samples: &[(u8, usize)],
    positions: Vec<u64>,
) -> Result<ArrayRef> {
    let levels = Int32Array::from_iter_values(samples.iter().map(|(level, _)| i32::from(*level)));
    let positions =
        Int64Array::new(datafusion::arrow::buffer::Buffer::from_vec(positions).into(), None);
    let positions = lists(Arc::new(positions), samples.iter().map(|(_, count)| *count), None)?;
    lists(
        structs(vec![("level", Arc::new(levels)), ("positions", positions)], None)?,
        instances,
        None,
    )
}

/// One state's header fields. A NULL state has no kind.
#[derive(Default)]
struct HeaderFields {
    kind: Option<&'static str>,
    size: usize,
    seed: Option<u64>,
    width: Option<i128>,
    tick: Option<i64>,
    rows: Option<u64>,
    weight: Option<ExactSum>,
}

fn write_states(
    states: impl Iterator<Item = HeaderFields> + Clone,
    items: ArrayRef,
) -> Result<ArrayRef> {
    let integers = |read: fn(HeaderFields) -> Option<i64>| {
        Arc::new(states.clone().map(read).collect::<Int64Array>())
    };
    let widths: Decimal128Array = states.clone().map(|state| state.width).collect();
    let columns: [ArrayRef; 8] = [
        Arc::new(states.clone().map(|state| state.kind).collect::<StringArray>()),
        Arc::new(Int32Array::from_value(VERSION, items.len())),
        integers(|state| Some(state.size as i64)),
        integers(|state| state.seed.map(|seed| seed as i64)),
        Arc::new(widths.with_precision_and_scale(38, 0)?),
        integers(|state| state.tick),
        integers(|state| state.rows.map(|rows| rows as i64)),
        Arc::new(
            states
                .clone()
                .map(|state| state.weight.map(ExactSum::to_bytes))
                .collect::<BinaryArray>(),
        ),
    ];
    let present: Option<NullBuffer> = columns[0].nulls().cloned();
    let names = HEADER.map(|(name, _)| name);
    structs(names.into_iter().zip(columns).chain([("items", items)]).collect(), present)
}

/// `items` are in priority order.
pub fn write_sample_states(
    headers: &[Option<Header>],
    items: Items,
    value: &DataType,
    detail: Option<Detail>,
) -> Result<ArrayRef> {
    let fields = |Header { spec, tally }: Header| HeaderFields {
        kind: Some(spec.kind.name()),
        size: spec.size,
        seed: spec.seed,
        width: spec.window.map(|window| window.width),
        tick: spec.window.and_then(|window| window.tick),
        rows: spec.kind.counts_rows().then_some(tally.rows),
        weight: (spec.kind == Kind::Weighted).then_some(tally.weight),
    };
    let states = headers.iter().map(|header| header.map(fields).unwrap_or_default());
    write_states(states, items.into_column(value, detail, None)?)
}

/// `samples` and `positions` are as for [`write_instances`], in any order within a sample.
pub fn write_or_states(
    shapes: &[Option<Shape>],
    samples: &[(u8, usize)],
    mut positions: Vec<u64>,
) -> Result<ArrayRef> {
    let mut start = 0;
    for (_, count) in samples {
        positions[start..start + count].sort_unstable();
        start += count;
    }
    let instances = shapes.iter().map(|shape| shape.map_or(0, |shape| shape.instances));
    let fields = |shape: Shape| HeaderFields {
        kind: Some(OR_COUNT),
        size: shape.capacity,
        seed: Some(shape.seed),
        ..HeaderFields::default()
    };
    let states = shapes.iter().map(|shape| shape.map(fields).unwrap_or_default());
    write_states(states, write_instances(instances, samples, positions)?)
}
