//! The one gate before every use of a footer's statistics and Bloom filters.
//!
//! Writers have stored wrong ranges, null counts and filters, and a reader that believes them loses
//! rows in silence. So this lists what is known to be right, and all else counts as not stated.

use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::parquet::arrow::parquet_to_arrow_schema;
use datafusion::parquet::basic::{ColumnOrder, ConvertedType, LogicalType, SortOrder, Type};
use datafusion::parquet::errors::Result;
use datafusion::parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaData};
use datafusion::parquet::file::page_index::column_index::ColumnIndexMetaData;
use datafusion::parquet::file::statistics::{Statistics, ValueStatistics};
use datafusion::parquet::schema::types::ColumnDescriptor;

use crate::columns::widening::holds_every_value;

/// How each writer's name begins, and the first version whose statistics we believe for every type.
/// Earlier ones have compared decimals or unsigned numbers in the wrong order, or lost a page's
/// range to a NaN.
const CAREFUL_WRITERS: [(&str, [u32; 2]); 7] = [
    ("parquet-mr version ", [1, 10]),
    ("parquet-cpp-arrow version ", [4, 0]),
    ("parquet-rs version ", [20, 0]),
    ("datafusion version ", [20, 0]),
    ("DuckDB version v", [1, 1]),
    ("Polars (python) version ", [2, 2]),
    ("Polars (rust) version ", [2, 2]),
];

/// What is known of the program that wrote a file.
#[derive(Clone, Copy, PartialEq)]
enum WriterKind {
    Careful,
    /// Careful too, but leaves out a null count of 0.
    OldArrowRs,
    /// Takes a categorical column's range from the order of the categories.
    Fastparquet,
    /// Has stated the first page's range for a whole chunk.
    Arrow2,
    /// Believed only for signed integers and Booleans, which have just one order.
    Other,
}

impl WriterKind {
    fn of(footer: &ParquetMetaData) -> Self {
        let name = footer.file_metadata().created_by().unwrap_or_default();
        let version = |prefix: &str| {
            let mut numbers = name.strip_prefix(prefix)?.split(|c: char| !c.is_ascii_digit());
            Some([numbers.next()?.parse::<u32>().ok()?, numbers.next()?.parse().ok()?])
        };
        if CAREFUL_WRITERS.iter().any(|(prefix, first)| version(prefix) >= Some(*first)) {
            let is_old = version("parquet-rs version ").is_some_and(|own| own < [54, 0])
                || version("datafusion version ").is_some_and(|own| own < [44, 0]);
            if is_old { Self::OldArrowRs } else { Self::Careful }
        } else if name.starts_with("fastparquet") {
            Self::Fastparquet
        } else if name.starts_with("Arrow2") {
            Self::Arrow2
        } else {
            Self::Other
        }
    }

    fn is_careful(self) -> bool {
        matches!(self, Self::Careful | Self::OldArrowRs)
    }
}

fn is_decimal(column: &ColumnDescriptor) -> bool {
    column.converted_type() == ConvertedType::DECIMAL
        || matches!(column.logical_type_ref(), Some(LogicalType::Decimal(_)))
}

fn is_float(column: &ColumnDescriptor) -> bool {
    matches!(column.physical_type(), Type::FLOAT | Type::DOUBLE)
        || column.logical_type_ref() == Some(&LogicalType::Float16)
}

fn sort_order(column: &ColumnDescriptor) -> SortOrder {
    let (logical, converted) = (column.logical_type_ref(), column.converted_type());
    ColumnOrder::sort_order_for_type(logical, converted, column.physical_type())
}

