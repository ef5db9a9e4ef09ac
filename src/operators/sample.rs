//! The top of a sample's physical plan.

use std::sync::Arc;

use datafusion::arrow::array::UInt32Array;
use datafusion::arrow::compute::take;
use datafusion::common::{DataFusionError, Result};
use futures::StreamExt;

use super::node::{Facts, Operator, Partition};
use crate::columns::batches::batch_of;
use crate::columns::layout::convert;
use crate::functions::blame;
use crate::sampler::random::entropy;
use crate::sampler::row_numbers::{Coin, Tosses};
use crate::table::Batches;

/// The operator that gives its input the sample's schema, and hides it from the rules above.
#[derive(Clone, Debug, Default)]
pub struct SampleTop {
    /// What `EXPLAIN` says was asked for, and how it is done.
    pub sample: String,
    pub strategy: String,
    pub expected_rows: Option<usize>,
    /// A coin to toss for the input's rows, with a new seed for each partition.
    pub coin: Option<Coin>,
    /// The clause whose weights and `row_id`s the input's aggregates read.
    pub blamed: Option<String>,
}

impl Operator for SampleTop {
    type State = ();
    const NAME: &'static str = "SampleExec";
    const IS_BLOCKING: bool = false;
    const TAKES_ANY_NAMES: bool = true;

    fn facts(&self, _: &()) -> Facts {
        vec![("sample", self.sample.clone()), ("strategy", self.strategy.clone())]
    }

    fn expected_rows(&self) -> Option<usize> {
        self.expected_rows
    }

    async fn run(partition: Partition<Self>) -> Result<Batches> {
        let Self { coin, blamed, .. } = partition.node.operator.clone();
        let (schema, mut seen) = (Arc::clone(partition.node.schema_ref()), 0);
        let mut tosses = coin.map(|coin| Tosses::new(Coin { seed: entropy(), ..coin }));
        let batches = partition.input()?.map(move |batch| {
            let batch = batch.map_err(|error| name_the_clause(blamed.as_deref(), error))?;
            let start = seen;
            seen += batch.num_rows() as u64;
            let rows: Option<UInt32Array> = tosses.as_mut().map(|tosses| {
                tosses.winners(start..seen).iter().map(|number| (number - start) as u32).collect()
            });
            let columns =
                batch.columns().iter().zip(schema.fields()).map(|(column, field)| match &rows {
                    Some(rows) => convert(&take(column, rows, None)?, field.data_type()),
                    None => convert(column, field.data_type()),
                });
            let count = rows.as_ref().map_or(batch.num_rows(), UInt32Array::len);
            batch_of(Arc::clone(&schema), columns.collect::<Result<_>>()?, count)
        });
        Ok(batches.boxed())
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
