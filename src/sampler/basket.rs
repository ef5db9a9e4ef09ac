//! The rows that a budget buys, in the order of their keys.

use prost::Message;

/// A row's key and cost, and its number if that is needed.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct Item {
    #[prost(fixed64, tag = "1")]
    pub key: u64,
    #[prost(double, tag = "2")]
    pub cost: f64,
    #[prost(uint64, tag = "3")]
    pub number: u64,
}

/// Invariant: it holds every item that was offered with a key of at most its bound. Adding items can
/// only raise each running sum, so no item beyond the bound could ever be bought. That is why
/// baskets can be merged in any order.
#[derive(Clone, Message)]
pub struct Basket {
    #[prost(double, tag = "1")]
    limit: f64,
    #[prost(message, repeated, tag = "2")]
    items: Vec<Item>,
    /// The key of the first item that would take the total past the limit, if one is known.
    #[prost(fixed64, optional, tag = "3")]
    first_left_out: Option<u64>,
    /// How many items were left when they were last pruned.
    #[prost(uint64, tag = "4")]
    kept: u64,
}

impl Basket {
    pub fn new(budget: f64) -> Self {
        // As floats, three costs of 0.1 add up to more than 0.3.
        Self { limit: budget + (budget * 1e-12).min(0.25), ..Self::default() }
    }

    #[inline]
    pub fn bound(&self) -> u64 {
        self.first_left_out.unwrap_or(u64::MAX)
    }

    #[inline]
    pub fn offer(&mut self, item: Item) {
        if item.key <= self.bound() {
            self.items.push(item);
            if self.items.len() as u64 > 2 * self.kept + 2 {
                self.prune();
            }
        }
    }

    pub fn absorb(&mut self, other: Self) {
        other.items.into_iter().for_each(|item| self.offer(item));
    }

    /// Makes the bound exact. Gives the items that are bought, and then those at the bound. Items
    /// with one key are bought together or not at all.
    pub fn prune(&mut self) -> (&[Item], &[Item]) {
        self.items.sort_by_key(|item| (item.key, item.cost.to_bits()));
        let mut spent = 0.0;
        let first_left_out = self.items.iter().find(|item| {
            spent += item.cost;
            spent > self.limit
        });
        let bound = first_left_out.map(|item| item.key);
        self.first_left_out = bound;
        self.items.truncate(
            self.items.partition_point(|item| bound.is_none_or(|bound| item.key <= bound)),
        );
        self.kept = self.items.len() as u64;
        self.items
            .split_at(self.items.partition_point(|item| bound.is_none_or(|bound| item.key < bound)))
    }

    pub fn bytes(&self) -> usize {
        self.items.capacity() * size_of::<Item>()
    }
}
