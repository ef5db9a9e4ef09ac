//! Keeps the optimizer away from a statement while it is prepared.
//!
//! `PREPARE` optimizes a plan that it has not analyzed, so no sample in it is sealed yet, and rules
//! would reach into each copy of one and change it. So the optimizer's first rule hides the whole plan
//! in a leaf, and its last takes it out again. `EXECUTE` then plans it just as a direct query.

use std::fmt;
use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::common::{DFSchemaRef, Result};
use datafusion::logical_expr::{Expr, Extension, LogicalPlan, UserDefinedLogicalNodeCore};
use datafusion::optimizer::{OptimizerConfig, OptimizerRule};

use super::rules::settle;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Hash)]
struct Hidden(LogicalPlan);

impl UserDefinedLogicalNodeCore for Hidden {
    fn name(&self) -> &str {
        "Prepared"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        vec![]
    }

    fn schema(&self) -> &DFSchemaRef {
        self.0.schema()
    }

    fn expressions(&self) -> Vec<Expr> {
        vec![]
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Prepared")
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, _: Vec<LogicalPlan>) -> Result<Self> {
        Ok(self.clone())
    }
}

/// The optimizer's first rule.
#[derive(Debug)]
pub struct HidePrepared;

impl OptimizerRule for HidePrepared {
    fn name(&self) -> &str {
        "hide_prepared_plan"
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        // Only PREPARE has no start time.
        if config.query_execution_start_time().is_some() {
            return Ok(Transformed::no(plan));
        }
        // A bad call is refused now, and not at its first run.
        settle(plan.clone())?;
        Ok(Transformed::yes(LogicalPlan::Extension(Extension { node: Arc::new(Hidden(plan)) })))
    }
}

/// The optimizer's last rule.
#[derive(Debug)]
pub struct RevealPrepared;

impl OptimizerRule for RevealPrepared {
    fn name(&self) -> &str {
        "reveal_prepared_plan"
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        _: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        let hidden = match &plan {
            LogicalPlan::Extension(extension) => extension.node.as_any().downcast_ref::<Hidden>(),
            _ => None,
        };
        Ok(hidden.cloned().map_or(Transformed::no(plan), |hidden| Transformed::yes(hidden.0)))
    }
}
