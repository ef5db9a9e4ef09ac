//! Whole-row sampling: `TABLESAMPLE`, `sample_rows`, and reading less of a Parquet file.
//!
//! SQL and `DataFrame`s make a [`node::SampleNode`]. The analyzer turns it into the scan of a
//! [`table::SampledTable`], which no optimizer rule looks into, and that table's `scan` picks one
//! of the [`paths`]. So a session needs no query planner of ours.

use datafusion::catalog::Session;
use datafusion::common::config::{ConfigExtension, ConfigOptions};
use datafusion::common::{Result, extensions_options, plan_datafusion_err};
use datafusion::execution::SessionState;

mod chain;
pub(crate) mod dataframe;
mod footers;
mod lookup;
pub(crate) mod need;
pub(crate) mod node;
pub(crate) mod origin;
mod paths;
mod picker;
pub(crate) mod placed_scan;
pub(crate) mod pushdown;
mod read_block;
pub(crate) mod sample;
pub(crate) mod sample_exec;
pub(crate) mod sql;
pub(crate) mod table;
mod winners;

pub(crate) use lookup::TableLookup;

extensions_options! {
    /// The settings under `sampling.`.
    pub struct SamplingOptions {
        /// Whether samples of Parquet files skip the row groups and pages that they do not need.
        pub pushdown: bool, default = true
    }
}

impl ConfigExtension for SamplingOptions {
    const PREFIX: &'static str = "sampling";
}

fn session_state(session: &dyn Session) -> Result<&SessionState> {
    session
        .as_any()
        .downcast_ref()
        .ok_or_else(|| plan_datafusion_err!("sampling needs DataFusion's own SessionState"))
}

fn pushdown_is_on(config: &ConfigOptions) -> bool {
    config.extensions.get::<SamplingOptions>().is_none_or(|options| options.pushdown)
}
