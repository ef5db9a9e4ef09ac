//! Chooses the blocks that are not too old for a window whose rows must pass a filter.
//!
//! Statistics cannot tell which row is the latest to pass. But any row that passes shows that the
//! window ends no earlier, so this looks for one in the newest blocks.

use std::cmp::Reverse;
use std::sync::Arc;

use datafusion::common::Result;
use futures::TryStreamExt;

use crate::columns::times::read_times;
use crate::sampler::prune::window_start;
use crate::table::read_task::TableReader;
use crate::table::rows::NumberedRows;
use crate::table::{Block, Columns, RowExpr};

/// The search reads at most a sixteenth of the table's rows.
const ROWS_PER_TRY: u64 = 16;

/// A window of `ticks` that ends at the latest `time` of the rows that pass the `filters`.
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
    fn latest_of(&self, rows: NumberedRows) -> Result<Option<i64>> {
        let mut live = None;
        let times = read_times(&rows.passing(&self.filters)?.evaluate(&self.time)?, &mut live)?;
        let is_live = |row: &usize| live.as_ref().is_none_or(|live| live.is_valid(*row));
        Ok((0..times.len()).filter(is_live).map(|row| times[row]).max())
    }

    /// Those of `blocks` that the window can reach.
    pub async fn reachable(
        &self,
        reader: Arc<TableReader>,
        mut blocks: Vec<Block>,
    ) -> Result<Vec<Block>> {
        let latest = |block: &Block| self.latest[reader.table.position_of(block)];
        let mut newest_first = blocks.clone();
        newest_first.retain(|block| latest(block) < i64::MAX);
        newest_first.sort_by_key(|block| Reverse(latest(block)));
        let mut tries = blocks.iter().filter_map(|block| block.rows).sum::<u64>() / ROWS_PER_TRY;
        'search: for block in newest_first {
            let task = reader.tasks(&[block], &self.deciding, 1).remove(0);
            let mut batches = task.read_slices(&self.deciding, task.slices().await?);
            while let Some(rows) = batches.try_next().await? {
                tries = tries.saturating_sub(rows.len() as u64);
                match self.latest_of(rows) {
                    Ok(None) if tries > 0 => continue,
                    Ok(Some(end)) => {
                        blocks.retain(|own| latest(own) >= window_start(end, self.ticks))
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
