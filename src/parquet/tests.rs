//! The reader of a few rows against the `parquet` crate, and against damaged bytes.

use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::array::*;
use datafusion::arrow::compute::{cast, concat_batches, nullif, take_record_batch};
use datafusion::arrow::datatypes::{DataType, Field, TimeUnit};
use datafusion::execution::memory_pool::{
    GreedyMemoryPool, MemoryConsumer, MemoryPool, MemoryReservation,
};
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ParquetRecordBatchReaderBuilder,
};
use datafusion::parquet::basic::{Compression, Encoding};
use datafusion::parquet::errors::Result as ParquetResult;
use datafusion::parquet::file::metadata::{
    PageIndexPolicy, ParquetMetaData, ParquetMetaDataReader,
};
use datafusion::parquet::file::properties::{EnabledStatistics, WriterProperties, WriterVersion};
use rand::RngExt;
use rand::seq::IndexedRandom;

use super::body::{BodyExtent, PageBody, PageBuffers, PageCodec};
use super::chunk::{Chunk, ChunkPart, is_supported};
use super::excerpt::excerpt;
use super::fault::{Fault, Result};
use super::file_bytes::FileBytes;
use super::pick::{Picked, clear_used, pick, pick_dictionary, uses_only_dictionary};
use crate::sampler::random::{Generator, generator};

fn cases(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |cases| cases.parse().unwrap())
}

fn pool(bytes: usize) -> (Arc<dyn MemoryPool>, MemoryReservation) {
    let pool: Arc<dyn MemoryPool> = Arc::new(GreedyMemoryPool::new(bytes));
    let memory = MemoryConsumer::new("test").register(&pool);
    (pool, memory)
}

fn column(rows: usize, random: &mut Generator) -> ArrayRef {
    use DataType::*;
    let (distinct, run) =
        (*[1, 3, 300, 100_000].choose(random).unwrap(), *[1, 1, 40].choose(random).unwrap());
    let numbers = (0..rows.div_ceil(run))
        .flat_map(|_| std::iter::repeat_n(random.random_range(0..distinct), run));
    let numbers = Int64Array::from_iter_values(numbers.take(rows).collect::<Vec<_>>());
    let each = || numbers.values().iter();
    let values: ArrayRef = match random.random_range(0..10) {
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
    };
    let mut with_nulls = |values: ArrayRef| {
        let chance = *[0.0, 0.0, 0.02, 0.5, 1.0].choose(random).unwrap();
        nullif(
            &values,
            &BooleanArray::from_iter((0..rows).map(|_| Some(random.random_bool(chance)))),
        )
        .unwrap()
    };
    let values = with_nulls(values);
    let field = Arc::new(Field::new("inner", values.data_type().clone(), true));
    let nested = with_nulls(Arc::new(StructArray::from(vec![(field, Arc::clone(&values))])));
    if random.random_bool(0.2) { nested } else { values }
}

/// A file of one column, written in one of many ways.
fn file(rows: usize, random: &mut Generator) -> (RecordBatch, Bytes, ParquetMetaData) {
    let batch = RecordBatch::try_from_iter([("x", column(rows, random))]).unwrap();
    let codecs = [
        Compression::UNCOMPRESSED,
        Compression::SNAPPY,
        Compression::SNAPPY,
        Compression::ZSTD(Default::default()),
    ];
    let (page_rows, has_index) =
        (*[1 + rows / 40, 1 + rows / 3, rows].choose(random).unwrap(), random.random_bool(0.5));
    let is_boolean = batch.column(0).data_type() == &DataType::Boolean;
    let properties = WriterProperties::builder()
        .set_writer_version(
            *[WriterVersion::PARQUET_1_0, WriterVersion::PARQUET_2_0].choose(random).unwrap(),
        )
        .set_compression(*codecs.choose(random).unwrap())
        .set_encoding(if is_boolean && random.random_bool(0.5) {
            Encoding::RLE
        } else {
            Encoding::PLAIN
        })
        .set_dictionary_enabled(random.random_bool(0.6))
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
    let mut writer =
        ArrowWriter::try_new(vec![], batch.schema(), Some(properties.build())).unwrap();
    writer.write(&batch).unwrap();
    let bytes = Bytes::from(writer.into_inner().unwrap());
    let footer = ParquetMetaDataReader::new()
        .with_page_index_policy(PageIndexPolicy::Optional)
        .parse_and_finish(&bytes)
        .unwrap();
    (batch, bytes, footer)
}