/// Whether the least value is at most the greatest, where both are stated.
fn is_in_order(statistics: &Statistics, column: &ColumnDescriptor) -> bool {
    fn by<T, K: PartialOrd>(range: &ValueStatistics<T>, key: impl Fn(&T) -> K) -> bool {
        range.min_opt().zip(range.max_opt()).is_none_or(|(min, max)| key(min) <= key(max))
    }
    let is_signed = sort_order(column) == SortOrder::SIGNED;
    match statistics {
        Statistics::Boolean(range) => by(range, |value| *value),
        Statistics::Int32(range) if is_signed => by(range, |value| *value),
        Statistics::Int32(range) => by(range, |value| *value as u32),
        Statistics::Int64(range) if is_signed => by(range, |value| *value),
        Statistics::Int64(range) => by(range, |value| *value as u64),
        Statistics::Float(range) => by(range, |value| *value),
        Statistics::Double(range) => by(range, |value| *value),
        _ => match statistics.min_bytes_opt().zip(statistics.max_bytes_opt()) {
            None => true,
            Some((min, max)) if !is_signed => min <= max,
            // A decimal's first byte holds its sign. Other signed bytes have an order of their own.
            Some((min @ [low, ..], max @ [high, ..])) if is_decimal(column) => {
                min.len() == max.len() && (*low as i8, min) <= (*high as i8, max)
            }
            Some(_) => false,
        },
    }
}

/// A judge of which statistics in one file's footer can be believed.
#[derive(Clone, Copy)]
pub struct Trust<'a> {
    footer: &'a ParquetMetaData,
    writer: WriterKind,
}

impl<'a> Trust<'a> {
    pub fn of(footer: &'a ParquetMetaData) -> Self {
        Self { footer, writer: WriterKind::of(footer) }
    }

    /// Whether whatever the chunk states of its values is right. A range of floats leaves NaN out.
    fn believes(self, chunk: &ColumnChunkMetaData) -> bool {
        let column = chunk.column_descr();
        let is_signed_number = sort_order(column) == SortOrder::SIGNED
            && !matches!(column.physical_type(), Type::BYTE_ARRAY | Type::FIXED_LEN_BYTE_ARRAY)
            || column.physical_type() == Type::BOOLEAN;
        let has_one_order = is_signed_number && !is_float(column) && !is_decimal(column);
        let knows_the_type = match self.writer {
            WriterKind::Careful | WriterKind::OldArrowRs => {
                sort_order(column) != SortOrder::UNDEFINED
            }
            WriterKind::Fastparquet => has_one_order && chunk.dictionary_page_offset().is_none(),
            WriterKind::Arrow2 => false,
            WriterKind::Other => has_one_order,
        };
        knows_the_type
            && chunk.statistics().is_none_or(|statistics| {
                // The format's first fields for a range order every type as signed.
                let is_old =
                    statistics.is_min_max_deprecated() && statistics.min_bytes_opt().is_some();
                (is_signed_number || !is_old)
                    && is_in_order(statistics, column)
                    && statistics.null_count_opt() <= Some(chunk.num_values().max(0) as u64)
            })
    }

    /// The chunk's statistics, if they can be believed. A range of floats leaves NaN out.
    pub fn statistics(self, chunk: &ColumnChunkMetaData) -> Option<&Statistics> {
        chunk.statistics().filter(|_| self.believes(chunk))
    }

    /// Whether the ends of a range of numbers are values of the chunk.
    pub fn states_exact_ends(self) -> bool {
        self.writer.is_careful()
    }

