//! Surveys every record of a JSON file, and writes it as clean lines if it needs that.

use std::cell::Cell;
use std::io::{self, Read, Write};
use std::sync::Arc;

use datafusion::common::Result;
use serde::de::DeserializeSeed;
use serde_json::Deserializer;
use serde_json::value::RawValue;

use super::shape::{JsonShape, ShapeVisitor, too_many_keys};
use super::source::{Flaw, Source, Text, TextBlock};
use crate::paths::watch::Watch;

/// A reader that gives a JSON array's items as lines. Each byte keeps its offset, so that errors
/// can name their lines.
struct ArrayAsLines {
    text: Text,
    depth: usize,
    in_string: bool,
    is_escaped: bool,
}

impl Read for ArrayAsLines {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.text.read(buffer)?;
        for byte in &mut buffer[..length] {
            match (*byte, self.depth) {
                _ if self.is_escaped => self.is_escaped = false,
                (b'"', _) => self.in_string = !self.in_string,
                _ if self.in_string => self.is_escaped = *byte == b'\\',
                (b'[', 0) => (*byte, self.depth) = (b' ', 1),
                (b']', 1) => (*byte, self.depth) = (b'\n', 0),
                (b',', 1) => *byte = b'\n',
                (b'[' | b'{', _) => self.depth += 1,
                (b']' | b'}', _) => self.depth = self.depth.saturating_sub(1),
                _ => {}
            }
        }
        if length == 0 && !buffer.is_empty() && self.depth == 1 && !self.in_string {
            return Err(io::Error::other(
                "its array is never closed, so the file may be cut short",
            ));
        }
        Ok(length)
    }
}

/// Where in `text` the parser stopped, and why.
fn flaw(text: &str, offset: u64, error: &serde_json::Error) -> Flaw {
    let before: usize =
        text.split_inclusive('\n').take(error.line().saturating_sub(1)).map(str::len).sum();
    let at = if error.is_eof() { 0 } else { before + error.column().saturating_sub(1) };
    let message = error.to_string();
    let cause = message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause);
    let rest = text.get(at..).unwrap_or_default();
    let cause = match cause {
        _ if error.is_data() => {
            return Flaw(offset + at as u64, format!("cannot be a row: {cause}"));
        }
        _ if error.is_eof() => "it is cut short",
        _ if rest.starts_with("NaN") || rest.starts_with("Infinity") => {
            "JSON has no NaN or Infinity, so write null in its place"
        }
        _ => cause,
    };
    Flaw(offset + at as u64, format!("is not valid JSON: {cause}"))
}

/// Visits a block's whole records, each with its offset. Returns the bytes that they take.
fn for_each_record<'a>(
    block: TextBlock<'a>,
    mut visit: impl FnMut(&'a RawValue, u64) -> serde_json::Result<()>,
) -> Result<usize, Flaw> {
    let mut done = 0;
    loop {
        let text = block.text[done..].trim_ascii_start();
        done = block.text.len() - text.len();
        let offset = block.offset + done as u64;
        if !text.is_empty() && !text.starts_with('{') {
            let start: String = text.chars().take_while(|c| !c.is_control()).take(20).collect();
            let cause =
                format!("has '{start}' where a JSON object should start. Each row must be one");
            return Err(Flaw(offset, cause));
        }
        match Deserializer::from_str(text).into_iter::<&RawValue>().next() {
            None => return Ok(done),
            Some(Err(error)) if error.is_eof() && !block.is_last => return Ok(done),
            Some(record) => {
                let length =
                    record.and_then(|record| visit(record, offset).map(|()| record.get().len()));
                // Skipping a value gives a vaguer error than parsing it does.
                let closer = |error| {
                    serde_json::from_str::<serde_json::Value>(text)
                        .err()
                        .filter(|_| !serde_json::Error::is_data(&error))
                        .unwrap_or(error)
                };
                done += length.map_err(|error| flaw(text, offset, &closer(error)))?;
            }
        }
    }
}

/// Whether some run of digits is long enough for an integer of over 64 bits.
fn has_long_digits(text: &str) -> bool {
    text.as_bytes().split(|byte| !byte.is_ascii_digit()).any(|digits| digits.len() >= 19)
}

/// The result of reading every record of one JSON file.
pub struct Survey<'a> {
    pub source: &'a Source,
    pub shape: JsonShape,
    pub rows: u64,
    is_array: bool,
    /// Whether the file can be cut at any line feed.
    has_whole_lines: bool,
}

impl<'a> Survey<'a> {
    pub fn of(source: &'a Source, watch: &Arc<Watch>) -> Result<Self> {
        let is_array = source.head(0)?.0.trim_ascii_start().starts_with(b"[");
        let mut this =
            Self { source, shape: JsonShape::default(), rows: 0, is_array, has_whole_lines: true };
        let read = |block: TextBlock| {
            let (mut shape, mut rows, mut has_whole_lines) = (JsonShape::default(), 0, true);
            let length = for_each_record(block, |record, offset| {
                rows += 1;
                has_whole_lines &= memchr::memchr(b'\n', record.get().as_bytes()).is_none();
                let has_huge_float = Cell::new(false);
                ShapeVisitor { shape: &mut shape, offset, has_huge_float: &has_huge_float }
                    .deserialize(&mut Deserializer::from_str(record.get()))?;
                if has_huge_float.get() && has_long_digits(record.get()) {
                    shape.add_huge_integers(record, offset)?;
                }
                Ok(())
            })?;
            Ok(((shape, rows, has_whole_lines), length))
        };
        source.in_blocks(this.text(watch)?, 0, read, |(shape, rows, has_whole_lines)| {
            this.rows += rows;
            this.has_whole_lines &= has_whole_lines;
            this.shape.merge(&shape, 0).then_some(()).ok_or_else(|| source.failed(too_many_keys()))
        })?;
        Ok(this)
    }

    fn text(&self, watch: &Arc<Watch>) -> Result<Text> {
        let text = self.source.text(0, Some(watch))?;
        Ok(match self.is_array {
            true => Box::new(ArrayAsLines { text, depth: 0, in_string: false, is_escaped: false }),
            false => text,
        })
    }

    /// Whether Arrow's reader finds the records in the file itself.
    pub fn is_clean(&self) -> bool {
        let Source { encoding, mark_bytes, .. } = *self.source;
        encoding == encoding_rs::UTF_8 && mark_bytes == 0 && !self.is_array && self.has_whole_lines
    }

    /// Writes one record to a line, with the types of `shape`.
    pub fn copy(&self, shape: &JsonShape, to: &mut impl Write, watch: &Arc<Watch>) -> Result<()> {
        let has_right_types = shape.is_clean();
        let read = |block: TextBlock| {
            let mut lines = Vec::with_capacity(block.text.len());
            let length = for_each_record(block, |record, _| {
                if has_right_types {
                    lines.extend(
                        record.get().bytes().map(|byte| if byte == b'\n' { b' ' } else { byte }),
                    );
                } else {
                    shape.write(record, &mut lines)?;
                }
                lines.push(b'\n');
                Ok(())
            })?;
            Ok((lines, length))
        };
        self.source.in_blocks(self.text(watch)?, 0, read, |lines| Ok(to.write_all(&lines)?))
    }
}
