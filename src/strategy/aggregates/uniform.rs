//! Draws the places first: a uniform sample of a uniform sample is one.
//!
//! Condition: a single fresh `uniform_sample` with no filter, of values that are never NULL.
//! Cost: the pages of the drawn rows.

use datafusion::common::Result;

use super::calls::{Calls, Way};
use crate::scan::plan::Pick;
use crate::sketch::spec::Kind;

/// A larger share of the rows touches every page, and then skipping gains nothing.
pub const ROWS_PER_DRAW_FOR_SKIPPING: f64 = 256.0;
pub const PATH: &str = "only the drawn Parquet pages";

pub fn plan(calls: &Calls) -> Result<Option<Way>> {
    let (placed, [call]) = (calls.placed, &calls.all[..]) else { return Ok(None) };
    let (size, rows) = (call.keep(), placed.origin.rows().unwrap_or(0));
    let suits = call.spec.kind == Kind::Uniform
        && call.takes_any_rows()
        && placed.filters.is_empty()
        && size as f64 * ROWS_PER_DRAW_FOR_SKIPPING <= rows as f64;
    if !suits || !placed.is_never_null(call.value()) {
        return Ok(None);
    }
    let pick = Pick::Drawn { rows, size, with_replacement: false, seed: calls.seed };
    calls.over(placed.scan(placed.origin.stored.blocks.clone(), pick)?, PATH)
}
