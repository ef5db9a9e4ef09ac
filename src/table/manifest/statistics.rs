//! What a Delta log states of each file's columns, as bounds that hold whoever wrote it.
//!
//! | type | what writers do | so |
//! | --- | --- | --- |
//! | integers, dates | state them exactly | they are taken as they are |
//! | timestamps | cut them to milliseconds | both ends move out by one |
//! | text | cut it to a prefix, and may mark the cut | the greatest bounds all that starts so |
//! | floats | leave NaN out, or not | they bound weights, and prune nothing |
//! | decimals and the rest | may round them through floats | only their NULLs are counted |
//!
//! Deleting rows leaves all of these true, and a count of no NULLs too.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, StringArray, UInt64Array, new_null_array,
};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{
    DataType, Field, Float64Type, Int64Type, Schema, SchemaRef, TimeUnit,
};
use datafusion::arrow::json::ReaderBuilder;
use datafusion::common::pruning::PruningStatistics;
use datafusion::common::{Column, ScalarValue};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::physical_optimizer::pruning::PruningPredicateBuilder;
use parking_lot::Mutex;

use super::Entry;
use crate::parquet::mapping::ColumnMapping;
use crate::parquet::ranges::StatedRanges;
use crate::table::RowExpr;
use crate::table::files::files_of;

/// What is known of one column in each file.
#[derive(Debug)]
pub struct ColumnStatistics {
    pub ranges: StatedRanges,
    pub has_no_nulls: Vec<bool>,
}

/// The statistics of a table's files. A column's are parsed when they are first asked for.
#[derive(Debug)]
pub struct FileStatistics {
    /// None at all, if none has statistics.
    files: Vec<PartitionedFile>,
    mapping: ColumnMapping,
    schema: SchemaRef,
    parsed: Mutex<HashMap<String, Option<Arc<ColumnStatistics>>>>,
}

/// One end of each file's range, from its text. `outwards` is -1 for the least, and 1 otherwise.
fn bound(texts: &ArrayRef, of: &DataType, outwards: i8) -> Option<ArrayRef> {
    let values = match of {
        DataType::Timestamp(TimeUnit::Microsecond, _) => {
            let ticks = cast(&cast(texts, of).ok()?, &DataType::Int64).ok()?;
            let moved = |ticks: i64| ticks.saturating_add(1000 * i64::from(outwards));
            Arc::new(ticks.as_primitive::<Int64Type>().unary::<_, Int64Type>(moved)) as _
        }
        // A column that was widened from 32 bits has the shorter spellings of its values.
        _ if of.is_floating() => {
            let numbers = cast(texts, &DataType::Float64).ok()?;
            let moved = |number: f64| number + number.abs() * 1e-6 * f64::from(outwards);
            Arc::new(numbers.as_primitive::<Float64Type>().unary::<_, Float64Type>(moved)) as _
        }
        _ if of.is_string() && outwards > 0 => {
            let marks = ['\u{7f}', '\u{fffd}', char::MAX];
            let above = |text: &str| format!("{}{1}{1}", text.trim_end_matches(marks), char::MAX);
            Arc::new(
                texts
                    .as_string::<i32>()
                    .iter()
                    .map(|text| text.map(above))
                    .collect::<StringArray>(),
            ) as _
        }
        _ if of.is_string() || of.is_integer() || *of == DataType::Date32 => Arc::clone(texts),
        _ => return Some(new_null_array(of, texts.len())),
    };
    cast(&values, of).ok()
}

impl FileStatistics {
    pub fn new(scan: &FileScanConfig, mapping: ColumnMapping) -> Self {
        let has_any = files_of(scan).any(|file| Entry::of(file).statistics.is_some());
        let files = files_of(scan).filter(|_| has_any).cloned().collect();
        Self { files, mapping, schema: Arc::clone(scan.file_schema()), parsed: Mutex::default() }
    }

    fn parse(&self, column: &str) -> Option<ColumnStatistics> {
        let field =
            self.schema.field_with_name(column).ok().filter(|own| !own.data_type().is_nested())?;
        let value = vec![Field::new(self.mapping.stored_name(column)?, DataType::Utf8, true)];
        let parts = ["minValues", "maxValues", "nullCount"];
        let parts = parts.map(|part| Field::new_struct(part, value.clone(), true));
        let reader = ReaderBuilder::new(Arc::new(Schema::new(parts.to_vec())));
        let reader = reader.with_coerce_primitive(true).with_batch_size(self.files.len() + 1);
        let mut decoder = reader.build_decoder().ok()?;
        for (before, file) in self.files.iter().enumerate() {
            let json = Entry::of(file).statistics.as_deref().unwrap_or("{}");
            decoder.decode(json.as_bytes()).ok()?;
            // A text that is not one whole object would shift the other files' values.
            (decoder.len() == before + 1 && !decoder.has_partial_record()).then_some(())?;
        }
        let batch = decoder.flush().ok()??;
        let [least, greatest, nulls] =
            [0, 1, 2].map(|part| batch.column(part).as_struct().column(0));
        let ranges = StatedRanges {
            column: column.into(),
            least: bound(least, field.data_type(), -1)?,
            greatest: bound(greatest, field.data_type(), 1)?,
            stated_by: "log",
        };
        let has_no_nulls =
            nulls.as_string::<i32>().iter().map(|count| count == Some("0")).collect();
        Some(ColumnStatistics { ranges, has_no_nulls })
    }

    pub fn of(&self, column: &str) -> Option<Arc<ColumnStatistics>> {
        let mut parsed = self.parsed.lock();
        if !parsed.contains_key(column) {
            parsed.insert(column.into(), self.parse(column).map(Arc::new));
        }
        parsed[column].clone()
    }

    /// For each file, whether a row of it may pass `filter`. `None` if there is no telling.
    pub fn may_pass(&self, filter: &RowExpr, table: SchemaRef) -> Option<Vec<bool>> {
        let predicate =
            PruningPredicateBuilder::new().with_file_schema(table).build(Arc::clone(filter));
        predicate.filter(|_| !self.files.is_empty())?.prune(self).ok()
    }

    pub fn prunable(&self, name: &str) -> Option<StatedRanges> {
        Some(self.of(name)?.ranges.clone()).filter(|own| !own.least.data_type().is_floating())
    }
}

impl PruningStatistics for FileStatistics {
    fn min_values(&self, column: &Column) -> Option<ArrayRef> {
        Some(self.prunable(&column.name)?.least)
    }

    fn max_values(&self, column: &Column) -> Option<ArrayRef> {
        Some(self.prunable(&column.name)?.greatest)
    }

    fn num_containers(&self) -> usize {
        self.files.len()
    }

    fn null_counts(&self, column: &Column) -> Option<ArrayRef> {
        let known = self.of(&column.name)?;
        Some(Arc::new(
            known
                .has_no_nulls
                .iter()
                .map(|has_none| has_none.then_some(0))
                .collect::<UInt64Array>(),
        ))
    }

    fn row_counts(&self) -> Option<ArrayRef> {
        Some(Arc::new(self.files.iter().map(|file| Entry::of(file).rows).collect::<UInt64Array>()))
    }

    fn contained(&self, _: &Column, _: &HashSet<ScalarValue>) -> Option<BooleanArray> {
        None
    }
}
