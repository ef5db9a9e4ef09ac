//! A faster front for fresh uniform samples of many groups: Algorithm R.
//!
//! Counting a group's rows decides each one with no threshold and no selection. Priorities are made
//! up afterwards, with the distribution that they would have had, so the rows merge like any others.

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use rand::{Rng, RngExt};

use super::candidate::Candidate;
use super::rows::Rows;
use crate::columns::store::ValueStore;
use crate::sampler::priority::nth_smallest_draw;
use crate::sampler::random::{entropy, fill_fresh, generator};

/// With fewer groups the general path works within the cache, and is as fast.
const MANY_GROUPS: usize = 1024;
/// Scratch space this small leaves the cache to the engine's table of groups.
const BLOCK: usize = 512;

/// A count and a reservoir of values for each group.
#[derive(Clone, Debug)]
pub struct Counted {
    keep: usize,
    counts: Vec<u32>,
    /// `keep` for each group.
    slots: Vec<u64>,
    filled: usize,
    rows: usize,
    store: ValueStore,
}

impl Counted {
    pub fn new(keep: usize, value_type: &DataType) -> Self {
        Self {
            keep,
            counts: vec![],
            slots: vec![],
            filled: 0,
            rows: 0,
            store: ValueStore::new(value_type),
        }
    }

    /// Every group gets room for a whole sample, so the samples must be a good part full already.
    pub fn suits(&self, groups: usize, held_elsewhere: usize, rows: usize) -> bool {
        groups >= MANY_GROUPS
            && groups * self.keep <= 4 * (self.filled + held_elsewhere)
            && u32::try_from(self.rows + rows).is_ok()
    }

    pub fn update(&mut self, rows: &Rows, groups: &[usize], total: usize) -> Result<()> {
        self.counts.resize(total, 0);
        self.slots.resize(total * self.keep, 0);
        self.rows += rows.len();
        let (mut entering, mut targets) = (vec![], vec![]);
        let (mut draws, mut picks) = ([0; BLOCK], [(0u32, 0u32); BLOCK]);
        for (first, block) in (0..).step_by(BLOCK).zip(groups.chunks(BLOCK)) {
            fill_fresh(&mut draws);
            let picked = match &rows.live {
                None => self.pick(block, &draws, &mut picks, |_| true),
                Some(live) => {
                    self.pick(block, &draws, &mut picks, |row| live.is_valid(first + row))
                }
            };
            let picks = picks[..picked].iter().map(|(row, slot)| (*row as usize, *slot as usize));
            entering.extend(picks.clone().map(|(row, _)| (first + row) as u32));
            targets.extend(picks.map(|(row, slot)| block[row] * self.keep + slot));
        }
        for (target, slot) in targets.into_iter().zip(self.store.add(&rows.values, &entering)?) {
            self.slots[target] = slot;
        }
        if self.store.is_wasteful(self.filled + total / 4) {
            let in_use = self.in_use().flatten().map(|slot| *slot).collect();
            let moved = self.store.compact(in_use)?;
            self.in_use().flatten().zip(moved).for_each(|(slot, moved)| *slot = moved);
        }
        Ok(())
    }

    /// Counts a block's rows. Lists those that enter, each with its slot, and returns their number.
    #[inline]
    fn pick(
        &mut self,
        groups: &[usize],
        draws: &[u64; BLOCK],
        picks: &mut [(u32, u32); BLOCK],
        is_live: impl Fn(usize) -> bool,
    ) -> usize {
        let (keep, counts) = (self.keep as u32, &mut self.counts[..]);
        let (mut slots, mut filled) = ([u32::MAX; BLOCK], 0);
        for (row, (group, draw)) in
            groups.iter().zip(draws).enumerate().filter(|(row, _)| is_live(*row))
        {
            let before = counts[*group];
            counts[*group] = before + 1;
            let drawn = ((u128::from(*draw) * u128::from(before + 1)) >> 64) as u32;
            slots[row] = if before < keep { before } else { drawn };
            filled += usize::from(before < keep);
        }
        // A loop of its own, so that no store above waits for a count to learn its address.
        let mut picked = 0;
        for (row, slot) in slots[..groups.len()].iter().enumerate() {
            // Written whether or not the row enters, which no branch predictor could guess.
            picks[picked % BLOCK] = (row as u32, *slot);
            picked += usize::from(*slot < keep);
        }
        self.filled += filled;
        picked
    }

    fn in_use(&mut self) -> impl Iterator<Item = &mut [u64]> {
        self.slots.chunks_mut(self.keep).zip(&self.counts).map(|(slots, count)| {
            let filled = slots.len().min(*count as usize);
            &mut slots[..filled]
        })
    }

    /// Gives up every row, with a priority, and starts again.
    pub fn drain(&mut self) -> Result<Option<(ArrayRef, Vec<Candidate>)>> {
        if self.rows == 0 {
            return Ok(None);
        }
        let (mut generator, mut candidates) =
            (generator(entropy()), Vec::with_capacity(self.filled));
        for (group, count) in self.counts.iter().map(|count| *count as usize).enumerate() {
            // One row, at random, has the `keep`-th smallest of `count` draws. The rest lie below it.
            let (mut largest, mut holder) = (u64::MAX, usize::MAX);
            if count > self.keep {
                let draw = nth_smallest_draw(self.keep as u64, count as u64, &mut generator);
                largest = (draw * u64::MAX as f64) as u64;
                holder = generator.random_range(0..self.keep);
            }
            for slot in 0..count.min(self.keep) {
                let below = ((u128::from(generator.next_u64()) * u128::from(largest)) >> 64) as u64;
                let key = if slot == holder { largest } else { below };
                candidates.push(Candidate {
                    row: candidates.len() as u32,
                    group: group as u32,
                    key,
                    detail: 0,
                });
            }
        }
        let in_use = self.in_use().flatten().map(|slot| *slot).collect();
        let values = self.store.gather(in_use)?;
        *self = Self::new(self.keep, values.data_type());
        Ok(Some((values, candidates)))
    }

    pub fn allocated_bytes(&self) -> usize {
        self.counts.capacity() * size_of::<u32>()
            + self.slots.capacity() * size_of::<u64>()
            + self.store.allocated_bytes()
    }
}
