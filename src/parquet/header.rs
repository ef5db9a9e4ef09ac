//! Page headers, which are Thrift structs in the compact protocol. The `parquet` crate reads them
//! only together with their whole page.

use datafusion::parquet::basic::Encoding;

use super::fault::{Fault, Result, require};
use super::file_bytes::FileBytes;

/// Enough for a header without long statistics.
pub const FIRST_READ: u64 = 128;
/// Longer headers are left to the `parquet` crate.
const MAX_BYTES: u64 = 64 << 10;
const MAX_DEPTH: usize = 8;

/// The position of a data page's definition levels.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LevelLayout {
    /// In a version 1 page: at the start of the body, after their length.
    InBody,
    /// In a version 2 page: this many bytes before the body, never compressed.
    Apart { repetition: usize, definition: usize, is_compressed: bool },
    /// The old encoding, which has no length.
    BitPacked,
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

enum ThriftError {
    TooShort,
    Invalid,
}

/// A struct's integer and Boolean fields by their ids.
type ThriftFields = [Option<i64>; 9];

struct Thrift<'a>(&'a [u8]);

impl Thrift<'_> {
    fn skip(&mut self, bytes: u64) -> std::result::Result<(), ThriftError> {
        self.0
            .split_off(..usize::try_from(bytes).unwrap_or(usize::MAX))
            .map(drop)
            .ok_or(ThriftError::TooShort)
    }

    fn byte(&mut self) -> std::result::Result<u8, ThriftError> {
        self.0.split_off_first().copied().ok_or(ThriftError::TooShort)
    }

    fn varint(&mut self) -> std::result::Result<u64, ThriftError> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.byte()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(value);
            }
        }
        Err(ThriftError::Invalid)
    }

    fn integer(&mut self) -> std::result::Result<i64, ThriftError> {
        self.varint().map(|zigzag| (zigzag >> 1) as i64 ^ -((zigzag & 1) as i64))
    }

    /// Reads a struct. `inner` gets the structs directly inside it, by their ids.
    fn fields(
        &mut self,
        depth: usize,
        inner: &mut [ThriftFields],
    ) -> std::result::Result<ThriftFields, ThriftError> {
        let (mut fields, mut id) = (ThriftFields::default(), 0i64);
        loop {
            let tag = self.byte()?;
            if tag == 0 {
                return Ok(fields);
            }
            id = if tag >> 4 == 0 {
                self.integer()?
            } else {
                id.saturating_add(i64::from(tag >> 4))
            };
            let index = usize::try_from(id).unwrap_or(usize::MAX);
            let value = match tag & 15 {
                kind @ (1 | 2) => Some(i64::from(kind == 1)),
                4..=6 => Some(self.integer()?),
                3 => self.skip(1).map(|()| None)?,
                7 => self.skip(8).map(|()| None)?,
                8 => self.varint().and_then(|length| self.skip(length)).map(|()| None)?,
                12 if depth < MAX_DEPTH => {
                    let read = self.fields(depth + 1, &mut [])?;
                    inner.get_mut(index).into_iter().for_each(|slot| *slot = read);
                    None
                }
                // No page header has a list or a map.
                _ => return Err(ThriftError::Invalid),
            };
            fields.get_mut(index).into_iter().for_each(|slot| *slot = value);
        }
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
        _ => None,
    }
}

/// The numbers are the ids in the format's `PageHeader` and the structs inside it.
fn content(header: &ThriftFields, inner: &[ThriftFields; 9]) -> Result<Content> {
    Ok(match header[1] {
        Some(0) => Content::Data {
            values: size(inner[5][1])?,
            encoding: encoding(inner[5][2]),
            levels: if inner[5][3] == Some(3) {
                LevelLayout::InBody
            } else {
                LevelLayout::BitPacked
            },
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
        let mut bytes = vec![0; wanted.min(left) as usize];
        file.read(offset, &mut bytes)?;
        let (mut thrift, mut inner) = (Thrift(&bytes), [ThriftFields::default(); 9]);
        match thrift.fields(0, &mut inner) {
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
                return Err(Fault::Declined);
            }
            Err(ThriftError::TooShort) if wanted < left => wanted *= 8,
            Err(_) => return Err(Fault::Damaged("a page header cannot be read")),
        }
    }
}
