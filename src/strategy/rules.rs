//! The order in which a logical plan is readied.

use datafusion::catalog::TableProvider;
use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::AnalyzerRule;

use super::copies::link_copies;
use super::sampled_table::SampledTable;
use super::seal::seal;
use crate::functions::calls::check::check_calls;
use crate::functions::calls::number::number_calls;
use crate::functions::calls::separate::separate_calls;
use crate::guards::scans::name_scans_apart;
use crate::guards::unnest::{PlanConsumer, hide_keys};

/// The scans of one sample, or of one working table, have one name on purpose.
fn has_its_own_name(table: &dyn TableProvider) -> bool {
    table.is::<SampledTable>() || table.is::<CteWorkTable>()
}

/// What must be settled before any optimizer rule sees the plan. Doing it again changes nothing.
pub fn settle(plan: LogicalPlan) -> Result<LogicalPlan> {
    let plan = name_scans_apart(separate_calls(plan)?, has_its_own_name)?;
    link_copies(check_calls(hide_keys(plan, PlanConsumer::Optimizer)?)?)
}

/// The rule that checks the sampling calls of a plan, and seals each of its samples as a table.
#[derive(Debug)]
pub struct PlanSamples;

impl AnalyzerRule for PlanSamples {
    fn name(&self) -> &str {
        "plan_samples"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        number_calls(seal(settle(plan)?)?)
    }
}
