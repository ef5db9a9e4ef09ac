//! What the rows of a delimited file show: the kinds in each column, and what Arrow would misread.

use std::ops::Range;

use memchr::memmem;

use super::kinds::{Kinds, SeenKinds, TEXT, kind_of};
use super::layout::TextLayout;
use super::records::{Cell, Dialect, Records};
use super::source::TextBlock;
use super::usual::pass_usual_rows;

/// This many rows are examined in full at a block's start, and wherever [`pass_usual_rows`] passed
/// none.
const ROWS_IN_FULL: u64 = 32;

/// A count of how often something was met, with the offset of the first row that had it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Occurrences {
    pub count: u64,
    pub first: u64,
}

impl Occurrences {
    #[inline(always)]
    fn add(&mut self, later: Self) {
        if self.count == 0 {
            self.first = later.first;
        }
        self.count += later.count;
    }
}

/// A summary of one column's values.
#[derive(Clone, Debug, Default)]
pub struct ColumnSummary {
    pub seen: SeenKinds,
    pub padded: Occurrences,
    pub has_unpadded_value: bool,
}

impl ColumnSummary {
    /// Past its first rows, a column of text needs no more examples.
    #[inline(always)]
    fn add(&mut self, cell: &Cell, offset: u64, has_decimal_commas: bool, is_early: bool) {
        let text = cell.core();
        if cell.is_padded() {
            self.padded.add(Occurrences { count: 1, first: offset });
        } else {
            self.has_unpadded_value |= !text.is_empty();
        }
        if !text.is_empty() && (self.seen.kinds & TEXT == 0 || is_early) {
            self.seen.add(kind_of(text, has_decimal_commas), text, offset);
        }
    }

    /// The kinds of unpadded value that would change nothing here.
    fn usual_kinds(&self) -> Kinds {
        if self.has_unpadded_value { self.seen.kinds } else { 0 }
    }
}

/// A row that is labelled as a total.
#[derive(Clone, Copy, Debug)]
pub struct Total {
    pub offset: u64,
    pub column: usize,
    pub has_gaps: bool,
}

impl Total {
    fn of(cells: &[Cell], offset: u64) -> Option<Self> {
        let column = cells.iter().position(|cell| !cell.core().is_empty())?;
        let label = cells[column].core().to_ascii_lowercase();
        let label = label.strip_suffix(b":").unwrap_or(&label);
        let has_gaps = cells.iter().any(|cell| cell.core().is_empty());
        (cells.len() > 1 && matches!(label, b"total" | b"totals" | b"grand total" | b"sum"))
            .then_some(Self { offset, column, has_gaps })
    }
}

/// A row that has too many or too few cells.
pub struct Misfit {
    pub cells: usize,
    pub offset: u64,
    /// A quote in it or in the row above it that is the likely cause.
    pub stray_quote: Option<u64>,
}

/// A summary of some rows of a delimited file.
#[derive(Clone, Debug, Default)]
pub struct RowSummary {
    pub columns: Vec<ColumnSummary>,
    /// The number of rows that have a value.
    pub count: u64,
    /// Rows of separators alone, or the blank lines of a file with one column.
    pub empty: Occurrences,
    /// How many of those come after the last value.
    pub empty_at_end: u64,
    /// Where the last row with a value ends.
    pub end: u64,
    pub total: Option<Total>,
    /// Whether Arrow's reader would cut some row in another way.
    pub is_irregular: bool,
    pub has_quoted_line_break: bool,
    /// The first quote that starts a value but does not enclose it.
    pub stray_quote: Option<u64>,
    /// The first line that leaves a quote open.
    open_quote: Option<u64>,
    /// Whether some line within quotes could not be a row of its own.
    has_sure_line_break: bool,
}

/// A lone `""` is a NULL, since an empty line could not stand for one.
#[inline(always)]
pub fn is_blank(cells: &[Cell]) -> bool {
    cells.iter().all(|cell| cell.core().is_empty()) && !matches!(cells, [only] if only.is_quoted)
}

fn has_empty_line(text: &[u8]) -> bool {
    matches!(text, [b'\n' | b'\r', ..])
        || [b"\n\n", b"\n\r", b"\r\r"].iter().any(|pair| memmem::find(text, *pair).is_some())
}

/// Whether each line of a record would be a row if quotes were text. Commas are common in prose, so
/// between those the lines must have numbers in the same columns too.
fn is_made_of_rows(record: &[u8], dialect: Dialect, width: usize) -> bool {
    let mut lines = Records::new(record, Dialect { quote: None, escape: None, ..dialect }, true);
    let mut are_numbers = vec![true; width];
    while lines.advance() {
        if lines.cells.len() != width {
            return false;
        }
        for (is_number, cell) in are_numbers.iter_mut().zip(&lines.cells) {
            *is_number &= !cell.core().is_empty() && kind_of(cell.core(), false) != TEXT;
        }
    }
    dialect.separator == b'\t' || are_numbers.contains(&true)
}

