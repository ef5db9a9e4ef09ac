//! Which places of a table a scan keeps.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, Float64Array, RecordBatch};
use datafusion::arrow::buffer::ScalarBuffer;
use datafusion::arrow::compute::{sort_to_indices, take_record_batch};
use datafusion::arrow::datatypes::{Float64Type, UInt64Type};
use datafusion::common::Result;

use crate::sampler::places::Tosses;

/// Ascending places, with repeats if they were drawn with replacement.
#[derive(Clone, Debug)]
pub struct Places {
    pub places: ScalarBuffer<u64>,
    /// Each place's chance of being in the sample, where it was asked for.
    probabilities: Option<Float64Array>,
}

impl From<Vec<u64>> for Places {
    fn from(places: Vec<u64>) -> Self {
        Self { places: places.into(), probabilities: None }
    }
}

impl Places {
    /// Reads a column of places, and a column of probabilities if there is one.
    pub fn from_batch(batch: &RecordBatch) -> Result<Self> {
        let sorted = take_record_batch(batch, &sort_to_indices(batch.column(0), None, None)?)?;
        Ok(Self {
            places: sorted.column(0).as_primitive::<UInt64Type>().values().clone(),
            probabilities: sorted
                .columns()
                .get(1)
                .map(|column| column.as_primitive::<Float64Type>().clone()),
        })
    }

    pub fn probabilities(&self) -> ArrayRef {
        Arc::new(
            self.probabilities.clone().unwrap_or_else(|| Float64Array::new_null(self.places.len())),
        )
    }

    fn within(&self, range: Range<u64>) -> Self {
        let [start, end] = [range.start, range.end]
            .map(|bound| self.places.partition_point(|place| *place < bound));
        Self {
            places: self.places.slice(start, end - start),
            probabilities: self
                .probabilities
                .as_ref()
                .filter(|all| all.len() >= end)
                .map(|all| all.slice(start, end - start)),
        }
    }
}

#[derive(Clone, Debug)]
pub enum Picker {
    All,
    Coin(Tosses),
    Listed(Places),
}

impl Picker {
    pub fn within(&mut self, range: Range<u64>) -> Places {
        match self {
            Self::All => range.collect::<Vec<_>>().into(),
            Self::Coin(tosses) => tosses.winners(range).into(),
            Self::Listed(places) => places.within(range),
        }
    }
}
