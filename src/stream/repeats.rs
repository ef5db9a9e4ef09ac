//! Finds the different rows in a sample that may hold a row many times.

use crate::sampler::stream::words::KeyNumbering;

/// Past this many words of bitmap for each key, hashing the keys is cheaper.
const MOST_WORDS_PER_KEY: usize = 16;

/// The different keys, and each key's index among them. A key is a row, with its chunk in the high
/// half.
pub fn distinct(keys: &[u64]) -> (Vec<u64>, Vec<usize>) {
    let parts = |key: u64| ((key >> 32) as usize, key as u32 as usize / 64);
    // The bitmap has a run of words for each chunk, from `starts[chunk]` on.
    let mut starts = vec![0; keys.iter().max().map_or(0, |key| parts(*key).0 + 1) + 1];
    for (chunk, word) in keys.iter().copied().map(parts) {
        starts[chunk + 1] = starts[chunk + 1].max(word + 1);
    }
    for chunk in 1..starts.len() {
        starts[chunk] += starts[chunk - 1];
    }
    let length = starts[starts.len() - 1];
    if length > MOST_WORDS_PER_KEY * keys.len() {
        let mut numbering = KeyNumbering::default();
        let indices = keys.iter().map(|key| numbering.number(*key) as usize).collect();
        return (numbering.keys, indices);
    }
    let word_of = |key: u64| starts[parts(key).0] + parts(key).1;
    let (mut words, mut count) = (vec![0_u64; length], 0);
    keys.iter().for_each(|key| words[word_of(*key)] |= 1 << (key % 64));
    let mut before = Vec::with_capacity(length);
    for word in &words {
        before.push(count);
        count += word.count_ones() as usize;
    }
    let mut different = vec![0; count];
    let index_of = |&key: &u64| {
        let word = word_of(key);
        let index = before[word] + (words[word] & !(u64::MAX << (key % 64))).count_ones() as usize;
        different[index] = key;
        index
    };
    let indices = keys.iter().map(index_of).collect();
    (different, indices)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::sampler::random::derive;

    #[test]
    fn dense_and_sparse_keys_each_come_once_and_are_found_again() {
        for case in 0..200 {
            let (chunks, rows) = (1 + case % 5, [3, 200, 1 << 32][case as usize % 3]);
            let key = |at| (derive(case, at / 2) % chunks) << 32 | (derive(!case, at / 2) % rows);
            let keys: Vec<_> = (0..case).map(key).collect();
            let (different, indices) = distinct(&keys);
            assert_eq!(different.len(), BTreeSet::from_iter(&keys).len());
            assert_eq!(indices.iter().map(|index| different[*index]).collect::<Vec<_>>(), keys);
        }
    }
}
