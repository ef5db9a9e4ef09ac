//! Takes a few rows out of a column chunk: from the data pages first, and then from the dictionary
//! if those pages used it.
//!
//! A [`Picker`] does no I/O of its own, so it serves disks and object stores alike. Where a byte
//! has not been fetched it stops, and later goes on from the start of that page.

use std::ops::{ControlFlow, Range};

use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::parquet::basic::Encoding;

use super::body::{BodyExtent, PageBody, PageBuffers};
use super::chunk::{Chunk, DataPage, TOO_FEW_ROWS};
use super::fault::{Fault, Result, require};
use super::file_bytes::{FileBytes, reserve};
use super::repetition::RowWalk;
use super::runs::Runs;
use super::values::{Buffer, PageValues, Plain};

/// Some rows of one leaf column, as a plain page holds them, but with a byte for each level and
/// each Boolean. A kind of level that the column does not have is empty.
pub struct Picked {
    pub rows: usize,
    pub repetition: Buffer,
    pub definition: Buffer,
    pub values: Buffer,
}

impl Picked {
    pub fn new(pool: &MemoryReservation) -> Self {
        let [repetition, definition, values] = [(); 3].map(|()| Buffer::new(pool));
        Self { rows: 0, repetition, definition, values }
    }
}

/// Reads a page's definition levels with `read`, if it has any. In a version 1 page they start at
/// the byte `start` of the `body`. Returns the body of the values, and the byte that they start at.
pub fn read_definitions<'a>(
    (mut body, mut start): (PageBody<'a>, usize),
    page: &DataPage,
    max_level: u8,
    read: impl FnOnce(&mut Runs, &mut PageBody) -> Result<()>,
) -> Result<(PageBody<'a>, usize)> {
    let width = (u8::BITS - max_level.leading_zeros()) as u8;
    if let Some([_, levels]) = page.levels {
        body = body.moved_to(levels);
        if max_level > 0 {
            read(&mut Runs::new(0..levels.plain_bytes, width)?, &mut body)?;
        }
        return Ok((body.moved_to(page.values), 0));
    }
    if max_level > 0 {
        let levels = start + 4..start + 4 + body.length_at(start)?;
        start = levels.end;
        read(&mut Runs::new(levels, width)?, &mut body)?;
    }
    Ok((body, start))
}

pub fn dictionary_indices(body: &mut PageBody, start: usize) -> Result<Runs> {
    Runs::new(start + 1..body.len(), body.get(start, 1)?[0])
}

/// The body that is being read for its values, and how far into it they are likely to reach.
#[derive(Clone, Copy)]
pub struct Reach {
    pub body: BodyExtent,
    pub likely_end: u64,
    /// How many rows start in it.
    pub rows: usize,
}

impl Reach {
    fn new(file: &FileBytes, body: BodyExtent, rows: usize, share: f64) -> Self {
        let likely_end = body.start + ((1.04 * share).min(1.0) * body.stored_bytes as f64) as u64;
        file.expect(body.start..likely_end);
        Self { body, likely_end, rows }
    }
}

/// A read of some rows of one chunk, as far as it has got.
///
/// Invariant: between calls, it holds all of what the pages before `chunk.next` give, and no more.
pub struct Picker {
    pub chunk: Chunk,
    pub reach: Option<Reach>,
    rows: Vec<u32>,
    /// How many of the rows have started, and whether the last of those may go on.
    started: usize,
    is_row_open: bool,
    /// The levels, and the values in the order that they were found.
    found: Picked,
    /// Where the values are among those, in the order of the rows.
    spans: Vec<Range<u32>>,
    /// Pairs of a dictionary entry, and the index of an empty span that waits for it.
    waiting: Vec<(u32, u32)>,
    /// The wanted slots of the current page, and the indices of their values.
    slots: Vec<Range<usize>>,
    indices: Vec<Range<usize>>,
}

impl Picker {
    /// The `rows` are ascending and distinct.
    pub fn new(chunk: Chunk, rows: &[u32], pool: &MemoryReservation) -> Self {
        Self {
            chunk,
            reach: None,
            rows: rows.into(),
            started: 0,
            is_row_open: false,
            found: Picked::new(pool),
            spans: vec![],
            waiting: vec![],
            slots: vec![],
            indices: vec![],
        }
    }

