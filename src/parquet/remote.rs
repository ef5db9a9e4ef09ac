//! Runs [`Picker`]s over a file in an object store, all at once, and fetches what each one lacks.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use futures::future::try_join_all;

use super::body::PageBuffers;
use super::fault::{self, Fault, NO_MEMORY};
use super::file_bytes::FileBytes;
use super::files::{Files, spawned};
use super::pick::Picker;
use super::requests::{MOST_AT_ONCE, Requests, merged};
use super::store::RemoteFile;

type Pieces = Vec<(u64, Bytes)>;

/// The parts of `range` that none of the `pieces` holds.
fn lacking(mut range: Range<u64>, pieces: &Pieces) -> Vec<Range<u64>> {
    let mut parts = vec![];
    for (start, bytes) in pieces.iter().take_while(|(start, _)| *start < range.end) {
        parts.push(range.start..*start);
        range.start = range.start.max(start + bytes.len() as u64);
    }
    parts.push(range);
    parts.retain(|part| !part.is_empty());
    parts
}

/// One chunk's picker, with the bytes that it may still need.
pub struct RemoteChunk {
    pub picker: Picker,
    pub outcome: fault::Result<()>,
    requests: Requests,
    pieces: Pieces,
}

impl RemoteChunk {
    /// Its offset index must have been read. It comes with the ranges to fetch first.
    pub fn new(picker: Picker, gap: u64) -> (Self, Vec<Range<u64>>) {
        let requests = Requests::new(&picker, gap);
        let first = requests.first(&picker, gap);
        (Self { picker, outcome: Ok(()), requests, pieces: vec![] }, first)
    }

    /// Goes as far as it can with these bytes too.
    pub fn advance(&mut self, fetched: &[(u64, Bytes)], buffers: &mut PageBuffers) {
        let own = self.picker.chunk.bytes.clone();
        for (start, bytes) in fetched {
            let new = lacking(
                own.start.max(*start)..own.end.min(start + bytes.len() as u64),
                &self.pieces,
            );
            let piece = |part: Range<u64>| {
                (
                    part.start,
                    bytes.slice((part.start - start) as usize..(part.end - start) as usize),
                )
            };
            self.pieces.extend(new.into_iter().map(piece));
            self.pieces.sort_unstable_by_key(|(start, _)| *start);
        }
        self.outcome = self.picker.advance(&FileBytes::Fetched(self.pieces.clone()), buffers);
        // The dictionary is read last, and a page that has been passed is never read again.
        let (chunk, goes_on) = (&self.picker.chunk, matches!(self.outcome, Err(Fault::Missing(_))));
        let is_passed = |start: u64, end: u64| {
            start >= chunk.first_data_page
                && end <= chunk.next.offset
                && !self.picker.is_at_dictionary()
        };
        self.pieces
            .retain(|(start, bytes)| goes_on && !is_passed(*start, start + bytes.len() as u64));
    }

    /// `None` once it has its rows, or has failed.
    pub fn next_ranges(&mut self, gap: u64) -> Option<Vec<Range<u64>>> {
        let Err(Fault::Missing(missing)) = self.outcome else { return None };
        let wanted = self.requests.after(&self.picker, missing, gap).into_iter();
        let ranges: Vec<_> = wanted.flat_map(|range| lacking(range, &self.pieces)).collect();
        // Each round must bring the missing byte, or there could be no last one.
        if !ranges.iter().any(|range| range.contains(&missing)) {
            self.outcome = Err(Fault::Damaged("a page is out of its place"));
            return None;
        }
        Some(ranges)
    }
}

/// Bytes that count against the memory pool for as long as any slice of them lives.
struct Reserved {
    bytes: Bytes,
    _memory: MemoryReservation,
}

