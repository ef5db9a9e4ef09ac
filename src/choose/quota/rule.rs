//! How many of a stratum's candidates go to each part.

use crate::sampler::priority::unit;
use crate::sampler::random::{Purpose, fold};
use crate::syntax::parts::Quota;

/// The part of a sample that is kept. The rest is part 1.
pub const KEPT: u32 = 0;

/// A quota, with all else that decides which candidates meet it.
#[derive(Clone, Debug)]
pub struct QuotaRule {
    pub quota: Quota,
    pub seed: u64,
    pub with_replacement: bool,
    pub is_weighted: bool,
}

impl QuotaRule {
    pub fn is_split(&self) -> bool {
        matches!(self.quota, Quota::Folds(_) | Quota::Shares(_))
    }

    /// The name that messages give it.
    pub fn function(&self) -> &'static str {
        if self.is_split() { "split_rows" } else { "sample_rows" }
    }

    /// Rounds up with a chance equal to the remainder. One draw serves all of a stratum's parts, so
    /// their ends stay in order and each part is within one of its share.
    fn round(&self, stratum: u64, exact: f64) -> u64 {
        let draw = unit(fold(Purpose::Rounding.key(self.seed), stratum));
        exact as u64 + u64::from(draw <= exact.fract())
    }

    /// How many of a stratum's `candidates` are in the parts up to `part`.
    pub fn end_of(&self, part: u32, stratum: u64, candidates: u64, size: u64) -> u64 {
        let all = candidates as f64;
        match &self.quota {
            Quota::Fraction(fraction) => self.round(stratum, fraction * all),
            Quota::Sizes if self.with_replacement && candidates > 0 => size,
            Quota::Sizes => size.min(candidates),
            Quota::Folds(folds) if part + 1 == *folds => candidates,
            Quota::Folds(folds) => {
                self.round(stratum, f64::from(part + 1) * all / f64::from(*folds))
            }
            Quota::Shares(shares) => self.round(stratum, shares[part as usize].1 * all),
        }
    }

    /// The parts of a split that get some of a stratum's `candidates`, each with its end.
    pub fn parts(&self, stratum: u64, candidates: u64) -> Vec<(u32, u64)> {
        let count = match &self.quota {
            Quota::Folds(folds) => *folds,
            Quota::Shares(shares) => shares.len() as u32,
            _ => 1,
        };
        let end_of = |part| self.end_of(part, stratum, candidates, 0);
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
