//! Finds the key of a given rank among keys that can be read again, but not held.
//!
//! A pass tallies the keys within a [`Span`]. If they are few it keeps them, and the rank is found by
//! sorting. Otherwise it counts them in 128 buckets, and the rank's bucket is the next pass's span.
//! So ten passes are enough for any keys, and two for some hundred million that are uniform.

const BUCKET_BITS: u32 = 7;
const BUCKETS: usize = 1 << BUCKET_BITS;

/// The `2^bits` keys from `first`, which is a multiple of that.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Span {
    pub first: u64,
    bits: u32,
    /// How many keys come before it.
    below: u64,
    /// The most keys that a tally keeps.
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
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Ranked {
    pub key: u64,
    pub below: u64,
    pub equal: u64,
}

#[derive(Debug)]
pub enum Found {
    Key(Ranked),
    /// Its `room` is the number of keys within it.
    Within(Span),
}

#[derive(Clone, Debug)]
pub enum Tally {
    Keys(Vec<u64>),
    Counts(Box<[u64; BUCKETS]>),
}

impl Default for Tally {
    fn default() -> Self {
        Self::Keys(vec![])
    }
}

impl Tally {
    /// Keeps `bytes` up to date with the memory that it holds.
    #[inline(always)]
    pub fn add(&mut self, span: &Span, key: u64, bytes: &mut usize) {
        match self {
            Self::Counts(counts) => counts[span.bucket(key)] += 1,
            Self::Keys(keys) if keys.len() < keys.capacity() => keys.push(key),
            Self::Keys(_) => {
                *bytes -= self.bytes();
                self.make_room(span, key);
                *bytes += self.bytes();
            }
        }
    }

    #[cold]
    fn make_room(&mut self, span: &Span, key: u64) {
        let Self::Keys(keys) = self else { return };
        keys.push(key);
        if keys.len() as u64 > span.room {
            let mut counts = Box::new([0; BUCKETS]);
            keys.iter().for_each(|key| counts[span.bucket(*key)] += 1);
            *self = Self::Counts(counts);
        }
    }

    fn bytes(&self) -> usize {
        8 * if let Self::Keys(keys) = self { keys.capacity() } else { BUCKETS }
    }

    pub fn merge(&mut self, span: &Span, other: Self) {
        let mut bytes = usize::MAX / 2;
        match (std::mem::take(self), other) {
            (Self::Counts(mut counts), Self::Counts(more)) => {
                counts.iter_mut().zip(*more).for_each(|(count, more)| *count += more);
                *self = Self::Counts(counts);
            }
            (own, Self::Keys(keys)) | (Self::Keys(keys), own) => {
                *self = own;
                keys.into_iter().for_each(|key| self.add(span, key, &mut bytes));
            }
        }
    }

    /// Must come before [`Self::find`].
    pub fn sort(&mut self) {
        if let Self::Keys(keys) = self {
            keys.sort_unstable();
        }
    }

    /// Looks for the key with `rank` keys before it. `None` if the span does not hold it.
    pub fn find(&self, span: &Span, rank: u64) -> Option<Found> {
        let counts = match self {
            Self::Counts(counts) => counts,
            Self::Keys(keys) => {
                let key = *keys.get(rank.checked_sub(span.below)? as usize)?;
                let below = keys.partition_point(|other| *other < key);
                let equal = keys[below..].partition_point(|other| *other == key) as u64;
                return Some(Found::Key(Ranked { key, below: span.below + below as u64, equal }));
            }
        };
        let mut below = span.below;
        let bucket = counts.iter().position(|count| {
            below += count;
            below > rank
        })?;
        let (bits, count) = (span.bucket_bits(), counts[bucket]);
        let (first, below) = (span.first + ((bucket as u64) << bits), below - count);
        Some(match bits {
            0 => Found::Key(Ranked { key: first, below, equal: count }),
            _ => Found::Within(Span { first, bits, below, room: count }),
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
            tally.merge(&span, other);
            tally.sort();
            match tally.find(&span, rank).unwrap() {
                Found::Key(ranked) => return ranked,
                Found::Within(next) => span = Span { room: Span::ALL.room, ..next },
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
