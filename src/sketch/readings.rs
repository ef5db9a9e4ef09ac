//! What a stored state says: its sample, each item's probability, and the population's size.

use std::sync::Arc;

use datafusion::arrow::array::*;
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::{DataType, Decimal128Type};
use datafusion::arrow::util::display::array_value_to_string;
use datafusion::common::{Result, exec_datafusion_err, exec_err};

use super::format::Header;
use super::spec::{Detail, Kind};
use super::stored::{StoredCounts, StoredSamples};
use crate::columns::layout::{convert, lists, structs};
use crate::columns::times::Window;
use crate::sampler::or_shape::estimate;
use crate::sampler::priority::{unit, weighted_chance};
use crate::sampler::prune::window_start;

/// Items picked from each of a column of states.
#[derive(Default)]
struct SelectedItems {
    items: Vec<u32>,
    lengths: Vec<usize>,
    present: Vec<bool>,
}

impl SelectedItems {
    fn push(&mut self, items: Option<impl Iterator<Item = usize>>) {
        let before = self.items.len();
        self.present.push(items.is_some());
        self.items.extend(items.into_iter().flatten().map(|item| item as u32));
        self.lengths.push(self.items.len() - before);
    }

    fn values(&self, stored: &StoredSamples) -> Result<ArrayRef> {
        Ok(take(&stored.items.values, &UInt32Array::from(self.items.clone()), None)?)
    }

    fn into_lists(self, items: ArrayRef) -> Result<ArrayRef> {
        lists(items, self.lengths, Some(self.present.into()))
    }
}

/// The width asked for in one row, if it is no wider than the state's.
fn narrower(widths: &ArrayRef, row: usize, header: &Header) -> Result<Window> {
    let refuse = |expected: &str| {
        let width = array_value_to_string(widths, row).unwrap_or_default();
        exec_datafusion_err!("width is {width}, but must be {expected}")
    };
    let own =
        header.spec.window.ok_or_else(|| refuse("left out, because the state has no window"))?;
    let asked = Window::read(&widths.slice(row, 1), own.tick)?.remove(0).map_err(refuse)?;
    if asked.width > own.width {
        let unit = if own.tick.is_some() { " nanoseconds" } else { "" };
        return Err(refuse(&format!("at most the state's width of {}{unit}", own.width)));
    }
    Ok(asked)
}

/// Each state's sample, at a smaller size and a narrower width if those are given. A single state
/// is read at each of the sizes and widths.
pub fn values(
    stored: &StoredSamples,
    sizes: Option<&ArrayRef>,
    widths: Option<&ArrayRef>,
) -> Result<ArrayRef> {
    let sizes = sizes.map(|sizes| convert(sizes, &DataType::Decimal128(38, 0))).transpose()?;
    let unknown: Vec<_> =
        [sizes.as_ref(), widths].into_iter().flatten().filter_map(|c| c.logical_nulls()).collect();
    let mut picks = SelectedItems::default();
    let rows = sizes.as_ref().map_or(stored.items.lists(), |sizes| sizes.len());
    let only = (stored.items.lists() == 1).then(|| stored.header(0)).transpose()?;
    for row in 0..rows {
        let (state, header) = match only {
            Some(header) => (0, header),
            None => (row, stored.header(row)?),
        };
        let Some(header) = header.filter(|_| unknown.iter().all(|nulls| nulls.is_valid(row)))
        else {
            picks.push(None::<std::ops::Range<usize>>);
            continue;
        };
        let own = header.spec.size as i128;
        let size =
            sizes.as_ref().map_or(own, |sizes| sizes.as_primitive::<Decimal128Type>().value(row));
        if !(0..=own).contains(&size) {
            return exec_err!("size is {size}, but must be from 0 to the state's size of {own}");
        }
        let range = stored.items.range(state);
        let time = |item: usize| stored.items.details[item] as i64;
        let window = widths.map(|widths| narrower(widths, row, &header)).transpose()?;
        let start = window
            .and_then(|window| Some(window_start(range.clone().map(time).max()?, window.ticks())));
        let recent = range.clone().filter(|item| start.is_none_or(|start| time(*item) >= start));
        picks.push((!range.is_empty()).then(|| recent.take(size as usize)));
    }
    let values = picks.values(stored)?;
    picks.into_lists(values)
}

/// The first priority outside the sample, unless the sample holds everything.
fn threshold(stored: &StoredSamples, row: usize, header: &Header) -> Option<u64> {
    stored.items.range(row).nth(header.spec.size).map(|item| stored.items.keys[item])
}

/// Each state's sample, with the chance that each item had of being in it.
pub fn items(stored: &StoredSamples, detail: Option<Detail>) -> Result<ArrayRef> {
    let weight = |item: usize| f64::from_bits(stored.items.details[item]);
    let (mut picks, mut probabilities) = (SelectedItems::default(), vec![]);
    for row in 0..stored.items.lists() {
        let range = stored.items.range(row);
        let header = stored.header(row)?.filter(|_| !range.is_empty());
        picks.push(header.map(|header| range.clone().take(header.spec.size)));
        let Some(header) = header else { continue };
        let threshold = threshold(stored, row, &header);
        probabilities.extend(range.take(header.spec.size).map(|item| {
            match (threshold, header.spec.kind) {
                (None, _) => 1.0,
                (Some(_), Kind::Uniform) => header.spec.size as f64 / header.tally.rows as f64,
                (Some(threshold), Kind::Weighted) => weighted_chance(threshold, weight(item)),
                (Some(threshold), _) => unit(threshold),
            }
        }));
    }
    let mut columns = vec![
        ("value", picks.values(stored)?),
        ("probability", Arc::new(Float64Array::from(probabilities)) as _),
    ];
    if detail == Some(Detail::Weight) {
        let weights = picks.items.iter().map(|item| weight(*item as usize));
        columns.push(("weight", Arc::new(Float64Array::from_iter_values(weights))));
    }
    picks.into_lists(structs(columns, None)?)
}

/// The rows, the total weight or the distinct values behind each state.
pub fn populations(stored: &StoredSamples) -> Result<Float64Array> {
    let population =
        |row: usize, header: Header| match (header.spec.kind, threshold(stored, row, &header)) {
            (Kind::Uniform, _) => Some(header.tally.rows as f64),
            (Kind::Weighted, _) => Some(header.tally.weight.value()),
            (_, None) => Some(stored.items.range(row).len() as f64),
            // A sample of none says nothing about how many there were.
            (_, Some(threshold)) => {
                (header.spec.size > 0).then(|| header.spec.size as f64 / unit(threshold))
            }
        };
    (0..stored.items.lists())
        .map(|row| Ok(stored.header(row)?.and_then(|header| population(row, header))))
        .collect()
}

pub fn or_counts(states: &ArrayRef) -> Result<Float64Array> {
    let stored = StoredCounts::read(states)?;
    let count = |row| {
        estimate(stored.instances.of(row).map(|(level, positions)| (level, positions.len()))) as f64
    };
    (0..states.len()).map(|row| Ok(stored.shape(row)?.map(|_| count(row)))).collect()
}
