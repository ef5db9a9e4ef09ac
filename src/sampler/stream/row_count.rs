//! How many rows a time window holds, nearly, by an exponential histogram (Datar, Gionis, Indyk and
//! Motwani, "Maintaining Stream Statistics over Sliding Windows").
//!
//! It keeps the times of some rows. Invariant: around the age `a`, those are the rows whose numbers
//! are multiples of the largest power of two that is at most `a / fineness`. The window's start
//! lies between two of them, so the count is known to within `a / fineness`.

use std::ops::RangeInclusive;

use super::words::{WordReader, WordWriter, require};

/// An approximate count of the rows in a time window.
#[derive(Debug)]
pub struct RowCount {
    fineness: u64,
    seen: u64,
    /// The rows before this one are known to have expired.
    first_possible: u64,
    /// Rows that are still in the window, oldest first, with their times.
    marks: Vec<(u64, i64)>,
}

impl RowCount {
    pub fn new(fineness: u64) -> Self {
        Self { fineness, seen: 0, first_possible: 0, marks: vec![] }
    }

    pub fn emptied(&self) -> Self {
        Self::new(self.fineness)
    }

    fn spacing(&self, row: u64) -> u64 {
        1 << ((self.seen - row) / self.fineness).max(1).ilog2()
    }

    /// Takes the next rows, and moves the window's first time to `oldest`.
    pub fn push(&mut self, times: &[i64], oldest: i64) {
        let first = self.seen;
        self.seen += times.len() as u64;
        let expired = self.marks.partition_point(|(_, time)| *time < oldest);
        let mut marks = self.marks.split_off(expired);
        if let Some((row, _)) = self.marks.last() {
            self.first_possible = row + 1;
        }
        // The first row that may be in the window stays, so a count is exact until something
        // expires.
        marks.retain(|(row, _)| {
            *row == self.first_possible || row.is_multiple_of(self.spacing(*row))
        });
        let mut row = first + times.partition_point(|time| *time < oldest) as u64;
        if row > first {
            self.first_possible = row;
        }
        while row < self.seen {
            if row == self.first_possible || row.is_multiple_of(self.spacing(row)) {
                marks.push((row, times[(row - first) as usize]));
            }
            row = (row + 1).next_multiple_of(self.spacing(row).div_ceil(2));
        }
        self.marks = marks;
    }

    /// The fewest and the most rows that the window can hold.
    pub fn bounds(&self) -> RangeInclusive<u64> {
        self.marks.first().map_or(0, |(row, _)| self.seen - row)..=self.seen - self.first_possible
    }

    pub fn save(&self, to: &mut WordWriter) {
        to.words([self.first_possible, self.marks.len() as u64]);
        to.words(self.marks.iter().flat_map(|(row, time)| [*row, *time as u64]));
    }

    pub fn load(&mut self, from: &mut WordReader, seen: u64) -> Option<()> {
        let [first_possible, count] = from.words().filter(|[first, _]| *first <= seen)?;
        let mark = |_| from.words().filter(|[row, _]| (first_possible..seen).contains(row));
        let marks = (0..count).map(mark).map(|mark| mark.map(|[row, time]| (row, time as i64)));
        (self.seen, self.first_possible, self.marks) =
            (seen, first_possible, marks.collect::<Option<_>>()?);
        require(self.marks.is_sorted_by(|older, newer| older.0 < newer.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sampler::random::derive;

    #[test]
    fn the_bounds_hold_the_count_closely_in_little_memory() {
        for (case, width) in (0..).zip([1, 40, 3000, 1 << 40]) {
            let (mut count, mut all) = (RowCount::new(16), vec![0]);
            count.push(&all, 1 - width);
            for step in 0..400 {
                let start = all.len();
                for row in 0..derive(case, step) % (1 << (step % 11)) {
                    all.push(all[all.len() - 1] + i64::from(derive(step, row).is_multiple_of(9)));
                }
                let oldest = all[all.len() - 1] - width + 1;
                count.push(&all[start..], oldest);
                let (exact, bounds) = (
                    (all.len() - all.partition_point(|time| *time < oldest)) as u64,
                    count.bounds(),
                );
                assert!(
                    bounds.contains(&exact) && bounds.end() - bounds.start() <= exact / 14,
                    "{exact}: {bounds:?}"
                );
                assert!(count.marks.len() <= 32 * (exact + 2).ilog2() as usize);
                assert!(width < 1 << 40 || bounds.start() == bounds.end());
            }
        }
    }
}
