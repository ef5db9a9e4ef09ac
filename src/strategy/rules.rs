//! The order in which a logical plan is readied.

use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::{AnalyzerRule, OptimizerConfig, OptimizerRule};

use super::copies::link_copies;
use super::seal::seal;
use crate::functions::calls::check::check_calls;
use crate::functions::calls::number::number_calls;
use crate::functions::calls::separate::separate_calls;
use crate::guards::unnest::{Reader, hide_keys};

/// What must be settled before any optimizer rule sees the plan. Doing it again changes nothing.
fn settle(plan: LogicalPlan) -> Result<LogicalPlan> {
    link_copies(check_calls(hide_keys(separate_calls(plan)?, Reader::Optimizer)?)?)
}

#[derive(Debug)]
pub struct PlanDraws;

impl AnalyzerRule for PlanDraws {
    fn name(&self) -> &str {
        "plan_samples"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        number_calls(seal(settle(plan)?)?)
    }
}

/// `PREPARE` optimizes a plan that it has not analyzed. This rule comes first there.
#[derive(Debug)]
pub struct BeforeOptimizing;

impl OptimizerRule for BeforeOptimizing {
    fn name(&self) -> &str {
        "settle_prepared_samples"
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
        number_calls(settle(plan)?).map(Transformed::yes)
    }
}
