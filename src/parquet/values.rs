//! Copies some of a page's values out of their encoding, in the plain one.

use std::ops::Range;

use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::parquet::basic::Encoding;

use super::body::PageBody;
use super::delta::Deltas;
use super::fault::{Fault, Result, require};
use super::file_bytes::reserve;
use super::runs::Runs;

/// The values become one page, whose size has 31 bits.
const MAX_BYTES: usize = 1 << 30;

/// The width of a value in the plain encoding.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Width {
    Bit,
    Bytes(usize),
    /// Four bytes of length, and then that many.
    Prefixed,
}

/// Bytes that count against the memory pool, and that fit in a page.
pub struct Buffer {
    pub bytes: Vec<u8>,
    pub memory: MemoryReservation,
}

impl Buffer {
    pub fn new(pool: &MemoryReservation) -> Self {
        Self { bytes: vec![], memory: pool.new_empty() }
    }

    #[inline]
    pub fn reserve(&mut self, more: usize) -> Result<()> {
        match self.bytes.len().saturating_add(more) {
            ..=MAX_BYTES => reserve(&mut self.bytes, more, &self.memory),
            _ => Err(Fault::Declined("the rows of one task take over 1 GiB")),
        }
    }

    #[inline]
    pub fn push(&mut self, bytes: &[u8]) -> Result<()> {
        self.reserve(bytes.len()).map(|()| self.bytes.extend_from_slice(bytes))
    }

    #[inline]
    pub fn repeat(&mut self, byte: u8, times: usize) -> Result<()> {
        self.reserve(times).map(|()| self.bytes.resize(self.bytes.len() + times, byte))
    }
}

/// A forward-only cursor over plain values. The value `index` is at the byte `position`.
pub struct Plain {
    width: Width,
    index: usize,
    position: usize,
}

impl Plain {
    pub fn new(width: Width, start: usize) -> Self {
        Self { width, index: 0, position: start }
    }

    /// The byte at which a value starts.
    #[inline]
    fn seek(&mut self, body: &mut PageBody, index: usize) -> Result<usize> {
        match self.width {
            Width::Bit => Ok(self.position + index / 8),
            Width::Bytes(width) => Ok(index.saturating_mul(width).saturating_add(self.position)),
            Width::Prefixed => {
                for _ in self.index..index {
                    self.position =
                        self.position.saturating_add(4 + body.length_at(self.position)?);
                }
                self.index = index;
                Ok(self.position)
            }
        }
    }

    /// Appends these values, with a byte for each Boolean.
    #[inline]
    pub fn copy(
        &mut self,
        body: &mut PageBody,
        mut values: Range<usize>,
        to: &mut Buffer,
    ) -> Result<()> {
        if let Width::Bytes(width) = self.width {
            let start = self.seek(body, values.start)?;
            return to.push(body.get(start, values.len().saturating_mul(width))?);
        }
        values.try_for_each(|index| {
            let start = self.seek(body, index)?;
            if self.width == Width::Bit {
                return to.push(&[body.get(start, 1)?[0] >> (index % 8) & 1]);
            }
            let length = 4 + body.length_at(start)?;
            (self.index, self.position) = (index + 1, start + length);
            to.push(body.get(start, length)?)
        })
    }
}

/// The values of one page, which start at the byte `start` of its body.
pub struct PageValues<'a, 'b> {
    pub body: &'a mut PageBody<'b>,
    pub start: usize,
    pub width: Width,
    /// The indices of those to copy, ascending.
    pub wanted: &'a [Range<usize>],
}

