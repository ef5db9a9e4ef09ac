//! Reads the source once into a spool, and only then plans the sample, over that.
//!
//! Condition: units of a source that may differ at a second read. Also a sample in a recursive term
//! that would read the working table twice, or would use one seed in every round.
//! Cost: every column that the query uses, in temporary files if they are large.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::streaming::StreamingTable;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::datasource::provider_as_source;
use datafusion::execution::{SendableRecordBatchStream, SessionStateBuilder, TaskContext};
use datafusion::logical_expr::{Expr, LogicalPlanBuilder, ident, lit};
use datafusion::physical_expr::{Distribution, EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::EmissionType;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricsSet, SpillMetrics};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties,
    InputDistributionRequirements, Partitioning, PlanProperties, execute_stream,
};
use futures::{TryFutureExt, TryStreamExt, stream};

use super::job::{Job, Way};
use crate::sampler::random::entropy;
use crate::scan::spool::Spool;
use crate::strategy::inner::optimized_alone;
use crate::syntax::sample::{Amount, Sample};

/// Whether the sample cannot be planned over its source itself.
pub async fn is_needed(job: &Job<'_>, amount: &Amount) -> Result<bool> {
    let has_units = job.sample.unit.is_some();
    let is_fresh = job.sample.seed.is_none() && job.sample.default_seed().is_none();
    let plans_its_seed = is_fresh && matches!(amount, Amount::Quota(_));
    Ok(!job.is_spooled
        && ((has_units || plans_its_seed) && job.reads_working_table()
            || has_units && !job.is_deterministic().await?))
}

pub async fn plan(job: &Job<'_>, schema: SchemaRef) -> Result<Way> {
    let mut kept: Vec<Expr> = job.columns.iter().flatten().cloned().collect();
    let name = |index: usize| format!("__sample_spooled_{index}");
    // The options are computed before the spool, since they may be random too.
    let (carried, mut sample) = (kept.len(), job.sample.clone());
    for option in
        sample.expressions_mut().filter(|expr| expr.any_column_refs() || expr.is_volatile())
    {
        kept.push(std::mem::replace(option, ident(name(kept.len()))));
    }
    kept.push(lit(true));
    let (mut indices, added) = (0..carried, kept.len());
    let columns = job.columns.iter().map(|column| column.as_ref().and_then(|_| indices.next()));
    let columns = columns.map(|index| index.unwrap_or(added)).collect();
    let kept = kept.into_iter().enumerate().map(|(index, expr)| expr.alias(name(index)));
    let input = LogicalPlanBuilder::from(job.source.clone()).project(kept)?.build()?;
    let exec = SpooledExec::new(job.inner.plan(&input).await?, sample, columns, schema);
    Ok(Way::of_exec(exec, "a spool of the source"))
}

#[derive(Debug)]
struct SpooledRows(SchemaRef, Arc<Spool>);

impl PartitionStream for SpooledRows {
    fn schema(&self) -> &SchemaRef {
        &self.0
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let batches = stream::iter([self.1.read()]).try_flatten();
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.0), batches))
    }
}

/// Samples its input, with a new seed at each run unless the sample has its own.
#[derive(Clone, Debug)]
pub struct SpooledExec {
    input: Arc<dyn ExecutionPlan>,
    /// Its options name the input's columns.
    pub sample: Sample,
    /// The output's columns, by their indices in the input. The one past its end is the added one.
    pub columns: Vec<usize>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl SpooledExec {
    pub fn new(
        input: Arc<dyn ExecutionPlan>,
        sample: Sample,
        columns: Vec<usize>,
        schema: SchemaRef,
    ) -> Arc<Self> {
        let properties = Arc::new(PlanProperties::new(
            EquivalenceProperties::new(schema),
            Partitioning::UnknownPartitioning(1),
            EmissionType::Final,
            input.boundedness(),
        ));
        Arc::new(Self { input, sample, columns, properties, metrics: Default::default() })
    }

    async fn rows(self, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (schema, input) = (self.input.schema(), self.input.execute(0, Arc::clone(&context))?);
        let spool = Spool::fill(input, &context, SpillMetrics::new(&self.metrics, 0), 1).await?;
        let rows = Arc::new(SpooledRows(Arc::clone(&schema), Arc::new(spool)));
        let table = provider_as_source(Arc::new(StreamingTable::try_new(schema, vec![rows])?));
        let source = LogicalPlanBuilder::scan("spool", table, None)?.build()?;
        let state = SessionStateBuilder::new()
            .with_config(context.session_config().clone())
            .with_runtime_env(context.runtime_env())
            .build();
        let job = Job::new(&state, &source, &self.sample, &self.columns, entropy(), false)?;
        let plan = super::plan(&Job { is_spooled: true, ..job }, &[], self.schema()).await?;
        execute_stream(optimized_alone(&state, plan)?, context)
    }
}

impl DisplayAs for SpooledExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}", self.name())
    }
}

impl ExecutionPlan for SpooledExec {
    fn name(&self) -> &str {
        "SpooledSampleExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.input]
    }

    fn input_distribution_requirements(&self) -> InputDistributionRequirements {
        InputDistributionRequirements::new(vec![Distribution::SinglePartition])
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(
        self: Arc<Self>,
        mut children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let input =
            children.pop().ok_or_else(|| internal_datafusion_err!("a spool has one input"))?;
        Ok(Self::new(input, self.sample.clone(), self.columns.clone(), self.schema()))
    }

    fn execute(&self, _: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let rows = self.clone().rows(context).try_flatten_stream();
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), rows)))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }
}
