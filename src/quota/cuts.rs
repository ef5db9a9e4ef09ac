//! Finds the key at which each part of each stratum ends.

use std::ops::Range;
use std::sync::Arc;

use datafusion::common::{Result, exec_datafusion_err};
use datafusion::execution::memory_pool::MemoryReservation;

use super::census::{Census, Stratum, Weight};
use super::keys::{ByStratum, Keys};
use super::likely::Likely;
use super::passes::{Counter, Passes};
use super::rule::{KEPT, Quota, Rule};
use super::select::{Found, Ranked, Span, Tally};
use super::shortcut::Shortcut;
use crate::sampler::masks::{for_each_row, mask_of};
use crate::sampler::priority::weighted_key;

/// The end of one part of one stratum.
#[derive(Clone, Copy, Debug)]
pub struct Cut {
    pub part: u32,
    /// How many keys are in this part and those before it.
    pub end: u64,
    /// The last of those.
    pub last: Ranked,
}

impl Cut {
    /// Whether rows with one key lie on both sides, as they can if they share a `row_id`.
    #[inline]
    pub fn divides_a_tie(&self) -> bool {
        self.last.below + self.last.equal > self.end
    }
}

#[derive(Clone, Debug)]
pub struct Cutting {
    /// Its ascending cuts. A key beyond them all is in no part.
    pub cuts: Range<usize>,
    /// A candidate's chance of being kept. With weights, the chance that any is.
    pub chance: f64,
}

pub struct Cuts {
    pub strata: ByStratum<Cutting>,
    pub cuts: Vec<Cut>,
    /// If this is set, there are no cuts.
    pub torn_unit: Option<u64>,
    memory: MemoryReservation,
}

/// A span that holds the last keys of some cuts.
#[derive(Clone)]
struct Search {
    stratum: u64,
    span: Span,
    cuts: Range<usize>,
    /// No key beyond it counts.
    horizon: u64,
}

/// One more pass, which tallies the keys within some spans.
struct Narrowing {
    /// In order of stratum, and then of key.
    searches: Arc<[Search]>,
    strata: Arc<ByStratum<Range<usize>>>,
    /// Whether a key may be in any span.
    is_near: Arc<Shortcut<bool>>,
    with_replacement: bool,
    tallies: Vec<Tally>,
    heap_bytes: usize,
}

impl Narrowing {
    #[inline(always)]
    fn count_key(&mut self, range: Range<usize>, key: u64) {
        let searches = &self.searches[range.clone()];
        let index = searches.partition_point(|search| search.span.first <= key).saturating_sub(1);
        let span = &searches[index].span;
        if (span.first..=span.last()).contains(&key) {
            self.tallies[range.start + index].add(span, key, &mut self.heap_bytes);
        }
    }

    #[inline(always)]
    fn count_row(&mut self, keys: &Keys, row: usize) {
        let Some(range) = self.strata.get(&keys.stratum(row)).cloned() else { return };
        let last = &self.searches[range.end - 1];
        let horizon = last.horizon.min(last.span.last());
        keys.up_to(row, horizon, self.with_replacement, |key| self.count_key(range.clone(), key));
    }

    fn having_counted(mut self, likely: Likely) -> Self {
        for (stratum, key) in likely.kept {
            if let Some(range) = self.strata.get(&stratum) {
                self.count_key(range.clone(), key);
            }
        }
        self
    }
}

impl Counter for Narrowing {
    fn count(&mut self, keys: &Keys) -> Result<()> {
        if keys.are_draws(self.with_replacement) {
            let near = mask_of(&keys.draws, &keys.draws, |draw, _| self.is_near.get(draw));
            for_each_row(&near, |row| self.count_row(keys, row));
        } else {
            keys.for_each(|row, _| self.count_row(keys, row));
        }
        Ok(())
    }

    fn bytes(&self) -> usize {
        size_of_val(&self.tallies[..]) + self.heap_bytes
    }
}

/// A time by which `draws` have arrived, in all but one case in 10^17.
fn horizon(draws: u64, weight: Weight) -> u64 {
    let expected = draws as f64 + 10.0 * (draws as f64).sqrt() + 40.0;
    weighted_key(expected / weight.multiple, weight.heaviest)
}

impl Cuts {
    /// Adds a stratum's cuts, and gives the search for those whose keys are not yet known.
    fn add(
        &mut self,
        rule: &Rule,
        hash: u64,
        stratum: &Stratum,
        size: u64,
        is_weighted: bool,
    ) -> Search {
        let all = stratum.candidates;
        let kept = rule.end_of(KEPT, hash, all, size);
        let mut ends = if rule.is_split() {
            rule.parts(hash, all)
        } else {
            vec![(KEPT, kept); usize::from(kept > 0)]
        };
        // A weighted row's probability needs the first key outside the sample.
        let has_threshold = is_weighted && !rule.with_replacement && (1..all).contains(&kept);
        ends.extend(has_threshold.then_some((KEPT + 1, kept + 1)));
        let takes_the_rest = !rule.with_replacement
            && !has_threshold
            && ends.last().is_some_and(|(_, end)| *end == all);

        let first = self.cuts.len();
        let unknown = Ranked { key: u64::MAX, below: 0, equal: 0 };
        self.cuts.extend(ends.into_iter().map(|(part, end)| Cut { part, end, last: unknown }));
        let chance = match rule.quota {
            Quota::Fraction(fraction) if is_weighted => (fraction * all as f64).min(1.0),
            Quota::Fraction(fraction) => fraction,
            _ if is_weighted => 1.0,
            _ => kept as f64 / all as f64,
        };
        self.strata.insert(hash, Cutting { cuts: first..self.cuts.len(), chance });
        Search {
            stratum: hash,
            span: Span::ALL,
            cuts: first..self.cuts.len() - usize::from(takes_the_rest),
            horizon: if rule.with_replacement { horizon(kept, stratum.weight) } else { u64::MAX },
        }
    }

