//! A text file as UTF-8, whatever its compression and encoding, and a block at a time.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::PathBuf;
use std::sync::Arc;

use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use rayon::prelude::*;

use super::encoding;
use super::options::ReadOptions;
use super::records::line_break_bytes;
use crate::paths::watch::Watch;

/// A block stays in the cache while it is checked, marked and read.
const BLOCK_BYTES: usize = 256 << 10;
const BLOCKS_PER_THREAD: usize = 4;
const MAX_ROW_BYTES: usize = 128 << 20;
const HEAD_LINES: usize = 300;

/// A reader of a file's bytes or of its decoded text.
pub type Text = Box<dyn Read + Send>;

/// A fault in a file: its offset in the text, and what is wrong.
#[derive(Debug)]
pub struct Flaw(pub u64, pub String);

/// A block of text that ends with a whole line, unless it is the last block.
#[derive(Clone, Copy)]
pub struct TextBlock<'a> {
    pub text: &'a str,
    pub offset: u64,
    pub is_last: bool,
}

/// One text file on a local disk.
#[derive(Clone, Debug)]
pub struct Source {
    /// The file's name, as the user knows it.
    pub name: String,
    pub file: PathBuf,
    pub compression: FileCompressionType,
    pub encoding: &'static Encoding,
    pub mark_bytes: usize,
    pub options: ReadOptions,
    /// Whether the file is JSON, for which errors must not suggest `read_csv`.
    pub is_json: bool,
}

pub fn compression_of(start: &[u8]) -> FileCompressionType {
    match start {
        [0x1f, 0x8b, ..] => FileCompressionType::GZIP,
        [b'B', b'Z', b'h', b'1'..=b'9', 0x31 | 0x17, 0x41 | 0x72, ..] => FileCompressionType::BZIP2,
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => FileCompressionType::XZ,
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            FileCompressionType::ZSTD
        }
        _ => FileCompressionType::UNCOMPRESSED,
    }
}

fn first_bytes(reader: impl Read, count: u64) -> io::Result<Vec<u8>> {
    let mut bytes = vec![];
    reader.take(count).read_to_end(&mut bytes).map(|_| bytes)
}

/// More text may follow, so a carriage return at the very end may be half of a line break.
fn after_last_line(bytes: &[u8]) -> usize {
    let bytes = bytes.strip_suffix(b"\r").unwrap_or(bytes);
    memchr::memrchr2(b'\n', b'\r', bytes).map_or(0, |at| at + 1)
}

/// Reads `count` bytes to follow the first `from`, and tells whether the text ended before that.
/// It writes over old bytes, since `read_to_end` would zero them first.
fn refill(
    text: &mut impl Read,
    buffer: &mut Vec<u8>,
    from: usize,
    count: usize,
) -> io::Result<bool> {
    let (mut at, end) = (from, from + count);
    buffer.truncate(end);
    while at < buffer.len() {
        match text.read(&mut buffer[at..]) {
            Ok(0) => buffer.truncate(at),
            Ok(read) => at += read,
            Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
            Err(cause) => return Err(cause),
        }
    }
    Ok(at + text.take((end - at) as u64).read_to_end(buffer)? < end)
}

impl Source {
    pub fn open(name: String, file: PathBuf) -> Result<Self> {
        Self::open_with(name, file, ReadOptions::default())
    }

    /// A byte-order mark outranks the encoding of the `options`.
    pub fn open_with(name: String, file: PathBuf, options: ReadOptions) -> Result<Self> {
        let compression = FileCompressionType::UNCOMPRESSED;
        let mut this = Self {
            name,
            file,
            compression,
            encoding: UTF_8,
            mark_bytes: 0,
            options,
            is_json: false,
        };
        let start = |this: &Self| first_bytes(this.bytes(None)?, 1024).map_err(|e| this.failed(e));
        this.compression = compression_of(&start(&this)?);
        let start = start(&this)?;
        let other = match &start[..] {
            [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
                "its encoding is UTF-32: save it as UTF-8"
            }
            [b'P', b'K', 3, 4, ..] => {
                "it is a zip archive or a workbook: unpack it, or save the sheet as CSV"
            }
            [0xd0, 0xcf, 0x11, 0xe0, ..] => "it is a workbook: save the sheet as CSV",
            [b'P', b'A', b'R', b'1', 0x15, ..] => {
                "it holds Parquet, not text: give it uncompressed, with the extension .parquet"
            }
            _ => {
                let unmarked = || options.encoding.unwrap_or_else(|| encoding::unmarked(&start));
                (this.encoding, this.mark_bytes) =
                    Encoding::for_bom(&start).unwrap_or_else(|| (unmarked(), 0));
                let is_control = |byte: &&u8| {
                    matches!(byte, 0..=8 | 14..=26) && Some(**byte) != options.separator
                };
                let controls = start.iter().filter(is_control).count();
                let has_plain_lines = !start.contains(&0) && start.contains(&b'\n');
                if this.is_utf16() && this.mark_bytes == 0 && start.is_ascii() && has_plain_lines {
                    return Err(this.failed("it is not UTF-16: leave the encoding out"));
                }
                if this.is_utf16() || controls <= 2 + start.len() / 20 {
                    return Ok(this);
                }
                "it is not Parquet, Arrow, CSV or JSON"
            }
        };
        Err(this.failed(other))
    }

