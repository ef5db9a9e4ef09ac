//! `delta_table(path, version => n)` in SQL.
//!
//! DataFusion's table functions take no named arguments, and its relation planners get no session.
//! So the planner reads the call, and hands it to a table function of the same name.

use std::sync::Arc;

use datafusion::catalog::{TableFunctionArgs, TableFunctionImpl, TableProvider};
use datafusion::common::{
    DataFusionError, Result, ScalarValue, TableReference, plan_datafusion_err,
};
use datafusion::execution::SessionState;
use datafusion::logical_expr::planner::{
    PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning,
};
use datafusion::logical_expr::{Expr, LogicalPlanBuilder, lit};
use datafusion::sql::sqlparser::ast::TableFactor;

use super::delta_table;
use crate::functions::arguments::Argument;
use crate::syntax::form::Form;
use crate::syntax::lookup::wait_for;

pub static DELTA_TABLE: Form = Form {
    name: "delta_table",
    usage: "delta_table(path [, version => n])",
    arguments: &["path", "version"],
    positional: 1,
    example: "version => 41",
};

fn misused() -> DataFusionError {
    plan_datafusion_err!(
        "{}: the path is missing. The call is {}",
        DELTA_TABLE.name,
        DELTA_TABLE.usage
    )
}

/// The session, the path and the version of a call that the planner has handed on.
pub fn call_of(args: &TableFunctionArgs) -> Result<(SessionState, String, Option<u64>)> {
    let state = args.session().as_any().downcast_ref::<SessionState>();
    let path = args.exprs().first().and_then(|path| path.as_literal()?.try_as_str()?);
    let version = match args.exprs().get(1).and_then(Expr::as_literal) {
        Some(ScalarValue::UInt64(version)) => *version,
        _ => None,
    };
    state.zip(path).map(|(state, path)| (state.clone(), path.into(), version)).ok_or_else(misused)
}

#[derive(Debug)]
struct DeltaTable;

impl TableFunctionImpl for DeltaTable {
    fn call_with_args(&self, args: TableFunctionArgs) -> Result<Arc<dyn TableProvider>> {
        let (state, path, version) = call_of(&args)?;
        Ok(Arc::new(wait_for(async move { delta_table(&state, &path, version).await })?))
    }
}

impl RelationPlanner for DeltaTable {
    fn plan_relation(
        &self,
        relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        let Some((arguments, alias)) = DELTA_TABLE.call_in(&relation)? else {
            return Ok(RelationPlanning::Original(Box::new(relation)));
        };
        let mut given = DELTA_TABLE.arrange(arguments, context)?;
        let path = given.remove("path").ok_or_else(misused)?;
        let text = |given: &Argument| given.scalar()?.try_as_str()?.map(str::to_owned);
        let path = DELTA_TABLE.constant("path", path, context, text, "a path in single quotes")?;
        let number = |given: &Argument| u64::try_from(given.integer()?).ok();
        let version = given.remove("version");
        let version = version.map(|own| {
            DELTA_TABLE.constant("version", own, context, number, "an integer from 0 on")
        });
        let version = version.transpose()?;
        // Scans with one name count as equal, so the name holds all of the arguments.
        let at = version.map(|version| format!(", version => {version}")).unwrap_or_default();
        let name = TableReference::bare(format!("{}('{path}'{at})", DELTA_TABLE.name));
        let arguments = vec![lit(path), lit(ScalarValue::UInt64(version))];
        let source =
            context.context_provider().get_table_function_source(DELTA_TABLE.name, arguments)?;
        let scan = LogicalPlanBuilder::scan(name, source, None)?.build()?;
        Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(scan, alias))))
    }
}

/// A session that has a function of this name from another library keeps it.
pub fn register(state: &mut SessionState) -> Result<()> {
    if state.table_functions().contains_key(DELTA_TABLE.name) {
        return Ok(());
    }
    state.register_udtf(DELTA_TABLE.name, Arc::new(DeltaTable));
    state.register_relation_planner(Arc::new(DeltaTable))
}
