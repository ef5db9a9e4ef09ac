//! Plans the query inside a sample.
//!
//! Physical optimizer rules must run once and in order: a second `EnsureRequirements` drops sorts
//! that are needed, and Ballista's rules cut a plan into stages. So the inner plan is handed over
//! as the physical planner made it, and is optimized as a part of the outer one.

use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Result, plan_datafusion_err};
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_planner::DefaultPhysicalPlanner;
use parking_lot::Mutex;

use crate::operators::node::Plan;
use crate::parquet::checked_scan::check_scans;

fn session_state(session: &dyn Session) -> Result<&SessionState> {
    session
        .as_any()
        .downcast_ref()
        .ok_or_else(|| plan_datafusion_err!("sampling needs DataFusion's own SessionState"))
}

/// Puts a stand-in in a plan's place, since the planner refuses a plan that no rule has made
/// executable. Holds each stand-in with its plan.
#[derive(Debug, Default)]
struct SetAside(Mutex<Vec<(Plan, Plan)>>);

impl PhysicalOptimizerRule for SetAside {
    fn optimize(&self, plan: Plan, _: &ConfigOptions) -> Result<Plan> {
        let stand_in: Plan = Arc::new(EmptyExec::new(plan.schema()));
        self.0.lock().push((Arc::clone(&stand_in), plan));
        Ok(stand_in)
    }

    fn name(&self) -> &str {
        "set_aside_sample_source"
    }

    fn schema_check(&self) -> bool {
        false
    }
}

impl SetAside {
    fn restore(&self, plan: Plan) -> Result<Plan> {
        plan.transform_down(|node| {
            let plans = self.0.lock();
            let found = plans.iter().find(|(stand_in, _)| Arc::ptr_eq(stand_in, &node));
            Ok(found.map_or(Transformed::no(node), |(_, plan)| Transformed::yes(Arc::clone(plan))))
        })
        .data()
    }
}

/// The rules of the outermost session, for what is planned within a sample but runs alone.
struct OuterRules(Vec<Arc<dyn PhysicalOptimizerRule + Send + Sync>>);

/// The session with a change that only its builder can make. The query keeps its start time.
fn rebuilt(
    state: &SessionState,
    change: impl FnOnce(SessionStateBuilder) -> SessionStateBuilder,
) -> SessionState {
    let mut changed = change(SessionStateBuilder::new_from_existing(state.clone())).build();
    *changed.execution_props_mut() = state.execution_props().clone();
    changed
}

fn with_rules(
    state: &SessionState,
    rules: Vec<Arc<dyn PhysicalOptimizerRule + Send + Sync>>,
) -> SessionState {
    rebuilt(state, |state| state.with_physical_optimizer_rules(rules))
}

/// A planner of physical plans that the outer query's rules have yet to optimize.
pub struct InnerPlanner {
    pub state: SessionState,
    aside: Arc<SetAside>,
}

impl InnerPlanner {
    pub fn new(session: &dyn Session) -> Result<Self> {
        let (outer, aside) = (session_state(session)?, Arc::new(SetAside::default()));
        let mut state = with_rules(outer, vec![Arc::clone(&aside) as _]);
        if state.config().get_extension::<OuterRules>().is_none() {
            let rules = OuterRules(outer.physical_optimizers().to_vec());
            state.config_mut().set_extension(Arc::new(rules));
        }
        Ok(Self { state, aside })
    }

    pub async fn plan(&self, plan: &LogicalPlan) -> Result<Plan> {
        let plan = self.aside.restore(self.state.create_physical_plan(plan).await?)?;
        check_scans(plan, self.state.runtime_env(), self.state.config_options())
    }

    /// The same planner, less the logical optimizer rule of this name.
    pub fn without_rule(self, name: &str) -> Self {
        let rules = self.state.optimizers().iter().filter(|rule| rule.name() != name);
        let rules = rules.cloned().collect();
        Self { state: rebuilt(&self.state, |state| state.with_optimizer_rules(rules)), ..self }
    }
}

/// Optimizes a plan that will be no part of the outer one.
pub fn optimized_alone(session: &dyn Session, plan: Plan) -> Result<Plan> {
    let state = session_state(session)?;
    let outer = state.config().get_extension::<OuterRules>();
    let outer = outer.map(|rules| with_rules(state, rules.0.clone()));
    DefaultPhysicalPlanner::default().optimize_physical_plan(
        plan,
        outer.as_ref().unwrap_or(state),
        |_, _| {},
    )
}
