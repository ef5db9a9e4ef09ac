//! Random columns, written in every way that the `parquet` crate can.

use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::array::*;
use datafusion::arrow::buffer::{NullBuffer, OffsetBuffer};
use datafusion::arrow::compute::{cast, concat_batches, nullif};
use datafusion::arrow::datatypes::{DataType, Field, Int64Type, TimeUnit};
use datafusion::parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ParquetRecordBatchReaderBuilder,
};
use datafusion::parquet::arrow::{ArrowSchemaConverter, ArrowWriter};
use datafusion::parquet::basic::{Compression, Encoding, Type};
use datafusion::parquet::errors::Result;
use datafusion::parquet::file::metadata::{
    PageIndexPolicy, ParquetMetaData, ParquetMetaDataReader,
};
use datafusion::parquet::file::properties::{EnabledStatistics, WriterProperties, WriterVersion};
use rand::RngExt;
use rand::seq::IndexedRandom;

use crate::sampler::random::{Generator, derive};

fn leaf(rows: usize, random: &mut Generator) -> ArrayRef {
    use DataType::*;
    let (distinct, run) =
        (*[1, 3, 300, 100_000].choose(random).unwrap(), *[1, 1, 40].choose(random).unwrap());
    let numbers = (0..rows.div_ceil(run))
        .flat_map(|_| std::iter::repeat_n(random.random_range(0..distinct), run));
    let numbers = Int64Array::from_iter_values(numbers.take(rows).collect::<Vec<_>>());
    let each = || numbers.values().iter();
    match random.random_range(0..10) {
        0 => Arc::new(BooleanArray::from_iter(each().map(|number| Some(number % 2 == 0)))),
        1 | 2 => Arc::new(StringArray::from_iter_values(
            each().map(|number| format!("{number} ").repeat(*number as usize % 9)),
        )),
        3 => Arc::new(
            FixedSizeBinaryArray::try_from_iter(
                each().map(|number| number.to_be_bytes()[5..].to_vec()),
            )
            .unwrap(),
        ),
        // Differences of every width.
        4 => Arc::new(
            numbers.unary::<_, Int64Type>(|own| (derive(0, own as u64) >> (distinct % 61)) as i64),
        ),
        _ => {
            let types = [
                Int32,
                Int64,
                UInt32,
                Float32,
                Float64,
                Decimal128(12, 2),
                Decimal128(30, 2),
                Timestamp(TimeUnit::Microsecond, None),
            ];
            cast(&numbers, types.choose(random).unwrap()).unwrap()
        }
    }
}

fn field(name: &str, values: &ArrayRef, random: &mut Generator) -> Arc<Field> {
    Arc::new(Field::new(
        name,
        values.data_type().clone(),
        values.is_nullable() || random.random_bool(0.7),
    ))
}

/// Structs, lists and maps within one another, `depth` deep, with NULLs and empty ones at each
/// level.
pub fn column(rows: usize, depth: usize, random: &mut Generator) -> ArrayRef {
    let chance = *[0.0, 0.0, 0.02, 0.3, 0.3, 1.0].choose(random).unwrap();
    let is_null: Vec<_> = (0..rows).map(|_| random.random_bool(chance)).collect();
    if depth == 0 {
        return nullif(&leaf(rows.max(1), random).slice(0, rows), &BooleanArray::from(is_null))
            .unwrap();
    }
    let nulls =
        (chance > 0.0).then(|| is_null.iter().map(|is_null| !is_null).collect::<NullBuffer>());
    let longest = *[1, 3, 3, if rows < 500 { 90 } else { 2 }].choose(random).unwrap();
    let lengths =
        is_null.iter().map(|is_null| random.random_range(0..=longest) * usize::from(!is_null));
    let offsets = OffsetBuffer::<i32>::from_lengths(lengths.collect::<Vec<_>>());
    let items = offsets[rows] as usize;
    match random.random_range(0..4) {
        0 => {
            let children = vec![column(rows, depth - 1, random), column(rows, 0, random)];
            let fields = [field("a", &children[0], random), field("b", &children[1], random)];
            Arc::new(StructArray::new(fields.into(), children, nulls))
        }
        1 => {
            let keys: ArrayRef = Arc::new(Int32Array::from_iter_values(0..items as i32));
            let values = column(items, depth - 1, random);
            let fields =
                [Field::new("key", DataType::Int32, false).into(), field("value", &values, random)];
            let entries = StructArray::new(fields.into(), vec![keys, values], None);
            let field = Field::new("key_value", entries.data_type().clone(), false);
            Arc::new(MapArray::new(field.into(), offsets, entries, nulls, false))
        }
        _ => {
            let values = column(items, depth - 1, random);
            Arc::new(ListArray::new(field("element", &values, random), offsets, values, nulls))
        }
    }
}

