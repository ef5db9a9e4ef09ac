//! Uniform and weighted draws from Parquet, by a search for the places that win.
//!
//! Condition: no strata, and filters and options that a scan can evaluate.
//! Cost: at best a hash for each place, and the pages of the rows that are probed. At worst the
//! deciding columns in full. Then the winners' pages.

use std::sync::Arc;

use datafusion::logical_expr::Expr;

use super::placed::Placed;
use crate::scan::contest::Contest;
use crate::scan::plan::Pick;
use crate::scan::search::Search;

pub const PATH: &str = "a search for the winners, then their Parquet pages";

/// A [`Contest`] in expressions over the table's columns.
pub struct Entry {
    pub keep: usize,
    pub seed: u64,
    pub conditions: Vec<Expr>,
    pub weight: Option<Expr>,
    pub row_id: Option<Expr>,
}

impl Entry {
    fn expressions(&self) -> impl Iterator<Item = &Expr> {
        self.conditions.iter().chain(&self.weight).chain(&self.row_id)
    }

    fn contest(&self, placed: &Placed) -> Option<Contest> {
        Some(Contest {
            keep: self.keep,
            seed: self.seed,
            conditions: placed.all_physical(&self.conditions)?,
            weight: placed.all_physical(&self.weight)?.pop(),
            row_id: placed.all_physical(&self.row_id)?.pop(),
            heaviest: self.weight.iter().flat_map(|weight| placed.heaviest(weight)).collect(),
        })
    }
}

/// A pick that gives every row that wins one of `entries`, if it can beat one pass. `output` is what
/// the query needs of those rows.
pub fn search(placed: &Placed, entries: &[Entry], output: &[Expr]) -> Option<Pick> {
    let deciding = || placed.filters.iter().chain(entries.iter().flat_map(Entry::expressions));
    let search = placed.skips().then_some(()).and_then(|()| {
        Some(Search {
            deciding: placed.columns(deciding()),
            filters: placed.all_physical(&placed.filters)?,
            contests: entries.iter().map(|entry| entry.contest(placed)).collect::<Option<_>>()?,
        })
    })?;
    let wanted = placed.columns(deciding().chain(output));
    search.may_pay(placed.origin.block_rows(), &wanted).then(|| Pick::Searched(Arc::new(search)))
}
