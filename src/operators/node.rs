//! What all our physical plans have in common, so that each states only what is its own.
//!
//! No node lets a filter, a limit, an ordering or a statistic through, since any of those could
//! change which rows are drawn.

use std::fmt;
use std::sync::{Arc, OnceLock};

use datafusion::arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DataFusionError, Result, Statistics};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{Distribution, EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::coop::cooperative;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType, SchedulingType};
use datafusion::physical_plan::metrics::{
    BaselineMetrics, Count, ExecutionPlanMetricsSet, MetricBuilder, MetricType, MetricsSet,
};
use datafusion::physical_plan::projection::{ProjectionExec, ProjectionExpr};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties,
    InputDistributionRequirements, Partitioning, PlanProperties, StatisticsArgs,
};
use futures::future::{BoxFuture, Shared};
use futures::{FutureExt, StreamExt, TryFutureExt, TryStreamExt};

use crate::table::Batches;

/// Any physical plan.
pub type Plan = Arc<dyn ExecutionPlan>;
/// What `EXPLAIN` shows of a node, as names and values.
pub type Facts = Vec<(&'static str, String)>;

/// One kind of node. It has as many partitions as its last input, or one if it has no input.
pub trait Operator: Clone + Send + Sync + 'static {
    /// What the partitions of one run share.
    type State: Default + Send + Sync;
    const NAME: &'static str;
    /// Whether it must read all of its input before it gives a row.
    const IS_BLOCKING: bool;
    /// Whether it gives its batches whatever names its node's schema has.
    const TAKES_ANY_NAMES: bool = false;

    fn facts(&self, state: &Self::State) -> Facts;

    /// How the input of this index must be partitioned.
    fn distribution(&self, _index: usize, _inputs: &[Plan]) -> Distribution {
        Distribution::UnspecifiedDistribution
    }

    /// A guess for the join planner.
    fn expected_rows(&self) -> Option<usize> {
        None
    }

    fn run(partition: Partition<Self>) -> impl Future<Output = Result<Batches>> + Send;
}

/// An [`Operator`] with its inputs, as an `ExecutionPlan`.
pub struct Node<O: Operator> {
    pub operator: O,
    pub inputs: Vec<Plan>,
    pub state: Arc<O::State>,
    pub metrics: ExecutionPlanMetricsSet,
    properties: Arc<PlanProperties>,
}

// Deriving it would ask for a state that can be cloned.
impl<O: Operator> Clone for Node<O> {
    fn clone(&self) -> Self {
        Self {
            operator: self.operator.clone(),
            inputs: self.inputs.clone(),
            state: Arc::clone(&self.state),
            metrics: self.metrics.clone(),
            properties: Arc::clone(&self.properties),
        }
    }
}

/// One partition of a node, as it runs.
#[derive(Clone)]
pub struct Partition<O: Operator> {
    pub node: Node<O>,
    pub number: usize,
    pub context: Arc<TaskContext>,
}

impl<O: Operator> Partition<O> {
    /// This partition of the node's last input.
    pub fn input(&self) -> Result<SendableRecordBatchStream> {
        self.node.inputs[self.node.inputs.len() - 1].execute(self.number, Arc::clone(&self.context))
    }

    pub fn counter(&self, name: &'static str) -> Count {
        MetricBuilder::new(&self.node.metrics)
            .with_type(MetricType::Summary)
            .counter(name, self.number)
    }
}

impl<O: Operator> Node<O> {
    pub fn plan(operator: O, inputs: Vec<Plan>, schema: SchemaRef) -> Plan {
        let (partitions, emission, boundedness) = match inputs.last() {
            Some(last) => (
                last.output_partitioning().partition_count(),
                last.pipeline_behavior(),
                last.boundedness(),
            ),
            None => (1, EmissionType::Final, Boundedness::Bounded),
        };
        let properties = PlanProperties::new(
            EquivalenceProperties::new(schema),
            Partitioning::UnknownPartitioning(partitions),
            if O::IS_BLOCKING { EmissionType::Final } else { emission },
            boundedness,
        );
        let properties = Arc::new(properties.with_scheduling_type(SchedulingType::Cooperative));
        Arc::new(Self {
            operator,
            inputs,
            state: Arc::default(),
            metrics: Default::default(),
            properties,
        })
    }

    pub fn schema_ref(&self) -> &SchemaRef {
        self.properties.eq_properties.schema()
    }

