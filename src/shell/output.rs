//! Prints results as `datafusion-cli` does, but whole, and as they come where the format allows.

use std::io::{self, IsTerminal, Write};
use std::sync::Arc;
use std::time::Instant;

use datafusion::arrow::array::{Array, ArrayRef, RecordBatch, StringArray};
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::common::{DataFusionError, Result, plan_err};
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::physical_plan::execution_plan::EmissionType;
use datafusion::physical_plan::spill::get_record_batch_memory_size;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, execute_stream};
use datafusion_cli::print_format::PrintFormat;
use datafusion_cli::print_options::{MaxRows, PrintOptions};
use futures::TryStreamExt;

use super::progress::Bar;

/// Prints a line to standard error. Unlike `eprintln!`, it does not panic if the stream is closed.
pub fn complain(line: &str) {
    _ = writeln!(io::stderr(), "{line}");
}

pub fn say(line: &str) {
    _ = writeln!(io::stdout(), "{line}");
}

/// The error for a standard output whose reader has gone.
#[derive(Debug)]
pub struct OutputClosed;

impl std::fmt::Display for OutputClosed {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str("standard output is closed")
    }
}

impl std::error::Error for OutputClosed {}

fn of_stdout(error: impl Into<DataFusionError>) -> DataFusionError {
    match error.into() {
        DataFusionError::IoError(cause) if cause.kind() == io::ErrorKind::BrokenPipe => {
            DataFusionError::External(Box::new(OutputClosed))
        }
        other => other,
    }
}

/// CSV has no lists, and samples are lists. This writes nested columns as the table format does.
fn flattened(batch: &RecordBatch) -> Result<RecordBatch> {
    let flatten = |column: &ArrayRef| -> Result<ArrayRef> {
        if !column.data_type().is_nested() {
            return Ok(Arc::clone(column));
        }
        let formatter = ArrayFormatter::try_new(column, &FormatOptions::new().with_null("NULL"))?;
        let text =
            |row| column.is_valid(row).then(|| formatter.value(row).try_to_string()).transpose();
        Ok(Arc::new((0..column.len()).map(text).collect::<Result<StringArray, _>>()?))
    };
    if batch.num_columns() == 0 {
        return Ok(batch.clone());
    }
    let names = batch.schema_ref().fields().iter().map(|field| field.name());
    let columns = batch.columns().iter().map(flatten).collect::<Result<Vec<_>>>()?;
    Ok(RecordBatch::try_from_iter(names.zip(columns))?)
}

pub async fn print_rows(
    plan: Arc<dyn ExecutionPlan>,
    context: Arc<TaskContext>,
    mut print: PrintOptions,
    started: Instant,
    bar: &Bar,
) -> Result<()> {
    use PrintFormat::*;
    let is_endless = plan.boundedness().is_unbounded();
    if is_endless && (plan.pipeline_behavior() == EmissionType::Final || print.format == Table) {
        return plan_err!(
            "the source never ends, so only rows as they come can be printed, in a format such as csv"
        );
    }
    if print.format == Automatic {
        print.format = if is_endless { Csv } else { Table };
    }
    // The limit is for tables. Other formats would be cut short with no word of it.
    let most_rows = match (print.format, print.maxrows) {
        (Table, MaxRows::Limited(rows)) => rows,
        _ => usize::MAX,
    };
    let (schema, options) = (plan.schema(), &context.session_config().options().format);
    let memory = MemoryConsumer::new("rows to print").register(context.memory_pool());
    let (mut stream, mut held, mut rows) = (execute_stream(plan, Arc::clone(&context))?, vec![], 0);
    while let Some(mut batch) = stream.try_next().await? {
        if matches!(print.format, Csv | Tsv) {
            batch = flattened(&batch)?;
        }
        let before = rows;
        rows += batch.num_rows();
        if is_endless || matches!(print.format, Csv | Tsv | NdJson) {
            let mut text = vec![];
            print.format.print_batches(
                &mut text,
                batch.schema(),
                &[batch],
                MaxRows::Unlimited,
                before == 0,
                options,
            )?;
            // Rows that go anywhere but to a file may end up on the terminal too.
            if !text.is_empty() && !stdout_is_file() {
                bar.end();
            }
            io::stdout().write_all(&text).map_err(of_stdout)?;
        } else if before <= most_rows {
            memory.try_grow(get_record_batch_memory_size(&batch))?;
            held.push(batch);
        }
    }
    bar.end();
    let (mut text, maxrows) =
        (vec![], if print.format == Table { print.maxrows } else { MaxRows::Unlimited });
    print.format.print_batches(&mut text, Arc::clone(&schema), &held, maxrows, true, options)?;
    io::stdout().write_all(&text).map_err(of_stdout)?;
    // Given no columns, this prints only the count and the time.
    let none = Arc::new(datafusion::arrow::datatypes::Schema::empty());
    print.print_batches(none, &[], started, rows, options).map_err(of_stdout)
}

fn stdout_is_file() -> bool {
    !io::stdout().is_terminal()
        && std::fs::metadata("/dev/stdout").is_ok_and(|output| output.is_file())
}
