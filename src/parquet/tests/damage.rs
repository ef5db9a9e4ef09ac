//! Damaged pages give errors, and take little memory.

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::files::{file, some_rows};
use super::*;
use crate::parquet::dictionary::{clear_used, pick_dictionary};
use crate::parquet::header::read_page;
use crate::sampler::random::{Generator, generator};

fn damage(
    bytes: &mut [u8],
    chunk: std::ops::Range<usize>,
    pages: &[usize],
    random: &mut Generator,
) {
    for _ in 0..random.random_range(1..4) {
        // Headers and the starts of pages hold the lengths, and so get half of the damage.
        let at = match random.random_bool(0.5) {
            true => (pages.choose(random).unwrap() + random.random_range(0..40)).min(chunk.end - 1),
            false => random.random_range(chunk.clone()),
        };
        let end = (at + random.random_range(1..8)).min(chunk.end);
        match random.random_range(0..4) {
            0 => bytes[at] ^= 1 << random.random_range(0..8),
            1 => bytes[at] = random.random(),
            2 => bytes[at..end].fill(*[0, 0xff, 0x80].choose(random).unwrap()),
            _ => bytes.copy_within(end..chunk.end, at),
        }
    }
}

/// `PARQUET_DAMAGE_CASES=1000000` runs a million.
#[test]
fn damaged_pages_give_errors_and_take_little_memory() {
    const CASES_PER_FILE: u64 = 100;
    const MOST_BYTES: usize = 16 << 20;
    let (total, mut refused) = (cases("PARQUET_DAMAGE_CASES", 20_000), 0);
    for number in 0..total / CASES_PER_FILE {
        let random = &mut generator(number);
        let (original, footer) = file(if number % 50 == 0 { 20_000 } else { 100 }, random);
        let leaves = footer.row_group(0).num_columns();
        let chunk =
            Chunk::new(&footer, 0, random.random_range(0..leaves), original.len() as u64).unwrap();
        let mut pages = vec![chunk.bytes.start as usize];
        while let Ok(page) =
            read_page(&whole(&original), pages[pages.len() - 1] as u64, chunk.bytes.end)
        {
            pages.push(page.end() as usize);
        }
        let (pool, memory) = pool(usize::MAX);
        let mut buffers = PageBuffers::new(memory.new_empty());
        for case in 0..CASES_PER_FILE {
            let mut bytes = original.to_vec();
            match chunk.unread_index.as_ref().filter(|_| case % 10 == 1) {
                Some(index) => damage(
                    &mut bytes,
                    index.start as usize..index.end as usize,
                    &[index.start as usize],
                    random,
                ),
                None => damage(
                    &mut bytes,
                    chunk.bytes.start as usize..chunk.bytes.end as usize,
                    &pages,
                    random,
                ),
            }
            let (bytes, mut rows, mut picked) =
                (Bytes::from(bytes), some_rows(chunk.rows, random), Picked::new(&memory));
            rows.drain(..rows.len().saturating_sub(40));
            let read = if case % 6 == 0 && chunk.max_repetition == 0 {
                pick_dictionary(&whole(&bytes), &chunk, chunk.rows, &mut buffers, &mut picked)
                    .and_then(|entries| {
                        clear_used(
                            &whole(&bytes),
                            chunk.clone(),
                            &mut vec![true; entries.unwrap_or(1)],
                            &mut buffers,
                        )
                    })
            } else {
                pick(
                    &bytes,
                    chunk.clone(),
                    &rows,
                    (case % 3 == 1).then_some(100),
                    &mut buffers,
                    &mut picked,
                )
                .map(drop)
            };
            assert!(
                pool.reserved() < MOST_BYTES,
                "file {number}, case {case}: {} bytes",
                pool.reserved()
            );
            // Levels that contradict one another can make the crate panic, which a real read
            // catches.
            let is_decoded = || {
                std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
                    decoded(&footer, vec![picked]).is_ok()
                }))
            };
            refused += u64::from(
                read.is_err() || leaves == 1 && case % 6 > 0 && !is_decoded().unwrap_or(false),
            );
        }
    }
    assert!(refused > total / 4 && refused < total, "{refused} of {total} were refused");
}
