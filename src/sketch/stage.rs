//! A short wait for the batches of a stream whose time advances.
//!
//! No row is dominated at the moment it is the newest, so ascending time would admit them all. A
//! batch that waits for a few successors is mostly dominated by them, and one comparison per row
//! finds that out.

use std::collections::VecDeque;

use datafusion::arrow::array::Int64Array;
use datafusion::arrow::compute::min;
use datafusion::common::Result;

use super::rows::{Rows, for_each_live};
use crate::sampler::masks::{self, Mask};
use crate::sampler::prune::KeepRule;

/// Smaller batches cost more to hold than to admit.
const MIN_BATCH_ROWS: usize = 256;
const MAX_BYTES: usize = 4 << 20;
/// With this many waiting rows for each one kept, about one row in 100 is admitted.
const ROWS_PER_KEPT: usize = 160;

/// A batch that waits in the [`Stage`], with its rows' keys.
#[derive(Clone, Debug)]
pub struct Waiting {
    pub rows: Rows,
    pub keys: Vec<u64>,
    oldest: i64,
    bytes: usize,
}

/// A queue of the newest batches of a window, which wait for later rows to dominate them.
#[derive(Clone, Debug, Default)]
pub struct Stage {
    batches: VecDeque<Waiting>,
    rows: usize,
    bytes: usize,
}

impl Stage {
    /// Whether a batch is worth holding, given the latest time admitted.
    pub fn wants(rows: &Rows, latest: i64) -> bool {
        rows.len() >= MIN_BATCH_ROWS && rows.times[rows.len() / 2] > latest
    }

    pub fn allocated_bytes(&self) -> usize {
        self.bytes
    }

    /// Adds a batch. Returns those whose wait is over, each with the rows not yet dominated.
    pub fn push(
        &mut self,
        mut rows: Rows,
        keys: Vec<u64>,
        rule: &KeepRule,
    ) -> Result<Vec<(Waiting, Mask)>> {
        // A slice would keep its whole parent alive, and leave no room for other batches.
        if rows.allocated_bytes() > MAX_BYTES / 4 && 16 * rows.len() < MAX_BYTES / 4 {
            rows = rows.copied()?;
        }
        let oldest =
            min(&Int64Array::new(rows.times.clone(), rows.live.clone())).unwrap_or(i64::MAX);
        let bytes = rows.allocated_bytes() + 8 * keys.capacity();
        self.rows += rows.len();
        self.bytes += bytes;
        self.batches.push_back(Waiting { rows, keys, oldest, bytes });
        if self.bytes <= MAX_BYTES && self.rows < rule.keep * ROWS_PER_KEPT {
            return Ok(vec![]);
        }
        let mut released = self.release(self.batches.len() / 2, rule);
        while self.bytes > MAX_BYTES {
            released.extend(self.release(1, rule));
        }
        Ok(released)
    }

    /// Ends the wait of every batch.
    pub fn drain(&mut self, rule: &KeepRule) -> Vec<(Waiting, Mask)> {
        let mut released = vec![];
        while !self.batches.is_empty() {
            released.extend(self.release(self.batches.len().div_ceil(2), rule));
        }
        released
    }

    fn release(&mut self, count: usize, rule: &KeepRule) -> Vec<(Waiting, Mask)> {
        let leaving: Vec<Waiting> = self.batches.drain(..count).collect();
        if leaving.is_empty() {
            return vec![];
        }
        for batch in &leaving {
            self.rows -= batch.rows.len();
            self.bytes -= batch.bytes;
        }
        let bound = self.threshold(rule).unwrap_or(u64::MAX);
        let oldest = self.batches.iter().map(|batch| batch.oldest).min().unwrap_or(i64::MIN);
        let with_mask = |batch: Waiting| {
            let mask = masks::within_or_newer(&batch.keys, &batch.rows.times, bound, oldest);
            (batch, mask)
        };
        leaving.into_iter().map(with_mask).collect()
    }

    /// The `keep`-th smallest key that is still waiting, unless it is too large to help.
    fn threshold(&self, rule: &KeepRule) -> Option<u64> {
        let mut share = (rule.keep as f64 * 1.25 + 8.0) / self.rows as f64;
        while share < 0.5 {
            let mut smallest = vec![];
            for batch in &self.batches {
                let mask = masks::within(&batch.keys, (share * u64::MAX as f64) as u64);
                for_each_live(mask, &batch.rows.live, |row| smallest.push(batch.keys[row]));
            }
            if rule.distinct {
                smallest.sort_unstable();
                smallest.dedup();
            }
            if smallest.len() >= rule.keep {
                return Some(*smallest.select_nth_unstable(rule.keep - 1).1);
            }
            share *= 4.0;
        }
        None
    }
}
