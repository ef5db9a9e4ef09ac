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
use super::requests::{LONG_REQUEST, Price, Requests, merged};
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

/// The parts of `pieces` that lie in `ranges`, which do not overlap.
fn within(pieces: &[(u64, Bytes)], ranges: &[Range<u64>]) -> Pieces {
    let parts = |(start, bytes): &(u64, Bytes)| {
        let part = |range: &Range<u64>| {
            let own = range.start.max(*start)..range.end.min(start + bytes.len() as u64);
            (!own.is_empty()).then(|| {
                (own.start, bytes.slice((own.start - start) as usize..(own.end - start) as usize))
            })
        };
        ranges.iter().filter_map(part).collect::<Vec<_>>()
    };
    pieces.iter().flat_map(parts).collect()
}

/// One chunk's picker, with the bytes that it may still need.
pub struct RemoteChunk {
    pub picker: Picker,
    pub outcome: fault::Result<()>,
    requests: Requests,
    pieces: Pieces,
    memory: MemoryReservation,
}

impl RemoteChunk {
    /// Its offset index must have been read. It comes with the ranges to fetch first.
    pub fn new(picker: Picker, price: Price, pool: &MemoryReservation) -> (Self, Vec<Range<u64>>) {
        let requests = Requests::new(&picker, price);
        let first = requests.first(&picker, price);
        (
            Self { picker, outcome: Ok(()), requests, pieces: vec![], memory: pool.new_empty() },
            first,
        )
    }

    /// Goes as far as it can with these bytes too. It copies what it may need later, so that a
    /// chunk which waits for its next turn keeps no long answer alive.
    pub fn advance(&mut self, fetched: &[(u64, Bytes)], buffers: &mut PageBuffers) {
        let span = |(start, bytes): &(u64, Bytes)| *start..start + bytes.len() as u64;
        let new: Vec<_> =
            fetched.iter().flat_map(|piece| lacking(span(piece), &self.pieces)).collect();
        let new = within(fetched, &new);
        let mut all = [&self.pieces[..], &new].concat();
        all.sort_unstable_by_key(|(start, _)| *start);
        self.outcome = self.picker.advance(&FileBytes::Fetched(all), buffers);

        let needed = self.still_needed();
        let copied = within(&new, &needed)
            .into_iter()
            .map(|(start, bytes)| (start, Bytes::copy_from_slice(&bytes)));
        self.pieces = within(&self.pieces, &needed).into_iter().chain(copied).collect();
        self.pieces.sort_unstable_by_key(|(start, _)| *start);
        if self.memory.try_resize(self.pieces.iter().map(|(_, bytes)| bytes.len()).sum()).is_err() {
            (self.outcome, self.pieces) = (Err(NO_MEMORY), vec![]);
        }
    }

    /// The dictionary is read last, and a page that has been passed is never read again.
    fn still_needed(&self) -> Vec<Range<u64>> {
        let (picker, chunk) = (&self.picker, &self.picker.chunk);
        match self.outcome {
            // The footer may be wrong about where the dictionary ends.
            Err(Fault::Missing(missing)) if picker.is_at_dictionary() => {
                let end = picker.reach.map_or(missing, |reach| reach.body.end());
                merged(vec![chunk.bytes.start..chunk.first_data_page, chunk.bytes.start..end], 0)
            }
            Err(Fault::Missing(_)) => merged(
                vec![chunk.bytes.start..chunk.first_data_page, chunk.next.offset..chunk.bytes.end],
                0,
            ),
            _ => vec![],
        }
    }

    /// `None` once it has its rows, or has failed.
    pub fn next_ranges(&mut self, price: Price) -> Option<Vec<Range<u64>>> {
        let Err(Fault::Missing(missing)) = self.outcome else { return None };
        let wanted = self.requests.after(&self.picker, missing, price).into_iter();
        let ranges: Vec<_> = wanted.flat_map(|range| lacking(range, &self.pieces)).collect();
        // Each round must bring the missing byte, or there could be no last one.
        if !ranges.iter().any(|range| range.contains(&missing)) {
            self.outcome = Err(Fault::Damaged("a page is out of its place"));
            return None;
        }
        Some(ranges)
    }
}

fn length_of(ranges: &[Range<u64>]) -> u64 {
    ranges.iter().map(|range| range.end - range.start).sum()
}

/// Fetches `ranges` once the link has room, and gives them to `read`. `None` if the pool has none.
pub async fn with_fetched<T>(
    files: &Files,
    file: &Arc<RemoteFile>,
    ranges: Vec<Range<u64>>,
    read: impl FnOnce(Pieces, &mut PageBuffers) -> T,
) -> Result<Option<T>> {
    let (bytes, memory) = (length_of(&ranges), files.memory.new_empty());
    let _room = file.link.room_for(bytes).await;
    if memory.try_grow(bytes as usize).is_err() {
        return Ok(None);
    }
    // One connection is slower than a store's link.
    let cut = |range: Range<u64>| {
        range
            .clone()
            .step_by(2 * LONG_REQUEST as usize)
            .map(move |start| start..range.end.min(start + 2 * LONG_REQUEST))
    };
    let fetched = file.fetch(ranges.into_iter().flat_map(cut).collect()).await?;
    Ok(Some(files.with_buffers(|buffers| read(fetched, buffers))))
}

async fn step(
    files: &Files,
    file: &Arc<RemoteFile>,
    chunks: &mut [RemoteChunk],
    ranges: Vec<Range<u64>>,
) -> Result<()> {
    let advance = |fetched: Pieces, buffers: &mut PageBuffers| {
        chunks.iter_mut().for_each(|chunk| chunk.advance(&fetched, buffers))
    };
    if with_fetched(files, file, merged(ranges, file.link.price().gap), advance).await?.is_none() {
        chunks.iter_mut().for_each(|chunk| chunk.outcome = Err(NO_MEMORY));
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
    fn are_near(&self, next: &[Range<u64>], price: Price) -> bool {
        let end = self.ranges.iter().map(|range| range.end).max();
        let distance = next.iter().filter_map(|range| Some(range.start.abs_diff(end?))).min();
        distance.is_some_and(|distance| distance <= price.gap)
            && length_of(&self.ranges) + length_of(next) <= price.ahead
    }

    async fn read(
        mut self,
        files: Arc<Files>,
        file: Arc<RemoteFile>,
    ) -> Result<Vec<fault::Result<Picker>>> {
        step(&files, &file, &mut self.chunks, self.ranges).await?;
        let (files, file) = (&files, &file);
        let alone = |(mut chunk, reader): (RemoteChunk, Arc<()>)| async move {
            while let Some(ranges) = chunk.next_ranges(file.link.price()) {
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
    let (price, mut all) = (file.price().await?, Vec::<Neighbours>::new());
    for (mut picker, reader) in pickers.into_iter().zip(readers) {
        // If this fails, it does so again at the picker's first step.
        _ = picker.chunk.read_index(&indexes);
        let (chunk, ranges) = RemoteChunk::new(picker, price, &files.memory);
        let mut group = all.pop_if(|last| last.are_near(&ranges, price)).unwrap_or_default();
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
