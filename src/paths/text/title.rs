//! Finds the lines above a table: comments, a title, or an export's details.
//!
//! A line that can be the header is the header. Only one that cannot, by its shape, is passed over.

use super::head::Line;
use super::header::{has_years_for_names, is_repeated_below, names_a_typed_column};

/// A title or an export's details take no more lines than this.
const MOST_LINES_ABOVE: usize = 30;

pub fn blank_lines(lines: &[Line]) -> usize {
    lines.iter().position(|line| line.filled > 0).unwrap_or(0)
}

/// A header can start with `#` too, as `#id,name` and `# of items,name` do.
fn comments(lines: &[Line]) -> usize {
    let is_marked = |line: &Line| line.cells[0].text.starts_with('#') && !line.cells[0].is_quoted;
    let Some(at) = lines.iter().position(|line| line.filled > 0 && !is_marked(line)) else {
        return 0;
    };
    let (next, rows) = (&lines[at], &lines[at + 1..]);
    let (top, width) = (&lines[0], next.cells.len());
    if at == 1 && width > 1 && top.cells.len() == width && top.filled == width {
        let has_prose_commas = top.is_padded && !next.is_padded && top.cells[0].text != "#";
        return usize::from(has_prose_commas);
    }
    let is_above_names = at > 0 && next.has_only_words() && names_a_typed_column(next, rows);
    let is_comment = |line: &&Line| {
        let is_prose = line.cells[0].text.starts_with("# ")
            && line.texts().any(|text| text.trim_start_matches(['#', ' ']).contains(' '));
        let is_unlike_a_header = next.has_only_words() || line.is_padded && !next.is_padded;
        line.filled == 0
            || line.cells.len() != next.cells.len() && !next.fits(line.cells.len())
            || is_above_names
            || is_prose && is_unlike_a_header
    };
    lines[..at].iter().take_while(is_comment).count()
}

/// Whether the first of the lines `above` the fullest one heads them all, and only lacks some
/// names.
fn lacks_only_names(lines: &[Line], above: usize, is_set_apart: bool) -> bool {
    let (first, full, rows) = (&lines[0], &lines[above], &lines[above + 1..]);
    let is_title = |line: &Line| line.filled <= 1 && line.has_only_words();
    if lines[..above].iter().all(is_title) && names_a_typed_column(full, rows) {
        return false;
    }
    let mut filled: Vec<_> = rows.iter().map(|row| row.filled).filter(|count| *count > 0).collect();
    filled.sort_unstable();
    let is_as_full_as_a_row = filled.get(filled.len() / 2).is_none_or(|row| first.filled >= *row);
    let has_most_names = first.filled > 1 && 2 * first.filled > full.filled;
    let has_own_rows =
        names_a_typed_column(first, &lines[1..above]) && names_a_typed_column(first, rows);
    let is_label = first.cells[0].text.ends_with(':');
    is_as_full_as_a_row || !is_set_apart && !is_label && (has_most_names || has_own_rows)
}

/// The first line that is about as full as the rows, if those above it cannot be a header.
fn below_a_title(lines: &[Line], separator: u8) -> Option<usize> {
    let count = |width| lines.iter().filter(|line| line.cells.len() == width).count();
    let width = lines.iter().map(|line| line.cells.len()).max_by_key(|w| (count(*w), *w))?;
    let rows = lines.iter().filter(|line| line.cells.len() == width);
    let fullest = rows.map(|line| line.filled).max()?;
    // Data frames leave the name of their index out.
    let is_full = |line: &Line| line.filled + usize::from(line.cells[0].text.is_empty()) >= fullest;
    let is_header = |line: &Line| line.filled > 0 && line.cells.len() >= width && is_full(line);
    let at = lines.iter().take(MOST_LINES_ABOVE).position(is_header).filter(|at| *at > 0)?;
    let (above, header, rows) = (&lines[..at], &lines[at], &lines[at + 1..]);
    let is_double_spaced = lines[1..].iter().all(|line| line.follows_a_blank || line.filled == 0);
    let is_set_apart = header.follows_a_blank && (rows.is_empty() || !is_double_spaced);
    if above[0].cells.len() >= width && lacks_only_names(lines, at, is_set_apart) {
        return None;
    }
    let is_titled = above.iter().all(|line| line.filled <= 1 && line.cells.len() < width);
    // One name too few is a header at fault, and a lone name may head a column of lists.
    let may_be_header = |line: &Line| line.filled > 1 && line.filled + 1 >= fullest;
    let may_be_lists = separator == b'|' || separator != b',' && is_repeated_below(header, rows);
    let may_head_a_column = above[0].cells.len() == 1
        && (at == 1 && !above[0].cells[0].text.contains(' ') || may_be_lists);
    let is_sure = match (is_set_apart, header.has_only_words()) {
        (true, _) => true,
        (false, true) if names_a_typed_column(header, rows) => true,
        (false, true) => !above.iter().any(may_be_header) && !may_head_a_column,
        (false, false) if has_years_for_names(header, rows) => !above.iter().any(may_be_header),
        (false, false) => is_titled && !may_head_a_column,
    };
    is_sure.then_some(at)
}

/// How many of `lines` come before the table.
pub fn lines_above(lines: &[Line], separator: u8) -> usize {
    let mut at = blank_lines(lines);
    at += comments(&lines[at..]);
    at + below_a_title(&lines[at..], separator).unwrap_or(0)
}
