//! Settles the heaviest units of a [`cube`](super::cube) deal first, after Bansal, Dadush, Garg and
//! Lovett, "The Gram-Schmidt Walk: A Cure for the Banaszczyk Blues".
//!
//! A flight moves only a few units at a time, so a heavy one can stay open to the end, where it
//! spoils the balance. Here the heaviest open unit moves against all the others together. Each of
//! those moves only a little, and most stay open to make up for the next one.
//!
//! Invariant: each step leaves every chance's mean as it was, and every stratum's expected rows.

use rand::{Rng, RngExt};

use super::cube::{Open, TINY, Units, is_settled};

/// A step visits every open unit, so a walk is taken only where it costs less than this in all.
/// Seeded splits depend on this number.
const MOST_WORK: f64 = 2e7;

/// Solves a positive semidefinite system in place. An unknown that the others make redundant is 0.
fn solve(matrix: &mut [f64], vector: &mut [f64]) {
    let size = vector.len();
    let diagonal = Vec::from_iter(matrix.iter().step_by(size + 1).copied());
    let counts = |matrix: &[f64], at: usize| matrix[at * (size + 1)] > diagonal[at] * TINY;
    for pivot in 0..size {
        if counts(matrix, pivot) {
            for row in pivot + 1..size {
                let factor = matrix[row * size + pivot] / matrix[pivot * (size + 1)];
                (pivot..size)
                    .for_each(|at| matrix[row * size + at] -= factor * matrix[pivot * size + at]);
                vector[row] -= factor * vector[pivot];
            }
        }
    }
    for row in (0..size).rev() {
        let known: f64 = (row + 1..size).map(|at| matrix[row * size + at] * vector[at]).sum();
        let own = (vector[row] - known) / matrix[row * (size + 1)];
        vector[row] = if counts(matrix, row) { own } else { 0.0 };
    }
}

/// The units of one group, whose strata are balanced in `columns` sums.
pub struct Walk<'a> {
    pub units: &'a Units,
    /// Each stratum's number within its group.
    pub ranks: &'a [u32],
    pub columns: usize,
}

impl Walk<'_> {
    fn cells(&self, unit: u32) -> impl Iterator<Item = (usize, f64)> {
        let column = |stratum: u32| self.ranks[stratum as usize] as usize % self.columns;
        self.units.of(unit).iter().map(move |(stratum, rows)| (column(*stratum), f64::from(*rows)))
    }

    pub fn is_affordable(&self, group: &[u32]) -> bool {
        let pairs = group.iter().map(|unit| (self.units.of(*unit).len() as f64).powi(2));
        let most = MOST_WORK / self.units.count() as f64;
        group.len() as f64 <= most && pairs.sum::<f64>() + (self.columns as f64).powi(3) <= most
    }

    /// How each chance moves as that of `open[heavy]` rises, if the others can make up for it. They
    /// move as little as they can, and those that are nearly settled move least.
    fn direction(&self, open: &[Open], heavy: usize) -> Option<Vec<f64>> {
        let freedom = |at: usize| if at == heavy { 0.0 } else { open[at].1 * (1.0 - open[at].1) };
        let (mut matrix, mut excess) = (vec![0.0; self.columns.pow(2)], vec![0.0; self.columns]);
        for (at, (unit, _)) in open.iter().enumerate() {
            for (one, rows) in self.cells(*unit) {
                for (other, by) in self.cells(*unit) {
                    matrix[one * self.columns + other] += freedom(at) * rows * by;
                }
            }
        }
        self.cells(open[heavy].0).for_each(|(column, rows)| excess[column] += rows);
        let (mut prices, size) = (excess.clone(), excess.iter().sum::<f64>());
        solve(&mut matrix, &mut prices);
        let mut direction = vec![];
        for (at, (unit, _)) in open.iter().enumerate() {
            let price: f64 = self.cells(*unit).map(|(column, rows)| prices[column] * rows).sum();
            direction.push(-freedom(at) * price);
            self.cells(*unit).for_each(|(column, rows)| excess[column] += direction[at] * rows);
        }
        direction[heavy] = 1.0;
        excess.iter().all(|own| own.abs() <= 1e-7 * size).then_some(direction)
    }

    /// Moves the chances of the `open` units, which come heaviest first. It leaves open only those
    /// that no others can make up for.
    pub fn run(&self, mut open: Vec<Open>, random: &mut impl Rng) -> Vec<Open> {
        let (mut settled, mut heavy) = (vec![], 0);
        loop {
            heavy -= open[..heavy].iter().filter(|(_, chance)| is_settled(*chance)).count();
            settled.extend(open.extract_if(.., |(_, chance)| is_settled(*chance)));
            if heavy == open.len() {
                return [settled, open].concat();
            }
            let Some(direction) = self.direction(&open, heavy) else {
                heavy += 1;
                continue;
            };
            let (mut rise, mut fall) = (f64::INFINITY, f64::INFINITY);
            for ((_, own), by) in open.iter().zip(&direction) {
                let (ahead, behind) = if *by > 0.0 { (1.0 - own, *own) } else { (*own, 1.0 - own) };
                (rise, fall) = (rise.min(ahead / by.abs()), fall.min(behind / by.abs()));
            }
            let step = if random.random::<f64>() * (rise + fall) < fall { rise } else { -fall };
            open.iter_mut().zip(direction).for_each(|((_, own), by)| *own += step * by);
        }
    }
}
