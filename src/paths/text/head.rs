//! A delimited file's first lines, cut into values, from which its layout is guessed.

use super::kinds::{BOOLEAN, MISSING, TEXT, TIMES, kind_of};
use super::records::{Dialect, Records};

const LINES: usize = 200;

/// A coarse class of value. It is coarser than a type, since one column can hold `5` and `5.5`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum CellClass {
    /// Empty, or a word such as `NA`.
    Missing,
    Word,
    Boolean,
    Number,
    Time,
    /// Digits and signs that have no type, such as `03/04/2026` or `$5`.
    Figures,
}

/// One cell of a line.
pub struct Value {
    pub text: String,
    pub is_quoted: bool,
}

impl Value {
    pub fn class(&self) -> CellClass {
        let text = &self.text;
        let is_missing = matches!(text.as_str(), "" | "?" | "-");
        let kind = if is_missing { MISSING } else { kind_of(text.as_bytes(), true) };
        // The letters of a time such as `2024-01-01T10:00Z` make no word.
        let is_letter = |c: char| c.is_alphabetic() && !(text.contains(':') && "TZ".contains(c));
        let has_digit = || text.contains(|c: char| c.is_ascii_digit());
        match kind {
            BOOLEAN => CellClass::Boolean,
            TEXT if has_digit() && !text.contains(is_letter) => CellClass::Figures,
            TEXT => CellClass::Word,
            _ if kind & TIMES != 0 => CellClass::Time,
            _ if has_digit() => CellClass::Number,
            // `NaN` and `inf` say as little as `NA` does.
            _ => CellClass::Missing,
        }
    }

    /// The characters that set a kind of figure apart, such as `%` and `/`.
    pub fn marks(&self) -> impl Iterator<Item = char> {
        self.text.trim_start_matches('-').chars().filter(|c| !matches!(c, '0'..='9' | '.' | ','))
    }

    pub fn number(&self) -> Option<f64> {
        (self.class() == CellClass::Number).then(|| self.text.replace(',', ".").parse().ok())?
    }
}

/// One record. It takes several lines of the file if it has line breaks in quotes.
pub struct Line {
    pub start: usize,
    pub end: usize,
    pub cells: Vec<Value>,
    /// How many of its cells are not empty.
    pub filled: usize,
    pub is_padded: bool,
    pub has_stray_quote: bool,
    pub follows_a_blank: bool,
}

impl Line {
    /// The first lines of `head` that are not empty. `is_whole` says that the file ends with it.
    pub fn all_of(head: &[u8], is_whole: bool, dialect: Dialect) -> Vec<Self> {
        let (mut records, mut lines) = (Records::new(head, dialect, is_whole), Vec::<Self>::new());
        while lines.len() < LINES && records.advance() {
            let (start, end) = (records.start, records.end);
            let cells = records.cells.iter().map(|cell| Value {
                text: String::from_utf8_lossy(&cell.text(dialect)).into(),
                is_quoted: cell.is_quoted,
            });
            let cells: Vec<_> = cells.collect();
            let follows_a_blank = lines.last().is_some_and(|above| {
                above.filled == 0 || !matches!(&head[above.end..start], b"\n" | b"\r" | b"\r\n")
            });
            lines.push(Self {
                start,
                end,
                filled: cells.iter().filter(|cell| !cell.text.is_empty()).count(),
                cells,
                is_padded: records.cells.iter().any(|cell| cell.is_padded()),
                has_stray_quote: records.stray_quote.take().is_some(),
                follows_a_blank,
            });
        }
        lines
    }

    pub fn texts(&self) -> impl Iterator<Item = &str> {
        self.cells.iter().map(|cell| cell.text.as_str())
    }

    /// Whether none of its values has a type.
    pub fn has_only_words(&self) -> bool {
        let mut classes = self.cells.iter().map(Value::class);
        classes
            .all(|class| matches!(class, CellClass::Missing | CellClass::Word | CellClass::Figures))
    }

    /// Whether the line can be a row of `width` columns. Empty cells at its end do not count as
    /// more columns.
    pub fn fits(&self, width: usize) -> bool {
        let extra = self.cells.get(width..);
        self.filled == 0 || extra.is_some_and(|extra| extra.iter().all(|cell| cell.text.is_empty()))
    }
}
