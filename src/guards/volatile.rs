//! Keeps a filter on a random column from drawing that column again.
//!
//! DataFusion's physical optimizer moves `x < 0.5` below the projection `random() AS x`, as
//! `random() < 0.5`. The rows that pass then get other values. It leaves a volatile condition where
//! it is, so the condition is compared with a volatile truth:
//!
//! ```text
//! Filter: x < 0.5                      Filter: (x < 0.5) = (random() < 2)
//!   Projection: random() AS x    =>      Projection: random() AS x
//! ```

use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::common::{Column, Result};
use datafusion::functions::math::expr_fn::random;
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{Expr, Filter, LogicalPlan, lit};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

/// The optimizer rule that keeps a filter above the volatile column that it reads. It runs after
/// the logical optimizer has moved each filter as far down as is correct.
#[derive(Debug)]
pub struct PinFilters;

impl OptimizerRule for PinFilters {
    fn name(&self) -> &str {
        "pin_filters_on_volatile_columns"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::BottomUp)
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        _: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        let LogicalPlan::Filter(filter) = &plan else { return Ok(Transformed::no(plan)) };
        let LogicalPlan::Projection(below) = &*filter.input else {
            return Ok(Transformed::no(plan));
        };
        let is_volatile = |column: &Column| {
            below
                .schema
                .maybe_index_of_column(column)
                .is_some_and(|at| below.expr[at].is_volatile())
        };
        let would_move =
            |part: &Expr| !part.is_volatile() && part.column_refs().into_iter().any(is_volatile);
        let parts = split_conjunction(&filter.predicate);
        if !parts.iter().any(|part| would_move(part)) {
            return Ok(Transformed::no(plan));
        }
        let pinned = parts.into_iter().map(|part| match would_move(part) {
            true => part.clone().eq(random().lt(lit(2.0))),
            false => part.clone(),
        });
        let predicate = conjunction(pinned).unwrap_or(lit(true));
        let filter = Filter::try_new(predicate, Arc::clone(&filter.input))?;
        Ok(Transformed::yes(LogicalPlan::Filter(filter)))
    }
}
