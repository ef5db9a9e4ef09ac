//! Guards against the faults in DataFusion that people meet when they sample.

pub(crate) mod atomic;
pub(crate) mod changes;
pub(crate) mod scans;
pub(crate) mod unnest;
pub(crate) mod volatile;
