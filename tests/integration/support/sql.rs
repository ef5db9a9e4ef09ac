//! Sessions, and reading their results.

use datafusion::arrow::array::{Array, AsArray, RecordBatch};
use datafusion::arrow::compute::{cast, concat_batches};
use datafusion::arrow::datatypes::{DataType, Float64Type, Int64Type};
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::common::Result;
use datafusion::execution::memory_pool::FairSpillPool;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};

/// How a query's work is cut up.
#[derive(Clone, Copy, Debug)]
pub struct Layout {
    pub partitions: usize,
    pub batch_rows: usize,
    pub skips_partial_aggregation: bool,
    pub memory: Option<usize>,
}

impl Layout {
    pub const fn of(partitions: usize, batch_rows: usize) -> Self {
        Self { partitions, batch_rows, skips_partial_aggregation: false, memory: None }
    }

    pub fn session(self) -> SessionContext {
        let mut config = SessionConfig::new()
            .with_target_partitions(self.partitions)
            .with_batch_size(self.batch_rows);
        config.options_mut().optimizer.repartition_file_min_size = 1;
        if self.skips_partial_aggregation {
            config.options_mut().execution.skip_partial_aggregation_probe_rows_threshold = 1;
            config.options_mut().execution.skip_partial_aggregation_probe_ratio_threshold = 0.0;
        }
        let mut runtime = RuntimeEnvBuilder::new();
        if let Some(bytes) = self.memory {
            config.options_mut().execution.sort_spill_reservation_bytes = 0;
            runtime = runtime.with_memory_pool(std::sync::Arc::new(FairSpillPool::new(bytes)));
        }
        let config = config.with_information_schema(true);
        let mut ctx = SessionContext::new_with_config_rt(config, runtime.build_arc().unwrap())
            .enable_url_table();
        datafusion_sampling::register_all(&mut ctx).unwrap();
        ctx
    }
}

pub fn session() -> SessionContext {
    Layout::of(3, 8192).session()
}

pub async fn try_query(ctx: &SessionContext, sql: &str) -> Result<RecordBatch> {
    let frame = ctx.sql(sql).await?;
    let schema = std::sync::Arc::clone(frame.schema().inner());
    let batches = frame.collect().await?;
    Ok(concat_batches(&batches.first().map_or(schema, RecordBatch::schema), &batches)?)
}

pub async fn query(ctx: &SessionContext, sql: &str) -> RecordBatch {
    try_query(ctx, sql).await.unwrap_or_else(|error| panic!("{sql}: {error}"))
}

pub async fn text(ctx: &SessionContext, sql: &str) -> Vec<String> {
    cells(&query(ctx, sql).await).into_iter().map(|row| row.join(" ")).collect()
}

pub fn cells(batch: &RecordBatch) -> Vec<Vec<String>> {
    let columns: Vec<_> = batch.columns().iter().map(|column| texts(column)).collect();
    (0..batch.num_rows())
        .map(|row| columns.iter().map(|column| column[row].clone()).collect())
        .collect()
}

pub fn texts(column: &dyn Array) -> Vec<String> {
    let formatter =
        ArrayFormatter::try_new(column, &FormatOptions::new().with_null("NULL")).unwrap();
    (0..column.len()).map(|row| formatter.value(row).to_string()).collect()
}

pub fn integers(column: &dyn Array) -> Vec<i64> {
    cast(column, &DataType::Int64).unwrap().as_primitive::<Int64Type>().values().to_vec()
}

pub fn floats(column: &dyn Array) -> Vec<f64> {
    column.as_primitive::<Float64Type>().values().to_vec()
}

pub fn lists(column: &dyn Array) -> Vec<Vec<i64>> {
    column
        .as_list::<i32>()
        .iter()
        .map(|list| list.map(|list| integers(&list)).unwrap_or_default())
        .collect()
}

/// Whether an aggregate in the query reports a value above 0 for this metric.
pub async fn has_metric(ctx: &SessionContext, sql: &str, metric: &str) -> bool {
    let plan = text(ctx, &format!("EXPLAIN ANALYZE {sql}")).await.join("\n");
    let aggregates = plan.lines().filter(|line| line.contains("AggregateExec"));
    aggregates
        .flat_map(|line| {
            line.split(&format!("{metric}=")).skip(1).map(str::to_owned).collect::<Vec<_>>()
        })
        .any(|value| !value.starts_with('0'))
}

#[track_caller]
pub fn assert_fails<T>(result: Result<T>, expected: &str) {
    let message = result.err().map(|error| error.to_string());
    assert!(
        message.as_ref().is_some_and(|message| message.contains(expected)),
        "expected an error with {expected:?}, got {message:?}"
    );
}
