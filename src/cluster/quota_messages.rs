//! The dealing of a fraction, a split or sizes, as a message.

use prost::Message;

use crate::quota::exec::Dealing;
use crate::quota::rule::{Quota, Rule};

/// With no `fraction`, `folds` or `names`, the rows give sizes.
#[derive(Clone, PartialEq, Message)]
pub struct DealingMessage {
    #[prost(double, optional, tag = "1")]
    fraction: Option<f64>,
    #[prost(uint32, optional, tag = "2")]
    folds: Option<u32>,
    #[prost(string, repeated, tag = "3")]
    names: Vec<String>,
    #[prost(double, repeated, tag = "4")]
    ends: Vec<f64>,
    #[prost(fixed64, tag = "5")]
    seed: u64,
    #[prost(bool, tag = "6")]
    with_replacement: bool,
    /// The added column is -1.
    #[prost(sint64, repeated, tag = "7")]
    columns: Vec<i64>,
}

impl From<Dealing> for DealingMessage {
    fn from(
        Dealing { rule: Rule { quota, seed, with_replacement }, columns, .. }: Dealing,
    ) -> Self {
        let columns =
            columns.iter().map(|column| column.map_or(-1, |index| index as i64)).collect();
        let mut message = Self { seed, with_replacement, columns, ..Self::default() };
        match quota {
            Quota::Fraction(fraction) => message.fraction = Some(fraction),
            Quota::Folds(folds) => message.folds = Some(folds),
            Quota::Shares(shares) => (message.names, message.ends) = shares.into_iter().unzip(),
            Quota::Sizes => {}
        }
        message
    }
}

impl From<DealingMessage> for Dealing {
    fn from(message: DealingMessage) -> Self {
        let DealingMessage { fraction, folds, names, ends, seed, with_replacement, columns } =
            message;
        let shares =
            (!names.is_empty()).then(|| Quota::Shares(names.into_iter().zip(ends).collect()));
        let quota = fraction
            .map(Quota::Fraction)
            .or(folds.map(Quota::Folds))
            .or(shares)
            .unwrap_or(Quota::Sizes);
        Self {
            rule: Rule { quota, seed, with_replacement },
            columns: columns.into_iter().map(|column| column.try_into().ok()).collect(),
            runs_again: false,
            in_one_task: true,
        }
    }
}
