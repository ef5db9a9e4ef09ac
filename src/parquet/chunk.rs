//! Finding a column chunk's pages, by its offset index or by hopping from header to header.

use std::ops::Range;

use datafusion::parquet::basic::{Compression, Encoding, Type};
use datafusion::parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaData};

use super::body::{BodyExtent, PageCodec};
use super::fault::{Fault, Result, require};
use super::file_bytes::FileBytes;
use super::header::{Content, LevelLayout, Page, read_page};
use super::thrift::{LIST, Thrift};
use super::values::Width;

/// A page may be this large even where the footer gives its whole chunk as less.
const ALWAYS_ALLOWED_BYTES: usize = 1 << 20;
/// A larger offset index is not used. This is enough for some 100,000 pages.
const MAX_INDEX_BYTES: i32 = 1 << 20;

/// The chunk's codec, if the footer shows only what this reader knows.
fn codec(chunk: &ColumnChunkMetaData) -> Result<PageCodec> {
    let column = chunk.column_descr();
    let has_no_bytes =
        column.physical_type() == Type::FIXED_LEN_BYTE_ARRAY && column.type_length() <= 0;
    match chunk.compression() {
        _ if column.max_def_level() > u8::MAX.into() => {
            Err(Fault::Declined("it is nested over 255 deep"))
        }
        _ if has_no_bytes => Err(Fault::Declined("its values have no bytes")),
        _ if chunk.file_path().is_some() => Err(Fault::Declined("its pages are in another file")),
        Compression::UNCOMPRESSED => Ok(PageCodec::None),
        Compression::SNAPPY => Ok(PageCodec::Snappy),
        Compression::ZSTD(_) => Ok(PageCodec::Zstd),
        Compression::GZIP(_) => Ok(PageCodec::Gzip),
        Compression::BROTLI(_) => Ok(PageCodec::Brotli),
        Compression::LZ4_RAW => Ok(PageCodec::Lz4),
        Compression::LZ4 => Ok(PageCodec::OldLz4),
        Compression::LZO => Err(Fault::Declined("its codec is LZO")),
    }
}

