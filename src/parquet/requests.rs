//! Which bytes of a chunk to ask for next, where each request has a price.
//!
//! These are guesses, and change only the speed. A [`Picker`] says if a byte is still missing.

use std::ops::Range;

use super::chunk::PageStart;
use super::cost::{PAGE_BYTES, PAGE_ROWS, prefix, touched};
use super::pick::{Picker, Reach};

/// Ranges with a gap between them are not joined into a longer request than this.
pub const LONG_REQUEST: u64 = 4 << 20;
/// Enough for a page header with short statistics.
pub const HEADER_BYTES: u64 = 1024;

/// Sorts the ranges, and joins those that overlap or are at most `gap` apart.
pub fn merged(mut ranges: Vec<Range<u64>>, gap: u64) -> Vec<Range<u64>> {
    ranges.retain(|range| !range.is_empty());
    ranges.sort_unstable_by_key(|range| range.start);
    ranges.dedup_by(|next, last| {
        let is_near = next.start <= last.end + gap && next.end <= last.start + LONG_REQUEST;
        let joins = is_near || next.start < last.end;
        last.end = if joins { last.end.max(next.end) } else { last.end };
        joins
    });
    ranges
}

/// What requests cost at the moment.
#[derive(Clone, Copy)]
pub struct Price {
    /// The bytes that could be fetched for the cost of one more request.
    pub gap: u64,
    /// About the most to ask for of one chunk at a time.
    pub ahead: u64,
}

/// The planner of one chunk's requests.
pub struct Requests {
    /// What it takes to pass a page: its header, and in a list its repetition levels.
    hop_bytes: u64,
}

impl Requests {
    pub fn new(picker: &Picker, price: Price) -> Self {
        let levels = if picker.chunk.max_repetition > 0 { price.gap / 4 } else { 0 };
        Self { hop_bytes: HEADER_BYTES + levels }
    }

    /// What to ask for before anything has been read but the offset index.
    pub fn first(&self, picker: &Picker, price: Price) -> Vec<Range<u64>> {
        let chunk = &picker.chunk;
        let (dictionary, mut ranges) =
            (chunk.bytes.start..chunk.first_data_page, self.next_pages(picker, price));
        if dictionary.end - dictionary.start <= 2 * price.gap {
            ranges.push(dictionary);
        } else if chunk.pages.is_empty() {
            ranges.push(dictionary.start..dictionary.start + HEADER_BYTES);
        }
        within_chunk(picker, ranges)
    }

    /// What to ask for when the byte at `missing` is needed. It includes that byte.
    pub fn after(&mut self, picker: &Picker, missing: u64, price: Price) -> Vec<Range<u64>> {
        let (chunk, mut ranges) = (&picker.chunk, vec![]);
        let is_reached = |reach: &Reach| (reach.body.start..reach.body.end()).contains(&missing);
        if let Some(Reach { body, likely_end, rows }) = picker.reach.filter(is_reached) {
            // If the guess has fallen short once, the rest of the page is fetched.
            let guess = likely_end + price.gap / 2;
            let is_enough = missing < likely_end && guess + price.gap < body.end();
            ranges.push(missing..if is_enough { guess } else { body.end() });
            let after =
                PageStart { offset: body.end(), row: (chunk.next.row + rows).min(chunk.rows) };
            ranges.extend(self.pages_from(picker, after, price));
        } else if missing < chunk.first_data_page || missing < chunk.next.offset {
            ranges.push(missing..missing + 8 * HEADER_BYTES);
        } else {
            self.hop_bytes = self.hop_bytes.max(2 * (missing - chunk.next.offset));
            ranges.push(missing..(missing + HEADER_BYTES).max(chunk.next.offset + self.hop_bytes));
            ranges.extend(self.next_pages(picker, price));
        }
        within_chunk(picker, ranges)
    }

    fn next_pages(&self, picker: &Picker, price: Price) -> Vec<Range<u64>> {
        let chunk = &picker.chunk;
        let next = PageStart { offset: chunk.next.offset.max(chunk.first_data_page), ..chunk.next };
        self.pages_from(picker, next, price)
    }

    /// With no index, that is only the next page's header if the pages are large and most hold no
    /// wanted row. Otherwise it is all the pages up to the last such row.
    fn pages_from(&self, picker: &Picker, next: PageStart, price: Price) -> Vec<Range<u64>> {
        let (chunk, left) = (&picker.chunk, picker.rows_left());
        let wanted = &left[left.partition_point(|row| (*row as usize) < next.row)..];
        let Some(last) = wanted.last().filter(|_| chunk.pages.is_empty()) else {
            return by_index(picker, wanted, price);
        };
        let rows = (chunk.rows - next.row).max(1) as f64;
        let per_row = (chunk.bytes.end - next.offset) as f64 / rows;
        // A page is cut short where its writer gives up the dictionary, so a few say little.
        let usual = if chunk.pages_passed < 3 { PAGE_ROWS.min(PAGE_BYTES / per_row) } else { 1.0 };
        let page_rows = usual.max(chunk.most_page_rows as f64).min(rows);
        let picks = wanted.len() as f64 * page_rows / rows;
        let saved = page_rows * per_row * (1.0 - prefix(picks)) - self.hop_bytes as f64;
        let needed =
            (1.02 * (*last as usize + 1 - next.row) as f64 * per_row) as u64 + price.gap / 2;
        let hops = saved > price.gap as f64 * (1.0 + touched(picks));
        let length = if hops { 0 } else { needed.min(price.ahead) };
        std::iter::once(next.offset..next.offset + length.max(self.hop_bytes)).collect()
    }
}

/// Each page that holds one of the `wanted` rows, about as far as the last of them.
fn by_index(picker: &Picker, mut wanted: &[u32], price: Price) -> Vec<Range<u64>> {
    let (chunk, mut ranges, mut planned) = (&picker.chunk, vec![], 0);
    while let Some(page) = wanted.first().and_then(|row| chunk.page_of(*row as usize))
        && planned < price.ahead
    {
        let next = chunk.page_after(page.offset);
        let here = wanted.partition_point(|row| (*row as usize) < next.row).max(1);
        let share =
            (wanted[here - 1] as usize + 1 - page.row) as f64 / (next.row - page.row).max(1) as f64;
        let likely = (1.05 * share * (next.offset - page.offset) as f64) as u64;
        let length = (likely + price.gap / 2 + HEADER_BYTES).min(next.offset - page.offset);
        ranges.push(page.offset..page.offset + length);
        (wanted, planned) =
            (&wanted[here..], planned + length.max(price.gap.min(next.offset - page.offset)));
    }
    ranges
}

fn within_chunk(picker: &Picker, ranges: Vec<Range<u64>>) -> Vec<Range<u64>> {
    let ranges = ranges.into_iter().map(|range| range.start..range.end.min(picker.chunk.bytes.end));
    ranges.filter(|range| !range.is_empty()).collect()
}