impl RowSummary {
    pub fn none(layout: &TextLayout) -> Self {
        Self { columns: vec![ColumnSummary::default(); layout.names.len()], ..Self::default() }
    }

    /// Surveys the whole rows of one block.
    pub fn of(
        block: TextBlock,
        records: &mut Records,
        layout: &TextLayout,
    ) -> Result<Self, Misfit> {
        let (text, dialect, width) = (block.text.as_bytes(), layout.dialect, layout.names.len());
        let has_decimal_commas = dialect.separator == b';';
        let named = layout.names.iter().rposition(|name| !name.is_empty()).map_or(0, |at| at + 1);
        let (mut rows, mut last, mut usual) = (Self::none(layout), None::<Range<usize>>, vec![]);
        let offset_of = |at: usize| block.offset + at as u64;
        records.gives_empty_lines = width == 1 && has_empty_line(text);
        let mut in_full_until = if records.gives_empty_lines { u64::MAX } else { ROWS_IN_FULL };
        while records.advance() {
            let (cells, offset) = (&records.cells[..], offset_of(records.start));
            if is_blank(cells) {
                // Arrow passes over an empty line too.
                rows.is_irregular |= records.start < records.end;
                if cells.len() > 1 || width == 1 {
                    rows.empty.add(Occurrences { count: 1, first: offset });
                    rows.empty_at_end += 1;
                }
                continue;
            }
            if cells.len() != width {
                if cells.len() < named || cells.iter().skip(width).any(|c| !c.core().is_empty()) {
                    let above = last.map_or(0, |last| last.start);
                    let stray_quote = records.stray_quote.filter(|at| *at >= above).map(offset_of);
                    return Err(Misfit { cells: cells.len(), offset, stray_quote });
                }
                rows.is_irregular = true;
            }
            for (column, cell) in rows.columns.iter_mut().zip(cells) {
                column.add(cell, offset, has_decimal_commas, rows.count < ROWS_IN_FULL);
                rows.is_irregular |= cell.is_quoted && cell.is_padded();
            }
            (rows.count, rows.empty_at_end) = (rows.count + 1, 0);
            if rows.count >= in_full_until {
                usual.clear();
                usual.extend(rows.columns.iter().map(ColumnSummary::usual_kinds));
                match pass_usual_rows(records, &usual) {
                    0 => in_full_until = rows.count + ROWS_IN_FULL,
                    passed => rows.count += passed,
                }
            }
            last = Some(records.start..records.end);
        }
        if let Some(last) = last {
            let mut row = Records::new(&text[last.clone()], dialect, true);
            rows.total =
                row.advance().then(|| Total::of(&row.cells, offset_of(last.start))).flatten();
            rows.end = offset_of(last.end);
        }
        rows.has_quoted_line_break = records.has_quoted_line_break;
        rows.stray_quote = records.stray_quote.map(offset_of);
        if rows.has_quoted_line_break {
            let mut again = Records::new(&text[..records.end], dialect, true);
            while !rows.has_sure_line_break && again.advance() {
                let record = &text[again.start..again.end];
                if memchr::memchr2(b'\n', b'\r', record).is_some() {
                    rows.open_quote = rows.open_quote.or(Some(offset_of(again.start)));
                    rows.has_sure_line_break = !is_made_of_rows(record, dialect, width);
                }
            }
        }
        Ok(rows)
    }

    pub fn merge(&mut self, later: Self) {
        for (own, other) in self.columns.iter_mut().zip(&later.columns) {
            own.seen.merge(&other.seen, 0);
            own.padded.add(other.padded);
            own.has_unpadded_value |= other.has_unpadded_value;
        }
        if later.count > 0 {
            (self.total, self.end, self.empty_at_end) = (later.total, later.end, 0);
        }
        self.count += later.count;
        self.empty.add(later.empty);
        self.empty_at_end += later.empty_at_end;
        self.is_irregular |= later.is_irregular;
        self.has_quoted_line_break |= later.has_quoted_line_break;
        self.stray_quote = self.stray_quote.or(later.stray_quote);
        self.open_quote = self.open_quote.or(later.open_quote);
        self.has_sure_line_break |= later.has_sure_line_break;
    }

    /// Where quotes first join lines that would all be rows without them.
    pub fn joined_lines(&self) -> Option<u64> {
        self.open_quote.filter(|_| !self.has_sure_line_break)
    }
}
