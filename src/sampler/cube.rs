//! Deals units of unequal size into parts, so that each part gets its share of each stratum's rows,
//! after Deville and Tillé, "Efficient Balanced Sampling: The Cube Method".
//!
//! The parts are halved again and again. In one halving each unit starts with the same chance of the
//! first half. A *flight* then moves a few units' chances at a time, in a direction that keeps each
//! stratum's expected rows, until one chance is 0 or 1. It leaves at most a unit for each stratum.
//! Further flights merge the strata, and a coin settles the last unit. Where the units are few, a
//! [`Walk`] comes first.
//!
//! Invariant: each step leaves every chance's mean as it was, whatever its direction. So rounding
//! errors can cost balance, but cannot bias a unit's part.

use rand::{Rng, RngExt};

use super::walk::Walk;

/// A chance this near to 0 or 1 is settled, and a coordinate this small is none.
pub(super) const TINY: f64 = 1e-11;
/// A pivot takes the square of the strata that are balanced together. Where that times the units
/// would exceed this, strata are merged. Seeded splits depend on these numbers.
const MOST_WORK: f64 = 4e9;
const COLUMNS: std::ops::RangeInclusive<usize> = 16..=512;
/// Rounding errors grow with each pivot, so the basis is built anew after this many.
const PIVOTS_PER_BASIS: usize = 4096;

/// Each unit's rows in each of its strata, which are numbered from 0.
pub struct Units {
    /// Where each unit's cells start, and then where the last one's end.
    pub starts: Vec<u32>,
    pub cells: Vec<(u32, f32)>,
    pub strata: usize,
}

/// A unit, and its chance of the first half so far.
pub(super) type Open = (u32, f64);

pub(super) fn is_settled(chance: f64) -> bool {
    !(TINY..=1.0 - TINY).contains(&chance)
}

/// The units that a flight has left open, whose vectors are independent.
struct Basis {
    /// By columns, the inverse of a matrix whose column `i` is the vector of `slots[i]`. Where a
    /// slot is empty, any vector that keeps the matrix invertible does.
    inverse: Vec<f64>,
    slots: Vec<Option<Open>>,
    coordinates: Vec<f64>,
    pivots: usize,
}

impl Basis {
    fn new(columns: usize) -> Self {
        let inverse = (0..columns * columns).map(|at| f64::from(at % (columns + 1) == 0)).collect();
        Self { inverse, slots: vec![None; columns], coordinates: vec![0.0; columns], pivots: 0 }
    }

    fn pivot(&mut self, slot: usize, unit: Open) {
        for column in self.inverse.chunks_exact_mut(self.slots.len()).filter(|own| own[slot] != 0.0)
        {
            let scaled = column[slot] / self.coordinates[slot];
            column.iter_mut().zip(&self.coordinates).for_each(|(own, by)| *own -= scaled * by);
            column[slot] = scaled;
        }
        (self.slots[slot], self.pivots) = (Some(unit), self.pivots + 1);
    }
}

struct Dealer<'a, R> {
    units: &'a Units,
    /// For each unit, the set of strata that it is balanced within.
    groups: Vec<u32>,
    /// For each group, how many strata it balances at first.
    columns: Vec<usize>,
    /// Each stratum's number within its group.
    ranks: Vec<u32>,
    is_first: Vec<bool>,
    random: &'a mut R,
}

impl Units {
    pub fn count(&self) -> usize {
        self.starts.len() - 1
    }

    pub fn of(&self, unit: u32) -> &[(u32, f32)] {
        &self.cells[self.starts[unit as usize] as usize..self.starts[unit as usize + 1] as usize]
    }

    /// For each stratum, the first of those that shared units link it with.
    fn linked_strata(&self) -> Vec<u32> {
        fn first(links: &mut [u32], mut stratum: u32) -> u32 {
            while links[stratum as usize] != stratum {
                links[stratum as usize] = links[links[stratum as usize] as usize];
                stratum = links[stratum as usize];
            }
            stratum
        }
        let mut links: Vec<_> = (0..self.strata as u32).collect();
        for pair in (0..self.count() as u32).flat_map(|unit| self.of(unit).windows(2)) {
            let [one, other] = [pair[0].0, pair[1].0].map(|own| first(&mut links, own));
            links[one.max(other) as usize] = one.min(other);
        }
        (0..self.strata as u32).map(|own| first(&mut links, own)).collect()
    }
}

