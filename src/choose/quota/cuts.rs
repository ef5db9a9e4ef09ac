//! Finds the key at which each part of each stratum ends.
//!
//! Invariant: each cut either has its last key, or belongs to one search whose span holds that key.

use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use prost::Message;

use super::allotment::Allotment;
use super::candidates::Candidates;
use super::census::StratumCount;
use super::near::{NearKeys, PrefixTable};
use super::rule::{KEPT, QuotaRule};
use super::select::{Located, Ranked, Span, Tally};
use super::{ByStratum, Counts, Pass};
use crate::sampler::basket::{Basket, Item};
use crate::sampler::masks::for_each_row;
use crate::sampler::priority::weighted_key;
use crate::syntax::parts::Quota;

pub fn source_changed() -> DataFusionError {
    exec_datafusion_err!(
        "the source of a sample or a split changed while it was read: run the query again"
    )
}

/// The end of one part of one stratum.
#[derive(Clone, Copy, Message)]
pub struct Cut {
    #[prost(uint32, tag = "1")]
    pub part: u32,
    /// How many keys are in this part and those before it.
    #[prost(uint64, tag = "2")]
    pub end: u64,
    /// The last of those.
    #[prost(message, required, tag = "3")]
    pub(super) last: Ranked,
}

impl Cut {
    /// Whether rows with one key lie on both sides, as they can if they share a `row_id`.
    #[inline]
    pub fn divides_a_tie(&self) -> bool {
        self.last.below + self.last.equal > self.end
    }
}

/// A span that holds the last keys of some cuts, and the tally of one pass over it.
#[derive(Clone, Message)]
struct CutSearch {
    #[prost(message, required, tag = "1")]
    span: Span,
    #[prost(uint32, repeated, tag = "2")]
    cuts: Vec<u32>,
    /// No key beyond it counts.
    #[prost(fixed64, tag = "3")]
    horizon: u64,
    #[prost(message, required, tag = "4")]
    tally: Tally,
}

/// One stratum's cuts, and the searches for those whose keys are not yet known.
#[derive(Clone, Message)]
pub struct Cuts {
    /// Ascending. A key beyond them all is in no part.
    #[prost(message, repeated, tag = "1")]
    pub cuts: Vec<Cut>,
    /// A candidate's chance of being kept. With weights, the chance that any is.
    #[prost(double, tag = "2")]
    pub chance: f64,
    /// Ascending.
    #[prost(message, repeated, tag = "3")]
    searches: Vec<CutSearch>,
    /// The draw of a unit that lies in several strata.
    #[prost(fixed64, optional, tag = "4")]
    pub torn_unit: Option<u64>,
    /// How many candidates a sample draws, and of how many. Both are 0 if they are not counted.
    #[prost(uint64, tag = "5")]
    pub kept: u64,
    #[prost(uint64, tag = "6")]
    pub candidates: u64,
    /// How often a sample has every candidate besides.
    #[prost(uint64, tag = "7")]
    pub copies: u64,
    /// In place of cuts, the listed candidates, with their parts or their chances.
    #[prost(fixed64, repeated, tag = "8")]
    pub listed: Vec<u64>,
    #[prost(uint32, repeated, tag = "9")]
    pub listed_parts: Vec<u32>,
    #[prost(double, repeated, tag = "10")]
    pub listed_chances: Vec<f64>,
}

impl Cuts {
    /// The cuts of each stratum that a whole census has counted.
    pub fn of_census(rule: &QuotaRule, census: ByStratum<StratumCount>) -> Result<ByStratum<Self>> {
        let mut joint = rule.is_joint().then(|| Allotment::joint(rule, &census)).transpose()?;
        let cuts = |(stratum, count): (u64, StratumCount)| {
            if let Quota::Budget(_) = rule.quota {
                return Ok((
                    stratum,
                    count.basket.map(|own| Self::of_basket(*own)).unwrap_or_default(),
                ));
            }
            let allotment = joint.as_mut().and_then(|all| all.remove(&stratum));
            let allotment = allotment.unwrap_or_else(|| Allotment::alone(rule, stratum, &count));
            Ok((stratum, Self::new(rule, allotment, count)?))
        };
        census.into_iter().map(cuts).collect()
    }

    /// The last key that is bought, and the first that is not. That one is the threshold of Ting,
    /// "Adaptive Threshold Sampling", and gives the probabilities.
    fn of_basket(mut basket: Basket) -> Self {
        let (bought, left_out) = basket.prune();
        let keys = [bought.last(), left_out.first()].into_iter().map_while(|item| item);
        let cut = |(part, item): (u32, &Item)| Cut {
            part,
            end: 0,
            last: Ranked { key: item.key, below: 0, equal: 0 },
        };
        Self { cuts: (KEPT..).zip(keys).map(cut).collect(), chance: 1.0, ..Self::default() }
    }

