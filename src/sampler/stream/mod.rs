//! Samplers of an ordered stream that take a minibatch without visiting its rows, after
//! Braverman, Ostrovsky and Zaniolo, "Succinct Sampling on Streams", and Tangwongsan and
//! Tirthapura, "Parallel Streaming Random Sampling".

use std::fmt::Debug;

use self::words::{WordReader, WordWriter};
use super::random::Generator;

pub(crate) mod any_window;
mod cover;
pub(crate) mod last_rows;
pub(crate) mod row_count;
pub(crate) mod time_window;
pub(crate) mod whole;
pub(crate) mod words;

pub use words::HeldRow;

/// A sampler of an ordered stream, which deals in row numbers and leaves the rows' data to its
/// caller.
pub trait StreamAlgorithm: Debug + Send + Sync {
    /// Takes the next `rows` rows. `times` are theirs, ascending, if the sampler uses time.
    fn push(&mut self, rows: u64, times: &[i64]);

    /// The current sample. Its order is random.
    fn sample(&self, generator: &mut Generator) -> Vec<HeldRow>;

    /// How many rows [`Self::for_each_held`] visits.
    fn held(&self) -> usize;

    fn for_each_held(&mut self, visit: &mut dyn FnMut(&mut HeldRow));

    /// Writes all that its options and its count of rows do not already say.
    fn save(&self, to: &mut WordWriter);

    /// Restores a new sampler to what it was after `seen` rows. `None` if no stream could have led
    /// to these words.
    fn load(&mut self, from: &mut WordReader, seen: u64) -> Option<()>;

    /// Visits the rows that have no slot yet, in the same order each time.
    fn for_each_new(&mut self, visit: &mut dyn FnMut(&mut HeldRow)) {
        self.for_each_held(&mut |row| {
            if row.is_new() {
                visit(row);
            }
        });
    }
}