impl<'a, R: Rng> Dealer<'a, R> {
    fn new(units: &'a Units, random: &'a mut R) -> Self {
        let (links, mut sizes) = (units.linked_strata(), vec![0; units.strata]);
        let rank = |link: &u32| {
            sizes[*link as usize] += 1;
            sizes[*link as usize] as u32 - 1
        };
        let ranks = links.iter().map(rank).collect();
        let most = ((MOST_WORK / units.count() as f64).sqrt() as usize)
            .clamp(*COLUMNS.start(), *COLUMNS.end());
        // Where strata must be merged, a unit that lies in one is better off among its own.
        let group = |unit: u32| match (units.of(unit), links[units.of(unit)[0].0 as usize]) {
            ([(only, _)], link) if sizes[link as usize] > most => units.strata as u32 + only,
            (_, link) => link,
        };
        let groups = (0..units.count() as u32).map(group).collect();
        let columns =
            sizes.iter().map(|size| most.min(*size)).chain(vec![1; units.strata]).collect();
        Self { units, groups, columns, ranks, is_first: vec![false; units.count()], random }
    }

    /// The units by group, and there by falling weight in their strata. A flight settles the units
    /// that it meets first, so those that it leaves to chance are small.
    fn order(&self) -> Vec<u32> {
        let mut rows = vec![0.0; self.units.strata];
        self.units
            .cells
            .iter()
            .for_each(|(stratum, own)| rows[*stratum as usize] += f64::from(*own));
        let key = |unit: u32| {
            let shares = self
                .units
                .of(unit)
                .iter()
                .map(|(stratum, own)| f64::from(*own) / rows[*stratum as usize]);
            let weight = shares.map(|share| share * share).sum::<f64>() as f32;
            (u64::from(self.groups[unit as usize]) << 32 | u64::from(!weight.to_bits()), unit)
        };
        let mut keys: Vec<_> = (0..self.units.count() as u32).map(key).collect();
        keys.sort_by_key(|(key, _)| *key);
        keys.into_iter().map(|(_, unit)| unit).collect()
    }

    /// Moves `chance` against the chances of the basis, as far as they all can go.
    fn step(&mut self, chance: &mut f64, basis: &mut Basis) {
        let (mut rise, mut fall) = (1.0 - *chance, *chance);
        for (slot, by) in basis.slots.iter().zip(&basis.coordinates) {
            if let Some((_, own)) = slot.filter(|_| by.abs() > TINY) {
                let (ahead, behind) = if *by > 0.0 { (own, 1.0 - own) } else { (1.0 - own, own) };
                (rise, fall) = (rise.min(ahead / by.abs()), fall.min(behind / by.abs()));
            }
        }
        let step = if self.random.random::<f64>() * (rise + fall) < fall { rise } else { -fall };
        *chance += step;
        for (slot, by) in basis.slots.iter_mut().zip(&basis.coordinates) {
            if let Some((unit, own)) = slot.as_mut().filter(|_| by.abs() > TINY) {
                *own -= step * by;
                if is_settled(*own) {
                    self.is_first[*unit as usize] = *own > 0.5;
                    *slot = None;
                }
            }
        }
    }

    /// Settles a unit, or puts it in the basis.
    fn offer(&mut self, (unit, mut chance): Open, basis: &mut Basis) {
        let columns = basis.slots.len();
        basis.coordinates.fill(0.0);
        for (stratum, rows) in self.units.of(unit) {
            let column =
                &basis.inverse[self.ranks[*stratum as usize] as usize % columns * columns..];
            basis
                .coordinates
                .iter_mut()
                .zip(column)
                .for_each(|(own, by)| *own += f64::from(*rows) * by);
        }
        while !is_settled(chance) {
            let size = |slot: &usize| basis.coordinates[*slot].abs();
            let empty =
                (0..columns).filter(|slot| basis.slots[*slot].is_none() && size(slot) > 1e-9);
            match empty.max_by(|a, b| size(a).total_cmp(&size(b))) {
                Some(slot) => return basis.pivot(slot, (unit, chance)),
                None => self.step(&mut chance, basis),
            }
        }
        self.is_first[unit as usize] = chance > 0.5;
    }

