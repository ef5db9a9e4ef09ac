//! Fractions, splits and sizes for each stratum: quotas that depend on the rows themselves.
//!
//! Each candidate gets a random key, and a stratum's parts are runs of its keys in order. For
//! `split_rows(t, {train: 0.8, test: 0.2}, strata => label)`:
//!
//! 1. A [`census`] of the [`keys`] counts each label's rows, and the [`rule`] turns a count into the
//!    rank at which `train` ends.
//! 2. [`cuts`] finds the key of that rank. It [`select`]s in a few passes, holding only the keys
//!    that are [`likely`] to be near it.
//! 3. The rows are read, and each is [`deal`]t to a part by comparing its key with its label's cut,
//!    unless a [`shortcut`] knows its part already.
//!
//! [`exec`] runs these. A source that cannot be read again goes through a spool.

mod census;
mod cuts;
mod deal;
pub(crate) mod exec;
pub(crate) mod keys;
mod likely;
mod passes;
pub(crate) mod rule;
mod select;
mod shortcut;
