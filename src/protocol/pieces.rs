//! A long message as several short ones, so that no transport's limit caps a sample's size.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use datafusion::common::Result;

use super::wire::Piece;
use crate::envelope::ipc::malformed;

const PIECE_BYTES: usize = 256 << 10;

/// A site's splitter of long messages into pieces, for one connection.
#[derive(Debug, Default)]
pub struct Cutter {
    /// What is left of the message that is being sent.
    rest: Bytes,
    next: Piece,
}

impl Cutter {
    /// Gives the message back if it is short. Otherwise its pieces come next.
    pub fn cut(&mut self, message: Bytes) -> Option<Bytes> {
        if message.len() <= PIECE_BYTES {
            return Some(message);
        }
        (self.next.index, self.next.count) = (0, message.len().div_ceil(PIECE_BYTES) as u64);
        self.rest = message;
        None
    }

    pub fn next_piece(&mut self) -> Option<Piece> {
        let bytes = self.rest.split_to(self.rest.len().min(PIECE_BYTES));
        let piece = (!bytes.is_empty()).then(|| Piece { bytes, ..self.next })?;
        self.next.index += 1;
        if self.rest.is_empty() {
            (self.rest, self.next.message) = (Bytes::new(), self.next.message + 1);
        }
        Some(piece)
    }
}

/// The coordinator's buffer that joins pieces into messages. Pieces may come in any order, and more
/// than once.
#[derive(Debug, Default)]
pub struct Joiner {
    unfinished: BTreeMap<u64, BTreeMap<u64, Bytes>>,
    /// The finished messages are those below `first_unfinished`, and these.
    finished: BTreeSet<u64>,
    first_unfinished: u64,
}

impl Joiner {
    /// Gives the message that this piece completes, if any.
    pub fn add(
        &mut self,
        Piece { message, index, count, bytes }: Piece,
    ) -> Result<Option<Vec<u8>>> {
        if index >= count {
            return Err(malformed("it is a piece past its message's end"));
        }
        if message < self.first_unfinished || self.finished.contains(&message) {
            return Ok(None);
        }
        let pieces = self.unfinished.entry(message).or_default();
        pieces.insert(index, bytes);
        if (pieces.len() as u64) < count {
            return Ok(None);
        }
        let whole = std::mem::take(pieces).into_values().collect::<Vec<_>>().concat();
        self.unfinished.remove(&message);
        self.finished.insert(message);
        while self.finished.remove(&self.first_unfinished) {
            self.first_unfinished += 1;
        }
        Ok(Some(whole))
    }
}
