//! A stream sampler's state as 64-bit words. What is read back is untrusted.

use std::ops::Range;

use hashbrown::HashMap;

use crate::sampler::random::Generator;

/// No stream has this many rows, and sums of such counts cannot overflow.
const MAX_COUNT: u64 = 1 << 62;

/// A row that a sampler holds: its number in the stream, and the caller's handle on its data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HeldRow {
    pub index: u64,
    pub slot: u64,
}

impl HeldRow {
    const NO_SLOT: u64 = u64::MAX;

    /// A row of the newest minibatch, whose data the caller has yet to keep.
    pub(super) fn new(index: u64) -> Self {
        Self { index, slot: Self::NO_SLOT }
    }

    pub(super) fn is_new(&self) -> bool {
        self.slot == Self::NO_SLOT
    }
}

pub fn require(condition: bool) -> Option<()> {
    condition.then_some(())
}

/// A numbering of keys from 0, in the order in which they first come.
#[derive(Default)]
pub struct KeyNumbering {
    pub keys: Vec<u64>,
    numbers: HashMap<u64, u64>,
}

impl KeyNumbering {
    pub fn number(&mut self, key: u64) -> u64 {
        *self.numbers.entry(key).or_insert_with(|| {
            self.keys.push(key);
            self.keys.len() as u64 - 1
        })
    }
}

/// A writer of a sampler's state as 64-bit words.
#[derive(Default)]
pub struct WordWriter {
    pub words: Vec<u64>,
    /// The words have these numbers in place of slots.
    pub slots: KeyNumbering,
}

impl WordWriter {
    pub fn words(&mut self, words: impl IntoIterator<Item = u64>) {
        self.words.extend(words);
    }

    pub fn generator(&mut self, generator: &Generator) {
        self.words(generator.0);
    }

    pub fn held(&mut self, row: HeldRow) {
        self.words.extend([row.index, self.slots.number(row.slot)]);
    }
}

/// A reader of the words that a [`WordWriter`] wrote.
pub struct WordReader<'a> {
    words: &'a [u64],
    slots: &'a [u64],
}

impl<'a> WordReader<'a> {
    /// `slots` has the slot for each number. `read` must take every word.
    pub fn read_all(
        words: &'a [u64],
        slots: &'a [u64],
        read: impl FnOnce(&mut Self) -> Option<()>,
    ) -> Option<()> {
        let mut reader = Self { words, slots };
        read(&mut reader).filter(|()| reader.words.is_empty())
    }

    pub fn words<const N: usize>(&mut self) -> Option<[u64; N]> {
        let (first, rest) = self.words.split_first_chunk()?;
        self.words = rest;
        Some(*first)
    }

    pub fn word(&mut self) -> Option<u64> {
        self.words().map(|[word]| word)
    }

    pub fn count(&mut self) -> Option<u64> {
        self.word().filter(|count| *count < MAX_COUNT)
    }

    /// Reads a generator's state. All zeros are refused, since they would give zeros for ever.
    pub fn generator(&mut self) -> Option<Generator> {
        self.words().filter(|state| *state != [0; 4]).map(Generator)
    }

    /// Reads a held row, whose number must be in `rows`.
    pub fn held(&mut self, rows: Range<u64>) -> Option<HeldRow> {
        let [index, number] = self.words().filter(|[index, _]| rows.contains(index))?;
        Some(HeldRow { index, slot: *self.slots.get(usize::try_from(number).ok()?)? })
    }
}
