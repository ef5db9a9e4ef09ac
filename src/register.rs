//! Installing everything in a session.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::{FunctionRegistry, SessionState};
use datafusion::prelude::SessionContext;

use crate::functions::calls::mention::NoteMentions;
use crate::functions::{aggregate_functions, scalar_functions};
use crate::guards::atomic::ChangeAtomically;
use crate::guards::changes::KeepFalseCondition;
use crate::guards::volatile::PinFilters;
use crate::options::SamplingOptions;
use crate::strategy::narrow::NarrowAggregates;
use crate::strategy::prepare::{HidePrepared, RevealPrepared};
use crate::strategy::rules::PlanDraws;
use crate::syntax::form::{FORMS, SAMPLE_ROWS};
use crate::syntax::lookup::TableLookup;
use crate::syntax::sql::SamplePlanner;

/// Installs every function, `TABLESAMPLE`, `sample_rows`, `split_rows` and the `sampling.pushdown` setting.
///
/// The session keeps its own tables, rules and query planner. A second call changes nothing.
pub fn register_all(ctx: &mut SessionContext) -> Result<()> {
    register_functions(&mut ctx.state_ref().write())?;
    if ctx.table_function(SAMPLE_ROWS.name).is_err() {
        register_planning(&mut ctx.state_ref().write())?;
        // A session can only add rules at the end, and one of ours must come first.
        let existing = ctx.state().optimizers().to_vec();
        existing.iter().for_each(|rule| _ = ctx.remove_optimizer_rule(rule.name()));
        ctx.add_optimizer_rule(Arc::new(HidePrepared));
        existing.into_iter().for_each(|rule| ctx.add_optimizer_rule(rule));
        ctx.add_optimizer_rule(Arc::new(NarrowAggregates));
        ctx.add_optimizer_rule(Arc::new(KeepFalseCondition));
        ctx.add_optimizer_rule(Arc::new(ChangeAtomically));
        ctx.add_optimizer_rule(Arc::new(PinFilters));
        ctx.add_optimizer_rule(Arc::new(RevealPrepared));
    }
    Ok(())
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
    state.add_analyzer_rule(Arc::new(PlanDraws));
    let extensions = &mut state.config_mut().options_mut().extensions;
    if extensions.get::<SamplingOptions>().is_none() {
        extensions.insert(SamplingOptions::default());
    }
    Ok(())
}
