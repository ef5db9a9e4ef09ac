//! Quotas, and how the parts of a split are written: as named shares or counts, or as a number of
//! folds.

use std::collections::HashSet;

use datafusion::arrow::array::{Array, AsArray};
use datafusion::common::{Result, plan_err};

use crate::columns::layout::decode;
use crate::functions::arguments::{Argument, Parameter};

const MAX_FOLDS: i128 = 1_000_000;
/// How far from 1 the shares may add up, so that thirds can be written out.
const TOLERANCE: f64 = 1e-9;

/// How much of each stratum a sample takes, or how a split divides it.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Quota {
    /// A sample of this share.
    Fraction(f64),
    /// A sample whose size the rows of each stratum give.
    #[default]
    Sizes,
    /// A sample whose share the rows of each stratum give.
    Fractions,
    /// A sample of this many in all, shared among the strata in proportion.
    Total(u64),
    /// A sample of what this buys in each stratum, or else of what the stratum's rows give.
    Budget(Option<f64>),
    /// Parts of equal shares, numbered from 1.
    Folds(u32),
    /// Named parts, each with the sum of the shares up to its own. The last is 1.
    Shares(Vec<(String, f64)>),
    /// Named parts of these sizes. The one with none takes the rest.
    Counts(Vec<(String, Option<u64>)>),
}

impl Quota {
    /// The names of a split's parts, if they have any.
    pub fn names(&self) -> Option<Vec<&str>> {
        match self {
            Self::Shares(parts) => Some(parts.iter().map(|(name, _)| name.as_str()).collect()),
            Self::Counts(parts) => Some(parts.iter().map(|(name, _)| name.as_str()).collect()),
            _ => None,
        }
    }
}

fn read_counts(function: &str, named: Vec<(&str, Argument)>) -> Result<Quota> {
    let count = |(name, argument): (&str, Argument)| {
        if argument.is_null() {
            return Ok((name.to_owned(), None));
        }
        let count = argument.integer().and_then(|count| u64::try_from(count).ok());
        let own =
            Parameter { function, name: &format!("the count of '{name}'"), argument: &argument };
        let expected = "an integer from 0 on, since another part is NULL and takes the rest";
        Ok((name.to_owned(), Some(count.ok_or_else(|| own.refuse(expected))?)))
    };
    let counts = named.into_iter().map(count).collect::<Result<Vec<_>>>()?;
    match Vec::from_iter(counts.iter().filter(|(_, count)| count.is_none()))[..] {
        [(one, _), (other, _), ..] => plan_err!(
            "{function}: the parts '{one}' and '{other}' are both NULL, but only one can take the rest"
        ),
        _ => Ok(Quota::Counts(counts)),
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
    let (mut given, mut names) = (vec![], HashSet::new());
    for (name, value) in named.column_names().into_iter().zip(named.columns()) {
        if !names.insert(name) {
            return plan_err!(
                "{}: parts names '{name}' twice, but must name each part once",
                parts.function
            );
        }
        given.push((name, Argument::Constant(decode(value)?)));
    }
    if given.iter().any(|(_, value)| value.is_null()) {
        return read_counts(parts.function, given);
    }
    let (mut shares, mut sum) = (vec![], 0.0);
    for (name, argument) in &given {
        let expected = "a number from 0 to 1. For counts, make the part that takes the rest NULL";
        let share = Parameter { name: &format!("the share of '{name}'"), argument, ..parts };
        let share = share.number_in(0.0..=1.0, expected)?;
        sum += share;
        shares.push(((*name).to_owned(), sum));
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
