//! Picked rows and dictionaries are those that the `parquet` crate reads.

use std::collections::BTreeSet;
use std::panic::AssertUnwindSafe;

use datafusion::arrow::array::{ArrayRef, Int64Array, ListArray, UInt32Array};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::compute::take_record_batch;
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::parquet::basic::Encoding;
use datafusion::parquet::column::page::{CompressedPage, Page, PageWriter};
use datafusion::parquet::file::metadata::{
    ColumnChunkMetaData, ParquetMetaDataReader, RowGroupMetaData,
};
use datafusion::parquet::file::writer::{SerializedPageWriter, TrackedWrite};
use rand::RngExt;
use rand::seq::IndexedRandom;

use super::files::{column, file, read_all, some_rows, written};
use super::*;
use crate::parquet::dictionary::{clear_used, pick_dictionary, uses_only_dictionary};
use crate::parquet::excerpt::page_body;
use crate::parquet::fault::Fault;
use crate::parquet::header::read_page;
use crate::parquet::skim::{Frames, Skimmed};
use crate::parquet::values::Width;
use crate::parquet::view::footer_like;
use crate::sampler::random::{Generator, derive, generator};
use crate::support::sql::texts;

const GAPS: [Option<u64>; 4] = [None, Some(0), Some(600), Some(30_000)];

/// Picks some rows of each row group, and compares them with `all` of the file's.
fn picks_rightly(
    all: &RecordBatch,
    bytes: &Bytes,
    footer: &ParquetMetaData,
    random: &mut Generator,
) -> Result<bool> {
    let (_, memory) = pool(usize::MAX);
    let mut buffers = PageBuffers::new(memory.new_empty());
    let mut picked: Vec<_> =
        footer.row_group(0).columns().iter().map(|_| Picked::new(&memory)).collect();
    let (mut wanted, mut first) = (vec![], 0);
    for (index, group) in
        footer.row_groups().iter().enumerate().filter(|(_, own)| own.num_rows() > 0)
    {
        let rows = some_rows(group.num_rows() as usize, random);
        for (leaf, picked) in picked.iter_mut().enumerate() {
            let chunk = Chunk::new(footer, index, leaf, bytes.len() as u64)?;
            pick(bytes, chunk, &rows, *GAPS.choose(random).unwrap(), &mut buffers, picked)?;
        }
        wanted.extend(rows.iter().map(|row| first + row));
        first += group.num_rows() as u32;
    }
    Ok(decoded(footer, picked).unwrap()
        == take_record_batch(all, &UInt32Array::from(wanted)).unwrap())
}

fn assert_picks_rightly(
    case: u64,
    bytes: &Bytes,
    footer: &ParquetMetaData,
    random: &mut Generator,
) {
    let all = read_all(Arc::new(footer.clone()), bytes.clone()).unwrap();
    let outcome = picks_rightly(&all, bytes, footer, random);
    assert!(matches!(outcome, Ok(true)), "case {case}: {outcome:?}");
}

/// It prints each file that is left to the `parquet` crate, or that the crate cannot read.
#[test]
#[ignore = "needs PARQUET_FILES, with a path on each line"]
fn picked_rows_of_other_writers_files_are_those_that_the_parquet_crate_reads() {
    let (mut compared, mut wrong) = (0, vec![]);
    for path in std::env::var("PARQUET_FILES").unwrap().lines() {
        let bytes = Bytes::from(std::fs::read(path).unwrap());
        let read = || {
            let footer = ParquetMetaDataReader::new().parse_and_finish(&bytes).ok()?;
            Some((read_all(Arc::new(footer.clone()), bytes.clone()).ok()?, footer))
        };
        let read = std::panic::catch_unwind(AssertUnwindSafe(read)).ok().flatten();
        let Some((all, footer)) = read.filter(|(all, _)| all.num_rows() > 0) else {
            println!("{path}: the crate reads no rows");
            continue;
        };
        let outcomes =
            (0..12).map(|seed| picks_rightly(&all, &bytes, &footer, &mut generator(seed)));
        match outcomes.collect::<Result<Vec<_>>>() {
            Ok(outcomes) if outcomes.contains(&false) => wrong.push(path.to_owned()),
            Ok(_) => compared += 1,
            Err(fault) => println!("{path}: {fault:?}"),
        }
    }
    println!("{compared} files were compared");
    assert!(compared > 0 && wrong.is_empty(), "{wrong:?}");
}

