//! Gives a column's values that can be in a distinct sample, mostly from its dictionaries.
//!
//! Where every row of a chunk uses the dictionary, only an entry can pass the threshold. A writer
//! may store entries that no row uses, so each newcomer is confirmed in the data pages.

use std::collections::BinaryHeap;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, BooleanArray, UInt64Array};
use datafusion::arrow::compute::filter;
use datafusion::common::Result;
use futures::{StreamExt, TryFutureExt, TryStreamExt, stream};
use hashbrown::HashSet;
use parking_lot::Mutex;

use super::blocks::Columns;
use super::picker::Picks;
use super::rows::{PlacedRows, batch_of};
use super::stretch::Stretch;
use crate::columns::hash::hash_column;
use crate::parquet::file::OpenFile;
use crate::sampler::masks;

/// One distinct sample of the column.
#[derive(Clone, Copy, Debug)]
pub struct DistinctDraw {
    pub seed: u64,
    pub keep: usize,
}

/// The `keep` lowest hashes of the values that have been given, held twice over.
#[derive(Default)]
struct Lowest {
    set: HashSet<u64>,
    heap: BinaryHeap<u64>,
}

impl Lowest {
    fn add(&mut self, hash: u64, keep: usize) {
        if self.set.insert(hash) {
            self.heap.push(hash);
        }
        if self.heap.len() > keep
            && let Some(highest) = self.heap.pop()
        {
            self.set.remove(&highest);
        }
    }
}

pub struct Given {
    draws: Vec<(DistinctDraw, Mutex<Lowest>)>,
    /// Whether any row group is confirmed. The others wait for the first, or each would read its
    /// data pages to confirm the same values.
    has_begun: tokio::sync::Mutex<bool>,
}

impl Given {
    pub fn new(draws: &[DistinctDraw]) -> Self {
        Self {
            draws: draws.iter().map(|draw| (*draw, Mutex::default())).collect(),
            has_begun: false.into(),
        }
    }

    /// A flag for each value that could enter a sample, and has not been given.
    fn newcomers(&self, values: &dyn Array) -> Result<Vec<bool>> {
        let mut flags = vec![false; values.len()];
        for (draw, given) in &self.draws {
            let (hashes, given) = (hash_column(values, draw.seed)?, given.lock());
            let bound = given
                .heap
                .peek()
                .copied()
                .filter(|_| given.heap.len() >= draw.keep)
                .unwrap_or(u64::MAX);
            masks::for_each_row(&masks::within(&hashes, bound), |row| {
                flags[row] |= !given.set.contains(&hashes[row])
            });
        }
        Ok(flags)
    }

    fn add(&self, values: &dyn Array) -> Result<()> {
        for (draw, given) in &self.draws {
            let (hashes, mut given) = (hash_column(values, draw.seed)?, given.lock());
            hashes.into_iter().for_each(|hash| given.add(hash, draw.keep));
        }
        Ok(())
    }

    /// The newcomers that a row group's rows really hold.
    async fn confirmed(
        &self,
        file: &Arc<OpenFile>,
        column: usize,
        group: usize,
        entries: ArrayRef,
    ) -> Result<ArrayRef> {
        let mut has_begun = self.has_begun.lock().await;
        let _first = (!std::mem::replace(&mut *has_begun, true)).then_some(has_begun);
        let newcomers = self.newcomers(&entries)?;
        if !newcomers.contains(&true) {
            return Ok(entries.slice(0, 0));
        }
        let unused = file.clear_used(column, group, newcomers.clone()).await?;
        let used: BooleanArray =
            newcomers.into_iter().zip(unused).map(|(new, unused)| new && !unused).collect();
        let values = filter(&entries, &used)?;
        self.add(&values).map(|()| values)
    }

    /// The values come with no places.
    pub fn read(self: Arc<Self>, stretch: Stretch, columns: Columns) -> Picks {
        let rows = async move {
            let (column, mut slices, mut given) = (columns.indices[0], stretch.whole(), vec![]);
            let schema = Arc::new(stretch.reader.stored.schema().project(&columns.indices)?);
            // Whatever goes wrong here, the row groups are read in full, which reports it if it is real.
            if let Ok(file) = stretch.open().await
                && let Ok(Some((entries, sizes))) =
                    file.dictionaries(column, &stretch.row_groups()).await
            {
                let mut start = 0;
                for (group, size) in sizes {
                    if let Ok(values) =
                        self.confirmed(file, column, group, entries.slice(start, size)).await
                    {
                        slices.retain(|slice| slice.block.row_group != Some(group));
                        let places = UInt64Array::from_value(0, values.len());
                        given.push(
                            batch_of(Arc::clone(&schema), vec![values], places.len())
                                .map(|batch| PlacedRows { batch, places }),
                        );
                    }
                    start += size;
                }
            }
            Ok(stream::iter(given).chain(stretch.read_slices(&columns, slices)))
        };
        rows.try_flatten_stream().map_ok(|rows| (rows, None)).boxed()
    }
}
