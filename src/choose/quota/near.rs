//! Two shortcuts for the many keys that are far from every cut.
//!
//! Large strata have their cuts at nearly the same keys, and uniform keys put the cut for a share
//! at about that share of all keys.

use std::ops::RangeInclusive;
use std::sync::Arc;

use super::candidates::Candidates;
use super::rule::QuotaRule;
use super::select::Span;
use crate::sampler::masks::{Mask, for_each_row, mask_of};
use crate::syntax::parts::Quota;

const PREFIX_BITS: u32 = 12;
/// About five standard deviations of a cut in a stratum of 300,000.
const MARGIN: f64 = 0.004;
/// With more parts, too many keys are near a cut.
const MAX_PARTS: usize = 16;

/// A value for each prefix of a key. One look here settles most rows, whatever their strata.
pub struct PrefixTable<T>(Box<[T; 1 << PREFIX_BITS]>);

#[inline(always)]
fn prefix(key: u64) -> usize {
    (key >> (64 - PREFIX_BITS)) as usize
}

impl<T: Copy> PrefixTable<T> {
    pub fn filled(value: T) -> Self {
        Self(Box::new([value; 1 << PREFIX_BITS]))
    }

    /// The slots that hold any of these keys.
    pub fn slots(&mut self, keys: RangeInclusive<u64>) -> &mut [T] {
        &mut self.0[prefix(*keys.start())..=prefix(*keys.end())]
    }

    #[inline(always)]
    pub fn get(&self, key: u64) -> T {
        self.0[prefix(key)]
    }
}

impl PrefixTable<bool> {
    pub fn mask(&self, keys: &[u64]) -> Mask {
        mask_of(keys, keys, |key, _| self.get(key))
    }
}

/// The keys near where the cuts are likely to be, which a census keeps to spare the second pass.
///
/// Where the cuts lie is a guess, so the keys are used only if they cover every span left to
/// search.
#[derive(Clone)]
pub struct NearKeys {
    is_near: Arc<PrefixTable<bool>>,
    /// Strata and keys.
    pub kept: Vec<(u64, u64)>,
    room: usize,
}

impl NearKeys {
    /// Keeps up to `bytes` of keys. It serves only where each row's key is its draw.
    pub fn new(rule: &QuotaRule, bytes: usize) -> Option<Self> {
        // A count is likely to be a small share of rows whose number is not known.
        let all = rule.expected.unwrap_or(1 << 60).max(1);
        let ends: Vec<f64> = match &rule.quota {
            _ if rule.is_weighted || rule.with_replacement => return None,
            Quota::Fraction(fraction) => vec![fraction.fract()],
            Quota::Total(total) => vec![*total as f64 / all as f64],
            Quota::Counts(counts) if counts.len() <= MAX_PARTS => {
                let counts = rule.counts_of(all).ok()?;
                (1..counts.len())
                    .map(|parts| counts[..parts].iter().sum::<u64>() as f64 / all as f64)
                    .collect()
            }
            Quota::Folds(folds) if *folds as usize <= MAX_PARTS => {
                (1..*folds).map(|fold| f64::from(fold) / f64::from(*folds)).collect()
            }
            Quota::Shares(shares) if shares.len() <= MAX_PARTS => {
                shares[..shares.len() - 1].iter().map(|(_, end)| *end).collect()
            }
            _ => return None,
        };
        let mut is_near = PrefixTable::filled(false);
        for end in ends {
            let [low, high] = [end - MARGIN, end + MARGIN]
                .map(|share| Span::ALL.bucket_of((share * u64::MAX as f64) as u64));
            is_near.slots(*low.start()..=*high.end()).fill(true);
        }
        Some(Self {
            is_near: Arc::new(is_near),
            kept: vec![],
            room: bytes / size_of::<(u64, u64)>(),
        })
    }

    /// `None` once it is out of room.
    pub fn with(mut self, candidates: &Candidates) -> Option<Self> {
        let near = self.is_near.mask(&candidates.draws);
        let needed =
            self.kept.len() + near.iter().map(|word| word.count_ones() as usize).sum::<usize>();
        if needed > self.room {
            return None;
        }
        if needed > self.kept.capacity() {
            self.kept.reserve_exact((2 * needed).min(self.room) - self.kept.len());
        }
        for_each_row(&near, |row| self.kept.push((candidates.stratum(row), candidates.draws[row])));
        Some(self)
    }

    /// Whether it has every key of `span`, which is a bucket of the census.
    pub(super) fn covers(&self, span: &Span) -> bool {
        self.is_near.get(span.first)
    }

    pub fn bytes(&self) -> usize {
        self.kept.capacity() * size_of::<(u64, u64)>()
    }
}
