//! The snapshots of stream samplers and estimators. `docs/format.md` specifies them.

use datafusion::common::{DataFusionError, exec_datafusion_err};
use prost::Message;

use crate::envelope::{Agreement, SealedMessage};

pub fn damaged() -> DataFusionError {
    exec_datafusion_err!("the snapshot is malformed: no stream could have led to it")
}

/// The saved state of a stream sampler.
#[derive(Clone, PartialEq, Message)]
pub struct SamplerSnapshot {
    #[prost(message, required, tag = "1")]
    pub agreement: Agreement,
    #[prost(uint64, repeated, tag = "2")]
    pub words: Vec<u64>,
    /// The rows that the words number, in one or more parts.
    #[prost(bytes = "vec", repeated, tag = "3")]
    pub rows: Vec<Vec<u8>>,
}

impl SealedMessage for SamplerSnapshot {
    const TAG: u8 = b'r';
    const NAME: &str = "sampler's snapshot";
}

/// The saved state of a window estimator.
#[derive(Clone, PartialEq, Message)]
pub struct EstimatorSnapshot {
    #[prost(message, required, tag = "1")]
    pub agreement: Agreement,
    #[prost(uint64, repeated, tag = "2")]
    pub words: Vec<u64>,
    /// For each row that the words number, two keys, each with how often it has come since.
    #[prost(uint64, repeated, tag = "3")]
    pub watches: Vec<u64>,
}

impl SealedMessage for EstimatorSnapshot {
    const TAG: u8 = b'e';
    const NAME: &str = "estimator's snapshot";
}
