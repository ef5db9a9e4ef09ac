//! Reads the source once into a spool, and only then plans the sample, over that.
//!
//! Condition: units, or a proportional sample, of a source that may differ at a second read. Also a sample in a recursive term
//! that would read the working table twice, or would use one seed in every round.
//! Cost: every column that the query uses, in temporary files if they are large.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::streaming::StreamingTable;
use datafusion::common::Result;
use datafusion::datasource::provider_as_source;
use datafusion::execution::{SendableRecordBatchStream, SessionStateBuilder, TaskContext};
use datafusion::functions::core::expr_fn::r#struct;
use datafusion::functions_window::expr_fn::row_number as count_rows;
use datafusion::logical_expr::{Expr, LogicalPlanBuilder, ident, lit};
use datafusion::physical_expr::Distribution;
use datafusion::physical_plan::execute_stream;
use datafusion::physical_plan::metrics::SpillMetrics;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use futures::{StreamExt, TryStreamExt, stream};

use super::design::design_marker;
use super::job::{Job, RowsPlan};
use crate::choose::Chooser;
use crate::operators::node::{Facts, Node, Operator, Partition, Plan};
use crate::operators::spool::Spool;
use crate::sampler::random::entropy;
use crate::strategy::chosen_rows::row_number;
use crate::strategy::copies::reads_recursion;
use crate::strategy::inner::optimized_alone;
use crate::syntax::sample::{Amount, Sample};
use crate::table::Batches;

/// Whether the sample must know its rows again at a second read, with no option to know them by.
fn lacks_identity(job: &Job) -> bool {
    job.sample.is_proportional && job.sample.unit.is_none() && job.sample.row_id.is_none()
}

/// Whether the sample cannot be planned over its source itself.
pub async fn is_needed(job: &Job<'_>, amount: &Amount) -> Result<bool> {
    let has_units = job.sample.unit.is_some();
    let is_fresh = job.sample.seed.is_none() && job.sample.default_seed().is_none();
    let plans_its_seed = is_fresh && matches!(amount, Amount::Quota(_));
    let reads_twice = has_units || job.sample.is_proportional;
    Ok(!job.is_spooled
        && ((has_units || plans_its_seed) && reads_recursion(job.source)
            || reads_twice && !job.is_deterministic().await?
            || lacks_identity(job) && job.numbered(&[]).await?.is_none()))
}

pub async fn plan(job: &Job<'_>, schema: SchemaRef) -> Result<RowsPlan> {
    let own = job.columns.iter().flatten().filter(|own| **own != design_marker());
    let (mut kept, name) =
        (Vec::from_iter(own.cloned()), |index: usize| format!("__sample_spooled_{index}"));
    let (carried, mut sample) = (kept.len(), Sample { is_shuffled: false, ..job.sample.clone() });
    let mut input = LogicalPlanBuilder::from(job.source.clone());
    if lacks_identity(job) {
        let numbered = if job.needs_numbers { job.numbered(&[]).await? } else { None };
        if let Some(source) = numbered {
            (input, sample.row_id) = (source.rows(Chooser::All, None)?.into(), Some(row_number()));
            sample.seed = Some(lit(job.seed));
        } else {
            // With this run's seed in it, the `row_id` does not make the sample repeatable.
            input = input.window([count_rows().alias("__sample_count")])?;
            sample.row_id = Some(r#struct(vec![ident("__sample_count"), lit(job.seed)]));
        }
    }
    // The options are computed before the spool, since they may be random too.
    for option in
        sample.expressions_mut().filter(|expr| expr.any_column_refs() || expr.is_volatile())
    {
        kept.push(std::mem::replace(option, ident(name(kept.len()))));
    }
    kept.push(lit(true));
    let (mut indices, added) = (0..carried, kept.len());
    let column = |column: &Option<Expr>| match column {
        None => added,
        Some(own) if *own == design_marker() => added + usize::from(sample.added_column.is_some()),
        Some(_) => indices.next().unwrap_or_default(),
    };
    let columns = job.columns.iter().map(column).collect();
    let kept = kept.into_iter().enumerate().map(|(index, expr)| expr.alias(name(index)));
    let input = input.project(kept)?.build()?;
    let plan =
        Node::plan(SpooledSample { sample, columns }, vec![job.inner.plan(&input).await?], schema);
    Ok(RowsPlan::new(plan, "a spool of the source"))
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

/// The operator that samples its input, with a new seed at each run unless the sample has its own.
#[derive(Clone, Debug)]
pub struct SpooledSample {
    /// Its options name the input's columns.
    pub sample: Sample,
    /// The output's columns, by their indices in the input. Those past its end are the added ones.
    pub columns: Vec<usize>,
}

impl Operator for SpooledSample {
    type State = ();
    const NAME: &'static str = "SpooledSampleExec";
    const IS_BLOCKING: bool = true;

    fn facts(&self, _: &()) -> Facts {
        vec![("columns", self.columns.len().to_string())]
    }

    fn distribution(&self, _: usize, _: &[Plan]) -> Distribution {
        Distribution::SinglePartition
    }

    async fn run(partition: Partition<Self>) -> Result<Batches> {
        let (input, Partition { node, context, .. }) = (partition.input()?, partition);
        let (schema, Self { sample, columns }) = (input.schema(), &node.operator);
        let spool = Spool::fill(input, &context, SpillMetrics::new(&node.metrics, 0), 1).await?;
        let rows = Arc::new(SpooledRows(Arc::clone(&schema), Arc::new(spool)));
        let table = provider_as_source(Arc::new(StreamingTable::try_new(schema, vec![rows])?));
        let source = LogicalPlanBuilder::scan("spool", table, None)?.build()?;
        let state = SessionStateBuilder::new()
            .with_config(context.session_config().clone())
            .with_runtime_env(context.runtime_env())
            .build();
        let mut job = Job {
            is_spooled: true,
            ..Job::new(&state, &source, sample, columns, entropy(), false)?
        };
        let plan = super::plan(&mut job, &[], Arc::clone(node.schema_ref())).await?;
        Ok(execute_stream(optimized_alone(&state, plan)?, context)?.boxed())
    }
}