    /// The wanted rows that start in later pages.
    pub fn rows_left(&self) -> &[u32] {
        &self.rows[self.started..]
    }

    /// Whether it has read all the data pages that it needs.
    pub fn is_at_dictionary(&self) -> bool {
        !self.is_row_open && self.rows_left().is_empty()
    }

    /// Reads on to the end, or until a byte is [missing](Fault::Missing).
    pub fn advance(&mut self, file: &FileBytes, buffers: &mut PageBuffers) -> Result<()> {
        self.chunk.read_index(file)?;
        while !self.is_at_dictionary() {
            if !self.is_row_open {
                self.chunk.seek(self.rows[self.started] as usize);
            }
            let Some(page) = self.chunk.peek(file)? else {
                self.is_row_open = false;
                self.rows_left().is_empty().then_some(()).ok_or(TOO_FEW_ROWS)?;
                break;
            };
            let Picked { repetition, definition, values, .. } = &self.found;
            let lengths = [repetition, definition, values].map(|own| own.bytes.len());
            let (spans, waiting) = (self.spans.len(), self.waiting.len());
            self.read_page(file, buffers, &page).inspect_err(|_| {
                let Picked { repetition, definition, values, .. } = &mut self.found;
                let buffers = [repetition, definition, values].into_iter();
                buffers.zip(lengths).for_each(|(own, length)| own.bytes.truncate(length));
                self.spans.truncate(spans);
                self.waiting.truncate(waiting);
            })?;
        }
        let length = self.found.values.bytes.len();
        self.read_dictionary(file, buffers)
            .inspect_err(|_| self.found.values.bytes.truncate(length))
    }

    fn read_page(
        &mut self,
        file: &FileBytes,
        buffers: &mut PageBuffers,
        page: &DataPage,
    ) -> Result<()> {
        let (first_row, wanted) = (self.chunk.next.row, &self.rows[self.started..]);
        let (mut body, mut start) = (PageBody::new(file, buffers, page.values), 0);
        self.slots.clear();
        let (rows, taken, starts_with_row, is_row_open);
        if self.chunk.max_repetition == 0 {
            taken = wanted.partition_point(|row| (*row as usize) < first_row + page.slots);
            reserve(&mut self.slots, taken, &self.found.values.memory)?;
            let slots = wanted[..taken].iter().map(|row| *row as usize - first_row);
            self.slots.extend(slots.map(|slot| slot..slot + 1));
            (rows, starts_with_row, is_row_open) = (page.slots, true, false);
        } else {
            // A version 2 header gives the rows too, but some writers have got that wrong.
            let levels = if let Some([levels, _]) = page.levels {
                body = body.moved_to(levels);
                body.get(0, levels.plain_bytes)?
            } else {
                start = 4 + body.length_at(0)?;
                body.get(4, start - 4)?
            };
            let (slots, kept) = (&mut self.slots, &mut self.found.repetition);
            let mut walk = RowWalk {
                wanted,
                started: first_row,
                is_keeping: self.is_row_open,
                slots,
                levels: kept,
            };
            starts_with_row = walk.through(levels, page.slots, self.chunk.max_repetition)?;
            (rows, taken, is_row_open) =
                (walk.started - first_row, wanted.len() - walk.wanted.len(), walk.is_keeping);
        }
        if let Some(last) = self.slots.last() {
            self.reach =
                Some(Reach::new(file, page.values, rows, last.end as f64 / page.slots as f64));
            self.read_slots((body, start), page)?;
        }
        self.chunk.pass(page, rows, starts_with_row)?;
        self.reach = None;
        (self.started, self.is_row_open) = (self.started + taken, is_row_open);
        Ok(())
    }

