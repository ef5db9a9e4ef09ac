//! Runs a [`Chooser`] over a table, and then reads the chosen rows.
//!
//! The table's read tasks are dealt into shards, and the last input tells each partition which
//! shards are its own. The partition's number would not do. Ballista gives a task some partitions
//! of the leaves that it knows, renumbered from 0, and would run any other leaf whole in every
//! task.
//!
//! | chooser | inputs |
//! | --- | --- |
//! | [`Chooser::Listed`] | the row numbers, with no shards |
//! | [`Chooser::Unit`] | the keys, and the shards |
//! | any other | the shards |

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Weak};

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, UInt64Array};
use datafusion::arrow::compute::concat_batches;
use datafusion::arrow::datatypes::{DataType, Field, Schema, UInt64Type};
use datafusion::common::Result;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::logical_expr::Operator::Divide;
use datafusion::physical_expr::expressions::{BinaryExpr, Column, lit};
use datafusion::physical_expr::{Distribution, conjunction_opt};
use datafusion::physical_plan::execute_stream;
use datafusion::physical_plan::metrics::Count;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::node::{Facts, Once, Operator, Partition, Plan};
use crate::choose::selection::Selection;
use crate::choose::{Choice, Chooser};
use crate::columns::batches::batch_of;
use crate::table::read_task::{
    AHEAD, FAR_AHEAD, ReadContext, ReadTask, TableReader, WholeReads, Workers,
};
use crate::table::rows::{NumberedRows, RowStream};
use crate::table::{Batches, Block, Columns, RowExpr, Table};

pub const SHARD: &str = "shard";
/// What `EXPLAIN ANALYZE` calls the columns that were not read sparsely.
pub const READ_WHOLE: &str = "read whole";

/// One partition for each shard, holding its number.
pub fn shard_numbers(shards: &[u64]) -> Result<Plan> {
    let schema = Arc::new(Schema::new(vec![Field::new(SHARD, DataType::UInt64, false)]));
    let partition = |shard: &u64| {
        Ok(vec![batch_of(Arc::clone(&schema), vec![Arc::new(UInt64Array::from(vec![*shard]))], 1)?])
    };
    let partitions = shards.iter().map(partition).collect::<Result<Vec<_>>>()?;
    Ok(MemorySourceConfig::try_new_exec(&partitions, schema, None)?)
}

/// The operator that reads the chosen rows of a table.
#[derive(Clone)]
pub struct Fetch {
    pub table: Arc<Table>,
    pub chooser: Chooser,
    pub read: Columns,
    /// Positions among the columns that are read, then the row number, then those that are carried.
    pub output: Vec<usize>,
    pub shards: Vec<u64>,
    /// If not, every block is read whole and the chosen rows are taken from it.
    pub skips: bool,
    /// Whether one process reads all the shards, and so can choose for them all at once.
    pub is_alone: bool,
}

/// What the partitions of one [`Fetch`] share.
#[derive(Default)]
pub struct FetchState {
    keys: Once<RecordBatch>,
    choice: Once<Choice>,
    shards_read: AtomicUsize,
    /// The rows that have been read or passed over. A search counts some more than once.
    pub rows_covered: Count,
    whole_reads: Arc<WholeReads>,
    /// Weak, so that their buffers go when the reading ends.
    workers: Mutex<Weak<Workers>>,
}

async fn in_one_batch(batches: SendableRecordBatchStream) -> Result<RecordBatch> {
    Ok(concat_batches(&batches.schema(), &batches.try_collect::<Vec<_>>().await?)?)
}

