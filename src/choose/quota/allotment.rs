//! How many of each stratum's candidates go to each part.
//!
//! Most rules round each stratum by itself. A total, counts and a balanced split are *joint*: their
//! strata are rounded together, so that the parts add up too.

use datafusion::common::{Result, exec_err};
use rand::RngExt;

use super::ByStratum;
use super::census::StratumCount;
use super::rule::{KEPT, QuotaRule};
use crate::sampler::random::{Purpose, fold, generator};
use crate::sampler::rounding::round_table;
use crate::syntax::parts::Quota;

/// Shares are whole numbers of this many to be rounded, so that the sums are exact.
const WHOLE_SHARE: u64 = 1 << 62;

/// One stratum's share of a quota.
#[derive(Default)]
pub struct Allotment {
    /// The parts that get some candidates, each with how many it and those before it get.
    pub ends: Vec<(u32, u64)>,
    /// The share of the candidates that a sample keeps, on average.
    pub fraction: f64,
    /// How often a sample has every candidate besides.
    pub copies: u64,
}

fn ends_of(sizes: impl Iterator<Item = (u32, u64)>) -> Vec<(u32, u64)> {
    let ends = sizes.filter(|(_, size)| *size > 0).scan(0, |end, (part, size)| {
        *end += size;
        Some((part, *end))
    });
    ends.collect()
}

impl Allotment {
    fn of_sample(kept: u64, fraction: f64) -> Self {
        Self { ends: ends_of([(KEPT, kept)].into_iter()), fraction, copies: 0 }
    }

    fn of_split(ends: Vec<(u32, u64)>) -> Self {
        Self { ends, ..Self::default() }
    }

    /// For a rule that is not joint.
    pub fn alone(rule: &QuotaRule, stratum: u64, count: &StratumCount) -> Self {
        let (all, asked) = (count.candidates, count.asked.as_ref().map_or(0.0, |own| own.value));
        let fraction = match rule.quota {
            Quota::Fraction(fraction) => fraction,
            Quota::Fractions => asked,
            Quota::Sizes => {
                let kept = if rule.with_replacement && all > 0 {
                    asked as u64
                } else {
                    all.min(asked as u64)
                };
                return Self::of_sample(kept, kept as f64 / all as f64);
            }
            _ => return Self::of_split(rule.parts(stratum, all)),
        };
        let copies = if fraction > 1.0 && !rule.with_replacement { fraction.floor() } else { 0.0 };
        let kept = rule.round(stratum, (fraction - copies) * all as f64);
        Self { copies: copies as u64, ..Self::of_sample(kept, fraction - copies) }
    }

    /// For a joint rule, from the whole census.
    pub fn joint(rule: &QuotaRule, census: &ByStratum<StratumCount>) -> Result<ByStratum<Self>> {
        // In a random order, which neither the layout nor the strata's values have a say in.
        let key = Purpose::Rounding.key(rule.seed);
        let mut strata: Vec<_> =
            census.iter().map(|(stratum, own)| (*stratum, own.candidates)).collect();
        strata.sort_unstable_by_key(|(stratum, _)| fold(key, *stratum));
        let (strata, counts): (Vec<_>, Vec<_>) = strata.into_iter().unzip();
        let (all, random) = (counts.iter().sum::<u64>(), &mut generator(key));
        let (shares, whole) = match &rule.quota {
            Quota::Total(total) => {
                let (total, all) =
                    (if rule.with_replacement { *total } else { all.min(*total) }, all.max(1));
                let cells = round_table(&counts, &[total, (all - total % all) % all], all, random);
                let own =
                    cells.chunks(2).map(|own| Self::of_sample(own[0], total as f64 / all as f64));
                return Ok(strata.into_iter().zip(own).collect());
            }
            // Dealing the rows around the table, from a random start, is the same for equal shares.
            &Quota::Folds(folds) => {
                let (folds, mut next) =
                    (u64::from(folds), u64::from(random.random_range(0..folds)));
                let dealt = |count: u64| {
                    let (start, each) = (next, count / folds);
                    next = (start + count) % folds;
                    let size = |fold: u64| {
                        each + u64::from((fold + folds - start) % folds < count % folds)
                    };
                    let mut met: Vec<_> =
                        (0..count.min(folds)).map(|turn| (start + turn) % folds).collect();
                    met.sort_unstable();
                    Self::of_split(ends_of(met.into_iter().map(|fold| (fold as u32, size(fold)))))
                };
                return Ok(strata.into_iter().zip(counts.into_iter().map(dealt)).collect());
            }
            Quota::Shares(shares) => {
                let ends = shares.iter().map(|(_, end)| (end * WHOLE_SHARE as f64) as u64);
                let shares = ends.scan(0, |before, end| Some(end - std::mem::replace(before, end)));
                (shares.collect(), WHOLE_SHARE)
            }
            _ => (rule.counts_of(all)?, all.max(1)),
        };
        let cells = round_table(&counts, &shares, whole, random);
        let own = cells
            .chunks(shares.len())
            .map(|own| Self::of_split(ends_of((0..).zip(own.iter().copied()))));
        Ok(strata.into_iter().zip(own).collect())
    }
}

impl QuotaRule {
    /// The size of each part of a split by counts, of `all` candidates.
    pub fn counts_of(&self, all: u64) -> Result<Vec<u64>> {
        let Quota::Counts(parts) = &self.quota else { return Ok(vec![]) };
        let asked: u128 = parts.iter().filter_map(|(_, count)| count.map(u128::from)).sum();
        let Some(rest) = u128::from(all).checked_sub(asked) else {
            let what = if self.has_units && !self.is_balanced { "units" } else { "rows" };
            return exec_err!(
                "split_rows: the parts take {asked} {what}, but the source has only {all}"
            );
        };
        Ok(parts.iter().map(|(_, count)| count.unwrap_or(rest as u64)).collect())
    }
}
