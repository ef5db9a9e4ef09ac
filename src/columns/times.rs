//! Times as 64-bit ticks, and the widths of windows over them.

use datafusion::arrow::array::{Array, AsArray};
use datafusion::arrow::buffer::ScalarBuffer;
use datafusion::arrow::datatypes::*;
use datafusion::common::{Result, exec_err, plan_err};

use super::batches::find_column;
use super::layout::{convert, decode, decoded_type};
use super::numbers::{Live, first_bad_row, greatest, integer_bits, skip_nulls};
use crate::sampler::vectorized;

pub const NANOS_PER_SECOND: i64 = 1_000_000_000;
pub const NANOS_PER_DAY: i64 = 86_400 * NANOS_PER_SECOND;

pub fn nanos_per(unit: &TimeUnit) -> i64 {
    match unit {
        TimeUnit::Second => NANOS_PER_SECOND,
        TimeUnit::Millisecond => 1_000_000,
        TimeUnit::Microsecond => 1_000,
        TimeUnit::Nanosecond => 1,
    }
}

/// The length of one tick of a date or a timestamp.
pub fn nanos_per_tick(data_type: &DataType) -> Option<i64> {
    match decoded_type(data_type) {
        DataType::Date32 => Some(NANOS_PER_DAY),
        DataType::Date64 => Some(nanos_per(&TimeUnit::Millisecond)),
        DataType::Timestamp(unit, _) => Some(nanos_per(unit)),
        _ => None,
    }
}

/// The integers behind a temporal column.
pub fn raw_ticks(array: &dyn Array) -> ScalarBuffer<i64> {
    let data = array.to_data();
    if array.data_type().primitive_width() == Some(4) {
        return data.buffer::<i32>(0)[..data.len()]
            .iter()
            .map(|tick| i64::from(*tick))
            .collect::<Vec<_>>()
            .into();
    }
    ScalarBuffer::new(data.buffers()[0].clone(), data.offset(), data.len())
}

/// Takes NULL times out of `live`, and returns each row's ticks.
pub fn read_times(array: &dyn Array, live: &mut Live) -> Result<ScalarBuffer<i64>> {
    skip_nulls(live, array);
    if nanos_per_tick(array.data_type()).is_some() {
        return Ok(raw_ticks(&decode(array)?));
    }
    let (times, unsigned) = integer_bits(array)?;
    let limit = i64::MAX as u64;
    if unsigned
        && greatest(&times) > limit
        && let Some(row) = first_bad_row(times.len(), live, |row| times[row] > limit)
    {
        return exec_err!("time is {}, but must be at most {limit}", times[row]);
    }
    Ok(times.into_inner().into())
}

/// A window's width, and the unit of the times that it applies to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Window {
    /// Nanoseconds over dates and timestamps, and otherwise a plain number.
    pub width: i128,
    /// Nanoseconds per tick, or `None` over integers.
    pub tick: Option<i64>,
}

impl Window {
    /// A row is inside the window if it is fewer than this many ticks older than the newest.
    pub fn ticks(&self) -> i128 {
        let tick = i128::from(self.tick.unwrap_or(1));
        (self.width + tick - 1) / tick
    }

    /// The width in each row of `widths`, for times with this `tick`. An error says what a width
    /// must be.
    pub fn read(widths: &dyn Array, tick: Option<i64>) -> Result<Vec<Result<Self, &'static str>>> {
        let widths = decode(widths)?;
        let lengths: Vec<Result<i128, &str>> = match (widths.data_type(), tick) {
            (integer, None) if integer.is_integer() => {
                let wide = convert(&widths, &DataType::Decimal128(38, 0))?;
                wide.as_primitive::<Decimal128Type>()
                    .values()
                    .iter()
                    .map(|width| Ok(*width))
                    .collect()
            }
            (DataType::Duration(unit), Some(_)) => raw_ticks(&widths)
                .iter()
                .map(|ticks| Ok(i128::from(*ticks) * i128::from(nanos_per(unit))))
                .collect(),
            (DataType::Interval(_), Some(_)) => {
                let intervals = convert(&widths, &DataType::Interval(IntervalUnit::MonthDayNano))?;
                let nanos = |interval: &IntervalMonthDayNano| match interval.months {
                    0 => Ok(i128::from(interval.days) * i128::from(NANOS_PER_DAY)
                        + i128::from(interval.nanoseconds)),
                    _ => Err(
                        "an INTERVAL without months or years, whose length varies, such as INTERVAL '30 days'",
                    ),
                };
                intervals
                    .as_primitive::<IntervalMonthDayNanoType>()
                    .values()
                    .iter()
                    .map(nanos)
                    .collect()
            }
            (_, None) => vec![Err("a positive integer, because time is an integer"); widths.len()],
            (_, Some(_)) => vec![
                Err(
                    "an INTERVAL such as INTERVAL '7 days', because time is a date or timestamp"
                );
                widths.len()
            ],
        };
        let check = |(row, length): (usize, Result<i128, &'static str>)| match length? {
            width if width > 0 && widths.is_valid(row) => Ok(Self { width, tick }),
            _ => Err("positive"),
        };
        Ok(lengths.into_iter().enumerate().map(check).collect())
    }
}

