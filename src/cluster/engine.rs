//! Mends a task's plan where Ballista would fail to run it, or would believe a false footer.

use std::sync::Arc;

use ballista_core::JobId;
use ballista_core::execution_plans::{RangeShuffleReaderExec, ShuffleReaderExec};
use ballista_core::serde::scheduler::TaskKey;
use ballista_executor::execution_engine::{ExecutionEngine, QueryStageExecutor};
use datafusion::arrow::array::new_null_array;
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::placeholder_row::PlaceholderRowExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use datafusion::prelude::SessionConfig;

use super::tasks::Tasks;
use crate::columns::batches::batch_of;
use crate::parquet::checked_scan::check_readers;

/// An execution engine that mends each plan before the one inside runs it.
pub struct Engine {
    pub inner: Arc<dyn ExecutionEngine>,
    pub tasks: Tasks,
}

/// Ballista swaps a leaf with no metrics for one that has some, in the tasks that do not read it.
/// Its scheduler then rejects the tasks that differ from the first, and loses their output.
fn with_metrics(leaf: Arc<dyn ExecutionPlan>) -> Result<Transformed<Arc<dyn ExecutionPlan>>> {
    let mut schema = leaf.schema();
    let batches = if leaf.is::<PlaceholderRowExec>() {
        // It has the columns of the aggregate that statistics answered, but nothing reads them.
        let fields = schema.fields().iter().map(|field| Field::clone(field).with_nullable(true));
        schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
        let columns =
            schema.fields().iter().map(|field| new_null_array(field.data_type(), 1)).collect();
        vec![batch_of(Arc::clone(&schema), columns, 1)?]
    } else if leaf.is::<EmptyExec>() {
        vec![]
    } else {
        return Ok(Transformed::no(leaf));
    };
    let partitions = vec![batches; leaf.output_partitioning().partition_count()];
    Ok(Transformed::yes(MemorySourceConfig::try_new_exec(&partitions, schema, None)?))
}

/// The reader of sorted output fetches over Flight, which unpacks dictionaries, and then fails on
/// their type. The plain reader keeps them. A partition column is a dictionary.
fn with_dictionaries(leaf: Arc<dyn ExecutionPlan>) -> Result<Transformed<Arc<dyn ExecutionPlan>>> {
    let (schema, partitioning) = (leaf.schema(), leaf.output_partitioning().clone());
    let is_dictionary = |field: &&Field| matches!(field.data_type(), DataType::Dictionary(..));
    let reader = leaf.downcast_ref::<RangeShuffleReaderExec>().filter(|reader| {
        reader.bounds().is_none() && schema.flattened_fields().iter().any(is_dictionary)
    });
    let Some(reader) = reader else { return Ok(Transformed::no(leaf)) };
    let plain = ShuffleReaderExec::try_new(
        reader.stage_id,
        reader.partition.clone(),
        schema,
        partitioning,
    )?;
    let sort = SortExec::new(reader.merge_ordering().clone(), Arc::new(plain));
    Ok(Transformed::yes(Arc::new(sort.with_preserve_partitioning(true).with_fetch(reader.fetch()))))
}

impl ExecutionEngine for Engine {
    fn create_query_stage_exec(
        &self,
        job: JobId,
        stage: usize,
        task: usize,
        partitions: Vec<usize>,
        plan: Arc<dyn ExecutionPlan>,
        work_dir: &str,
        config: &SessionConfig,
    ) -> Result<Arc<dyn QueryStageExecutor>> {
        let plan = plan.transform_up(with_metrics)?.data.transform_up(with_dictionaries)?.data;
        let plan = check_readers(plan, config.options())?;
        let key = TaskKey { job_id: job.clone(), stage_id: stage, task_id: task };
        self.tasks.add(key, plan, |plan| {
            self.inner.create_query_stage_exec(job, stage, task, partitions, plan, work_dir, config)
        })
    }
}
