//! A footer that is read only for its row counts, and parsed if its file turns out to be needed.
//!
//! A sample of a table of many files needs the length of each, but the rest of only a few.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::parquet::errors::Result;
use datafusion::parquet::file::metadata::{ParquetMetaData, ParquetMetaDataReader};

use super::thrift::{LIST, Thrift};

// The ids of some fields in the format's `FileMetaData` and `RowGroup`.
const SCHEMA: i64 = 2;
const ROW_GROUPS: i64 = 4;
const GROUP_ROWS: usize = 3;

/// The bytes of a footer up to the end of its schema, and those after its row groups. The files of
/// one table mostly have the same, and so the same columns.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Frame {
    head: Vec<u8>,
    tail: Vec<u8>,
}

/// The frames that have been met, so that footers can share them.
#[derive(Default)]
pub struct Frames {
    latest: Option<Arc<Frame>>,
    all: HashSet<Arc<Frame>>,
}

impl Frames {
    /// Gives the frame, and how many bytes it takes if it is new.
    fn shared(&mut self, head: &[u8], tail: &[u8]) -> (Arc<Frame>, usize) {
        if let Some(latest) =
            self.latest.as_ref().filter(|own| own.head == head && own.tail == tail)
        {
            return (Arc::clone(latest), 0);
        }
        let frame = Arc::new(Frame { head: head.into(), tail: tail.into() });
        let (frame, bytes) = match self.all.get(&frame) {
            Some(known) => (Arc::clone(known), 0),
            None => (frame, head.len() + tail.len()),
        };
        self.all.insert(Arc::clone(&frame));
        (Arc::clone(self.latest.insert(frame)), bytes)
    }
}

/// One file's footer, unparsed.
#[derive(Debug)]
pub struct Skimmed {
    pub frame: Arc<Frame>,
    middle: Vec<u8>,
    /// The rows of each row group.
    pub lengths: Vec<u64>,
    pub bytes_held: usize,
}

impl Skimmed {
    /// `None` if the footer is not laid out as writers do it, or is damaged.
    pub fn of(footer: &[u8], frames: &mut Frames) -> Option<Self> {
        let (mut thrift, mut id) = (Thrift(footer), 0);
        let (mut head, mut groups) = (None, None);
        let read = |thrift: &Thrift| footer.len() - thrift.0.len();
        while let Some(kind) = thrift.next_field(&mut id).ok()? {
            match (id, kind) {
                (ROW_GROUPS, LIST) if groups.is_none() => {
                    groups = Some((thrift.structs([GROUP_ROWS]).ok()?, read(&thrift)))
                }
                (SCHEMA, LIST) if head.is_none() && groups.is_none() => {
                    thrift.skip(kind, 0).ok()?;
                    head = Some(read(&thrift));
                }
                (SCHEMA | ROW_GROUPS, _) => return None,
                // A later field could bear on the columns, and would be outside the frame here.
                _ if id > ROW_GROUPS && groups.is_none() => return None,
                _ => thrift.skip(kind, 0).ok()?,
            }
        }
        let (head, (groups, tail)) = head.zip(groups)?;
        let lengths = groups.iter().map(|[rows]| u64::try_from(*rows).ok());
        let lengths: Vec<_> = lengths.collect::<Option<_>>()?;
        let (frame, new_bytes) = frames.shared(&footer[..head], &footer[tail..]);
        let bytes_held = size_of::<Self>() + new_bytes + tail - head + size_of_val(&lengths[..]);
        Some(Self { frame, middle: footer[head..tail].into(), lengths, bytes_held })
    }

    pub fn parse(&self) -> Result<ParquetMetaData> {
        ParquetMetaDataReader::decode_metadata(
            &[&self.frame.head[..], &self.middle, &self.frame.tail].concat(),
        )
    }
}
