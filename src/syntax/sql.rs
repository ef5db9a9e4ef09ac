//! Reads `TABLESAMPLE` and `sample_rows(...)` from SQL.

use datafusion::common::{DFSchema, Result, ScalarValue, plan_datafusion_err, plan_err};
use datafusion::logical_expr::planner::{
    PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning,
};
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder, lit};
use datafusion::sql::sqlparser::ast::{
    Expr as SqlExpr, Function, FunctionArg, FunctionArgExpr, FunctionArguments, Ident, ObjectName,
    TableFactor, TableFunctionArgs, TableSample, TableSampleKind, TableSampleMethod,
    TableSampleModifier, TableSampleUnit, Value,
};

use super::node::DrawNode;
use super::sample::{Method, Sample};
use crate::functions::arguments::{Argument, Parameter};
use crate::guards::unnest::{Reader, hide_keys};

pub const SAMPLE_ROWS: &str = "sample_rows";
const ARGUMENTS: [&str; 9] = [
    "source",
    "size",
    "weight",
    "strata",
    "unit",
    "row_id",
    "seed",
    "with_replacement",
    "probability_column",
];
const FORMS: &str = "use (n ROWS), (p PERCENT), BERNOULLI (p) or SYSTEM (p), each with an optional REPEATABLE (seed)";

/// A clause that no SQL gives. It marks a relation that we hand on, and so are offered again.
const SEEN: TableSample = TableSample {
    modifier: TableSampleModifier::TableSample,
    name: None,
    quantity: None,
    seed: None,
    bucket: None,
    offset: Some(SqlExpr::Tuple(vec![])),
};

fn sample_clause(relation: &mut TableFactor) -> Option<&mut Option<TableSampleKind>> {
    match relation {
        TableFactor::Table { sample, .. } | TableFactor::Derived { sample, .. } => Some(sample),
        _ => None,
    }
}

#[derive(Debug)]
pub struct SamplePlanner;

impl RelationPlanner for SamplePlanner {
    fn plan_relation(
        &self,
        mut relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        let planned = |plan, alias| {
            Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(plan, alias))))
        };
        if let Some(
            TableSampleKind::BeforeTableAlias(clause) | TableSampleKind::AfterTableAlias(clause),
        ) = sample_clause(&mut relation).and_then(Option::take)
        {
            if *clause == SEEN {
                return Ok(RelationPlanning::Original(Box::new(relation)));
            }
            let input = context.plan(relation)?;
            let sample = table_sample(*clause, input.schema(), context)?;
            return planned(DrawNode::sampling(input, sample)?, None);
        }
        let is_ours = |name: &ObjectName| matches!(&name.0[..], [only] if only.as_ident().is_some_and(|name| name.value.eq_ignore_ascii_case(SAMPLE_ROWS)));
        match relation {
            TableFactor::Table { name, with_ordinality: true, .. } if is_ours(&name) => {
                plan_err!("sample_rows: WITH ORDINALITY is not supported: use row_number() OVER ()")
            }
            TableFactor::Table { name, args: Some(args), alias, .. } if is_ours(&name) => {
                planned(sample_rows(args.args, context)?, alias)
            }
            TableFactor::Function { name, args, alias, .. } if is_ours(&name) => {
                planned(sample_rows(args, context)?, alias)
            }
            mut other => {
                let Some(clause) = sample_clause(&mut other) else {
                    return Ok(RelationPlanning::Original(Box::new(other)));
                };
                // A GROUP BY or a window above reads the relation's keys while it is planned.
                *clause = Some(TableSampleKind::AfterTableAlias(Box::new(SEEN)));
                planned(hide_keys(context.plan(other)?, Reader::SqlPlanner)?, None)
            }
        }
    }
}

fn table_sample(
    clause: TableSample,
    schema: &DFSchema,
    context: &mut dyn RelationPlannerContext,
) -> Result<Sample> {
    use {TableSampleMethod as Name, TableSampleUnit as Unit};
    let unsupported =
        plan_datafusion_err!("{} is not supported: {FORMS}", clause.to_string().trim());
    let TableSample { name, quantity: Some(quantity), seed, bucket: None, offset: None, .. } =
        clause
    else {
        return Err(unsupported);
    };
    let method = match (name, quantity.unit) {
        (None | Some(Name::Bernoulli | Name::Row), Some(Unit::Rows)) => Method::Rows,
        (None, Some(Unit::Percent)) | (Some(Name::Bernoulli | Name::Row), _) => Method::Bernoulli,
        (Some(Name::System | Name::Block), None | Some(Unit::Percent)) => Method::System,
        _ => return Err(unsupported),
    };
    let mut sample = Sample::new(method, context.sql_to_expr(quantity.value, schema)?);
    sample.seed =
        seed.map(|seed| context.sql_to_expr(SqlExpr::Value(seed.value), schema)).transpose()?;
    Ok(sample)
}

