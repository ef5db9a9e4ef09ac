//! Gives a number to each row of a source that is not one table, but whose rows have a stable
//! order: `VALUES`, `UNION ALL` and seeded samples, under filters and projections.
//!
//! The source's leaves are counted from the left. A row's number is a hash of its leaf and its
//! position there, which keeps the position's low bits so that `SYSTEM` still finds runs of rows.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::catalog::TableProvider;
use datafusion::common::Result;
use datafusion::datasource::provider_as_source;
use datafusion::execution::SessionState;
use datafusion::functions::core::expr_fn::r#struct;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{
    Expr, ExprFunctionExt, LogicalPlan, LogicalPlanBuilder, TableScan, Union, Values, ident, lit,
};

use super::chain::Chain;
use super::chosen_rows::row_number as table_row;
use super::select::named_like;
use super::source::{NumberedSource, Numbering};
use crate::choose::Chooser;
use crate::functions::identity::hash_of;
use crate::syntax::sample::SYSTEM_BLOCK_ROWS;

pub const NUMBER: &str = "__sample_number";

/// A seeded sample, and what tells its rows apart unless they are copies.
pub struct NumberedSample {
    pub table: Arc<dyn TableProvider>,
    /// `None` if it is the table's last column.
    pub number: Option<Expr>,
    pub has_copies: bool,
}

/// Numbers the rows of one source, and counts its leaves.
pub struct Numberer<'a> {
    state: &'a SessionState,
    sample_in: fn(&TableScan) -> Option<NumberedSample>,
    leaves: u64,
}

fn last_column(plan: &LogicalPlan) -> Expr {
    Expr::Column(plan.schema().qualified_field(plan.schema().fields().len() - 1).into())
}

/// The leading columns of `rebuilt` under the names that `original` has, and then [`NUMBER`].
fn with_number(original: &LogicalPlan, rebuilt: LogicalPlan, number: Expr) -> Result<LogicalPlan> {
    let columns =
        named_like(rebuilt.schema(), original.schema()).into_iter().chain([number.alias(NUMBER)]);
    LogicalPlanBuilder::from(rebuilt).project(columns)?.build()
}

/// The inputs of a union and of the unions directly within it, from the left.
fn branches(union: &LogicalPlan) -> Vec<&LogicalPlan> {
    let (mut left, mut branches) = (vec![union], vec![]);
    while let Some(plan) = left.pop() {
        match plan {
            LogicalPlan::Union(_) => left.extend(plan.inputs().into_iter().rev()),
            _ => branches.push(plan),
        }
    }
    branches
}

impl<'a> Numberer<'a> {
    pub fn new(
        state: &'a SessionState,
        sample_in: fn(&TableScan) -> Option<NumberedSample>,
    ) -> Self {
        Self { state, sample_in, leaves: 0 }
    }

    fn leaf(
        &mut self,
        original: &LogicalPlan,
        rebuilt: LogicalPlan,
        position: Expr,
    ) -> Result<Option<LogicalPlan>> {
        let run = || lit(SYSTEM_BLOCK_ROWS);
        let number =
            hash_of(position.clone() / run(), self.leaves) / run() * run() + position % run();
        self.leaves += 1;
        with_number(original, rebuilt, number).map(Some)
    }

    fn values(&mut self, plan: &LogicalPlan, rows: &[Vec<Expr>]) -> Result<Option<LogicalPlan>> {
        let values = (0u64..)
            .zip(rows)
            .map(|(position, row)| [&row[..], &[lit(position)]].concat())
            .collect();
        let position = Schema::new(vec![Field::new(NUMBER, DataType::UInt64, false)]);
        let schema = Arc::new(plan.schema().join(&position.try_into()?)?);
        self.leaf(plan, LogicalPlan::Values(Values { values, schema }), ident(NUMBER))
    }

    fn sample(&mut self, plan: &LogicalPlan, scan: &TableScan) -> Result<Option<LogicalPlan>> {
        let Some(NumberedSample { table, number, has_copies }) = (self.sample_in)(scan) else {
            return Ok(None);
        };
        let rows =
            LogicalPlanBuilder::scan(scan.table_name.clone(), provider_as_source(table), None)?;
        let mut rows = scan.filters.iter().cloned().try_fold(rows, LogicalPlanBuilder::filter)?;
        let mut position = number.unwrap_or_else(|| last_column(rows.plan()));
        if has_copies {
            rows = rows.window([row_number()
                .partition_by(vec![position.clone()])
                .build()?
                .alias("__sample_copy")])?;
            position = hash_of(r#struct(vec![position, ident("__sample_copy")]), 0);
        }
        let columns = plan.schema().columns().into_iter().map(Expr::Column);
        let rows = rows.project(columns.chain([position.alias(NUMBER)]))?.build()?;
        self.leaf(plan, rows, ident(NUMBER))
    }

    /// `plan` with [`NUMBER`] after its own columns. `None` if its rows have no stable order.
    pub async fn number(&mut self, plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
        if Chain::of(plan).is_some() {
            let source = NumberedSource::of(self.state, plan, Numbering::Stable, &[]).await?;
            let Some(source) = source else { return Ok(None) };
            return self.leaf(plan, source.rows(Chooser::All, None)?, table_row());
        }
        let inputs = match plan {
            LogicalPlan::TableScan(scan) if scan.fetch.is_none() => return self.sample(plan, scan),
            // Ballista hangs on a union that has a bare `SELECT 1` in it, but not on one of
            // `VALUES`.
            LogicalPlan::EmptyRelation(empty) if empty.produce_one_row => {
                return self.values(plan, &[vec![]]);
            }
            LogicalPlan::EmptyRelation(_) => return self.leaf(plan, plan.clone(), lit(0u64)),
            LogicalPlan::Values(Values { values, .. }) => return self.values(plan, values),
            LogicalPlan::Union(_) => branches(plan),
            LogicalPlan::Sort(sort) if sort.fetch.is_none() => plan.inputs(),
            LogicalPlan::Projection(_) | LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_) => {
                plan.inputs()
            }
            _ => return Ok(None),
        };
        let mut numbered = vec![];
        for input in inputs {
            let Some(input) = Box::pin(self.number(input)).await? else { return Ok(None) };
            numbered.push(input);
        }
        let first = LogicalPlanBuilder::from(numbered[0].clone());
        let rebuilt = match plan {
            LogicalPlan::Union(_) => LogicalPlan::Union(Union::try_new_with_loose_types(
                numbered.into_iter().map(Arc::new).collect(),
            )?),
            LogicalPlan::Projection(projection) => {
                first.project(projection.expr.iter().cloned().chain([ident(NUMBER)]))?.build()?
            }
            LogicalPlan::Filter(filter) => first.filter(filter.predicate.clone())?.build()?,
            _ => first.build()?,
        };
        let number = last_column(&rebuilt);
        with_number(plan, rebuilt, number).map(Some)
    }
}
