//! The top of a sample's physical plan.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, RecordBatchOptions, UInt32Array};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DataFusionError, Result, Statistics, internal_datafusion_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::metrics::{BaselineMetrics, ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning,
    PlanProperties, StatisticsArgs,
};
use futures::StreamExt;

use crate::columns::layout::convert;
use crate::functions::blame;
use crate::sampler::places::{Coin, Tosses};
use crate::sampler::random::entropy;

#[derive(Clone, Debug)]
pub struct Summary {
    /// What `EXPLAIN` says was asked for, and how it is done.
    pub sample: String,
    pub path: String,
    /// A guess for the join planner.
    pub expected_rows: Option<usize>,
    /// A coin to toss for the input's rows, with a new seed for each partition.
    pub coin: Option<Coin>,
    /// The clause whose weights and `row_id`s the input's aggregates read.
    pub blamed: Option<String>,
}

/// Lets no filter, limit or statistic through, and gives its input the sample's schema.
#[derive(Debug)]
pub struct SampleExec {
    input: Arc<dyn ExecutionPlan>,
    pub summary: Summary,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl SampleExec {
    pub fn new(input: Arc<dyn ExecutionPlan>, schema: SchemaRef, summary: Summary) -> Arc<Self> {
        let properties = Arc::new(PlanProperties::new(
            EquivalenceProperties::new(schema),
            Partitioning::UnknownPartitioning(input.output_partitioning().partition_count()),
            input.pipeline_behavior(),
            input.boundedness(),
        ));
        Arc::new(Self { input, summary, properties, metrics: ExecutionPlanMetricsSet::new() })
    }

    pub fn facts(&self) -> [(&'static str, String); 2] {
        [("sample", self.summary.sample.clone()), ("path", self.summary.path.clone())]
    }
}

pub fn show_facts(
    name: &str,
    facts: &[(&str, String)],
    format: DisplayFormatType,
    f: &mut fmt::Formatter,
) -> fmt::Result {
    // The tree format cuts a line at each equals sign.
    let facts = facts.iter().map(|(key, value)| format!("{key}={}", value.replace('=', ": ")));
    match format {
        DisplayFormatType::TreeRender => write!(f, "{}", facts.collect::<Vec<_>>().join("\n")),
        _ => write!(f, "{name}: {}", facts.collect::<Vec<_>>().join(", ")),
    }
}

impl DisplayAs for SampleExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        show_facts(self.name(), &self.facts(), format, f)
    }
}

impl ExecutionPlan for SampleExec {
    fn name(&self) -> &str {
        "SampleExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.input]
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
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
            children.pop().ok_or_else(|| internal_datafusion_err!("a sample has one input"))?;
        Ok(Self::new(input, self.schema(), self.summary.clone()))
    }

    fn statistics_from_inputs(
        &self,
        _: &[Arc<Statistics>],
        _: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        let rows = self.summary.expected_rows.map_or(Precision::Absent, Precision::Inexact);
        Ok(Arc::new(Statistics::new_unknown(&self.schema()).with_num_rows(rows)))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let (schema, metrics) = (self.schema(), BaselineMetrics::new(&self.metrics, partition));
        let mut tosses =
            self.summary.coin.map(|coin| Tosses::new(Coin { seed: entropy(), ..coin }));
        let (mut seen, blamed) = (0, self.summary.blamed.clone());
        let batches = self.input.execute(partition, context)?.map(move |batch| {
            let batch = batch.map_err(|error| name_the_clause(blamed.as_deref(), error))?;
            let start = seen;
            seen += batch.num_rows() as u64;
            let winners = |tosses: &mut Tosses| {
                tosses.winners(start..seen).iter().map(|place| (place - start) as u32).collect()
            };
            let rows: Option<UInt32Array> = tosses.as_mut().map(winners);
            let columns =
                batch.columns().iter().zip(schema.fields()).map(|(column, field)| match &rows {
                    Some(rows) => convert(&take(column, rows, None)?, field.data_type()),
                    None => convert(column, field.data_type()),
                });
            let count = rows.as_ref().map_or(batch.num_rows(), UInt32Array::len);
            metrics.record_output(count);
            let count = RecordBatchOptions::new().with_row_count(Some(count));
            Ok(RecordBatch::try_new_with_options(
                Arc::clone(&schema),
                columns.collect::<Result<_>>()?,
                &count,
            )?)
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }
}

/// A bad weight or `row_id` is found by an aggregate that the user never wrote.
fn name_the_clause(clause: Option<&str>, error: DataFusionError) -> DataFusionError {
    let DataFusionError::Execution(message) = error.find_root() else { return error };
    let cause = message.split_once(": ").filter(|(function, cause)| {
        function.contains("_sample")
            && (cause.starts_with("weight is ") || cause.starts_with("row_id is "))
    });
    match clause.zip(cause) {
        Some((clause, (_, cause))) => blame(clause, DataFusionError::Execution(cause.into())),
        None => error,
    }
}
