//! Finds the cuts of a [quota](crate::choose::quota), and then assigns the rows.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::common::Result;
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::physical_expr::Distribution;
use datafusion::physical_expr::expressions::col;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::execution_plan::reset_plan_states;
use datafusion::physical_plan::metrics::{Count, SpillMetrics};
use futures::future::try_join_all;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};

use super::node::{Facts, Node, Once, Operator, Partition, Plan};
use super::quota_stages::read_cuts;
use super::spool::{Spool, budget};
use crate::choose::quota::assign::Assigner;
use crate::choose::quota::candidates::{CandidateReader, DRAW};
use crate::choose::quota::census::Census;
use crate::choose::quota::cuts::{Cuts, Narrowing};
use crate::choose::quota::near::NearKeys;
use crate::choose::quota::rule::QuotaRule;
use crate::choose::quota::{ByStratum, Counts, Pass, merge_into};
use crate::table::Batches;
use crate::table::read_task::spawned;

/// How [`Assign`] gets its cuts from its first input.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Counting {
    /// That input gives the candidates, and runs again for each pass.
    ByRereading,
    /// It gives the candidates once, into a spool. It may be the input of rows too.
    FromSpool,
    /// It is spooled in a single task, since a cluster's tasks cannot wait for one another.
    InOneTask,
    /// It gives the cuts, from [earlier stages](super::quota_stages).
    InStages,
    /// It gives the cuts, and the rows are shuffled so that those with one `row_id` meet to be
    /// ranked.
    InStagesWithTies,
}

/// The operator that keeps the rows of a quota, or gives each its part. Its last input gives the
/// rows.
#[derive(Clone, Debug)]
pub struct Assign {
    pub rule: QuotaRule,
    pub counting: Counting,
    /// The output's columns, by their indices in the rows. `None` is the part or the probability.
    pub columns: Vec<Option<usize>>,
}

pub(super) fn reservation(context: &TaskContext) -> MemoryReservation {
    MemoryConsumer::new("the strata of a sample or a split").register(context.memory_pool())
}

/// The most keys that a pass may keep, beside the few that any tally can.
pub(super) fn room_for_keys(context: &TaskContext) -> u64 {
    (budget(context) / 4 / size_of::<u64>()) as u64
}

/// Runs one partition's pass to its end. Gives it back with the memory that it has reserved.
pub(super) async fn run_pass<P: Pass>(
    mut pass: P,
    mut batches: Batches,
    mut reader: CandidateReader,
    memory: MemoryReservation,
) -> Result<(P, MemoryReservation)> {
    while let Some(batch) = batches.try_next().await? {
        pass.count(&reader.read(batch)?)?;
        memory.try_resize(pass.bytes())?;
    }
    Ok((pass, memory))
}

fn merged<T: Counts>(mut partitions: impl Iterator<Item = ByStratum<T>>) -> Result<ByStratum<T>> {
    let mut all = partitions.next().unwrap_or_default();
    partitions.try_for_each(|more| merge_into(&mut all, more)).map(|()| all)
}

/// The candidates, which one process reads as often as it must.
struct Passes<'a> {
    plan: &'a Plan,
    /// One for each partition, or none if each pass runs the plan again.
    spools: &'a [Spool],
    rule: &'a QuotaRule,
    context: &'a Arc<TaskContext>,
    made: Count,
}

impl Passes<'_> {
    async fn run<P: Pass>(&self, new: impl Fn() -> P) -> Result<(Vec<P>, Vec<MemoryReservation>)> {
        let plan = Arc::clone(self.plan);
        let plan = if self.made.value() == 0 { plan } else { reset_plan_states(plan)? };
        self.made.add(1);
        let mut tasks = vec![];
        for number in 0..plan.output_partitioning().partition_count() {
            let batches = match self.spools.get(number) {
                Some(spool) => spool.read()?,
                None => plan.execute(number, Arc::clone(self.context))?.boxed(),
            };
            let reader = CandidateReader::new(self.rule, number);
            tasks.push(spawned(run_pass(new(), batches, reader, reservation(self.context))));
        }
        Ok(try_join_all(tasks).await?.into_iter().unzip())
    }

    async fn find_cuts(&self, memory: &MemoryReservation) -> Result<ByStratum<Cuts>> {
        let with_replacement = self.rule.with_replacement;
        let spare = budget(self.context) / self.plan.output_partitioning().partition_count().max(1);
        let near = NearKeys::new(self.rule, spare);
        let (mut censuses, held) =
            self.run(|| Census::new(self.rule.clone(), near.clone())).await?;
        let mut near: Option<Vec<_>> =
            censuses.iter_mut().map(|census| census.near.take()).collect();
        let mut strata =
            Cuts::of_census(self.rule, merged(censuses.into_iter().map(|own| own.strata))?)?;
        // Only the near keys are left of the census, and they last for one narrowing.
        drop(held);
        memory.try_resize(Cuts::bytes(&strata))?;
        let near_memory = reservation(self.context);
        near =
            near.filter(|all| near_memory.try_grow(all.iter().map(NearKeys::bytes).sum()).is_ok());
        loop {
            let open: ByStratum<_> = strata.extract_if(|_, cuts| !cuts.is_settled()).collect();
            if open.is_empty() {
                return Ok(strata);
            }
            let new = || {
                Narrowing::new(open.clone(), with_replacement, Some(room_for_keys(self.context)))
            };
            let spared = near.take().and_then(|near| {
                let mut narrowing = new();
                narrowing.count_kept(&near).then_some(narrowing)
            });
            near_memory.free();
            let (passes, _held) = match spared {
                Some(narrowing) => (vec![narrowing], vec![]),
                None => self.run(new).await?,
            };
            for (stratum, mut cuts) in merged(passes.into_iter().map(|pass| pass.strata))? {
                cuts.settle()?;
                strata.insert(stratum, cuts);
            }
        }
    }
}

