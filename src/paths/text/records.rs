//! Cuts delimited text into cells, as Arrow's reader does, but with no copy.
//!
//! It only surveys a file, and so must be several times faster than the reader that follows it. Unlike
//! the `csv` crate it also knows a quote after spaces, as in `a, "b, c"`.

use std::borrow::Cow;

use crate::sampler::masks::Mask;
use crate::sampler::vectorized;

#[inline(always)]
pub fn is_space(byte: &u8) -> bool {
    matches!(byte, b' ' | b'\t')
}

#[derive(Clone, Copy, Debug)]
pub struct Cell<'a> {
    /// All that is between two separators.
    pub raw: &'a [u8],
    pub is_quoted: bool,
}

impl<'a> Cell<'a> {
    #[inline(always)]
    pub fn is_padded(&self) -> bool {
        self.raw.first().is_some_and(is_space) | self.raw.last().is_some_and(is_space)
    }

    /// Without the spaces and the quotes around it, but with its inner quotes still doubled.
    #[inline(always)]
    pub fn core(&self) -> &'a [u8] {
        let trimmed = if self.is_padded() { self.raw.trim_ascii() } else { self.raw };
        match trimmed {
            [b'"', inner @ .., b'"'] if self.is_quoted => inner,
            _ => trimmed,
        }
    }

    /// Its value, without the spaces around it.
    pub fn text(&self) -> Cow<'a, [u8]> {
        if !self.is_quoted || !self.core().contains(&b'"') {
            return self.core().into();
        }
        let (mut text, mut bytes) = (vec![], self.raw.trim_ascii()[1..].iter().copied().peekable());
        while let Some(byte) = bytes.next() {
            if byte == b'"' && bytes.next_if_eq(&b'"').is_none() {
                break;
            }
            text.push(byte);
        }
        text.extend(bytes);
        text.into()
    }
}

vectorized! {
    /// Bytes are compared 32 at a time only if the answers are bytes too. A product then packs eight.
    fn marks_of(bytes: &[u8], separator: u8) -> Mask {
        let (blocks, rest) = bytes.as_chunks::<64>();
        let mut last = [b'0'; 64];
        last[..rest.len()].copy_from_slice(rest);
        let mut marks = Mask::with_capacity(blocks.len() + 1);
        for block in blocks.iter().chain([&last]) {
            let (mut found, mut word) = ([0; 64], 0);
            for (found, &byte) in found.iter_mut().zip(block) {
                *found = u8::from((byte == separator) | (byte == b'\n') | (byte == b'\r') | (byte == b'"'));
            }
            for (at, eight) in found.as_chunks::<8>().0.iter().enumerate() {
                word |= u64::from_le_bytes(*eight).wrapping_mul(0x0102_0408_1020_4080) >> 56 << (8 * at);
            }
            marks.push(word);
        }
        marks
    }
}

pub struct Records<'a> {
    pub bytes: &'a [u8],
    /// The separators, quotes and line ends.
    marks: Mask,
    pub separator: u8,
    is_last: bool,
    /// Where the latest record starts, and where it ends.
    pub start: usize,
    pub end: usize,
    pub cells: Vec<Cell<'a>>,
    pub has_quoted_line_break: bool,
}

impl<'a> Records<'a> {
    pub fn new(bytes: &'a [u8], separator: u8, is_last: bool) -> Self {
        let marks = marks_of(bytes, separator);
        let (start, end, cells) = (0, 0, vec![]);
        Self { bytes, marks, separator, is_last, start, end, cells, has_quoted_line_break: false }
    }

    /// The first mark at or after `from`, or the end.
    #[inline(always)]
    pub fn next_mark(&self, mut from: usize) -> usize {
        while let Some(word) = self.marks.get(from / 64) {
            match word >> (from % 64) {
                0 => from = (from | 63) + 1,
                rest => return from + rest.trailing_zeros() as usize,
            }
        }
        self.bytes.len()
    }

    /// The place after the quote that closes the one at `open`.
    #[inline(always)]
    pub fn after_quotes(&mut self, open: usize) -> Option<usize> {
        let mut at = open;
        loop {
            at = self.next_mark(at + 1);
            match *self.bytes.get(at)? {
                b'"' if self.bytes.get(at + 1) == Some(&b'"') => at += 1,
                b'"' => return Some(at + 1),
                byte => self.has_quoted_line_break |= byte != self.separator,
            }
        }
    }

