//! Chooses by rank within each stratum: fractions, totals, budgets, splits, and sizes that depend
//! on the rows themselves.
//!
//! Each candidate gets a random key, and a stratum's parts are runs of its keys in order. For
//! `split_rows(t, {train: 0.8, test: 0.2}, strata => label)`:
//!
//! 1. A [`census`] of the [`candidates`] counts each label's rows, and an [`allotment`] turns a
//!    count into the rank at which `train` ends.
//! 2. [`cuts`] finds the key of that rank. It [`select`]s in a few passes, and holds only the keys
//!    that are [`near`] it.
//! 3. The rows are read, and [`assign`] compares each one's key with its label's cut.
//!
//! A budget's census finds its cut at once. A [`proportional`] sample and a [`balanced`] split of
//! units have no cuts, and are *listed* instead: each candidate's fate goes in a [`list`].
//!
//! What a pass learns of a stratum can be merged, so each partition counts by itself, and on a
//! cluster only those counts and the keys near a cut travel. That is why they are Protobuf
//! messages.

use std::hash::{BuildHasherDefault, Hasher};

use datafusion::common::Result;
use hashbrown::hash_map::Entry;

mod allotment;
pub(crate) mod assign;
pub(crate) mod balanced;
pub(crate) mod candidates;
pub(crate) mod cell_counts;
pub(crate) mod census;
pub(crate) mod cuts;
mod list;
pub(crate) mod near;
pub(crate) mod proportional;
pub(crate) mod rule;
mod select;

/// The hasher for keys that are hashes already.
#[derive(Default)]
pub struct IdentityHasher(u64);

impl Hasher for IdentityHasher {
    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|byte| self.0 = self.0.rotate_left(8) ^ u64::from(*byte));
    }

    #[inline]
    fn write_u64(&mut self, hash: u64) {
        self.0 = hash;
    }

    #[inline]
    fn finish(&self) -> u64 {
        self.0
    }
}

/// A value for each stratum, by the stratum's hash.
pub type ByStratum<T> = hashbrown::HashMap<u64, T, BuildHasherDefault<IdentityHasher>>;

/// What one partition has counted of one stratum.
pub trait Counts: prost::Message + Default + 'static {
    fn merge_counts(&mut self, other: Self) -> Result<()>;
}

pub fn merge_into<T: Counts>(
    all: &mut ByStratum<T>,
    more: impl IntoIterator<Item = (u64, T)>,
) -> Result<()> {
    more.into_iter().try_for_each(|(stratum, counts)| match all.entry(stratum) {
        Entry::Occupied(known) => known.into_mut().merge_counts(counts),
        Entry::Vacant(new) => Ok(_ = new.insert(counts)),
    })
}

/// One partition's pass over the candidates.
pub trait Pass: Send + 'static {
    fn count(&mut self, candidates: &candidates::Candidates) -> Result<()>;
    fn bytes(&self) -> usize;
}