fn read_all(footer: Arc<ParquetMetaData>, bytes: Bytes) -> ParquetResult<RecordBatch> {
    let metadata = ArrowReaderMetadata::try_new(footer, Default::default())?;
    let schema = Arc::clone(metadata.schema());
    let batches = ParquetRecordBatchReaderBuilder::new_with_metadata(bytes, metadata).build()?;
    Ok(concat_batches(&schema, &batches.collect::<std::result::Result<Vec<_>, _>>()?)?)
}

fn decoded(footer: &ParquetMetaData, picked: Picked) -> ParquetResult<RecordBatch> {
    let (footer, bytes) = excerpt(footer, &mut [(0, picked)]).unwrap();
    read_all(footer, bytes)
}

fn some_rows(rows: usize, random: &mut Generator) -> Vec<u32> {
    let count = *[1, 3, 30, rows.min(3000)].choose(random).unwrap();
    let mut some: Vec<_> = (0..count).map(|_| random.random_range(0..rows as u32)).collect();
    some.extend([0, rows as u32 - 1].into_iter().filter(|_| random.random_bool(0.3)));
    some.sort_unstable();
    some.dedup();
    some
}

#[test]
fn picked_rows_are_those_that_the_parquet_crate_reads() {
    let (_, memory) = pool(usize::MAX);
    let (mut scratch, mut dictionaries) = (PageBuffers::new(memory.new_empty()), 0);
    for case in 0..cases("PARQUET_CASES", 300) {
        let random = &mut generator(case);
        let (_, bytes, footer) =
            file(if case % 10 == 0 { 60_000 } else { random.random_range(1..700) }, random);
        let all = read_all(Arc::new(footer.clone()), bytes.clone()).unwrap();
        let (mut picked, mut wanted, mut first) = (Picked::new(memory.new_empty()), vec![], 0);
        for group in 0..footer.num_row_groups() {
            assert!(is_supported(footer.row_group(group).column(0)), "case {case}");
            let chunk = || Chunk::new(&footer, group, 0, bytes.len() as u64).unwrap();
            // Only the ranges that the chunk asks for are there to be read.
            let fetched = |part: ChunkPart| {
                let fetch = |range: std::ops::Range<u64>| {
                    (range.start, bytes.slice(range.start as usize..range.end as usize))
                };
                FileBytes::Fetched(chunk().byte_ranges(part).into_iter().map(fetch).collect())
            };
            let rows = some_rows(chunk().rows, random);
            pick(&fetched(ChunkPart::Rows(&rows)), &mut chunk(), &rows, &mut scratch, &mut picked)
                .unwrap();
            wanted.extend(rows.iter().map(|row| first + row));

            let mut entries = Picked::new(memory.new_empty());
            if uses_only_dictionary(&fetched(ChunkPart::Whole), &mut chunk()).unwrap()
                && let Some(count) = pick_dictionary(
                    &fetched(ChunkPart::Dictionary),
                    &chunk(),
                    usize::MAX,
                    &mut scratch,
                    &mut entries,
                )
                .unwrap()
            {
                // This writer stores only the values that it meets. The last flag is for no entry.
                let mut flags = vec![true; count + 1];
                clear_used(&fetched(ChunkPart::Whole), &mut chunk(), &mut flags, &mut scratch)
                    .unwrap();
                assert_eq!(flags.iter().position(|flag| *flag), Some(count), "case {case}");
                let values = |batch: &RecordBatch| {
                    let texts = crate::support::sql::texts(batch.column(0)).into_iter();
                    texts
                        .filter(|text| !text.contains("NULL"))
                        .collect::<std::collections::BTreeSet<_>>()
                };
                let group = all.slice(first as usize, chunk().rows);
                assert_eq!(
                    values(&decoded(&footer, entries).unwrap()),
                    values(&group),
                    "case {case}"
                );
                dictionaries += 1;
            }
            first += chunk().rows as u32;
        }
        let expected = take_record_batch(&all, &UInt32Array::from(wanted)).unwrap();
        assert_eq!(decoded(&footer, picked).unwrap(), expected, "case {case}");
    }
    assert!(dictionaries > 50, "only {dictionaries} dictionaries were read");
}