impl Partition<Fetch> {
    /// The tasks of these `shards`, or of all, and their reader.
    fn tasks(
        &self,
        blocks: &[Block],
        shards: Option<&[u64]>,
        pruning: Option<RowExpr>,
    ) -> (Arc<TableReader>, Vec<ReadTask>) {
        let (fetch, state) = (&self.node.operator, &self.node.state);
        let mut shared = state.workers.lock();
        let workers = shared.upgrade().unwrap_or_else(|| Workers::new(&self.context));
        *shared = Arc::downgrade(&workers);
        let context = ReadContext {
            context: Arc::clone(&self.context),
            workers,
            bytes_read: self.counter("bytes_scanned"),
            rows_covered: state.rows_covered.clone(),
            whole_reads: Arc::clone(&state.whole_reads),
        };
        let reader = TableReader::new(Arc::clone(&fetch.table), context, pruning);
        let tasks = reader.tasks(blocks, &fetch.read, fetch.shards.len()).into_iter();
        let dealt = tasks.zip(fetch.shards.iter().cycle());
        let own = dealt.filter(|(_, shard)| shards.is_none_or(|own| own.contains(shard)));
        (reader, own.map(|(task, _)| task).collect())
    }

    /// The first stage, for these `shards` or for all.
    async fn choose(self, shards: Option<Vec<u64>>, given: RecordBatch) -> Result<Choice> {
        let Fetch { table, chooser, read, skips, .. } = &self.node.operator;
        let (reader, tasks) = self.tasks(&table.blocks, shards.as_deref(), table.pruning.clone());
        let mut choice = chooser.choose(reader, tasks, read, &given).await?;
        choice.blocks.retain(|block| !skips || choice.selection.may_hold_rows_of(block));
        if let Some(report) = choice.report {
            self.counter("rows_probed").add(report.probed_rows);
            self.counter("rows_scanned_to_decide").add(report.scanned_rows);
        }
        Ok(choice)
    }

    /// The second stage, for these `shards` or for all.
    fn fetch(&self, blocks: &[Block], selection: Selection, shards: Option<&[u64]>) -> RowStream {
        let Fetch { table, read, skips, .. } = self.node.operator.clone();
        let own = table.pruning.clone();
        // Sparse reads mostly wait, so the next ones are begun meanwhile.
        let (pruning, looks_ahead) = match &selection {
            Selection::All => (own, false),
            Selection::Coin(_) => (own, skips),
            Selection::Listed(_) => (None, skips),
            Selection::Units(keys) => {
                (conjunction_opt(own.into_iter().chain(keys.pruning())), !table.is_local())
            }
            Selection::NewValues(_) => (own, !table.is_local()),
        };
        let is_far = !table.is_local() && selection.is_sparse(table.rows().unwrap_or(0));
        let ahead = usize::from(looks_ahead) * if is_far { FAR_AHEAD } else { AHEAD };
        let (reader, tasks) = self.tasks(blocks, shards, pruning);
        let reads =
            stream::iter(tasks).map(move |task| selection.clone().read(task, read.clone(), skips));
        reader.in_order(reads.boxed(), ahead)
    }

    async fn rows(self) -> Result<RowStream> {
        let (Fetch { chooser, is_alone, .. }, state) = (&self.node.operator, &self.node.state);
        let mut given = in_one_batch(self.input()?).await?;
        let shards = given.column(0).as_primitive::<UInt64Type>().values().clone();
        if let [keys, _] = &self.node.inputs[..] {
            let (keys, context) = (Arc::clone(keys), Arc::clone(&self.context));
            let keys = async move { in_one_batch(execute_stream(keys, context)?).await };
            given = RecordBatch::clone(&*state.keys.get(keys).await?);
        }
        // On a cluster no task knows what another finds, so each chooses among its own shards.
        let is_listed = matches!(chooser, Chooser::Listed);
        if is_listed || !is_alone {
            let choice = self.clone().choose((!is_listed).then(|| shards.to_vec()), given).await?;
            return Ok(self.fetch(&choice.blocks, choice.selection, None));
        }
        let choice = state.choice.get(self.clone().choose(None, given)).await?;
        let rows = self.fetch(&choice.blocks, choice.selection.clone(), Some(&shards));
        let lost = async move {
            let read = self.node.state.shards_read.fetch_add(shards.len(), Ordering::AcqRel)
                + shards.len();
            let is_last = !shards.is_empty() && read == self.node.operator.shards.len();
            let lost = match &choice.selection {
                Selection::Units(keys) if is_last => keys.lost_rows(),
                _ => None,
            };
            stream::iter(lost.map(|lost| self.fetch(&choice.blocks, lost, None))).flatten()
        };
        Ok(rows.chain(lost.flatten_stream()).boxed())
    }
}

