//! A row on its way into a sample.

#[derive(Clone, Copy, Debug)]
pub struct Candidate {
    pub row: u32,
    pub group: u32,
    pub key: u64,
    /// The bits of its weight or time.
    pub detail: u64,
}
