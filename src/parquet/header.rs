//! Page headers. The `parquet` crate reads them only together with their whole page.

use datafusion::parquet::basic::Encoding;

use super::fault::{Fault, Result, require};
use super::file_bytes::FileBytes;
use super::thrift::{Thrift, ThriftError, ThriftFields};

/// Enough for a header without long statistics.
pub const FIRST_READ: u64 = 128;
/// Longer headers are left to the `parquet` crate.
const MAX_BYTES: u64 = 64 << 10;

/// The position of a data page's repetition and definition levels.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LevelLayout {
    /// In a version 1 page: at the start of the body, each after its length. The flags say which of
    /// the two are in runs, and not in the old encoding that has no length.
    InBody([bool; 2]),
    /// In a version 2 page: this many bytes before the body, never compressed.
    Apart { repetition: usize, definition: usize, is_compressed: bool },
}

/// The type of a page, with what its header says for that type.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Content {
    Dictionary { values: u32 },
    Data { values: u32, encoding: Option<Encoding>, levels: LevelLayout },
    Other,
}

/// A decoded page header, and where the page's body is.
#[derive(Clone, Copy, Debug)]
pub struct Page {
    pub content: Content,
    /// Where the bytes after the header start in the file.
    pub start: u64,
    pub stored_bytes: usize,
    pub plain_bytes: usize,
}

impl Page {
    pub fn end(&self) -> u64 {
        self.start + self.stored_bytes as u64
    }
}

fn size(field: Option<i64>) -> Result<u32> {
    let size = field.filter(|size| (0..=i32::MAX.into()).contains(size));
    size.map(|size| size as u32).ok_or(Fault::Damaged("a page header has a size that cannot be"))
}

fn encoding(field: Option<i64>) -> Option<Encoding> {
    match field? {
        0 => Some(Encoding::PLAIN),
        2 | 8 => Some(Encoding::RLE_DICTIONARY),
        3 => Some(Encoding::RLE),
        5 => Some(Encoding::DELTA_BINARY_PACKED),
        6 => Some(Encoding::DELTA_LENGTH_BYTE_ARRAY),
        7 => Some(Encoding::DELTA_BYTE_ARRAY),
        9 => Some(Encoding::BYTE_STREAM_SPLIT),
        _ => None,
    }
}

/// The numbers are the ids in the format's `PageHeader` and the structs inside it.
fn content(header: &ThriftFields, inner: &[ThriftFields; 9]) -> Result<Content> {
    Ok(match header[1] {
        Some(0) => Content::Data {
            values: size(inner[5][1])?,
            encoding: encoding(inner[5][2]),
            levels: LevelLayout::InBody([inner[5][4], inner[5][3]].map(|own| own == Some(3))),
        },
        Some(1) => Content::Other,
        Some(2) => Content::Dictionary { values: size(inner[7][1])? },
        Some(3) => Content::Data {
            values: size(inner[8][1])?,
            encoding: encoding(inner[8][4]),
            levels: LevelLayout::Apart {
                definition: size(inner[8][5])? as usize,
                repetition: size(inner[8][6])? as usize,
                is_compressed: inner[8][7] != Some(0),
            },
        },
        _ => return Err(Fault::Damaged("a page is of no known type")),
    })
}

/// The page whose header is at `offset`, and which must end by `end`.
pub fn read_page(file: &FileBytes, offset: u64, end: u64) -> Result<Page> {
    let (left, mut wanted) = (end.saturating_sub(offset), FIRST_READ);
    loop {
        let (mut short, mut long) = ([0; FIRST_READ as usize], vec![]);
        long.resize(if wanted > FIRST_READ { wanted as usize } else { 0 }, 0);
        let bytes = if long.is_empty() { &mut short[..] } else { &mut long };
        let bytes = &mut bytes[..wanted.min(left) as usize];
        file.read(offset, bytes)?;
        let (mut thrift, mut inner) = (Thrift(bytes), [ThriftFields::default(); 9]);
        match thrift.fields(&mut inner) {
            Ok(header) => {
                let page = Page {
                    content: content(&header, &inner)?,
                    start: offset + (bytes.len() - thrift.0.len()) as u64,
                    plain_bytes: size(header[2])? as usize,
                    stored_bytes: size(header[3])? as usize,
                };
                return require(page.end() <= end, "a page runs past its column").map(|()| page);
            }
            Err(ThriftError::TooShort) if wanted < left && wanted >= MAX_BYTES => {
                return Err(Fault::Declined("a page header is over 64 KiB"));
            }
            Err(ThriftError::TooShort) if wanted < left => wanted *= 8,
            Err(_) => return Err(Fault::Damaged("a page header cannot be read")),
        }
    }
}
