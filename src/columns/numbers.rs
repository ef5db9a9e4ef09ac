//! Weights and bit positions, checked.

use datafusion::arrow::array::{Array, AsArray};
use datafusion::arrow::buffer::{NullBuffer, ScalarBuffer};
use datafusion::arrow::datatypes::*;
use datafusion::common::{Result, exec_err};

use super::layout::{convert, decode};
use crate::sampler::masks::mask_of;
use crate::sampler::priority::small_as_float;
use crate::sampler::vectorized;

pub const MAX_POSITION: u64 = 1 << 60;

/// A mask of the rows that take part, which are called live. `None` stands for all of them.
pub type Live = Option<NullBuffer>;

/// Takes the rows where `array` is NULL out of `live`.
pub fn skip_nulls(live: &mut Live, array: &dyn Array) {
    let nulls = array.logical_nulls().filter(|nulls| nulls.null_count() > 0);
    *live = NullBuffer::union(live.as_ref(), nulls.as_ref());
}

/// The first live row that fails a check.
pub fn first_bad_row(rows: usize, live: &Live, is_bad: impl Fn(usize) -> bool) -> Option<usize> {
    (0..rows).find(|row| is_bad(*row) && live.as_ref().is_none_or(|live| live.is_valid(*row)))
}

/// A column of weights as floats, checked, with bounds on their range.
#[derive(Clone, Debug)]
pub struct Weights {
    pub values: ScalarBuffer<f64>,
    /// An upper bound on the weights of the live rows.
    pub heaviest: f64,
    /// A lower bound on them.
    pub lightest: f64,
}

vectorized! {
    /// The least and the greatest bit pattern. Positive floats sort as their bits do, and a
    /// negative float, an infinity or a NaN has greater bits than any valid weight.
    fn bit_range(weights: &[f64]) -> (u64, u64) {
        let (mut least, mut greatest) = (u64::MAX, 0);
        for weight in weights {
            least = least.min(weight.to_bits());
            greatest = greatest.max(weight.to_bits());
        }
        (least, greatest)
    }

    /// Divides decimals by `divisor`, unless one is negative or needs more than 52 bits.
    fn narrow_decimals(digits: &[i128], divisor: f64) -> Option<Vec<f64>> {
        let mut weights = vec![0.0; digits.len()];
        let mut excess = 0;
        for (weight, wide) in weights.iter_mut().zip(digits) {
            let (low, high) = (*wide as u64, (*wide >> 64) as u64);
            excess |= high | low >> 52;
            *weight = small_as_float(low) / divisor;
        }
        (excess == 0).then_some(weights)
    }

    pub fn greatest(values: &[u64]) -> u64 {
        let mut greatest = 0;
        for value in values {
            greatest = greatest.max(*value);
        }
        greatest
    }
}

pub fn as_floats(array: &dyn Array) -> Result<ScalarBuffer<f64>> {
    let array = decode(array)?;
    // Powers of ten up to 10^22 are exact, so a weight does not depend on the platform's `powi`.
    if let DataType::Decimal128(_, scale @ 0..=22) = array.data_type() {
        let digits = array.as_primitive::<Decimal128Type>().values();
        let divisor = 10i128.pow(*scale as u32) as f64;
        // Converting 128 bits takes a function call, so only the numbers that need it pay for one.
        let as_float =
            |wide| i64::try_from(wide).map_or_else(|_| wide as f64, |narrow| narrow as f64);
        let wide = || digits.iter().map(|digits| as_float(*digits) / divisor).collect();
        return Ok(narrow_decimals(digits, divisor).unwrap_or_else(wide).into());
    }
    Ok(convert(&array, &DataType::Float64)?.as_primitive::<Float64Type>().values().clone())
}

impl Weights {
    /// Takes NULL and zero weights out of `live`, and refuses a bad weight in a live row.
    pub fn read(array: &dyn Array, live: &mut Live) -> Result<Self> {
        skip_nulls(live, array);
        let values = as_floats(array)?;
        let (least, greatest) = bit_range(&values);
        let mut heaviest = f64::from_bits(greatest);
        let suspect = greatest > f64::MAX.to_bits();
        if suspect {
            let is_valid = |weight: &f64| (0.0..=f64::MAX).contains(weight);
            if let Some(row) = first_bad_row(values.len(), live, |row| !is_valid(&values[row])) {
                return exec_err!("weight is {}, but must be finite and not negative", values[row]);
            }
            heaviest = values.iter().copied().filter(is_valid).fold(0.0, f64::max);
        }
        if suspect || least == 0 {
            let positive = mask_of(&values, &values, |weight, _| weight > 0.0);
            let positive =
                datafusion::arrow::buffer::BooleanBuffer::new(positive.into(), 0, values.len());
            *live = NullBuffer::union(live.as_ref(), Some(&positive.into()));
        }
        Ok(Self {
            values,
            lightest: f64::from_bits(least).min(heaviest),
            heaviest: heaviest.max(f64::from_bits(1)),
        })
    }
}

/// Costs are checked as weights are, but one of zero stays live.
pub fn read_costs(array: &dyn Array, live: &mut Live) -> Result<ScalarBuffer<f64>> {
    skip_nulls(live, array);
    let costs = as_floats(array)?;
    let is_bad = |row: usize| !(0.0..=f64::MAX).contains(&costs[row]);
    match (bit_range(&costs).1 > f64::MAX.to_bits())
        .then(|| first_bad_row(costs.len(), live, is_bad))
    {
        Some(Some(row)) => exec_err!("cost is {}, but must be finite and not negative", costs[row]),
        _ => Ok(costs),
    }
}

/// An integer column's values as 64 bits each, and whether they are unsigned.
pub fn integer_bits(array: &dyn Array) -> Result<(ScalarBuffer<u64>, bool)> {
    let array = decode(array)?;
    if let Some(unsigned) = array.as_primitive_opt::<UInt64Type>() {
        return Ok((unsigned.values().clone(), true));
    }
    let signed = convert(&array, &DataType::Int64)?;
    Ok((signed.as_primitive::<Int64Type>().values().inner().clone().into(), false))
}

/// Takes NULL positions out of `live`, and refuses one out of range in a live row.
pub fn read_positions(array: &dyn Array, live: &mut Live) -> Result<ScalarBuffer<u64>> {
    skip_nulls(live, array);
    let (positions, unsigned) = integer_bits(array)?;
    if greatest(&positions) > MAX_POSITION
        && let Some(row) = first_bad_row(positions.len(), live, |row| positions[row] > MAX_POSITION)
    {
        let position: i128 =
            if unsigned { positions[row].into() } else { (positions[row] as i64).into() };
        return exec_err!("position is {position}, but must be an integer from 0 to 2^60");
    }
    Ok(positions)
}