    /// A flight that keeps one sum, and so moves two units at a time. It needs no basis.
    fn fly_in_pairs(&mut self, units: impl Iterator<Item = Open>) -> Vec<Open> {
        // A unit, its rows, and its rows times its chance.
        let mut held: Option<(u32, f64, f64)> = None;
        let is_open =
            |(_, rows, mass): &(u32, f64, f64)| *mass > TINY * rows && *mass < (1.0 - TINY) * rows;
        for (unit, chance) in units {
            let rows: f64 = self.units.of(unit).iter().map(|(_, rows)| f64::from(*rows)).sum();
            let mut new = (unit, rows, rows * chance);
            if let Some(old) = held.as_mut().filter(|_| is_open(&new)) {
                let (rise, fall) = ((new.1 - new.2).min(old.2), new.2.min(old.1 - old.2));
                let step =
                    if self.random.random::<f64>() * (rise + fall) < fall { rise } else { -fall };
                (new.2, old.2) = (new.2 + step, old.2 - step);
                self.is_first[old.0 as usize] = old.2 > 0.5 * old.1;
            }
            self.is_first[unit as usize] = new.2 > 0.5 * rows;
            held = Some(new).filter(is_open).or(held.filter(is_open));
        }
        held.map(|(unit, rows, mass)| (unit, mass / rows)).into_iter().collect()
    }

    /// Settles all but `columns` of the `units`, and gives those.
    fn fly(&mut self, units: impl Iterator<Item = Open>, columns: usize) -> Vec<Open> {
        if columns == 1 {
            return self.fly_in_pairs(units);
        }
        let mut basis = Basis::new(columns);
        for unit in units {
            if basis.pivots > PIVOTS_PER_BASIS {
                let old = std::mem::replace(&mut basis, Basis::new(columns));
                old.slots.into_iter().flatten().for_each(|unit| self.offer(unit, &mut basis));
            }
            self.offer(unit, &mut basis);
        }
        basis.slots.into_iter().flatten().collect()
    }

    fn largest_first(&self, mut open: Vec<Open>) -> impl Iterator<Item = Open> + use<R> {
        let rows = |unit: u32| self.units.of(unit).iter().map(|(_, rows)| *rows).sum::<f32>();
        open.sort_by_cached_key(|(unit, _)| !rows(*unit).to_bits());
        open.into_iter()
    }

    /// Puts each of `units` in the first half with this `chance`.
    fn halve(&mut self, units: &[u32], chance: f64) {
        let (groups, mut last) = (std::mem::take(&mut self.groups), vec![]);
        for own in units.chunk_by(|a, b| groups[*a as usize] == groups[*b as usize]) {
            let mut columns = self.columns[groups[own[0] as usize] as usize];
            let fresh = own.iter().map(|unit| (*unit, chance));
            let walk = Walk { units: self.units, ranks: &self.ranks, columns };
            let mut open = if walk.is_affordable(own) {
                let walked = walk.run(fresh.collect(), self.random);
                self.fly(walked.into_iter(), columns)
            } else {
                self.fly(fresh, columns)
            };
            while columns > 1 {
                columns = columns.div_ceil(2);
                open = self.fly(self.largest_first(open), columns);
            }
            last.extend(open);
        }
        self.groups = groups;
        for (unit, chance) in self.fly(self.largest_first(last), 1) {
            self.is_first[unit as usize] = self.random.random::<f64>() < chance;
        }
    }

    fn deal(
        &mut self,
        units: Vec<u32>,
        parts: std::ops::Range<u32>,
        start_of: &dyn Fn(u32) -> f64,
        dealt: &mut [u32],
    ) {
        if parts.len() == 1 || units.is_empty() {
            return units.into_iter().for_each(|unit| dealt[unit as usize] = parts.start);
        }
        let middle = parts.start.midpoint(parts.end);
        let [low, cut, high] = [parts.start, middle, parts.end].map(start_of);
        self.halve(&units, (cut - low) / (high - low));
        let (first, second) = units.into_iter().partition(|unit| self.is_first[*unit as usize]);
        self.deal(first, parts.start..middle, start_of, dealt);
        self.deal(second, middle..parts.end, start_of, dealt);
    }
}