pub fn is_supported(chunk: &ColumnChunkMetaData) -> bool {
    codec(chunk).is_ok()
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

/// One data page: its encoding, and where its levels and values are.
pub struct DataPage {
    /// The number of its levels. Outside lists, that is its rows.
    pub slots: usize,
    pub encoding: Encoding,
    /// The repetition and the definition levels, unless they are at the start of `values`.
    pub levels: Option<[BodyExtent; 2]>,
    pub values: BodyExtent,
}

/// The offset of a page's header, and how many rows start before that page.
#[derive(Clone, Copy, Debug)]
pub struct PageStart {
    pub offset: u64,
    pub row: usize,
}

/// A forward-only cursor over the pages of one column chunk.
#[derive(Clone)]
pub struct Chunk {
    pub width: Width,
    /// The definition level of a value that is not NULL.
    pub max_definition: u8,
    /// How many lists the values are in.
    pub max_repetition: u8,
    pub rows: usize,
    pub bytes: Range<u64>,
    /// As the footer gives it, which may be wrong.
    pub first_data_page: u64,
    /// The bytes of an offset index that is yet to be [read](Self::read_index).
    pub unread_index: Option<Range<u64>>,
    /// Empty without an offset index.
    pub pages: Vec<PageStart>,
    pub next: PageStart,
    /// How many pages have been passed, and the most rows that started in one.
    pub pages_passed: usize,
    pub most_page_rows: usize,
    codec: PageCodec,
    slots: usize,
    max_page_bytes: usize,
}

impl Chunk {
    pub fn new(
        footer: &ParquetMetaData,
        row_group: usize,
        leaf: usize,
        file_size: u64,
    ) -> Result<Self> {
        let group = footer.row_group(row_group);
        let chunk =
            group.columns().get(leaf).ok_or(Fault::Damaged("a row group lacks a column"))?;
        let within_file = |start: i64, length: i64| {
            let (start, length) = (u64::try_from(start).ok()?, u64::try_from(length).ok()?);
            Some(start..start + length).filter(|bytes| bytes.end <= file_size)
        };
        // Some writers give 0 for a dictionary that is not there.
        let start = chunk.dictionary_page_offset().filter(|offset| *offset > 0);
        let bytes = within_file(start.unwrap_or(chunk.data_page_offset()), chunk.compressed_size());
        let bytes = bytes.ok_or(Fault::Damaged("a column lies outside the file"))?;
        let index =
            chunk.offset_index_length().filter(|length| (1..=MAX_INDEX_BYTES).contains(length));
        let index = chunk.offset_index_offset().zip(index);
        let mut new = Self {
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
            max_definition: chunk.column_descr().max_def_level() as u8,
            max_repetition: chunk.column_descr().max_rep_level() as u8,
            rows: group.num_rows().max(0) as usize,
            first_data_page: (chunk.data_page_offset().max(0) as u64).clamp(bytes.start, bytes.end),
            unread_index: index.and_then(|(start, length)| within_file(start, length.into())),
            pages: vec![],
            next: PageStart { offset: bytes.start, row: 0 },
            pages_passed: 0,
            most_page_rows: 0,
            codec: codec(chunk)?,
            slots: chunk.num_values().max(group.num_rows()).max(0) as usize,
            max_page_bytes: (chunk.uncompressed_size().max(0) as usize).max(ALWAYS_ALLOWED_BYTES),
            bytes,
        };
        if let Some(index) = footer.offset_index().and_then(|index| index.get(row_group)?.get(leaf))
        {
            new.use_index(
                index.page_locations().iter().map(|page| (page.offset, page.first_row_index)),
            );
        }
        Ok(new)
    }

    /// Takes each page's offset and first row, unless they cannot be right.
    fn use_index(&mut self, pages: impl Iterator<Item = (i64, i64)>) {
        let pages =
            pages.map(|(offset, row)| PageStart { offset: offset as u64, row: row as usize });
        let pages: Vec<_> = pages.collect();
        let is_sound =
            pages.first().is_some_and(|first| first.row == 0 && first.offset >= self.bytes.start)
                && pages
                    .last()
                    .is_some_and(|last| last.offset < self.bytes.end && last.row <= self.rows)
                && pages.is_sorted_by(|before, after| {
                    before.row <= after.row && before.offset < after.offset
                });
        self.unread_index = None;
        if is_sound {
            (self.next, self.first_data_page, self.pages) = (pages[0], pages[0].offset, pages);
        }
    }

    /// Reads the offset index, if there is one. It must come before any page is read.
    pub fn read_index(&mut self, file: &FileBytes) -> Result<()> {
        let Some(index) = &self.unread_index else { return Ok(()) };
        let mut bytes = vec![0; (index.end - index.start) as usize];
        file.read(index.start, &mut bytes)?;
        // Field 1 of an `OffsetIndex` lists the pages. Their offset is field 1, and their first row
        // 3.
        let (mut thrift, mut id) = (Thrift(&bytes), 0);
        let has_pages = matches!(thrift.next_field(&mut id), Ok(Some(LIST))) && id == 1;
        let pages = has_pages.then(|| thrift.structs([1, 3]).ok()).flatten().unwrap_or_default();
        self.use_index(pages.into_iter().map(Into::into));
        Ok(())
    }

    /// Where the offset index puts the page after the one at `offset`, or the chunk's end.
    pub fn page_after(&self, offset: u64) -> PageStart {
        let after = self.pages.get(self.pages.partition_point(|page| page.offset <= offset));
        after.copied().unwrap_or(PageStart { offset: self.bytes.end, row: self.rows })
    }

    /// The page in which `row` starts, if there is an offset index.
    pub fn page_of(&self, row: usize) -> Option<PageStart> {
        self.pages[..self.pages.partition_point(|page| page.row <= row)].last().copied()
    }

    /// Moves on to the page in which `row` starts, if an offset index tells which that is.
    pub fn seek(&mut self, row: usize) {
        self.next = self.page_of(row).unwrap_or(self.next);
    }

    fn extent(&self, page: &Page) -> Result<BodyExtent> {
        // Old versions of DuckDB give every chunk's size as 0.
        if page.plain_bytes > self.max_page_bytes {
            return Err(Fault::Declined(
                "a page is larger than the footer says that its column is",
            ));
        }
        let Page { start, stored_bytes, plain_bytes, .. } = *page;
        Ok(BodyExtent { codec: self.codec, start, stored_bytes, plain_bytes })
    }

    /// The dictionary's number of values and its bytes, if the chunk starts with one.
    pub fn dictionary(&self, file: &FileBytes) -> Result<Option<(usize, BodyExtent)>> {
        let end = self.pages.first().map_or(self.bytes.end, |first| first.offset);
        if self.bytes.start == end {
            return Ok(None);
        }
        let page = read_page(file, self.bytes.start, end)?;
        let Content::Dictionary { values } = page.content else { return Ok(None) };
        Ok(Some((values as usize, self.extent(&page)?)))
    }

    fn data_page(&self, page: &Page) -> Result<Option<DataPage>> {
        let Content::Data { values, encoding, levels } = page.content else { return Ok(None) };
        let (slots, mut values) = (values as usize, self.extent(page)?);
        require(slots <= self.slots, "a page has more values than its column")?;
        let levels = match levels {
            LevelLayout::InBody([repetition, definition]) => {
                if !repetition && self.max_repetition > 0 || !definition && self.max_definition > 0
                {
                    return Err(Fault::Declined(
                        "its levels are in the retired BIT_PACKED encoding",
                    ));
                }
                None
            }
            LevelLayout::Apart { repetition, definition, is_compressed } => {
                let both = repetition + definition;
                require(
                    both <= values.stored_bytes.min(values.plain_bytes),
                    "a page's levels run past it",
                )?;
                let first = values.start;
                values = BodyExtent {
                    codec: if is_compressed { values.codec } else { PageCodec::None },
                    start: first + both as u64,
                    stored_bytes: values.stored_bytes - both,
                    plain_bytes: values.plain_bytes - both,
                };
                Some([(0, repetition), (repetition, definition)].map(|(skipped, bytes)| {
                    BodyExtent {
                        codec: PageCodec::None,
                        start: first + skipped as u64,
                        stored_bytes: bytes,
                        plain_bytes: bytes,
                    }
                }))
            }
        };
        let encoding = encoding.ok_or(Fault::Declined("its encoding is unknown"))?;
        Ok(Some(DataPage { slots, encoding, levels, values }))
    }

    /// The next data page, which stays the next until it is [passed](Self::pass). `None` at the
    /// end.
    pub fn peek(&mut self, file: &FileBytes) -> Result<Option<DataPage>> {
        while self.next.offset < self.bytes.end {
            let header =
                read_page(file, self.next.offset, self.page_after(self.next.offset).offset)?;
            if let Some(page) = self.data_page(&header)? {
                return Ok(Some(page));
            }
            require(self.pages.is_empty(), NOT_AS_INDEXED)?;
            self.next.offset = header.end();
        }
        Ok(None)
    }

    /// Moves past a page in which this many rows start. An offset index holds only if each page
    /// starts with a row.
    pub fn pass(&mut self, page: &DataPage, rows: usize, starts_with_row: bool) -> Result<()> {
        let row = self.next.row + rows;
        require(row <= self.rows, "a page has more rows than its row group")?;
        (self.pages_passed, self.most_page_rows) =
            (self.pages_passed + 1, self.most_page_rows.max(rows));
        if self.pages.is_empty() {
            require(
                starts_with_row || self.next.row > 0,
                "a column starts in the middle of a row",
            )?;
            self.next = PageStart { offset: page.values.end(), row };
        } else {
            self.next = self.page_after(self.next.offset);
            require(starts_with_row && self.next.row == row, NOT_AS_INDEXED)?;
        }
        Ok(())
    }
}

const NOT_AS_INDEXED: &str = "a page is not what the page index says";
pub const TOO_FEW_ROWS: Fault = Fault::Damaged("a column has fewer rows than its row group");
