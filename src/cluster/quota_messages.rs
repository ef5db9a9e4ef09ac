//! The operators of a fraction, a split or sizes, as messages.

use datafusion::common::Result;
use prost::Message;

use super::fetch_messages::damaged;
use crate::choose::quota::rule::QuotaRule;
use crate::operators::quota::{Assign, Counting};
use crate::operators::quota_stages::{QuotaStage, Step};
use crate::syntax::parts::Quota;

const COUNTINGS: [Counting; 3] =
    [Counting::InOneTask, Counting::InStages, Counting::InStagesWithTies];
const STEPS: [Step; 5] = [Step::Census, Step::Cut, Step::Narrow, Step::List, Step::Settle];

/// An [`Assign`] or a [`QuotaStage`]. With no `fraction`, `folds` or `names`, the rows give sizes.
#[derive(Clone, PartialEq, Message)]
pub struct QuotaMessage {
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
    #[prost(bool, tag = "7")]
    is_weighted: bool,
    /// The index of its counting, or of its step.
    #[prost(uint32, tag = "8")]
    variant: u32,
    /// The added column is -1.
    #[prost(sint64, repeated, tag = "9")]
    columns: Vec<i64>,
}

impl QuotaMessage {
    /// A counting that needs one process is sent as [`Counting::InOneTask`].
    fn new(rule: &QuotaRule, variant: Option<usize>) -> Self {
        let QuotaRule { quota, seed, with_replacement, is_weighted } = rule.clone();
        let variant = variant.unwrap_or(0) as u32;
        let mut message = Self { seed, with_replacement, is_weighted, variant, ..Self::default() };
        match quota {
            Quota::Fraction(fraction) => message.fraction = Some(fraction),
            Quota::Folds(folds) => message.folds = Some(folds),
            Quota::Shares(shares) => (message.names, message.ends) = shares.into_iter().unzip(),
            Quota::Sizes => {}
        }
        message
    }

    pub fn of_assign(Assign { rule, counting, columns }: &Assign) -> Self {
        let columns =
            columns.iter().map(|column| column.map_or(-1, |index| index as i64)).collect();
        Self { columns, ..Self::new(rule, COUNTINGS.iter().position(|own| own == counting)) }
    }

    pub fn of_stage(QuotaStage { rule, step }: &QuotaStage) -> Self {
        Self::new(rule, STEPS.iter().position(|own| own == step))
    }

    fn rule(self) -> QuotaRule {
        let Self { fraction, folds, names, ends, seed, with_replacement, is_weighted, .. } = self;
        let shares =
            (!names.is_empty()).then(|| Quota::Shares(names.into_iter().zip(ends).collect()));
        let quota = fraction.map(Quota::Fraction).or(folds.map(Quota::Folds)).or(shares);
        QuotaRule { quota: quota.unwrap_or(Quota::Sizes), seed, with_replacement, is_weighted }
    }

    pub fn assign(self) -> Result<Assign> {
        let counting =
            *COUNTINGS.get(self.variant as usize).ok_or_else(|| damaged("unknown counting"))?;
        let columns = self.columns.iter().map(|column| (*column).try_into().ok()).collect();
        Ok(Assign { rule: self.rule(), counting, columns })
    }

    pub fn stage(self) -> Result<QuotaStage> {
        let step = *STEPS.get(self.variant as usize).ok_or_else(|| damaged("unknown step"))?;
        Ok(QuotaStage { rule: self.rule(), step })
    }
}