/// A Snappy stream with every kind of element, and its output. Copies reach at most `reach` back.
fn snappy_stream(length: usize, reach: usize, random: &mut Generator) -> (Vec<u8>, Vec<u8>) {
    let (mut stream, mut plain) = (vec![], Vec::<u8>::new());
    let long_literals = *[0.0, 0.002, 0.3].choose(random).unwrap();
    while plain.len() < length {
        let (room, behind) = (reach - plain.len() % reach, plain.len() % reach);
        let mut size = |most: usize| random.random_range(1..=most.min(room));
        let (short, long) = (size(6).max(size(64) / 60 * size(60)), size(9000));
        if behind == 0 || random.random_bool(0.5) {
            let size = if random.random_bool(long_literals) { long } else { short };
            match size {
                ..=60 => stream.push((size as u8 - 1) << 2),
                _ => stream.extend([61 << 2, (size - 1) as u8, ((size - 1) >> 8) as u8]),
            }
            plain.extend((0..size).map(|_| random.random::<u8>()));
            stream.extend(&plain[plain.len() - size..]);
            continue;
        }
        let furthest = behind.min(*[3, 2000, reach].choose(random).unwrap());
        let offset = random.random_range(1..=furthest);
        let (bytes, size) = ((offset as u32).to_le_bytes(), short as u8);
        match (short, offset) {
            (4..=11, ..2048) => stream.extend([bytes[1] << 5 | (size - 4) << 2 | 1, bytes[0]]),
            (_, ..60_000) => stream.extend([(size - 1) << 2 | 2, bytes[0], bytes[1]]),
            _ => stream.extend([(size - 1) << 2 | 3].into_iter().chain(bytes)),
        }
        (0..short).for_each(|_| plain.push(plain[plain.len() - offset]));
    }
    let mut whole = vec![];
    prost::encoding::encode_varint(plain.len() as u64, &mut whole);
    ([whole, stream].concat(), plain)
}

#[test]
fn snappy_gives_any_range_even_where_copies_cross_blocks() {
    let mut scratch = PageBuffers::new(pool(usize::MAX).1);
    for case in 0..40 {
        let random = &mut generator(case);
        let (stream, plain) =
            snappy_stream(400_000, if case % 2 == 0 { 1 << 16 } else { 1 << 20 }, random);
        let extent = BodyExtent {
            codec: PageCodec::Snappy,
            start: 0,
            stored_bytes: stream.len(),
            plain_bytes: plain.len(),
        };
        let file = FileBytes::Fetched(vec![(0, stream.into())]);
        let mut body = PageBody::new(&file, &mut scratch, extent);
        for start in (0..6)
            .map(|_| random.random_range(0..plain.len() - 99))
            .chain([plain.len() - 99])
            .collect::<Vec<_>>()
        {
            assert_eq!(
                body.get(start, 99).unwrap(),
                &plain[start..start + 99],
                "case {case} at {start}"
            );
        }
    }
}

