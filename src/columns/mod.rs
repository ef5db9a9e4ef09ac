//! Reading Arrow columns as hashes, weights, times and positions, and keeping values.

pub(crate) mod batches;
pub(crate) mod hash;
pub(crate) mod layout;
pub(crate) mod numbers;
pub(crate) mod packed;
pub(crate) mod store;
pub(crate) mod times;
pub(crate) mod widening;
