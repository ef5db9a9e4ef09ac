//! Settles a delimited file's dialect, header and first row, from its options and its first lines.

use datafusion::common::Result;

use super::head::Line;
use super::header::{Verdict, judge};
use super::options::{ReadOptions, character_literal};
use super::records::{Dialect, line_break_bytes};
use super::separator::SeparatorTrial;
use super::source::Source;

/// The layout of one delimited file: its dialect, its header, and where its rows start.
#[derive(Clone, Debug)]
pub struct TextLayout {
    pub dialect: Dialect,
    /// The columns' names as the header spells them, so they may be empty or repeated.
    pub names: Vec<String>,
    pub has_header: bool,
    /// Where the table's first line starts.
    pub start: u64,
    /// Where the rows start.
    pub body: u64,
    /// Whether Arrow's reader would not find the first row, or would not trim the others.
    pub is_irregular: bool,
    pub has_padded_header: bool,
    pub has_quoted_header: bool,
    pub has_line_break_in_header: bool,
    pub has_stray_quote_in_header: bool,
    pub warnings: Vec<String>,
}

/// The separator that a first line such as `sep=;` names, and that line's length.
fn declared_separator(head: &[u8]) -> Option<(u8, usize)> {
    let line = head.split(|byte| matches!(byte, b'\n' | b'\r')).next()?;
    let inner = line.strip_prefix(b"\"").and_then(|line| line.strip_suffix(b"\""));
    match inner.unwrap_or(line) {
        [b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', separator] if separator.is_ascii() => {
            Some((*separator, line.len()))
        }
        _ => None,
    }
}

fn numbered(column: usize) -> String {
    format!("column_{}", column + 1)
}

impl TextLayout {
    /// `options` are the source's own, with any that are being tried.
    pub fn of(source: &Source, mut options: ReadOptions) -> Result<Self> {
        let (mut head, mut is_whole) = source.head(0)?;
        let declared = declared_separator(&head);
        options.separator = options.separator.or(declared.map(|(separator, _)| separator));
        let skipped = match options.skip {
            Some(lines @ 1..) => source.after_lines(lines)?,
            _ => declared.map_or(0, |(_, length)| length as u64),
        };
        if skipped > 0 {
            (head, is_whole) = source.head(skipped)?;
        }
        let is_tsv = source.name.to_lowercase().contains(".tsv");
        let reading = SeparatorTrial::best(&head, is_whole, is_tsv, &options);
        let mut this = Self {
            dialect: reading.dialect,
            names: vec![],
            has_header: options.header.unwrap_or(true),
            start: skipped,
            body: skipped,
            is_irregular: skipped > 0 || reading.first > 0 || reading.row_names.is_some(),
            has_padded_header: false,
            has_quoted_header: false,
            has_line_break_in_header: false,
            has_stray_quote_in_header: false,
            warnings: vec![],
        };
        let table = reading.lines[reading.first..].split_first();
        let Some((first, rows)) = table.filter(|(first, _)| first.filled > 0) else {
            return Ok(this);
        };
        source.check_text(&head, first.end, skipped).map_err(|flaw| source.explain(flaw))?;
        this.start += first.start as u64;
        let verdict = match options.header.is_some() || reading.row_names.is_some() {
            true => Verdict { is_header: this.has_header, is_sure: true },
            false => judge(first, rows),
        };
        this.has_header = verdict.is_header;
        let left_out = reading.lines[..reading.first].iter().find(|line| line.filled > 0);
        if this.has_header {
            this.body += (first.end + line_break_bytes(&head[first.end..])) as u64;
            this.take_names(first, reading.row_names.is_some());
        } else {
            // Blank lines above the first row may be rows too.
            this.body = if left_out.is_some() || declared.is_some() { this.start } else { skipped };
            this.names = (0..first.cells.len()).map(numbered).collect();
        }
        this.warn(source, &reading, verdict, left_out.map(|line| skipped + line.start as u64));
        Ok(this)
    }

    fn take_names(&mut self, header: &Line, has_row_names: bool) {
        self.names.extend(has_row_names.then(|| numbered(0)));
        self.names.extend(header.texts().map(String::from));
        self.is_irregular |= header.is_padded;
        self.has_padded_header = header.is_padded;
        self.has_quoted_header = header.cells.iter().any(|cell| cell.is_quoted);
        self.has_line_break_in_header = header.texts().any(|name| name.contains(['\n', '\r']));
        self.has_stray_quote_in_header = header.has_stray_quote;
    }

    /// `left_out` is where the first line starts that was passed over as a title.
    fn warn(
        &mut self,
        source: &Source,
        reading: &SeparatorTrial,
        verdict: Verdict,
        left_out: Option<u64>,
    ) {
        let (name, given, line) = (&source.name, source.options, || source.line_at(self.start));
        let mut warnings = vec![];
        if let Some(offset) = left_out {
            let (first, last) = (source.line_at(offset), line() - 1);
            let lines = match first == last {
                true => format!("line {first} of {name} is"),
                false => format!("line {first} of {name}, and all down to line {last}, are"),
            };
            warnings.push(format!(
                "{lines} left out, as the table seems to start below. If so, use {}. With skip => 0 it starts at the top",
                source.call(ReadOptions { skip: Some(last), ..given })
            ));
        }
        if let Some(rival) = reading.rival {
            let separator = Some(self.dialect.separator);
            warnings.push(format!(
                "line {} of {name} is cut at {}, though {} would fit too. If that is right, use {}",
                line(),
                character_literal(separator),
                character_literal(Some(rival)),
                source.call(ReadOptions { separator, ..given })
            ));
        }
        if !verdict.is_sure {
            // No title is guessed once there is no header.
            let skip = left_out.map(|_| line() - 1).or(given.skip);
            let Verdict { is_header, .. } = verdict;
            let (taken, other) =
                if is_header { ("the header", "a row") } else { ("a row", "the header") };
            warnings.push(format!(
                "line {} of {name} is read as {taken}. If so, use {}. With header => {} it is {other}",
                line(),
                source.call(ReadOptions { header: Some(is_header), skip, ..given }),
                !is_header
            ));
        }
        if reading.row_names == Some(false) && given.header.is_none() {
            warnings.push(format!(
                "line {} of {name} is one name short, so column_1 is taken for row names, as R writes them. If so, use {}. If not, put quotes around each value that holds a separator",
                line(),
                source.call(ReadOptions { header: Some(true), ..given })
            ));
        }
        self.warnings = warnings;
    }
}
