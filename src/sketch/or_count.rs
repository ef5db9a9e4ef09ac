//! The sketch behind `approx_or_count`.

use std::sync::Arc;

use datafusion::arrow::array::*;
use datafusion::arrow::buffer::{NullBuffer, ScalarBuffer};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;

use super::format::{write_instances, write_or_states};
use super::rows::{for_each_live, live_rows};
use super::stored::Instances;
use super::{Groups, Sketch};
use crate::columns::layout::{convert, decode};
use crate::columns::numbers::{Live, greatest, read_positions, skip_nulls};
use crate::sampler::or_bitmap::Bitmap;
use crate::sampler::or_count::{OrCounts, for_each_set_bit};
use crate::sampler::or_shape::Shape;

/// A count that is fed smaller batches is likely to be read after each.
const MIN_ROWS_FOR_BITMAP: usize = 1024;

pub fn is_bits_type(data_type: &DataType) -> bool {
    let decoded = crate::columns::layout::decoded_type(data_type);
    decoded.is_binary() || matches!(decoded, DataType::Boolean | DataType::Null)
}

/// A batch of bits with their positions.
pub struct Bits {
    positions: ScalarBuffer<u64>,
    /// For single bits, the rows that hold a 1.
    live: Live,
    packed: Option<BinaryViewArray>,
}

impl Bits {
    pub fn read(positions: &dyn Array, bits: &dyn Array, mut live: Live) -> Result<Self> {
        let bits = decode(bits)?;
        skip_nulls(&mut live, &bits);
        let positions = read_positions(positions, &mut live)?;
        let mut packed = None;
        match bits.as_boolean_opt() {
            Some(ones) => {
                live = NullBuffer::union(live.as_ref(), Some(&ones.values().clone().into()))
            }
            None => packed = Some(convert(&bits, &DataType::BinaryView)?.as_binary_view().clone()),
        }
        Ok(Self { positions, live, packed })
    }

    fn for_each_row(&self, visit: impl FnMut(usize)) {
        match &self.live {
            Some(live) => live.valid_indices().for_each(visit),
            None => (0..self.positions.len()).for_each(visit),
        }
    }

    /// Visits every position that holds a 1.
    pub fn for_each_one(&self, mut visit: impl FnMut(u64)) {
        self.for_each_row(|row| match &self.packed {
            Some(packed) => {
                for_each_set_bit(packed.value(row), |bit| visit(self.positions[row] + bit))
            }
            None => visit(self.positions[row]),
        });
    }

    /// Sets these bits in `bitmap`. Returns false, and sets none, if a bitmap does not suit them.
    fn set_in(&self, bitmap: &mut Bitmap, shape: Shape) -> bool {
        let suits = self.packed.is_none() && self.positions.len() >= MIN_ROWS_FOR_BITMAP;
        let ones = self
            .live
            .as_ref()
            .filter(|_| suits && bitmap.reaches(greatest(&self.positions), shape));
        ones.inspect(|ones| {
            bitmap
                .set(&self.positions, &ones.inner().bit_chunks().iter_padded().collect::<Vec<_>>())
        })
        .is_some()
    }

    pub fn add_to(&self, counts: &mut OrCounts, groups: Groups) {
        counts.grow_to(groups.total());
        let positions = &self.positions[..];
        for instance in 0..counts.shape().instances {
            match (&self.packed, groups) {
                (Some(packed), _) => {
                    self.for_each_row(|row| {
                        counts.add_packed(
                            groups.of(row),
                            instance,
                            positions[row],
                            packed.value(row),
                        )
                    });
                }
                (None, Groups::One) => {
                    let mask = counts.candidates(instance, positions);
                    let mut passing = Vec::with_capacity(positions.len() / 4);
                    for_each_live(mask, &self.live, |row| passing.push(positions[row]));
                    counts.add_all(0, instance, &passing);
                }
                (None, _) => {
                    self.for_each_row(|row| counts.add(groups.of(row), instance, positions[row]))
                }
            }
        }
    }
}

/// The [`Sketch`] of `approx_or_count`.
#[derive(Clone, Debug)]
pub struct OrSketch {
    counts: OrCounts,
    /// Positions of the first group that `counts` has not been given yet.
    bitmap: Bitmap,
    gives_state: bool,
}

impl OrSketch {
    pub fn new(shape: Shape, gives_state: bool) -> Self {
        Self { counts: OrCounts::new(shape), bitmap: Bitmap::default(), gives_state }
    }

    /// Readies the first `groups` for reading.
    fn flush(&mut self, groups: usize) {
        let (bitmap, shape) = (std::mem::take(&mut self.bitmap), self.counts.shape());
        self.counts.grow_to(groups.max(usize::from(!bitmap.is_empty())));
        if !bitmap.is_empty() {
            let samples: Vec<_> =
                (0..shape.instances).map(|instance| bitmap.sample(shape, instance)).collect();
            self.counts.merge(0, samples.iter().map(|(level, positions)| (*level, &positions[..])));
        }
    }
}

impl Sketch for OrSketch {
    fn update(
        &mut self,
        arguments: &[ArrayRef],
        groups: Groups,
        filter: Option<&BooleanArray>,
    ) -> Result<()> {
        let bits = Bits::read(&arguments[0], &arguments[1], live_rows(filter))?;
        if !(matches!(groups, Groups::One) && bits.set_in(&mut self.bitmap, self.counts.shape())) {
            bits.add_to(&mut self.counts, groups);
        }
        Ok(())
    }

    fn merge(&mut self, states: &[ArrayRef], groups: Groups) -> Result<()> {
        self.counts.grow_to(groups.total());
        let instances = Instances::read(&states[0])?;
        for row in 0..states[0].len() {
            self.counts.merge(groups.of(row), instances.of(row));
        }
        Ok(())
    }

    fn state(&mut self, groups: usize) -> Result<Vec<ArrayRef>> {
        self.flush(groups);
        let (samples, positions) = self.counts.samples(groups);
        Ok(vec![write_instances(vec![self.counts.shape().instances; groups], &samples, positions)?])
    }

    fn result(&mut self, groups: usize) -> Result<ArrayRef> {
        self.flush(groups);
        if !self.gives_state {
            return Ok(Arc::new(Int64Array::from(self.counts.estimates(groups))));
        }
        let (samples, positions) = self.counts.samples(groups);
        write_or_states(&vec![Some(self.counts.shape()); groups], &samples, positions)
    }

    fn forget(&mut self, groups: usize) -> Result<()> {
        self.flush(0);
        self.counts.forget(groups);
        Ok(())
    }

    fn fork(&mut self) -> Result<Box<dyn Sketch>> {
        Ok(Box::new(self.clone()))
    }

    fn size(&self) -> usize {
        size_of::<Self>() + self.counts.allocated_bytes() + self.bitmap.allocated_bytes()
    }
}