    fn chunks(self, leaf: usize) -> impl Iterator<Item = &'a ColumnChunkMetaData> {
        self.footer.row_groups().iter().filter_map(move |group| group.columns().get(leaf))
    }

    /// Whether a leaf column's statistics can be believed in every row group. False statistics in
    /// one row group cast doubt on the others.
    pub fn believes_leaf(self, leaf: usize) -> bool {
        let orders = self.footer.file_metadata().column_orders();
        orders.and_then(|orders| orders.get(leaf)) != Some(&ColumnOrder::UNKNOWN)
            && self.chunks(leaf).all(|chunk| self.believes(chunk))
    }

    /// For each leaf column, whether DataFusion prunes correctly by its statistics when it reads a
    /// `table` with these types.
    pub fn prunable_leaves(self, table: &Schema) -> Vec<bool> {
        let file = self.footer.file_metadata();
        let leaves = file.schema_descr();
        let Ok(stored) = parquet_to_arrow_schema(leaves, file.key_value_metadata()) else {
            return vec![false; leaves.num_columns()];
        };
        // DataFusion takes the cast off a compared column, even one that rounds.
        let declared: hashbrown::HashMap<_, _> =
            table.fields().iter().map(|field| (field.name(), field.data_type())).collect();
        let is_read_as_stored = |leaf: usize| {
            stored.fields().get(leaves.get_column_root_idx(leaf)).is_some_and(|own| {
                declared.get(own.name()).is_none_or(|to| holds_every_value(to, own.data_type()))
            })
        };
        // DataFusion takes a missing null count for 0.
        let counts_nulls = |chunk: &ColumnChunkMetaData| {
            self.writer == WriterKind::OldArrowRs
                || chunk.column_descr().max_def_level() == 0
                || chunk.statistics().is_none_or(|known| known.null_count_opt().is_some())
        };
        // DataFusion orders NaN beyond every number, and so outside any stated range.
        let is_prunable = |leaf: usize| {
            !is_float(&leaves.column(leaf))
                && is_read_as_stored(leaf)
                && self.believes_leaf(leaf)
                && self.chunks(leaf).all(counts_nulls)
        };
        (0..leaves.num_columns()).map(is_prunable).collect()
    }

    /// Whether a prunable column's Bloom filters hold all of its values. Spark writes empty ones
    /// for Booleans, and writers differ in the bytes that they hash for a decimal.
    fn believes_bloom_filters(self, column: &ColumnDescriptor) -> bool {
        self.writer.is_careful()
            && matches!(column.physical_type(), Type::INT32 | Type::INT64 | Type::BYTE_ARRAY)
            && !is_decimal(column)
    }
}

/// A footer that states nothing of the leaf columns that are not `prunable`. It is the same one if
/// there is nothing to take out.
pub fn for_pruning(
    footer: &Arc<ParquetMetaData>,
    prunable: &[bool],
) -> Result<Arc<ParquetMetaData>> {
    let trust = Trust::of(footer);
    let loses_statistics = |leaf: usize, chunk: &ColumnChunkMetaData| {
        prunable.get(leaf) != Some(&true)
            && (chunk.statistics().is_some() || chunk.column_index_offset().is_some())
    };
    let loses_bloom_filter = |leaf: usize, chunk: &ColumnChunkMetaData| {
        chunk.bloom_filter_offset().is_some()
            && !(prunable.get(leaf) == Some(&true)
                && trust.believes_bloom_filters(chunk.column_descr()))
    };
    let mut chunks =
        footer.row_groups().iter().flat_map(|group| group.columns().iter().enumerate());
    if !chunks.any(|(leaf, chunk)| loses_statistics(leaf, chunk) || loses_bloom_filter(leaf, chunk))
    {
        return Ok(Arc::clone(footer));
    }
    let mut checked = ParquetMetaData::clone(footer).into_builder();
    let (mut groups, mut pages) = (checked.take_row_groups(), checked.take_column_index());
    for (leaf, chunk) in groups.iter_mut().flat_map(|group| (0..).zip(group.columns_mut())) {
        if loses_statistics(leaf, chunk) {
            let silent = chunk.clone().into_builder().clear_statistics();
            *chunk = silent.set_column_index_offset(None).set_column_index_length(None).build()?;
        }
        if loses_bloom_filter(leaf, chunk) {
            *chunk = chunk.clone().into_builder().set_bloom_filter_offset(None).build()?;
        }
    }
    for (leaf, index) in pages.iter_mut().flatten().flat_map(|group| (0..).zip(group)) {
        if prunable.get(leaf) != Some(&true) {
            *index = ColumnIndexMetaData::NONE;
        }
    }
    Ok(Arc::new(checked.set_row_groups(groups).set_column_index(pages).build()))
}
