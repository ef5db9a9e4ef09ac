//! The first stage of a sample: which rows win, decided from as few columns as will do.
//!
//! | chooser | chooses | reads |
//! | --- | --- | --- |
//! | [`Uniform`], [`Coin`] | by counts alone | nothing |
//! | [`priority`] | the rows of lowest priority | the filters' and weights' columns, of some rows |
//! | [`unit`] | the rows of some units | the units' columns, where statistics allow a key |
//! | [`distinct`] | the values of lowest hash | dictionaries |
//! | [`recent`] | the blocks that a window can reach | the newest rows |
//! | [`quota`] | by rank within each stratum | the deciding columns, up to a few times |
//!
//! Each but the last is a [`Chooser`], which gives a [`Selection`] to fetch. Those that read may
//! choose more rows than win: the plan above is the one that would sample the whole table, so it is
//! enough that every winner is among them. A quota, or an aggregate over strata, is a plan of its
//! own, whose row numbers reach the second stage as [`Chooser::Listed`]. [`cost`] says whether two
//! stages pay.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;

pub(crate) mod cost;
pub(crate) mod distinct;
mod leaders;
pub(crate) mod priority;
mod probe;
pub(crate) mod quota;
pub(crate) mod ranking;
pub(crate) mod recent;
pub(crate) mod selection;
pub(crate) mod unit;

use crate::sampler::row_numbers::{Coin, Tosses, uniform_rows};
use crate::table::read_task::{ReadTask, TableReader};
use crate::table::{Block, Columns};
use selection::Selection;

/// A uniform sample of the row numbers below `rows`.
#[derive(Clone, Copy, Debug)]
pub struct Uniform {
    pub rows: u64,
    pub size: usize,
    pub with_replacement: bool,
    pub seed: u64,
}

impl Uniform {
    pub fn selection(&self) -> Selection {
        uniform_rows(self.rows, self.size, self.with_replacement, self.seed).into()
    }
}

/// A way to choose rows of a table.
#[derive(Clone, Debug)]
pub enum Chooser {
    All,
    Coin(Coin),
    Uniform(Uniform),
    Priority(Arc<priority::Search>),
    Recent(Arc<recent::Recent>),
    Distinct(Vec<distinct::DistinctCall>),
    /// The rows of the units whose keys another plan gives.
    Unit(Arc<unit::Units>),
    /// The rows whose numbers another plan gives, in any order and any partition.
    Listed,
}

/// What a [`Chooser`] has chosen.
#[derive(Debug)]
pub struct Choice {
    /// Those that may hold a chosen row.
    pub blocks: Vec<Block>,
    pub selection: Selection,
    /// How a search went, for `EXPLAIN ANALYZE`.
    pub report: Option<priority::SearchReport>,
}

impl Chooser {
    /// Chooses among the rows of `tasks`, of which the query needs the `wanted` columns.
    ///
    /// `given` is the other plan's output. Its first column has the keys or the row numbers, and
    /// the rest are carried along with the rows.
    pub async fn choose(
        &self,
        reader: Arc<TableReader>,
        tasks: Vec<ReadTask>,
        wanted: &Columns,
        given: &RecordBatch,
    ) -> Result<Choice> {
        let mut blocks = tasks.iter().flat_map(|task| task.blocks.iter().copied()).collect();
        let mut report = None;
        let selection = match self {
            Self::All => Selection::All,
            Self::Coin(coin) => Selection::Coin(Tosses::new(*coin)),
            Self::Uniform(uniform) => uniform.selection(),
            Self::Priority(search) => {
                let (rows, how) = Arc::clone(search).run(reader, tasks, wanted).await?;
                report = Some(how);
                rows.map_or(Selection::All, Selection::from)
            }
            Self::Recent(recent) => {
                blocks = recent.reachable(reader, blocks).await?;
                Selection::All
            }
            Self::Distinct(calls) => Selection::NewValues(distinct::SeenValues::new(calls)),
            Self::Unit(units) => unit::UnitFilter::selection(Arc::clone(units), given)?,
            Self::Listed => Selection::listed(given)?,
        };
        Ok(Choice { blocks, selection, report })
    }
}

impl fmt::Display for Chooser {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::All => write!(f, "all"),
            Self::Coin(coin) => {
                write!(f, "each run of {} with chance {}", coin.block_rows, coin.chance)
            }
            Self::Uniform(Uniform { rows, size, .. }) => write!(f, "{size} drawn from {rows}"),
            Self::Priority(_) => write!(f, "those that can win"),
            Self::Recent(_) => write!(f, "those that can be recent"),
            Self::Distinct(_) => write!(f, "the values that can win"),
            Self::Unit(_) => write!(f, "those with the keys of the input"),
            Self::Listed => write!(f, "those of the input"),
        }
    }
}
