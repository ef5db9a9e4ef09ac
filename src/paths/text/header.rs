//! Tells whether a table's first line holds names or values.
//!
//! A word above a column of numbers is a name, and a number above them is most likely a value. The
//! exceptions are names that are numbers: years, and the `0,1,2` of a data frame.

use std::collections::HashSet;
use std::ops::RangeInclusive;

use super::head::{Class, Line, Value};

const YEARS: RangeInclusive<f64> = 1800.0..=2100.0;

/// A guess at the first line.
#[derive(Clone, Copy)]
pub struct Verdict {
    pub is_header: bool,
    /// If not, the user is warned.
    pub is_sure: bool,
}

/// What one cell of the first line seems to be, beside the values below it.
#[derive(PartialEq)]
enum Sign {
    Name,
    Value,
    Neither,
}

/// The lines below a first line. Files that were joined repeat their header, which says nothing.
struct Below<'a>(Vec<&'a Line>);

impl<'a> Below<'a> {
    fn of(first: &Line, rows: &'a [Line]) -> Self {
        Self(rows.iter().filter(|row| row.filled > 0 && !row.texts().eq(first.texts())).collect())
    }

    fn column(&self, at: usize) -> impl Iterator<Item = &'a Value> {
        self.0.iter().filter_map(move |row| row.cells.get(at))
    }

    fn holds(&self, at: usize, cell: &Value) -> bool {
        !cell.text.is_empty() && self.column(at).any(|other| other.text == cell.text)
    }

    fn sign(&self, at: usize, cell: &Value) -> Sign {
        let own = cell.class();
        let classes = self.column(at).map(Value::class);
        let classes: Vec<_> = classes.filter(|class| *class != Class::Missing).collect();
        let count = |of| classes.iter().filter(|class| **class == of).count();
        let is_typed = 2 * count(Class::Word) < classes.len();
        let is_quoted_alone = || cell.is_quoted && !self.column(at).any(|other| other.is_quoted);
        match own {
            Class::Word if is_typed && !self.holds(at, cell) => Sign::Name,
            Class::Missing | Class::Word => Sign::Neither,
            _ if self.0.is_empty() => Sign::Value,
            Class::Number if is_typed && is_quoted_alone() => Sign::Name,
            _ if count(own) > 0 && 2 * count(own) >= classes.len() => Sign::Value,
            _ if count(own) == 0 && is_typed => Sign::Name,
            _ => Sign::Neither,
        }
    }

    fn has_name(&self, first: &Line) -> bool {
        first.cells.iter().enumerate().any(|(at, cell)| self.sign(at, cell) == Sign::Name)
    }

    fn repeated(&self, first: &Line) -> usize {
        first.cells.iter().enumerate().filter(|(at, cell)| self.holds(*at, cell)).count()
    }
}

/// Whether some cell of `first` is unlike the typed values below it.
pub fn names_a_typed_column(first: &Line, rows: &[Line]) -> bool {
    Below::of(first, rows).has_name(first)
}

/// Whether some cell of `first` comes again in its column, as a name would not.
pub fn is_repeated_below(first: &Line, rows: &[Line]) -> bool {
    Below::of(first, rows).repeated(first) > 0
}

/// The cells of a first line that look like the values below them, if all are numbers.
struct Numbers {
    columns: Vec<usize>,
    values: Vec<f64>,
}

impl Numbers {
    fn of(first: &Line, columns: &[usize]) -> Option<Self> {
        let values = columns.iter().map(|at| first.cells[*at].number()).collect::<Option<_>>()?;
        Some(Self { columns: columns.to_vec(), values })
    }

    fn is_rising(&self) -> bool {
        self.values.is_sorted_by(|a, b| a < b)
    }

    fn is_whole(&self) -> bool {
        self.values.iter().all(|value| value.fract() == 0.0)
    }

    fn are_years(&self) -> bool {
        let is_sorted = self.is_rising() || self.values.is_sorted_by(|a, b| a > b);
        is_sorted && self.is_whole() && self.values.iter().all(|value| YEARS.contains(value))
    }

    /// Whether they could be names, whatever is below them.
    fn are_a_series(&self) -> bool {
        let least = if self.is_whole() { 2 } else { 3 };
        self.are_years() || self.is_rising() && self.values.len() >= least
    }

