//! What a quota asks for, and how a stratum rounds it alone.

use datafusion::arrow::datatypes::{DataType, Fields};

use crate::columns::layout::nullable_fields;
use crate::sampler::priority::unit;
use crate::sampler::random::{Purpose, fold};
use crate::sketch::design::{POPULATION, PROBABILITY, ROUNDING, SIZE};
use crate::syntax::parts::Quota;

/// The part of a sample that is kept. The rest is part 1.
pub const KEPT: u32 = 0;

/// A quota, with all else that decides which candidates meet it.
#[derive(Clone, Debug, Default)]
pub struct QuotaRule {
    pub quota: Quota,
    pub seed: u64,
    pub with_replacement: bool,
    pub is_weighted: bool,
    pub is_proportional: bool,
    pub is_balanced: bool,
    pub has_units: bool,
    pub has_row_ids: bool,
    /// Whether the sample has a column of probabilities, and whether it has one of its design.
    pub has_probabilities: bool,
    pub has_design: bool,
    /// How many candidates there are, if that is known beforehand. It only saves a pass.
    pub expected: Option<u64>,
}

impl QuotaRule {
    pub fn is_split(&self) -> bool {
        matches!(self.quota, Quota::Folds(_) | Quota::Shares(_) | Quota::Counts(_))
    }

    /// Whether the strata are rounded together, and so must all be counted in one place.
    pub fn is_joint(&self) -> bool {
        self.is_balanced || matches!(self.quota, Quota::Total(_) | Quota::Counts(_))
    }

    /// Whether the candidates' fates are listed, rather than told by cuts.
    pub fn is_listed(&self) -> bool {
        self.is_proportional || self.is_balanced && self.has_units
    }

    /// What a quota says of each row's design.
    pub fn design_fields() -> Fields {
        nullable_fields([
            (PROBABILITY, DataType::Float64),
            (SIZE, DataType::Int64),
            (POPULATION, DataType::Int64),
            (ROUNDING, DataType::Float64),
        ])
    }

    /// The type of the column of parts or of probabilities. For a design it has the sizes too.
    pub fn added_type(&self) -> DataType {
        match self.quota {
            Quota::Folds(_) => DataType::Int64,
            _ if self.is_split() => DataType::Utf8View,
            _ if self.has_design => DataType::Struct(Self::design_fields()),
            _ => DataType::Float64,
        }
    }

    /// The name that messages give it.
    pub fn function(&self) -> &'static str {
        if self.is_split() { "split_rows" } else { "sample_rows" }
    }

    /// Rounds up with a chance equal to the remainder. One draw serves all of a stratum's parts, so
    /// their ends stay in order and each part is within one of its share.
    pub fn round(&self, stratum: u64, exact: f64) -> u64 {
        let draw = unit(fold(Purpose::Rounding.key(self.seed), stratum));
        exact as u64 + u64::from(draw <= exact.fract())
    }

    /// How many of a stratum's `candidates` are in a split's parts up to `part`.
    fn end_of(&self, part: u32, stratum: u64, candidates: u64) -> u64 {
        let all = candidates as f64;
        match &self.quota {
            Quota::Folds(folds) if part + 1 < *folds => {
                self.round(stratum, f64::from(part + 1) * all / f64::from(*folds))
            }
            Quota::Shares(shares) => self.round(stratum, shares[part as usize].1 * all),
            _ => candidates,
        }
    }

    /// The parts of a split that get some of a stratum's `candidates`, each with its end.
    pub fn parts(&self, stratum: u64, candidates: u64) -> Vec<(u32, u64)> {
        let count = match &self.quota {
            Quota::Folds(folds) => *folds,
            Quota::Shares(shares) => shares.len() as u32,
            _ => 1,
        };
        let end_of = |part| self.end_of(part, stratum, candidates);
        let (mut parts, mut part, mut assigned) = (vec![], 0, 0);
        while assigned < candidates {
            // There may be far more parts than candidates, so the empty ones are skipped by
            // halving.
            let mut last = count - 1;
            while part < last {
                let middle = part.midpoint(last);
                if end_of(middle) > assigned { last = middle } else { part = middle + 1 }
            }
            assigned = end_of(part);
            parts.push((part, assigned));
        }
        parts
    }
}
