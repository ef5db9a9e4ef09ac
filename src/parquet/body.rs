//! A page's bytes, read and decompressed only as far as they are asked for.

use datafusion::execution::memory_pool::MemoryReservation;
use zstd::zstd_safe::{DCtx, DParameter, InBuffer, OutBuffer, ResetDirective, get_error_name};

use super::fault::{Fault, NO_MEMORY, Result, require};
use super::file_bytes::{FileBytes, reserve};
use super::lz4;
use super::snappy::{self, BLOCK, BufferPosition, OUTPUT, Pause, SLACK, WINDOW};
use super::stream::Stream;

/// The least that is worth a read, or a pass of a decoder.
const STEP: usize = 2048;
/// The largest zstd window that is allowed, 8 MiB, which is enough for levels up to 19. zstd
/// allocates whatever window a frame asks for.
const ZSTD_WINDOW_LOG: u32 = 23;
const CUT_SHORT: &str = "a page holds less than its header says";

/// A compression codec that this reader can decode.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PageCodec {
    None,
    Snappy,
    Zstd,
    Gzip,
    Brotli,
    /// One bare block.
    Lz4,
    /// Hadoop's frames of blocks, or whatever else old writers took this codec to mean.
    OldLz4,
}

/// Buffers that serve one page after another, and so are zeroed only when they grow.
pub struct PageBuffers {
    /// A window of input, and then the output, as [`snappy`] lays them out.
    buffer: Vec<u8>,
    zstd: Option<DCtx<'static>>,
    /// What `zstd` held when it was last counted.
    zstd_bytes: usize,
    memory: MemoryReservation,
}

impl PageBuffers {
    pub fn new(memory: MemoryReservation) -> Self {
        Self { buffer: vec![], zstd: None, zstd_bytes: 0, memory }
    }

    fn make_room(&mut self, output: usize) -> Result<()> {
        let (length, more) =
            (OUTPUT + output + SLACK, (OUTPUT + output + SLACK).saturating_sub(self.buffer.len()));
        if more > 0 {
            reserve(&mut self.buffer, more, &self.memory)?;
            self.buffer.resize(length, 0);
        }
        Ok(())
    }
}

/// The location, codec and sizes of a page's body, as its header gives them.
#[derive(Clone, Copy, Debug)]
pub struct BodyExtent {
    pub codec: PageCodec,
    pub start: u64,
    pub stored_bytes: usize,
    pub plain_bytes: usize,
}

impl BodyExtent {
    pub fn end(&self) -> u64 {
        self.start + self.stored_bytes as u64
    }
}

/// A reader of one page's body, which decompresses it on demand.
///
/// The buffer's output holds the plain bytes `base..end`, which came from the stored bytes below
/// `consumed`. Its window holds the stored bytes `window`.
pub struct PageBody<'a> {
    file: &'a FileBytes,
    buffers: &'a mut PageBuffers,
    extent: BodyExtent,
    base: usize,
    end: usize,
    consumed: usize,
    window: std::ops::Range<usize>,
    /// Cleared once the stream has copied from a block that was passed over.
    may_skip: bool,
    /// How far it is likely to be read.
    likely_end: usize,
    stream: Option<Stream<'a>>,
}

impl<'a> PageBody<'a> {
    pub fn new(file: &'a FileBytes, buffers: &'a mut PageBuffers, mut extent: BodyExtent) -> Self {
        if extent.codec == PageCodec::None {
            extent.plain_bytes = extent.stored_bytes;
        }
        Self {
            file,
            buffers,
            extent,
            base: 0,
            end: 0,
            consumed: 0,
            window: 0..0,
            may_skip: true,
            likely_end: 0,
            stream: None,
        }
    }

    /// Another body of the same file, in the same buffers.
    pub fn moved_to(self, extent: BodyExtent) -> Self {
        Self::new(self.file, self.buffers, extent)
    }

    /// Says that about this share of it will be read.
    pub fn expect(&mut self, share: f64) {
        self.likely_end = (1.04 * share * self.len() as f64) as usize + STEP;
    }

    pub fn len(&self) -> usize {
        self.extent.plain_bytes
    }

    /// The `length` plain bytes from `start` on. Ascending requests cost one pass over the page at
    /// most.
    #[inline]
    pub fn get(&mut self, start: usize, length: usize) -> Result<&[u8]> {
        let end = start.saturating_add(length);
        if start < self.base || end > self.end || self.end == 0 {
            self.produce(start, end)?;
        }
        Ok(&self.buffers.buffer[OUTPUT + start - self.base..][..length])
    }

    pub fn length_at(&mut self, start: usize) -> Result<usize> {
        let bytes = self.get(start, 4)?;
        Ok(u32::from_le_bytes([bytes[0], bytes[1], bytes[2], bytes[3]]) as usize)
    }

