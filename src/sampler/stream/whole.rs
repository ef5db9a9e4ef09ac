//! A sample of every row so far, at a cost in proportion to the rows that enter it.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;

use rand::seq::{SliceRandom, index};
use rand::{Rng, RngExt};

use super::words::{WordReader, WordWriter, require};
use super::{HeldRow, StreamAlgorithm};
use crate::sampler::priority::{exponential, nth_smallest_draw, unit};
use crate::sampler::random::{Generator, generator};
use crate::sampler::skip::Skip;

/// A minibatch that is this share of the stream so far replaces so many rows that one pass over
/// the sample is cheaper than a skip for each.
const SHARE_FOR_ONE_PASS: u64 = 16;
/// The copies of a sample with replacement are scheduled in runs, which keeps the heap small.
const COPIES_PER_RUN: usize = 32;

#[derive(Clone, Debug)]
enum Schedule {
    /// Li's Algorithm L: the largest priority in the sample, and the next row to beat it.
    Reservoir { threshold: f64, next: u64 },
    /// The next row to replace each independent copy, and the earliest of those in each run.
    WithReplacement { next: Vec<u64>, runs: BinaryHeap<Reverse<(u64, usize)>> },
}

#[derive(Clone, Debug)]
struct SampledRows {
    /// The stream's number for the first row.
    first: u64,
    rows: Vec<HeldRow>,
    /// The indices of the `rows` that have no slot yet.
    entered: Vec<usize>,
}

impl SampledRows {
    #[inline]
    fn put(&mut self, at: usize, row: u64) {
        let row = HeldRow::new(self.first + row);
        if at == self.rows.len() {
            self.rows.push(row);
        } else if std::mem::replace(&mut self.rows[at], row).is_new() {
            return;
        }
        self.entered.push(at);
    }

    /// Keeps each row with the chance that a sample of all `end` rows would, and fills up from
    /// `batch`.
    fn resample(&mut self, size: usize, batch: Range<u64>, generator: &mut Generator) {
        // How many of the old rows stay is hypergeometric.
        let mut old_left = batch.start;
        for left in (batch.end - size as u64 + 1..=batch.end).rev() {
            if old_left == 0 {
                break;
            }
            old_left -= u64::from(generator.random_range(0..left) < old_left);
        }
        let (held, staying) = (self.rows.len(), (batch.start - old_left) as usize);
        // Order means nothing here, so the rows that leave are moved to the end.
        for last in (staying..held).rev() {
            self.rows.swap(last, generator.random_range(0..=last));
        }
        self.rows.truncate(staying);
        let entering = distinct_below(batch.end - batch.start, size - staying, generator);
        self.rows.extend(
            entering.into_iter().map(|offset| HeldRow::new(self.first + batch.start + offset)),
        );
        self.entered.clear();
        self.entered.extend((0..size).filter(|at| self.rows[*at].is_new()));
    }
}

/// `count` different numbers below `bound`.
fn distinct_below(bound: u64, count: usize, generator: &mut Generator) -> Vec<u64> {
    if count > 256 || bound < 2 * count as u64 {
        return index::sample(generator, bound as usize, count)
            .into_iter()
            .map(|number| number as u64)
            .collect();
    }
    // A filter on the low bits spares nearly every search for a repeat.
    let (mut numbers, mut filter) = (Vec::with_capacity(count), [0u64; 64]);
    while numbers.len() < count {
        let number = generator.random_range(0..bound);
        let (word, bit) = (&mut filter[number as usize / 64 % 64], 1 << (number % 64));
        if *word & bit == 0 || !numbers.contains(&number) {
            *word |= bit;
            numbers.push(number);
        }
    }
    numbers
}

/// A sampler of every row of a stream so far.
#[derive(Clone, Debug)]
pub struct WholeStream {
    size: usize,
    seen: u64,
    sample: SampledRows,
    schedule: Schedule,
    generator: Generator,
}

impl WholeStream {
    pub fn new(size: usize, with_replacement: bool, first: u64, seed: u64) -> Self {
        let schedule = match with_replacement {
            true => Schedule::WithReplacement { next: vec![], runs: BinaryHeap::new() },
            false => Schedule::Reservoir { threshold: 1.0, next: 0 },
        };
        let sample = SampledRows { first, rows: vec![], entered: vec![] };
        Self { size, seen: 0, sample, schedule, generator: generator(seed) }
    }

    pub fn rows(&self) -> &[HeldRow] {
        &self.sample.rows
    }
}

