//! Integers that are stored as bit-packed differences, as far as the last one that is needed. The
//! `parquet` crate's decoder needs the whole page, which for DuckDB is the whole column chunk.

use super::body::PageBody;
use super::fault::{Result, require};
use super::runs::word;
use super::thrift::from_zigzag;

const NOT_DELTAS: &str = "a page is not in the delta encoding";
/// Writers use a few hundred.
const MAX_BLOCK_VALUES: u64 = 1 << 20;

/// A forward-only cursor over values in the encoding `DELTA_BINARY_PACKED`.
///
/// The values come in blocks, each with a least difference and a width for each of its miniblocks.
pub struct Deltas {
    count: usize,
    per_miniblock: usize,
    /// The values that have been passed, and the latest of them or else the first of all.
    passed: usize,
    value: i64,
    least: i64,
    widths: Vec<u8>,
    next_miniblock: usize,
    /// The current miniblock's first byte and width, and how many of its values have been passed.
    start: usize,
    width: usize,
    used: usize,
    /// The byte after the current miniblock.
    end: usize,
}

impl Deltas {
    pub fn new(body: &mut PageBody, mut start: usize) -> Result<Self> {
        let (per_block, miniblocks) = (body.varint(&mut start)?, body.varint(&mut start)?);
        let (count, first) = (body.varint(&mut start)?, body.varint(&mut start)?);
        let is_even = (1..=per_block).contains(&miniblocks) && per_block <= MAX_BLOCK_VALUES;
        require(
            is_even && per_block % (8 * miniblocks) == 0 && count <= u32::MAX.into(),
            NOT_DELTAS,
        )?;
        let per_miniblock = (per_block / miniblocks) as usize;
        Ok(Self {
            count: count as usize,
            per_miniblock,
            passed: 0,
            value: from_zigzag(first),
            least: 0,
            widths: vec![0; miniblocks as usize],
            next_miniblock: miniblocks as usize,
            start,
            width: 0,
            used: per_miniblock,
            end: start,
        })
    }

    fn next_miniblock(&mut self, body: &mut PageBody) -> Result<()> {
        let miniblocks = self.widths.len();
        if self.next_miniblock == miniblocks {
            self.least = from_zigzag(body.varint(&mut self.end)?);
            self.widths.copy_from_slice(body.get(self.end, miniblocks)?);
            (self.end, self.next_miniblock) = (self.end + miniblocks, 0);
        }
        (self.start, self.width, self.used) =
            (self.end, self.widths[self.next_miniblock].into(), 0);
        self.end += self.per_miniblock / 8 * self.width;
        self.next_miniblock += 1;
        require(self.width <= 64, NOT_DELTAS)
    }

    /// Calls `visit` with each value from the next one until the one of index `end`. The low 32
    /// bits are right for a column of that width too.
    #[inline(always)]
    pub fn until(
        &mut self,
        body: &mut PageBody,
        end: usize,
        mut visit: impl FnMut(i64),
    ) -> Result<()> {
        require(end <= self.count, "a page holds fewer values than its header says")?;
        if self.passed == 0 && end > 0 {
            visit(self.value);
            self.passed = 1;
        }
        while self.passed < end {
            if self.used == self.per_miniblock {
                self.next_miniblock(body)?;
            }
            let Self { width, least, mut value, .. } = *self;
            let wanted = self.used..self.per_miniblock.min(self.used + end - self.passed);
            // Bytes beyond the last value let each load take a whole word.
            let needed = (wanted.end * width).div_ceil(8);
            let length = (needed + 8).min(body.len().saturating_sub(self.start)).max(needed);
            let bytes = body.get(self.start, length)?;
            let mask = u64::MAX.checked_shr(64 - width as u32).unwrap_or(0);
            for index in wanted.clone() {
                let (byte, bit) = (index * width / 8, index * width % 8);
                let mut difference = word(&bytes[byte..]) >> bit;
                if width > 56 && width + bit > 64 {
                    difference |= u64::from(bytes[byte + 8]) << (64 - bit);
                }
                value = value.wrapping_add(least.wrapping_add((difference & mask) as i64));
                visit(value);
            }
            (self.value, self.used, self.passed) = (value, wanted.end, self.passed + wanted.len());
        }
        Ok(())
    }

    /// The byte after the last value. It unpacks nothing to find it.
    pub fn end(mut self, body: &mut PageBody) -> Result<usize> {
        let mut left =
            self.count.saturating_sub(self.passed.max(1) + self.per_miniblock - self.used);
        while left > 0 {
            self.next_miniblock(body)?;
            left = left.saturating_sub(self.per_miniblock);
        }
        Ok(self.end)
    }
}
