//! The plan that finds the cuts, and then deals the rows.

use std::fmt;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{Distribution, EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties,
    InputDistributionRequirements, Partitioning, PlanProperties,
};
use futures::future::{BoxFuture, Shared};
use futures::{FutureExt, StreamExt, TryFutureExt, TryStreamExt, stream};

use super::cuts::Cuts;
use super::deal::Dealer;
use super::keys::{Keys, Position, WEIGHT};
use super::passes::Passes;
use super::rule::Rule;
use crate::scan::sample_exec::show_facts;
use crate::scan::spool::Batches;

#[derive(Clone, Debug)]
pub struct Dealing {
    pub rule: Rule,
    /// The output's columns, by their indices in the last input. `None` is the part or the probability.
    pub columns: Vec<Option<usize>>,
    /// Whether each pass runs the first input again. Otherwise it is spooled.
    pub runs_again: bool,
    /// Tasks on a cluster cannot wait for one another, so there a single one does it all.
    pub in_one_task: bool,
}

struct Ready {
    passes: Passes,
    dealer: Dealer,
    partitions_left: AtomicUsize,
}

type Readying = Shared<BoxFuture<'static, Result<Arc<Ready>, Arc<DataFusionError>>>>;

/// Its first input gives the candidates, and its last the rows. One input can be both.
pub struct QuotaExec {
    pub dealing: Dealing,
    inputs: Vec<Arc<dyn ExecutionPlan>>,
    ready: OnceLock<Readying>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl QuotaExec {
    pub fn new(dealing: Dealing, inputs: Vec<Arc<dyn ExecutionPlan>>) -> Arc<Self> {
        let rows = &inputs[inputs.len() - 1];
        let field = |column: &Option<usize>| match column {
            Some(index) => rows.schema().field(*index).clone(),
            None => Field::new("__sample_added", dealing.rule.quota.added_type(), true),
        };
        let properties = Arc::new(PlanProperties::new(
            EquivalenceProperties::new(Arc::new(Schema::new(
                dealing.columns.iter().map(field).collect::<Vec<_>>(),
            ))),
            Partitioning::UnknownPartitioning(rows.output_partitioning().partition_count()),
            EmissionType::Final,
            if rows.boundedness().is_unbounded() {
                Boundedness::Unbounded { requires_infinite_memory: true }
            } else {
                Boundedness::Bounded
            },
        ));
        Arc::new(Self {
            dealing,
            inputs,
            ready: OnceLock::new(),
            properties,
            metrics: ExecutionPlanMetricsSet::new(),
        })
    }

    fn get_ready(&self, context: Arc<TaskContext>) -> Readying {
        let Dealing { rule, columns, runs_again, .. } = self.dealing.clone();
        let (candidates, schema, metrics) =
            (Arc::clone(&self.inputs[0]), self.schema(), self.metrics.clone());
        let partitions_left = self.properties.partitioning.partition_count().into();
        let ready = async move {
            let is_weighted = candidates.schema().index_of(WEIGHT).is_ok();
            let passes =
                Passes::new(candidates, runs_again, rule.clone(), context, &metrics).await?;
            let cuts = Cuts::find(&passes, is_weighted).await?;
            let dealer = Dealer::new(rule, cuts, columns, schema, passes.reservation());
            Ok(Arc::new(Ready { passes, dealer, partitions_left }))
        };
        ready.map_err(Arc::new).boxed().shared()
    }
}

fn dealt(ready: Arc<Ready>, rows: Batches, mut position: Position, batch_rows: usize) -> Batches {
    let (dealing, ending) = (Arc::clone(&ready), Arc::clone(&ready));
    let hands = rows.map(move |batch| dealing.dealer.deal(Keys::read(batch?, &mut position)?));
    let tied = async move {
        let is_last = ending.partitions_left.fetch_sub(1, Ordering::AcqRel) == 1;
        stream::iter(is_last.then(|| ending.dealer.deal_tied().transpose()).flatten())
    };
    let play = move |mut hand| {
        let ready = Arc::clone(&ready);
        stream::iter(std::iter::from_fn(move || {
            ready.dealer.play(&mut hand, batch_rows).transpose()
        }))
    };
    hands.chain(tied.flatten_stream()).map_ok(play).try_flatten().boxed()
}

impl fmt::Debug for QuotaExec {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.fmt_as(DisplayFormatType::Verbose, f)
    }
}

impl DisplayAs for QuotaExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let candidates = if self.dealing.runs_again { "read at each pass" } else { "spooled" };
        show_facts(self.name(), &[("candidates", candidates.into())], format, f)
    }
}

impl ExecutionPlan for QuotaExec {
    fn name(&self) -> &str {
        "QuotaExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        self.inputs.iter().collect()
    }

    fn input_distribution_requirements(&self) -> InputDistributionRequirements {
        let each = if self.dealing.in_one_task {
            Distribution::SinglePartition
        } else {
            Distribution::UnspecifiedDistribution
        };
        InputDistributionRequirements::new(vec![each; self.inputs.len()])
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false; self.inputs.len()]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(
        self: Arc<Self>,
        children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Self::new(self.dealing.clone(), children))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let ready = self.ready.get_or_init(|| self.get_ready(Arc::clone(&context))).clone();
        let (rows, rule) = (self.inputs.get(1).cloned(), &self.dealing.rule);
        let (position, batch_rows) =
            (Position::new(rule, partition), context.session_config().batch_size());
        let batches = async move {
            let ready = ready.await.map_err(DataFusionError::Shared)?;
            let rows = match (rows, &ready.passes.spools) {
                (Some(rows), _) => rows.execute(partition, context)?.boxed(),
                (None, spools) => stream::iter(
                    spools.as_ref().map(|spools| spools[partition].read()).transpose()?,
                )
                .flatten()
                .boxed(),
            };
            Ok(dealt(ready, rows, position, batch_rows))
        };
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches.try_flatten_stream())))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }
}
