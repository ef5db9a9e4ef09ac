//! Installing everything in a session.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::{FunctionRegistry, SessionState, SessionStateBuilder};
use datafusion::optimizer::OptimizerRule;
use datafusion::prelude::SessionContext;

use crate::functions::calls::mention::NoteMentions;
use crate::functions::{aggregate_functions, scalar_functions};
use crate::guards::atomic::ChangeAtomically;
use crate::guards::changes::KeepFalseCondition;
use crate::guards::volatile::PinFilters;
use crate::options::SamplingOptions;
use crate::parquet::checked_scan::with_checked_scans;
use crate::strategy::narrow::NarrowAggregates;
use crate::strategy::prepare::{HidePrepared, RevealPrepared};
use crate::strategy::rules::PlanSamples;
use crate::syntax::form::{FORMS, SAMPLE_ROWS};
use crate::syntax::lookup::TableLookup;
use crate::syntax::sql::SamplePlanner;

/// Installs every function, `TABLESAMPLE`, `sample_rows`, `split_rows` and the `sampling.pushdown`
/// setting. With the feature `delta`, it installs `delta_table` too, unless the session has one.
///
/// The session keeps its own tables, rules and query planner. A second call changes nothing.
pub fn register_all(ctx: &mut SessionContext) -> Result<()> {
    register_functions(&mut ctx.state_ref().write())?;
    if ctx.table_function(SAMPLE_ROWS.name).is_err() {
        register_planning(&mut ctx.state_ref().write())?;
        // A session can only add rules at the end, and one of ours must come first.
        let existing = ctx.state().optimizers().to_vec();
        existing.iter().for_each(|rule| _ = ctx.remove_optimizer_rule(rule.name()));
        with_our_rules(existing).into_iter().for_each(|rule| ctx.add_optimizer_rule(rule));
    }
    Ok(())
}

/// Installs what [`register_all`] does, in a session that is still being built.
///
/// Call it once the builder has its configuration, runtime, default features and lists of rules,
/// since setting any of those again would drop a part of it. Such a session also checks the Parquet
/// statistics of every query, where [`register_all`] checks only those of samples. A second call
/// changes nothing. Register a function that replaces another's alias afterwards, since building
/// twice can lose it.
///
/// ```
/// use datafusion::execution::SessionStateBuilder;
/// use datafusion::prelude::SessionContext;
///
/// # #[tokio::main]
/// # async fn main() -> datafusion::common::Result<()> {
/// let builder = SessionStateBuilder::new().with_default_features();
/// let ctx = SessionContext::new_with_state(datafusion_sampling::with_sampling(builder)?.build());
/// assert_eq!(ctx.sql("SELECT * FROM range(100) TABLESAMPLE (5 ROWS)").await?.count().await?, 5);
/// # Ok(())
/// # }
/// ```
pub fn with_sampling(builder: SessionStateBuilder) -> Result<SessionStateBuilder> {
    // Only a built state can tell which rules and planners the builder would end up with.
    let (id, mut state) = (builder.session_id().clone(), builder.build());
    register_functions(&mut state)?;
    let is_new = !state.table_functions().contains_key(SAMPLE_ROWS.name);
    let rules = with_our_rules(state.optimizers().to_vec());
    if is_new {
        register_planning(&mut state)?;
    }
    let mut builder = SessionStateBuilder::from(state);
    if is_new {
        builder = with_checked_scans(builder.with_optimizer_rules(rules));
    }
    Ok(id.into_iter().fold(builder, SessionStateBuilder::with_session_id))
}

type Rules = Vec<Arc<dyn OptimizerRule + Send + Sync>>;

fn with_our_rules(existing: Rules) -> Rules {
    let last: Rules = vec![
        Arc::new(NarrowAggregates),
        Arc::new(KeepFalseCondition),
        Arc::new(ChangeAtomically),
        Arc::new(PinFilters),
        Arc::new(RevealPrepared),
    ];
    [vec![Arc::new(HidePrepared) as _], existing, last].concat()
}

pub(crate) fn register_functions(state: &mut SessionState) -> Result<()> {
    for function in aggregate_functions() {
        state.register_udaf(function)?;
    }
    for function in scalar_functions() {
        state.register_udf(function)?;
    }
    Ok(())
}

fn register_planning(state: &mut SessionState) -> Result<()> {
    for form in FORMS {
        state.register_udtf(form.name, Arc::new(TableLookup(form)));
    }
    state.register_expr_planner(Arc::new(NoteMentions))?;
    state.register_relation_planner(Arc::new(SamplePlanner))?;
    #[cfg(feature = "delta")]
    crate::lake::sql::register(state)?;
    state.add_analyzer_rule(Arc::new(PlanSamples));
    let extensions = &mut state.config_mut().options_mut().extensions;
    if extensions.get::<SamplingOptions>().is_none() {
        extensions.insert(SamplingOptions::default());
    }
    Ok(())
}
