//! gzip and Brotli, whose libraries pull their input and can stop anywhere.

use std::io::{self, BufReader, Read};
use std::ops::Range;

use datafusion::execution::memory_pool::MemoryReservation;

use super::body::{BodyExtent, PageCodec};
use super::fault::{Fault, NO_MEMORY, Result};
use super::file_bytes::FileBytes;

/// A decoder works through all the input that it is given, so it gets little at a time.
const INPUT_BYTES: usize = 8192;
/// About what a decoder holds beside its window.
const TABLE_BYTES: usize = 128 << 10;
/// The first byte of a Brotli stream whose window may be a gigabyte. The format's own end at 16
/// MiB.
const LARGE_WINDOW: u8 = 0x11;

/// The stored bytes of a page that are still to be read, and why reading them failed if it did.
struct Stored<'a> {
    file: &'a FileBytes,
    left: Range<u64>,
    fault: Option<Fault>,
}

impl Read for Stored<'_> {
    fn read(&mut self, target: &mut [u8]) -> io::Result<usize> {
        let length = target.len().min((self.left.end - self.left.start) as usize);
        let read = self.file.read_some(self.left.start, &mut target[..length], length.min(1));
        let read =
            read.map_err(|fault| self.fault = Some(fault)).map_err(|()| io::ErrorKind::Other)?;
        self.left.start += read as u64;
        Ok(read)
    }
}

/// The most that a stream with this first byte can have the decoder keep.
fn brotli_window(first: u8) -> usize {
    1 << (17 + if first & 1 == 1 { first >> 1 & 7 } else { 0 })
}

enum Decoder<'a> {
    Gzip(Box<flate2::bufread::MultiGzDecoder<BufReader<Stored<'a>>>>),
    Brotli(Box<brotli::Decompressor<Stored<'a>>>),
}

/// A decoder that is part of the way through one page.
pub struct Stream<'a> {
    decoder: Decoder<'a>,
    _memory: MemoryReservation,
}

impl<'a> Stream<'a> {
    pub fn new(file: &'a FileBytes, page: BodyExtent, memory: &MemoryReservation) -> Result<Self> {
        let (stored, mut first) = (Stored { file, left: page.start..page.end(), fault: None }, [0]);
        file.read(page.start, &mut first[..page.stored_bytes.min(1)])?;
        let (decoder, window) = match page.codec {
            PageCodec::Gzip => {
                let input = BufReader::with_capacity(INPUT_BYTES, stored);
                (Decoder::Gzip(Box::new(flate2::bufread::MultiGzDecoder::new(input))), 0)
            }
            _ if first == [LARGE_WINDOW] => {
                return Err(Fault::Declined("a Brotli window is over 16 MiB"));
            }
            _ => {
                let decoder = brotli::Decompressor::new(stored, INPUT_BYTES);
                (Decoder::Brotli(Box::new(decoder)), brotli_window(first[0]))
            }
        };
        let memory = memory.new_empty();
        memory.try_grow(TABLE_BYTES + window).map_err(|_| NO_MEMORY)?;
        Ok(Self { decoder, _memory: memory })
    }

    /// Fills `target` with the next plain bytes.
    pub fn read(&mut self, target: &mut [u8]) -> Result<()> {
        let (read, stored) = match &mut self.decoder {
            Decoder::Gzip(gzip) => (gzip.read_exact(target), gzip.get_mut().get_mut()),
            Decoder::Brotli(brotli) => (brotli.read_exact(target), brotli.get_mut()),
        };
        read.map_err(|_| {
            stored.fault.take().unwrap_or(Fault::Damaged("a page cannot be decompressed"))
        })
    }
}
