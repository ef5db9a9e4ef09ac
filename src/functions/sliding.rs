//! Accumulators for window frames whose start moves.

use datafusion::arrow::array::{Array, ArrayRef, UInt32Array};
use datafusion::arrow::compute::concat;
use datafusion::common::{Result, ScalarValue, internal_err};
use datafusion::logical_expr::Accumulator;

use super::accumulators::scalar;
use super::blame;
use crate::columns::layout::take_plain;
use crate::sampler::or_frame::OrFrame;
use crate::sampler::or_shape::Shape;
use crate::sketch::format::write_or_states;
use crate::sketch::or_count::Bits;
use crate::sketch::{Groups, Sketch};

/// A frame mostly grows by single rows, and an array of one row is nearly all overhead.
const PIECES_TO_JOIN: usize = 256;

fn join(pieces: &[Vec<ArrayRef>]) -> Result<Vec<ArrayRef>> {
    let column = |index: usize| {
        concat(&pieces.iter().map(|piece| piece[index].as_ref()).collect::<Vec<_>>())
    };
    Ok((0..pieces.first().map_or(0, Vec::len)).map(column).collect::<Result<_, _>>()?)
}

/// An accumulator for a sliding frame, which it holds as a queue of two parts.
///
/// New rows join the back's sketch. Old rows leave the front, which keeps sketches of its last
/// half, its last three quarters, and so on. A step therefore costs O(1) sketches and O(log frame)
/// rows on average, and no sketch ever has to remove a row.
#[derive(Debug)]
pub struct SlidingSketch {
    function: String,
    blank: Box<dyn Sketch>,
    front: Vec<ArrayRef>,
    /// The rows of `front` that have left.
    gone: usize,
    /// Sketches of `front` from a row to its end, the earliest row last.
    suffixes: Vec<(usize, Box<dyn Sketch>)>,
    /// Copies of the newer rows. A slice would keep its whole batch alive.
    back: Vec<Vec<ArrayRef>>,
    /// How many of the first pieces of `back` have been joined from smaller ones.
    joined: usize,
    back_sketch: Box<dyn Sketch>,
}

impl SlidingSketch {
    pub fn new(function: &str, mut blank: Box<dyn Sketch>) -> Result<Self> {
        let back_sketch = blank.fork()?;
        Ok(Self {
            function: function.into(),
            blank,
            front: vec![],
            gone: 0,
            suffixes: vec![],
            back: vec![],
            joined: 0,
            back_sketch,
        })
    }

    fn front_rows(&self) -> usize {
        self.front.first().map_or(0, |column| column.len())
    }

    fn turn_over(&mut self) -> Result<()> {
        self.gone -= self.front_rows();
        self.front = join(&std::mem::take(&mut self.back))?;
        self.joined = 0;
        self.suffixes = vec![(self.front_rows(), self.blank.fork()?)];
        self.back_sketch = self.blank.fork()?;
        Ok(())
    }

    fn frame(&mut self) -> Result<ArrayRef> {
        if self.gone >= self.front_rows() {
            return self.back_sketch.result(1);
        }
        self.suffixes.retain(|(start, _)| *start >= self.gone);
        while let Some((start, suffix)) = self.suffixes.last_mut() {
            let mut sketch = suffix.fork()?;
            if *start == self.gone {
                sketch.merge(&self.back_sketch.state(1)?, Groups::One)?;
                return sketch.result(1);
            }
            let middle = self.gone.midpoint(*start);
            let rows: Vec<_> =
                self.front.iter().map(|column| column.slice(middle, *start - middle)).collect();
            sketch.update(&rows, Groups::One, None)?;
            self.suffixes.push((middle, sketch));
        }
        internal_err!("a window frame gave back more rows than it took")
    }
}

impl Accumulator for SlidingSketch {
    fn update_batch(&mut self, arguments: &[ArrayRef]) -> Result<()> {
        let all = UInt32Array::from_iter_values(0..arguments[0].len() as u32);
        self.back
            .push(arguments.iter().map(|column| take_plain(column, &all)).collect::<Result<_>>()?);
        if self.back.len() - self.joined >= PIECES_TO_JOIN {
            let pieces = self.back.split_off(self.joined);
            self.back.push(join(&pieces)?);
            self.joined += 1;
        }
        self.back_sketch
            .update(arguments, Groups::One, None)
            .map_err(|error| blame(&self.function, error))
    }

    fn retract_batch(&mut self, arguments: &[ArrayRef]) -> Result<()> {
        self.gone += arguments[0].len();
        if self.gone > self.front_rows() { self.turn_over() } else { Ok(()) }
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        scalar(&self.frame().map_err(|error| blame(&self.function, error))?)
    }

    fn size(&self) -> usize {
        let sketches =
            self.suffixes.iter().map(|(_, sketch)| sketch).chain([&self.blank, &self.back_sketch]);
        size_of::<Self>()
            + sketches.map(|sketch| sketch.size()).sum::<usize>()
            + self
                .back
                .iter()
                .flatten()
                .chain(&self.front)
                .map(Array::get_array_memory_size)
                .sum::<usize>()
            + self.back.capacity() * size_of::<Vec<ArrayRef>>()
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        no_partial_state()
    }

    fn merge_batch(&mut self, _: &[ArrayRef]) -> Result<()> {
        no_partial_state()
    }
}

fn no_partial_state<T>() -> Result<T> {
    internal_err!("a sliding window frame has no partial state")
}

/// An accumulator for an OR count over a sliding frame. [`SlidingSketch`] would copy the sample for
/// each row, and this sample can be as large as the frame.
#[derive(Debug)]
pub struct SlidingOrCount {
    function: String,
    shape: Shape,
    gives_state: bool,
    frame: OrFrame,
}

impl SlidingOrCount {
    pub fn new(function: &str, shape: Shape, gives_state: bool) -> Self {
        Self { function: function.into(), shape, gives_state, frame: OrFrame::new(shape) }
    }

    fn apply(&mut self, arguments: &[ArrayRef], change: fn(&mut OrFrame, u64)) -> Result<()> {
        let bits = Bits::read(&arguments[0], &arguments[1], None)
            .map_err(|error| blame(&self.function, error))?;
        bits.for_each_one(|position| change(&mut self.frame, position));
        Ok(())
    }
}

impl Accumulator for SlidingOrCount {
    fn update_batch(&mut self, arguments: &[ArrayRef]) -> Result<()> {
        self.apply(arguments, OrFrame::add)
    }

    fn retract_batch(&mut self, arguments: &[ArrayRef]) -> Result<()> {
        self.apply(arguments, OrFrame::remove)
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        if !self.gives_state {
            return Ok(self.frame.estimate().into());
        }
        let (samples, positions) = self.frame.samples();
        scalar(&write_or_states(&[Some(self.shape)], &samples, positions)?)
    }

    fn size(&self) -> usize {
        size_of::<Self>() + self.frame.allocated_bytes()
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        no_partial_state()
    }

    fn merge_batch(&mut self, _: &[ArrayRef]) -> Result<()> {
        no_partial_state()
    }
}
