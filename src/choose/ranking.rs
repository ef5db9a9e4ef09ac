//! Ranks rows by the priorities that an aggregate would give them.

use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::buffer::{NullBuffer, ScalarBuffer};
use datafusion::common::Result;

use crate::columns::numbers::read_costs;
use crate::sketch::rows::{Rows, live_rows};
use crate::sketch::spec::{Kind, Spec};
use crate::table::rows::NumberedRows;
use crate::table::{RowExpr, Table};

/// One uniform or weighted sample, which the `keep` rows of lowest priority decide.
#[derive(Clone, Debug)]
pub struct Ranking {
    pub keep: usize,
    pub seed: u64,
    /// What a row must meet to take part, besides the source's filters.
    pub conditions: Vec<RowExpr>,
    pub weight: Option<RowExpr>,
    /// `None` if it is the row number.
    pub row_id: Option<RowExpr>,
    /// With a weight, each block's greatest. It is infinite unless statistics prove the block's
    /// weights valid.
    pub heaviest: Vec<f64>,
    /// With a budget and each row's cost, those decide how many rows win, and `keep` is a guess.
    pub budget: Option<(f64, RowExpr)>,
}

impl Ranking {
    pub fn expressions(&self) -> impl Iterator<Item = &RowExpr> {
        self.conditions
            .iter()
            .chain(&self.weight)
            .chain(&self.row_id)
            .chain(self.budget.as_ref().map(|(_, cost)| cost))
    }

    /// The rows as the aggregate reads them, so that they get its priorities.
    pub fn candidates(&self, rows: &NumberedRows) -> Result<Rows> {
        let mut live = None;
        for condition in &self.conditions {
            let passing = live_rows(Some(&rows.test(condition)?));
            live = NullBuffer::union(live.as_ref(), passing.as_ref());
        }
        let [weights, ids] = [&self.weight, &self.row_id]
            .map(|expr| expr.as_ref().map(|expr| rows.evaluate(expr)).transpose());
        let kind = if self.weight.is_some() { Kind::Weighted } else { Kind::Uniform };
        let spec = Spec { kind, size: self.keep, seed: Some(self.seed), window: None };
        let numbers: ArrayRef = Arc::new(rows.numbers.clone());
        Rows::read(&spec, &numbers, weights?.as_ref(), ids?.as_ref(), live)
    }

    /// With a budget, each row's cost. A condition must leave out those that are NULL.
    pub fn costs(&self, rows: &NumberedRows) -> Result<Option<ScalarBuffer<f64>>> {
        self.budget
            .as_ref()
            .map(|(_, cost)| read_costs(&rows.evaluate(cost)?, &mut None))
            .transpose()
    }

    /// Whether no candidate is heavier than the statistics of its block allow.
    pub fn is_as_stated(&self, candidates: &Rows, numbers: &[u64], table: &Table) -> bool {
        let Some(weights) = &candidates.weights else { return true };
        table.by_block(numbers).all(|(block, mut own)| {
            own.all(|row| weights.values[row] <= self.heaviest[block] || !candidates.is_live(row))
        })
    }
}
