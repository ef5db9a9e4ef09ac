//! Mergeable summaries of Arrow columns. `update` is a site's work, `state` is its message, and
//! `merge` is the coordinator's work. SQL, stored states and live protocols all run this code.

use std::fmt::Debug;

use datafusion::arrow::array::{ArrayRef, BooleanArray};
use datafusion::common::Result;

pub(crate) mod candidate;
pub(crate) mod design;
pub(crate) mod estimates;
pub(crate) mod format;
pub(crate) mod items;
pub(crate) mod merge;
mod offered;
pub(crate) mod or_count;
pub(crate) mod overlap;
pub(crate) mod readings;
pub(crate) mod reservoirs;
pub(crate) mod rows;
pub(crate) mod samples;
pub(crate) mod spec;
mod stage;
pub(crate) mod stored;

/// The group of each row in a batch.
#[derive(Clone, Copy, Debug)]
pub enum Groups<'a> {
    One,
    Each { indices: &'a [usize], total: usize },
}

impl Groups<'_> {
    #[inline(always)]
    pub fn of(self, row: usize) -> usize {
        match self {
            Self::One => 0,
            Self::Each { indices, .. } => indices[row],
        }
    }

    pub fn total(self) -> usize {
        match self {
            Self::One => 1,
            Self::Each { total, .. } => total,
        }
    }
}

/// A summary for each of many groups. Reading one leaves it as it was.
pub trait Sketch: Debug + Send + Sync {
    /// Takes a batch of the function's arguments.
    fn update(
        &mut self,
        arguments: &[ArrayRef],
        groups: Groups,
        filter: Option<&BooleanArray>,
    ) -> Result<()>;
    /// Takes what [`Self::state`] gave elsewhere.
    fn merge(&mut self, states: &[ArrayRef], groups: Groups) -> Result<()>;
    /// The partial states of the first `groups`.
    fn state(&mut self, groups: usize) -> Result<Vec<ArrayRef>>;
    /// The function's results for the first `groups`.
    fn result(&mut self, groups: usize) -> Result<ArrayRef>;
    /// Drops the first `groups`, and renumbers the rest from 0.
    fn forget(&mut self, groups: usize) -> Result<()>;
    /// An independent copy.
    fn fork(&mut self) -> Result<Box<dyn Sketch>>;
    /// The bytes held, in constant time.
    fn size(&self) -> usize;
}
