//! Rounds a table of strata by parts so that its rows and its columns still add up, after Cox, "A
//! Constructive Procedure for Unbiased Controlled Rounding".
//!
//! The cells that are not whole are the edges of a graph between strata and parts. Around a cycle,
//! adding to every other cell and taking from the rest changes no sum. Each step does that until
//! one cell is whole, in a direction whose chances leave every cell's mean as it was.
//!
//! Invariant: the cells so far that are not whole form a forest. So a new cell closes at most one
//! cycle. At the end every sum is whole, so the forest has no leaf, and is empty.

use rand::{Rng, RngExt};

/// Nodes are the parts and then the strata. A cell's fraction is in units of `1 / whole`.
struct Forest {
    whole: u64,
    fractions: Vec<u64>,
    /// Each node's parent, and the cell between them.
    up: Vec<Option<(usize, usize)>>,
    cycle: Vec<(usize, usize)>,
}

impl Forest {
    fn is_whole(&self, cell: usize) -> bool {
        self.fractions[cell] == 0 || self.fractions[cell] == self.whole
    }

    fn make_root(&mut self, mut node: usize) {
        let mut below = None;
        while let Some((parent, cell)) = std::mem::replace(&mut self.up[node], below) {
            (below, node) = (Some((node, cell)), parent);
        }
    }

    fn add(&mut self, cell: usize, stratum: usize, part: usize, random: &mut impl Rng) {
        self.make_root(stratum);
        let (mut cycle, mut node) = (std::mem::take(&mut self.cycle), part);
        cycle.clear();
        cycle.push((stratum, cell));
        while let Some((parent, edge)) = self.up[node] {
            cycle.push((node, edge));
            node = parent;
        }
        if node == stratum {
            // How far the even cells can rise while the odd ones fall, and the reverse.
            let [rise, fall] = [0, 1].map(|rising| {
                let room = |(at, (_, cell)): (usize, &(usize, usize))| match at % 2 == rising {
                    true => self.whole - self.fractions[*cell],
                    false => self.fractions[*cell],
                };
                cycle.iter().enumerate().map(room).min().unwrap_or(0)
            });
            let (rising, step) =
                if random.random_range(0..rise + fall) < fall { (0, rise) } else { (1, fall) };
            for (at, (node, cell)) in cycle.iter().enumerate() {
                if at % 2 == rising {
                    self.fractions[*cell] += step
                } else {
                    self.fractions[*cell] -= step
                }
                if self.is_whole(*cell) {
                    self.up[*node] = None;
                }
            }
        }
        if !self.is_whole(cell) {
            self.up[stratum] = Some((part, cell));
        }
        self.cycle = cycle;
    }
}

/// For each stratum in turn, each part's `count * share / whole`, rounded up or down.
///
/// Each cell's mean is exact. So is each stratum's sum, and each part's is within one. The shares
/// must add up to a multiple of `whole`, which is below 2^63.
pub fn round_table(counts: &[u64], shares: &[u64], whole: u64, random: &mut impl Rng) -> Vec<u64> {
    let exact = counts
        .iter()
        .flat_map(|count| shares.iter().map(|share| u128::from(*count) * u128::from(*share)));
    let split = |cell: u128| ((cell / u128::from(whole)) as u64, (cell % u128::from(whole)) as u64);
    let (mut cells, mut fractions): (Vec<_>, Vec<_>) = exact.map(split).unzip();
    // One more stratum makes each part's sum whole.
    let parts = shares.len();
    let lacking = |part: usize| {
        let sum =
            fractions.iter().skip(part).step_by(parts).fold(0, |sum, own| (sum + own) % whole);
        (whole - sum) % whole
    };
    fractions.extend(Vec::from_iter((0..parts).map(lacking)));
    let mut forest =
        Forest { whole, fractions, up: vec![None; parts + counts.len() + 1], cycle: vec![] };
    for cell in 0..forest.fractions.len() {
        if !forest.is_whole(cell) {
            forest.add(cell, parts + cell / parts, cell % parts, random);
        }
    }
    cells.iter_mut().zip(forest.fractions).for_each(|(cell, fraction)| *cell += fraction / whole);
    cells
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sampler::random::{derive, generator};
    use crate::support::fit::{Distribution, assert_fits};

    #[test]
    fn every_cell_and_every_sum_is_within_one_and_unbiased() {
        for case in 0..40 {
            let numbers = |key, length, most| {
                Vec::from_iter((0..length).map(|at| derive(case + key, at) % most))
            };
            let (counts, mut shares) =
                (numbers(100, 1 + case % 9, 12), numbers(200, 2 + case % 5, 4));
            shares[0] += 1;
            let (whole, parts) = (shares.iter().sum::<u64>(), shares.len());
            let tables: Vec<_> = (0..600)
                .map(|seed| round_table(&counts, &shares, whole, &mut generator(seed)))
                .collect();
            let check = |exact: u64, of: &dyn Fn(&Vec<u64>) -> u64| {
                let (low, up) = ((exact / whole) as i64, (exact % whole) as f64 / whole as f64);
                let mut expected = Distribution::from([(vec![low], 1.0 - up), (vec![low + 1], up)]);
                expected.retain(|_, chance| *chance > 0.0);
                assert_fits(
                    &format!("{counts:?} by {shares:?}"),
                    &expected,
                    tables.iter().map(|own| vec![of(own) as i64]),
                );
            };
            for (stratum, count) in counts.iter().enumerate() {
                check(count * whole, &|table| table[stratum * parts..][..parts].iter().sum());
                (0..parts).for_each(|part| {
                    check(count * shares[part], &|table| table[stratum * parts + part])
                });
            }
            for (part, share) in shares.iter().enumerate() {
                check(counts.iter().sum::<u64>() * share, &|table| {
                    table.iter().skip(part).step_by(parts).sum()
                });
            }
        }
    }
}