    fn read_slots(&mut self, body: (PageBody, usize), page: &DataPage) -> Result<()> {
        let Self {
            slots, indices, found: Picked { definition, values, .. }, spans, waiting, ..
        } = self;
        let max_level = self.chunk.max_definition;
        indices.clear();
        reserve(indices, slots.len(), &values.memory)?;
        indices.extend(slots.iter().filter(|_| max_level == 0).cloned());
        // A NULL has a level and no value, so a slot's value is found by counting those before it.
        let (mut body, start) = read_definitions(body, page, max_level, |levels, body| {
            let (mut counted, mut end) = (0, 0);
            for slots in slots.iter() {
                end += levels.count(body, counted..slots.start, max_level.into())?;
                let (first, mut greatest) = (end, 0);
                definition.reserve(slots.len())?;
                levels.for_each(body, slots.clone(), |level, times| {
                    definition.bytes.resize(definition.bytes.len() + times, level as u8);
                    (end, greatest) = (
                        end + times * usize::from(level == u32::from(max_level)),
                        greatest.max(level),
                    );
                    ControlFlow::Continue(())
                })?;
                require(greatest <= max_level.into(), "a page has a level that cannot be")?;
                indices.extend((first < end).then_some(first..end));
                counted = slots.end;
            }
            Ok(())
        })?;
        let Some(last) = slots.last().filter(|_| !indices.is_empty()) else { return Ok(()) };
        body.expect(last.end as f64 / page.slots as f64);
        if page.encoding != Encoding::RLE_DICTIONARY {
            let (first, width) = (values.bytes.len() as u32, self.chunk.width);
            PageValues { body: &mut body, start, width, wanted: indices }
                .copy(page.encoding, values)?;
            return reserve(spans, 1, &values.memory)
                .map(|()| spans.push(first..values.bytes.len() as u32));
        }
        let (mut runs, count) =
            (dictionary_indices(&mut body, start)?, indices.iter().map(Range::len).sum());
        reserve(waiting, count, &values.memory)?;
        reserve(spans, count, &values.memory)?;
        for index in indices.iter().flat_map(Range::clone) {
            waiting.push((runs.value(&mut body, index)?, spans.len() as u32));
            spans.push(0..0);
        }
        Ok(())
    }

    fn read_dictionary(&mut self, file: &FileBytes, buffers: &mut PageBuffers) -> Result<()> {
        self.waiting.sort_unstable_by_key(|(entry, _)| *entry);
        let Some(&(last, _)) = self.waiting.last() else { return Ok(()) };
        let dictionary = self.chunk.dictionary(file)?;
        let (entries, extent) =
            dictionary.ok_or(Fault::Damaged("a page uses a dictionary that is not there"))?;
        require((last as usize) < entries, "a page refers past its dictionary's end")?;
        let share = (f64::from(last) + 1.0) / entries as f64;
        self.reach = Some(Reach::new(file, extent, 0, share));
        let (mut body, mut plain) =
            (PageBody::new(file, buffers, extent), Plain::new(self.chunk.width, 0));
        body.expect(share);
        let values = &mut self.found.values;
        for same in self.waiting.chunk_by(|a, b| a.0 == b.0) {
            let (entry, first) = (same[0].0 as usize, values.bytes.len() as u32);
            plain.copy(&mut body, entry..entry + 1, values)?;
            same.iter().for_each(|(_, span)| {
                self.spans[*span as usize] = first..values.bytes.len() as u32
            });
        }
        self.waiting.clear();
        Ok(())
    }

    /// Appends the rows to `picked`, once [`Self::advance`] has succeeded.
    pub fn finish(self, picked: &mut Picked) -> Result<()> {
        let Picked { repetition, definition, values, .. } = &self.found;
        let is_possible = repetition.bytes.iter().all(|level| *level <= self.chunk.max_repetition);
        require(is_possible, "a page has a level that cannot be")?;
        picked.rows += self.rows.len();
        picked.repetition.push(&repetition.bytes)?;
        picked.definition.push(&definition.bytes)?;
        picked.values.reserve(self.spans.iter().map(Range::len).sum())?;
        let mut spans = self.spans.iter();
        spans.try_for_each(|span| {
            picked.values.push(&values.bytes[span.start as usize..span.end as usize])
        })
    }
}
