//! What a scan of places is to read.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;

use super::blocks::{Columns, Stored};
use super::dictionaries::DistinctDraw;
use super::keys::Units;
use super::recent::Recent;
use super::search::Search;
use crate::sampler::places::Coin;

#[derive(Clone, Debug)]
pub enum Pick {
    All,
    Coin(Coin),
    /// A uniform sample of the places below `rows`.
    Drawn {
        rows: u64,
        size: usize,
        with_replacement: bool,
        seed: u64,
    },
    /// The places that the input gives, in any order and any partition.
    Listed,
    /// The rows that win these draws, and maybe others.
    Searched(Arc<Search>),
    /// The rows in a window, and maybe others.
    Recent(Arc<Recent>),
    /// The rows of the units whose keys the input gives, each beside the number of a share.
    Keyed(Arc<Units>),
    /// Of one column, the values that win these draws, and maybe others.
    Distinct(Vec<DistinctDraw>),
}

/// Where an output column comes from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Source {
    /// One of the columns that are read, by its position among them.
    Read(usize),
    Place,
    Probability,
}

#[derive(Clone, Debug)]
pub struct PlacedScan {
    pub stored: Arc<Stored>,
    pub pick: Pick,
    pub read: Columns,
    pub output: Vec<Source>,
    pub schema: SchemaRef,
    /// The numbers of the shares that the work is dealt into, unless the input lists the places.
    pub shares: Vec<u64>,
    /// If not, every block is read whole and the picked rows are taken from it.
    pub skips: bool,
    /// Whether one process reads all the shares, and so can search for them all at once.
    pub is_alone: bool,
}