impl Operator for Fetch {
    type State = FetchState;
    const NAME: &'static str = "FetchExec";
    const IS_BLOCKING: bool = false;

    fn facts(&self, state: &FetchState) -> Facts {
        let (table, schema) = (&self.table, self.table.scan.schema());
        let names = |columns: &mut dyn Iterator<Item = &usize>| {
            let names: Vec<_> = columns.map(|index| &schema.field(*index).name()[..]).collect();
            format!("[{}]", names.join(", "))
        };
        let format = table.scans().next().map_or("memory", |config| config.file_source.file_type());
        let mut facts = vec![
            ("rows", self.chooser.to_string()),
            ("format", format.into()),
            ("blocks", table.blocks.len().to_string()),
            ("projection", names(&mut self.read.indices.iter())),
        ];
        facts.extend(table.pruning.as_ref().map(|filter| ("pruning", filter.to_string())));
        let report = state.choice.peek().and_then(|choice| choice.report);
        facts.extend(report.map(|report| ("found by", report.found_by.into())));
        let is_stored = |column: &&usize| {
            table
                .scans()
                .any(|own| own.file_schema().index_of(schema.field(**column).name()).is_ok())
        };
        for (reason, columns) in
            state.whole_reads.by_reason().into_iter().filter(|_| table.format.can_skip())
        {
            let mut columns = columns.iter().filter(is_stored).peekable();
            if columns.peek().is_some() {
                facts.push((READ_WHOLE, format!("{} since {reason}", names(&mut columns))));
            }
        }
        facts
    }

    fn distribution(&self, index: usize, inputs: &[Plan]) -> Distribution {
        match self.chooser {
            Chooser::Unit(_) if index == 0 => Distribution::SinglePartition,
            // Any distribution is correct. This one sends most blocks' rows to a single partition.
            Chooser::Listed => {
                let span = lit(self.table.block_lengths().max().unwrap_or(1).saturating_mul(4));
                let number = Arc::new(Column::new(inputs[0].schema().field(0).name(), 0));
                Distribution::KeyPartitioned(vec![Arc::new(BinaryExpr::new(number, Divide, span))])
            }
            _ => Distribution::UnspecifiedDistribution,
        }
    }

    /// A join then builds its hash table of the smaller side.
    fn expected_rows(&self) -> Option<usize> {
        self.table.rows().filter(|_| matches!(self.chooser, Chooser::All)).map(|rows| rows as usize)
    }

    async fn run(partition: Partition<Self>) -> Result<Batches> {
        let (schema, output) =
            (Arc::clone(partition.node.schema_ref()), partition.node.operator.output.clone());
        let most = partition.context.session_config().batch_size();
        let batches = partition.rows().await?.try_filter(|rows| std::future::ready(rows.len() > 0));
        let batches = batches.map(move |rows| {
            let NumberedRows { batch, numbers, carried } = rows?;
            let count = numbers.len();
            let all = [batch.columns(), &[Arc::new(numbers) as ArrayRef], &carried].concat();
            let columns = output.iter().map(|index| Arc::clone(&all[*index])).collect();
            let batch = batch_of(Arc::clone(&schema), columns, count)?;
            let slice = move |start| Ok(batch.slice(start, most.min(count - start)));
            Result::<_>::Ok(stream::iter((0..count).step_by(most).map(slice)))
        });
        Ok(batches.try_flatten().boxed())
    }
}
