//! Geometric skips: visiting only the rows that win an independent coin toss.

use rand::{Rng, RngExt};

use super::priority::{exponential, unit};

/// A geometric distribution: the number of losses before each win of a coin.
#[derive(Clone, Copy, Debug)]
pub struct Skip {
    rate: f64,
}

impl Skip {
    /// A coin that wins with `chance`, from 0 to 1.
    pub fn new(chance: f64) -> Self {
        Self { rate: -libm::log1p(-chance) }
    }

    /// Losses before the next win, given uniform random bits. Saturates if there is no next win.
    #[inline]
    pub fn losses(self, draw: u64) -> u64 {
        (exponential(draw) / self.rate) as u64
    }

    /// The winners among `0..rows`, ascending, in time proportional to their number.
    pub fn winners(self, rows: u64, mut draw: impl FnMut() -> u64) -> impl Iterator<Item = u64> {
        let mut next = 0u64;
        std::iter::from_fn(move || {
            let winner = next.saturating_add(self.losses(draw()));
            next = winner.saturating_add(1);
            (winner < rows).then_some(winner)
        })
    }
}

/// The rows whose uniform draw would be at most `bound`, each with that draw.
pub fn draws_within(rows: usize, bound: u64, generator: &mut impl Rng) -> Vec<(usize, u64)> {
    let winners = Skip::new(unit(bound)).winners(rows as u64, || generator.next_u64());
    let mut draws: Vec<_> = winners.map(|row| (row as usize, 0)).collect();
    for (_, draw) in &mut draws {
        *draw = generator.random_range(0..=bound);
    }
    draws
}
