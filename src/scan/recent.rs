//! Rules out the blocks that are too old for a window whose rows must pass a filter.
//!
//! Statistics cannot tell which row is the latest to pass. But any row that passes shows that the
//! window ends no earlier, so this looks for one in the newest blocks.

use std::cmp::Reverse;
use std::sync::Arc;

use datafusion::common::Result;
use futures::TryStreamExt;

use super::blocks::{Block, Columns, RowExpr};
use super::rows::PlacedRows;
use super::stretch::Reader;
use crate::columns::times::read_times;
use crate::sampler::prune::window_start;

/// It gives up after one row in this many.
const ROWS_PER_TRY: u64 = 16;

#[derive(Clone, Debug)]
pub struct Recent {
    /// The columns that the filters and the time need.
    pub deciding: Columns,
    pub filters: Vec<RowExpr>,
    pub time: RowExpr,
    pub ticks: i128,
    /// Each block's latest time, or the greatest number if it must be read however old it is.
    pub latest: Vec<i64>,
}

impl Recent {
    fn latest_of(&self, rows: PlacedRows) -> Result<Option<i64>> {
        let mut live = None;
        let times = read_times(&rows.passing(&self.filters)?.evaluate(&self.time)?, &mut live)?;
        let is_live =
            |(row, _): &(usize, &i64)| live.as_ref().is_none_or(|live| live.is_valid(*row));
        Ok(times.iter().enumerate().filter(is_live).map(|(_, time)| *time).max())
    }

    /// Those of `blocks` that the window can reach.
    pub async fn run(
        self: Arc<Self>,
        reader: Arc<Reader>,
        mut blocks: Vec<Block>,
    ) -> Result<Vec<Block>> {
        let latest = |block: &Block| self.latest[reader.stored.index_of(block)];
        let mut newest_first: Vec<_> =
            blocks.iter().copied().filter(|block| latest(block) < i64::MAX).collect();
        newest_first.sort_by_key(|block| Reverse(latest(block)));
        let mut tries = blocks.iter().filter_map(|block| block.rows).sum::<u64>() / ROWS_PER_TRY;
        'search: for block in newest_first {
            let stretch = reader.stretches(&[block], &self.deciding, 1).remove(0);
            let mut batches = stretch.read_slices(&self.deciding, stretch.slices().await?);
            while let Some(rows) = batches.try_next().await? {
                tries = tries.saturating_sub(rows.len() as u64);
                match self.latest_of(rows) {
                    Ok(None) if tries > 0 => continue,
                    Ok(Some(time)) => {
                        blocks.retain(|block| latest(block) >= window_start(time, self.ticks))
                    }
                    // A bad row is for the plan above to report.
                    _ => {}
                }
                break 'search;
            }
        }
        reader.check_unchanged().await.map(|()| blocks)
    }
}
