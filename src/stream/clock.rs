//! The times of an ordered stream, checked.

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::buffer::ScalarBuffer;
use datafusion::arrow::datatypes::Schema;
use datafusion::common::{Result, exec_err};

use crate::columns::times::{StepLimit, TimeWindow, is_ascending, read_times};

/// Fails if `times` ever go backwards, starting from `now`. `now` is `i64::MIN` before the first
/// time.
pub fn check_order(now: i64, times: &[i64]) -> Result<()> {
    if times.first().is_none_or(|first| *first >= now) && is_ascending(times) {
        return Ok(());
    }
    let steps = [&now].into_iter().chain(times).zip(times);
    let (before, after) = steps
        .map(|(before, after)| (*before, *after))
        .find(|(before, after)| after < before)
        .unwrap_or_default();
    exec_err!(
        "time goes back from {before} to {after}, but must never fall: sort the rows, or use window_sample, which takes any order. If the clock itself is wrong, call reset_clock"
    )
}

/// A time window resolved against a schema: its column, its width and its step limit.
#[derive(Clone, Copy, Debug)]
pub struct Clock {
    pub column: usize,
    /// In ticks.
    pub width: i128,
    limit: StepLimit,
}

impl Clock {
    pub fn of(window: &TimeWindow, schema: &Schema) -> Result<Self> {
        let (column, resolved) = window.resolve(schema)?;
        Ok(Self { column, width: resolved.ticks(), limit: window.step_limit(resolved)? })
    }

    /// What a snapshot must agree on.
    pub fn describe(&self, schema: &Schema) -> String {
        format!("time({}, {})", schema.field(self.column).name(), self.width)
    }

    /// The times of a batch that has no NULL among them, if they may follow `now`.
    pub fn times_of(&self, batch: &RecordBatch, now: i64) -> Result<ScalarBuffer<i64>> {
        let times = read_times(batch.column(self.column), &mut None)?;
        check_order(now, &times)?;
        if let Some((first, last)) = times.first().zip(times.last()) {
            self.limit.check(if now == i64::MIN { *first } else { now }, *last)?;
        }
        Ok(times)
    }
}
