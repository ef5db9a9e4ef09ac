//! How the values behind two distinct states overlap.
//!
//! Under the lower of their thresholds, each state holds all of its values. Those values are one
//! sample of the union, in which a value's chance is the threshold, and it is known which side each
//! came from.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Array};
use datafusion::common::{Result, exec_err};

use super::format::Header;
use super::spec::Kind;
use super::stored::StoredSamples;
use crate::columns::layout::structs;
use crate::sampler::priority::unit;

pub const FIELDS: [&str; 4] = ["intersection", "only_first", "only_second", "jaccard"];
pub const EXPECTED: &str = "the result of distinct_sample_state, or a merge of those";

#[derive(Clone, Copy)]
struct Side<'a> {
    header: Header,
    /// Ascending, with the threshold after the sample's own unless that holds everything.
    keys: &'a [u64],
}

fn sides<'a>(name: &str, stored: &'a StoredSamples) -> Result<Vec<Option<Side<'a>>>> {
    let side =
        |row| match stored.header(row)? {
            Some(header) if header.spec.kind != Kind::Distinct => {
                exec_err!("{name} is a {} state, but must be {EXPECTED}", header.spec.kind.name())
            }
            header => Ok(header
                .map(|header| Side { header, keys: &stored.items.keys[stored.items.range(row)] })),
        };
    (0..stored.items.lists()).map(side).collect()
}

fn overlap(first: Side, second: Side) -> Result<Option<[Option<f64>; 4]>> {
    let [one, other] = [first, second].map(|side| side.header.spec.seed.unwrap_or(0) as i64);
    if one != other {
        return exec_err!(
            "first has seed {one} and second has seed {other}, but they must have the same seed"
        );
    }
    // A sample of none says nothing about what there was.
    if [first, second].iter().any(|side| side.header.spec.size == 0 && !side.keys.is_empty()) {
        return Ok(None);
    }
    let threshold = [first, second]
        .iter()
        .filter_map(|side| side.keys.get(side.header.spec.size).copied())
        .min();
    let [first, second] = [first, second].map(|side| {
        &side.keys
            [..side.keys.partition_point(|key| threshold.is_none_or(|threshold| *key < threshold))]
    });
    let both = first.iter().filter(|key| second.binary_search(key).is_ok()).count();
    let scaled = |count: usize| Some(count as f64 / threshold.map_or(1.0, unit));
    let either = first.len() + second.len() - both;
    Ok(Some([
        scaled(both),
        scaled(first.len() - both),
        scaled(second.len().saturating_sub(both)),
        (either > 0).then(|| both as f64 / either as f64),
    ]))
}

/// A single state is compared with each on the other side.
pub fn overlaps(first: &StoredSamples, second: &StoredSamples) -> Result<ArrayRef> {
    let (first, second) = (sides("first", first)?, sides("second", second)?);
    let rows = if first.len() == 1 { second.len() } else { first.len() };
    let pairs = first.iter().cycle().zip(second.iter().cycle()).take(rows);
    let overlaps = pairs.map(|(first, second)| {
        first.zip(*second).map_or(Ok(None), |(first, second)| overlap(first, second))
    });
    let overlaps = overlaps.collect::<Result<Vec<_>>>()?;
    let column = |(index, name)| {
        (
            name,
            Arc::new(
                overlaps.iter().map(|overlap| overlap.as_ref()?[index]).collect::<Float64Array>(),
            ) as ArrayRef,
        )
    };
    structs(
        FIELDS
            .into_iter()
            .enumerate()
            .map::<(&str, _), _>(|field: (usize, _)| column(field))
            .collect(),
        Some(overlaps.iter().map(Option::is_some).collect()),
    )
}
