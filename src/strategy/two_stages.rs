//! Which chooser suits a source, and whether it pays. Samples of rows and aggregates both ask here.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{BinaryExpr, Expr, Operator};

use super::source::NumberedSource;
use crate::choose::cost::StrategyCosts;
use crate::choose::priority::Search;
use crate::choose::ranking::Ranking;
use crate::choose::{Chooser, Uniform};

// What `EXPLAIN` calls the strategies that both have.
pub const BY_COUNT: &str = "only the drawn Parquet pages";
pub const BY_PRIORITY: &str = "a search for the winners, then their Parquet pages";
pub const BY_STRATA: &str = "deciding columns, then the winners' Parquet pages";
pub const ONE_PASS: &str = "full scan";

impl NumberedSource<'_> {
    /// For choosing by the filters and the `deciding` expressions, and then reading the `fetched`
    /// ones.
    pub fn estimate(&self, deciding: &[Expr], fetched: &[Expr], winners: f64) -> StrategyCosts {
        let deciding = || deciding.iter().chain(&self.filters);
        let columns = [
            self.columns(deciding()),
            self.columns(fetched),
            self.columns(deciding().chain(fetched)),
        ];
        StrategyCosts::new(
            self.table.block_lengths(),
            winners,
            columns.each_ref().map(|own| &own.cost),
        )
    }

    /// A uniform sample by the count alone. `None` if a filter or the format hides the count.
    pub fn by_count(&self, size: usize, with_replacement: bool, seed: u64) -> Option<Chooser> {
        let rows = self.table.rows().filter(|_| self.filters.is_empty())?;
        Some(Chooser::Uniform(Uniform { rows, size, with_replacement, seed }))
    }

    /// `None` if a chooser cannot evaluate one of the expressions.
    pub fn ranking(
        &self,
        keep: usize,
        seed: u64,
        conditions: &[Expr],
        [weight, row_id]: [Option<&Expr>; 2],
    ) -> Option<Ranking> {
        Some(Ranking {
            keep,
            seed,
            conditions: self.all_physical(conditions)?,
            weight: self.all_physical(weight)?.pop(),
            row_id: self.all_physical(row_id)?.pop(),
            heaviest: weight.map(|weight| self.heaviest(weight)).unwrap_or_default(),
            budget: None,
        })
    }

    /// A search for the winners of every ranking, if it can beat one pass. `output` is what the
    /// query needs of those rows.
    pub fn by_priority(&self, rankings: Vec<Ranking>, output: &[Expr]) -> Option<Chooser> {
        let filters = self.all_physical(&self.filters).filter(|_| self.skips())?;
        let search = Search::new(&self.table, filters, rankings, &self.columns(output).indices)?;
        Some(Chooser::Priority(Arc::new(search)))
    }

    /// Roughly the most values that `expr` can have, if statistics or its form tell.
    pub fn most_values(&self, expr: &Expr) -> Option<f64> {
        if let Expr::BinaryExpr(BinaryExpr { op: Operator::Modulo, right, .. }) = expr
            && let Some(Ok(ScalarValue::Int64(Some(modulus)))) =
                right.as_literal().map(|own| own.cast_to(&DataType::Int64))
            && self.type_of(expr).is_ok_and(|own| own.is_integer())
        {
            return Some(modulus.unsigned_abs() as f64);
        }
        if self.type_of(expr).is_ok_and(|own| own == DataType::Boolean) {
            return Some(3.0);
        }
        expr.column_refs()
            .into_iter()
            .map(|column| self.table.guess_distinct(&column.name))
            .product()
    }

    /// Whether the source can be read twice, once for row numbers and once for their rows. A filter
    /// with a subquery would run it in both stages.
    pub fn can_fetch_listed(&self) -> bool {
        self.skips() && self.all_physical(&self.filters).is_some()
    }
}
