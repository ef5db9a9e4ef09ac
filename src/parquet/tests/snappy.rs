//! Snappy streams that no common compressor writes.

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::pool;
use crate::parquet::body::{BodyExtent, PageBody, PageBuffers, PageCodec};
use crate::parquet::file_bytes::FileBytes;
use crate::sampler::random::{Generator, generator};

/// A Snappy stream with every kind of element, and its output. Copies reach at most `reach` back.
fn snappy_stream(length: usize, reach: usize, random: &mut Generator) -> (Vec<u8>, Vec<u8>) {
    let (mut stream, mut plain) = (vec![], Vec::<u8>::new());
    let long_literals = *[0.0, 0.002, 0.3].choose(random).unwrap();
    while plain.len() < length {
        let (room, behind) = (reach - plain.len() % reach, plain.len() % reach);
        let mut size = |most: usize| random.random_range(1..=most.min(room));
        let (short, long) = (size(6).max(size(64) / 60 * size(60)), size(9000));
        if behind == 0 || random.random_bool(0.5) {
            let size = if random.random_bool(long_literals) { long } else { short };
            match size {
                ..=60 => stream.push((size as u8 - 1) << 2),
                _ => stream.extend([61 << 2, (size - 1) as u8, ((size - 1) >> 8) as u8]),
            }
            plain.extend((0..size).map(|_| random.random::<u8>()));
            stream.extend(&plain[plain.len() - size..]);
            continue;
        }
        let furthest = behind.min(*[3, 2000, reach].choose(random).unwrap());
        let offset = random.random_range(1..=furthest);
        let (bytes, size) = ((offset as u32).to_le_bytes(), short as u8);
        match (short, offset) {
            (4..=11, ..2048) => stream.extend([bytes[1] << 5 | (size - 4) << 2 | 1, bytes[0]]),
            (_, ..60_000) => stream.extend([(size - 1) << 2 | 2, bytes[0], bytes[1]]),
            _ => stream.extend([(size - 1) << 2 | 3].into_iter().chain(bytes)),
        }
        (0..short).for_each(|_| plain.push(plain[plain.len() - offset]));
    }
    let mut whole = vec![];
    prost::encoding::encode_varint(plain.len() as u64, &mut whole);
    ([whole, stream].concat(), plain)
}

#[test]
fn snappy_gives_any_range_even_where_copies_cross_blocks() {
    let mut buffers = PageBuffers::new(pool(usize::MAX).1);
    for case in 0..40 {
        let random = &mut generator(case);
        let (stream, plain) =
            snappy_stream(400_000, if case % 2 == 0 { 1 << 16 } else { 1 << 20 }, random);
        let extent = BodyExtent {
            codec: PageCodec::Snappy,
            start: 0,
            stored_bytes: stream.len(),
            plain_bytes: plain.len(),
        };
        let file = FileBytes::Fetched(vec![(0, stream.into())]);
        let mut body = PageBody::new(&file, &mut buffers, extent);
        for start in (0..6)
            .map(|_| random.random_range(0..plain.len() - 99))
            .chain([plain.len() - 99])
            .collect::<Vec<_>>()
        {
            assert_eq!(
                body.get(start, 99).unwrap(),
                &plain[start..start + 99],
                "case {case} at {start}"
            );
        }
    }
}
