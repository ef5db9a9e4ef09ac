//! The nodes of a sample's physical plan. Each is an [`Operator`](node::Operator) in a [`node`].
//!
//! | node | job |
//! | --- | --- |
//! | [`sample`] | the top of every sample, which keeps the optimizer out |
//! | [`fetch`] | runs a chooser over a table, and reads the chosen rows |
//! | [`quota`] | finds the cuts of a fraction or a split, and assigns the rows |
//! | [`quota_stages`] | finds those cuts on a cluster |
//! | [`shared`] | keeps a sample that the query reads twice, in a [`spool`] |

pub(crate) mod fetch;
mod key_sort;
pub(crate) mod node;
pub(crate) mod quota;
pub(crate) mod quota_stages;
pub(crate) mod sample;
pub(crate) mod shared;
pub(crate) mod shuffle;
pub(crate) mod spool;