impl AsRef<[u8]> for Reserved {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// The ranges' bytes, or `None` if the pool has no room for them.
pub async fn fetch_reserved(
    files: &Files,
    file: &Arc<RemoteFile>,
    ranges: Vec<Range<u64>>,
) -> Result<Option<Pieces>> {
    let memory = files.memory.new_empty();
    if memory.try_grow(length_of(&ranges) as usize).is_err() {
        return Ok(None);
    }
    let reserved = |(start, bytes): (u64, Bytes)| {
        (start, Bytes::from_owner(Reserved { _memory: memory.split(bytes.len()), bytes }))
    };
    Ok(Some(file.fetch(ranges).await?.into_iter().map(reserved).collect()))
}

fn length_of(ranges: &[Range<u64>]) -> u64 {
    ranges.iter().map(|range| range.end - range.start).sum()
}

async fn step(
    files: &Files,
    file: &Arc<RemoteFile>,
    chunks: &mut [RemoteChunk],
    ranges: Vec<Range<u64>>,
) -> Result<()> {
    let ranges = merged(ranges, file.link.gap());
    let _room = file.link.room_for(length_of(&ranges)).await;
    let fetched = fetch_reserved(files, file, ranges).await?;
    for chunk in chunks {
        match &fetched {
            Some(fetched) => files.with_buffers(|buffers| chunk.advance(fetched, buffers)),
            None => chunk.outcome = Err(NO_MEMORY),
        }
    }
    Ok(())
}

/// Chunks whose first ranges are near enough to share requests.
#[derive(Default)]
struct Neighbours {
    chunks: Vec<RemoteChunk>,
    ranges: Vec<Range<u64>>,
    readers: Vec<Arc<()>>,
}

impl Neighbours {
    fn are_near(&self, next: &[Range<u64>], gap: u64) -> bool {
        let end = self.ranges.iter().map(|range| range.end).max();
        let distance = next.iter().filter_map(|range| Some(range.start.abs_diff(end?))).min();
        distance.is_some_and(|distance| distance <= gap)
            && length_of(&self.ranges) + length_of(next) <= MOST_AT_ONCE
    }

    async fn read(
        mut self,
        files: Arc<Files>,
        file: Arc<RemoteFile>,
    ) -> Result<Vec<fault::Result<Picker>>> {
        step(&files, &file, &mut self.chunks, self.ranges).await?;
        let (files, file) = (&files, &file);
        let alone = |(mut chunk, reader): (RemoteChunk, Arc<()>)| async move {
            while let Some(ranges) = chunk.next_ranges(file.link.gap()) {
                step(files, file, std::slice::from_mut(&mut chunk), ranges).await?;
            }
            drop(reader);
            Ok(chunk.outcome.map(|()| chunk.picker))
        };
        let alone: Vec<_> = self.chunks.into_iter().zip(self.readers).map(alone).collect();
        try_join_all(alone).await
    }
}

/// Runs each picker to its end. They come in the order of their chunks in the file, and stay in it.
pub async fn run_pickers(
    files: &Arc<Files>,
    file: Arc<RemoteFile>,
    pickers: Vec<Picker>,
) -> Result<Vec<fault::Result<Picker>>> {
    let readers = vec![Arc::clone(&file.link.readers); pickers.len()];
    let indexes = pickers.iter().filter_map(|picker| picker.chunk.unread_index.clone()).collect();
    let indexes = FileBytes::Fetched(file.fetch_near(indexes).await?);
    let (gap, mut all) = (file.gap().await?, Vec::<Neighbours>::new());
    for (mut picker, reader) in pickers.into_iter().zip(readers) {
        // If this fails, it does so again at the picker's first step.
        _ = picker.chunk.read_index(&indexes);
        let (chunk, ranges) = RemoteChunk::new(picker, gap);
        let mut group = all.pop_if(|last| last.are_near(&ranges, gap)).unwrap_or_default();
        group.chunks.push(chunk);
        group.ranges.extend(ranges);
        group.readers.push(reader);
        all.push(group);
    }
    let reads: Vec<_> = all
        .into_iter()
        .map(|group| spawned(group.read(Arc::clone(files), Arc::clone(&file))))
        .collect();
    Ok(try_join_all(reads).await?.into_iter().flatten().collect())
}
