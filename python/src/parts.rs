//! Sorts the rows of a split into its parts.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch, UInt32Array};
use arrow::compute::{cast, take_arrays};
use arrow::datatypes::{DataType, Schema, SchemaRef};
use datafusion::common::{Result, exec_datafusion_err};

use crate::batches::batch_of;

/// A splitter of batches by their last column, which names each row's part.
pub struct Splitter {
    /// The columns of a part.
    pub schema: SchemaRef,
    parts: HashMap<String, usize>,
}

impl Splitter {
    pub fn new(schema: &Schema, names: Vec<String>, keeps_column: bool) -> Result<Self> {
        let kept: Vec<_> = (0..schema.fields().len() - usize::from(!keeps_column)).collect();
        let parts = names.into_iter().zip(0..).collect();
        Ok(Self { schema: Arc::new(schema.project(&kept)?), parts })
    }

    pub fn parts(&self) -> usize {
        self.parts.len()
    }

    /// The index and the rows of each part that has some.
    pub fn split(&self, batch: &RecordBatch) -> Result<Vec<(usize, RecordBatch)>> {
        let labels = cast(batch.column(batch.num_columns() - 1), &DataType::Utf8)?;
        let mut rows = HashMap::<_, Vec<u32>>::new();
        for (label, row) in labels.as_string::<i32>().iter().zip(0..) {
            rows.entry(label).or_default().push(row);
        }
        let columns = &batch.columns()[..self.schema.fields().len()];
        let of_part = |(label, rows): (Option<&str>, Vec<u32>)| {
            let part = label.and_then(|label| self.parts.get(label));
            let part = part.ok_or_else(|| exec_datafusion_err!("a row is in no part"))?;
            let (count, rows) = (rows.len(), UInt32Array::from(rows));
            Ok((*part, batch_of(&self.schema, take_arrays(columns, &rows, None)?, count)?))
        };
        rows.into_iter().map(of_part).collect()
    }
}
