//! Searches for the rows that win each call. A fresh call gets the place as its `row_id`.
//!
//! Condition: uniform and weighted samples, but not their states, which count every row.
//! Cost: that of a [search](crate::strategy::searched).

use datafusion::common::Result;
use datafusion::logical_expr::{ident, lit};

use super::calls::{Call, Calls, Way, aggregating};
use crate::functions::mark::unmarked;
use crate::sampler::random::derive;
use crate::sketch::spec::{Kind, Output};
use crate::strategy::placed_table::PLACE;
use crate::strategy::searched::{Entry, PATH, search};

pub fn plan(calls: &Calls) -> Result<Option<Way>> {
    let suits = |call: &Call| {
        matches!(call.spec.kind, Kind::Uniform | Kind::Weighted) && call.output != Output::State
    };
    if !calls.all.iter().all(suits) {
        return Ok(None);
    }
    let (placed, mut entries, mut repeatable) = (calls.placed, vec![], vec![]);
    for (number, call) in (0..).zip(&calls.all) {
        let seed = call.spec.seed.unwrap_or(derive(calls.seed, number));
        entries.push(Entry {
            keep: call.keep(),
            seed,
            conditions: call.conditions(placed),
            weight: call.argument("weight").cloned(),
            row_id: call.argument("row_id").cloned(),
        });
        let mut by_places = call.call.clone();
        if call.spec.seed.is_none() {
            by_places.params.args =
                [unmarked(&call.call.params.args), &[ident(PLACE), lit(seed)]].concat();
        }
        repeatable.push(call.named(by_places));
    }
    let values: Vec<_> = calls.all.iter().map(|call| call.value().clone()).collect();
    let Some(pick) = search(placed, &entries, &values) else { return Ok(None) };
    aggregating(placed.scan(placed.origin.stored.blocks.clone(), pick)?, repeatable, PATH)
}
