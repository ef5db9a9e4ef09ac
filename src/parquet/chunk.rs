//! Finding a column chunk's pages, by its offset index or by hopping from header to header.

use std::ops::Range;

use datafusion::parquet::basic::{Compression, Encoding, Type};
use datafusion::parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaData};
use datafusion::parquet::file::page_index::offset_index::PageLocation;

use super::body::{BodyExtent, PageCodec};
use super::fault::{Fault, Result, require};
use super::file_bytes::FileBytes;
use super::header::{Content, FIRST_READ, LevelLayout, Page, read_page};

/// A page may be this large even where the footer gives its whole chunk as less.
const ALWAYS_ALLOWED_BYTES: usize = 1 << 20;

fn codec(chunk: &ColumnChunkMetaData) -> Option<PageCodec> {
    match chunk.compression() {
        Compression::UNCOMPRESSED => Some(PageCodec::None),
        Compression::SNAPPY => Some(PageCodec::Snappy),
        Compression::ZSTD(_) => Some(PageCodec::Zstd),
        _ => None,
    }
}

/// Whether the footer shows only what this reader knows.
pub fn is_supported(chunk: &ColumnChunkMetaData) -> bool {
    #[expect(deprecated, reason = "old writers list it for levels that they do not write")]
    let is_known = |encoding| {
        use Encoding::*;
        matches!(encoding, PLAIN | PLAIN_DICTIONARY | RLE_DICTIONARY | RLE | BIT_PACKED)
    };
    let column = chunk.column_descr();
    column.max_rep_level() == 0
        && column.max_def_level() <= u8::MAX.into()
        && (column.physical_type() != Type::FIXED_LEN_BYTE_ARRAY || column.type_length() > 0)
        && chunk.file_path().is_none()
        && codec(chunk).is_some()
        && chunk.encodings().all(is_known)
}

/// Whether all the chunk's data pages hold dictionary indices, if the footer tells.
pub fn is_all_dictionary(chunk: &ColumnChunkMetaData) -> Option<bool> {
    let is_indices =
        |encoding| matches!(encoding, Encoding::RLE_DICTIONARY | Encoding::PLAIN_DICTIONARY);
    match chunk.page_encoding_stats_mask() {
        Some(pages) => {
            Some(pages.encodings().next().is_some() && pages.encodings().all(is_indices))
        }
        None => (!chunk.encodings().any(is_indices)).then_some(false),
    }
}

/// The width of a value in the plain encoding.
#[derive(Clone, Copy, PartialEq)]
pub enum Width {
    Bit,
    Bytes(usize),
    /// Four bytes of length, and then that many.
    Prefixed,
}

/// The part of a column chunk that is to be read.
#[derive(Clone, Copy)]
pub enum ChunkPart<'a> {
    Whole,
    Dictionary,
    Rows(&'a [u32]),
}

/// One data page: its rows, its encoding, and where its levels and values are.
pub struct DataPage {
    pub rows: Range<usize>,
    pub encoding: Encoding,
    /// `None` if there are no levels, or they are at the start of `values`.
    pub levels: Option<BodyExtent>,
    pub values: BodyExtent,
}

/// A cursor over the pages of one column chunk.
pub struct Chunk<'a> {
    pub width: Width,
    /// The definition level of a value that is not NULL.
    pub max_level: u8,
    pub rows: usize,
    codec: PageCodec,
    bytes: Range<u64>,
    first_data_page: u64,
    max_page_bytes: usize,
    /// Empty without an offset index.
    locations: &'a [PageLocation],
    /// Where the next hop starts: a header's offset, and the rows before it.
    next: (u64, usize),
}

impl<'a> Chunk<'a> {
    pub fn new(
        footer: &'a ParquetMetaData,
        row_group: usize,
        leaf: usize,
        file_size: u64,
    ) -> Result<Self> {
        let group = footer.row_group(row_group);
        let chunk =
            group.columns().get(leaf).ok_or(Fault::Damaged("a row group lacks a column"))?;
        // Some writers give 0 for a dictionary that is not there.
        let start = chunk
            .dictionary_page_offset()
            .filter(|offset| *offset > 0)
            .unwrap_or(chunk.data_page_offset());
        let bytes = u64::try_from(start).ok().zip(u64::try_from(chunk.compressed_size()).ok());
        let bytes = bytes
            .map(|(start, length)| start..start + length)
            .filter(|bytes| bytes.end <= file_size);
        let bytes = bytes.ok_or(Fault::Damaged("a column lies outside the file"))?;
        let index = footer.offset_index().and_then(|index| index.get(row_group)?.get(leaf));
        let locations = index.map_or(&[][..], |index| index.page_locations());
        let is_in_order = |before: &PageLocation, after: &PageLocation| {
            before.first_row_index <= after.first_row_index && before.offset < after.offset
        };
        let is_sound = locations
            .first()
            .is_some_and(|first| first.first_row_index == 0 && first.offset >= start)
            && locations.last().is_some_and(|last| {
                (last.offset as u64) < bytes.end && last.first_row_index <= group.num_rows()
            })
            && locations.is_sorted_by(is_in_order);
        Ok(Self {
            width: match chunk.column_type() {
                Type::BOOLEAN => Width::Bit,
                Type::INT32 | Type::FLOAT => Width::Bytes(4),
                Type::INT64 | Type::DOUBLE => Width::Bytes(8),
                Type::INT96 => Width::Bytes(12),
                Type::FIXED_LEN_BYTE_ARRAY => {
                    Width::Bytes(chunk.column_descr().type_length() as usize)
                }
                Type::BYTE_ARRAY => Width::Prefixed,
            },
            max_level: chunk.column_descr().max_def_level() as u8,
            rows: group.num_rows().max(0) as usize,
            codec: codec(chunk).filter(|_| is_supported(chunk)).ok_or(Fault::Declined)?,
            first_data_page: chunk.data_page_offset().max(0) as u64,
            max_page_bytes: (chunk.uncompressed_size().max(0) as usize).max(ALWAYS_ALLOWED_BYTES),
            locations: if is_sound { locations } else { &[] },
            next: (bytes.start, 0),
            bytes,
        })
    }

