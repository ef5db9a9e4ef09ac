//! Cuts delimited text into cells, as Arrow's reader does, but with no copy.
//!
//! It only surveys a file, and so must be several times faster than the reader that follows it.
//! Unlike the `csv` crate it also knows a quote after spaces, as in `a, "b, c"`, and it keeps a
//! quote that encloses no value, as in `"Hello" she said`.

use std::borrow::Cow;

use crate::sampler::masks::Mask;
use crate::sampler::vectorized;

/// UTF-8 has neither of these bytes, so that no text matches them.
const NO_QUOTE: u8 = 0xff;
const PADDING: u8 = 0xfe;

#[inline(always)]
pub fn is_space(byte: &u8) -> bool {
    matches!(byte, b' ' | b'\t')
}

/// The length of the line break that `bytes` start with, if any.
pub fn line_break_bytes(bytes: &[u8]) -> usize {
    match bytes {
        [b'\r', b'\n', ..] => 2,
        [b'\r' | b'\n', ..] => 1,
        _ => 0,
    }
}

/// The characters that cut a file into cells.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Dialect {
    pub separator: u8,
    pub quote: Option<u8>,
    /// Inside quotes, it makes plain text of a quote, or of itself, that follows it.
    pub escape: Option<u8>,
}

impl Dialect {
    /// With the quotes of RFC 4180.
    pub fn usual(separator: u8) -> Self {
        Self { separator, quote: Some(b'"'), escape: None }
    }
}

/// One value of a record, as it is written.
#[derive(Clone, Copy, Debug)]
pub struct Cell<'a> {
    /// All that is between two separators.
    pub raw: &'a [u8],
    /// Whether quotes enclose all of it but its spaces.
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
            [_, inner @ .., _] if self.is_quoted => inner,
            _ => trimmed,
        }
    }

    /// Its value, without the spaces around it.
    pub fn text(&self, Dialect { quote, escape, .. }: Dialect) -> Cow<'a, [u8]> {
        let (core, marks) = (self.core(), [quote, escape]);
        if !self.is_quoted || !marks.iter().flatten().any(|mark| core.contains(mark)) {
            return core.into();
        }
        let is_mark = |byte: &u8| marks.contains(&Some(*byte));
        let (mut text, mut bytes) = (vec![], core.iter().copied().peekable());
        while let Some(byte) = bytes.next() {
            text.push(bytes.next_if(|next| is_mark(&byte) && is_mark(next)).unwrap_or(byte));
        }
        text.into()
    }
}

vectorized! {
    /// A mask of the separators, quotes and line ends. The compiler compares 32 bytes at a time
    /// only if the results are bytes too, so a multiplication then packs eight results into bits.
    fn marks_of(bytes: &[u8], separator: u8, quote: u8) -> Mask {
        let (blocks, rest) = bytes.as_chunks::<64>();
        let mut last = [PADDING; 64];
        last[..rest.len()].copy_from_slice(rest);
        let mut marks = Mask::with_capacity(blocks.len() + 1);
        for block in blocks.iter().chain([&last]) {
            let (mut found, mut word) = ([0; 64], 0);
            for (found, &byte) in found.iter_mut().zip(block) {
                *found = u8::from((byte == separator) | (byte == b'\n') | (byte == b'\r') | (byte == quote));
            }
            for (at, eight) in found.as_chunks::<8>().0.iter().enumerate() {
                word |= u64::from_le_bytes(*eight).wrapping_mul(0x0102_0408_1020_4080) >> 56 << (8 * at);
            }
            marks.push(word);
        }
        marks
    }
}

fn unmark_escaped_quotes(marks: &mut Mask, bytes: &[u8], quote: u8, escape: u8) {
    let mut escaped = None;
    for at in memchr::memchr_iter(escape, bytes) {
        if escaped != Some(at) {
            escaped = Some(at + 1);
            if bytes.get(at + 1) == Some(&quote) {
                marks[(at + 1) / 64] &= !(1 << ((at + 1) % 64));
            }
        }
    }
}

/// A cursor over the records of some text.
pub struct Records<'a> {
    pub bytes: &'a [u8],
    /// The separators, quotes and line ends.
    marks: Mask,
    pub separator: u8,
    pub quote: u8,
    is_last: bool,
    /// Whether an empty line is a record of one empty cell. The text must start at a line's start.
    pub gives_empty_lines: bool,
    /// Where the latest record starts, and where it ends.
    pub start: usize,
    pub end: usize,
    pub cells: Vec<Cell<'a>>,
    pub has_quoted_line_break: bool,
    /// The first quote that starts a cell but does not enclose it.
    pub stray_quote: Option<usize>,
}

