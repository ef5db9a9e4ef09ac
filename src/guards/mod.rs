//! Faults of DataFusion's that people meet when they sample, and what keeps a session from them.

pub(crate) mod changes;
pub(crate) mod unnest;