    /// Reads the variable-length integer at `position`, and moves that past it.
    pub fn varint(&mut self, position: &mut usize) -> Result<u64> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.get(*position, 1)?[0];
            (value, *position) = (value | u64::from(byte & 0x7f) << shift, *position + 1);
            if byte < 0x80 {
                return Ok(value);
            }
        }
        Err(Fault::Damaged("a page has a number that is too long"))
    }

    fn restart(&mut self) {
        (self.base, self.end, self.consumed, self.window) = (0, 0, 0, 0..0);
        self.stream = None;
    }

    #[inline(never)]
    fn produce(&mut self, start: usize, end: usize) -> Result<()> {
        require(end <= self.len(), "a value runs past its page")?;
        self.buffers.make_room(0)?;
        if start < self.base {
            self.restart();
        }
        let until = end.max(self.end + STEP).min(self.len());
        match self.extent.codec {
            PageCodec::None => self.read_plain(start, until),
            PageCodec::Snappy => self.decode_snappy(start, until),
            PageCodec::Zstd => self.decode_zstd(start, until),
            PageCodec::Gzip | PageCodec::Brotli => self.decode_stream(start, until),
            PageCodec::Lz4 | PageCodec::OldLz4 => self.decode_lz4(until),
        }
    }

    /// How far to go towards `until` at once. The buffer grows with the bytes that have really been
    /// decoded, and never to a size that a header merely claims.
    fn next_stop(&mut self, until: usize) -> Result<usize> {
        let stop = until.min(self.end + (self.end - self.base).max(16 * BLOCK));
        self.buffers.make_room(stop - self.base).map(|()| stop)
    }

    /// The same for a decoder that keeps its own history. What comes before `start` is not needed,
    /// so it all goes to one spot that stays in the cache.
    fn next_stop_passing(&mut self, start: usize, until: usize) -> Result<usize> {
        if self.end + STEP >= start {
            return self.next_stop(until);
        }
        self.base = self.end;
        self.next_stop(start.min(self.end + BLOCK))
    }

    /// Appends the next `length` stored bytes to the output.
    fn copy_stored(&mut self, length: usize) -> Result<()> {
        require(length <= self.extent.stored_bytes.saturating_sub(self.consumed), CUT_SHORT)?;
        self.buffers.make_room(self.end - self.base + length)?;
        let (to, held) = (
            OUTPUT + self.end - self.base,
            self.window.end.saturating_sub(self.consumed).min(length),
        );
        if held > 0 {
            let from = self.consumed - self.window.start;
            self.buffers.buffer.copy_within(from..from + held, to);
        }
        if held < length {
            let rest = &mut self.buffers.buffer[to + held..to + length];
            self.file.read(self.extent.start + (self.consumed + held) as u64, rest)?;
        }
        (self.consumed, self.end) = (self.consumed + length, self.end + length);
        Ok(())
    }

    fn read_plain(&mut self, start: usize, until: usize) -> Result<()> {
        if start > self.end {
            (self.base, self.end, self.consumed) = (start, start, start);
        }
        // Values that are walked one by one get ever longer reads.
        let ahead = (self.end - self.base).clamp(STEP / 8, WINDOW);
        self.copy_stored(until.max(self.end + ahead).min(self.len()) - self.end)
    }

    /// The stored bytes that are likely to give the plain ones up to `until`.
    fn expected_input(&self, until: usize) -> usize {
        let share = (until - self.end) as f64 / self.len().max(1) as f64;
        (share * self.extent.stored_bytes as f64) as usize
    }

    /// Makes the window hold the next whole element, and more that `until` is likely to need.
    /// Returns the positions in it of the next element, and of the first that may be cut short.
    fn fill_window(&mut self, until: usize) -> Result<(usize, usize)> {
        let stored = self.extent.stored_bytes;
        require(self.consumed < stored, CUT_SHORT)?;
        if self.window.end < stored.min(self.consumed + SLACK) {
            let wanted = (self.expected_input(until) + STEP / 2).max(2 * self.window.len());
            let target = &mut self.buffers.buffer[..wanted.min(WINDOW).min(stored - self.consumed)];
            let (offset, least) =
                (self.extent.start + self.consumed as u64, target.len().min(SLACK));
            self.window =
                self.consumed..self.consumed + self.file.read_some(offset, target, least)?;
        }
        let margin = if self.window.end == stored { 0 } else { SLACK / 2 };
        Ok((self.consumed - self.window.start, self.window.len() - margin))
    }

    /// Passes over the blocks before the one that holds `start`.
    fn skip_snappy(&mut self, start: usize) -> Result<()> {
        let target = start / BLOCK * BLOCK;
        while self.may_skip && self.end < target {
            let (mut read, limit) = self.fill_window(target)?;
            let (most, expected) = (target - self.end, self.expected_input(target));
            let (passed, pause) =
                snappy::skip(&self.buffers.buffer, &mut read, limit, most, expected);
            let literal = if let Some(Pause::LongLiteral(length)) = pause { length } else { 0 };
            (self.consumed, self.end) =
                (self.window.start + read + literal, self.end + passed + literal);
            if passed + literal > 0 {
                self.base = self.end;
            }
            if literal > STEP {
                // More long literals are likely, and only their tags need reading.
                self.window = self.consumed..self.consumed;
            }
            if pause.is_none() {
                break;
            }
        }
        Ok(())
    }

    fn decode_snappy(&mut self, start: usize, until: usize) -> Result<()> {
        // Values that are walked one by one would fill a page's worth of memory, where two blocks
        // stay in the cache.
        let block = start / BLOCK * BLOCK;
        if until - self.end > STEP || self.end > STEP {
            self.buffers.make_room(snappy::NEAR - OUTPUT)?;
        }
        if self.may_skip && (self.base + 1..=self.end).contains(&block) {
            self.buffers.buffer[OUTPUT..].copy_within(block - self.base..self.end - self.base, 0);
            self.base = block;
        }
        while self.end < until {
            if self.consumed == 0 {
                // The stream starts with its plain length, which the page header gave already.
                self.fill_window(0)?;
                let length = self.buffers.buffer[..5].iter().position(|byte| *byte < 0x80);
                self.consumed = 1 + length.ok_or(Fault::Damaged("a page is not Snappy data"))?;
            }
            self.skip_snappy(start)?;
            if self.end >= until {
                break;
            }
            let ((read, limit), stop) = (self.fill_window(until)?, self.next_stop(until)?);
            let in_buffer = |plain: usize| OUTPUT + plain - self.base;
            let mut position = BufferPosition { read, written: in_buffer(self.end) };
            let limit = BufferPosition { read: limit, written: in_buffer(stop) };
            let pause = snappy::decode(&mut self.buffers.buffer, &mut position, limit);
            self.consumed = self.window.start + position.read;
            self.end = self.base + position.written - OUTPUT;
            match pause {
                Pause::Limit => {}
                Pause::LongLiteral(length) => self.copy_stored(length)?,
                Pause::ReachesBack => {
                    require(self.base > 0, "a page is not Snappy data")?;
                    self.may_skip = false;
                    self.restart();
                }
            }
        }
        require(
            self.consumed <= self.extent.stored_bytes && self.end <= self.len(),
            "a page holds more than its header says",
        )
    }

    fn decode_stream(&mut self, start: usize, until: usize) -> Result<()> {
        while self.end < until {
            let stop = self.next_stop_passing(start, until)?;
            let stream = match &mut self.stream {
                Some(stream) => stream,
                none => none.insert(Stream::new(self.file, self.extent, &self.buffers.memory)?),
            };
            stream
                .read(&mut self.buffers.buffer[OUTPUT..][self.end - self.base..stop - self.base])?;
            self.end = stop;
        }
        Ok(())
    }

    /// The decoder cannot go on where it stopped. Each new start goes twice as far, so that the
    /// earlier ones together cost no more than it.
    fn decode_lz4(&mut self, until: usize) -> Result<()> {
        let wanted = until.max(2 * self.end).max(self.likely_end);
        let plain = lz4::prefix(self.file, self.extent, wanted, &self.buffers.memory)?;
        require(plain.len() >= until, CUT_SHORT)?;
        self.buffers.make_room(plain.len())?;
        self.buffers.buffer[OUTPUT..][..plain.len()].copy_from_slice(&plain);
        self.end = plain.len();
        Ok(())
    }

    fn decode_zstd(&mut self, start: usize, until: usize) -> Result<()> {
        let damaged = |code| match get_error_name(code).contains("too much memory") {
            true => Fault::Declined("a zstd window is over 8 MiB"),
            false => Fault::Damaged("a page is not zstd data"),
        };
        while self.end < until {
            // At the end of the input, the decoder may still hold output.
            if self.consumed == self.window.end && self.consumed < self.extent.stored_bytes {
                self.fill_window(until)?;
            }
            let stop = self.next_stop_passing(start, until)?;
            let PageBuffers { buffer, zstd, zstd_bytes, memory } = &mut *self.buffers;
            let decoder = zstd.get_or_insert_with(DCtx::create);
            if self.consumed == 0 {
                decoder.reset(ResetDirective::SessionOnly).map_err(damaged)?;
                decoder
                    .set_parameter(DParameter::WindowLogMax(ZSTD_WINDOW_LOG))
                    .map_err(damaged)?;
            }
            let (window, output) = buffer.split_at_mut(OUTPUT);
            let mut input =
                InBuffer::around(&window[self.consumed - self.window.start..self.window.len()]);
            let mut output = OutBuffer::around(&mut output[self.end - self.base..stop - self.base]);
            decoder.decompress_stream(&mut output, &mut input).map_err(damaged)?;
            require(input.pos() + output.pos() > 0, CUT_SHORT)?;
            (self.consumed, self.end) = (self.consumed + input.pos(), self.end + output.pos());
            if decoder.sizeof() > *zstd_bytes {
                memory.try_grow(decoder.sizeof() - *zstd_bytes).map_err(|_| NO_MEMORY)?;
                *zstd_bytes = decoder.sizeof();
            }
        }
        Ok(())
    }
}
