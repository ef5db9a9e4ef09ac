//! Finds the key of a given rank among keys that can be read again, but not held.
//!
//! A pass tallies the keys within a [`Span`]. If they are few it keeps them, and the rank is found
//! by sorting. Otherwise it counts them in 128 buckets, and the rank's bucket is the next pass's
//! span. So ten passes are enough for any keys, and two for some hundred million that are uniform.

use prost::Message;

const BUCKET_BITS: u32 = 7;
const BUCKETS: usize = 1 << BUCKET_BITS;

/// The `2^bits` keys from `first`, which is a multiple of that.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct Span {
    #[prost(fixed64, tag = "1")]
    pub first: u64,
    #[prost(uint32, tag = "2")]
    bits: u32,
    /// How many keys come before it.
    #[prost(uint64, tag = "3")]
    below: u64,
    /// The most keys that a tally keeps.
    #[prost(uint64, tag = "4")]
    pub room: u64,
}

impl Span {
    pub const ALL: Self = Self { first: 0, bits: 64, below: 0, room: BUCKETS as u64 };

    #[inline]
    pub fn last(&self) -> u64 {
        self.first | u64::MAX >> (64 - self.bits)
    }

    /// The keys that share a bucket with `key`.
    pub fn bucket_of(&self, key: u64) -> std::ops::RangeInclusive<u64> {
        let low_bits = (1 << self.bucket_bits()) - 1;
        key & !low_bits..=key | low_bits
    }

    #[inline]
    fn bucket_bits(&self) -> u32 {
        self.bits.saturating_sub(BUCKET_BITS)
    }

    #[inline]
    fn bucket(&self, key: u64) -> usize {
        ((key - self.first) >> self.bucket_bits()) as usize % BUCKETS
    }
}

/// The key of a rank. The keys equal to it have the ranks `below..below + equal`.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct Ranked {
    #[prost(fixed64, tag = "1")]
    pub key: u64,
    #[prost(uint64, tag = "2")]
    pub below: u64,
    #[prost(uint64, tag = "3")]
    pub equal: u64,
}

/// What a tally shows of the key of some rank.
pub enum Located {
    Key(Ranked),
    /// Its `room` is the number of keys within it.
    Within(Span),
}

/// The keys within a span, or their count in each of its buckets.
#[derive(Clone, Message)]
pub struct Tally {
    #[prost(uint64, repeated, tag = "1")]
    values: Vec<u64>,
    #[prost(bool, tag = "2")]
    has_counts: bool,
}

impl Tally {
    /// Keeps `bytes` up to date with the memory that it holds.
    #[inline(always)]
    pub fn add(&mut self, span: &Span, key: u64, bytes: &mut usize) {
        if self.has_counts {
            self.values[span.bucket(key)] += 1;
        } else if self.values.len() < self.values.capacity() {
            self.values.push(key);
        } else {
            self.make_room(span, key, bytes);
        }
    }

    #[cold]
    fn make_room(&mut self, span: &Span, key: u64, bytes: &mut usize) {
        *bytes -= self.values.capacity() * size_of::<u64>();
        self.values.push(key);
        if self.values.len() as u64 > span.room {
            let keys = std::mem::replace(self, Self { values: vec![0; BUCKETS], has_counts: true });
            keys.values.iter().for_each(|key| self.values[span.bucket(*key)] += 1);
        }
        *bytes += self.values.capacity() * size_of::<u64>();
    }

    /// Adds another partition's tally of the same span.
    pub fn absorb(&mut self, span: &Span, mut other: Self) {
        if other.has_counts && !self.has_counts {
            std::mem::swap(self, &mut other);
        }
        if other.has_counts {
            self.values.iter_mut().zip(other.values).for_each(|(count, more)| *count += more);
        } else {
            other.values.into_iter().for_each(|key| self.add(span, key, &mut (usize::MAX / 2)));
        }
    }

    /// Must come before [`Self::find`].
    pub fn sort(&mut self) {
        if !self.has_counts {
            self.values.sort_unstable();
        }
    }

    /// Looks for the key with `rank` keys before it. `None` if the span does not hold it.
    pub fn find(&self, span: &Span, rank: u64) -> Option<Located> {
        if !self.has_counts {
            let keys = &self.values;
            let key = *keys.get(rank.checked_sub(span.below)? as usize)?;
            let below = keys.partition_point(|other| *other < key);
            let equal = keys[below..].partition_point(|other| *other == key) as u64;
            return Some(Located::Key(Ranked { key, below: span.below + below as u64, equal }));
        }
        let counts = &self.values;
        let mut below = span.below;
        let bucket = counts.iter().position(|count| {
            below += count;
            below > rank
        })?;
        let (bits, count) = (span.bucket_bits(), counts[bucket]);
        let (first, below) = (span.first + ((bucket as u64) << bits), below - count);
        Some(match bits {
            0 => Located::Key(Ranked { key: first, below, equal: count }),
            _ => Located::Within(Span { first, bits, below, room: count }),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sampler::random::derive;

    fn select(keys: &[u64], rank: u64) -> Ranked {
        let mut span = Span::ALL;
        loop {
            let mut halves = [Tally::default(), Tally::default()];
            for (index, key) in keys.iter().enumerate() {
                if (span.first..=span.last()).contains(key) {
                    halves[usize::from(index % 5 == 0)].add(&span, *key, &mut (1 << 40));
                }
            }
            let [mut tally, other] = halves;
            tally.absorb(&span, other);
            tally.sort();
            match tally.find(&span, rank).unwrap() {
                Located::Key(ranked) => return ranked,
                Located::Within(next) => span = Span { room: Span::ALL.room, ..next },
            }
        }
    }

    #[test]
    fn finds_what_sorting_finds_for_any_spread_of_keys() {
        for case in 0..256 {
            let count = 1 + derive(1, case) % 3000;
            let key = |index| {
                (derive(case, index) >> (case % 64)) ^ if case % 3 == 0 { u64::MAX } else { 0 }
            };
            let keys: Vec<_> = (0..count).map(key).collect();
            let mut sorted = keys.clone();
            sorted.sort_unstable();
            for rank in [0, derive(2, case) % count, count - 1] {
                let key = sorted[rank as usize];
                let [below, equal] = [u64::lt, u64::eq]
                    .map(|test| keys.iter().filter(|other| test(other, &key)).count() as u64);
                assert_eq!(select(&keys, rank), Ranked { key, below, equal });
            }
        }
    }
}
