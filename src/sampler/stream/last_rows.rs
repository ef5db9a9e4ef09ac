//! A sample of the last `n` rows, holding at most twice the sample.
//!
//! The stream is cut into buckets of `n` rows. The window takes the last full bucket's sampled rows
//! that are still inside it, and fills up from the sample of the bucket in progress.

use rand::seq::{IndexedRandom, SliceRandom};
use rand_distr::Distribution;
use rand_distr::weighted::WeightedIndex;

use super::whole::WholeStream;
use super::words::{WordReader, WordWriter};
use super::{HeldRow, StreamAlgorithm};
use crate::sampler::random::{Generator, derive};

/// A sampler of the last `window` rows of a stream.
#[derive(Clone, Debug)]
pub struct LastRows {
    size: usize,
    window: u64,
    with_replacement: bool,
    seed: u64,
    seen: u64,
    full: Option<WholeStream>,
    filling: WholeStream,
}

impl LastRows {
    pub fn new(size: usize, window: u64, with_replacement: bool, seed: u64) -> Self {
        let filling = WholeStream::new(size, with_replacement, 0, derive(seed, 0));
        Self { size, window, with_replacement, seed, seen: 0, full: None, filling }
    }

    fn bucket(&self, number: u64) -> WholeStream {
        WholeStream::new(
            self.size,
            self.with_replacement,
            number * self.window,
            derive(self.seed, number),
        )
    }

    pub fn rows_in_window(&self) -> u64 {
        self.seen.min(self.window)
    }

    fn is_active(&self, row: &HeldRow) -> bool {
        self.seen - row.index <= self.window
    }

    /// The row that one of the independent copies of a sample with replacement holds.
    pub fn sample_one(&self, copy: usize) -> Option<HeldRow> {
        let old =
            self.full.as_ref().map(|full| full.rows()[copy]).filter(|row| self.is_active(row));
        old.or_else(|| self.filling.rows().get(copy).copied())
    }

    fn buckets(&mut self) -> impl Iterator<Item = &mut WholeStream> {
        self.full.iter_mut().chain([&mut self.filling])
    }
}

impl StreamAlgorithm for LastRows {
    fn push(&mut self, rows: u64, _: &[i64]) {
        let end = self.seen + rows;
        let (current, last) = (self.seen / self.window, end / self.window);
        if last > current {
            let next = self.bucket(last);
            let mut finishing = std::mem::replace(&mut self.filling, next);
            let mut missing = self.window - self.seen % self.window;
            if last > current + 1 {
                (finishing, missing) = (self.bucket(last - 1), self.window);
            }
            finishing.push(missing, &[]);
            (self.full, self.seen) = (Some(finishing), last * self.window);
        }
        self.filling.push(end - self.seen, &[]);
        self.seen = end;
    }

    fn sample(&self, generator: &mut Generator) -> Vec<HeldRow> {
        if self.with_replacement {
            return (0..self.size).filter_map(|copy| self.sample_one(copy)).collect();
        }
        let Some(full) = &self.full else { return self.filling.sample(generator) };
        let mut sample: Vec<HeldRow> =
            full.rows().iter().copied().filter(|row| self.is_active(row)).collect();
        sample.extend(self.filling.rows().sample(generator, full.rows().len() - sample.len()));
        sample.shuffle(generator);
        sample
    }

    fn held(&self) -> usize {
        self.filling.held() + self.full.as_ref().map_or(0, WholeStream::held)
    }

    fn save(&self, to: &mut WordWriter) {
        to.words([self.seed]);
        self.full.iter().chain([&self.filling]).for_each(|bucket| bucket.save(to));
    }

    fn load(&mut self, from: &mut WordReader, seen: u64) -> Option<()> {
        (self.seed, self.seen) = (from.word()?, seen);
        let (current, window) = (seen / self.window, self.window);
        (self.full, self.filling) =
            (current.checked_sub(1).map(|last| self.bucket(last)), self.bucket(current));
        self.full.as_mut().map_or(Some(()), |full| full.load(from, window))?;
        self.filling.load(from, seen % window)
    }

    fn for_each_held(&mut self, visit: &mut dyn FnMut(&mut HeldRow)) {
        self.buckets().for_each(|bucket| bucket.for_each_held(visit));
    }

    fn for_each_new(&mut self, visit: &mut dyn FnMut(&mut HeldRow)) {
        self.buckets().for_each(|bucket| bucket.for_each_new(visit));
    }
}

/// A step-biased sampler. Each sampled row comes from one of several windows, which is chosen by
/// its share.
#[derive(Debug)]
pub struct Steps {
    pub windows: Vec<LastRows>,
    pub shares: WeightedIndex<f64>,
}

impl StreamAlgorithm for Steps {
    fn push(&mut self, rows: u64, _: &[i64]) {
        self.windows.iter_mut().for_each(|window| window.push(rows, &[]));
    }

    fn sample(&self, generator: &mut Generator) -> Vec<HeldRow> {
        (0..self.windows[0].size)
            .filter_map(|copy| self.windows[self.shares.sample(generator)].sample_one(copy))
            .collect()
    }

    fn held(&self) -> usize {
        self.windows.iter().map(LastRows::held).sum()
    }

    fn save(&self, to: &mut WordWriter) {
        self.windows.iter().for_each(|window| window.save(to));
    }

    fn load(&mut self, from: &mut WordReader, seen: u64) -> Option<()> {
        self.windows.iter_mut().try_for_each(|window| window.load(from, seen))
    }

    fn for_each_held(&mut self, visit: &mut dyn FnMut(&mut HeldRow)) {
        self.windows.iter_mut().for_each(|window| window.for_each_held(visit));
    }

    fn for_each_new(&mut self, visit: &mut dyn FnMut(&mut HeldRow)) {
        self.windows.iter_mut().for_each(|window| window.for_each_new(visit));
    }
}
