//! Which bytes of a chunk to ask for next, where each request has a price.
//!
//! That price is given as a `gap`: the bytes that could be fetched for the cost of one more request.
//! These are guesses, and change only the speed. A [`Picker`] says if a byte is still missing.

use std::ops::Range;

use super::cost::{PAGE_BYTES, PAGE_ROWS, prefix, touched};
use super::pick::{Picker, Reach};

/// No plan goes further ahead in one chunk, and no merge makes a longer request.
pub const MOST_AT_ONCE: u64 = 4 << 20;
/// Enough for a page header with short statistics.
pub const HEADER_BYTES: u64 = 1024;

/// Sorts the ranges, and joins those that overlap or are at most `gap` apart.
pub fn merged(mut ranges: Vec<Range<u64>>, gap: u64) -> Vec<Range<u64>> {
    ranges.retain(|range| !range.is_empty());
    ranges.sort_unstable_by_key(|range| range.start);
    ranges.dedup_by(|next, last| {
        let is_near = next.start <= last.end + gap && next.end <= last.start + MOST_AT_ONCE;
        let joins = is_near || next.start < last.end;
        last.end = if joins { last.end.max(next.end) } else { last.end };
        joins
    });
    ranges
}

/// The planner of one chunk's requests.
pub struct Requests {
    /// What it takes to pass a page: its header, and in a list its repetition levels.
    hop_bytes: u64,
}

impl Requests {
    pub fn new(picker: &Picker, gap: u64) -> Self {
        let levels = if picker.chunk.max_repetition > 0 { gap / 4 } else { 0 };
        Self { hop_bytes: HEADER_BYTES + levels }
    }

    /// What to ask for before anything has been read but the offset index.
    pub fn first(&self, picker: &Picker, gap: u64) -> Vec<Range<u64>> {
        let chunk = &picker.chunk;
        let (dictionary, mut ranges) =
            (chunk.bytes.start..chunk.first_data_page, self.data_pages(picker, gap));
        if dictionary.end - dictionary.start <= 2 * gap {
            ranges.push(dictionary);
        } else if chunk.pages.is_empty() {
            ranges.push(dictionary.start..dictionary.start + HEADER_BYTES);
        }
        within_chunk(picker, ranges)
    }

    /// What to ask for when the byte at `missing` is needed. It includes that byte.
    pub fn after(&mut self, picker: &Picker, missing: u64, gap: u64) -> Vec<Range<u64>> {
        let chunk = &picker.chunk;
        let is_reached = |reach: &Reach| (reach.body.start..reach.body.end()).contains(&missing);
        let mut ranges = vec![];
        if let Some(Reach { body, likely_end }) = picker.reach.filter(is_reached) {
            // If the guess has fallen short once, the rest of the page is fetched.
            let end = likely_end + gap / 2;
            ranges.push(
                missing..if missing < likely_end && end + gap < body.end() {
                    end
                } else {
                    body.end()
                },
            );
            let goes_on = picker.rows_left().len() > 1 && chunk.pages.is_empty();
            ranges.extend(goes_on.then(|| body.end()..body.end() + self.hop_bytes));
        } else if missing < chunk.first_data_page || missing < chunk.next.offset {
            ranges.push(missing..missing + 8 * HEADER_BYTES);
        } else {
            self.hop_bytes = self.hop_bytes.max(2 * (missing - chunk.next.offset));
            ranges.push(missing..(missing + HEADER_BYTES).max(chunk.next.offset + self.hop_bytes));
            ranges.extend(self.data_pages(picker, gap));
        }
        within_chunk(picker, ranges)
    }

    fn data_pages(&self, picker: &Picker, gap: u64) -> Vec<Range<u64>> {
        if picker.chunk.pages.is_empty() {
            vec![self.without_index(picker, gap)]
        } else {
            by_index(picker, gap)
        }
    }

    /// Only the next page's header if the pages are large and most hold no wanted row. Otherwise all
    /// the pages up to the last such row.
    fn without_index(&self, picker: &Picker, gap: u64) -> Range<u64> {
        let (chunk, wanted) = (&picker.chunk, picker.rows_left());
        let (start, rows) = (
            chunk.next.offset.max(chunk.first_data_page),
            (chunk.rows - chunk.next.row).max(1) as f64,
        );
        let per_row = (chunk.bytes.end - start) as f64 / rows;
        let page_rows = chunk
            .last_page_rows
            .map_or(PAGE_ROWS.min(PAGE_BYTES / per_row), |own| own.max(1) as f64);
        let picks = wanted.len() as f64 * (page_rows / rows).min(1.0);
        let saved = page_rows.min(rows) * per_row * (1.0 - prefix(picks)) - self.hop_bytes as f64;
        let needed = wanted.last().map_or(0, |last| *last as usize + 1 - chunk.next.row);
        let length = match saved > gap as f64 * (1.0 + touched(picks)) {
            true => 0,
            false => MOST_AT_ONCE.min((1.02 * needed as f64 * per_row) as u64 + gap / 2),
        };
        start..start + length.max(self.hop_bytes)
    }
}

/// Each page that holds a wanted row, about as far as the last of them.
fn by_index(picker: &Picker, gap: u64) -> Vec<Range<u64>> {
    let (chunk, mut wanted, mut ranges, mut planned) =
        (&picker.chunk, picker.rows_left(), vec![], 0);
    while let Some(page) = wanted.first().and_then(|row| chunk.page_of(*row as usize))
        && planned < MOST_AT_ONCE
    {
        let next = chunk.page_after(page.offset);
        let here = wanted.partition_point(|row| (*row as usize) < next.row).max(1);
        let share =
            (wanted[here - 1] as usize + 1 - page.row) as f64 / (next.row - page.row).max(1) as f64;
        let likely =
            (1.05 * share * (next.offset - page.offset) as f64) as u64 + gap / 2 + HEADER_BYTES;
        let length = likely.min(next.offset - page.offset);
        ranges.push(page.offset..page.offset + length);
        (wanted, planned) = (&wanted[here..], planned + length);
    }
    ranges
}

fn within_chunk(picker: &Picker, ranges: Vec<Range<u64>>) -> Vec<Range<u64>> {
    let ranges = ranges.into_iter().map(|range| range.start..range.end.min(picker.chunk.bytes.end));
    ranges.filter(|range| !range.is_empty()).collect()
}
