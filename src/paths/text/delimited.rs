//! Surveys every row of a delimited file, and decides what its totals, blank lines and spaces mean.

use std::io::Read;
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;

use super::kinds::{COMMAS, MISSING, TEXT};
use super::layout::TextLayout;
use super::options::ReadOptions;
use super::quotes;
use super::records::{Dialect, Records};
use super::rows::{ColumnSummary, Misfit, RowSummary};
use super::source::{Flaw, Source, TextBlock};
use crate::paths::watch::Watch;

/// If more of a column's values than this have spaces around them, but not all do, the spaces are
/// part of the text.
const MOST_STRAY_SPACES: u64 = 100;

/// The result of reading every row of one delimited file.
pub struct Survey<'a> {
    pub source: &'a Source,
    pub layout: TextLayout,
    pub rows: RowSummary,
    /// Where the rows end, if a total follows them.
    end: Option<u64>,
    /// How many lines with no value are rows of NULLs. It is all of them before `end`, or none.
    pub null_rows: u64,
    pub warnings: Vec<String>,
}

impl<'a> Survey<'a> {
    pub fn of(source: &'a Source, watch: &Arc<Watch>) -> Result<Self> {
        let mut this = quotes::survey(source, watch)?;
        if !source.options.all_text {
            this.find_total(watch)?;
        }
        this.find_null_rows();
        Ok(this)
    }

    /// One pass over the rows, with no more guessing.
    pub fn with_layout(
        source: &'a Source,
        mut layout: TextLayout,
        watch: &Arc<Watch>,
    ) -> Result<Self> {
        let (rows, warnings) = (RowSummary::default(), std::mem::take(&mut layout.warnings));
        let mut this = Self { source, layout, rows, end: None, null_rows: 0, warnings };
        this.survey_rows(watch).map(|()| this)
    }

    /// See [`Source::warning`].
    pub fn warn(&mut self, offset: u64, finding: &str, options: ReadOptions) {
        self.warnings.push(self.source.warning(offset, finding, options));
    }

    fn find_total(&mut self, watch: &Arc<Watch>) -> Result<()> {
        let Some(total) = self.rows.total.filter(|_| self.rows.count > 1) else { return Ok(()) };
        let examples = self.rows.columns.get(total.column).map_or(&[][..], |c| &c.seen.examples);
        let is_only_text = examples.iter().any(|e| e.kind == TEXT && e.offset == total.offset);
        let finding = if total.has_gaps || is_only_text {
            self.end = Some(total.offset);
            self.survey_rows(watch)?;
            "is a total, and is left out. To keep every line, use"
        } else {
            "may be a total, but is read as a row. To read every line as it was typed, use"
        };
        self.warn(total.offset, finding, ReadOptions { all_text: true, ..self.source.options });
        Ok(())
    }

    fn find_null_rows(&mut self) {
        let (given, empty) = (self.source.options, self.rows.empty);
        let all_text = ReadOptions { all_text: true, ..given };
        if self.layout.names.is_empty() {
            return;
        }
        if self.layout.names.len() > 1 {
            if given.all_text {
                self.null_rows = empty.count;
            } else if empty.count > 0 {
                let finding = format!(
                    "has no value at all. Such rows are left out: {} in all. To keep them, use",
                    empty.count
                );
                self.warn(empty.first, &finding, all_text);
            }
            return;
        }
        // With one column, a blank line is how some writers save a NULL.
        let between = empty.count - self.rows.empty_at_end;
        // An editor often leaves one at the end.
        if between == 0 && empty.count <= u64::from(!given.all_text) {
            return;
        }
        let is_settled = given.all_text || given.skip.is_some();
        let is_double_spaced = between > 1
            && match self.layout.has_header {
                true => between == self.rows.count && empty.first == self.layout.body,
                false => between + 1 == self.rows.count,
            };
        if is_settled || between > 0 && !is_double_spaced {
            self.null_rows = empty.count;
        }
        if !is_settled {
            let finding = if between == 0 {
                "is blank, as are those below it, and they are left out. If they are NULLs, use"
            } else if is_double_spaced {
                "is blank, as is every other line, and they are left out. If they are NULLs, use"
            } else {
                "is blank, and is read as a NULL. If so, use"
            };
            let above = if self.layout.has_header { self.layout.start } else { self.layout.body };
            let skip = Some(self.source.line_at(above) - 1);
            self.warn(empty.first, finding, ReadOptions { skip, ..given });
        }
    }

