//! Improves a [`cube`] deal where the parts can be made of equal folds, by swapping units.
//!
//! The cube method may not look at its result, or a unit's chances would shift. Equal folds are free
//! of that: however they were filled, giving them out in random order gives each unit exactly its
//! share of each part.

use rand::seq::SliceRandom;
use rand::{Rng, RngExt};

use super::cube::{self, Units};

/// With more units, the cube method is near enough by itself. Seeded splits depend on these numbers.
const MOST_UNITS: usize = 100_000;
/// The most folds times strata.
const MOST_CELLS: usize = 1 << 20;
const TRIES_PER_UNIT: usize = 256;
/// The most tries, times the sums that one unit adds to.
const MOST_WORK: usize = 1 << 21;

/// The part of each fold, if every part but one is a single fold. A part of several would add up
/// their errors, unless it is all the rest.
fn parts_of_folds(parts: u32, start_of: &dyn Fn(u32) -> f64, most: usize) -> Option<Vec<u32>> {
    let share = |part: u32| (start_of(part + 1) - start_of(part)) / start_of(parts);
    let least = (0..parts).map(share).filter(|share| *share > 0.0).fold(1.0, f64::min);
    let folds = Some((1.0 / least).round()).filter(|folds| *folds <= most as f64)?;
    let (mut owners, mut large) = (vec![], 0);
    for part in 0..parts {
        let own = (share(part) * folds).round();
        large += usize::from(own > 1.0);
        if large > 1 || (share(part) - own / folds).abs() > 1e-12 {
            return None;
        }
        owners.extend(std::iter::repeat_n(part, own as usize));
    }
    Some(owners)
}

/// The rows of each fold, in each stratum and then in all.
struct Tallies<'a> {
    units: &'a Units,
    rows: Vec<f64>,
    /// An error counts for less in a larger stratum, as in a chi-square.
    weights: Vec<f64>,
}

impl Tallies<'_> {
    /// Adds a unit to a fold, or with a `sign` of -1 takes it out. Gives the change in the weighted
    /// sum of squares, which is least where the folds are equal.
    fn add(&mut self, unit: usize, fold: u32, sign: f64) -> f64 {
        let (cells, all) = (self.units.of(unit as u32), self.units.strata as u32);
        let own = &mut self.rows[fold as usize * self.weights.len()..];
        let sum = (all, cells.iter().map(|(_, rows)| rows).sum());
        let change = |(stratum, rows): &(u32, f32)| {
            let (stratum, rows) = (*stratum as usize, sign * f64::from(*rows));
            own[stratum] += rows;
            self.weights[stratum] * rows * (2.0 * own[stratum] - rows)
        };
        cells.iter().chain([&sum]).map(change).sum()
    }

    fn shift(&mut self, moved: &[(usize, u32, u32)], sign: f64) -> f64 {
        let change = |&(unit, from, to): &(usize, u32, u32)| {
            self.add(unit, from, -sign) + self.add(unit, to, sign)
        };
        moved.iter().map(change).sum()
    }
}

/// Tries random swaps and moves, and keeps those that make the folds more equal.
fn even_out(units: &Units, folds: usize, dealt: &mut [u32], random: &mut impl Rng) {
    let columns = units.strata + 1;
    let mut tallies =
        Tallies { units, rows: vec![0.0; folds * columns], weights: vec![0.0; columns] };
    dealt.iter().enumerate().for_each(|(unit, fold)| _ = tallies.add(unit, *fold, 1.0));
    let weight = |stratum| 1.0 / tallies.rows.iter().skip(stratum).step_by(columns).sum::<f64>();
    tallies.weights = (0..columns).map(weight).collect();
    let sums = units.cells.len().div_ceil(dealt.len().max(1)) + 1;
    for _ in 0..(MOST_WORK / sums).min(TRIES_PER_UNIT * dealt.len()) {
        let [one, other] = [(); 2].map(|()| random.random_range(0..dealt.len() as u32) as usize);
        // A move can go to any fold, since one may be empty.
        let is_swap = random.random_ratio(3, 4);
        let to = if is_swap { dealt[other] } else { random.random_range(0..folds as u32) };
        let swap = [(one, dealt[one], to), (other, dealt[other], dealt[one])];
        let moved = &swap[..1 + usize::from(is_swap)];
        if tallies.shift(moved, 1.0) < -1e-12 {
            moved.iter().for_each(|(unit, _, to)| dealt[*unit] = *to);
        } else {
            tallies.shift(moved, -1.0);
        }
    }
}

/// Each unit's part, as in [`cube::deal`].
pub fn deal(
    units: &Units,
    parts: u32,
    start_of: &dyn Fn(u32) -> f64,
    random: &mut impl Rng,
) -> Vec<u32> {
    let most = units.count().min(MOST_CELLS / (units.strata + 1));
    let owners = (units.count() <= MOST_UNITS).then(|| parts_of_folds(parts, start_of, most));
    let Some(mut owners) = owners.flatten() else {
        return cube::deal(units, parts, start_of, random);
    };
    let mut dealt = cube::deal(units, owners.len() as u32, &f64::from, random);
    even_out(units, owners.len(), &mut dealt, random);
    owners.shuffle(random);
    dealt.into_iter().map(|fold| owners[fold as usize]).collect()
}
