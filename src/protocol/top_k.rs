//! The top-k rows by priority, kept exactly after every row, each with an identity.
//!
//! An aggregate prunes lazily. A protocol needs its threshold at once, and must recognise a row
//! that it is sent twice.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, UInt64Array};
use datafusion::arrow::datatypes::{DataType, UInt64Type};
use datafusion::common::Result;

use crate::columns::store::ValueStore;
use crate::envelope::ipc::{decode_columns, encode_columns};
use crate::sampler::prune::{Entry, Full};

const NO_SLOT: u64 = u64::MAX;
pub const MESSAGE_ROWS: usize = 4096;
const MESSAGE_BYTES: usize = 1 << 20;

/// A row's sort key, in the order that the aggregates use. `site` and `ordinal` tell apart rows
/// that are otherwise alike, and are 0 for distinct values.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank {
    pub key: u64,
    pub tie: u64,
    pub detail: Reverse<i64>,
    pub site: u64,
    pub ordinal: u64,
}

impl Rank {
    pub fn of_entry(entry: &Full) -> Self {
        Self { key: entry.key(), detail: Reverse(entry.time()), ..Self::default() }
    }

    pub fn weight(&self) -> f64 {
        f64::from_bits(self.detail.0 as u64)
    }
}

pub fn encode_rows(ranks: &[Rank], values: ArrayRef) -> Result<Vec<u8>> {
    if ranks.is_empty() {
        return Ok(vec![]);
    }
    let parts: [fn(&Rank) -> u64; 5] =
        [|r| r.key, |r| r.tie, |r| r.detail.0 as u64, |r| r.site, |r| r.ordinal];
    let column = |part| Arc::new(UInt64Array::from_iter_values(ranks.iter().map(part))) as ArrayRef;
    encode_columns(parts.into_iter().map(column).chain([values]).collect())
}

/// Encodes as many of the first `ranks` as make a modest message, and says how many that is.
pub fn encode_some(
    ranks: &[Rank],
    values: impl Fn(usize) -> Result<ArrayRef>,
) -> Result<(Vec<u8>, usize)> {
    let mut count = ranks.len().min(MESSAGE_ROWS);
    loop {
        let bytes = encode_rows(&ranks[..count], values(count)?)?;
        if bytes.len() <= MESSAGE_BYTES || count == 1 {
            return Ok((bytes, count));
        }
        count /= 2;
    }
}

pub fn decode_rows(bytes: &[u8], value_type: DataType) -> Result<(Vec<Rank>, ArrayRef)> {
    if bytes.is_empty() {
        return Ok((vec![], datafusion::arrow::array::new_empty_array(&value_type)));
    }
    let mut columns = decode_columns(
        bytes,
        std::iter::repeat_n(DataType::UInt64, 5).chain([value_type]).collect(),
    )?;
    let values = columns.remove(5);
    let part = |column: usize, row: usize| columns[column].as_primitive::<UInt64Type>().value(row);
    let rank = |row| Rank {
        key: part(0, row),
        tie: part(1, row),
        detail: Reverse(part(2, row) as i64),
        site: part(3, row),
        ordinal: part(4, row),
    };
    Ok(((0..values.len()).map(rank).collect(), values))
}

/// The `keep` rows with the smallest ranks so far, with their values.
#[derive(Debug)]
pub struct RankedRows {
    keep: usize,
    slots: BTreeMap<Rank, u64>,
    store: ValueStore,
    /// Rows inserted since the last [`Self::keep_values`].
    entering: Vec<(Rank, u32)>,
}

impl RankedRows {
    pub fn new(keep: usize, value_type: &DataType) -> Self {
        Self { keep, slots: BTreeMap::new(), store: ValueStore::new(value_type), entering: vec![] }
    }

    /// The last row, once there are enough that any later one is not wanted.
    pub fn last(&self) -> Option<&Rank> {
        self.slots.last_key_value().map(|(rank, _)| rank).filter(|_| self.slots.len() == self.keep)
    }

    pub fn bound(&self) -> u64 {
        self.last().map_or(u64::MAX, |rank| rank.key)
    }

    pub fn contains(&self, rank: &Rank) -> bool {
        self.slots.contains_key(rank)
    }

    /// Offers a row of the batch that [`Self::keep_values`] will be given. Returns whether it
    /// entered.
    pub fn insert(&mut self, rank: Rank, row: u32) -> bool {
        if self.last().is_some_and(|last| rank >= *last) || self.contains(&rank) {
            return false;
        }
        self.slots.insert(rank, NO_SLOT);
        if self.slots.len() > self.keep {
            self.slots.pop_last();
        }
        self.entering.push((rank, row));
        true
    }

    /// Copies the values of the rows that entered and are still here, and returns their ranks.
    pub fn keep_values(&mut self, values: &dyn Array) -> Result<Vec<Rank>> {
        let entering = std::mem::take(&mut self.entering);
        let (ranks, rows): (Vec<Rank>, Vec<u32>) =
            entering.into_iter().filter(|(rank, _)| self.contains(rank)).unzip();
        self.slots.extend(ranks.iter().copied().zip(self.store.add(values, &rows)?));
        if self.store.is_wasteful(self.slots.len()) {
            let moved = self.store.compact(self.slots.values().copied().collect())?;
            self.slots.values_mut().zip(moved).for_each(|(slot, moved)| *slot = moved);
        }
        Ok(ranks)
    }

    pub fn ranks(&self) -> impl Iterator<Item = Rank> {
        self.slots.keys().copied()
    }

    /// In priority order.
    pub fn entries(&self) -> Vec<Full> {
        self.slots
            .iter()
            .map(|(rank, slot)| Full::new(rank.key, *slot, rank.tie, rank.detail.0 as u64))
            .collect()
    }

    pub fn values(&self, slots: Vec<u64>) -> Result<ArrayRef> {
        self.store.gather(slots)
    }

    pub fn values_of(&self, ranks: &[Rank]) -> Result<ArrayRef> {
        self.values(ranks.iter().filter_map(|rank| self.slots.get(rank).copied()).collect())
    }
}
