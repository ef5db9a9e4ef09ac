//! Draws with replacement, read from a sample without.
//!
//! A row's priority is the first arrival of a Poisson process whose rate is its weight. Its later
//! gaps come from a generator seeded by that priority. The first `size` arrivals over all rows
//! are independent draws, and only the first `size` rows can supply them.
//!
//! A [quota](crate::choose::quota) cannot hold its rows, so it walks each row's arrivals alone. It
//! seeds the gaps in another way, and released seeds depend on both.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::priority::{exponential, times_weight, weighted_key};
use super::prune::Entry;
use super::random::derive;

/// Calls `draw` with `size` independent picks from `entries`, which are in draw order.
pub fn draw_with_replacement<E: Entry>(
    entries: &[E],
    weighted: bool,
    size: usize,
    mut draw: impl FnMut(&E),
) {
    if let [only] = entries {
        return (0..size).for_each(|_| draw(only));
    }
    let weight = |entry: &E| if weighted { f64::from_bits(entry.detail()) } else { 1.0 };
    // An arrival is its key, its row, its number within that row, and its time at rate 1.
    let first_arrival = |index: usize| {
        let entry = entries.get(index)?;
        let (key, elapsed) = if weighted {
            (entry.key(), times_weight(entry.key(), weight(entry)))
        } else {
            let elapsed = exponential(entry.key());
            (weighted_key(elapsed, 1.0), elapsed)
        };
        Some(Reverse((key, index, 0u64, elapsed.to_bits())))
    };
    let mut arrivals = BinaryHeap::with_capacity(entries.len().min(size) + 1);
    arrivals.extend(first_arrival(0));
    // No arrival after the `size`-th row's first can be among the first `size`.
    let horizon = first_arrival(size.saturating_sub(1)).map_or(u64::MAX, |arrival| arrival.0.0);
    for _ in 0..size {
        let Some(Reverse((_, index, number, elapsed))) = arrivals.pop() else {
            return;
        };
        let entry = &entries[index];
        draw(entry);
        if number == 0 {
            arrivals.extend(first_arrival(index + 1));
        }
        let elapsed = f64::from_bits(elapsed) + exponential(derive(entry.key(), number));
        let key = weighted_key(elapsed, weight(entry));
        if key <= horizon {
            arrivals.push(Reverse((key, index, number + 1, elapsed.to_bits())));
        }
    }
}