    /// Reads the file's rows on all cores, and takes what each block gave in order.
    pub fn in_blocks<T: Send>(
        &self,
        watch: &Arc<Watch>,
        read: impl Fn(TextBlock, &mut Records) -> Result<T, Flaw> + Sync,
        take: impl FnMut(T) -> Result<()>,
    ) -> Result<()> {
        let TextLayout { body, dialect, .. } = self.layout;
        let text = self.source.text(body, Some(watch))?;
        let read = |block: TextBlock| {
            let mut records = Records::new(block.text.as_bytes(), dialect, block.is_last);
            let found = read(block, &mut records)?;
            if block.is_last && records.end < block.text.len() {
                return Err(self.bad_quote(block.offset + records.end as u64, "is never closed"));
            }
            Ok((found, records.end))
        };
        let length = self.end.map_or(u64::MAX, |end| end - body);
        self.source.in_blocks(text.take(length), body, read, take)
    }

    fn bad_quote(&self, offset: u64, fault: &str) -> Flaw {
        let unquoted = ReadOptions { quote: Some(None), escape: None, ..self.source.options };
        let cause = format!(
            "has a quote that {fault}. Inside quotes, write a quote twice. If quotes are plain text, use {}",
            self.source.call(unquoted)
        );
        Flaw(offset, cause)
    }

    #[cold]
    fn explain(&self, Misfit { cells, offset, stray_quote }: Misfit) -> Flaw {
        if let Some(offset) = stray_quote {
            return self.bad_quote(offset, "encloses no value");
        }
        let TextLayout { names, dialect, has_header, body, .. } = &self.layout;
        let (names, separator, given) = (names.len(), dialect.separator, self.source.options);
        let remedy = match cells > names {
            true => format!("Put quotes around a value that holds {:?}", char::from(separator)),
            false => "Complete that line, or delete it".into(),
        };
        let otherwise = if *has_header && offset == *body && cells > names {
            let skip = Some(self.source.line_at(offset) - 1);
            let call = self.source.call(ReadOptions { skip, header: Some(false), ..given });
            format!("If the header lacks names, use {call}. If it is a title, give skip alone")
        } else {
            let call = self.source.call(given);
            format!(
                "If the table starts lower or is cut wrongly, add skip, separator or quote to {call}"
            )
        };
        let noun = if cells == 1 { "field" } else { "fields" };
        let first = if *has_header { "the header" } else { "the first row" };
        Flaw(offset, format!("has {cells} {noun}, but {first} has {names}. {remedy}. {otherwise}"))
    }

    fn survey_rows(&mut self, watch: &Arc<Watch>) -> Result<()> {
        let mut all = RowSummary::none(&self.layout);
        all.stray_quote = self.layout.has_stray_quote_in_header.then_some(self.layout.start);
        let read = |block: TextBlock, records: &mut Records| {
            RowSummary::of(block, records, &self.layout).map_err(|misfit| self.explain(misfit))
        };
        self.in_blocks(watch, read, |rows| {
            all.merge(rows);
            Ok(())
        })?;
        self.rows = all;
        Ok(())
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

    /// Whether only some of a column's texts have spaces around them, which may then be meant.
    fn has_uneven_spaces(&self, column: &ColumnSummary, data_type: &DataType) -> bool {
        *data_type == DataType::Utf8
            && !self.layout.has_padded_header
            && column.padded.count > 0
            && column.has_unpadded_value
    }

    pub fn keeps_spaces(&self, column: &ColumnSummary, data_type: &DataType) -> bool {
        self.source.options.all_text
            || self.has_uneven_spaces(column, data_type) && column.padded.count > MOST_STRAY_SPACES
    }

    /// Warns of the first text that loses spaces which may be meant. `types` are of its own
    /// columns.
    pub fn warn_of_spaces<'t>(&mut self, types: impl Iterator<Item = &'t DataType>) {
        let trimmed = self.rows.columns.iter().zip(types).filter(|(column, data_type)| {
            self.has_uneven_spaces(column, data_type) && !self.keeps_spaces(column, data_type)
        });
        if let Some(offset) = trimmed.map(|(column, _)| column.padded.first).min() {
            let finding = "has spaces around a text, which are trimmed. To keep them, use";
            self.warn(offset, finding, ReadOptions { all_text: true, ..self.source.options });
        }
    }

    /// Whether Arrow's reader gives the right values of these types from the file itself.
    pub fn is_clean(&self, types: &[DataType]) -> bool {
        let is_clean = |(column, data_type): (&ColumnSummary, &DataType)| {
            (column.padded.count == 0 || self.keeps_spaces(column, data_type))
                && (*data_type == DataType::Utf8 || column.seen.kinds & (MISSING | COMMAS) == 0)
        };
        self.source.encoding == encoding_rs::UTF_8
            && self.layout.dialect == Dialect::usual(self.layout.dialect.separator)
            && !(self.layout.is_irregular || self.rows.is_irregular)
            && self.rows.stray_quote.is_none()
            && self.end.is_none()
            && self.null_rows == 0
            && !types.is_empty()
            && self.layout.names.len() == types.len()
            && self.rows.columns.iter().zip(types).all(is_clean)
    }
}
