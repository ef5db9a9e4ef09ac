//! Whole-row sampling: `TABLESAMPLE`, `sample_rows`, and reading less of a Parquet file.
//!
//! SQL and `DataFrame`s make a [`node::DrawNode`]. The analyzer turns it into the scan of a
//! [`table::SampledTable`], which no optimizer rule looks into, and that table's `scan` picks one
//! of the [`paths`]. So a session needs no query planner of ours.

use datafusion::catalog::Session;
use datafusion::common::{Result, plan_datafusion_err};
use datafusion::execution::SessionState;

mod chain;
pub(crate) mod copies;
pub(crate) mod dataframe;
mod footers;
mod inner;
mod lookup;
pub(crate) mod need;
pub(crate) mod node;
mod one_row_group;
mod options;
pub(crate) mod origin;
mod paths;
mod picker;
pub(crate) mod placed_scan;
pub(crate) mod pushdown;
mod read_block;
pub(crate) mod rules;
pub(crate) mod sample;
pub(crate) mod sample_exec;
mod seal;
mod shared;
pub(crate) mod sql;
pub(crate) mod table;
mod whole;
mod winners;

pub(crate) use lookup::TableLookup;
pub(crate) use options::SamplingOptions;
use options::pushdown_is_on;

fn session_state(session: &dyn Session) -> Result<&SessionState> {
    session
        .as_any()
        .downcast_ref()
        .ok_or_else(|| plan_datafusion_err!("sampling needs DataFusion's own SessionState"))
}