fn damage(
    bytes: &mut [u8],
    chunk: std::ops::Range<usize>,
    pages: &[usize],
    random: &mut Generator,
) {
    for _ in 0..random.random_range(1..4) {
        // Headers and the starts of pages hold the lengths, and so get half of the damage.
        let at = match random.random_bool(0.5) {
            true => (pages.choose(random).unwrap() + random.random_range(0..40)).min(chunk.end - 1),
            false => random.random_range(chunk.clone()),
        };
        let end = (at + random.random_range(1..8)).min(chunk.end);
        match random.random_range(0..4) {
            0 => bytes[at] ^= 1 << random.random_range(0..8),
            1 => bytes[at] = random.random(),
            2 => bytes[at..end].fill(*[0, 0xff, 0x80].choose(random).unwrap()),
            _ => bytes.copy_within(end..chunk.end, at),
        }
    }
}

/// `PARQUET_DAMAGE_CASES=1000000` runs a million.
#[test]
fn damaged_pages_give_errors_and_take_little_memory() {
    const CASES_PER_FILE: u64 = 200;
    const MOST_BYTES: usize = 12 << 20;
    let (total, mut refused) = (cases("PARQUET_DAMAGE_CASES", 20_000), 0);
    for number in 0..total / CASES_PER_FILE {
        let random = &mut generator(number);
        let (_, original, footer) = file(if number % 25 == 0 { 40_000 } else { 150 }, random);
        let chunk = || Chunk::new(&footer, 0, 0, original.len() as u64).unwrap();
        let whole = chunk().byte_ranges(ChunkPart::Whole).remove(0);
        let mut pages = vec![whole.start as usize];
        let sound = FileBytes::Fetched(vec![(0, original.clone())]);
        while let Ok(page) =
            super::header::read_page(&sound, pages[pages.len() - 1] as u64, whole.end)
        {
            pages.push(page.end() as usize);
        }
        let (pool, memory) = pool(usize::MAX);
        let mut scratch = PageBuffers::new(memory.new_empty());
        for case in 0..CASES_PER_FILE {
            let mut bytes = original.to_vec();
            damage(&mut bytes, whole.start as usize..whole.end as usize, &pages, random);
            let (file, mut rows) =
                (FileBytes::Fetched(vec![(0, bytes.into())]), some_rows(chunk().rows, random));
            rows.drain(..rows.len().saturating_sub(40));
            let mut picked = Picked::new(memory.new_empty());
            let read: Result<()> = match case % 4 {
                0 => pick_dictionary(&file, &chunk(), chunk().rows, &mut scratch, &mut picked)
                    .and_then(|entries| {
                        clear_used(
                            &file,
                            &mut chunk(),
                            &mut vec![true; entries.unwrap_or(1)],
                            &mut scratch,
                        )
                    }),
                _ => pick(&file, &mut chunk(), &rows, &mut scratch, &mut picked),
            };
            assert!(
                pool.reserved() < MOST_BYTES,
                "file {number}, case {case}: {} bytes",
                pool.reserved()
            );
            let is_read = read.is_ok() && (picked.rows == 0 || decoded(&footer, picked).is_ok());
            refused += u64::from(!is_read);
        }
    }
    assert!(refused > total / 4 && refused < total, "{refused} of {total} were refused");
}

#[test]
fn buffers_count_against_the_pool() {
    let (_, bytes, footer) = file(3000, &mut generator(3));
    let file = FileBytes::Fetched(vec![(0, bytes.clone())]);
    let read = |memory: &MemoryReservation| {
        let (mut scratch, mut picked) =
            (PageBuffers::new(memory.new_empty()), Picked::new(memory.new_empty()));
        let mut chunk = Chunk::new(&footer, 0, 0, bytes.len() as u64).unwrap();
        pick(&file, &mut chunk, &[1500], &mut scratch, &mut picked).map(|()| (scratch, picked))
    };
    assert!(matches!(read(&pool(10_000).1), Err(Fault::Declined)));
    let (pool, memory) = pool(10 << 20);
    let held = read(&memory).unwrap();
    assert!(pool.reserved() > 1 << 16);
    drop(held);
    assert_eq!(pool.reserved(), 0);
}
