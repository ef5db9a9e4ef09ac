//! DataFusion's two accumulator interfaces, over any sketch.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, BooleanArray};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::{Accumulator, EmitTo, GroupsAccumulator};
use parking_lot::Mutex;

use super::blame;
use crate::sketch::{Groups, Sketch};

/// A one-row array as a scalar.
pub fn scalar(row: &ArrayRef) -> Result<ScalarValue> {
    Ok(match row.data_type() {
        DataType::List(_) => ScalarValue::List(Arc::new(row.as_list().clone())),
        DataType::Struct(_) => ScalarValue::Struct(Arc::new(row.as_struct().clone())),
        _ => ScalarValue::try_from_array(row, 0)?,
    })
}

/// A [`Sketch`] as both an `Accumulator` and a `GroupsAccumulator`.
#[derive(Debug)]
pub struct SketchAccumulator {
    function: String,
    sketch: Box<dyn Sketch>,
    /// An empty sketch to copy. The lock is for `convert_to_state`, which borrows immutably.
    blank: Mutex<Box<dyn Sketch>>,
    groups: usize,
    /// The most bytes held so far. Without groups, DataFusion reserves each rise in size and
    /// never releases a fall, so a size that went up and down would exhaust any limit.
    peak: usize,
    /// The last batch of partial states, with its groups. It is merged at the next call.
    ///
    /// When DataFusion replays spilled states, their reader reserves all the memory that it can
    /// get, this batch's included, and the batch's groups are emitted next. Merging at once would
    /// ask for room that is not left.
    in_flight: Option<(Vec<ArrayRef>, Vec<usize>, usize)>,
}

impl SketchAccumulator {
    pub fn new(function: &str, mut blank: Box<dyn Sketch>) -> Result<Self> {
        Ok(Self {
            function: function.into(),
            sketch: blank.fork()?,
            blank: Mutex::new(blank),
            groups: 0,
            peak: 0,
            in_flight: None,
        })
    }

    fn run<T>(&mut self, step: impl FnOnce(&mut dyn Sketch) -> Result<T>) -> Result<T> {
        self.peak = self.peak.max(self.bytes());
        let merged = self.in_flight.take().map_or(Ok(()), |(states, indices, total)| {
            self.sketch.merge(&states, Groups::Each { indices: &indices, total })
        });
        merged
            .and_then(|()| step(self.sketch.as_mut()))
            .map_err(|error| blame(&self.function, error))
    }

    fn emit<T>(
        &mut self,
        emit_to: EmitTo,
        read: impl FnOnce(&mut dyn Sketch, usize) -> Result<T>,
    ) -> Result<T> {
        let count = match emit_to {
            EmitTo::All => self.groups,
            EmitTo::First(count) => count,
        };
        let emitted = self.run(|sketch| read(sketch, count))?;
        self.groups = self.groups.saturating_sub(count);
        if self.groups == 0 {
            self.sketch = self.blank.get_mut().fork()?;
        } else {
            self.run(|sketch| sketch.forget(count))?;
        }
        Ok(emitted)
    }

    fn bytes(&self) -> usize {
        size_of::<Self>() + self.sketch.size() + self.blank.lock().size()
    }
}

impl Accumulator for SketchAccumulator {
    fn update_batch(&mut self, arguments: &[ArrayRef]) -> Result<()> {
        self.run(|sketch| sketch.update(arguments, Groups::One, None))
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.run(|sketch| sketch.merge(states, Groups::One))
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        self.run(|sketch| sketch.state(1))?.iter().map(scalar).collect()
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        scalar(&self.run(|sketch| sketch.result(1))?)
    }

    fn size(&self) -> usize {
        self.peak.max(self.bytes())
    }
}

impl GroupsAccumulator for SketchAccumulator {
    fn update_batch(
        &mut self,
        arguments: &[ArrayRef],
        indices: &[usize],
        filter: Option<&BooleanArray>,
        total: usize,
    ) -> Result<()> {
        self.groups = total;
        self.run(|sketch| sketch.update(arguments, Groups::Each { indices, total }, filter))
    }

    fn merge_batch(&mut self, states: &[ArrayRef], indices: &[usize], total: usize) -> Result<()> {
        self.groups = total;
        self.run(|_| Ok(()))?;
        self.in_flight = Some((states.to_vec(), indices.to_vec(), total));
        Ok(())
    }

    fn state(&mut self, emit_to: EmitTo) -> Result<Vec<ArrayRef>> {
        self.emit(emit_to, |sketch, count| sketch.state(count))
    }

    fn evaluate(&mut self, emit_to: EmitTo) -> Result<ArrayRef> {
        self.emit(emit_to, |sketch, count| sketch.result(count))
    }

    fn convert_to_state(
        &self,
        arguments: &[ArrayRef],
        filter: Option<&BooleanArray>,
    ) -> Result<Vec<ArrayRef>> {
        let total = arguments[0].len();
        let indices: Vec<usize> = (0..total).collect();
        let mut sketch = self.blank.lock().fork()?;
        let groups = Groups::Each { indices: &indices, total };
        let state = sketch.update(arguments, groups, filter).and_then(|()| sketch.state(total));
        state.map_err(|error| blame(&self.function, error))
    }

    fn size(&self) -> usize {
        self.bytes()
    }
}