    /// Settles the cuts that a tally shows, and adds narrower searches for the others.
    fn settle(&mut self, search: &Search, mut tally: Tally, next: &mut Vec<Search>) -> Result<()> {
        tally.sort();
        for index in search.cuts.clone() {
            let found = tally.find(&search.span, self.cuts[index].end - 1);
            match found.ok_or_else(|| exec_datafusion_err!("the source of a sample or a split changed while it was read: run the query again"))? {
                Found::Key(last) => self.cuts[index].last = last,
                Found::Within(span) => match next.last_mut() {
                    Some(last) if last.stratum == search.stratum && last.span == span => last.cuts.end = index + 1,
                    _ => next.push(Search { span, cuts: index..index + 1, ..search.clone() }),
                },
            }
        }
        Ok(())
    }

    /// `likely` has what each partition kept in the first pass, if it kept any.
    async fn narrow(
        &mut self,
        mut searches: Vec<Search>,
        passes: &Passes,
        likely: Option<Vec<Likely>>,
    ) -> Result<Vec<Search>> {
        if searches.iter().map(|search| search.span.room).sum::<u64>() > passes.room_for_keys() {
            searches.iter_mut().for_each(|search| search.span.room = Span::ALL.room);
        }
        let (mut strata, mut is_near) =
            (ByStratum::<Range<usize>>::default(), Shortcut::filled(false));
        for (index, search) in searches.iter().enumerate() {
            strata.entry(search.stratum).or_insert(index..index).end = index + 1;
            is_near.slots(search.span.first..=search.span.last()).fill(true);
        }
        let is_near = Arc::new(is_near);
        let (searches, strata): (Arc<[Search]>, _) = (searches.into(), Arc::new(strata));
        let narrowing = || Narrowing {
            searches: Arc::clone(&searches),
            strata: Arc::clone(&strata),
            is_near: Arc::clone(&is_near),
            with_replacement: passes.rule.with_replacement,
            tallies: vec![Tally::default(); searches.len()],
            heap_bytes: 0,
        };
        let covers = |likely: &Likely| searches.iter().all(|search| likely.covers(&search.span));
        let (mut partitions, _memory) = match likely.filter(|all| all.iter().all(covers)) {
            Some(all) => {
                (all.into_iter().map(|likely| narrowing().having_counted(likely)).collect(), vec![])
            }
            None => passes.make(narrowing).await?,
        };
        let mut next = vec![];
        for (index, search) in searches.iter().enumerate() {
            let mut tally = Tally::default();
            for partition in &mut partitions {
                tally.merge(&search.span, std::mem::take(&mut partition.tallies[index]));
            }
            self.settle(search, tally, &mut next)?;
        }
        Ok(next)
    }

    pub async fn find(passes: &Passes, is_weighted: bool) -> Result<Self> {
        let rule = &passes.rule;
        let guess = Likely::new(rule, passes.spare_bytes())
            .filter(|_| !is_weighted && !rule.with_replacement);
        let (mut partitions, memory) =
            passes.make(|| Census::new(rule.with_replacement, guess.clone())).await?;
        let mut likely: Option<Vec<_>> =
            partitions.iter_mut().map(|census| census.likely.take()).collect();
        let mut partitions = partitions.into_iter();
        let first = partitions.next().unwrap_or_default();
        let census = partitions.try_fold(first, Census::merge)?;
        let mut found = Self {
            strata: ByStratum::default(),
            cuts: vec![],
            torn_unit: census.torn_unit,
            memory: passes.reservation(),
        };
        let mut searches = vec![];
        for (hash, stratum) in census.strata.into_iter().filter(|_| census.torn_unit.is_none()) {
            let size = census.sizes.get(&hash).map_or(0, |(size, _)| *size);
            let search = found.add(rule, hash, &stratum, size, is_weighted);
            if !rule.with_replacement {
                found.settle(&search, stratum.tally, &mut searches)?;
            } else if !search.cuts.is_empty() {
                searches.push(search);
            }
        }
        // Only the likely keys are left of the census, and they last for one narrowing.
        let likely_bytes = likely.iter().flatten().map(Likely::bytes).sum();
        drop(memory);
        let likely_memory = passes.reservation();
        likely = likely.filter(|_| likely_memory.try_grow(likely_bytes).is_ok());
        found.memory.try_resize(found.strata.allocation_size() + size_of_val(&found.cuts[..]))?;
        while !searches.is_empty() {
            searches = found.narrow(searches, passes, likely.take()).await?;
            likely_memory.free();
        }
        Ok(found)
    }
}