fn encodings_of(physical: Type) -> &'static [Encoding] {
    use Encoding::*;
    match physical {
        Type::BOOLEAN => &[PLAIN, RLE],
        Type::INT32 | Type::INT64 => &[PLAIN, DELTA_BINARY_PACKED, BYTE_STREAM_SPLIT],
        Type::BYTE_ARRAY => &[PLAIN, DELTA_LENGTH_BYTE_ARRAY, DELTA_BYTE_ARRAY],
        Type::FIXED_LEN_BYTE_ARRAY => &[PLAIN, DELTA_BYTE_ARRAY, BYTE_STREAM_SPLIT],
        _ => &[PLAIN, BYTE_STREAM_SPLIT],
    }
}

/// A file of one column, and its footer. That has the page index, unless the file has none or it is
/// left for the reader to find.
pub fn written(values: ArrayRef, random: &mut Generator) -> (Bytes, ParquetMetaData) {
    let (rows, batch) = (values.len(), RecordBatch::try_from_iter([("x", values)]).unwrap());
    let codecs = [
        Compression::UNCOMPRESSED,
        Compression::SNAPPY,
        Compression::SNAPPY,
        Compression::ZSTD(Default::default()),
        Compression::GZIP(Default::default()),
        Compression::BROTLI(Default::default()),
        Compression::LZ4_RAW,
        Compression::LZ4,
    ];
    let (page_rows, has_index) =
        (*[1 + rows / 40, 1 + rows / 3, rows].choose(random).unwrap(), random.random_bool(0.5));
    let mut properties = WriterProperties::builder()
        .set_writer_version(
            *[WriterVersion::PARQUET_1_0, WriterVersion::PARQUET_2_0].choose(random).unwrap(),
        )
        .set_compression(*codecs.choose(random).unwrap())
        .set_dictionary_enabled(random.random_bool(0.5))
        .set_dictionary_page_size_limit(*[200, 1 << 20].choose(random).unwrap())
        .set_max_row_group_row_count(Some(1 + rows * 2 / 3))
        .set_data_page_row_count_limit(page_rows)
        .set_write_batch_size(page_rows.min(1024))
        .set_write_page_header_statistics(random.random_bool(0.5))
        .set_statistics_enabled(if has_index {
            EnabledStatistics::Page
        } else {
            EnabledStatistics::Chunk
        })
        .set_offset_index_disabled(!has_index);
    for leaf in ArrowSchemaConverter::new().convert(batch.schema_ref()).unwrap().columns() {
        let encoding = encodings_of(leaf.physical_type()).choose(random).unwrap();
        properties = properties.set_column_encoding(leaf.path().clone(), *encoding);
    }
    let mut writer =
        ArrowWriter::try_new(vec![], batch.schema(), Some(properties.build())).unwrap();
    writer.write(&batch).unwrap();
    let bytes = Bytes::from(writer.into_inner().unwrap());
    let index = *[PageIndexPolicy::Optional, PageIndexPolicy::Skip].choose(random).unwrap();
    let footer = ParquetMetaDataReader::new()
        .with_page_index_policy(index)
        .parse_and_finish(&bytes)
        .unwrap();
    (bytes, footer)
}

/// A file of a flat column, or as often of a nested one.
pub fn file(rows: usize, random: &mut Generator) -> (Bytes, ParquetMetaData) {
    let depth = *[0, 0, 0, 1, 1, 2, if rows < 1000 { 4 } else { 1 }].choose(random).unwrap();
    written(column(rows, depth, random), random)
}

pub fn read_all(footer: Arc<ParquetMetaData>, bytes: Bytes) -> Result<RecordBatch> {
    let metadata = ArrowReaderMetadata::try_new(footer, Default::default())?;
    let schema = Arc::clone(metadata.schema());
    let batches = ParquetRecordBatchReaderBuilder::new_with_metadata(bytes, metadata)
        .with_batch_size(1 << 20)
        .build()?;
    Ok(concat_batches(&schema, &batches.collect::<std::result::Result<Vec<_>, _>>()?)?)
}

pub fn some_rows(rows: usize, random: &mut Generator) -> Vec<u32> {
    let count = *[1, 3, 30, rows.min(3000)].choose(random).unwrap();
    let mut some: Vec<_> = (0..count).map(|_| random.random_range(0..rows as u32)).collect();
    some.extend([0, rows as u32 - 1].into_iter().filter(|_| random.random_bool(0.3)));
    some.sort_unstable();
    some.dedup();
    some
}
