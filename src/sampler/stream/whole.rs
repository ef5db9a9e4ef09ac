//! A sample of every row so far, at a cost in proportion to the rows that enter it.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use rand::seq::SliceRandom;
use rand::{Rng, RngExt};

use super::{Held, StreamAlgorithm};
use crate::sampler::priority::exponential;
use crate::sampler::random::{Generator, generator};
use crate::sampler::skip::Skip;

#[derive(Clone, Debug)]
enum Schedule {
    /// Li's Algorithm L: the largest priority in the sample, and the next row to beat it.
    Reservoir { threshold: f64, next: u64 },
    /// For each independent draw, the next row to replace it.
    Draws(BinaryHeap<Reverse<(u64, usize)>>),
}

#[derive(Clone, Debug)]
pub struct Whole {
    size: usize,
    /// The stream's number for the first row, and the rows seen since.
    first: u64,
    seen: u64,
    pub(super) rows: Vec<Held>,
    /// The places in `rows` that the last minibatch filled.
    entered: Vec<usize>,
    schedule: Schedule,
    generator: Generator,
}

impl Whole {
    pub fn new(size: usize, with_replacement: bool, first: u64, seed: u64) -> Self {
        let schedule = match with_replacement {
            true => Schedule::Draws(BinaryHeap::new()),
            false => Schedule::Reservoir { threshold: 1.0, next: size as u64 - 1 },
        };
        Self {
            size,
            first,
            seen: 0,
            rows: vec![],
            entered: vec![],
            schedule,
            generator: generator(seed),
        }
    }
}

impl StreamAlgorithm for Whole {
    fn push(&mut self, count: u64, _: &[i64]) {
        let Self { size, first, rows, entered, generator, .. } = self;
        let (start, end) = (self.seen, self.seen + count);
        self.seen = end;
        entered.retain(|place| rows[*place].is_new());
        let mut put = |place: usize, row: u64| {
            if place == rows.len() {
                rows.push(Held::new(*first + row));
            } else if std::mem::replace(&mut rows[place], Held::new(*first + row)).is_new() {
                return;
            }
            entered.push(place);
        };
        match &mut self.schedule {
            Schedule::Reservoir { threshold, next } => {
                // The row that fills the sample enters below, since it sets the first threshold.
                let last = *size as u64 - 1;
                (start..end.min(last)).for_each(|row| put(row as usize, row));
                while *next < end {
                    put(
                        if *next == last { *size - 1 } else { generator.random_range(0..*size) },
                        *next,
                    );
                    *threshold *= libm::exp(-exponential(generator.next_u64()) / *size as f64);
                    *next = (*next + 1)
                        .saturating_add(Skip::new(*threshold).losses(generator.next_u64()));
                }
            }
            Schedule::Draws(due) if count > 0 => {
                // A draw that a minibatch replaces at all is uniform over that minibatch. It then
                // outlasts row `m` with chance `end / (m + 1)`.
                let mut redraw = |place: usize| {
                    put(place, generator.random_range(start..end));
                    let next = (u128::from(end) << 64) / (u128::from(generator.next_u64()) + 1);
                    Reverse((u64::try_from(next).unwrap_or(u64::MAX), place))
                };
                if start == 0 {
                    *due = (0..*size).map(&mut redraw).collect();
                }
                while let Some(mut earliest) = due.peek_mut().filter(|earliest| earliest.0.0 < end)
                {
                    *earliest = redraw(earliest.0.1);
                }
            }
            Schedule::Draws(_) => {}
        }
    }

    fn sample(&self, generator: &mut Generator) -> Vec<Held> {
        let mut sample = self.rows.clone();
        sample.shuffle(generator);
        sample
    }

    fn held(&self) -> usize {
        self.rows.len()
    }

    fn for_each_held(&mut self, visit: &mut dyn FnMut(&mut Held)) {
        self.rows.iter_mut().for_each(visit);
    }

    fn for_each_new(&mut self, visit: &mut dyn FnMut(&mut Held)) {
        self.entered.retain(|place| self.rows[*place].is_new());
        self.entered.iter().for_each(|place| visit(&mut self.rows[*place]));
    }
}