    pub fn failed(&self, cause: impl std::fmt::Display) -> DataFusionError {
        exec_datafusion_err!("cannot read {}: {cause}", self.name)
    }

    pub fn explain(&self, Flaw(offset, cause): Flaw) -> DataFusionError {
        self.failed(format!("line {} {cause}", self.line_at(offset)))
    }

    /// The `read_csv` call that reads this file with `options`.
    pub fn call(&self, options: ReadOptions) -> String {
        options.call(std::slice::from_ref(&self.name))
    }

    /// Tells of a guess about the line at `offset`. `finding` leads up to the call that settles it.
    pub fn warning(&self, offset: u64, finding: &str, options: ReadOptions) -> String {
        format!("line {} of {} {finding} {}", self.line_at(offset), self.name, self.call(options))
    }

    fn is_utf16(&self) -> bool {
        [UTF_16LE, UTF_16BE].contains(&self.encoding)
    }

    fn bytes(&self, watch: Option<&Arc<Watch>>) -> Result<Text> {
        let file = File::open(&self.file).map_err(|cause| self.failed(cause))?;
        match watch {
            Some(watch) => self.compression.convert_read(watch.counting(file)),
            None => self.compression.convert_read(file),
        }
    }

    /// The text from its byte `offset` on. It has no byte-order mark.
    pub fn text(&self, offset: u64, watch: Option<&Arc<Watch>>) -> Result<Text> {
        let pass_over = |mut text: Text, count| {
            let passed = io::copy(&mut text.by_ref().take(count), &mut io::sink());
            passed.map(|_| text).map_err(|cause| self.failed(cause))
        };
        let mut text = pass_over(self.bytes(watch)?, self.mark_bytes as u64)?;
        if self.encoding != UTF_8 {
            text =
                Box::new(DecodeReaderBytesBuilder::new().encoding(Some(self.encoding)).build(text));
        }
        pass_over(text, offset)
    }

    /// The first few hundred lines from `offset` on, and whether they are all.
    pub fn head(&self, offset: u64) -> Result<(Vec<u8>, bool)> {
        let (mut text, mut head) = (self.text(offset, None)?, vec![]);
        loop {
            let more = head.len().max(16 << 10) as u64;
            let read = text.by_ref().take(more).read_to_end(&mut head);
            let is_whole = (read.map_err(|cause| self.failed(cause))? as u64) < more;
            let lines = memchr::memchr2_iter(b'\n', b'\r', &head).count();
            if is_whole || lines >= HEAD_LINES || head.len() >= 8 << 20 {
                return Ok((head, is_whole));
            }
        }
    }

    /// Where the text goes on after its first `count` lines.
    pub fn after_lines(&self, count: u64) -> Result<u64> {
        let (mut offset, mut lines, mut previous) = (0, 0, b'\n');
        for byte in BufReader::new(self.text(0, None)?).bytes() {
            let byte = byte.map_err(|cause| self.failed(cause))?;
            if previous == b'\n' || previous == b'\r' && byte != b'\n' {
                if lines == count {
                    break;
                }
                lines += 1;
            }
            (offset, previous) = (offset + 1, byte);
        }
        match lines == count {
            true => Ok(offset),
            false => Err(self.failed(format!("skip is {count}, but it ends with line {lines}"))),
        }
    }

    /// The offset of the first occurrence of `sign`.
    pub fn find(&self, sign: &[u8], watch: &Arc<Watch>) -> Result<Option<u64>> {
        let (mut text, mut bytes, mut offset) = (self.text(0, Some(watch))?, vec![], 0);
        loop {
            // The end of one piece is kept, since the sign may start there.
            let kept = bytes.len().min(sign.len());
            offset += bytes.drain(..bytes.len() - kept).count() as u64;
            let has_ended = refill(&mut text, &mut bytes, kept, BLOCK_BYTES)
                .map_err(|cause| self.failed(cause))?;
            let found = memchr::memmem::find(&bytes, sign);
            if found.is_some() || has_ended {
                return Ok(found.map(|at| offset + at as u64));
            }
        }
    }

    /// The number of the line at `offset`. This reads the text again, so that the usual pass need
    /// not count lines.
    pub fn line_at(&self, offset: u64) -> u64 {
        let Ok(text) = self.text(0, None) else { return 1 };
        let (mut text, mut line, mut previous) = (BufReader::new(text.take(offset)), 1, 0);
        while let Ok(bytes @ [_, ..]) = text.fill_buf() {
            for byte in bytes {
                line += u64::from(*byte == b'\r' || *byte == b'\n' && previous != b'\r');
                previous = *byte;
            }
            let length = bytes.len();
            text.consume(length);
        }
        line
    }

