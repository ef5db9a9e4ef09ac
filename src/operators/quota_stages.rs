//! The passes of a [quota](crate::choose::quota) as stages of a cluster, each of them parallel.
//!
//! ```text
//! candidates ─> Census ═> Cut ─┐
//!               candidates ─> Narrow ═> Settle ─┐
//!                                      rows ─> Assign
//! ```
//!
//! `═>` shuffles counts by their strata, and `─┐` sends every task the cuts so far. A cluster
//! cannot add a stage while it runs, so the last pass lists every key in its spans, which settles
//! them all. A listed design decides in one task, after a parallel count if it has units to balance.
//! A single process runs those stages too.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, LargeBinaryArray, RecordBatch, UInt64Array};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef, UInt64Type};
use datafusion::common::{Result, exec_datafusion_err};
use datafusion::execution::memory_pool::MemoryLimit;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::Distribution;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::execute_stream;
use datafusion::physical_plan::metrics::SpillMetrics;
use futures::{StreamExt, TryStreamExt, stream};

use super::key_sort::KeySort;
use super::node::{Facts, Node, Operator, Partition, Plan};
use super::quota::{reservation, room_for_keys, run_pass};
use crate::choose::quota::balanced::Balanced;
use crate::choose::quota::candidates::{CandidateReader, STRATUM};
use crate::choose::quota::cell_counts::CellCounts;
use crate::choose::quota::census::Census;
use crate::choose::quota::cuts::{Cuts, Narrowing};
use crate::choose::quota::proportional::{Proportional, listed_key};
use crate::choose::quota::rule::QuotaRule;
use crate::choose::quota::{ByStratum, Counts, Pass, merge_into};
use crate::columns::batches::batch_of;
use crate::parquet::files::on_thread;
use crate::table::Batches;

/// A stratum's census takes about a kilobyte.
const STRATA_PER_BATCH: usize = 1024;
const LONG_COUNTS: usize = 4096;

/// What one stage does. Each but `CountCells` gives a row for each stratum.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    /// Counts one task's candidates.
    Census,
    /// Adds up each stratum's counts, and finds the spans of keys that hold its cuts.
    Cut,
    /// Tallies one task's keys within those spans.
    Narrow,
    /// Lists them, however many they are.
    List,
    /// Adds up the tallies, and finds the cuts or narrower spans.
    Settle,
    /// Counts one task's rows by unit and stratum, and gives those counts as candidates.
    CountCells,
    /// Sees all the candidates, and lists their fates.
    Decide,
}

/// The operator for one [`Step`].
#[derive(Clone, Debug)]
pub struct QuotaStage {
    pub rule: QuotaRule,
    pub step: Step,
}

fn schema() -> SchemaRef {
    let counts = Field::new("__sample_counts", DataType::LargeBinary, false);
    Arc::new(Schema::new(vec![Field::new(STRATUM, DataType::UInt64, false), counts]))
}

/// The plan of the cuts, from a plan of the candidates for each pass. A budget and a listed design
/// take one, and the others at least two.
pub fn cuts_in_stages(rule: &QuotaRule, passes: Vec<Plan>) -> Option<Plan> {
    let stage = |step, inputs| {
        let schema = if step == Step::CountCells { CellCounts::schema() } else { schema() };
        Node::plan(QuotaStage { rule: rule.clone(), step }, inputs, schema)
    };
    let last = passes.len() - 1;
    passes.into_iter().enumerate().fold(None, |cuts, (pass, candidates)| {
        let narrow = if pass == last { Step::List } else { Step::Narrow };
        Some(match cuts {
            None if rule.is_proportional => stage(Step::Decide, vec![candidates]),
            None if rule.is_listed() => {
                stage(Step::Decide, vec![stage(Step::CountCells, vec![candidates])])
            }
            None => stage(Step::Cut, vec![stage(Step::Census, vec![candidates])]),
            Some(cuts) => stage(Step::Settle, vec![stage(narrow, vec![cuts, candidates])]),
        })
    })
}

fn encode<T: Counts>(strata: ByStratum<T>) -> Batches {
    let batch = |strata: Vec<(u64, T)>| {
        let hashes = UInt64Array::from_iter_values(strata.iter().map(|(hash, _)| *hash));
        let counts =
            LargeBinaryArray::from_iter_values(strata.iter().map(|(_, own)| own.encode_to_vec()));
        batch_of(schema(), vec![Arc::new(hashes), Arc::new(counts)], strata.len())
    };
    stream::iter(strata).chunks(STRATA_PER_BATCH).map(batch).boxed()
}

/// Merges the rows of each stratum.
async fn decode<T: Counts>(
    mut batches: SendableRecordBatchStream,
    context: &TaskContext,
) -> Result<ByStratum<T>> {
    let (mut strata, memory) = (ByStratum::default(), reservation(context));
    while let Some(batch) = batches.try_next().await? {
        let counts = batch.column(1).as_binary::<i64>().iter().flatten().map(T::decode);
        let counts: Vec<_> = counts.collect::<Result<_, _>>().map_err(|cause| {
            exec_datafusion_err!("the counts of a sample cannot be read, so check that every node runs the same release: {cause}")
        })?;
        let hashes = batch.column(0).as_primitive::<UInt64Type>().values();
        merge_into(&mut strata, hashes.iter().copied().zip(counts))?;
        // Only long lists of keys add up when they are merged.
        let listed = batch
            .column(1)
            .as_binary::<i64>()
            .offsets()
            .lengths()
            .filter(|bytes| *bytes > LONG_COUNTS);
        memory.try_grow(listed.sum())?;
    }
    Ok(strata)
}

