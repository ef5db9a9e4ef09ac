//! The two designs that no cut can express, since a candidate's fate depends on more than its rank.
//! Each sees all the candidates in one place, and lists their fates by their draws.

use datafusion::common::{Result, exec_err};
use hashbrown::hash_map::Entry;

use super::candidates::Candidates;
use super::census::Asked;
use super::cuts::Cuts;
use super::rule::QuotaRule;
use super::{ByStratum, Pass};
use crate::sampler::cube::Units;
use crate::sampler::exact_sum::ExactSum;
use crate::sampler::folds;
use crate::sampler::proportional::Reservoir;
use crate::sampler::random::{Purpose, fold, generator, mix};
use crate::syntax::parts::Quota;

/// The units of a balanced split travel in lists of this many.
const UNITS_PER_LIST: usize = 256;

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

/// Gathers each unit's rows in each stratum, which are its candidates' weights, for a balanced
/// split.
#[derive(Default)]
pub struct Balanced {
    /// The unit's draw, the stratum's number and the rows.
    cells: Vec<(u64, u32, f32)>,
    /// Numbered in the order that they came.
    strata: ByStratum<u32>,
    rows: u64,
}

impl Pass for Balanced {
    fn count(&mut self, candidates: &Candidates) -> Result<()> {
        if self.cells.len() + candidates.draws.len() > u32::MAX as usize / 2 {
            return exec_err!(
                "split_rows: a balanced split takes up to 2 billion units, each counted once for each of its strata"
            );
        }
        for (row, draw) in candidates.draws.iter().enumerate() {
            let next = self.strata.len() as u32;
            let stratum = *self.strata.entry(candidates.stratum(row)).or_insert(next);
            self.cells.push((*draw, stratum, candidates.weight(row) as f32));
            self.rows += candidates.weight(row) as u64;
        }
        Ok(())
    }

    /// Dealing the units takes about twice as much again.
    fn bytes(&self) -> usize {
        3 * size_of_val(&self.cells[..]) + self.strata.allocation_size()
    }
}

impl Balanced {
    pub fn finish(self, rule: &QuotaRule) -> Result<ByStratum<Cuts>> {
        let Self { mut cells, strata, rows } = self;
        // Numbers and orders that do not depend on how the rows came.
        let mut strata = Vec::from_iter(strata);
        strata.sort_unstable();
        let mut numbers = vec![0; strata.len()];
        (0..).zip(&strata).for_each(|(number, (_, came))| numbers[*came as usize] = number);
        cells.iter_mut().for_each(|(_, stratum, _)| *stratum = numbers[*stratum as usize]);
        cells.sort_unstable_by_key(|(draw, stratum, _)| (*draw, *stratum));
        let (mut keys, mut starts) = (vec![], vec![0]);
        for own in cells.chunk_by(|a, b| a.0 == b.0) {
            keys.push(listed_key(0, own[0].0));
            starts.push(starts[starts.len() - 1] + own.len() as u32);
        }
        let cells = cells.into_iter().map(|(_, stratum, rows)| (stratum, rows)).collect();
        let ends: Vec<f64> = match &rule.quota {
            Quota::Shares(shares) => shares.iter().map(|(_, end)| *end).collect(),
            Quota::Folds(folds) => (1..=*folds).map(f64::from).collect(),
            _ => {
                let ends = rule.counts_of(rows)?.into_iter().scan(0, |end, count| {
                    *end += count;
                    Some(*end as f64)
                });
                ends.collect()
            }
        };
        let start_of = |part: u32| part.checked_sub(1).map_or(0.0, |before| ends[before as usize]);
        let units = Units { starts, cells, strata: strata.len() };
        let parts = folds::deal(
            &units,
            ends.len() as u32,
            &start_of,
            &mut generator(Purpose::Rounding.key(rule.seed)),
        );
        let list = |(number, (keys, parts)): (u64, (&[u64], &[u32]))| {
            let mut cuts = Cuts::default();
            (cuts.listed, cuts.listed_parts) = (keys.into(), parts.into());
            (mix(number), cuts)
        };
        Ok((0..)
            .zip(keys.chunks(UNITS_PER_LIST).zip(parts.chunks(UNITS_PER_LIST)))
            .map(list)
            .collect())
    }
}