pub fn is_time(data_type: &DataType) -> bool {
    data_type.is_integer() || nanos_per_tick(data_type).is_some()
}

/// A window over one column of a stream: the rows with `time > now - width`.
///
/// ```
/// # use std::sync::Arc;
/// # use datafusion::arrow::array::{Int64Array, RecordBatch};
/// # use datafusion_sampling::TimeWindow;
/// # use datafusion_sampling::stream::{Scope, StreamSampler};
/// # fn main() -> datafusion::common::Result<()> {
/// let values = Arc::new(Int64Array::from_iter_values(0..1_000));
/// let batch = RecordBatch::try_from_iter([("at", values as _)])?;
/// let scope = Scope::time(TimeWindow::integer("at", 10));
/// let mut sampler = StreamSampler::builder(batch.schema(), 50, scope).build()?;
/// sampler.push(&batch)?;
///
/// // Only the times from 990 to 999 are in the window.
/// assert_eq!(sampler.sample()?.num_rows(), 10);
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct TimeWindow {
    column: String,
    width: i128,
    is_duration: bool,
    /// In the same unit as the width, and whether that is a duration.
    max_step: Option<(i128, bool)>,
}

/// A limit on how far one batch may move a window's clock, in ticks.
#[derive(Clone, Copy, Debug, Default)]
pub struct StepLimit(pub Option<i128>);

impl StepLimit {
    pub fn check(self, clock: i64, latest: i64) -> Result<()> {
        match self.0 {
            Some(most) if i128::from(latest) - i128::from(clock) > most => exec_err!(
                "time jumps from {clock} to {latest}, but one batch may move the clock by at most {most}. Check the unit and the source's clock, or call advance_to first if that much time has really passed"
            ),
            _ => Ok(()),
        }
    }
}

impl TimeWindow {
    /// A window over a date or timestamp column.
    pub fn duration(column: impl Into<String>, width: std::time::Duration) -> Self {
        Self {
            column: column.into(),
            width: width.as_nanos() as i128,
            is_duration: true,
            max_step: None,
        }
    }

    /// A window over an integer column.
    pub fn integer(column: impl Into<String>, width: u64) -> Self {
        Self { column: column.into(), width: width.into(), is_duration: false, max_step: None }
    }

    /// Refuses a batch that would move the clock on by more than `step`.
    ///
    /// Without a limit, one row with a far future time empties the window until that time comes.
    /// Choose a step well above both the width and the longest pause in the stream.
    #[must_use]
    pub fn max_step(self, step: std::time::Duration) -> Self {
        Self { max_step: Some((step.as_nanos() as i128, true)), ..self }
    }

    /// [`Self::max_step`], for a window over an integer column.
    #[must_use]
    pub fn max_integer_step(self, step: u64) -> Self {
        Self { max_step: Some((step.into(), false)), ..self }
    }

    pub(crate) fn step_limit(&self, window: Window) -> Result<StepLimit> {
        match self.max_step {
            Some((_, is_duration)) if is_duration != self.is_duration => plan_err!(
                "max_step goes with TimeWindow::duration, and max_integer_step with TimeWindow::integer"
            ),
            step => Ok(StepLimit(step.map(|(width, _)| Window { width, ..window }.ticks()))),
        }
    }

    /// The column's index, and the window in its units.
    pub(crate) fn resolve(&self, schema: &Schema) -> Result<(usize, Window)> {
        let column = match self.is_duration {
            true => find_column(
                schema,
                "time",
                &self.column,
                |time| nanos_per_tick(time).is_some(),
                "a date or a timestamp, or else use TimeWindow::integer",
            ),
            false => find_column(
                schema,
                "time",
                &self.column,
                DataType::is_integer,
                "an integer, or else use TimeWindow::duration",
            ),
        }?;
        if self.width == 0 {
            return plan_err!("the window's width is 0, but must be positive");
        }
        Ok((
            column,
            Window { width: self.width, tick: nanos_per_tick(schema.field(column).data_type()) },
        ))
    }
}

vectorized! {
    /// Whether no time is less than the one before it. With no early exit, the loop runs at the
    /// speed of memory.
    pub fn is_ascending(times: &[i64]) -> bool {
        let mut falls = 0;
        for (earlier, later) in times.iter().zip(times.get(1..).unwrap_or_default()) {
            falls |= u64::from(later < earlier);
        }
        falls == 0
    }
}
