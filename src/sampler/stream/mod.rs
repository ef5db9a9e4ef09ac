//! Samplers of an ordered stream that take a minibatch without visiting its rows, after
//! Braverman, Ostrovsky and Zaniolo, "Succinct Sampling on Streams", and Tangwongsan and
//! Tirthapura, "Parallel Streaming Random Sampling".

use std::fmt::Debug;

use super::random::Generator;

pub(crate) mod any_window;
mod cover;
pub(crate) mod last_rows;
pub(crate) mod time_window;
pub(crate) mod whole;

/// A row that a sampler holds: its number in the stream, and the caller's handle on its data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Held {
    pub index: u64,
    pub slot: u64,
}

impl Held {
    const NO_SLOT: u64 = u64::MAX;

    /// A row of the newest minibatch, whose data the caller has yet to keep.
    fn new(index: u64) -> Self {
        Self { index, slot: Self::NO_SLOT }
    }

    fn is_new(&self) -> bool {
        self.slot == Self::NO_SLOT
    }
}

pub trait StreamAlgorithm: Debug + Send + Sync {
    /// Takes the next `rows` rows. `times` are theirs, ascending, if the sampler uses time.
    fn push(&mut self, rows: u64, times: &[i64]);

    /// The current sample. Its order is random.
    fn sample(&self, generator: &mut Generator) -> Vec<Held>;

    /// How many rows [`Self::for_each_held`] visits.
    fn held(&self) -> usize;

    fn for_each_held(&mut self, visit: &mut dyn FnMut(&mut Held));

    /// Visits the rows that have no slot yet, in the same order each time.
    fn for_each_new(&mut self, visit: &mut dyn FnMut(&mut Held)) {
        self.for_each_held(&mut |row| {
            if row.is_new() {
                visit(row);
            }
        });
    }
}
