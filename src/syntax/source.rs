//! Plans the first argument of `sample_rows` or `split_rows`, which the parser reads as an
//! expression.

use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::planner::RelationPlannerContext;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder, lit};
use datafusion::sql::sqlparser::ast::{
    Expr as SqlExpr, Function, FunctionArg, FunctionArgExpr, FunctionArguments, Ident, ObjectName,
    Parens, SetExpr, TableFactor, TableFunctionArgs, Value, Values,
};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::Parser;

/// Recovers `(VALUES (1), (2))`. As an argument, the parser reads it as a tuple whose first item is
/// a call of `VALUES`.
fn as_values(source: &SqlExpr) -> Option<SqlExpr> {
    let items =
        if let SqlExpr::Tuple(items) = source { &items[..] } else { std::slice::from_ref(source) };
    let (SqlExpr::Function(Function { name, args: FunctionArguments::List(first), .. }), others) =
        items.split_first()?
    else {
        return None;
    };
    name.to_string().eq_ignore_ascii_case("values").then_some(())?;
    let cell = |argument: &FunctionArg| match argument {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(cell)) => Some(cell.clone()),
        _ => None,
    };
    let row = |row: &SqlExpr| match row {
        SqlExpr::Tuple(cells) => Some(cells.clone()),
        SqlExpr::Nested(only) => Some(vec![(**only).clone()]),
        _ => None,
    };
    let rows = [first.args.iter().map(cell).collect()].into_iter().chain(others.iter().map(row));
    let rows = rows.map(|row| row.map(Parens::with_empty_span)).collect::<Option<_>>()?;
    let mut query =
        Parser::new(&GenericDialect).try_with_sql("VALUES (0)").ok()?.parse_query().ok()?;
    *query.body = SetExpr::Values(Values { explicit_row: false, value_keyword: false, rows });
    Some(SqlExpr::Subquery(query))
}

pub fn plan_source(
    function: &str,
    source: SqlExpr,
    context: &mut dyn RelationPlannerContext,
) -> Result<LogicalPlan> {
    let table = |name, args| TableFactor::Table {
        name,
        alias: None,
        args,
        with_hints: vec![],
        version: None,
        with_ordinality: false,
        partitions: vec![],
        json_path: None,
        sample: None,
        index_hints: vec![],
    };
    let name = ObjectName::from(match as_values(&source).unwrap_or(source) {
        SqlExpr::Nested(inner) => return plan_source(function, *inner, context),
        SqlExpr::Subquery(subquery) => {
            return context.plan(TableFactor::Derived {
                lateral: false,
                subquery,
                alias: None,
                sample: None,
            });
        }
        SqlExpr::Function(Function { name, args: FunctionArguments::List(list), .. }) => {
            return context
                .plan(table(name, Some(TableFunctionArgs { args: list.args, settings: None })));
        }
        SqlExpr::Identifier(name) => vec![name],
        SqlExpr::CompoundIdentifier(parts) => parts,
        SqlExpr::Value(value) if matches!(value.value, Value::SingleQuotedString(_)) => {
            vec![Ident::with_quote('\'', value.value.into_string().unwrap_or_default())]
        }
        other => {
            return plan_err!(
                "{function}: source is {other}, but must be a table, a view, a CTE, a quoted file path or a subquery in parentheses"
            );
        }
    });
    // This finds CTEs, and tables that the statement also names after FROM.
    if let Ok(plan) = context.plan(table(name.clone(), None)) {
        return Ok(plan);
    }
    let reference = context.object_name_to_table_reference(name)?;
    let parts = reference.to_vec().into_iter().map(lit).collect();
    let source = context.context_provider().get_table_function_source(function, parts)?;
    LogicalPlanBuilder::scan(reference, source, None)?.build()
}
