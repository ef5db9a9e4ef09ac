//! A row on its way into a sample.

/// A row of a batch that may enter its group's sample, with its priority.
#[derive(Clone, Copy, Debug)]
pub struct Candidate {
    pub row: u32,
    pub group: u32,
    pub key: u64,
    /// The bits of its weight or time.
    pub detail: u64,
}