/// What the partitions of one [`Assign`] share.
pub struct Ready {
    assigner: Assigner,
    spools: Vec<Spool>,
    partitions_left: AtomicUsize,
}

impl Partition<Assign> {
    async fn get_ready(self) -> Result<Ready> {
        let (Assign { rule, counting, .. }, context) = (&self.node.operator, &self.context);
        let (plan, memory) = (&self.node.inputs[0], reservation(context));
        let partitions = plan.output_partitioning().partition_count();
        let fill = |number| {
            let (plan, context, metrics) = (
                Arc::clone(plan),
                Arc::clone(context),
                SpillMetrics::new(&self.node.metrics, number),
            );
            spawned(async move {
                Spool::fill(
                    plan.execute(number, Arc::clone(&context))?,
                    &context,
                    metrics,
                    partitions,
                )
                .await
            })
        };
        let is_spooled = matches!(counting, Counting::FromSpool | Counting::InOneTask);
        let spools = try_join_all((0..partitions).filter(|_| is_spooled).map(fill)).await?;
        let strata = match counting {
            Counting::InStages | Counting::InStagesWithTies => {
                read_cuts(Arc::clone(plan), Arc::clone(context)).await?
            }
            _ => {
                Passes { plan, spools: &spools, rule, context, made: self.counter("passes") }
                    .find_cuts(&memory)
                    .await?
            }
        };
        let assigner = Assigner::new(rule.clone(), strata, memory)?;
        Ok(Ready { assigner, spools, partitions_left: self.node.partitions().into() })
    }
}

impl Assign {
    pub fn plan(self, first: Option<Plan>, rows: Plan) -> Plan {
        let field = |column: &Option<usize>| match column {
            Some(index) => rows.schema().field(*index).clone(),
            None => Field::new("__sample_added", self.rule.added_type(), true),
        };
        let schema = Schema::new(self.columns.iter().map(field).collect::<Vec<_>>());
        Node::plan(self, first.into_iter().chain([rows]).collect(), Arc::new(schema))
    }
}

impl Operator for Assign {
    type State = Once<Ready>;
    const NAME: &'static str = "QuotaExec";
    const IS_BLOCKING: bool = true;

    fn facts(&self, _: &Self::State) -> Facts {
        let candidates = match self.counting {
            Counting::ByRereading => "read at each pass",
            Counting::FromSpool | Counting::InOneTask => "spooled",
            Counting::InStages | Counting::InStagesWithTies => "counted in earlier stages",
        };
        vec![("candidates", candidates.into())]
    }

    fn distribution(&self, index: usize, inputs: &[Plan]) -> Distribution {
        match (self.counting, index) {
            (Counting::InOneTask, _) | (Counting::InStages | Counting::InStagesWithTies, 0) => {
                Distribution::SinglePartition
            }
            (Counting::InStagesWithTies, _) => col(DRAW, &inputs[index].schema())
                .map_or(Distribution::SinglePartition, |draw| {
                    Distribution::KeyPartitioned(vec![draw])
                }),
            _ => Distribution::UnspecifiedDistribution,
        }
    }

    async fn run(partition: Partition<Self>) -> Result<Batches> {
        let (node, batch_rows) = (&partition.node, partition.context.session_config().batch_size());
        let ready = node.state.get(partition.clone().get_ready()).await?;
        let rows = if node.inputs.len() == 1 {
            ready.spools[partition.number].read()?
        } else {
            partition.input()?.boxed()
        };
        let mut reader = CandidateReader::new(&node.operator.rule, partition.number);
        let (assigning, ending) = (Arc::clone(&ready), Arc::clone(&ready));
        let assigned = rows.map(move |batch| assigning.assigner.assign(reader.read(batch?)?));
        let tied = async move {
            let is_last = ending.partitions_left.fetch_sub(1, Ordering::AcqRel) == 1;
            stream::iter(is_last.then(|| ending.assigner.assign_tied().transpose()).flatten())
        };
        let shared =
            Arc::new((ready, node.operator.columns.clone(), Arc::clone(node.schema_ref())));
        let batches = move |mut assignment| {
            let shared = Arc::clone(&shared);
            stream::iter(std::iter::from_fn(move || {
                let (ready, columns, schema) = &*shared;
                ready.assigner.next_batch(&mut assignment, columns, schema, batch_rows).transpose()
            }))
        };
        Ok(assigned.chain(tied.flatten_stream()).map_ok(batches).try_flatten().boxed())
    }
}