/// Each unit's part. `start_of` gives the sum of the shares before a part. Units of equal weight are
/// met in their own order, which should be random.
pub fn deal(
    units: &Units,
    parts: u32,
    start_of: &dyn Fn(u32) -> f64,
    random: &mut impl Rng,
) -> Vec<u32> {
    let (mut dealer, mut dealt) = (Dealer::new(units, random), vec![0; units.count()]);
    dealer.deal(dealer.order(), 0..parts, start_of, &mut dealt);
    dealt
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sampler::folds;
    use crate::sampler::random::{derive, generator};
    use crate::support::fit::{Distribution, assert_fits};

    /// Each unit has up to 9 rows in each of up to three strata.
    fn units(count: u64, strata: u64) -> Units {
        let (mut starts, mut cells) = (vec![0], vec![]);
        for unit in 0..count {
            let mut own: Vec<_> =
                (0..=unit % 3).map(|at| (derive(unit, at) % strata) as u32).collect();
            own.sort_unstable();
            own.dedup();
            cells.extend(
                own.into_iter().map(|own| (own, (1 + derive(own.into(), unit) % 9) as f32)),
            );
            starts.push(cells.len() as u32);
        }
        Units { starts, cells, strata: strata as usize }
    }

    #[test]
    fn each_unit_has_exactly_its_share_of_each_part() {
        // The second shares are equal folds, which are improved by swaps.
        for starts in [[0.0, 0.5, 0.5, 0.7, 1.0], [0.0, 0.25, 0.25, 0.75, 1.0]] {
            let (units, start_of) = (units(9, 4), |part: u32| starts[part as usize]);
            let deals: Vec<_> = (0..1500)
                .map(|seed| folds::deal(&units, 4, &start_of, &mut generator(seed)))
                .collect();
            let expected = Distribution::from(
                [0, 2, 3].map(|part| (vec![part.into()], start_of(part + 1) - start_of(part))),
            );
            for unit in 0..units.count() {
                assert_fits(
                    &format!("unit {unit}"),
                    &expected,
                    deals.iter().map(|own| vec![own[unit].into()]),
                );
            }
        }
    }

    #[test]
    fn a_flight_with_no_walk_keeps_each_chance_too() {
        let (units, expected) = (units(7, 3), Distribution::from([(vec![0], 0.7), (vec![1], 0.3)]));
        for columns in [1, 3] {
            let fly = |seed| {
                let random = &mut generator(seed);
                let mut dealer = Dealer::new(&units, random);
                for (unit, chance) in dealer.fly((0..7).map(|unit| (unit, 0.3)), columns) {
                    dealer.is_first[unit as usize] = dealer.random.random::<f64>() < chance;
                }
                dealer.is_first
            };
            let flights = Vec::from_iter((0..3000).map(fly));
            for unit in 0..7 {
                let firsts = flights.iter().map(|own| vec![own[unit].into()]);
                assert_fits(&format!("unit {unit} of {columns} columns"), &expected, firsts);
            }
        }
    }

    #[test]
    fn a_rare_stratum_that_clusters_in_heavy_units_is_split_evenly_by_unequal_shares() {
        let (mut starts, mut cells) = (vec![0], vec![]);
        for unit in 0..200 {
            cells.push((0, (1 + derive(unit, 0) % 6) as f32));
            cells.extend((unit < 45).then(|| (1, (1 + derive(unit, 1) % 7) as f32)));
            starts.push(cells.len() as u32);
        }
        let (units, ends) = (Units { starts, cells, strata: 2 }, [0.0, 0.65, 0.8, 1.0]);
        let rare = |unit: usize| units.of(unit as u32)[1].1;
        let is_near = |seed: &u64| {
            let dealt = deal(&units, 3, &|part| ends[part as usize], &mut generator(*seed));
            let last: f32 = (0..45).filter(|unit| dealt[*unit] == 2).map(rare).sum();
            (0.18..=0.22).contains(&(last / (0..45).map(rare).sum::<f32>()))
        };
        assert!((0..60).filter(is_near).count() >= 57);
    }

    #[test]
    fn each_stratum_is_within_a_few_units_of_its_shares() {
        for (count, strata, most) in [(30_000, 3, 4.0), (20_000, 40, 9.0)] {
            let units = units(count, strata);
            let dealt = deal(&units, 5, &|part| f64::from(part) / 5.0, &mut generator(1));
            let mut rows = vec![[0.0; 5]; units.strata];
            for (unit, part) in (0..).zip(dealt) {
                units
                    .of(unit)
                    .iter()
                    .for_each(|(stratum, own)| rows[*stratum as usize][part as usize] += own);
            }
            for own in rows {
                let share = own.iter().sum::<f32>() / 5.0;
                assert!(own.iter().all(|rows| (rows - share).abs() <= most), "{own:?}");
            }
        }
    }
}
