//! From SQL and `DataFrame` calls to a checked request.
//!
//! For `SELECT * FROM sample_rows(t, 100, weight => w)`, [`sql`] plans the source, with [`lookup`]
//! if DataFusion has not fetched it, and reads the arguments into a [`sample::Sample`]. That is
//! checked against the source's columns, and goes into the plan as a [`node::DrawNode`].
//! [`dataframe`] makes the same node.

pub(crate) mod dataframe;
pub(crate) mod lookup;
pub(crate) mod node;
pub(crate) mod sample;
pub(crate) mod sql;
