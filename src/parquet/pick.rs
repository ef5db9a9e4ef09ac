//! Takes a few values out of a column chunk: from the data pages first, and then from the
//! dictionary if those pages used it.

use std::ops::{ControlFlow, Range};

use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::parquet::basic::Encoding;

use super::body::{PageBody, PageBuffers};
use super::chunk::{Chunk, DataPage, Width};
use super::fault::{Fault, Result, require};
use super::file_bytes::{FileBytes, reserve};
use super::runs::Runs;

/// The values become one page, whose size has 31 bits.
const MAX_PICKED_BYTES: usize = 1 << 30;

/// Some rows of one column, as a plain page holds them, but with a byte for each Boolean.
pub struct Picked {
    pub rows: usize,
    /// Each row's definition level, unless the column has none.
    pub levels: Vec<u8>,
    pub values: Vec<u8>,
    memory: MemoryReservation,
}

impl Picked {
    pub fn new(memory: MemoryReservation) -> Self {
        Self { rows: 0, levels: vec![], values: vec![], memory }
    }

    fn make_room(&mut self, bytes: usize) -> Result<()> {
        match self.values.len().saturating_add(bytes) {
            ..=MAX_PICKED_BYTES => reserve(&mut self.values, bytes, &self.memory),
            _ => Err(Fault::Declined),
        }
    }
}

/// A cursor over plain values that only moves forward. The value `index` is at the byte `position`.
struct Plain {
    width: Width,
    index: usize,
    position: usize,
}

impl Plain {
    /// The bytes of a value. A Boolean's are those of the byte that holds it.
    #[inline]
    fn locate(&mut self, body: &mut PageBody, index: usize) -> Result<Range<usize>> {
        let (start, length) = match self.width {
            Width::Bit => (self.position + index / 8, 1),
            Width::Bytes(width) => {
                (index.saturating_mul(width).saturating_add(self.position), width)
            }
            Width::Prefixed => {
                for _ in self.index..index {
                    self.position =
                        self.position.saturating_add(4 + body.length_at(self.position)?);
                }
                self.index = index;
                (self.position, 4 + body.length_at(self.position)?)
            }
        };
        Ok(start..start.saturating_add(length))
    }

    #[inline]
    fn copy(
        &mut self,
        body: &mut PageBody,
        index: usize,
        to: &mut Vec<u8>,
        memory: &MemoryReservation,
    ) -> Result<Range<usize>> {
        let bytes = self.locate(body, index)?;
        let bytes = body.get(bytes.start, bytes.len())?;
        reserve(to, bytes.len(), memory)?;
        match self.width {
            Width::Bit => to.push(bytes[0] >> (index % 8) & 1),
            _ => to.extend_from_slice(bytes),
        }
        Ok(to.len() - bytes.len()..to.len())
    }
}

/// Reads a page's levels with `read`, if it has any. Returns its values, and the byte they start
/// at.
fn open<'a>(
    file: &'a FileBytes,
    scratch: &'a mut PageBuffers,
    page: &DataPage,
    max_level: u8,
    read: impl FnOnce(&mut Runs, &mut PageBody) -> Result<()>,
) -> Result<(PageBody<'a>, usize)> {
    let width = (u8::BITS - max_level.leading_zeros()) as u8;
    if let Some(levels) = page.levels.filter(|_| max_level > 0) {
        read(
            &mut Runs::new(0..levels.plain_bytes, width)?,
            &mut PageBody::new(file, scratch, levels),
        )?;
        return Ok((PageBody::new(file, scratch, page.values), 0));
    }
    let (mut body, mut start) = (PageBody::new(file, scratch, page.values), 0);
    if max_level > 0 {
        start = 4 + body.length_at(0)?;
        read(&mut Runs::new(4..start, width)?, &mut body)?;
    }
    Ok((body, start))
}

fn dictionary_indices(body: &mut PageBody, start: usize) -> Result<Runs> {
    Runs::new(start + 1..body.len(), body.get(start, 1)?[0])
}

