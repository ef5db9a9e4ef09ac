//! Reversed reservoir (R3) sampling: the size and the window are chosen at query time.
//!
//! The row of age `i` (1 is the newest) is held with chance `min(1, s / i)`. The newest `s` rows
//! take the `s` slots in a random order, and each older one takes a random slot. The sample of a
//! window is then each slot's oldest row inside it.
//!
//! The paper lets rows keep their slots as they age. That is biased, since only the newest `s` may
//! form a permutation, so every insert here draws all slots again, within the same work bound.

use rand::seq::SliceRandom;
use rand::{Rng, RngExt};
use rayon::prelude::*;

use super::words::{WordReader, WordWriter, require};
use super::{HeldRow, StreamAlgorithm};
use crate::sampler::random::{Generator, derive, generator};
use crate::sampler::row_numbers::uniform_rows;
use crate::sampler::skip::Skip;

/// About this many held rows make one task, each with a generator of its own. The tasks do not
/// depend on the number of threads, so neither does the result.
const ROWS_PER_TRACK: usize = 8192;

/// One task of an insert.
enum Track<'a> {
    /// Ages of the new minibatch.
    Arriving(std::ops::Range<u64>),
    /// Rows held before it.
    Ageing(&'a [HeldRow]),
}

/// A sampler whose size and window of rows are chosen at query time.
#[derive(Debug)]
pub struct AnyWindow {
    size: usize,
    widest: u64,
    seed: u64,
    seen: u64,
    /// Newest first.
    rows: Vec<HeldRow>,
    /// For each row, the next newer row in its slot.
    newer: Vec<u32>,
    /// Entry `bin * size + slot` is the slot's oldest row of age at most `size << bin`.
    oldest: Vec<u32>,
}

impl AnyWindow {
    pub fn new(size: usize, widest: u64, seed: u64) -> Self {
        Self { size, widest, seed, seen: 0, rows: vec![], newer: vec![], oldest: vec![] }
    }

    pub fn widest(&self) -> u64 {
        self.widest
    }

    fn tracks(&self, arrived: u64) -> Vec<Track<'_>> {
        let size = self.size as u64;
        let mut tracks = vec![];
        let (mut age, end) = (1, arrived.min(self.widest) + 1);
        while age < end {
            let length = if age <= size {
                size + 1 - age
            } else {
                age.min((age / size).saturating_mul(ROWS_PER_TRACK as u64))
            };
            tracks.push(Track::Arriving(age..end.min(age.saturating_add(length))));
            age = age.saturating_add(length);
        }
        let active = self.rows.partition_point(|row| self.seen - row.index <= self.widest);
        tracks.extend(self.rows[..active].chunks(ROWS_PER_TRACK).map(Track::Ageing));
        tracks
    }

    /// The track's rows that are held, each with a slot.
    fn run(
        &self,
        track: &Track,
        arrived: u64,
        mut generator: Generator,
    ) -> (Vec<HeldRow>, Vec<u32>) {
        let size = self.size as u64;
        let held: Vec<HeldRow> = match track {
            Track::Arriving(ages) if ages.start <= size => {
                ages.clone().map(|age| HeldRow::new(self.seen - age)).collect()
            }
            // Skip at the rate of the track's first age, and thin each hit down to its own.
            Track::Arriving(ages) => {
                let skip = Skip::new(size as f64 / ages.start as f64);
                let hits: Vec<u64> =
                    skip.winners(ages.end - ages.start, || generator.next_u64()).collect();
                let ages = hits
                    .into_iter()
                    .map(|hit| ages.start + hit)
                    .filter(|age| generator.random_range(0..*age) < ages.start);
                ages.map(|age| HeldRow::new(self.seen - age)).collect()
            }
            Track::Ageing(rows) => {
                let survives = |row: &HeldRow| {
                    let age = self.seen - row.index;
                    generator.random_range(0..age) < (age - arrived).max(size)
                };
                rows.iter().copied().filter(survives).collect()
            }
        };
        let slots = held.iter().map(|_| generator.random_range(0..self.size as u32)).collect();
        (held, slots)
    }

    fn link(&mut self, slots: impl Iterator<Item = u32>, generator: &mut Generator) {
        self.oldest.clear();
        self.newer.clear();
        if self.rows.len() < self.size {
            return;
        }
        let mut oldest: Vec<u32> = (0..self.size as u32).collect();
        oldest.shuffle(generator);
        self.newer.resize(self.size, 0);
        let mut bin_end = self.size as u64;
        for (position, (row, slot)) in self.rows.iter().zip(slots).enumerate().skip(self.size) {
            while self.seen - row.index > bin_end {
                self.oldest.extend_from_slice(&oldest);
                bin_end = bin_end.saturating_mul(2);
            }
            self.newer.push(std::mem::replace(&mut oldest[slot as usize], position as u32));
        }
        self.oldest.extend_from_slice(&oldest);
    }

    /// `size` of the last `window` rows, in O(size) expected time. Neither is over its limit.
    pub fn sample_recent(
        &self,
        size: usize,
        window: u64,
        generator: &mut Generator,
    ) -> Vec<HeldRow> {
        let window = window.min(self.seen);
        if window <= self.size as u64 {
            let mut ages = uniform_rows(window, size, false, generator.next_u64());
            ages.shuffle(generator);
            return ages.into_iter().map(|age| self.rows[age as usize]).collect();
        }
        let bin =
            window.div_ceil(self.size as u64).checked_next_power_of_two().map_or(64, u64::ilog2)
                as usize;
        let first = (bin * self.size).min(self.oldest.len() - self.size);
        let inside = |position: &u32| {
            let mut position = *position as usize;
            while self.seen - self.rows[position].index > window {
                position = self.newer[position] as usize;
            }
            self.rows[position]
        };
        self.oldest[first..first + size].iter().map(inside).collect()
    }
}

