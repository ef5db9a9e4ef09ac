//! Puts a sample's rows in random order, and keeps that order on its way to the result.
//!
//! DataFusion spreads a single partition over all cores below a filter or a projection, and then
//! merges them as they come. It leaves a plan alone that has a partition for each core already. So
//! this has that many, and gives all its rows in the first. As for a [fetch](super::fetch), the last
//! input tells a partition whether it is that one.

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, RecordBatch, UInt64Array};
use datafusion::arrow::datatypes::UInt64Type;
use datafusion::common::Result;
use datafusion::physical_expr::Distribution;
use datafusion::physical_plan::execute_stream;
use datafusion::physical_plan::metrics::SpillMetrics;
use futures::{StreamExt, TryStreamExt, stream};

use super::key_sort::{KeySort, keys_of};
use super::node::{Facts, Operator, Partition, Plan};
use crate::columns::batches::batch_of;
use crate::sampler::random::{derive, fresh_draws};
use crate::table::Batches;

/// What the last column of a [`Shuffle`]'s rows holds.
#[derive(Clone, Copy, Debug, PartialEq, prost::Enumeration)]
pub enum ShuffleKeys {
    /// Nothing yet: each row gets a fresh key.
    Fresh = 0,
    /// A hash that no other row has.
    Distinct = 1,
    /// A hash that copies of a row share. A first sort brings those together to be counted.
    Shared = 2,
}

/// The operator that orders its first input by its last column, and drops that.
#[derive(Clone, Debug)]
pub struct Shuffle(pub ShuffleKeys);

fn with_keys(batch: RecordBatch, keys: Vec<u64>) -> Result<RecordBatch> {
    let (schema, mut columns, rows) = batch.into_parts();
    columns.pop();
    columns.push(Arc::new(UInt64Array::from(keys)));
    batch_of(schema, columns, rows)
}

/// Gives each of the sorted rows that share a key one of its own.
fn told_apart(rows: Batches) -> Batches {
    let (mut last, mut copies) = (None, 0);
    let rekeyed = move |batch: Result<RecordBatch>| {
        let own = |key: &u64| {
            copies = if last.replace(*key) == Some(*key) { copies + 1 } else { 0 };
            derive(*key, copies)
        };
        let batch = batch?;
        let keys = keys_of(&batch).iter().map(own).collect();
        with_keys(batch, keys)
    };
    rows.map(rekeyed).boxed()
}

impl Operator for Shuffle {
    type State = ();
    const NAME: &'static str = "ShuffleRowsExec";
    const IS_BLOCKING: bool = true;

    fn facts(&self, _: &()) -> Facts {
        vec![("keys", format!("{:?}", self.0).to_lowercase())]
    }

    fn distribution(&self, index: usize, _: &[Plan]) -> Distribution {
        if index == 0 {
            Distribution::SinglePartition
        } else {
            Distribution::UnspecifiedDistribution
        }
    }

    async fn run(partition: Partition<Self>) -> Result<Batches> {
        let shards: Vec<_> = partition.input()?.try_collect().await?;
        if !shards
            .iter()
            .any(|own| own.column(0).as_primitive::<UInt64Type>().values().contains(&0))
        {
            return Ok(stream::empty().boxed());
        }
        let Partition { node, number, context } = partition;
        let rows = execute_stream(Arc::clone(&node.inputs[0]), Arc::clone(&context))?;
        let sort = KeySort::new(rows.schema(), context, SpillMetrics::new(&node.metrics, number));
        let fresh = |batch: Result<RecordBatch>| {
            batch.and_then(|batch| {
                let keys = fresh_draws(batch.num_rows());
                with_keys(batch, keys)
            })
        };
        let rows = match node.operator.0 {
            ShuffleKeys::Fresh => rows.map(fresh).boxed(),
            ShuffleKeys::Distinct => rows.boxed(),
            ShuffleKeys::Shared => told_apart(sort.sort(rows.boxed())),
        };
        let kept: Vec<_> = (0..node.schema_ref().fields().len()).collect();
        Ok(sort.sort(rows).map(move |batch| Ok(batch?.project(&kept)?)).boxed())
    }
}
