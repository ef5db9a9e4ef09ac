//! Chooses a file's separator, by how well each cuts its first lines.

use std::cmp::Reverse;

use super::head::Line;
use super::header::has_row_names;
use super::options::ReadOptions;
use super::records::Dialect;
use super::title::{blank_lines, lines_above};

const SEPARATORS: [u8; 4] = *b",;\t|";

/// The byte before and the byte after each comma within the values of `lines`.
fn around_commas(lines: &[Line]) -> impl Iterator<Item = (Option<u8>, Option<u8>)> {
    lines.iter().flat_map(Line::texts).flat_map(|text| {
        text.match_indices(',')
            .map(|(at, _)| (text[..at].bytes().last(), text[at + 1..].bytes().next()))
    })
}

fn is_in_a_number(around: (Option<u8>, Option<u8>)) -> bool {
    matches!(around, (Some(b'0'..=b'9'), Some(b'0'..=b'9')))
}

/// Whether each comma in `lines` is within a number, or has a space after it as in prose.
fn explains_commas(lines: &[Line]) -> bool {
    around_commas(lines).all(|around| is_in_a_number(around) || around.1 == Some(b' '))
}

/// The first lines, as one separator cuts them.
pub struct SeparatorTrial {
    pub dialect: Dialect,
    pub lines: Vec<Line>,
    /// The index of the table's first line.
    pub first: usize,
    /// What [`has_row_names`] says of the table.
    pub row_names: Option<bool>,
    /// Another separator that cuts the lines as well, if that leaves a doubt.
    pub rival: Option<u8>,
}

impl SeparatorTrial {
    fn new(head: &[u8], is_whole: bool, separator: u8, options: &ReadOptions) -> Self {
        let (quote, escape) = (options.quote.unwrap_or(Some(b'"')), options.escape.flatten());
        let quote = quote.filter(|quote| *quote != separator);
        let dialect =
            Dialect { separator, quote, escape: escape.filter(|own| Some(*own) != quote) };
        let (lines, has_no_header) =
            (Line::all_of(head, is_whole, dialect), options.header == Some(false));
        let first = match options.skip.is_some() || has_no_header {
            true => blank_lines(&lines),
            false => lines_above(&lines, separator),
        };
        let table = lines[first..].split_first().filter(|_| !has_no_header);
        let row_names = table.and_then(|(header, rows)| has_row_names(header, rows));
        Self { dialect, lines, first, row_names, rival: None }
    }

    fn table(&self) -> &[Line] {
        &self.lines[self.first..]
    }

    fn width(&self) -> usize {
        self.table().first().map_or(0, |line| line.cells.len())
            + usize::from(self.row_names.is_some())
    }

    fn misfits(&self) -> usize {
        self.table().iter().skip(1).filter(|line| !line.fits(self.width())).count()
    }

    fn stray_quotes(&self) -> usize {
        self.table().iter().filter(|line| line.has_stray_quote).count()
    }

    fn is_faultless(&self) -> bool {
        self.width() > 1 && self.misfits() == 0
    }

    /// A score that is greater the better this separator cuts the lines.
    fn merit(&self) -> impl Ord + use<> {
        let fitting = self.table().len() - self.misfits();
        let faults = (self.stray_quotes(), self.first);
        (self.width() > 1, self.misfits() == 0, fitting, Reverse(faults))
    }

    /// Chooses between two that both fit every line, as `;` and `,` fit `Tee;1,50`.
    fn or_rival(self, other: Self) -> Self {
        let rows = &other.table()[1..];
        let is_by_commas = self.dialect.separator == b',';
        let has_decimal_commas = around_commas(rows).any(is_in_a_number);
        let is_by_bars = other.dialect.separator == b'|';
        let explains_rows = is_by_commas && !is_by_bars && explains_commas(rows);
        if explains_rows && has_decimal_commas && explains_commas(other.table()) {
            other
        } else if explains_rows && !rows.is_empty() || other.width() > self.width() {
            Self { rival: Some(self.dialect.separator), ..other }
        } else if is_by_bars || rows.is_empty() {
            self
        } else {
            Self { rival: Some(other.dialect.separator), ..self }
        }
    }

    /// Among equally good separators the extension's is taken, and then the comma.
    pub fn best(head: &[u8], is_whole: bool, is_tsv: bool, options: &ReadOptions) -> Self {
        let read = |separator| Self::new(head, is_whole, separator, options);
        let likely = options.separator.unwrap_or(if is_tsv { b'\t' } else { b',' });
        let mut best = read(likely);
        let is_plain = |reading: &Self| reading.first == 0 && reading.is_faultless();
        if options.separator.is_some() || is_tsv && is_plain(&best) {
            return best;
        }
        let first_line = best.lines.first().map_or(head, |line| &head[line.start..line.end]);
        for separator in SEPARATORS.into_iter().filter(|separator| *separator != likely) {
            if is_plain(&best) && !first_line.contains(&separator) {
                continue;
            }
            let other = read(separator);
            let faults = |reading: &Self| (reading.first, reading.stray_quotes());
            if best.is_faultless() && other.is_faultless() && faults(&best) == faults(&other) {
                best = best.or_rival(other);
            } else if other.width() > 1 && other.merit() > best.merit() {
                best = other;
            }
        }
        // R puts spaces between its quoted names, unless it is told otherwise.
        if best.width() == 1 && first_line.windows(3).any(|three| three == b"\" \"") {
            let other = read(b' ');
            if is_plain(&other) && other.table()[0].cells.iter().all(|cell| cell.is_quoted) {
                return other;
            }
        }
        best
    }
}
