//! Passes over the rows that would teach a survey nothing, which are nearly all.
//!
//! Invariant: a row is passed only if it is whole, as wide as the header and not blank, and each of
//! its cells is unpadded and of a kind that its column has shown. Any other row is left to the full
//! look.

use super::kinds::{FLOAT, INEXACT, INTEGER, Kinds, NO_WEIGHT, TEXT, kind_of};
use super::records::{Records, is_space};

/// The offset of the first byte from `at` on that is not a digit. It tests eight at a time.
#[inline(always)]
fn after_digits(bytes: &[u8], mut at: usize) -> Option<usize> {
    const EACH: u64 = u64::MAX / 255;
    loop {
        let values = u64::from_le_bytes(*bytes.get(at..)?.first_chunk()?) ^ (EACH * b'0' as u64);
        match (values | values.wrapping_add(EACH * (128 - 10))) & (EACH * 128) {
            0 => at += 8,
            others => return Some(at + others.trailing_zeros() as usize / 8),
        }
    }
}

/// Whether an integer of over 15 digits is sure to be of one of `kinds`. A float holds all below
/// 9e15.
#[inline(always)]
fn is_usual_length(digits: &[u8], kinds: Kinds) -> bool {
    match (digits.len(), digits.first()) {
        (16, Some(b'1'..=b'8')) => true,
        (16..=18, Some(b'1'..=b'9')) => kinds & INEXACT != 0,
        _ => false,
    }
}

/// The end of the cell at `start`, if it is a plain number of one of `kinds`.
#[inline(always)]
fn after_number(bytes: &[u8], start: usize, kinds: Kinds, separator: u8) -> Option<usize> {
    let first = start + usize::from(kinds & NO_WEIGHT != 0 && *bytes.get(start)? == b'-');
    let mut end = after_digits(bytes, first)?;
    let most_digits = if bytes[first] == b'0' { 1 } else { 15 };
    if !(1..=most_digits).contains(&(end - first)) && !is_usual_length(&bytes[first..end], kinds) {
        return None;
    }
    if bytes[end] == b'.' && kinds & FLOAT != 0 && separator != b';' {
        end = after_digits(bytes, end + 1)?;
    } else if kinds & INTEGER == 0 {
        return None;
    }
    (bytes[end] == separator || matches!(bytes[end], b'\n' | b'\r')).then_some(end)
}

/// The end of the cell at `start`, if it is usual and a separator or a line's end should follow it.
#[inline(always)]
fn after_cell(records: &mut Records, start: usize, kinds: Kinds) -> Option<usize> {
    let (bytes, separator) = (records.bytes, records.separator);
    if kinds & TEXT == 0
        && kinds & (INTEGER | FLOAT) != 0
        && let Some(end) = after_number(bytes, start, kinds, separator)
    {
        return Some(end);
    }
    let (end, text) = if *bytes.get(start)? == records.quote {
        let end = records.after_quotes(start)?;
        (end, &bytes[start + 1..end - 1])
    } else {
        let end = records.next_mark(start);
        if start < end && (is_space(&bytes[start]) || is_space(&bytes[end - 1])) {
            return None;
        }
        (end, &bytes[start..end])
    };
    (kinds & TEXT != 0 || text.is_empty() || kind_of(text, separator == b';') & !kinds == 0)
        .then_some(end)
}

#[inline(always)]
fn after_row(records: &mut Records, start: usize, columns: &[Kinds]) -> Option<usize> {
    let (bytes, separator) = (records.bytes, records.separator);
    // Only a row that starts with an empty cell can be blank.
    if *bytes.get(start)? == separator || bytes[start..].starts_with(&[records.quote; 2]) {
        return None;
    }
    let (last, others) = columns.split_last()?;
    let mut at = start;
    for kinds in others {
        at = after_cell(records, at, *kinds).filter(|end| bytes.get(*end) == Some(&separator))? + 1;
    }
    after_cell(records, at, *last).filter(|end| matches!(bytes.get(*end), Some(b'\n' | b'\r')))
}

/// Moves `records` over the usual rows that come next, and counts them. It cuts no `cells`.
#[inline(never)]
pub fn pass_usual_rows(records: &mut Records, columns: &[Kinds]) -> u64 {
    // A user may name a separator or a quote that numbers hold.
    if [records.separator, records.quote]
        .iter()
        .any(|mark| matches!(mark, b'0'..=b'9' | b'.' | b'-'))
    {
        return 0;
    }
    let mut count = 0;
    loop {
        let start = records.next_start();
        let Some(end) = after_row(records, start, columns) else { return count };
        (records.start, records.end, count) = (start, end, count + 1);
    }
}

#[cfg(test)]
mod tests {
    use super::super::records::Dialect;
    use super::*;
    use crate::sampler::random::derive;

    #[test]
    fn a_full_look_finds_nothing_new_in_a_row_that_was_passed() {
        let values: Vec<_> = "7|-12|0|00712|1.5|-0.25|01.5|5.|1.234|1e5|123456789012345678|\
            9007199254740993|8007199254740993|9999999999999999999|3.14159265358979323|2026-02-28|2026-02-30|NA|true||\"\"|\"8\"|\"a,\nb\"|\
            \"a\"b|a\"b|é| 7|7 |-|7a"
            .split('|')
            .collect();
        let mut passed = 0;
        for case in 0..60_000 {
            let pick = |at, count: usize| derive(case, at) as usize % count;
            let (value, separator) = (|at| values[pick(at, values.len())], b",,;\t."[pick(0, 5)]);
            let kind =
                |text: &[u8]| if text.is_empty() { 0 } else { kind_of(text, separator == b';') };
            let shown = |from| (from..from + 4).fold(0, |all, at| all | kind(value(at).as_bytes()));
            let columns = [shown(10), shown(20)];
            let cells: Vec<_> = (0..[1, 2, 2, 2, 3][pick(1, 5)]).map(|at| value(30 + at)).collect();
            let text = cells.join(&char::from(separator).to_string()) + "\r\nan unfinished row";
            let [mut quick, mut full] =
                [0; 2].map(|_| Records::new(text.as_bytes(), Dialect::usual(separator), false));
            if pass_usual_rows(&mut quick, &columns) == 0 {
                continue;
            }
            passed += 1;
            assert!(full.advance());
            assert_eq!((full.end, full.cells.len()), (quick.end, 2), "{text:?}");
            assert_eq!(full.has_quoted_line_break, quick.has_quoted_line_break, "{text:?}");
            assert!(!full.cells[0].core().is_empty(), "{text:?}");
            for (cell, kinds) in full.cells.iter().zip(columns) {
                let is_known = kinds & TEXT != 0 || kind(cell.core()) & !kinds == 0;
                assert!(is_known && !cell.is_padded(), "{text:?} in {columns:?}");
            }
        }
        assert!((3000..30_000).contains(&passed), "{passed}");
    }
}
