//! CSV has no lists, and samples are lists. This prints nested columns as the table format does.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, RecordBatch, StringArray};
use datafusion::arrow::compute::concat_batches;
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::common::Result;
use datafusion::prelude::{DataFrame, SessionContext};

fn flatten(column: &ArrayRef) -> Result<ArrayRef> {
    if !column.data_type().is_nested() {
        return Ok(Arc::clone(column));
    }
    let formatter = ArrayFormatter::try_new(column, &FormatOptions::new().with_null("NULL"))?;
    let text = |row| column.is_valid(row).then(|| formatter.value(row).try_to_string()).transpose();
    Ok(Arc::new((0..column.len()).map(text).collect::<Result<StringArray, _>>()?))
}

pub async fn flattened(frame: DataFrame) -> Result<DataFrame> {
    let schema = Arc::clone(frame.schema().inner());
    if !schema.fields().iter().any(|field| field.data_type().is_nested()) {
        return Ok(frame);
    }
    let batches = frame.collect().await?;
    let all = concat_batches(&batches.first().map_or(schema, RecordBatch::schema), &batches)?;
    let mut names = std::collections::HashSet::new();
    let column = |(field, column): (&Arc<datafusion::arrow::datatypes::Field>, _)| {
        // A join can repeat a name, and a table cannot.
        let mut name = field.name().clone();
        while !names.insert(name.clone()) {
            name.push('\'');
        }
        Ok((name, flatten(column)?))
    };
    let columns = all
        .schema_ref()
        .fields()
        .iter()
        .zip(all.columns())
        .map(column)
        .collect::<Result<Vec<_>>>()?;
    SessionContext::new().read_batch(RecordBatch::try_from_iter(columns)?)
}
