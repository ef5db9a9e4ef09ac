//! Whether a record batch's header fits its types and its bytes.
//!
//! Arrow's reader slices and casts buffers before it validates them. This checks each length that
//! it would assert on, and leaves the contents to its validation.

use datafusion::arrow::datatypes::{DataType, UnionMode};
use datafusion::arrow::ipc::{Buffer, FieldNode, RecordBatch};

/// A column of NULLs takes no bytes, so a header may claim this many rows beyond what its bytes
/// could hold.
const FREE_ROWS: usize = 1 << 20;
/// Arrow's writer starts every buffer at a multiple of this.
const ALIGNMENT: usize = 8;

struct Walk<N, B> {
    nodes: N,
    buffers: B,
    body_bytes: usize,
}

impl<'a, N: Iterator<Item = &'a FieldNode>, B: Iterator<Item = &'a Buffer>> Walk<N, B> {
    /// Checks the next buffer, which must hold at least `count` items and no partial item.
    fn buffer(&mut self, count: usize, item_bytes: usize) -> Option<()> {
        let buffer = self.buffers.next()?;
        let (start, length) =
            (usize::try_from(buffer.offset()).ok()?, usize::try_from(buffer.length()).ok()?);
        let fits = start.is_multiple_of(ALIGNMENT)
            && length <= self.body_bytes.checked_sub(start)?
            && length.is_multiple_of(item_bytes.max(1))
            && length >= count.checked_mul(item_bytes)?;
        fits.then_some(())
    }

    /// Checks the next column, and returns its number of rows.
    fn column(&mut self, data_type: &DataType) -> Option<usize> {
        use DataType::*;
        let node = self.nodes.next()?;
        let rows = usize::try_from(node.length())
            .ok()
            .filter(|rows| *rows <= 8 * self.body_bytes + FREE_ROWS)?;
        let nulls = usize::try_from(node.null_count()).ok().filter(|nulls| *nulls <= rows)?;
        if !matches!(data_type, Null | Union(..)) {
            self.buffer(if nulls > 0 { rows.div_ceil(8) } else { 0 }, 1)?;
        }
        let offsets = rows + usize::from(rows > 0);
        let offset_bytes =
            if matches!(data_type, LargeUtf8 | LargeBinary | LargeList(_)) { 8 } else { 4 };
        match data_type {
            Null => {}
            Boolean => self.buffer(rows.div_ceil(8), 1)?,
            FixedSizeBinary(width) => self.buffer(rows, usize::try_from(*width).ok()?)?,
            Utf8 | Binary | LargeUtf8 | LargeBinary => {
                self.buffer(offsets, offset_bytes)?;
                self.buffer(0, 1)?;
            }
            List(item) | LargeList(item) | Map(item, _) => {
                self.buffer(offsets, offset_bytes)?;
                self.column(item.data_type())?;
            }
            FixedSizeList(item, width) => {
                let items = rows.checked_mul(usize::try_from(*width).ok()?)?;
                (self.column(item.data_type())? == items).then_some(())?;
            }
            Struct(fields) => {
                fields
                    .iter()
                    .all(|field| self.column(field.data_type()) == Some(rows))
                    .then_some(())?;
            }
            Union(fields, mode) => {
                self.buffer(rows, 1)?;
                if *mode == UnionMode::Dense {
                    self.buffer(rows, 4)?;
                }
                fields
                    .iter()
                    .all(|(_, field)| self.column(field.data_type()).is_some())
                    .then_some(())?;
            }
            other => self.buffer(rows, other.primitive_width()?)?,
        }
        Some(rows)
    }
}

/// Whether `header` fits `types` and a body of this size. The types must be plain: no dictionaries,
/// runs or views.
pub fn fits(header: &RecordBatch, types: &[DataType], body_bytes: usize) -> bool {
    let (nodes, buffers) =
        (header.nodes().into_iter().flatten(), header.buffers().into_iter().flatten());
    let (mut walk, rows) =
        (Walk { nodes, buffers, body_bytes }, usize::try_from(header.length()).ok());
    header.compression().is_none()
        && header.variadicBufferCounts().is_none_or(|counts| counts.is_empty())
        && rows.is_some()
        && types.iter().all(|data_type| walk.column(data_type) == rows)
}
