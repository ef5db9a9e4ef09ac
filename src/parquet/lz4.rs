//! The start of an LZ4 page. The `parquet` crate decodes only whole blocks, but a block that is cut
//! after any of its runs of literal bytes is a whole block too.

use std::sync::Arc;

use bytes::Bytes;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::parquet::basic::{Compression, Encoding, Type as PhysicalType};
use datafusion::parquet::column::page::{CompressedPage, Page, PageReader, PageWriter};
use datafusion::parquet::errors::Result as ParquetResult;
use datafusion::parquet::file::metadata::ColumnChunkMetaData;
use datafusion::parquet::file::serialized_reader::SerializedPageReader;
use datafusion::parquet::file::writer::{SerializedPageWriter, TrackedWrite};
use datafusion::parquet::schema::types::{ColumnDescriptor, ColumnPath, Type};

use super::body::{BodyExtent, PageCodec};
use super::fault::{Fault, NO_MEMORY, Result, require};
use super::file_bytes::FileBytes;

const NOT_LZ4: &str = "a page is not LZ4 data";
/// No stored byte gives more plain ones.
const MOST_EXPANSION: usize = 255;
/// Hadoop puts a block's plain and stored lengths before it.
const FRAME_HEADER: usize = 8;

/// The stored and the plain length of the first cut that gives `wanted` bytes. `None` if `stored`
/// ends before it.
fn cut(stored: &[u8], wanted: usize) -> Option<(usize, usize)> {
    let (mut read, mut plain) = (0, 0);
    // A length of 15 goes on in the next bytes, until one is less than 255.
    let length = |read: &mut usize, start: u8| {
        let (mut length, mut goes_on) = (usize::from(start), start == 15);
        while goes_on {
            let more = *stored.get(*read)?;
            (length, goes_on, *read) = (length + usize::from(more), more == 255, *read + 1);
        }
        Some(length)
    };
    loop {
        let token = *stored.get(read)?;
        read += 1;
        let literals = length(&mut read, token >> 4)?;
        (read, plain) = (read + literals, plain + literals);
        if plain >= wanted {
            return (read <= stored.len()).then_some((read, plain));
        }
        // A copy has two bytes of offset, and is four bytes longer than it says.
        read += 2;
        plain += 4 + length(&mut read, token & 15)?;
    }
}

/// The crate's decoders are private, so this gives it a column of one page to read.
fn decompress(codec: Compression, stored: Vec<u8>, plain_bytes: usize) -> ParquetResult<Bytes> {
    let mut file = TrackedWrite::new(Vec::with_capacity(stored.len() + 64));
    let page = Page::DictionaryPage {
        buf: stored.into(),
        num_values: 0,
        encoding: Encoding::PLAIN,
        is_sorted: false,
    };
    SerializedPageWriter::new(&mut file).write_page(CompressedPage::new(page, plain_bytes))?;
    let leaf = Arc::new(Type::primitive_type_builder("", PhysicalType::INT32).build()?);
    let chunk = ColumnChunkMetaData::builder(Arc::new(ColumnDescriptor::new(
        leaf,
        0,
        0,
        ColumnPath::from(""),
    )))
    .set_compression(codec)
    .set_total_compressed_size(file.bytes_written() as i64)
    .build()?;
    let file = Arc::new(Bytes::from(file.into_inner()?));
    let page = SerializedPageReader::new(file, &chunk, 0, None)?.get_next_page()?;
    Ok(page.map(|page| page.buffer().clone()).unwrap_or_default())
}

/// At least the first `wanted` plain bytes of a page, or all of them.
pub fn prefix(
    file: &FileBytes,
    mut page: BodyExtent,
    wanted: usize,
    memory: &MemoryReservation,
) -> Result<Bytes> {
    require(page.plain_bytes / MOST_EXPANSION <= page.stored_bytes, NOT_LZ4)?;
    let memory = memory.new_empty();
    memory.try_grow(2 * page.stored_bytes + page.plain_bytes).map_err(|_| NO_MEMORY)?;
    if page.codec == PageCodec::OldLz4 && page.stored_bytes > FRAME_HEADER {
        let (mut header, stored_bytes) = ([0; FRAME_HEADER], page.stored_bytes - FRAME_HEADER);
        file.read(page.start, &mut header)?;
        if u64::from_be_bytes(header) == (page.plain_bytes as u64) << 32 | stored_bytes as u64 {
            let start = page.start + FRAME_HEADER as u64;
            page = BodyExtent { codec: PageCodec::Lz4, start, stored_bytes, ..page };
        }
    }
    let is_bare = page.codec == PageCodec::Lz4;
    let (mut stored, mut plain_bytes) = (vec![], page.plain_bytes);
    // Finding the cut costs about as much as decoding up to it.
    let seeks_cut = is_bare && wanted < page.plain_bytes / 2;
    while stored.len() < page.stored_bytes {
        let held = stored.len();
        let step = if seeks_cut { held.max(wanted) + 64 } else { usize::MAX };
        stored.resize(held + step.min(page.stored_bytes - held), 0);
        let read = file.read_some(page.start + held as u64, &mut stored[held..], 1)?;
        stored.truncate(held + read);
        if let Some((read, plain)) = seeks_cut.then(|| cut(&stored, wanted)).flatten() {
            require(plain <= page.plain_bytes, NOT_LZ4)?;
            stored.truncate(read);
            plain_bytes = plain;
            break;
        }
    }
    let codec = if is_bare { Compression::LZ4_RAW } else { Compression::LZ4 };
    decompress(codec, stored, plain_bytes).map_err(|_| Fault::Damaged(NOT_LZ4))
}