/// `PARQUET_CASES=100000` runs more.
#[test]
fn picked_rows_are_those_that_the_parquet_crate_reads() {
    let mut seen = BTreeSet::new();
    for case in 0..cases("PARQUET_CASES", 400) {
        let random = &mut generator(case);
        let (bytes, footer) =
            file(if case % 12 == 0 { 40_000 } else { random.random_range(1..400) }, random);
        assert_picks_rightly(case, &bytes, &footer, random);
        for chunk in footer.row_group(0).columns() {
            seen.extend(chunk.encodings().map(|encoding| encoding.to_string()));
            seen.extend([
                chunk.compression().to_string(),
                chunk.column_descr().max_rep_level().to_string(),
            ]);
        }
    }
    // Seven encodings, seven codecs, and from no list to four within one another.
    assert_eq!(seen.len(), 7 + 7 + 5, "{seen:?}");
}

/// The first row group of a file of one leaf with values of a fixed width, in pages that end
/// anywhere.
fn cut_anywhere(
    bytes: &Bytes,
    footer: &ParquetMetaData,
    random: &mut Generator,
) -> Option<(Bytes, ParquetMetaData)> {
    let (chunk, memory) =
        (Chunk::new(footer, 0, 0, bytes.len() as u64).unwrap(), pool(usize::MAX).1);
    let (leaves, rows) =
        (footer.file_metadata().schema_descr_ptr(), Vec::from_iter(0..chunk.rows as u32));
    let (Width::Bytes(width), 1, 1..) = (chunk.width, leaves.num_columns(), chunk.max_repetition)
    else {
        return None;
    };
    let (mut all, max_level) = (Picked::new(&memory), chunk.max_definition);
    pick(bytes, chunk, &rows, None, &mut PageBuffers::new(memory.new_empty()), &mut all).unwrap();
    let (mut file, mut values, mut start) = (TrackedWrite::new(vec![]), &all.values.bytes[..], 0);
    let (slots, longest) = (all.repetition.bytes.len(), *[2, 9, 200].choose(random).unwrap());
    while start < slots {
        let (end, mut own) =
            (slots.min(start + random.random_range(1..=longest)), Picked::new(&memory));
        own.repetition.bytes = all.repetition.bytes[start..end].into();
        own.definition.bytes = all.definition.bytes[start..end].into();
        let present = own.definition.bytes.iter().filter(|level| **level == max_level).count();
        own.values.bytes = values.split_off(..present * width).unwrap().into();
        let body = page_body(&leaves.column(0), &mut own);
        let (length, levels) = (body.len(), Encoding::RLE);
        let page = Page::DataPage {
            buf: body.into(),
            num_values: (end - start) as u32,
            encoding: Encoding::PLAIN,
            def_level_encoding: levels,
            rep_level_encoding: levels,
            statistics: None,
        };
        SerializedPageWriter::new(&mut file).write_page(CompressedPage::new(page, length)).unwrap();
        start = end;
    }
    let chunk = ColumnChunkMetaData::builder(leaves.column(0)).set_num_values(slots as i64);
    let chunk = chunk.set_total_compressed_size(file.bytes_written() as i64).build().unwrap();
    let group = RowGroupMetaData::builder(leaves)
        .set_num_rows(rows.len() as i64)
        .set_column_metadata(vec![chunk]);
    Some((
        file.into_inner().unwrap().into(),
        footer_like(footer, vec![group.build().unwrap()]).build(),
    ))
}

#[test]
fn a_row_can_span_version_1_pages() {
    let mut compared = 0;
    for case in 0..300 {
        let random = &mut generator(case);
        let (bytes, footer) = written(column(60, 1 + case as usize % 2, random), random);
        if let Some((bytes, footer)) = cut_anywhere(&bytes, &footer, random) {
            assert_picks_rightly(case, &bytes, &footer, random);
            compared += 1;
        }
    }
    assert!(compared > 40, "{compared}");
}

#[test]
fn no_codec_or_encoding_makes_a_whole_chunk_be_fetched() {
    let (_, memory) = pool(usize::MAX);
    let numbers: ArrayRef =
        Arc::new(Int64Array::from_iter_values((0..160_000).map(|row| derive(0, row) as i64 >> 20)));
    let (item, offsets) = (
        Field::new_list_field(DataType::Int64, true),
        OffsetBuffer::from_repeated_length(80, 2000),
    );
    let lists: ArrayRef =
        Arc::new(ListArray::new(item.into(), offsets, Arc::clone(&numbers), None));
    for case in 0..48 {
        let (bytes, footer) =
            written(Arc::clone([&numbers, &lists][case as usize % 2]), &mut generator(case));
        let mut chunk = Chunk::new(&footer, 0, 0, bytes.len() as u64).unwrap();
        let (length, row) = (chunk.bytes.end - chunk.bytes.start, chunk.rows as u32 / 8);
        let page_at = |offset| read_page(&whole(&bytes), offset, chunk.bytes.end).ok();
        let pages = std::iter::successors(page_at(chunk.bytes.start), |page| page_at(page.end()));
        // A page of split bytes has a part of each value near its end, so it is needed whole.
        let is_split =
            footer.row_group(0).column(0).encodings().any(|own| own == Encoding::BYTE_STREAM_SPLIT);
        if is_split && pages.map(|page| page.stored_bytes as u64).max() > Some(length / 2) {
            continue;
        }
        chunk.read_index(&whole(&bytes)).unwrap();
        let (mut buffers, mut picked) =
            (PageBuffers::new(memory.new_empty()), Picked::new(&memory));
        let fetched =
            pick(&bytes, chunk, &[row], Some(200_000), &mut buffers, &mut picked).unwrap();
        assert!(fetched < length * 3 / 4, "case {case}: {fetched} of {length} bytes");
    }
}

