//! Chooses a column's values that can be in a distinct sample, mostly from its dictionaries.
//!
//! Where every row of a block uses the dictionary, only an entry can pass the threshold. A writer
//! may store entries that no row uses, so each new one is confirmed in the rows.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, UInt64Array};
use datafusion::arrow::compute::filter;
use datafusion::common::Result;
use futures::{StreamExt, stream};
use hashbrown::HashSet;
use parking_lot::Mutex;

use crate::columns::batches::batch_of;
use crate::columns::hash::hash_column;
use crate::sampler::masks;
use crate::sampler::top_k::TopK;
use crate::table::read_task::ReadTask;
use crate::table::rows::{NumberedRows, RowStream};
use crate::table::{Block, Columns, Fragment};

/// One distinct sample of the column, which the `keep` lowest hashes under `seed` decide.
#[derive(Clone, Copy, Debug)]
pub struct DistinctCall {
    pub seed: u64,
    pub keep: usize,
}

/// The hashes that one call has been given, and the lowest of those.
type GivenHashes = (HashSet<u64>, TopK<()>);

/// The values that have been given to the aggregates so far.
#[derive(Debug)]
pub struct SeenValues {
    /// Each call's seed, and what it has been given.
    calls: Vec<(u64, Mutex<GivenHashes>)>,
    /// Whether a block has begun to confirm its entries. The others wait for that first one, or
    /// each would read its rows to confirm the same values.
    has_begun: tokio::sync::Mutex<bool>,
}

impl SeenValues {
    pub fn new(calls: &[DistinctCall]) -> Arc<Self> {
        let state =
            |call: &DistinctCall| (call.seed, Mutex::new((HashSet::new(), TopK::new(call.keep))));
        Arc::new(Self { calls: calls.iter().map(state).collect(), has_begun: false.into() })
    }

    /// A flag for each value that could enter a sample, and has not been given.
    fn new_among(&self, values: &dyn Array) -> Result<Vec<bool>> {
        let mut flags = vec![false; values.len()];
        for (seed, state) in &self.calls {
            let (hashes, (seen, lowest)) = (hash_column(values, *seed)?, &*state.lock());
            let within = masks::within(&hashes, lowest.bound());
            masks::for_each_row(&within, |row| flags[row] |= !seen.contains(&hashes[row]));
        }
        Ok(flags)
    }

    /// The new entries of a block's dictionary that its rows really hold.
    async fn confirm(
        &self,
        fragment: &dyn Fragment,
        column: usize,
        block: usize,
        entries: ArrayRef,
    ) -> Result<ArrayRef> {
        let mut has_begun = self.has_begun.lock().await;
        let _first = (!std::mem::replace(&mut *has_begun, true)).then_some(has_begun);
        let new = self.new_among(&entries)?;
        if !new.contains(&true) {
            return Ok(entries.slice(0, 0));
        }
        let values = filter(&entries, &fragment.used_entries(column, block, &new).await?)?;
        for (seed, state) in &self.calls {
            let (hashes, (seen, lowest)) = (hash_column(&values, *seed)?, &mut *state.lock());
            lowest.extend(
                hashes.into_iter().filter(|hash| seen.insert(*hash)).map(|hash| (hash, ())),
            );
            *seen = lowest.prune().iter().map(|(hash, ())| *hash).collect();
        }
        Ok(values)
    }

    /// Values from dictionaries all come with the row number 0.
    pub(super) async fn read(
        self: Arc<Self>,
        task: ReadTask,
        columns: Columns,
    ) -> Result<RowStream> {
        let (column, mut unread, mut given) = (columns.indices[0], task.blocks.to_vec(), vec![]);
        let schema = Arc::new(task.reader.table.scan.schema().project(&columns.indices)?);
        // Whatever goes wrong here, the blocks are read in full, which reports it if it is real.
        if let Ok(fragment) = task.open().await {
            for (index, entries) in
                fragment.dictionaries(column, &task.blocks).await.unwrap_or_default()
            {
                let Ok(values) = self.confirm(&**fragment, column, index, entries).await else {
                    continue;
                };
                unread.retain(|block| block.index != index);
                let numbers = UInt64Array::from_value(0, values.len());
                let batch = batch_of(Arc::clone(&schema), vec![values], numbers.len());
                given.push(batch.map(|batch| NumberedRows::new(batch, numbers)));
            }
        }
        let rest = task.read_slices(&columns, unread.iter().map(Block::whole).collect());
        Ok(stream::iter(given).chain(rest).boxed())
    }
}