/// Appends these rows of a chunk, which are ascending and distinct, to `picked`.
pub fn pick(
    file: &FileBytes,
    chunk: &mut Chunk,
    mut rows: &[u32],
    scratch: &mut PageBuffers,
    picked: &mut Picked,
) -> Result<()> {
    let (width, max_level, memory) = (chunk.width, chunk.max_level, picked.memory.new_empty());
    // The values in the order that they are found, and where each row's is among them.
    let (mut found, mut spans) = (vec![], vec![]);
    // The dictionary entry that each of the other spans waits for.
    let (mut waiting, mut indices) = (vec![], vec![]);
    reserve(&mut spans, rows.len(), &memory)?;
    reserve(&mut waiting, rows.len(), &memory)?;
    reserve(&mut indices, rows.len(), &memory)?;
    reserve(&mut picked.levels, rows.len() * usize::from(max_level > 0), &picked.memory)?;
    picked.rows += rows.len();
    while let Some(first) = rows.first() {
        let page = chunk.page_of(file, *first as usize)?;
        let here = rows.split_off(..rows.partition_point(|row| (*row as usize) < page.rows.end));
        let here = here.unwrap_or_default().iter().map(|row| *row as usize - page.rows.start);
        indices.clear();
        indices.extend(here.clone().filter(|_| max_level == 0));
        // A NULL has a level and no value, so a row's value is found by counting those before it.
        let (mut body, start) = open(file, scratch, &page, max_level, |levels, body| {
            let (mut counted, mut values) = (0, 0);
            for row in here {
                values += levels.count(
                    body,
                    std::mem::replace(&mut counted, row)..row,
                    max_level.into(),
                )?;
                let level = levels.value(body, row)?;
                require(level <= max_level.into(), "a page has a level that cannot be")?;
                picked.levels.push(level as u8);
                indices.extend((level == u32::from(max_level)).then_some(values));
            }
            Ok(())
        })?;
        match (page.encoding, width) {
            _ if indices.is_empty() => {}
            (Encoding::PLAIN, _) => {
                let mut plain = Plain { width, index: 0, position: start };
                for index in &indices {
                    spans.push(plain.copy(&mut body, *index, &mut found, &memory)?);
                }
            }
            (Encoding::RLE, Width::Bit) => {
                let mut runs = Runs::new(start + 4..body.len(), 1)?;
                reserve(&mut found, indices.len(), &memory)?;
                for index in &indices {
                    found.push(u8::from(runs.value(&mut body, *index)? != 0));
                    spans.push(found.len() - 1..found.len());
                }
            }
            (Encoding::RLE_DICTIONARY, _) => {
                let mut runs = dictionary_indices(&mut body, start)?;
                for index in &indices {
                    waiting.push((runs.value(&mut body, *index)?, spans.len() as u32));
                    spans.push(0..0);
                }
            }
            _ => return Err(Fault::Damaged("a page's encoding does not fit its type")),
        }
    }
    if !waiting.is_empty() {
        let (entries, extent) = chunk
            .dictionary(file)?
            .ok_or(Fault::Damaged("a page uses a dictionary that is not there"))?;
        let (mut body, mut plain) =
            (PageBody::new(file, scratch, extent), Plain { width, index: 0, position: 0 });
        waiting.sort_unstable_by_key(|(entry, _)| *entry);
        for same in waiting.chunk_by(|a, b| a.0 == b.0) {
            require((same[0].0 as usize) < entries, "a page refers past its dictionary's end")?;
            let span = plain.copy(&mut body, same[0].0 as usize, &mut found, &memory)?;
            same.iter().for_each(|(_, slot)| spans[*slot as usize] = span.clone());
        }
    }
    picked.make_room(spans.iter().map(Range::len).sum())?;
    spans.into_iter().for_each(|span| picked.values.extend_from_slice(&found[span]));
    Ok(())
}

/// Appends each entry of the dictionary as a row, if it has at most `most`. Returns their number.
pub fn pick_dictionary(
    file: &FileBytes,
    chunk: &Chunk,
    most: usize,
    scratch: &mut PageBuffers,
    picked: &mut Picked,
) -> Result<Option<usize>> {
    let dictionary = chunk.dictionary(file)?.filter(|(entries, _)| (1..=most).contains(entries));
    let Some((entries, extent)) = dictionary.filter(|_| chunk.width != Width::Bit) else {
        return Ok(None);
    };
    let mut body = PageBody::new(file, scratch, extent);
    body.get(0, body.len())?;
    let end =
        Plain { width: chunk.width, index: 0, position: 0 }.locate(&mut body, entries - 1)?.end;
    let values = body.get(0, end)?;
    picked.make_room(end)?;
    picked.values.extend_from_slice(values);
    let levels = entries * usize::from(chunk.max_level > 0);
    reserve(&mut picked.levels, levels, &picked.memory)?;
    picked.levels.extend(std::iter::repeat_n(chunk.max_level, levels));
    picked.rows += entries;
    Ok(Some(entries))
}

/// Whether every data page holds indices into the dictionary. It reads only their headers.
pub fn uses_only_dictionary(file: &FileBytes, chunk: &mut Chunk) -> Result<bool> {
    let mut row = 0;
    while row < chunk.rows {
        let page = chunk.page_of(file, row)?;
        if page.encoding != Encoding::RLE_DICTIONARY {
            return Ok(false);
        }
        row = page.rows.end;
    }

    Ok(true)
}

/// Clears the flag of each dictionary entry that some row uses, and stops once none is left.
pub fn clear_used(
    file: &FileBytes,
    chunk: &mut Chunk,
    flags: &mut [bool],
    scratch: &mut PageBuffers,
) -> Result<()> {
    let (mut left, mut row, max_level) =
        (flags.iter().filter(|flag| **flag).count(), 0, chunk.max_level);
    while left > 0 && row < chunk.rows {
        let page = chunk.page_of(file, row)?;
        require(
            page.encoding == Encoding::RLE_DICTIONARY,
            "a page's encoding is not what the footer says",
        )?;
        let mut values = page.rows.len();
        let (mut body, start) = open(file, scratch, &page, max_level, |levels, body| {
            levels.count(body, 0..page.rows.len(), max_level.into()).map(|count| values = count)
        })?;
        row = page.rows.end;
        if values == 0 {
            continue;
        }
        dictionary_indices(&mut body, start)?.for_each(&mut body, 0..values, |entry, _| {
            if let Some(flag @ true) = flags.get_mut(entry as usize) {
                (*flag, left) = (false, left - 1);
            }
            if left == 0 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })?;
    }
    Ok(())
}