#[test]
fn dictionaries_hold_the_values_of_their_rows() {
    let (_, memory) = pool(usize::MAX);
    let (mut buffers, mut compared) = (PageBuffers::new(memory.new_empty()), 0);
    for case in 0..200 {
        let random = &mut generator(case);
        let (bytes, footer) = written(column(random.random_range(1..700), 0, random), random);
        let (file, chunk) = (whole(&bytes), Chunk::new(&footer, 0, 0, bytes.len() as u64).unwrap());
        let mut entries = Picked::new(&memory);
        if uses_only_dictionary(&file, chunk.clone()).unwrap()
            && let Some(count) =
                pick_dictionary(&file, &chunk, usize::MAX, &mut buffers, &mut entries).unwrap()
        {
            // This writer stores only the values that it meets. The last flag is for no entry.
            let mut flags = vec![true; count + 1];
            clear_used(&file, chunk.clone(), &mut flags, &mut buffers).unwrap();
            assert_eq!(flags.iter().position(|flag| *flag), Some(count), "case {case}");
            let values = |batch: RecordBatch| {
                texts(batch.column(0))
                    .into_iter()
                    .filter(|text| text != "NULL")
                    .collect::<BTreeSet<_>>()
            };
            let group = read_all(Arc::new(footer.clone()), bytes).unwrap().slice(0, chunk.rows);
            assert_eq!(
                values(decoded(&footer, vec![entries]).unwrap()),
                values(group),
                "case {case}"
            );
            compared += 1;
        }
    }
    assert!(compared > 30, "only {compared} dictionaries were read");
}

#[test]
fn a_skimmed_footer_parses_as_the_whole_one_and_survives_damage() {
    let (mut frames, mut compared) = (Frames::default(), 0);
    for case in 0..cases("PARQUET_CASES", 400) / 8 {
        let random = &mut generator(case);
        let (bytes, _) = file(20, random);
        let length = u32::from_le_bytes(*bytes[..bytes.len() - 4].last_chunk().unwrap()) as usize;
        let mut footer = bytes[bytes.len() - 8 - length..][..length].to_vec();
        let [skimmed, again] = [(); 2].map(|()| Skimmed::of(&footer, &mut frames).unwrap());
        assert!(Arc::ptr_eq(&skimmed.frame, &again.frame));
        assert_eq!(
            skimmed.parse().unwrap(),
            ParquetMetaDataReader::decode_metadata(&footer).unwrap()
        );
        assert_eq!(skimmed.lengths, [14, 6]);
        for _ in 0..100 {
            let (at, flipped) = (random.random_range(0..length), 1 << random.random_range(0..8));
            footer[at] ^= flipped;
            if let Some(skimmed) = Skimmed::of(&footer, &mut frames)
                && let Ok(Ok(parsed)) = std::panic::catch_unwind(|| skimmed.parse())
            {
                let lengths = parsed.row_groups().iter().map(|group| group.num_rows() as u64);
                compared += usize::from(lengths.eq(skimmed.lengths));
            }
            footer[at] ^= flipped;
        }
    }
    assert!(compared > 1000, "{compared}");
}

#[test]
fn buffers_count_against_the_pool() {
    let (bytes, footer) =
        written(Arc::new(Int64Array::from_iter_values(0..3000)), &mut generator(3));
    let read = |memory: &MemoryReservation| {
        let (mut buffers, mut picked) = (PageBuffers::new(memory.new_empty()), Picked::new(memory));
        let chunk = Chunk::new(&footer, 0, 0, bytes.len() as u64).unwrap();
        pick(&bytes, chunk, &[1500], None, &mut buffers, &mut picked).map(|_| (buffers, picked))
    };
    assert!(matches!(read(&pool(10_000).1), Err(Fault::Declined(_))));
    let (pool, memory) = pool(10 << 20);
    let held = read(&memory).unwrap();
    assert!(pool.reserved() > 1 << 16);
    drop(held);
    assert_eq!(pool.reserved(), 0);
}