impl StreamAlgorithm for WholeStream {
    fn push(&mut self, count: u64, _: &[i64]) {
        let (size, start, end) = (self.size, self.seen, self.seen + count);
        let Self { sample, generator, .. } = self;
        self.seen = end;
        sample.entered.retain(|at| sample.rows[*at].is_new());
        match &mut self.schedule {
            _ if count == 0 => {}
            Schedule::Reservoir { .. } if end < size as u64 => {
                (start..end).for_each(|row| sample.put(row as usize, row))
            }
            Schedule::Reservoir { threshold, next }
                if start < size as u64 || count >= start / SHARE_FOR_ONE_PASS =>
            {
                sample.resample(size, start..end, generator);
                *threshold = nth_smallest_draw(size as u64, end, generator);
                *next = end.saturating_add(Skip::new(*threshold).losses(generator.next_u64()));
            }
            Schedule::Reservoir { threshold, next } => {
                while *next < end {
                    sample.put(generator.random_range(0..size), *next);
                    *threshold *= libm::exp(-exponential(generator.next_u64()) / size as f64);
                    *next = (*next + 1)
                        .saturating_add(Skip::new(*threshold).losses(generator.next_u64()));
                }
            }
            Schedule::WithReplacement { next, runs } => {
                if start == 0 {
                    next.resize(size, 0);
                    runs.extend((0..size).step_by(COPIES_PER_RUN).map(|first| Reverse((0, first))));
                }
                while let Some(mut run) = runs.peek_mut().filter(|run| run.0.0 < end) {
                    let Reverse((earliest, first)) = &mut *run;
                    let copies = &mut next[*first..size.min(*first + COPIES_PER_RUN)];
                    // A copy that a minibatch replaces at all is uniform over that minibatch. It
                    // then outlasts row `m` with chance `end / (m + 1)`.
                    for (offset, next) in
                        copies.iter_mut().enumerate().filter(|(_, next)| **next < end)
                    {
                        sample.put(*first + offset, generator.random_range(start..end));
                        *next = end.max((end as f64 / unit(generator.next_u64())) as u64);
                    }
                    *earliest = copies.iter().copied().min().unwrap_or(u64::MAX);
                }
            }
        }
    }

    fn sample(&self, generator: &mut Generator) -> Vec<HeldRow> {
        let mut sample = self.sample.rows.clone();
        sample.shuffle(generator);
        sample
    }

    fn held(&self) -> usize {
        self.sample.rows.len()
    }

    fn save(&self, to: &mut WordWriter) {
        to.generator(&self.generator);
        self.sample.rows.iter().for_each(|row| to.held(*row));
        match &self.schedule {
            Schedule::Reservoir { threshold, next } => to.words([threshold.to_bits(), *next]),
            Schedule::WithReplacement { next, .. } => to.words(next.iter().copied()),
        }
    }

    fn load(&mut self, from: &mut WordReader, seen: u64) -> Option<()> {
        (self.generator, self.seen) = (from.generator()?, seen);
        let (first, size) = (self.sample.first, self.size as u64);
        let is_reservoir = matches!(self.schedule, Schedule::Reservoir { .. });
        let held = if is_reservoir || seen == 0 { seen.min(size) } else { size };
        self.sample.rows =
            (0..held).map(|_| from.held(first..first + seen)).collect::<Option<_>>()?;
        match &mut self.schedule {
            Schedule::Reservoir { threshold, next } => {
                (*threshold, *next) = (f64::from_bits(from.word()?), from.word()?);
                require((0.0..=1.0).contains(threshold) && (seen < size || *next >= seen))
            }
            Schedule::WithReplacement { next, runs } => {
                *next = (0..held)
                    .map(|_| from.word().filter(|next| *next >= seen))
                    .collect::<Option<_>>()?;
                let earliest =
                    next.chunks(COPIES_PER_RUN).filter_map(|run| run.iter().copied().min());
                runs.extend(earliest.zip((0..).step_by(COPIES_PER_RUN)).map(Reverse));
                Some(())
            }
        }
    }

    fn for_each_held(&mut self, visit: &mut dyn FnMut(&mut HeldRow)) {
        self.sample.rows.iter_mut().for_each(visit);
    }

    fn for_each_new(&mut self, visit: &mut dyn FnMut(&mut HeldRow)) {
        let SampledRows { rows, entered, .. } = &mut self.sample;
        entered.retain(|at| rows[*at].is_new());
        entered.iter().for_each(|at| visit(&mut rows[*at]));
    }
}
