//! Surveys every row of a delimited file, and writes a clean copy of one that needs it.

use std::io::{Read, Write};
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;

use super::kinds::{DECIMAL_COMMA, Kinds, MISSING, Seen, TEXT, is_missing, kind_of};
use super::layout::Layout;
use super::records::{Cell, Records};
use super::source::{Block, Flaw, Source};
use super::usual::pass_usual_rows;
use crate::paths::watch::Watch;

/// So many rows get a full look at a block's start, and wherever none was usual.
const ROWS_IN_FULL: u64 = 32;
/// Spaces around more of a column's values than this, but not all, are part of its text.
const MOST_STRAY_SPACES: u64 = 100;

#[derive(Clone, Debug, Default)]
pub struct Column {
    pub seen: Seen,
    padded: u64,
    has_unpadded_value: bool,
}

impl Column {
    /// Past its first rows, a column of text needs no more examples.
    #[inline(always)]
    fn add(&mut self, cell: &Cell, offset: u64, has_decimal_commas: bool, is_early: bool) {
        let (text, is_padded) = (cell.core(), cell.is_padded());
        self.padded += u64::from(is_padded);
        self.has_unpadded_value |= !is_padded && !text.is_empty();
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
struct Total {
    offset: u64,
    column: usize,
    has_gaps: bool,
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

/// What some rows showed.
#[derive(Clone, Debug, Default)]
pub struct Rows {
    pub columns: Vec<Column>,
    pub count: u64,
    pub has_quoted_line_break: bool,
    /// Whether Arrow's reader would cut some row in another way.
    is_irregular: bool,
    of_bare_separators: u64,
    last: Option<Total>,
}

impl Rows {
    fn merge(&mut self, later: Self) {
        for (own, other) in self.columns.iter_mut().zip(&later.columns) {
            own.seen.merge(&other.seen, 0);
            own.padded += other.padded;
            own.has_unpadded_value |= other.has_unpadded_value;
        }
        self.count += later.count;
        self.has_quoted_line_break |= later.has_quoted_line_break;
        self.is_irregular |= later.is_irregular;
        self.of_bare_separators += later.of_bare_separators;
        if later.count > 0 {
            self.last = later.last;
        }
    }
}

/// A lone `""` is a NULL, since an empty line could not stand for one.
#[inline(always)]
fn is_blank(cells: &[Cell]) -> bool {
    cells.iter().all(|cell| cell.core().is_empty()) && !matches!(cells, [only] if only.is_quoted)
}

fn push_cell(line: &mut Vec<u8>, text: &[u8]) {
    if text.iter().any(|byte| matches!(byte, b',' | b'"' | b'\n' | b'\r')) {
        line.push(b'"');
        for byte in text {
            line.extend(std::iter::repeat_n(*byte, 1 + usize::from(*byte == b'"')));
        }
        line.push(b'"');
    } else {
        line.extend_from_slice(text);
    }
}

pub struct Survey<'a> {
    pub source: &'a Source,
    pub layout: Layout,
    pub rows: Rows,
    /// Where the rows end, if a total follows them.
    end: Option<u64>,
    pub warnings: Vec<String>,
}

impl<'a> Survey<'a> {
    pub fn of(source: &'a Source, has_header: bool, watch: &Arc<Watch>) -> Result<Self> {
        let layout = Layout::of(source, has_header)?;
        let mut this = Self { source, layout, rows: Rows::default(), end: None, warnings: vec![] };
        this.rows = this.survey_rows(watch)?;
        if let Some(total) = this.rows.last.filter(|_| this.rows.count > 1) {
            let (name, line) = (&source.name, source.line_at(total.offset));
            let examples = &this.rows.columns[total.column].seen.examples;
            let is_only_text = examples.iter().any(|e| e.kind == TEXT && e.offset == total.offset);
            if total.has_gaps || is_only_text {
                this.end = Some(total.offset);
                this.rows = this.survey_rows(watch)?;
                this.warnings.push(format!("line {line} of {name} is a total, and is left out"));
            } else {
                this.warnings
                    .push(format!("line {line} of {name} may be a total, but is read as a row"));
            }
        }
        if let count @ 1.. = this.rows.of_bare_separators {
            let name = &source.name;
            this.warnings
                .push(format!("rows with no value at all are left out of {name}: {count}"));
        }
        Ok(this)
    }

    fn in_blocks<T: Send>(
        &self,
        watch: &Arc<Watch>,
        read: impl Fn(Block, &mut Records) -> Result<T, Flaw> + Sync,
        take: impl FnMut(T) -> Result<()>,
    ) -> Result<()> {
        let Layout { body, separator, .. } = self.layout;
        let text = self.source.text(body, Some(watch))?;
        let read = |block: Block| {
            let mut records = Records::new(block.text.as_bytes(), separator, block.is_last);
            let found = read(block, &mut records)?;
            if block.is_last && records.end < block.text.len() {
                let cause = "has a quote that is never closed. Inside quotes, write a quote twice";
                return Err(Flaw(block.offset + records.end as u64, cause.into()));
            }
            Ok((found, records.end))
        };
        self.source.in_blocks(
            text.take(self.end.map_or(u64::MAX, |end| end - body)),
            body,
            read,
            take,
        )
    }

    #[cold]
    fn other_width(&self, cells: usize, offset: u64) -> Flaw {
        let (names, separator) = (self.layout.names.len(), char::from(self.layout.separator));
        let remedy = match cells > names {
            true => format!("Put quotes around a value that holds {separator:?}"),
            false => "Complete that line, or delete it".into(),
        };
        let noun = if cells == 1 { "field" } else { "fields" };
        Flaw(offset, format!("has {cells} {noun}, but the header has {names}. {remedy}"))
    }

    fn survey_rows(&self, watch: &Arc<Watch>) -> Result<Rows> {
        let (width, has_decimal_commas) = (self.layout.names.len(), self.layout.separator == b';');
        let named =
            self.layout.names.iter().rposition(|name| !name.is_empty()).map_or(0, |at| at + 1);
        let no_rows = || Rows { columns: vec![Column::default(); width], ..Rows::default() };
        let read = |block: Block, records: &mut Records| {
            let (mut rows, mut last_start) = (no_rows(), None);
            let (mut usual, mut in_full_until) = (vec![], ROWS_IN_FULL);
            while records.advance() {
                let (cells, offset) = (&records.cells[..], block.offset + records.start as u64);
                if is_blank(cells) {
                    rows.is_irregular = true;
                    rows.of_bare_separators += u64::from(cells.len() > 1);
                    continue;
                }
                if cells.len() != width {
                    if cells.len() < named || cells.iter().skip(width).any(|c| !c.core().is_empty())
                    {
                        return Err(self.other_width(cells.len(), offset));
                    }
                    rows.is_irregular = true;
                }
                for (column, cell) in rows.columns.iter_mut().zip(cells) {
                    column.add(cell, offset, has_decimal_commas, rows.count < ROWS_IN_FULL);
                    rows.is_irregular |= cell.is_quoted && cell.is_padded();
                }
                rows.count += 1;
                if rows.count >= in_full_until {
                    usual.clear();
                    usual.extend(rows.columns.iter().map(Column::usual_kinds));
                    match pass_usual_rows(records, &usual) {
                        0 => in_full_until = rows.count + ROWS_IN_FULL,
                        passed => rows.count += passed,
                    }
                }
                last_start = Some(records.start..records.end);
            }
            rows.has_quoted_line_break = records.has_quoted_line_break;
            rows.last = last_start.and_then(|bytes| {
                let offset = block.offset + bytes.start as u64;
                let mut last =
                    Records::new(&block.text.as_bytes()[bytes], self.layout.separator, true);
                last.advance().then(|| Total::of(&last.cells, offset))?
            });
            Ok(rows)
        };
        let mut all = no_rows();
        self.in_blocks(watch, read, |rows| {
            all.merge(rows);
            Ok(())
        })?;
        Ok(all)
    }

    /// One name for each column, without the empty ones that a separator at a line's end makes.
    pub fn names(&self) -> Vec<String> {
        let columns = self.layout.names.iter().zip(&self.rows.columns);
        let count =
            columns.clone().rposition(|(name, column)| !name.is_empty() || column.seen.kinds != 0);
        let mut taken = std::collections::HashSet::new();
        let unique = |(at, (name, _)): (usize, (&String, _))| {
            let mut name = name.clone();
            while !taken.insert(name.clone()) {
                name = format!("{}_{}", if name.is_empty() { "column" } else { &name }, at + 1);
            }
            name
        };
        columns.take(count.map_or(0, |at| at + 1)).enumerate().map(unique).collect()
    }

    fn keeps_spaces(&self, column: &Column, data_type: &DataType) -> bool {
        *data_type == DataType::Utf8
            && !self.layout.has_padded_header
            && column.padded > MOST_STRAY_SPACES
            && column.has_unpadded_value
    }

    /// Whether Arrow's reader gives the right values of these types from the file itself.
    pub fn is_clean(&self, types: &[DataType]) -> bool {
        let is_clean = |(column, data_type): (&Column, &DataType)| {
            (column.padded == 0 || self.keeps_spaces(column, data_type))
                && (*data_type == DataType::Utf8
                    || column.seen.kinds & (MISSING | DECIMAL_COMMA) == 0)
        };
        self.source.encoding == encoding_rs::UTF_8
            && !(self.layout.has_lines_above || self.layout.has_padded_header)
            && !self.rows.is_irregular
            && self.end.is_none()
            && self.layout.names.len() == types.len()
            && self.rows.columns.iter().zip(types).all(is_clean)
    }

    /// Writes the rows with commas and no header. Each output column has a type, and maybe one of ours.
    pub fn copy(
        &self,
        columns: &[(Option<usize>, &DataType)],
        to: &mut impl Write,
        watch: &Arc<Watch>,
    ) -> Result<()> {
        let read = |block: Block, records: &mut Records| {
            let mut lines = Vec::with_capacity(block.text.len());
            while records.advance() {
                if is_blank(&records.cells) {
                    continue;
                }
                let start = lines.len();
                for (own, data_type) in columns {
                    match own
                        .and_then(|own| Some((records.cells.get(own)?, &self.rows.columns[own])))
                    {
                        Some((cell, column))
                            if !cell.is_quoted && self.keeps_spaces(column, data_type) =>
                        {
                            push_cell(&mut lines, cell.raw)
                        }
                        Some((cell, _)) if **data_type == DataType::Utf8 => {
                            push_cell(&mut lines, &cell.text())
                        }
                        Some((cell, _)) if !is_missing(cell.core()) => {
                            let point = |byte: &u8| if *byte == b',' { b'.' } else { *byte };
                            lines.extend(cell.core().iter().map(point));
                        }
                        _ => {}
                    }
                    lines.push(b',');
                }
                lines.pop();
                if lines.len() == start {
                    lines.extend(b"\"\"");
                }
                lines.push(b'\n');
            }
            Ok(lines)
        };
        self.in_blocks(watch, read, |lines| Ok(to.write_all(&lines)?))
    }
}
