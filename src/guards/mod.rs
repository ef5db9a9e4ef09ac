//! Faults of DataFusion's that people meet when they sample, and what keeps a session from them.

pub(crate) mod atomic;
pub(crate) mod changes;
pub(crate) mod scans;
pub(crate) mod unnest;
pub(crate) mod volatile;
