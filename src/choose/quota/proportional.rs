//! Draws in exact proportion to weight, which no cut can express, since a candidate's fate depends on
//! more than its rank. One place sees all the candidates, and lists the winners.

use datafusion::common::{Result, exec_err};
use hashbrown::hash_map::Entry;

use super::candidates::Candidates;
use super::census::Asked;
use super::cuts::Cuts;
use super::rule::QuotaRule;
use super::{ByStratum, Pass};
use crate::sampler::exact_sum::ExactSum;
use crate::sampler::proportional::Reservoir;
use crate::sampler::random::fold;

/// What a candidate is listed under. One unit can be a candidate in several strata.
#[inline]
pub fn listed_key(stratum: u64, draw: u64) -> u64 {
    fold(draw, stratum)
}

/// The rows so far of one unit, or with one identity.
struct Pending {
    stratum: u64,
    key: u64,
    weight: ExactSum,
}

/// Draws in exact proportion to weight. The candidates must come in the order of their
/// [`listed_key`], which is random, is the same in every layout, and brings a unit's rows together.
pub struct Proportional {
    rule: QuotaRule,
    strata: ByStratum<(Asked, Reservoir)>,
    pending: Option<Pending>,
    heap_bytes: usize,
}

impl Proportional {
    pub fn new(rule: QuotaRule) -> Self {
        Self { rule, strata: ByStratum::default(), pending: None, heap_bytes: 0 }
    }

    fn offer_pending(&mut self) {
        if let Some(Pending { stratum, key, weight }) = self.pending.take()
            && let Some((_, reservoir)) =
                self.strata.get_mut(&stratum).filter(|_| weight.value() > 0.0)
        {
            self.heap_bytes -= reservoir.bytes();
            reservoir.offer((key, weight.value()));
            self.heap_bytes += reservoir.bytes();
        }
    }

    pub fn finish(mut self) -> Result<ByStratum<Cuts>> {
        self.offer_pending();
        let listed = |(stratum, (_, reservoir)): (u64, (Asked, Reservoir))| {
            if reservoir.threshold().is_infinite() {
                return exec_err!(
                    "sample_rows: the weights add up to more than a float can hold: divide them all by one number"
                );
            }
            let (drawn, uncertain) = reservoir.finish();
            let mut cuts = Cuts::default();
            (cuts.listed, cuts.listed_chances) = drawn.into_iter().unzip();
            cuts.kept = uncertain as u64;
            Ok((stratum, cuts))
        };
        self.strata.into_iter().map(listed).collect()
    }
}

impl Pass for Proportional {
    fn count(&mut self, candidates: &Candidates) -> Result<()> {
        let sizes = Asked::values(&self.rule, candidates)?;
        for (row, draw) in candidates.draws.iter().enumerate() {
            let (stratum, size) =
                (candidates.stratum(row), sizes.as_ref().map_or(0.0, |all| all[row]));
            match self.strata.entry(stratum) {
                Entry::Occupied(known) => known.get().0.check(size)?,
                Entry::Vacant(new) => {
                    _ = new.insert((
                        Asked::new(&self.rule, size, candidates, row),
                        Reservoir::new(size as usize),
                    ))
                }
            }
            let key = listed_key(stratum, *draw);
            if self.pending.as_ref().is_none_or(|own| own.key != key) {
                self.offer_pending();
            } else if self.rule.has_row_ids {
                return exec_err!(
                    "sample_rows: two rows have one row_id, but with proportional => true each must have its own. To draw them together, make it the unit"
                );
            }
            let pending =
                self.pending.get_or_insert(Pending { stratum, key, weight: ExactSum::default() });
            if candidates.is_live(row) {
                pending.weight.add(candidates.weight(row));
            }
        }
        Ok(())
    }

    fn bytes(&self) -> usize {
        self.strata.allocation_size() + self.heap_bytes
    }
}
