//! Finds rows among the repetition levels of a page of lists.
//!
//! A page has a *slot* for each item, and for each NULL or empty list. A row starts at each slot
//! whose level is 0, and may go on into the next page.

use std::ops::Range;

use prost::encoding::decode_varint;

use super::fault::{Fault, Result, require};
use super::file_bytes::reserve;
use super::runs::word;
use super::values::Buffer;

const TOO_FEW: &str = "a page holds fewer levels than its header says";

/// The number of clear bits in each byte.
const ZEROS: [u8; 256] = {
    let (mut zeros, mut byte) = ([0; 256], 0);
    while byte < 256 {
        zeros[byte] = (byte as u8).count_zeros() as u8;
        byte += 1;
    }
    zeros
};

/// A walk through one page's levels, which notes the slots of the wanted rows.
pub struct RowWalk<'a> {
    /// The wanted rows that have not started yet, ascending.
    pub wanted: &'a [u32],
    /// How many of the chunk's rows have started.
    pub started: usize,
    /// Whether the latest of those is wanted.
    pub is_keeping: bool,
    /// The slots that are kept, and their levels.
    pub slots: &'a mut Vec<Range<usize>>,
    pub levels: &'a mut Buffer,
}

impl RowWalk<'_> {
    fn keep(&mut self, slots: Range<usize>, level: u8) -> Result<()> {
        self.levels.repeat(level, slots.len())?;
        match self.slots.last_mut() {
            Some(last) if last.end == slots.start => last.end = slots.end,
            _ => reserve(self.slots, 1, &self.levels.memory).map(|()| self.slots.push(slots))?,
        }
        Ok(())
    }

    /// Whether nothing is kept of slots in which this many rows start.
    #[inline(always)]
    fn passes(&self, rows: usize) -> bool {
        !self.is_keeping
            && self.wanted.first().is_none_or(|row| *row as usize >= self.started + rows)
    }

    /// Takes some slots that all have one level.
    #[inline(always)]
    fn take(&mut self, slots: Range<usize>, level: u8) -> Result<()> {
        if level > 0 {
            return if self.is_keeping { self.keep(slots, level) } else { Ok(()) };
        }
        let first = self.started;
        (self.started, self.is_keeping) = (first + slots.len(), false);
        while let Some(&row) = self.wanted.first().filter(|row| (**row as usize) < self.started) {
            let slot = slots.start + (row as usize - first);
            self.keep(slot..slot + 1, 0)?;
            (self.wanted, self.is_keeping) = (&self.wanted[1..], slot + 1 == slots.end);
        }
        Ok(())
    }

    /// Passes the runs of a list that is in no other, up to one that may hold a wanted row or is of
    /// an unusual form. Long lists, such as embeddings, spend nearly all their time here.
    #[inline(always)]
    fn pass_short_runs<'b>(
        &mut self,
        mut bytes: &'b [u8],
        mut slot: usize,
        count: usize,
    ) -> (&'b [u8], usize) {
        let (mut started, next) =
            (self.started, self.wanted.first().map_or(usize::MAX, |row| *row as usize));
        loop {
            // One packed group of eight, or a run of ones whose length takes one or two bytes.
            let (rows, slots, rest) = match bytes {
                [3, packed, rest @ ..] => (ZEROS[usize::from(*packed)], 8, rest),
                [low @ 0..0x80, 1, rest @ ..] if low & 1 == 0 => (0, usize::from(low >> 1), rest),
                [low @ 0x80..=0xff, high @ 0..0x80, 1, rest @ ..] if low & 1 == 0 => {
                    (0, usize::from(low >> 1 & 0x3f) | usize::from(*high) << 6, rest)
                }
                _ => break,
            };
            if started + usize::from(rows) > next || slot + slots > count {
                break;
            }
            (bytes, slot, started) = (rest, slot + slots, started + usize::from(rows));
        }
        self.started = started;
        (bytes, slot)
    }

    /// Walks `count` levels of at most `max_level`, which is not 0. Returns whether the first is 0.
    pub fn through(&mut self, mut bytes: &[u8], count: usize, max_level: u8) -> Result<bool> {
        let width = (u8::BITS - max_level.leading_zeros()) as usize;
        // The levels that fill whole bytes of a word, and a mask of the lowest bit of each.
        let per_word = 8 / width * 8;
        let lowest = (0..per_word).fold(0u64, |mask, level| mask | 1 << (level * width));
        let (mut slot, mut first) = (0, None);
        while slot < count {
            if first.is_some() && !self.is_keeping && width == 1 {
                (bytes, slot) = self.pass_short_runs(bytes, slot, count);
                if slot == count {
                    break;
                }
            }
            let header = decode_varint(&mut bytes).map_err(|_| Fault::Damaged(TOO_FEW))?;
            let length = usize::try_from(header >> 1).unwrap_or(usize::MAX);
            if header & 1 == 0 {
                let level = *bytes.split_off_first().ok_or(Fault::Damaged(TOO_FEW))?;
                let slots = slot..slot + length.min(count - slot);
                if !slots.is_empty() {
                    first.get_or_insert(level);
                    slot = slots.end;
                    self.take(slots, level)?;
                }
                continue;
            }
            let end = slot + length.saturating_mul(8).min(count - slot);
            require((end - slot) * width <= 8 * bytes.len(), TOO_FEW)?;
            while slot < end {
                let (levels, packed) = (per_word.min(end - slot), word(bytes));
                let level = |index: usize| (packed >> (index * width) & ((1 << width) - 1)) as u8;
                first.get_or_insert(level(0));
                let is_positive = (1..width).fold(packed, |any, bit| any | packed >> bit);
                let rows = (!is_positive & lowest & u64::MAX >> (64 - levels * width)).count_ones()
                    as usize;
                if self.passes(rows) {
                    self.started += rows;
                } else {
                    (0..levels).try_for_each(|index| {
                        self.take(slot + index..slot + index + 1, level(index))
                    })?;
                }
                (slot, bytes) = (slot + levels, &bytes[(levels * width).div_ceil(8)..]);
            }
        }
        Ok(first.is_none_or(|level| level == 0))
    }
}
