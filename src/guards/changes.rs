//! `DELETE` and `UPDATE` statements that would change other rows than they name.
//!
//! DataFusion hands a table only the plain conditions of the `WHERE` clause, and does so while it
//! plans. Whatever else limits the rows is lost, and with no condition left every row changes.

use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::common::{DataFusionError, Result, plan_datafusion_err};
use datafusion::logical_expr::{DmlStatement, LogicalPlan, LogicalPlanBuilder, WriteOp, lit};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};
use datafusion::prelude::SessionContext;
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::{
    self, FromTable, Query, TableFactor, TableWithJoins, Visit, Visitor, visit_statements,
};

use crate::syntax::parse::parse;

/// The error for a `change` of `table` whose rows are chosen by `cause`. It says what to do
/// instead.
pub fn refusal(cause: &str, change: &WriteOp, table: &str) -> DataFusionError {
    let rows = match change {
        WriteOp::Delete => format!(
            "SELECT * FROM {table} AS kept WHERE NOT EXISTS (SELECT 1 FROM picked WHERE picked.<key> = kept.<key>)"
        ),
        _ => format!(
            "SELECT kept.* REPLACE (CASE WHEN picked_key IS NULL THEN <column> ELSE <value> END AS <column>) FROM {table} AS kept LEFT JOIN (SELECT DISTINCT <key> AS picked_key FROM picked) ON <key> = picked_key"
        ),
    };
    plan_datafusion_err!(
        "{cause} cannot be part of {change}, because DataFusion would change other rows too. Store the keys, and make the table again: CREATE TABLE picked AS <the rows to change>; CREATE OR REPLACE TABLE {table} AS {rows}"
    )
}

struct FindQuery;

impl Visitor for FindQuery {
    type Break = ();

    fn pre_visit_query(&mut self, _: &Query) -> ControlFlow<()> {
        ControlFlow::Break(())
    }
}

/// `runs` is false under an `EXPLAIN` with no `ANALYZE`.
fn check_change(statement: &ast::Statement, runs: bool) -> Result<()> {
    let (change, targets, has_limit) = match statement {
        ast::Statement::Delete(delete) => {
            let (FromTable::WithFromKeyword(tables) | FromTable::WithoutKeyword(tables)) =
                &delete.from;
            (WriteOp::Delete, &tables[..], delete.limit.is_some())
        }
        ast::Statement::Update(update) => {
            (WriteOp::Update, std::slice::from_ref(&update.table), update.limit.is_some())
        }
        ast::Statement::Explain { statement, analyze: false, .. } => {
            return check_all(statement, false);
        }
        _ => return Ok(()),
    };
    for TableWithJoins { relation, joins } in targets {
        let TableFactor::Table { name, sample, partitions, version, .. } = relation else {
            continue;
        };
        let causes = [
            (sample.is_some(), "a sample"),
            (statement.visit(&mut FindQuery).is_break(), "a subquery"),
            (!joins.is_empty(), "a join"),
            (has_limit, "LIMIT"),
            (!partitions.is_empty(), "PARTITION"),
            (version.is_some(), "a version of the table"),
        ];
        if let Some((_, cause)) = causes.into_iter().find(|(is_there, _)| *is_there) {
            return Err(refusal(cause, &change, &name.to_string()));
        }
        if !runs {
            return Err(plan_datafusion_err!(
                "EXPLAIN would run this {change}, because DataFusion changes the rows while it plans. Explain a query in its place: EXPLAIN SELECT * FROM {name} WHERE <condition>"
            ));
        }
    }
    Ok(())
}

/// Checks a statement and those inside it, as in `PREPARE` and `WITH`.
fn check_all(statement: &ast::Statement, runs: bool) -> Result<()> {
    let refused = visit_statements(statement, |inner| match check_change(inner, runs) {
        Ok(()) => ControlFlow::Continue(()),
        Err(refusal) => ControlFlow::Break(refusal),
    });
    refused.break_value().map_or(Ok(()), Err)
}

fn check_statement(statement: &Statement, runs: bool) -> Result<()> {
    match statement {
        Statement::Statement(statement) => check_all(statement, runs),
        Statement::Explain(explain) => {
            check_statement(&explain.statement, runs && explain.options.analyze)
        }
        _ => Ok(()),
    }
}

/// Refuses SQL in which DataFusion would delete or update other rows than the statement names.
///
/// DataFusion drops a `TABLESAMPLE`, a subquery, a join or a `LIMIT` from `DELETE` and `UPDATE`,
/// and it runs both under `EXPLAIN`. No extension gets to see all of these, so call this before
/// [`SessionContext::sql`] on any text that may change data. It runs nothing.
///
/// ```
/// # use datafusion::prelude::SessionContext;
/// # use datafusion_sampling::check_sql;
/// let ctx = SessionContext::new();
/// assert!(check_sql(&ctx, "DELETE FROM t WHERE id = 7").is_ok());
/// assert!(check_sql(&ctx, "DELETE FROM t TABLESAMPLE (2 ROWS)").is_err());
/// ```
///
/// # Errors
/// If one of the statements is such a one, or the text does not parse in the session's dialect.
pub fn check_sql(ctx: &SessionContext, sql: &str) -> Result<()> {
    let config = ctx.copied_config();
    let statements = parse(&config.options().sql_parser, sql)?;
    statements.iter().try_for_each(|statement| check_statement(statement, true))
}

/// The optimizer rule that restores a condition which no row meets, such as `WHERE id = NULL`.
/// DataFusion replaces that condition and the table with an empty relation, which a `DELETE` or an
/// `UPDATE` then reads as no condition at all.
#[derive(Debug)]
pub struct KeepFalseCondition;

impl OptimizerRule for KeepFalseCondition {
    fn name(&self) -> &str {
        "keep_false_condition"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::TopDown)
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        _: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        match plan {
            LogicalPlan::Dml(
                change @ DmlStatement { op: WriteOp::Delete | WriteOp::Update, .. },
            ) if matches!(&*change.input, LogicalPlan::EmptyRelation(empty) if !empty.produce_one_row) =>
            {
                let table = Arc::clone(&change.target);
                let scan = LogicalPlanBuilder::scan(change.table_name.clone(), table, None)?;
                let input = Arc::new(scan.filter(lit(false))?.build()?);
                Ok(Transformed::yes(LogicalPlan::Dml(DmlStatement { input, ..change })))
            }
            other => Ok(Transformed::no(other)),
        }
    }
}
