//! Keeps the keys near where the cuts are likely to be, which mostly spares the second pass.
//!
//! Uniform keys put the cut for a share at about that share of all keys. It is only a guess: what is
//! kept is used just if it covers every span that the census leaves to search.

use std::sync::Arc;

use super::keys::Keys;
use super::rule::{Quota, Rule};
use super::select::Span;
use super::shortcut::Shortcut;
use crate::sampler::masks::{for_each_row, mask_of};

/// About five standard deviations of a cut in a stratum of 300,000.
const MARGIN: f64 = 0.004;
/// With more parts, too many keys are near a cut.
const MAX_PARTS: usize = 16;

#[derive(Clone)]
pub struct Likely {
    is_near: Arc<Shortcut<bool>>,
    /// Strata and keys.
    pub kept: Vec<(u64, u64)>,
    room: usize,
}

impl Likely {
    /// It may take `bytes`. The keys must be the rows' draws.
    pub fn new(rule: &Rule, bytes: usize) -> Option<Self> {
        let ends: Vec<f64> = match &rule.quota {
            Quota::Fraction(fraction) => vec![*fraction],
            Quota::Folds(folds) if *folds as usize <= MAX_PARTS => {
                (1..*folds).map(|fold| f64::from(fold) / f64::from(*folds)).collect()
            }
            Quota::Shares(shares) if shares.len() <= MAX_PARTS => {
                shares[..shares.len() - 1].iter().map(|(_, end)| *end).collect()
            }
            _ => return None,
        };
        let mut is_near = Shortcut::filled(false);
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
    pub fn with(mut self, keys: &Keys) -> Option<Self> {
        let near = mask_of(&keys.draws, &keys.draws, |draw, _| self.is_near.get(draw));
        let needed =
            self.kept.len() + near.iter().map(|word| word.count_ones() as usize).sum::<usize>();
        if needed > self.room {
            return None;
        }
        if needed > self.kept.capacity() {
            self.kept.reserve_exact((2 * needed).min(self.room) - self.kept.len());
        }
        for_each_row(&near, |row| self.kept.push((keys.stratum(row), keys.draws[row])));
        Some(self)
    }

    /// `span` is a bucket of the first pass.
    pub fn covers(&self, span: &Span) -> bool {
        self.is_near.get(span.first)
    }

    pub fn bytes(&self) -> usize {
        self.kept.capacity() * size_of::<(u64, u64)>()
    }
}
