//! Tells whether a table's first line holds names or values.
//!
//! A word above a column of numbers is a name, and a number above them is most likely a value. The
//! exceptions are names that are numbers: years, the `0,1,2` of a data frame, and any that are
//! unlike the numbers below them.

use std::collections::HashSet;
use std::ops::RangeInclusive;

use super::head::{CellClass, Line, Value};

const YEARS: RangeInclusive<f64> = 1800.0..=2100.0;
/// Fewer numbers than this say little of their column's range.
const ROWS_FOR_A_RANGE: usize = 10;

/// A guess at whether the first line is a header.
#[derive(Clone, Copy)]
pub struct Verdict {
    pub is_header: bool,
    /// If the guess is not sure, the user is warned.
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

    fn classes(&self, at: usize) -> impl Iterator<Item = CellClass> {
        self.column(at).map(Value::class).filter(|class| *class != CellClass::Missing)
    }

    fn is_typed(&self, at: usize) -> bool {
        2 * self.classes(at).filter(|class| *class == CellClass::Word).count()
            < self.classes(at).count()
    }

    /// Whether `cell` is a whole number above numbers that all have a point.
    fn lacks_a_point(&self, at: usize, cell: &Value) -> bool {
        let has_point = |cell: &Value| cell.text.contains(['.', ',']);
        let mut numbers = self.column(at).filter(|cell| cell.number().is_some()).peekable();
        !has_point(cell) && numbers.peek().is_some() && numbers.all(has_point)
    }

    /// Whether `number` is further from its column's range than that range is wide.
    fn is_far(&self, at: usize, number: f64) -> bool {
        let mut numbers: Vec<_> = self.column(at).filter_map(Value::number).collect();
        numbers.sort_by(f64::total_cmp);
        let [least, .., most] = numbers[..] else { return false };
        numbers.len() >= ROWS_FOR_A_RANGE
            && !(2.0 * least - most..=2.0 * most - least).contains(&number)
    }