    pub fn partitions(&self) -> usize {
        self.properties.partitioning.partition_count()
    }

    fn distributions(&self) -> impl Iterator<Item = Distribution> {
        // Ballista would shuffle an empty input, find it empty, drop the shuffle, and start over.
        (0..).zip(&self.inputs).map(|(index, input)| match input.is::<EmptyExec>() {
            true => Distribution::UnspecifiedDistribution,
            false => self.operator.distribution(index, &self.inputs),
        })
    }
}

impl<O: Operator> fmt::Debug for Node<O> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.fmt_as(DisplayFormatType::Verbose, f)
    }
}

impl<O: Operator> DisplayAs for Node<O> {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        // The tree format cuts a line at each equals sign.
        let show = |(key, value): (_, String)| format!("{key}={}", value.replace('=', ": "));
        let facts: Vec<_> = self.operator.facts(&self.state).into_iter().map(show).collect();
        match format {
            DisplayFormatType::TreeRender => write!(f, "{}", facts.join("\n")),
            _ => write!(f, "{}: {}", O::NAME, facts.join(", ")),
        }
    }
}

impl<O: Operator> ExecutionPlan for Node<O> {
    fn name(&self) -> &str {
        O::NAME
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Plan> {
        self.inputs.iter().collect()
    }

    fn input_distribution_requirements(&self) -> InputDistributionRequirements {
        InputDistributionRequirements::new(self.distributions().collect())
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        self.distributions().map(|own| matches!(own, Distribution::KeyPartitioned(_))).collect()
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        Ok(Self::plan(self.operator.clone(), children, self.schema()))
    }

    /// A projection drops a dictionary's mark of order, and then `CREATE TABLE` fails. So where one
    /// only renames the columns, the node does that itself.
    fn try_swapping_with_projection(&self, projection: &ProjectionExec) -> Result<Option<Plan>> {
        let (own, exprs) = (self.schema_ref(), projection.expr());
        let is_at = |(index, own): (usize, &ProjectionExpr)| {
            own.expr.downcast_ref::<Column>().is_some_and(|column| column.index() == index)
        };
        let only_renames = exprs.len() == own.fields().len() && exprs.iter().enumerate().all(is_at);
        let has_order = own.fields().iter().any(|field| field.dict_is_ordered() == Some(true));
        let fields = own
            .fields()
            .iter()
            .zip(exprs)
            .map(|(field, to)| Field::clone(field).with_name(&to.alias));
        let schema =
            Arc::new(Schema::new_with_metadata(fields.collect::<Vec<_>>(), own.metadata().clone()));
        Ok((O::TAKES_ANY_NAMES && only_renames && has_order)
            .then(|| Self::plan(self.operator.clone(), self.inputs.clone(), schema)))
    }

    fn statistics_from_inputs(
        &self,
        _: &[Arc<Statistics>],
        _: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        let rows = self.operator.expected_rows().map_or(Precision::Absent, Precision::Inexact);
        Ok(Arc::new(Statistics::new_unknown(&self.schema()).with_num_rows(rows)))
    }

    fn execute(
        &self,
        number: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let metrics = BaselineMetrics::new(&self.metrics, number);
        let batches =
            O::run(Partition { node: self.clone(), number, context }).try_flatten_stream();
        let batches =
            batches.inspect_ok(move |batch| metrics.record_output(batch.num_rows())).boxed();
        Ok(Box::pin(cooperative(RecordBatchStreamAdapter::new(self.schema(), batches))))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }
}

type Outcome<T> = Result<Arc<T>, Arc<DataFusionError>>;

/// A future that runs once for all who ask. Whichever of them polls it drives it, so none waits for
/// another that has paused or been dropped.
pub struct Once<T> {
    started: OnceLock<Shared<BoxFuture<'static, Outcome<T>>>>,
}

impl<T> Default for Once<T> {
    fn default() -> Self {
        Self { started: OnceLock::new() }
    }
}

impl<T: Send + Sync + 'static> Once<T> {
    /// Only the first caller's `future` is run.
    pub async fn get(
        &self,
        future: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<Arc<T>> {
        let shared =
            self.started.get_or_init(|| future.map_ok(Arc::new).map_err(Arc::new).boxed().shared());
        shared.clone().await.map_err(DataFusionError::Shared)
    }

    pub fn peek(&self) -> Option<&T> {
        self.started.get()?.peek()?.as_deref().ok()
    }
}