    /// Gives the first `length` of `bytes`, which start at `offset`, as text.
    ///
    /// A code page can only be guessed, and a wrong guess would change the text without a sign.
    pub fn check_text<'a>(
        &self,
        bytes: &'a [u8],
        length: usize,
        offset: u64,
    ) -> Result<&'a str, Flaw> {
        let valid = match str::from_utf8(&bytes[..length]) {
            Ok(text) if self.encoding == UTF_8 || self.is_utf16() => return Ok(text),
            Ok(text) => {
                // The decoder puts this in the place of bytes that it does not know.
                let Some(at) = text.find(char::REPLACEMENT_CHARACTER) else { return Ok(text) };
                let cause = format!("is not {}. Give another encoding", self.encoding.name());
                return Err(Flaw(offset + at as u64, cause));
            }
            Err(fault) => fault.valid_up_to(),
        };
        let guess = encoding::code_page(bytes);
        let remedy = match self.is_json {
            true => "save the file as UTF-8".into(),
            false => {
                format!("use {}", self.call(ReadOptions { encoding: Some(guess), ..self.options }))
            }
        };
        let name = guess.name();
        let cause = if bytes[..valid].is_ascii() {
            let rest = &bytes[valid..bytes.len().min(valid + 4)];
            let shown =
                guess.decode_without_bom_handling(rest).0.chars().next().unwrap_or_default();
            format!(
                "is not UTF-8. If it has {shown:?} there, the encoding may be {name}: {remedy}, or convert it with iconv -f {name} -t UTF-8"
            )
        } else {
            format!(
                "has the byte {:#x}, which is from another encoding than the UTF-8 before it. Type that character again, and save the file as UTF-8. Or, if all of it is {name}, {remedy}",
                bytes[valid]
            )
        };
        Err(Flaw(offset + valid as u64, cause))
    }

    /// Reads blocks of `text`, which starts at `offset`, on all cores, and takes their results in
    /// order.
    ///
    /// `read` also says how many bytes its whole rows took. Each block is read in the hope that it
    /// starts with a row. If the one before left a row unfinished, that result is dropped, and the
    /// block is read again from the row's start. So every result taken starts at a row.
    pub fn in_blocks<T: Send>(
        &self,
        mut text: impl Read + Send,
        mut offset: u64,
        read: impl Fn(TextBlock) -> Result<(T, usize), Flaw> + Sync,
        mut take: impl FnMut(T) -> Result<()>,
    ) -> Result<()> {
        let wave = BLOCK_BYTES * BLOCKS_PER_THREAD * rayon::current_num_threads();
        let mut fill = |buffer: &mut Vec<u8>, from, count| {
            refill(&mut text, buffer, from, count).map_err(|cause| self.failed(cause))
        };
        let (mut bytes, mut next) = (vec![], vec![]);
        let mut has_ended = fill(&mut bytes, 0, wave)?;
        loop {
            let end = if has_ended { bytes.len() } else { after_last_line(&bytes) };
            let mut cuts = vec![0];
            while let Some(&from) = cuts.last().filter(|from| **from < end) {
                let least = end.min(from + BLOCK_BYTES);
                let line_end = memchr::memchr2(b'\n', b'\r', &bytes[least..end]);
                let after = |at: usize| least + at + line_break_bytes(&bytes[least + at..end]);
                cuts.push(line_end.map_or(end, after));
            }
            let read_range = |from: usize, to: usize| {
                let (bytes, offset) = (&bytes[from..to], offset + from as u64);
                let text = self.check_text(bytes, bytes.len(), offset)?;
                read(TextBlock { text, offset, is_last: has_ended && to == end })
            };
            let tail = bytes.len() - end;
            next.resize(next.len().max(tail), 0);
            next[..tail].copy_from_slice(&bytes[end..]);
            // Reading as much again keeps a very long row from costing its square.
            let more = if bytes.len() > 2 * wave { bytes.len() } else { wave };
            let (filled, results): (_, Vec<_>) = rayon::join(
                || if has_ended { Ok(true) } else { fill(&mut next, tail, more) },
                || cuts.par_windows(2).map(|cut| read_range(cut[0], cut[1])).collect(),
            );
            let mut done = 0;
            for (cut, hoped) in cuts.windows(2).zip(results) {
                let is_stuck = cut[0] - done > BLOCK_BYTES && cut[1] < end;
                let result = match done == cut[0] {
                    true => hoped,
                    false if is_stuck => continue,
                    false => read_range(done, cut[1]),
                };
                let (found, length) = result.map_err(|flaw| self.explain(flaw))?;
                take(found)?;
                done += length;
            }
            if has_ended {
                return Ok(());
            }
            offset += done as u64;
            if bytes.len() - done > MAX_ROW_BYTES {
                let cause =
                    "starts a row of over 128 MiB. It may have a quote that is never closed";
                return Err(self.explain(Flaw(offset, cause.into())));
            }
            if done < end {
                next.splice(..0, bytes[done..end].iter().copied());
            }
            has_ended = filled?;
            std::mem::swap(&mut bytes, &mut next);
        }
    }
}