impl StreamAlgorithm for AnyWindow {
    fn push(&mut self, arrived: u64, _: &[i64]) {
        self.seen += arrived;
        let key = derive(self.seed, self.seen);
        let tracks = self.tracks(arrived);
        let run = |(number, track): (usize, &Track)| {
            self.run(track, arrived, generator(derive(key, number as u64 + 1)))
        };
        let (rows, slots): (Vec<_>, Vec<_>) = match self.size < ROWS_PER_TRACK / 2 {
            true => tracks.iter().enumerate().map(run).unzip(),
            false => tracks.par_iter().enumerate().map(run).unzip(),
        };
        self.rows.clear();
        rows.iter().for_each(|track: &Vec<HeldRow>| self.rows.extend_from_slice(track));
        self.link(slots.concat().into_iter(), &mut generator(derive(key, 0)));
    }

    fn sample(&self, generator: &mut Generator) -> Vec<HeldRow> {
        self.sample_recent(self.size, self.widest, generator)
    }

    fn held(&self) -> usize {
        self.rows.len()
    }

    fn save(&self, to: &mut WordWriter) {
        to.words([self.seed, self.rows.len() as u64, self.oldest.len() as u64]);
        self.rows.iter().for_each(|row| to.held(*row));
        to.words(self.newer.iter().chain(&self.oldest).map(|position| u64::from(*position)));
    }

    fn load(&mut self, from: &mut WordReader, seen: u64) -> Option<()> {
        (self.seed, self.seen) = (from.word()?, seen);
        let (held, oldest, size) = (from.word()?, from.word()?, self.size as u64);
        self.rows = (0..held)
            .map(|_| from.held(seen.saturating_sub(self.widest)..seen))
            .collect::<Option<_>>()?;
        let newest = seen.min(self.widest).min(size) as usize;
        let has_newest = newest == 0 || self.rows.get(newest - 1)?.index == seen - newest as u64;
        require(has_newest && self.rows.is_sorted_by(|newer, older| newer.index > older.index))?;
        if held >= size {
            let mut position =
                |below: u64| u32::try_from(from.word().filter(|at| *at < below)?).ok();
            self.newer = (0..held).map(|own| position(own.max(size))).collect::<Option<_>>()?;
            self.oldest = (0..oldest).map(|_| position(held)).collect::<Option<_>>()?;
            require(oldest >= size && oldest.is_multiple_of(size))?;
        }
        Some(())
    }

    fn for_each_held(&mut self, visit: &mut dyn FnMut(&mut HeldRow)) {
        self.rows.iter_mut().for_each(visit);
    }

    fn for_each_new(&mut self, visit: &mut dyn FnMut(&mut HeldRow)) {
        self.rows.iter_mut().take_while(|row| row.is_new()).for_each(visit);
    }
}