impl PageValues<'_, '_> {
    pub fn indices(&self) -> impl Iterator<Item = usize> + use<'_> {
        self.wanted.iter().flat_map(Range::clone)
    }

    /// Appends the wanted values, unless they are in a dictionary.
    pub fn copy(self, encoding: Encoding, to: &mut Buffer) -> Result<()> {
        match (encoding, self.width) {
            (Encoding::PLAIN, width) => {
                let mut plain = Plain::new(width, self.start);
                self.wanted.iter().try_for_each(|values| plain.copy(self.body, values.clone(), to))
            }
            (Encoding::RLE, Width::Bit) => {
                let mut runs = Runs::new(self.start + 4..self.body.len(), 1)?;
                let mut indices = self.wanted.iter().flat_map(Range::clone);
                indices
                    .try_for_each(|index| to.push(&[u8::from(runs.value(self.body, index)? != 0)]))
            }
            (Encoding::BYTE_STREAM_SPLIT, Width::Bytes(width)) => self.copy_split(width, to),
            (Encoding::DELTA_BINARY_PACKED, Width::Bytes(width @ (4 | 8))) => {
                self.copy_integers(width, to)
            }
            (Encoding::DELTA_LENGTH_BYTE_ARRAY, Width::Prefixed) => self.copy_by_lengths(to),
            (Encoding::DELTA_BYTE_ARRAY, Width::Prefixed | Width::Bytes(_)) => {
                self.copy_by_prefixes(to)
            }
            _ => Err(Fault::Damaged("a page's encoding does not fit its type")),
        }
    }

    fn last(&self) -> usize {
        self.wanted.last().map_or(0, |values| values.end)
    }

    /// The page holds every value's first byte, then every value's second, and so on.
    fn copy_split(self, width: usize, to: &mut Buffer) -> Result<()> {
        let bytes = self.body.len().saturating_sub(self.start);
        let (count, first) = (bytes / width, to.bytes.len());
        require(
            bytes.is_multiple_of(width) && self.last() <= count,
            "a page holds fewer values than its header says",
        )?;
        to.repeat(0, self.indices().count() * width)?;
        for byte in 0..width {
            let mut targets = to.bytes[first..].chunks_exact_mut(width);
            for values in self.wanted {
                let stream =
                    self.body.get(self.start + byte * count + values.start, values.len())?;
                stream.iter().zip(&mut targets).for_each(|(own, value)| value[byte] = *own);
            }
        }
        Ok(())
    }

    fn copy_integers(self, width: usize, to: &mut Buffer) -> Result<()> {
        let mut integers = Deltas::new(self.body, self.start)?;
        for values in self.wanted {
            integers.until(self.body, values.start, |_| ())?;
            to.reserve(values.len() * width)?;
            integers.until(self.body, values.end, |own| {
                to.bytes.extend_from_slice(&own.to_le_bytes()[..width])
            })?;
        }
        Ok(())
    }

    /// The page holds all the lengths, and then all the bytes.
    fn copy_by_lengths(self, to: &mut Buffer) -> Result<()> {
        let (mut lengths, memory) = (Deltas::new(self.body, self.start)?, to.memory.new_empty());
        let (mut found, mut offset) = (vec![], 0u64);
        reserve(&mut found, self.indices().count(), &memory)?;
        for values in self.wanted {
            lengths.until(self.body, values.start, |length| offset += u64::from(length as u32))?;
            lengths.until(self.body, values.end, |length| {
                found.push((offset, length as u32));
                offset += u64::from(length as u32);
            })?;
        }
        let start = lengths.end(self.body)?;
        found.into_iter().try_for_each(|(offset, length)| {
            let offset = start.saturating_add(offset.try_into().unwrap_or(usize::MAX));
            to.push(&length.to_le_bytes())?;
            to.push(self.body.get(offset, length as usize)?)
        })
    }

    /// Each value is the start of the one before, and then some bytes of its own.
    fn copy_by_prefixes(self, to: &mut Buffer) -> Result<()> {
        let (mut position, memory, mut lengths) =
            (self.start, to.memory.new_empty(), [vec![], vec![]]);
        for all in &mut lengths {
            let mut integers = Deltas::new(self.body, position)?;
            reserve(all, self.last(), &memory)?;
            integers.until(self.body, self.last(), |length| all.push(length as u32))?;
            position = integers.end(self.body)?;
        }
        let (mut value, mut wanted) =
            (Buffer::new(&memory), self.wanted.iter().flat_map(Range::clone).peekable());
        for (index, (shared, own)) in lengths[0].iter().zip(&lengths[1]).enumerate() {
            require(
                *shared as usize <= value.bytes.len(),
                "a value shares more than the one before has",
            )?;
            value.bytes.truncate(*shared as usize);
            value.push(self.body.get(position, *own as usize)?)?;
            position += *own as usize;
            if wanted.next_if_eq(&index).is_some() {
                match self.width {
                    Width::Bytes(width) => {
                        require(value.bytes.len() == width, "a value has the wrong length")?
                    }
                    _ => to.push(&(value.bytes.len() as u32).to_le_bytes())?,
                }
                to.push(&value.bytes)?;
            }
        }
        Ok(())
    }
}
