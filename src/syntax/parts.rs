//! Quotas, and how the parts of a split are written: as named shares, or as a number of folds.

use std::collections::HashSet;

use datafusion::arrow::array::{Array, AsArray};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, plan_err};

use crate::columns::layout::decode;
use crate::functions::arguments::{Argument, Parameter};

const MAX_FOLDS: i128 = 1_000_000;
/// How far from 1 the shares may add up, so that thirds can be written out.
const TOLERANCE: f64 = 1e-9;

/// How much of each stratum a sample takes, or how a split divides it.
#[derive(Clone, Debug, PartialEq)]
pub enum Quota {
    /// A sample of this share.
    Fraction(f64),
    /// A sample whose size the rows of each stratum give.
    Sizes,
    /// Parts of equal shares, numbered from 1.
    Folds(u32),
    /// Named parts, each with the sum of the shares up to its own. The last is 1.
    Shares(Vec<(String, f64)>),
}

impl Quota {
    /// The type of the column of parts, or of probabilities.
    pub fn added_type(&self) -> DataType {
        match self {
            Self::Folds(_) => DataType::Int64,
            Self::Shares(_) => DataType::Utf8View,
            _ => DataType::Float64,
        }
    }
}

pub fn read_parts(parts: Parameter) -> Result<Quota> {
    if let Some(folds) = parts.argument.integer().filter(|folds| (1..=MAX_FOLDS).contains(folds)) {
        return Ok(Quota::Folds(folds as u32));
    }
    let named = match parts.argument {
        Argument::Constant(value) => {
            value.as_struct_opt().filter(|named| named.is_valid(0) && named.num_columns() > 0)
        }
        Argument::Varying(_) => None,
    };
    let named = named.ok_or_else(|| parts.refuse("constant shares such as {train: 0.8, test: 0.2}, or a number of folds from 1 to 1,000,000"))?;
    let (mut shares, mut names, mut sum) = (vec![], HashSet::new(), 0.0);
    for (name, share) in named.column_names().into_iter().zip(named.columns()) {
        if !names.insert(name) {
            return plan_err!(
                "{}: parts names '{name}' twice, but must name each part once",
                parts.function
            );
        }
        let share = Parameter {
            name: &format!("the share of '{name}'"),
            argument: &Argument::Constant(decode(share)?),
            ..parts
        }
        .number_in(0.0..=1.0, "a number from 0 to 1")?;
        sum += share;
        shares.push((name.to_owned(), sum));
    }
    if (sum - 1.0).abs() > TOLERANCE {
        return plan_err!(
            "{}: the shares {} add up to {}, but must add up to 1",
            parts.function,
            parts.argument.show(),
            (sum * 1e12).round() / 1e12
        );
    }
    shares.iter_mut().for_each(|(_, end)| *end /= sum);
    Ok(Quota::Shares(shares))
}