pub(super) async fn read_cuts(plan: Plan, context: Arc<TaskContext>) -> Result<ByStratum<Cuts>> {
    decode(execute_stream(plan, Arc::clone(&context))?, &context).await
}

impl Partition<QuotaStage> {
    async fn count<P: Pass>(&self, pass: P) -> Result<P> {
        let reader = CandidateReader::new(&self.node.operator.rule, self.number);
        Ok(run_pass(pass, self.input()?.boxed(), reader, reservation(&self.context)).await?.0)
    }

    fn count_cells(&self) -> Result<Batches> {
        let mut reader = CandidateReader::new(&self.node.operator.rule, self.number);
        let (mut counts, memory) = (CellCounts::default(), reservation(&self.context));
        // The step above needs most of a limited memory, and cannot give any back.
        let room = match self.context.memory_pool().memory_limit() {
            MemoryLimit::Finite(limit) => limit / 4 / self.node.partitions(),
            _ => usize::MAX,
        };
        let count = move |batch: Option<Result<RecordBatch>>| {
            let Some(batch) = batch else { return std::mem::take(&mut counts).drain() };
            counts.count(&reader.read(batch?)?)?;
            if counts.bytes() > room || memory.try_resize(counts.bytes()).is_err() {
                memory.free();
                return std::mem::take(&mut counts).drain();
            }
            if counts.is_full() { counts.drain() } else { Ok(vec![]) }
        };
        let counted = self.input()?.map(Some).chain(stream::iter([None])).map(count);
        Ok(counted.map_ok(|batches| stream::iter(batches).map(Ok)).try_flatten().boxed())
    }

    async fn in_proportion(&self) -> Result<ByStratum<Cuts>> {
        let (rule, input) = (&self.node.operator.rule, self.input()?);
        let key = Arc::new(Field::new("__sample_key", DataType::UInt64, false));
        let keyed = Arc::new(Schema::new([input.schema().fields(), &[key][..]].concat()));
        let metrics = SpillMetrics::new(&self.node.metrics, self.number);
        let sort = KeySort::new(Arc::clone(&keyed), Arc::clone(&self.context), metrics);
        let mut reader = CandidateReader::new(rule, 0);
        let rows = input.map(move |batch| {
            let own = reader.read(batch?)?;
            let keys =
                own.draws.iter().enumerate().map(|(row, draw)| listed_key(own.stratum(row), *draw));
            let keys: ArrayRef = Arc::new(UInt64Array::from_iter_values(keys));
            batch_of(Arc::clone(&keyed), [own.batch.columns(), &[keys]].concat(), own.draws.len())
        });
        let (pass, reader) = (Proportional::new(rule.clone()), CandidateReader::new(rule, 0));
        run_pass(pass, sort.sort(rows.boxed()), reader, reservation(&self.context))
            .await?
            .0
            .finish()
    }
}

impl Operator for QuotaStage {
    type State = super::node::Once<ByStratum<Cuts>>;
    const NAME: &'static str = "QuotaStageExec";
    const IS_BLOCKING: bool = true;

    fn facts(&self, _: &Self::State) -> Facts {
        vec![("step", format!("{:?}", self.step))]
    }

    fn distribution(&self, index: usize, inputs: &[Plan]) -> Distribution {
        match self.step {
            Step::Decide => Distribution::SinglePartition,
            Step::Cut if self.rule.is_joint() => Distribution::SinglePartition,
            Step::Cut | Step::Settle => {
                Distribution::KeyPartitioned(vec![Arc::new(Column::new(STRATUM, 0))])
            }
            _ if index + 1 < inputs.len() => Distribution::SinglePartition,
            _ => Distribution::UnspecifiedDistribution,
        }
    }

    async fn run(partition: Partition<Self>) -> Result<Batches> {
        let (node, context) = (&partition.node, &partition.context);
        let Self { rule, step } = &node.operator;
        Ok(match step {
            Step::Census => encode(partition.count(Census::new(rule.clone(), None)).await?.strata),
            Step::Cut => encode(Cuts::of_census(
                rule,
                decode(partition.input()?, &partition.context).await?,
            )?),
            Step::Narrow | Step::List => {
                let cuts = node
                    .state
                    .get(read_cuts(Arc::clone(&node.inputs[0]), Arc::clone(context)))
                    .await?;
                let room = (*step == Step::Narrow).then(|| room_for_keys(context));
                let mut pass = Narrowing::new(ByStratum::clone(&cuts), rule.with_replacement, room);
                if !cuts.values().all(Cuts::is_settled) {
                    pass = partition.count(pass).await?;
                }
                encode(pass.strata)
            }
            Step::CountCells => partition.count_cells()?,
            Step::Decide if rule.is_proportional => encode(partition.in_proportion().await?),
            Step::Decide => {
                let (units, reader) = (partition.input()?.boxed(), CandidateReader::new(rule, 0));
                let (units, memory) =
                    run_pass(Balanced::default(), units, reader, reservation(context)).await?;
                let rule = rule.clone();
                encode(on_thread(move || units.finish(&rule, &memory)).await??)
            }
            Step::Settle => {
                let mut strata = decode::<Cuts>(partition.input()?, &partition.context).await?;
                strata.values_mut().try_for_each(Cuts::settle)?;
                encode(strata)
            }
        })
    }
}