/// Puts each argument at its place in [`ARGUMENTS`]. Only the first two may go without a name.
fn arrange(
    arguments: Vec<FunctionArg>,
    context: &dyn RelationPlannerContext,
) -> Result<[Option<SqlExpr>; 9]> {
    let mut arranged = [const { None }; 9];
    for (position, argument) in arguments.into_iter().enumerate() {
        let (name, value) = match argument {
            FunctionArg::Unnamed(FunctionArgExpr::Expr(value)) if position < 2 => {
                (ARGUMENTS[position].into(), value)
            }
            FunctionArg::Named { name, arg: FunctionArgExpr::Expr(value), .. }
            | FunctionArg::ExprNamed {
                name: SqlExpr::Identifier(name),
                arg: FunctionArgExpr::Expr(value),
                ..
            } => (context.normalize_ident(name), value),
            other => {
                return plan_err!(
                    "sample_rows: argument {} is {other}, but must be an option with its name, such as seed => 7",
                    position + 1
                );
            }
        };
        let Some(index) = ARGUMENTS.iter().position(|known| known.eq_ignore_ascii_case(&name))
        else {
            return plan_err!(
                "sample_rows: there is no option {name}. The options are {}",
                ARGUMENTS[2..].join(", ")
            );
        };
        if arranged[index].replace(value).is_some() {
            return plan_err!("sample_rows: {name} is given twice, but must be given once");
        }
    }
    Ok(arranged)
}

fn sample_rows(
    arguments: Vec<FunctionArg>,
    context: &mut dyn RelationPlannerContext,
) -> Result<LogicalPlan> {
    let [
        Some(source),
        Some(size),
        weight,
        strata,
        unit,
        row_id,
        seed,
        with_replacement,
        probability_column,
    ] = arrange(arguments, context)?
    else {
        return plan_err!(
            "sample_rows: the source or the size is missing. The call is sample_rows(source, size [, option => value ...])"
        );
    };
    let input = plan_source(source, context)?;
    let mut plan = |expr: SqlExpr| context.sql_to_expr(expr, input.schema());
    let mut sample = Sample::new(Method::Function, plan(size)?);
    for (option, given) in [
        (&mut sample.weight, weight),
        (&mut sample.unit, unit),
        (&mut sample.row_id, row_id),
        (&mut sample.seed, seed),
    ] {
        *option = given.map(&mut plan).transpose()?;
    }
    sample.strata = match strata {
        Some(SqlExpr::Tuple(strata)) => strata.into_iter().map(&mut plan).collect::<Result<_>>()?,
        single => single.into_iter().map(&mut plan).collect::<Result<_>>()?,
    };
    let refuse = |name, argument: &Argument, expected| {
        Parameter { function: SAMPLE_ROWS, name, argument }.refuse(expected)
    };
    if let Some(given) = with_replacement {
        let argument = Argument::from_logical(&plan(given)?)?;
        let Some(ScalarValue::Boolean(Some(chosen))) = argument.scalar() else {
            return Err(refuse("with_replacement", &argument, "true or false"));
        };
        sample.with_replacement = chosen;
    }
    if let Some(given) = probability_column {
        let argument = match given {
            SqlExpr::Identifier(name) => Argument::Varying(name.value),
            other => Argument::from_logical(&plan(other)?)?,
        };
        let name =
            argument.scalar().and_then(|name| name.try_as_str().flatten().map(str::to_owned));
        sample.probability_column = Some(name.ok_or_else(|| {
            refuse("probability_column", &argument, "a name in single quotes, such as 'p'")
        })?);
    }
    DrawNode::sampling(input, sample)
}

fn plan_source(source: SqlExpr, context: &mut dyn RelationPlannerContext) -> Result<LogicalPlan> {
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
    let name = ObjectName::from(match source {
        SqlExpr::Nested(inner) => return plan_source(*inner, context),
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
                "sample_rows: source is {other}, but must be a table, a view, a CTE, a quoted file path or a subquery in parentheses"
            );
        }
    });
    // This finds CTEs, and tables that the statement also names after FROM.
    if let Ok(plan) = context.plan(table(name.clone(), None)) {
        return Ok(plan);
    }
    let reference = context.object_name_to_table_reference(name)?;
    let parts = reference.to_vec().into_iter().map(lit).collect();
    let source = context.context_provider().get_table_function_source(SAMPLE_ROWS, parts)?;
    LogicalPlanBuilder::scan(reference, source, None)?.build()
}