    fn new(rule: &QuotaRule, allotment: Allotment, count: StratumCount) -> Result<Self> {
        let (all, &QuotaRule { is_weighted, with_replacement, .. }) = (count.candidates, rule);
        let Allotment { mut ends, fraction, copies } = allotment;
        let kept = ends.first().map_or(0, |(_, end)| *end);
        // A weighted row's probability needs the first key outside the sample.
        let has_threshold = is_weighted && !with_replacement && (1..all).contains(&kept);
        ends.extend(has_threshold.then_some((KEPT + 1, kept + 1)));
        let takes_the_rest =
            !with_replacement && !has_threshold && ends.last().is_some_and(|(_, end)| *end == all);
        let chance = match rule.quota {
            _ if !is_weighted => fraction,
            Quota::Sizes => 1.0,
            _ => (fraction * all as f64).min(1.0),
        };
        let last = Ranked { key: u64::MAX, below: 0, equal: 0 };
        let cuts: Vec<_> = ends.iter().map(|&(part, end)| Cut { part, end, last }).collect();
        let unknown = (0..cuts.len() as u32 - u32::from(takes_the_rest)).collect();
        let search =
            CutSearch { span: Span::ALL, cuts: unknown, horizon: u64::MAX, tally: count.tally };
        let (torn_unit, candidates) = (count.torn_unit, all);
        let mut new = Self { cuts, chance, torn_unit, kept, candidates, copies, ..Self::default() };
        if !with_replacement {
            new.settle_search(search)?;
        } else if kept > 0 {
            // By this time `kept` draws have arrived, in all but one case in 10^17.
            let expected = kept as f64 + 10.0 * (kept as f64).sqrt() + 40.0;
            let horizon = weighted_key(expected / count.multiple, count.heaviest);
            new.searches = vec![CutSearch { horizon, ..search }];
        }
        Ok(new)
    }

    pub fn is_settled(&self) -> bool {
        self.searches.is_empty()
    }

    /// After a whole pass, settles the cuts that the tallies show, and narrows the search for the
    /// others.
    pub fn settle(&mut self) -> Result<()> {
        std::mem::take(&mut self.searches)
            .into_iter()
            .try_for_each(|search| self.settle_search(search))
    }

    fn settle_search(
        &mut self,
        CutSearch { span, cuts, horizon, mut tally }: CutSearch,
    ) -> Result<()> {
        tally.sort();
        for index in cuts {
            let cut = &mut self.cuts[index as usize];
            match (
                tally.find(&span, cut.end - 1).ok_or_else(source_changed)?,
                self.searches.last_mut(),
            ) {
                (Located::Key(last), _) => cut.last = last,
                (Located::Within(span), Some(last)) if last.span == span => last.cuts.push(index),
                (Located::Within(span), _) => self.searches.push(CutSearch {
                    span,
                    cuts: vec![index],
                    horizon,
                    tally: Tally::default(),
                }),
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn count_key(&mut self, key: u64, bytes: &mut usize) {
        let index =
            self.searches.partition_point(|search| search.span.first <= key).saturating_sub(1);
        if let Some(CutSearch { span, tally, .. }) = self.searches.get_mut(index)
            && (span.first..=span.last()).contains(&key)
        {
            tally.add(span, key, bytes);
        }
    }

    /// The memory of these strata, before a pass has tallied anything.
    pub fn bytes(strata: &ByStratum<Self>) -> usize {
        let own = |cuts: &Self| {
            size_of_val(&cuts.cuts[..])
                + size_of_val(&cuts.searches[..])
                + 2 * size_of_val(&cuts.listed[..])
        };
        strata.allocation_size() + strata.values().map(own).sum::<usize>()
    }
}

impl Counts for Cuts {
    fn merge_counts(&mut self, other: Self) -> Result<()> {
        let searches = self.searches.iter_mut().zip(other.searches);
        searches.for_each(|(own, other)| own.tally.absorb(&own.span, other.tally));
        Ok(())
    }
}

/// One partition's later pass, which tallies the keys within the spans that are still searched.
pub struct Narrowing {
    pub strata: ByStratum<Cuts>,
    /// Whether a key may be in any span.
    is_near: PrefixTable<bool>,
    with_replacement: bool,
    bytes: usize,
}

impl Narrowing {
    /// It keeps the spans' keys if they fit in `room_for_keys`, and else counts them in buckets.
    /// With no such limit it keeps them all, and so is the last pass.
    pub fn new(
        mut strata: ByStratum<Cuts>,
        with_replacement: bool,
        room_for_keys: Option<u64>,
    ) -> Self {
        let needed: u64 =
            strata.values().flat_map(|own| &own.searches).map(|own| own.span.room).sum();
        let mut is_near = PrefixTable::filled(false);
        for CutSearch { span, .. } in strata.values_mut().flat_map(|own| &mut own.searches) {
            is_near.slots(span.first..=span.last()).fill(true);
            span.room = room_for_keys
                .map_or(u64::MAX, |room| if needed > room { Span::ALL.room } else { span.room });
        }
        Self { bytes: Cuts::bytes(&strata), strata, is_near, with_replacement }
    }

    /// Stands in for the pass, if the census has kept every key that it needs. Returns whether it
    /// had.
    pub fn count_kept(&mut self, near: &[NearKeys]) -> bool {
        let mut searches = self.strata.values().flat_map(|own| &own.searches);
        let is_covered = searches.all(|search| near.iter().all(|near| near.covers(&search.span)));
        for (stratum, key) in near.iter().filter(|_| is_covered).flat_map(|near| &near.kept) {
            if let Some(cuts) = self.strata.get_mut(stratum) {
                cuts.count_key(*key, &mut self.bytes);
            }
        }
        is_covered
    }

    #[inline(always)]
    fn count_row(&mut self, candidates: &Candidates, row: usize) {
        if let Some(cuts) = self.strata.get_mut(&candidates.stratum(row))
            && let Some(last) = cuts.searches.last().map(|own| own.horizon.min(own.span.last()))
        {
            candidates.keys_up_to(row, last, self.with_replacement, |key| {
                cuts.count_key(key, &mut self.bytes)
            });
        }
    }
}

impl Pass for Narrowing {
    fn count(&mut self, candidates: &Candidates) -> Result<()> {
        if candidates.keys_are_draws(self.with_replacement) {
            for_each_row(&self.is_near.mask(&candidates.draws), |row| {
                self.count_row(candidates, row)
            });
        } else {
            candidates.for_each(|row| self.count_row(candidates, row));
        }
        Ok(())
    }

    fn bytes(&self) -> usize {
        self.bytes
    }
}
