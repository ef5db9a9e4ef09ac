//! Which places of a table a scan keeps.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, Float64Array, RecordBatch, UInt64Array};
use datafusion::arrow::buffer::ScalarBuffer;
use datafusion::arrow::compute::{sort_to_indices, take_record_batch};
use datafusion::arrow::datatypes::{Float64Type, UInt64Type};
use datafusion::common::Result;
use futures::stream::BoxStream;
use futures::{StreamExt, TryFutureExt};

use super::blocks::{Block, Columns, Slice};
use super::rows::PlacedRows;
use super::stretch::Stretch;
use crate::sampler::places::Tosses;

/// Rows, and each one's chance of being in the sample if that was asked for.
pub type Picks = BoxStream<'static, Result<(PlacedRows, Option<ArrayRef>)>>;

/// Ascending places, with repeats if they were drawn with replacement.
#[derive(Clone, Debug)]
pub struct Places {
    places: ScalarBuffer<u64>,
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

    fn within(&self, range: Range<u64>) -> Self {
        let [start, end] = [range.start, range.end]
            .map(|bound| self.places.partition_point(|place| *place < bound));
        Self {
            places: self.places.slice(start, end - start),
            probabilities: self.probabilities.as_ref().map(|all| all.slice(start, end - start)),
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
    pub fn may_pick_from(&self, block: &Block) -> bool {
        match self {
            Self::Listed(places) if block.rows.is_some() => {
                !places.within(block.places()).places.is_empty()
            }
            _ => true,
        }
    }

    /// `None` for all of them.
    fn within(&mut self, range: Range<u64>) -> Option<Places> {
        match self {
            Self::All => None,
            Self::Coin(tosses) => Some(tosses.winners(range).into()),
            Self::Listed(places) => Some(places.within(range)),
        }
    }

    /// `rows` must hold every picked place between their first and their last.
    fn keep(&mut self, rows: PlacedRows) -> Result<(PlacedRows, Option<ArrayRef>)> {
        let span = rows.places.values().first().zip(rows.places.values().last());
        let Some(Places { places, probabilities }) =
            span.and_then(|(first, last)| self.within(*first..last + 1))
        else {
            return Ok((rows, None));
        };
        Ok((
            rows.at(UInt64Array::new(places, None))?,
            probabilities.map(|chances| Arc::new(chances) as _),
        ))
    }

    /// Unless it `skips`, it reads every row and then drops those that are not picked.
    pub fn read(self, stretch: Stretch, columns: Columns, skips: bool) -> Picks {
        let picks = async move {
            let slices = stretch.slices().await?;
            Ok(self.read_from(stretch, columns, skips, slices))
        };
        picks.try_flatten_stream().boxed()
    }

    /// The picked rows of these slices of the stretch.
    pub fn read_from(
        mut self,
        stretch: Stretch,
        columns: Columns,
        skips: bool,
        slices: Vec<Slice>,
    ) -> Picks {
        let rows = if matches!(self, Self::All) || !skips || !stretch.is_parquet() {
            stretch.read_slices(&columns, slices)
        } else {
            let picked = slices.into_iter().filter_map(|slice| self.within(slice.places));
            let mut places = picked.fold(vec![], |mut all, more| {
                all.extend_from_slice(&more.places);
                all
            });
            if let Self::Coin(_) = self {
                self = Self::Listed(places.clone().into());
            }
            places.dedup();
            stretch.read_places(&columns, places)
        };
        rows.map(move |rows| self.keep(rows?)).boxed()
    }
}
