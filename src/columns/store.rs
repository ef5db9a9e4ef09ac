//! The values that samples keep, copied out of the batches that brought them.

use datafusion::arrow::array::*;
use datafusion::arrow::buffer::Buffer;
use datafusion::arrow::compute::{interleave, take};
use datafusion::arrow::datatypes::*;
use datafusion::common::Result;

use super::layout::{convert, decode, plain_type};

/// A store of copied values, which hands out a 64-bit slot for each.
///
/// A primitive of up to 8 bytes is its own slot, so it needs no storage and must not be NULL. Any
/// other value is a row of a chunk, and stays until [`Self::compact`].
#[derive(Clone, Debug)]
pub struct ValueStore {
    plain: DataType,
    inline_width: Option<usize>,
    chunks: Vec<ArrayRef>,
    rows: usize,
    bytes: usize,
}

fn widen<T: ArrowNativeType + Into<u64>>(data: &ArrayData, rows: &[u32]) -> Vec<u64> {
    let values = data.buffer::<T>(0);
    rows.iter().map(|row| values[*row as usize].into()).collect()
}

fn narrow<T: ArrowNativeType>(slots: Vec<u64>, cast: impl Fn(u64) -> T) -> Buffer {
    Buffer::from_vec(slots.iter().map(|slot| cast(*slot)).collect())
}

/// Copies `rows` into as many arrays as it takes. An array holds at most 2 GiB of text, and any one
/// value fits, so a copy that fails is made again in halves.
fn in_parts<T>(rows: &[T], copy: &impl Fn(&[T]) -> Result<ArrayRef>) -> Result<Vec<ArrayRef>> {
    if rows.is_empty() {
        return Ok(vec![]);
    }
    match copy(rows) {
        Err(_) if rows.len() > 1 => {
            let (first, second) = rows.split_at(rows.len() / 2);
            Ok([in_parts(first, copy)?, in_parts(second, copy)?].concat())
        }
        copied => Ok(vec![copied?]),
    }
}

impl ValueStore {
    pub fn new(value_type: &DataType) -> Self {
        let plain = plain_type(value_type);
        // A day-time interval is 8 bytes wide, but aligned to 4.
        let aligned = plain != DataType::Interval(IntervalUnit::DayTime);
        let inline_width = plain.primitive_width().filter(|width| *width <= 8 && aligned);
        Self { plain, inline_width, chunks: vec![], rows: 0, bytes: 0 }
    }

    /// Copies these rows in, and returns their slots.
    pub fn add(&mut self, values: &dyn Array, rows: &[u32]) -> Result<Vec<u64>> {
        if rows.is_empty() {
            return Ok(vec![]);
        }
        let taken = || take(values, &UInt32Array::from(rows.to_vec()), None);
        match self.inline_width {
            None => {
                let copy = |rows: &[u32]| {
                    convert(&take(values, &UInt32Array::from(rows.to_vec()), None)?, &self.plain)
                };
                let chunks = in_parts(rows, &copy)?;
                Ok(self.push_chunks(chunks))
            }
            Some(_) if values.data_type() != &self.plain => {
                let decoded = convert(&decode(&taken()?)?, &self.plain)?;
                self.add(&decoded, &(0..rows.len() as u32).collect::<Vec<_>>())
            }
            Some(1) => Ok(widen::<u8>(&values.to_data(), rows)),
            Some(2) => Ok(widen::<u16>(&values.to_data(), rows)),
            Some(4) => Ok(widen::<u32>(&values.to_data(), rows)),
            Some(_) => Ok(widen::<u64>(&values.to_data(), rows)),
        }
    }

    fn push_chunks(&mut self, chunks: Vec<ArrayRef>) -> Vec<u64> {
        let mut slots = Vec::with_capacity(chunks.iter().map(|chunk| chunk.len()).sum());
        for mut chunk in chunks {
            chunk.shrink_to_fit();
            let first = (self.chunks.len() as u64) << 32;
            slots.extend(first..first + chunk.len() as u64);
            self.rows += chunk.len();
            self.bytes += chunk.get_array_memory_size();
            self.chunks.push(chunk);
        }
        slots
    }

    /// Like [`Self::gather`], in as many arrays as it takes.
    pub fn gather_in_parts(&self, slots: &[u64]) -> Result<Vec<ArrayRef>> {
        in_parts(slots, &|slots| self.gather(slots.to_vec()))
    }

    /// The values in these slots, in their [`plain_type`].
    pub fn gather(&self, slots: Vec<u64>) -> Result<ArrayRef> {
        if slots.is_empty() {
            return Ok(new_empty_array(&self.plain));
        }
        let data = ArrayData::builder(self.plain.clone()).len(slots.len());
        let buffer = match self.inline_width {
            None => {
                let chunks: Vec<&dyn Array> = self.chunks.iter().map(AsRef::as_ref).collect();
                let indices: Vec<_> = slots
                    .iter()
                    .map(|slot| ((slot >> 32) as usize, *slot as u32 as usize))
                    .collect();
                return Ok(interleave(&chunks, &indices)?);
            }
            Some(1) => narrow(slots, |slot| slot as u8),
            Some(2) => narrow(slots, |slot| slot as u16),
            Some(4) => narrow(slots, |slot| slot as u32),
            Some(_) => Buffer::from_vec(slots),
        };
        Ok(make_array(data.add_buffer(buffer).build()?))
    }

    /// Whether compacting would pay, given how many slots are still in use.
    pub fn is_wasteful(&self, in_use: usize) -> bool {
        self.rows > 2 * in_use || self.chunks.len() > 16 + in_use / 16
    }

    /// Keeps only the values in these slots, and returns their new slots.
    pub fn compact(&mut self, slots: Vec<u64>) -> Result<Vec<u64>> {
        if self.inline_width.is_some() {
            return Ok(slots);
        }
        let kept = self.gather_in_parts(&slots)?;
        (self.chunks, self.rows, self.bytes) = (vec![], 0, 0);
        Ok(self.push_chunks(kept))
    }

    /// The values stored, those no longer in use included.
    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn allocated_bytes(&self) -> usize {
        self.bytes + self.chunks.capacity() * size_of::<ArrayRef>()
    }
}
