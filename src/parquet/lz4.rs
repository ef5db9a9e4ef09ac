//! The start of an LZ4 page. The `parquet` crate decodes only whole blocks, but a block that is cut
//! anywhere in one of its runs of literal bytes is a whole block too.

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

/// The shortest start of a block that gives `wanted` bytes, as a block of its own, and its plain
/// length. `None` if `stored` ends too soon.
fn cut(stored: &[u8], wanted: usize) -> Option<(Vec<u8>, usize)> {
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
        let (start, token) = (read, *stored.get(read)?);
        read += 1;
        let literals = length(&mut read, token >> 4)?;
        if plain + literals >= wanted {
            // Values that do not compress are one long run, so the last token gets a new length.
            let kept = wanted.saturating_sub(plain);
            let mut block = [&stored[..start], &[(kept.min(15) as u8) << 4]].concat();
            if let Some(more) = kept.checked_sub(15) {
                block.extend(std::iter::repeat_n(255, more / 255).chain([(more % 255) as u8]));
            }
            block.extend(stored.get(read..read + kept)?);
            return Some((block, plain + kept));
        }
        (read, plain) = (read + literals, plain + literals);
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
    memory.try_grow(3 * page.stored_bytes + page.plain_bytes).map_err(|_| NO_MEMORY)?;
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
        if let Some((block, plain)) = seeks_cut.then(|| cut(&stored, wanted)).flatten() {
            require(plain <= page.plain_bytes, NOT_LZ4)?;
            (stored, plain_bytes) = (block, plain);
            break;
        }
    }
    let codec = if is_bare { Compression::LZ4_RAW } else { Compression::LZ4 };
    decompress(codec, stored, plain_bytes).map_err(|_| Fault::Damaged(NOT_LZ4))
}