    /// Where the next line that is not empty starts.
    #[inline(always)]
    pub fn next_start(&self) -> usize {
        let mut at = self.end;
        while let Some(b'\n' | b'\r') = self.bytes.get(at) {
            at += 1;
        }
        at
    }

    /// Takes a record's cells up to its first quote. Gives where it ends, or else the next cell's start.
    #[inline(always)]
    fn plain_cells(&mut self) -> Result<usize, usize> {
        let (mut first, mut index) = (self.start, self.start / 64);
        let mut word = self.marks[index] & (u64::MAX << (first % 64));
        loop {
            while word == 0 {
                index += 1;
                word = *self.marks.get(index).ok_or(first)?;
            }
            let at = index * 64 + word.trailing_zeros() as usize;
            word &= word - 1;
            let mark = *self.bytes.get(at).filter(|mark| **mark != b'"').ok_or(first)?;
            self.cells.push(Cell { raw: &self.bytes[first..at], is_quoted: false });
            if mark != self.separator {
                return Ok(at);
            }
            first = at + 1;
        }
    }

    /// Moves to the next line that is not empty. False if no whole record is left: `end` is then
    /// where the unfinished one starts.
    #[inline(always)]
    pub fn advance(&mut self) -> bool {
        self.end = self.next_start();
        if self.end == self.bytes.len() {
            return false;
        }
        self.start = self.end;
        self.cells.clear();
        let mut first = match self.plain_cells() {
            Ok(end) => {
                self.end = end;
                return true;
            }
            Err(first) => first,
        };
        loop {
            let (mut at, mut is_quoted) = (self.next_mark(first), false);
            if self.bytes.get(at) == Some(&b'"') {
                is_quoted = self.bytes[first..at].iter().all(is_space);
                let Some(after) = (if is_quoted { self.after_quotes(at) } else { Some(at) }) else {
                    return false;
                };
                // Any further quote is plain text.
                at = self.next_mark(after);
                while self.bytes.get(at) == Some(&b'"') {
                    at = self.next_mark(at + 1);
                }
            }
            self.cells.push(Cell { raw: &self.bytes[first..at], is_quoted });
            match self.bytes.get(at) {
                Some(byte) if *byte == self.separator => first = at + 1,
                None if !self.is_last => return false,
                _ => {
                    self.end = at;
                    return true;
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use datafusion::arrow::array::AsArray;
    use datafusion::arrow::csv::ReaderBuilder;
    use datafusion::arrow::datatypes::{DataType, Field, Schema};

    use super::*;
    use crate::sampler::random::derive;

    #[test]
    fn cells_are_those_that_arrow_reads() {
        let fields: Vec<_> = (0..100).map(|_| Field::new("", DataType::Utf8, true)).collect();
        let schema = Arc::new(Schema::new(fields));
        let mut compared = 0;
        for case in 0..1500 {
            let byte = |at| b"ab,,\"\"\n\r"[derive(case, at) as usize % 8];
            let text: Vec<u8> = (0..case % 150).map(byte).collect();
            let (mut records, mut ours) = (Records::new(&text, b',', true), vec![]);
            while records.advance() {
                let mut row: Vec<_> = records.cells.iter().map(|c| c.text().into_owned()).collect();
                row.resize(100, vec![]);
                ours.push(row);
            }
            let reader = ReaderBuilder::new(Arc::clone(&schema)).with_truncated_rows(true);
            let mut theirs = vec![];
            for batch in reader.with_batch_size(100).build(&text[..records.end]).unwrap() {
                let batch = batch.unwrap();
                for row in 0..batch.num_rows() {
                    let cells = batch.columns().iter().map(|c| c.as_string::<i32>().value(row));
                    theirs.push(cells.map(|cell| cell.as_bytes().to_vec()).collect::<Vec<_>>());
                }
            }
            assert_eq!(ours, theirs, "{:?}", String::from_utf8_lossy(&text));
            compared += ours.len();
        }
        assert!(compared > 5000, "{compared}");
    }
}
