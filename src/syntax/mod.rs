//! From SQL and `DataFrame` calls to a checked request.
//!
//! For `SELECT * FROM sample_rows(t, 100, weight => w)`, [`sql`] reads the arguments by their
//! [`form`] into a [`sample::Sample`], and plans the [`source`], with [`lookup`] if DataFusion has
//! not fetched it. The request is checked against the source's columns, and goes into the plan as a
//! [`node::SampleNode`]. [`dataframe`] makes the same node.

mod check;
pub(crate) mod dataframe;
pub(crate) mod form;
pub(crate) mod lookup;
pub(crate) mod node;
pub(crate) mod parse;
pub(crate) mod parts;
pub(crate) mod sample;
mod source;
mod spelling;
pub(crate) mod sql;
pub(crate) mod tokens;
