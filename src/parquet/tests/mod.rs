//! The reader of a few rows against the `parquet` crate, and against damaged bytes.

use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::array::RecordBatch;
use datafusion::execution::memory_pool::{
    GreedyMemoryPool, MemoryConsumer, MemoryPool, MemoryReservation,
};
use datafusion::parquet::errors::Result as ParquetResult;
use datafusion::parquet::file::metadata::ParquetMetaData;

use super::body::PageBuffers;
use super::chunk::Chunk;
use super::excerpt::excerpt;
use super::fault::Result;
use super::file_bytes::FileBytes;
use super::pick::{Picked, Picker};
use super::remote::RemoteChunk;
use super::requests::{Price, merged};

mod damage;
mod files;
mod rows;
mod snappy;

fn cases(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |cases| cases.parse().unwrap())
}

fn pool(bytes: usize) -> (Arc<dyn MemoryPool>, MemoryReservation) {
    let pool: Arc<dyn MemoryPool> = Arc::new(GreedyMemoryPool::new(bytes));
    let memory = MemoryConsumer::new("test").register(&pool);
    (pool, memory)
}

fn whole(bytes: &Bytes) -> FileBytes {
    FileBytes::Fetched(vec![(0, bytes.clone())])
}

/// Appends some rows of a chunk. With a `gap`, only the bytes that it asks a store for are there to
/// be read, and their number is returned.
fn pick(
    bytes: &Bytes,
    mut chunk: Chunk,
    rows: &[u32],
    gap: Option<u64>,
    buffers: &mut PageBuffers,
    picked: &mut Picked,
) -> Result<u64> {
    chunk.read_index(&whole(bytes))?;
    let mut picker = Picker::new(chunk, rows, &picked.values.memory);
    let Some(gap) = gap else {
        picker.advance(&whole(bytes), buffers)?;
        return picker.finish(picked).map(|()| 0);
    };
    let price = Price { gap, ahead: 5000 + 8 * gap };
    let ((mut remote, first), mut fetched) =
        (RemoteChunk::new(picker, price, &picked.values.memory), 0);
    let mut next = Some(first);
    while let Some(ranges) = next {
        let pieces = merged(ranges, gap)
            .into_iter()
            .map(|own| (own.start, bytes.slice(own.start as usize..own.end as usize)));
        let pieces: Vec<_> = pieces.collect();
        fetched += pieces.iter().map(|(_, piece)| piece.len() as u64).sum::<u64>();
        remote.advance(&pieces, buffers);
        next = remote.next_ranges(price);
    }
    remote.outcome?;
    remote.picker.finish(picked).map(|()| fetched)
}

/// Takes the rows of every leaf.
fn decoded(footer: &ParquetMetaData, picked: Vec<Picked>) -> ParquetResult<RecordBatch> {
    let (footer, bytes) =
        excerpt(footer, &mut picked.into_iter().enumerate().collect::<Vec<_>>()).unwrap();
    files::read_all(footer, bytes)
}
