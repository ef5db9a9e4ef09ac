//! Takes a column's values from its dictionaries.
//!
//! Condition: distinct samples of one column with no filter, most of whose chunks use only their
//! dictionaries.
//! Cost: the dictionaries, the indices of those that hold a newcomer, and the other chunks in full.

use datafusion::common::Result;

use super::calls::{Call, Calls, Way};
use crate::parquet::footers::may_be_all_dictionary;
use crate::scan::blocks::Block;
use crate::scan::dictionaries::DistinctDraw;
use crate::scan::plan::Pick;
use crate::sketch::spec::Kind;

/// With more, most dictionaries hold a newcomer.
const MAX_KEEP: usize = 20_000;

pub fn plan(calls: &Calls) -> Result<Option<Way>> {
    let (placed, value) = (calls.placed, calls.all[0].value());
    let suits = |call: &Call| {
        call.spec.kind == Kind::Distinct
            && call.value() == value
            && call.filter().is_none()
            && call.keep() <= MAX_KEEP
    };
    let Some(column) =
        value.try_as_col().filter(|_| placed.filters.is_empty() && calls.all.iter().all(suits))
    else {
        return Ok(None);
    };
    let blocks = &placed.origin.stored.blocks;
    let has_dictionary = |block: &&Block| {
        placed
            .origin
            .row_group(block)
            .is_some_and(|group| may_be_all_dictionary(group, &column.name))
    };
    if 2 * blocks.iter().filter(has_dictionary).count() <= blocks.len() {
        return Ok(None);
    }
    let draws = calls
        .all
        .iter()
        .map(|call| DistinctDraw { seed: call.spec.seed.unwrap_or(0), keep: call.keep() });
    calls.over(
        placed.scan(blocks.clone(), Pick::Distinct(draws.collect()))?,
        "the Parquet dictionaries",
    )
}