    /// The index of the page that holds `row`, and its bytes.
    fn location_of(&self, row: usize) -> Option<(usize, Range<u64>)> {
        let index = self
            .locations
            .partition_point(|page| page.first_row_index as usize <= row)
            .checked_sub(1)?;
        let end = self.locations.get(index + 1).map_or(self.bytes.end, |next| next.offset as u64);
        Some((index, self.locations[index].offset as u64..end))
    }

    /// The bytes that the dictionary is in, as closely as the offset index tells.
    fn dictionary_bytes(&self) -> Range<u64> {
        self.bytes.start..self.locations.first().map_or(self.bytes.end, |first| first.offset as u64)
    }

    /// The ranges that a read can touch, ascending.
    pub fn byte_ranges(&self, part: ChunkPart) -> Vec<Range<u64>> {
        let rows = match part {
            ChunkPart::Rows(rows) if !self.locations.is_empty() => rows,
            ChunkPart::Dictionary if !self.locations.is_empty() => &[],
            ChunkPart::Dictionary => {
                let end = self.first_data_page.saturating_add(FIRST_READ).min(self.bytes.end);
                return std::iter::once(self.bytes.start..end.max(self.bytes.start)).collect();
            }
            _ => return vec![self.bytes.clone()],
        };
        let pages = rows.iter().filter_map(|row| Some(self.location_of(*row as usize)?.1));
        let mut ranges: Vec<_> = [self.dictionary_bytes()].into_iter().chain(pages).collect();
        ranges.dedup();
        ranges.retain(|range| !range.is_empty());
        ranges
    }

    fn extent(&self, page: &Page) -> Result<BodyExtent> {
        // Old versions of DuckDB give every chunk's size as 0.
        if page.plain_bytes > self.max_page_bytes {
            return Err(Fault::Declined);
        }
        let Page { start, stored_bytes, plain_bytes, .. } = *page;
        Ok(BodyExtent { codec: self.codec, start, stored_bytes, plain_bytes })
    }

    /// The dictionary's number of values and its bytes, if the chunk starts with one.
    pub fn dictionary(&self, file: &FileBytes) -> Result<Option<(usize, BodyExtent)>> {
        let bytes = self.dictionary_bytes();
        if bytes.is_empty() {
            return Ok(None);
        }
        let page = read_page(file, bytes.start, bytes.end)?;
        let Content::Dictionary { values } = page.content else { return Ok(None) };
        Ok(Some((values as usize, self.extent(&page)?)))
    }

    fn data_page(&self, page: &Page, first_row: usize) -> Result<Option<DataPage>> {
        let Content::Data { values, encoding, levels } = page.content else { return Ok(None) };
        let (rows, mut values) = (first_row..first_row + values as usize, self.extent(page)?);
        require(rows.end <= self.rows, "a page has more rows than its row group")?;
        let levels = match levels {
            LevelLayout::BitPacked if self.max_level > 0 => return Err(Fault::Declined),
            LevelLayout::InBody | LevelLayout::BitPacked => None,
            LevelLayout::Apart { repetition, definition, is_compressed } => {
                let both = repetition + definition;
                require(
                    both <= values.stored_bytes.min(values.plain_bytes),
                    "a page's levels run past it",
                )?;
                let start = values.start + repetition as u64;
                values = BodyExtent {
                    codec: if is_compressed { values.codec } else { PageCodec::None },
                    start: values.start + both as u64,
                    stored_bytes: values.stored_bytes - both,
                    plain_bytes: values.plain_bytes - both,
                };
                Some(BodyExtent {
                    codec: PageCodec::None,
                    start,
                    stored_bytes: definition,
                    plain_bytes: definition,
                })
            }
        };
        Ok(Some(DataPage { rows, encoding: encoding.ok_or(Fault::Declined)?, levels, values }))
    }

    /// The page that holds `row`, which must come after the pages that were asked for before.
    pub fn page_of(&mut self, file: &FileBytes, row: usize) -> Result<DataPage> {
        if let Some((index, bytes)) = self.location_of(row) {
            let first_row = |page: &PageLocation| page.first_row_index as usize;
            let end = self.locations.get(index + 1).map_or(self.rows, first_row);
            let page = read_page(file, bytes.start, bytes.end)?;
            let page = self.data_page(&page, first_row(&self.locations[index]))?;
            let page = page.filter(|page| page.rows.end == end && row < end);
            return page.ok_or(Fault::Damaged("a page is not what the page index says"));
        }
        loop {
            let (offset, first_row) = self.next;
            require(offset < self.bytes.end, "a column has fewer rows than its row group")?;
            let header = read_page(file, offset, self.bytes.end)?;
            let page = self.data_page(&header, first_row)?;
            self.next = (header.end(), page.as_ref().map_or(first_row, |page| page.rows.end));
            if let Some(page) = page.filter(|page| row < page.rows.end) {
                return Ok(page);
            }
        }
    }
}
