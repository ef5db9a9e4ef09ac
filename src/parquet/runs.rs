//! The format's mix of repeated and bit-packed runs, which holds levels, dictionary indices and
//! Booleans.

use std::ops::{ControlFlow, Range};

use datafusion::arrow::util::bit_chunk_iterator::UnalignedBitChunk;

use super::body::PageBody;
use super::fault::{Result, require};

#[derive(Clone, Copy)]
enum HybridRun {
    Repeated(u32),
    /// Its values start at this byte.
    Packed(usize),
}

/// A forward-only cursor over values in Parquet's RLE and bit-packing hybrid encoding. `run` holds
/// the values `values`, and the next run starts at the byte `bytes.start`.
pub struct Runs {
    bytes: Range<usize>,
    width: usize,
    values: Range<usize>,
    run: HybridRun,
}

/// The eight bytes that `bytes` start with, or all of them if they are fewer.
#[inline(always)]
pub fn word(bytes: &[u8]) -> u64 {
    match bytes.first_chunk() {
        Some(word) => u64::from_le_bytes(*word),
        None => bytes.iter().rev().fold(0, |word, byte| word << 8 | u64::from(*byte)),
    }
}

/// The `width` bits from the bit `first` of `bytes` on.
#[inline(always)]
fn bits(bytes: &[u8], first: usize, width: usize) -> u32 {
    (word(&bytes[first / 8..]) >> (first % 8) & ((1 << width) - 1)) as u32
}

impl Runs {
    pub fn new(bytes: Range<usize>, width: u8) -> Result<Self> {
        require(width <= 32, "a page has indices of over 32 bits")?;
        Ok(Self { bytes, width: width.into(), values: 0..0, run: HybridRun::Repeated(0) })
    }

    fn take<'a>(&mut self, body: &'a mut PageBody, length: usize) -> Result<&'a [u8]> {
        require(length <= self.bytes.len(), "a page holds fewer values than its header says")?;
        self.bytes.start += length;
        body.get(self.bytes.start - length, length)
    }

    fn next_run(&mut self, body: &mut PageBody) -> Result<()> {
        let (mut header, mut shift) = (0u64, 0);
        loop {
            let byte = self.take(body, 1)?[0];
            header |= u64::from(byte & 0x7f) << shift;
            shift += 7;
            if byte < 0x80 {
                break;
            }
            require(shift < 35, "a page has a run that is too long")?;
        }
        let count = usize::try_from(header >> 1).unwrap_or(usize::MAX);
        let (run, count) = if header & 1 == 1 {
            // A writer may leave out the padding of the last group of eight.
            let stored = count.saturating_mul(self.width).min(self.bytes.len());
            self.bytes.start += stored;
            let count =
                stored.saturating_mul(8).checked_div(self.width).unwrap_or(count.saturating_mul(8));
            (HybridRun::Packed(self.bytes.start - stored), count)
        } else {
            let width = self.width.div_ceil(8);
            (HybridRun::Repeated(bits(self.take(body, width)?, 0, 8 * width)), count)
        };
        (self.run, self.values) = (run, self.values.end..self.values.end.saturating_add(count));
        Ok(())
    }

    /// The bytes that hold these values of the current run, and the bit that the first starts at.
    fn packed<'a>(
        &self,
        body: &'a mut PageBody,
        start: usize,
        values: Range<usize>,
    ) -> Result<(&'a [u8], usize)> {
        let first = (values.start - self.values.start) * self.width;
        let length = (first % 8 + values.len() * self.width).div_ceil(8);
        Ok((body.get(start + first / 8, length)?, first % 8))
    }

    #[inline]
    pub fn value(&mut self, body: &mut PageBody, index: usize) -> Result<u32> {
        while index >= self.values.end {
            self.next_run(body)?;
        }
        match self.run {
            HybridRun::Repeated(value) => Ok(value),
            HybridRun::Packed(start) => {
                let (bytes, first) = self.packed(body, start, index..index + 1)?;
                Ok(bits(bytes, first, self.width))
            }
        }
    }

    /// Calls `visit` with each of these values and how often it is repeated, until `visit` breaks.
    #[inline]
    pub fn for_each(
        &mut self,
        body: &mut PageBody,
        mut values: Range<usize>,
        mut visit: impl FnMut(u32, usize) -> ControlFlow<()>,
    ) -> Result<()> {
        while !values.is_empty() {
            while values.start >= self.values.end {
                self.next_run(body)?;
            }
            let part = values.start..values.end.min(self.values.end);
            values.start = part.end;
            let flow = match self.run {
                HybridRun::Repeated(value) => visit(value, part.len()),
                HybridRun::Packed(_) if self.width == 0 => visit(0, part.len()),
                HybridRun::Packed(start) => {
                    let ((bytes, first), width) =
                        (self.packed(body, start, part.clone())?, self.width);
                    (0..part.len())
                        .try_for_each(|index| visit(bits(bytes, first + index * width, width), 1))
                }
            };
            if flow.is_break() {
                break;
            }
        }
        Ok(())
    }

    /// How many of these values equal `wanted`.
    pub fn count(
        &mut self,
        body: &mut PageBody,
        mut values: Range<usize>,
        wanted: u32,
    ) -> Result<usize> {
        let mut count = 0;
        while !values.is_empty() {
            while values.start >= self.values.end {
                self.next_run(body)?;
            }
            let part = values.start..values.end.min(self.values.end);
            values.start = part.end;
            if let (HybridRun::Packed(start), 1, 1) = (self.run, self.width, wanted) {
                let (bytes, first) = self.packed(body, start, part.clone())?;
                count += UnalignedBitChunk::new(bytes, first, part.len()).count_ones();
                continue;
            }
            self.for_each(body, part, |value, times| {
                count += usize::from(value == wanted) * times;
                ControlFlow::Continue(())
            })?;
        }
        Ok(count)
    }
}
