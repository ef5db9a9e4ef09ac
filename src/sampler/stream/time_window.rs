//! A sample of the rows in a time window, holding O(size log rows) in the worst case.

use std::collections::VecDeque;

use hashbrown::HashSet;
use rand::seq::SliceRandom;
use rayon::prelude::*;

use super::cover::{Cover, Timed};
use super::words::{WordReader, WordWriter};
use super::{HeldRow, StreamAlgorithm};
use crate::sampler::prune::window_start;
use crate::sampler::random::{Generator, derive};

/// With fewer covers than this, the work is done before another thread could wake.
const COVERS_PER_TASK: usize = 512;

/// A sampler of a time window.
///
/// With replacement, each cover gives one row of the sample. Without, cover `i` runs `i` rows
/// behind the stream, and Floyd's rule turns the covers' rows into a set.
#[derive(Debug)]
pub struct TimeWindowSampler {
    size: usize,
    width: i128,
    with_replacement: bool,
    seed: u64,
    seen: u64,
    now: i64,
    covers: Vec<Cover>,
    /// The newest rows, which the lagging covers have yet to see.
    recent: VecDeque<Timed>,
}

impl TimeWindowSampler {
    pub fn new(size: usize, width: i128, with_replacement: bool, seed: u64) -> Self {
        Self {
            size,
            width,
            with_replacement,
            seed,
            seen: 0,
            now: i64::MIN,
            covers: vec![],
            recent: VecDeque::new(),
        }
    }

    pub fn now(&self) -> i64 {
        self.now
    }

    /// The first time inside the window.
    pub fn oldest(&self) -> i64 {
        window_start(self.now, self.width)
    }

    /// An empty window with no clock, whose draws are independent of this one's.
    pub fn emptied(&self) -> Self {
        Self::new(self.size, self.width, self.with_replacement, derive(!self.seed, self.seen))
    }

    /// The row that one of the independent copies of a sample with replacement holds.
    pub fn sample_one(&self, copy: usize, generator: &mut Generator) -> Option<HeldRow> {
        self.covers.get(copy)?.sample_one(self.oldest(), generator)
    }

    fn covers_needed(&self) -> usize {
        if self.with_replacement && self.seen > 0 {
            self.size
        } else {
            self.seen.min(self.size as u64) as usize
        }
    }

    /// `now` is no earlier than [`Self::now`].
    pub fn advance_to(&mut self, now: i64) {
        self.now = now;
        self.push(0, &[]);
    }
}

impl StreamAlgorithm for TimeWindowSampler {
    fn push(&mut self, rows: u64, times: &[i64]) {
        let (start, end) = (self.seen, self.seen + rows);
        self.seen = end;
        self.now = times.last().copied().unwrap_or(self.now);
        let (oldest, lag, covers) =
            (self.oldest(), u64::from(!self.with_replacement), self.covers_needed());
        self.covers.extend(
            (self.covers.len()..covers).map(|copy| Cover::new(derive(self.seed, copy as u64))),
        );

        let recent = &self.recent;
        let row = |index: u64| match index.checked_sub(start) {
            Some(offset) => Timed { row: HeldRow::new(index), time: times[offset as usize] },
            None => recent[recent.len() - (start - index) as usize],
        };
        let advance = |(copy, cover): (usize, &mut Cover)| {
            cover.extend(end - lag * copy as u64, row);
            cover.expire(oldest);
        };
        if self.covers.len() < 2 * COVERS_PER_TASK {
            self.covers.iter_mut().enumerate().for_each(advance);
        } else {
            self.covers.par_iter_mut().enumerate().with_min_len(COVERS_PER_TASK).for_each(advance);
        }
        let kept = lag * self.size as u64;
        let newest: Vec<Timed> = (end - rows.min(kept)..end).map(row).collect();
        self.recent.extend(newest);
        self.recent.drain(..self.recent.len().saturating_sub(kept as usize));
    }

    fn sample(&self, generator: &mut Generator) -> Vec<HeldRow> {
        let oldest = self.oldest();
        let mut taken = HashSet::new();
        let mut sample = vec![];
        for (lag, cover) in self.covers.iter().enumerate().rev() {
            let Some(mut pick) = cover.sample_one(oldest, generator) else { continue };
            if !self.with_replacement && !taken.insert(pick.index) {
                pick = self.recent[self.recent.len() - 1 - lag].row;
                taken.insert(pick.index);
            }
            sample.push(pick);
        }
        sample.shuffle(generator);
        sample
    }

    fn held(&self) -> usize {
        self.recent.len() + self.covers.iter().map(Cover::len).sum::<usize>()
    }

    fn save(&self, to: &mut WordWriter) {
        to.words([self.seed, self.now as u64]);
        self.covers.iter().for_each(|cover| cover.save(to));
        for Timed { row, time } in &self.recent {
            to.held(*row);
            to.words([*time as u64]);
        }
    }

    fn load(&mut self, from: &mut WordReader, seen: u64) -> Option<()> {
        (self.seed, self.now, self.seen) = (from.word()?, from.word()? as i64, seen);
        let (lag, oldest, count) =
            (u64::from(!self.with_replacement), self.oldest(), self.covers_needed() as u64);
        self.covers = (0..count)
            .map(|copy| Cover::load(from, seen - lag * copy, oldest))
            .collect::<Option<_>>()?;
        let timed =
            |index| Some(Timed { row: from.held(index..index + 1)?, time: from.word()? as i64 });
        self.recent = (seen - lag * count..seen).map(timed).collect::<Option<_>>()?;
        Some(())
    }

    fn for_each_held(&mut self, visit: &mut dyn FnMut(&mut HeldRow)) {
        let recent = self.recent.iter_mut().map(|timed| &mut timed.row);
        self.covers.iter_mut().flat_map(Cover::picks).chain(recent).for_each(visit);
    }
}
