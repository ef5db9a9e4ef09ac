//! The operators of a quota, as messages.

use datafusion::common::Result;
use prost::{Message, Oneof};

use super::fetch_messages::damaged;
use crate::choose::quota::rule::QuotaRule;
use crate::operators::quota::{Assign, Counting};
use crate::operators::quota_stages::{QuotaStage, Step};
use crate::syntax::parts::Quota;

const COUNTINGS: [Counting; 3] =
    [Counting::InOneTask, Counting::InStages, Counting::InStagesWithTies];
const STEPS: [Step; 7] = [
    Step::Census,
    Step::Cut,
    Step::Narrow,
    Step::List,
    Step::Settle,
    Step::CountCells,
    Step::Decide,
];

/// Named parts, with either the ends of their shares or their counts. The rest's count is -1.
#[derive(Clone, PartialEq, Message)]
struct PartsMessage {
    #[prost(string, repeated, tag = "1")]
    names: Vec<String>,
    #[prost(double, repeated, tag = "2")]
    ends: Vec<f64>,
    #[prost(sint64, repeated, tag = "3")]
    counts: Vec<i64>,
}

#[derive(Clone, PartialEq, Oneof)]
enum AmountMessage {
    #[prost(double, tag = "10")]
    Fraction(f64),
    #[prost(message, tag = "11")]
    Sizes(()),
    #[prost(message, tag = "12")]
    Fractions(()),
    #[prost(uint64, tag = "13")]
    Total(u64),
    #[prost(double, tag = "14")]
    Budget(f64),
    #[prost(message, tag = "15")]
    Budgets(()),
    #[prost(uint32, tag = "16")]
    Folds(u32),
    #[prost(message, tag = "17")]
    Parts(PartsMessage),
}

impl From<Quota> for AmountMessage {
    fn from(quota: Quota) -> Self {
        match quota {
            Quota::Fraction(fraction) => Self::Fraction(fraction),
            Quota::Sizes => Self::Sizes(()),
            Quota::Fractions => Self::Fractions(()),
            Quota::Total(total) => Self::Total(total),
            Quota::Budget(budget) => budget.map_or(Self::Budgets(()), Self::Budget),
            Quota::Folds(folds) => Self::Folds(folds),
            Quota::Shares(shares) => {
                let (names, ends) = shares.into_iter().unzip();
                Self::Parts(PartsMessage { names, ends, counts: vec![] })
            }
            Quota::Counts(counts) => {
                let signed = |count: u64| count.try_into().unwrap_or(i64::MAX);
                let (names, counts) =
                    counts.into_iter().map(|(name, own)| (name, own.map_or(-1, signed))).unzip();
                Self::Parts(PartsMessage { names, ends: vec![], counts })
            }
        }
    }
}

impl From<AmountMessage> for Quota {
    fn from(message: AmountMessage) -> Self {
        match message {
            AmountMessage::Fraction(fraction) => Self::Fraction(fraction),
            AmountMessage::Sizes(()) => Self::Sizes,
            AmountMessage::Fractions(()) => Self::Fractions,
            AmountMessage::Total(total) => Self::Total(total),
            AmountMessage::Budget(budget) => Self::Budget(Some(budget)),
            AmountMessage::Budgets(()) => Self::Budget(None),
            AmountMessage::Folds(folds) => Self::Folds(folds),
            AmountMessage::Parts(PartsMessage { names, ends, counts }) if counts.is_empty() => {
                Self::Shares(names.into_iter().zip(ends).collect())
            }
            AmountMessage::Parts(PartsMessage { names, counts, .. }) => Self::Counts(
                names.into_iter().zip(counts.into_iter().map(|own| own.try_into().ok())).collect(),
            ),
        }
    }
}

/// An [`Assign`] or a [`QuotaStage`].
#[derive(Clone, PartialEq, Message)]
pub struct QuotaMessage {
    #[prost(oneof = "AmountMessage", tags = "10, 11, 12, 13, 14, 15, 16, 17")]
    quota: Option<AmountMessage>,
    #[prost(fixed64, tag = "1")]
    seed: u64,
    /// Those of the rule, in the order of [`flags_of`].
    #[prost(bool, repeated, tag = "2")]
    flags: Vec<bool>,
    /// The index of its counting, or of its step.
    #[prost(uint32, tag = "3")]
    variant: u32,
    /// The added column is -1.
    #[prost(sint64, repeated, tag = "4")]
    columns: Vec<i64>,
}

fn flags_of(rule: &mut QuotaRule) -> [&mut bool; 8] {
    [
        &mut rule.with_replacement,
        &mut rule.is_weighted,
        &mut rule.is_proportional,
        &mut rule.is_balanced,
        &mut rule.has_units,
        &mut rule.has_row_ids,
        &mut rule.has_probabilities,
        &mut rule.has_design,
    ]
}

impl QuotaMessage {
    /// A counting that needs one process is sent as [`Counting::InOneTask`].
    fn new(rule: &QuotaRule, variant: Option<usize>) -> Self {
        let mut rule = rule.clone();
        let (flags, variant) =
            (flags_of(&mut rule).map(|flag| *flag).into(), variant.unwrap_or(0) as u32);
        Self { quota: Some(rule.quota.into()), seed: rule.seed, flags, variant, columns: vec![] }
    }

    pub fn of_assign(Assign { rule, counting, columns }: &Assign) -> Self {
        let columns =
            columns.iter().map(|column| column.map_or(-1, |index| index as i64)).collect();
        Self { columns, ..Self::new(rule, COUNTINGS.iter().position(|own| own == counting)) }
    }

    pub fn of_stage(QuotaStage { rule, step }: &QuotaStage) -> Self {
        Self::new(rule, STEPS.iter().position(|own| own == step))
    }

    fn rule(self) -> Result<QuotaRule> {
        let quota = self.quota.ok_or_else(|| damaged("unknown quota"))?;
        let mut rule = QuotaRule { quota: quota.into(), seed: self.seed, ..QuotaRule::default() };
        flags_of(&mut rule).into_iter().zip(self.flags).for_each(|(flag, sent)| *flag = sent);
        Ok(rule)
    }

    pub fn assign(self) -> Result<Assign> {
        let counting =
            *COUNTINGS.get(self.variant as usize).ok_or_else(|| damaged("unknown counting"))?;
        let columns = self.columns.iter().map(|column| (*column).try_into().ok()).collect();
        Ok(Assign { rule: self.rule()?, counting, columns })
    }

    pub fn stage(self) -> Result<QuotaStage> {
        let step = *STEPS.get(self.variant as usize).ok_or_else(|| damaged("unknown step"))?;
        Ok(QuotaStage { rule: self.rule()?, step })
    }
}