    fn sign(&self, at: usize, cell: &Value) -> Sign {
        let (own, is_typed) = (cell.class(), self.is_typed(at));
        let classes: Vec<_> = self.classes(at).collect();
        let count = |of| classes.iter().filter(|class| **class == of).count();
        let has_own_marks = || !self.column(at).any(|other| other.marks().eq(cell.marks()));
        let is_quoted_alone = || cell.is_quoted && !self.column(at).any(|other| other.is_quoted);
        match own {
            CellClass::Word if is_typed && !self.holds(at, cell) => Sign::Name,
            CellClass::Missing | CellClass::Word => Sign::Neither,
            _ if self.0.is_empty() => Sign::Value,
            CellClass::Number if is_typed && is_quoted_alone() => Sign::Name,
            CellClass::Figures if is_typed && has_own_marks() => Sign::Name,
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

    fn is_whole(&self) -> bool {
        self.values.iter().all(|value| value.fract() == 0.0)
    }

    /// The steps between them, from the least to the greatest.
    fn gaps(&self) -> Vec<f64> {
        let mut sorted = self.values.clone();
        sorted.sort_by(f64::total_cmp);
        sorted.windows(2).map(|pair| pair[1] - pair[0]).collect()
    }

    fn are_distinct(&self) -> bool {
        !self.gaps().contains(&0.0)
    }

    fn are_years(&self) -> bool {
        self.are_distinct() && self.is_whole() && self.values.iter().all(|v| YEARS.contains(v))
    }

    /// Whether they could be names, whatever is below them.
    fn are_a_series(&self) -> bool {
        let least = if self.is_whole() { 2 } else { 3 };
        self.are_years() || self.values.is_sorted_by(|a, b| a < b) && self.values.len() >= least
    }

    /// For a line in which no cell is plainly a name.
    fn verdict(&self, first: &Line, below: &Below) -> Verdict {
        let header = |is_sure| Verdict { is_header: true, is_sure };
        if !self.are_distinct() {
            return Verdict { is_header: false, is_sure: true };
        }
        let (count, width) = (self.values.len(), first.cells.len());
        let cells = || self.columns.iter().map(|at| (*at, &first.cells[*at]));
        let under = self.columns.iter().flat_map(|at| below.column(*at));
        let numbers: Vec<_> = under.filter_map(Value::number).collect();
        let years = numbers.iter().filter(|number| YEARS.contains(number)).count();
        let are_years = self.are_years() && 2 * years < numbers.len().max(1);
        let heads_fractions = cells().all(|(at, cell)| below.lacks_a_point(at, cell));
        let is_unlike = |((at, cell), number): &((usize, &Value), &f64)| {
            below.lacks_a_point(*at, cell) || below.is_far(*at, **number)
        };
        let unlike = cells().zip(&self.values).filter(is_unlike).count();
        let is_repeated = cells().any(|(at, cell)| below.holds(at, cell));
        let follows_a_name = self.columns[0] > 0;
        let counts_up = self.is_whole() && self.values.is_sorted_by(|a, b| a + 1.0 == *b);
        // Data frames leave the name of their index out.
        let has_index = first.cells[0].text.is_empty()
            && count + 1 == width
            && below.column(0).all(|cell| !cell.text.is_empty());
        if are_years && count > 1 {
            header(self.gaps().iter().all(|gap| *gap <= 10.0))
        } else if are_years && follows_a_name {
            header(heads_fractions)
        } else if has_index && self.is_whole() {
            header(self.are_a_series() || heads_fractions)
        } else if counts_up && count > 2 && follows_a_name {
            header(!is_repeated || below.0.len() >= ROWS_FOR_A_RANGE && count > 5)
        } else if unlike == count && (count > 1 || follows_a_name) {
            header(heads_fractions && count > 2)
        } else {
            let is_series = self.are_a_series() && count > 1 && self.columns[0] + count == width;
            Verdict { is_header: false, is_sure: !is_series && 2 * unlike <= count }
        }
    }
}

/// A data frame numbers the columns that have no name, from 0. `None` if `first` is not such a
/// header.
fn numbered_columns(first: &Line, below: &Below) -> Option<Verdict> {
    let is_typed = |cell: &Value| !matches!(cell.class(), CellClass::Word | CellClass::Missing);
    let numbered: Vec<_> = first.cells.iter().enumerate().filter(|(_, c)| is_typed(c)).collect();
    let (&(start, zero), count) = (numbered.first()?, numbered.len());
    if !numbered.iter().enumerate().all(|(number, (_, cell))| cell.text == number.to_string()) {
        return None;
    }
    let has_index = start == 1 && first.cells[0].text.is_empty();
    let is_plain = |(at, cell): &(usize, &Value)| {
        below.lacks_a_point(*at, cell) || below.sign(*at, cell) != Sign::Value
    };
    let is_sure = has_index || count > 1 && numbered.iter().any(is_plain);
    // A row may well start with the id 0, or hold a label that comes again.
    let is_an_id = below.column(start).next().is_some_and(|next| next.text == "1");
    let is_a_value = is_an_id || below.holds(start, zero) || count == 1 && start == 0;
    let may_be_alone = first.cells.len() == 1 && !is_an_id;
    let is_header = is_sure || count > 2 || !is_a_value;
    (is_header || may_be_alone).then_some(Verdict { is_header, is_sure })
}

/// Whether `first` has years for names, beyond doubt.
pub fn has_years_for_names(first: &Line, rows: &[Line]) -> bool {
    let numbers: Vec<_> = first.cells.iter().filter_map(Value::number).collect();
    let Verdict { is_header, is_sure } = judge(first, rows);
    is_header && is_sure && numbers.len() > 1 && numbers.iter().all(|own| YEARS.contains(own))
}

/// Guesses whether `first` is a header. Where nothing tells, as among columns of text, it is one.
pub fn judge(first: &Line, rows: &[Line]) -> Verdict {
    let below = Below::of(first, rows);
    if first.cells.iter().all(|cell| matches!(cell.class(), CellClass::Word | CellClass::Missing)) {
        let repeated = below.repeated(first);
        let has_gap = (1..first.cells.len())
            .any(|at| first.cells[at].class() == CellClass::Missing && below.is_typed(at));
        let is_like_a_row = has_gap || repeated > 1 && 2 * repeated > first.filled;
        return Verdict { is_header: true, is_sure: !is_like_a_row || below.has_name(first) };
    }
    let numbered = numbered_columns(first, &below);
    if let Some(verdict) = numbered.filter(|own| own.is_sure || !below.has_name(first)) {
        return verdict;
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

/// R writes no name above its row names, so that its header is one name short. `Some` if these
/// lines are such a table, with whether they also have R's quotes, which leave no doubt.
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
