//! Checks values against the ranges that their footer or log states, where those ranges were used to skip
//! rows.

use datafusion::arrow::array::{Array, ArrayRef, RecordBatch, Scalar};
use datafusion::arrow::compute::cast;
use datafusion::arrow::compute::kernels::cmp::{gt, lt};
use datafusion::arrow::datatypes::Field;
use datafusion::common::{Result, exec_err};
use datafusion::parquet::arrow::arrow_reader::statistics::StatisticsConverter;
use datafusion::parquet::arrow::parquet_to_arrow_schema;
use datafusion::parquet::file::metadata::ParquetMetaData;

use super::trust::Trust;
use crate::columns::layout::decoded_type;
use crate::columns::widening::holds_every_value;

/// One column's least and greatest value in each row group of a file, or in each file of a
/// table, in the table's type.
#[derive(Clone, Debug)]
pub struct StatedRanges {
    pub column: String,
    pub least: ArrayRef,
    pub greatest: ArrayRef,
    /// What an error calls their source.
    pub stated_by: &'static str,
}

impl StatedRanges {
    /// `None` if no rows can have been skipped by the ranges of this column of the table.
    pub fn of(footer: &ParquetMetaData, field: &Field) -> Option<Self> {
        let file = footer.file_metadata();
        let stored =
            parquet_to_arrow_schema(file.schema_descr(), file.key_value_metadata()).ok()?;
        let converter = StatisticsConverter::try_new(field.name(), &stored, file.schema_descr());
        let (converter, declared) = (converter.ok()?, decoded_type(field.data_type()));
        let is_believed = Trust::of(footer).believes_leaf(converter.parquet_column_index()?)
            && !declared.is_floating()
            && holds_every_value(declared, converter.arrow_field().data_type());
        let groups = is_believed.then_some(footer.row_groups())?;
        Some(Self {
            column: field.name().clone(),
            least: cast(&converter.row_group_mins(groups).ok()?, declared).ok()?,
            greatest: cast(&converter.row_group_maxes(groups).ok()?, declared).ok()?,
            stated_by: "footer",
        })
    }

    /// Fails if these `rows` of a row group or a file have the column, and prove its range false.
    pub fn check(&self, group: usize, rows: &RecordBatch) -> Result<()> {
        let Some(values) = rows.column_by_name(&self.column) else { return Ok(()) };
        let end = |ends: &ArrayRef| Scalar::new(ends.slice(group, 1));
        let outside = [lt(values, &end(&self.least)), gt(values, &end(&self.greatest))];
        if outside.iter().flatten().any(|outside| outside.true_count() > 0) {
            let source = self.stated_by;
            return exec_err!(
                "its {source} is false: the column {} has a value outside the range that is stated for it, so skipping could lose rows. Write the file again, or believe no {source} with SET sampling.pushdown = false",
                self.column
            );
        }
        Ok(())
    }
}
