//! Finds a delimited file's separator and header from its first lines.

use std::cmp::Reverse;

use datafusion::common::Result;

use super::kinds::{MISSING, TEXT, kind_of};
use super::records::Records;
use super::source::Source;

pub const SEPARATORS: [u8; 4] = *b",;\t|";
const LINES: usize = 200;
/// A title or an export's details take no more lines than this.
const MOST_LINES_ABOVE: usize = 30;

#[derive(Clone, Debug)]
pub struct Layout {
    pub separator: u8,
    /// As the header spells them, and so maybe empty or repeated.
    pub names: Vec<String>,
    /// Where the rows start.
    pub body: u64,
    pub has_lines_above: bool,
    pub has_padded_header: bool,
    pub has_line_break_in_header: bool,
}

struct Line {
    start: usize,
    end: usize,
    cells: Vec<String>,
    filled: usize,
    is_padded: bool,
}

impl Line {
    fn has_only_words(&self) -> bool {
        let is_word = |cell: &String| kind_of(cell.as_bytes(), true) & (TEXT | MISSING) != 0;
        self.cells.iter().all(|cell| cell.is_empty() || is_word(cell))
    }

    /// Empty cells at the end of a line are no sign of another width.
    fn fits(&self, header: &Self) -> bool {
        let extra = self.cells.get(header.cells.len()..);
        self.filled == 0 || extra.is_some_and(|extra| extra.iter().all(String::is_empty))
    }
}

/// The first lines, as one separator cuts them.
struct Reading {
    separator: u8,
    lines: Vec<Line>,
    header: usize,
}

impl Reading {
    fn new(head: &[u8], is_whole: bool, separator: u8, has_header: bool) -> Self {
        let (mut records, mut lines) = (Records::new(head, separator, is_whole), vec![]);
        while lines.len() < LINES && records.advance() {
            let Records { start, end, cells, .. } = &records;
            let is_padded = cells.iter().any(|cell| cell.is_padded());
            let cells: Vec<String> =
                cells.iter().map(|cell| String::from_utf8_lossy(&cell.text()).into()).collect();
            let filled = cells.iter().filter(|cell| !cell.is_empty()).count();
            lines.push(Line { start: *start, end: *end, cells, filled, is_padded });
        }
        let first = lines.iter().position(|line| line.filled > 0).unwrap_or(0);
        let mut this = Self { separator, lines, header: first };
        this.header = this.header_below_a_title(head).filter(|_| has_header).unwrap_or(first);
        this
    }

    /// The first line that is about as full as the rows, if those above it cannot be a header.
    fn header_below_a_title(&self, head: &[u8]) -> Option<usize> {
        let lines = &self.lines[self.header..];
        let count = |width| lines.iter().filter(|line| line.cells.len() == width).count();
        let width = lines.iter().map(|line| line.cells.len()).max_by_key(|w| (count(*w), *w))?;
        let rows = lines.iter().filter(|line| line.cells.len() == width);
        let fullest = rows.map(|line| line.filled).max()?;
        // Data frames leave the name of their index out.
        let is_full = |line: &Line| line.filled + usize::from(line.cells[0].is_empty()) >= fullest;
        let is_header = |line: &Line| line.filled > 0 && line.cells.len() >= width && is_full(line);
        let at = lines.iter().take(MOST_LINES_ABOVE).position(is_header).filter(|at| *at > 0)?;
        let (above, header) = (&lines[..at], &lines[at]);
        let gap = &head[above[at - 1].end..header.start];
        let follows_a_gap = above[at - 1].filled == 0 || !matches!(gap, b"\n" | b"\r" | b"\r\n");
        let is_titled = above.iter().all(|line| line.filled <= 1 && line.cells.len() < width);
        // One name too few is a header at fault, and one word may head a single column.
        let may_be_header = |line: &Line| line.filled > 1 && line.filled + 1 >= fullest;
        let may_head_a_column =
            at == 1 && above[0].cells.len() == 1 && !above[0].cells[0].contains(' ');
        let has_typed_rows = !lines[at + 1..].iter().all(Line::has_only_words);
        let is_sure = match (follows_a_gap, header.has_only_words()) {
            (true, _) => true,
            (false, true) if has_typed_rows => true,
            (false, true) => !above.iter().any(may_be_header) && !may_head_a_column,
            (false, false) => is_titled && !may_head_a_column,
        };
        is_sure.then_some(self.header + at)
    }

    /// Whether it cuts the lines at all, whether they all fit the header, and how many do.
    fn merit(&self) -> (bool, bool, usize) {
        let Some(header) = self.lines.get(self.header) else { return (false, false, 0) };
        let lines = &self.lines[self.header..];
        let fitting = lines.iter().filter(|line| line.fits(header)).count();
        (header.cells.len() > 1, fitting == lines.len(), fitting)
    }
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

impl Layout {
    /// Among equally good separators the extension's is taken, and then the comma.
    pub fn of(source: &Source, has_header: bool) -> Result<Self> {
        let (head, is_whole) = source.head()?;
        let declared = declared_separator(&head);
        let skipped = declared.map_or(0, |(_, length)| length);
        let head = &head[skipped..];
        let named = source.name.to_lowercase().contains(".tsv").then_some(b'\t');
        let others = SEPARATORS.into_iter().filter(|_| declared.is_none());
        let mut separators =
            declared.map(|(separator, _)| separator).or(named).into_iter().chain(others);
        let read = |separator| Reading::new(head, is_whole, separator, has_header);
        let mut best = read(separators.next().unwrap_or(b','));
        // A file that the first separator reads without fault from its first line needs no other.
        if !(best.header == 0 && matches!(best.merit(), (true, true, _))) {
            for other in separators.map(read) {
                let rank = |reading: &Reading| (reading.merit(), Reverse(reading.header));
                if other.merit().0 && rank(&other) > rank(&best) {
                    best = other;
                }
            }
        }
        let mut layout = Self {
            separator: best.separator,
            names: vec![],
            body: skipped as u64,
            has_lines_above: skipped > 0 || best.header > 0,
            has_padded_header: false,
            has_line_break_in_header: false,
        };
        if let Some(header) = best.lines.get(best.header).filter(|header| header.filled > 0) {
            if has_header {
                source
                    .check_utf8(head, header.end, skipped as u64)
                    .map_err(|flaw| source.explain(flaw))?;
                layout.names.clone_from(&header.cells);
                layout.body += header.end as u64;
                layout.has_padded_header = header.is_padded;
                layout.has_line_break_in_header = header.cells.concat().contains(['\n', '\r']);
            } else {
                layout.names = (1..=header.cells.len()).map(|at| format!("column_{at}")).collect();
            }
        }
        Ok(layout)
    }
}
