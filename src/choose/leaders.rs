//! The rows of lowest priority so far, of one ranking.

use super::ranking::Ranking;
use crate::sampler::basket::{Basket, Item};
use crate::sampler::top_k::TopK;

/// Rows that tie with the last winner are all kept, since the aggregate orders them by their
/// values. A search gives up if there are more than this.
const MAX_TIES: usize = 1 << 16;
/// It also gives up on a budget whose rows would take more than this, outside the memory pool.
const MAX_BASKET_BYTES: usize = 128 << 20;

/// Their keys and their row numbers.
pub enum Leaders {
    Counted(TopK<u64>),
    /// Those that a budget buys, and the first that it does not.
    Bought(Basket),
}

impl Leaders {
    pub fn of(ranking: &Ranking) -> Self {
        match ranking.budget {
            Some((budget, _)) => Self::Bought(Basket::new(budget)),
            None => Self::Counted(TopK::new(ranking.keep)),
        }
    }

    /// No key above this one can lead.
    pub fn bound(&self) -> u64 {
        match self {
            Self::Counted(own) => own.bound(),
            Self::Bought(own) => own.bound(),
        }
    }

    /// Returns false once they are too many.
    pub fn extend(&mut self, items: impl Iterator<Item = Item>) -> bool {
        match self {
            Self::Counted(own) => {
                own.extend(items.map(|item| (item.key, item.number)));
                own.ties() <= MAX_TIES
            }
            Self::Bought(own) => {
                items.for_each(|item| own.offer(item));
                own.bytes() <= MAX_BASKET_BYTES
            }
        }
    }

    pub fn items(&mut self) -> Vec<Item> {
        match self {
            Self::Counted(own) => {
                own.prune().iter().map(|&(key, number)| Item { key, number, cost: 0.0 }).collect()
            }
            Self::Bought(own) => {
                let (bought, left_out) = own.prune();
                [bought, left_out].concat()
            }
        }
    }

    /// How many have keys up to `bound`, and about how many must if those are too few.
    pub fn progress(&mut self, ranking: &Ranking, bound: u64) -> (usize, Option<usize>) {
        let mut within = self.items();
        within.retain(|item| item.key <= bound);
        let Some((budget, _)) = ranking.budget else {
            return (within.len(), Some(ranking.keep).filter(|keep| within.len() < *keep));
        };
        let spent: f64 = within.iter().map(|item| item.cost).sum();
        let needed = within.len().max(1) as f64 * (budget / spent).min(100.0) + 1.0;
        (within.len(), (self.bound() > bound).then_some(needed as usize))
    }
}