    /// For a line in which no cell is plainly a name.
    fn verdict(&self, first: &Line, below: &Below) -> Verdict {
        let header = |is_sure| Verdict { is_header: true, is_sure };
        let (count, width) = (self.values.len(), first.cells.len());
        let under = || self.columns.iter().flat_map(|at| below.column(*at));
        let numbers: Vec<_> = under().filter_map(Value::number).collect();
        let years = numbers.iter().filter(|number| YEARS.contains(number)).count();
        let heads_fractions = !numbers.is_empty()
            && under().all(|cell| cell.number().is_none() || cell.text.contains(['.', ',']))
            && !self.columns.iter().any(|at| first.cells[*at].text.contains(['.', ',']));
        let ends_the_line = self.columns[0] + count == width;
        let counts_from_zero =
            self.values.iter().zip(0u32..).all(|(own, at)| *own == f64::from(at));
        // Data frames leave the name of their index out.
        let has_index = first.cells[0].text.is_empty()
            && count + 1 == width
            && below.column(0).all(|cell| !cell.text.is_empty());
        if self.are_years() && count > 1 && 2 * years < numbers.len().max(1) {
            header(self.values.windows(2).all(|pair| (pair[1] - pair[0]).abs() <= 10.0))
        } else if self.are_years() && years == 0 && self.columns[0] > 0 {
            header(false)
        } else if has_index && (counts_from_zero || self.are_a_series()) {
            header(true)
        } else if counts_from_zero && count == width && count > 2 {
            header(heads_fractions)
        } else if self.are_a_series() && count > 1 && ends_the_line && heads_fractions {
            header(false)
        } else {
            let may_be_names = ends_the_line
                && (self.are_a_series() && count > 1 || counts_from_zero && width == 1);
            Verdict { is_header: false, is_sure: !may_be_names }
        }
    }
}

/// Where nothing tells, as among columns of text, the first line is the header.
pub fn judge(first: &Line, rows: &[Line]) -> Verdict {
    let below = Below::of(first, rows);
    if first.cells.iter().all(|cell| matches!(cell.class(), Class::Word | Class::Missing)) {
        let repeated = below.repeated(first);
        let is_like_a_row = repeated > 1 && 2 * repeated > first.filled && !below.has_name(first);
        return Verdict { is_header: true, is_sure: !is_like_a_row };
    }
    let signs: Vec<_> = first.cells.iter().enumerate().map(|(at, c)| below.sign(at, c)).collect();
    let names = signs.iter().filter(|sign| **sign == Sign::Name).count();
    let values: Vec<_> = (0..signs.len()).filter(|at| signs[*at] == Sign::Value).collect();
    if values.is_empty() {
        return Verdict { is_header: true, is_sure: true };
    }
    let numbers = Numbers::of(first, &values);
    if names == 0 {
        let row = Verdict { is_header: false, is_sure: true };
        return numbers.map_or(row, |numbers| numbers.verdict(first, &below));
    }
    let is_sure = names > values.len() || numbers.is_some_and(|numbers| numbers.are_a_series());
    Verdict { is_header: is_sure || signs[0] == Sign::Name || values.len() < 3 * names, is_sure }
}

/// R writes no name above its row names, so that its header is one name short. `Some` if these lines
/// are such a table, with whether they also have R's quotes, which leave no doubt.
pub fn has_row_names(first: &Line, rows: &[Line]) -> Option<bool> {
    let (names, mut seen) = (first.cells.len(), HashSet::new());
    let rows = || rows.iter().filter(|row| row.filled > 0);
    let has_own_name = |row: &Line| !row.cells[0].text.is_empty() && row.cells.len() == names + 1;
    let is_shaped_so = first.filled == names
        && rows().all(|row| has_own_name(row) && seen.insert(&row.cells[0].text))
        && !rows().all(|row| row.fits(names));
    if !is_shaped_so {
        return None;
    }
    let is_quoted =
        first.cells.iter().all(|cell| cell.is_quoted) && rows().all(|row| row.cells[0].is_quoted);
    (is_quoted || names > 1 && seen.len() > 1 && first.has_only_words()).then_some(is_quoted)
}
