//! One uniformly chosen row of a time window, by the covering decomposition.
//!
//! The rows are covered by buckets whose sizes are powers of two, shrinking towards the newest row.
//! The cover depends only on its first and last row, and a later cover's buckets are unions of an
//! earlier one's. So a minibatch of any length costs one step for each bucket.

use rand::{Rng, RngExt};

use super::HeldRow;
use super::words::{WordReader, WordWriter, require};
use crate::sampler::random::{Generator, generator};

/// A held row with its time.
#[derive(Clone, Copy, Debug)]
pub struct Timed {
    pub row: HeldRow,
    pub time: i64,
}

#[derive(Clone, Copy, Debug)]
struct Bucket {
    start: u64,
    first_time: i64,
    /// The paper's `R`: the row that this bucket would supply.
    pick: Timed,
    /// The paper's `Q`: the index and time of an independent row, to judge how many have expired.
    probe: (u64, i64),
}

/// The buckets that cover a time window, from which one of its rows can be chosen uniformly.
#[derive(Clone, Debug)]
pub struct Cover {
    /// Oldest first. Only the first can start with an expired row.
    buckets: Vec<Bucket>,
    first_is_straddling: bool,
    end: u64,
    generator: Generator,
}

/// The size of the first bucket in the cover of this many rows.
#[inline]
fn first_size(rows: u64) -> u64 {
    1 << rows.ilog2().saturating_sub(1)
}

impl Cover {
    pub fn new(seed: u64) -> Self {
        Self { buckets: vec![], first_is_straddling: false, end: 0, generator: generator(seed) }
    }

    pub fn len(&self) -> usize {
        self.buckets.len()
    }

    pub fn picks(&mut self) -> impl Iterator<Item = &mut HeldRow> {
        self.buckets.iter_mut().map(|bucket| &mut bucket.pick.row)
    }

    /// Covers the rows before `end`. `row` gives any row that this cover has not seen.
    #[inline]
    pub fn extend(&mut self, end: u64, row: impl Fn(u64) -> Timed) {
        let old_end = std::mem::replace(&mut self.end, end);
        let old_len = self.buckets.len();
        // New buckets overwrite old ones, which is safe since merging never leaves more of them.
        let mut read = usize::from(self.first_is_straddling);
        let mut write = read;
        let mut start = self.buckets.get(read).map_or(old_end, |bucket| bucket.start);
        while start < end {
            let size = first_size(end - start);
            let parts = &self.buckets[read.min(old_len)..old_len];
            let parts = &parts[..parts.iter().take_while(|part| part.start < start + size).count()];
            let bucket = match parts {
                [same] if start + size <= old_end => *same,
                _ => {
                    let [pick, probe] =
                        [(); 2].map(|()| start + (self.generator.next_u64() & (size - 1)));
                    let part_of = |index: u64| {
                        parts.iter().rfind(|part| index < old_end && part.start <= index)
                    };
                    Bucket {
                        start,
                        first_time: parts
                            .first()
                            .map_or_else(|| row(start).time, |first| first.first_time),
                        pick: part_of(pick).map_or_else(|| row(pick), |part| part.pick),
                        probe: part_of(probe)
                            .map_or_else(|| (probe, row(probe).time), |part| part.probe),
                    }
                }
            };
            read += parts.len();
            match self.buckets.get_mut(write) {
                Some(old) => *old = bucket,
                None => self.buckets.push(bucket),
            }
            (write, start) = (write + 1, start + size);
        }
        self.buckets.truncate(write);
    }

    /// Drops what lies wholly before `oldest`, the first time inside the window.
    pub fn expire(&mut self, oldest: i64) {
        let expired = self.buckets.iter().take_while(|bucket| bucket.first_time < oldest).count();
        // The last bucket is a single row, so if it has expired then all have.
        self.first_is_straddling = expired > 0 && expired < self.buckets.len();
        self.buckets.drain(..expired - usize::from(self.first_is_straddling));
    }

    pub fn save(&self, to: &mut WordWriter) {
        to.generator(&self.generator);
        to.words([self.buckets.len() as u64]);
        for Bucket { start, first_time, pick, probe } in &self.buckets {
            to.words([*start, *first_time as u64, pick.time as u64, probe.0, probe.1 as u64]);
            to.held(pick.row);
        }
    }

    /// A cover of the rows before `end`, in a window whose first time is `oldest`.
    pub fn load(from: &mut WordReader, end: u64, oldest: i64) -> Option<Self> {
        let (generator, count) = (from.generator()?, from.word()?);
        let bucket = |_| {
            let [start, first_time, time, probe, probe_time] = from.words()?;
            let pick = Timed { row: from.held(start..end)?, time: time as i64 };
            Some(Bucket {
                start,
                first_time: first_time as i64,
                pick,
                probe: (probe, probe_time as i64),
            })
        };
        let buckets: Vec<Bucket> = (0..count).map(bucket).collect::<Option<_>>()?;
        let ends = buckets.iter().skip(1).map(|next| next.start).chain([end]);
        for (index, (bucket, own_end)) in buckets.iter().zip(ends).enumerate() {
            let rows = bucket.start..own_end;
            require(rows.contains(&bucket.pick.row.index) && rows.contains(&bucket.probe.0))?;
            let is_straddling = index == 0 && own_end < end;
            require(match bucket.first_time < oldest {
                true => is_straddling,
                false => own_end - bucket.start == first_size(end - bucket.start),
            })?;
        }
        require(buckets.is_sorted_by_key(|bucket| bucket.first_time))?;
        let first_is_straddling = buckets.first().is_some_and(|first| first.first_time < oldest);
        Some(Self { buckets, first_is_straddling, end, generator })
    }

    pub fn sample_one(&self, oldest: i64, generator: &mut Generator) -> Option<HeldRow> {
        let whole = &self.buckets[usize::from(self.first_is_straddling)..];
        let boundary = whole.first()?.start;
        let index = generator.random_range(boundary..self.end);
        let later = whole[whole.partition_point(|bucket| bucket.start <= index) - 1].pick.row;
        if !self.first_is_straddling {
            return Some(later);
        }
        // The window holds an unknown number of the straddling bucket's rows. These coins
        // together come up with chance `alpha / (rows in the window)` without knowing it.
        let Bucket { start, pick, probe: (probe, probe_time), .. } = self.buckets[0];
        let (alpha, beta, age) = (boundary - start, self.end - boundary, boundary - probe);
        let mut coin = |wins: u64, of: u64| generator.random_range(0..of) < wins;
        let witness_is_active = age < alpha
            && coin(alpha, beta + age)
            && coin(beta, beta + age - 1)
            && probe_time >= oldest;
        let from_straddler = !witness_is_active && coin(alpha, beta) && pick.time >= oldest;
        Some(if from_straddler { pick.row } else { later })
    }
}