impl<'a> Records<'a> {
    pub fn new(bytes: &'a [u8], dialect: Dialect, is_last: bool) -> Self {
        let (separator, quote) = (dialect.separator, dialect.quote.unwrap_or(NO_QUOTE));
        let mut marks = marks_of(bytes, separator, quote);
        if let Some(escape) = dialect.escape {
            unmark_escaped_quotes(&mut marks, bytes, quote, escape);
        }
        Self {
            bytes,
            marks,
            separator,
            quote,
            is_last,
            gives_empty_lines: false,
            start: 0,
            end: 0,
            cells: vec![],
            has_quoted_line_break: false,
            stray_quote: None,
        }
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

    /// The offset after the quote that closes the one at `open`.
    #[inline(always)]
    pub fn after_quotes(&mut self, open: usize) -> Option<usize> {
        let mut at = open;
        loop {
            at = self.next_mark(at + 1);
            match *self.bytes.get(at)? {
                byte if byte != self.quote => self.has_quoted_line_break |= byte != self.separator,
                _ if self.bytes.get(at + 1) == Some(&self.quote) => at += 1,
                _ => return Some(at + 1),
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

    /// Moves to the next line if that is empty.
    fn advance_to_empty_line(&mut self) -> bool {
        let is_after_a_record = !self.cells.is_empty();
        let at =
            self.end + usize::from(is_after_a_record) * line_break_bytes(&self.bytes[self.end..]);
        let is_empty = line_break_bytes(&self.bytes[at..]) > 0;
        if is_empty {
            (self.start, self.end) = (at, at);
            self.cells.clear();
            self.cells.push(Cell { raw: &[], is_quoted: false });
        }
        is_empty
    }

    /// Notes that the quotes from `open` to `after` do not enclose their cell, and gives the offset
    /// from which to look for its end. Such quotes may hold a separator, but they join no lines.
    #[cold]
    fn after_stray_quotes(&mut self, open: usize, after: usize) -> usize {
        self.stray_quote.get_or_insert(open);
        memchr::memchr2(b'\n', b'\r', &self.bytes[open..after]).map_or(after, |_| open)
    }

    /// Moves to the next line that is not empty. False if no whole record is left: `end` is then
    /// where the unfinished one starts.
    #[inline(always)]
    pub fn advance(&mut self) -> bool {
        if self.gives_empty_lines && self.advance_to_empty_line() {
            return true;
        }
        self.end = self.next_start();
        if self.end == self.bytes.len() {
            return false;
        }
        self.start = self.end;
        self.cells.clear();
        let mut first = self.start;
        loop {
            let (mut at, mut is_quoted) = (self.next_mark(first), false);
            if self.bytes.get(at) == Some(&self.quote) {
                if self.bytes[first..at].iter().all(is_space) {
                    let Some(after) = self.after_quotes(at) else { return false };
                    let next = self.next_mark(after);
                    is_quoted = self.bytes[after..next].iter().all(is_space)
                        && self.bytes.get(next) != Some(&self.quote);
                    let rest = if is_quoted { next } else { self.after_stray_quotes(at, after) };
                    at = self.next_mark(rest);
                }
                // Any further quote is plain text.
                while self.bytes.get(at) == Some(&self.quote) {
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
    fn cells_are_those_that_arrow_reads_unless_a_quote_is_stray() {
        let fields: Vec<_> = (0..100).map(|_| Field::new("", DataType::Utf8, true)).collect();
        let schema = Arc::new(Schema::new(fields));
        let mut compared = 0;
        for case in 0..4000 {
            let byte = |at| b"ab,,\"\"\n\r"[derive(case, at) as usize % 8];
            let text: Vec<u8> = (0..case % 150).map(byte).collect();
            let dialect = Dialect::usual(b',');
            let (mut records, mut ours, mut end) = (Records::new(&text, dialect, true), vec![], 0);
            while records.advance() && records.stray_quote.is_none() {
                end = records.end;
                let mut row: Vec<_> =
                    records.cells.iter().map(|c| c.text(dialect).into_owned()).collect();
                row.resize(100, vec![]);
                ours.push(row);
            }
            let reader = ReaderBuilder::new(Arc::clone(&schema)).with_truncated_rows(true);
            let mut theirs = vec![];
            for batch in reader.with_batch_size(100).build(&text[..end]).unwrap() {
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
