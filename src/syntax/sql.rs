//! Reads `TABLESAMPLE`, `sample_rows(...)` and `split_rows(...)` from SQL.

use datafusion::common::{DFSchema, Result, ScalarValue, plan_datafusion_err, plan_err};
use datafusion::logical_expr::LogicalPlan;
use datafusion::logical_expr::planner::{
    PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning,
};
use datafusion::sql::sqlparser::ast::{
    Expr as SqlExpr, FunctionArg, TableFactor, TableFunctionArgs, TableSample, TableSampleKind,
    TableSampleMethod, TableSampleModifier, TableSampleUnit,
};

use super::form::Form;
use super::node::SampleNode;
use super::sample::{Method, Sample};
use super::source::plan_source;
use crate::functions::arguments::{Argument, Parameter};
use crate::guards::unnest::{PlanConsumer, hide_keys};

const FORMS: &str = "use (n ROWS), (p PERCENT), BERNOULLI (p) or SYSTEM (p), each with an optional REPEATABLE (seed)";

/// A clause that no SQL gives. It marks a relation that we hand back to the planner, so that we
/// know it when it is offered to us again.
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

/// The `RelationPlanner` for `TABLESAMPLE`, `sample_rows` and `split_rows`.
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
            return planned(SampleNode::sampling(input, sample)?, None);
        }
        let form = match &relation {
            TableFactor::Table { name, .. } | TableFactor::Function { name, .. } => {
                Form::named(name)
            }
            _ => None,
        };
        match (relation, form) {
            (TableFactor::Table { with_ordinality: true, .. }, Some(form)) => {
                plan_err!(
                    "{}: WITH ORDINALITY is not supported: use row_number() OVER ()",
                    form.name
                )
            }
            (
                TableFactor::Table { args: Some(TableFunctionArgs { args, .. }), alias, .. }
                | TableFactor::Function { args, alias, .. },
                Some(form),
            ) => planned(plan_call(form, args, context)?, alias),
            (mut other, _) => {
                let Some(clause) = sample_clause(&mut other) else {
                    return Ok(RelationPlanning::Original(Box::new(other)));
                };
                // A GROUP BY or a window above reads the relation's keys while it is planned.
                *clause = Some(TableSampleKind::AfterTableAlias(Box::new(SEEN)));
                planned(hide_keys(context.plan(other)?, PlanConsumer::SqlPlanner)?, None)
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

fn plan_call(
    form: &Form,
    arguments: Vec<FunctionArg>,
    context: &mut dyn RelationPlannerContext,
) -> Result<LogicalPlan> {
    let (function, mut given) = (form.name, form.arrange(arguments, context)?);
    let methods = [
        ("size", Method::Function),
        ("fraction", Method::Fraction),
        ("total", Method::Total),
        ("budget", Method::Budget),
        ("parts", Method::Split),
    ];
    let mut quantities: Vec<_> = methods
        .into_iter()
        .filter_map(|(name, method)| Some((name, method, given.remove(name)?)))
        .collect();
    if let [(one, ..), (other, ..), ..] = &quantities[..] {
        return plan_err!("{function}: {one} and {other} are both given, but only one may be");
    }
    let Some((source, (_, method, quantity))) = given.remove("source").zip(quantities.pop()) else {
        return plan_err!(
            "{function}: the source or the {} is missing. The call is {}",
            form.quantity(),
            form.usage
        );
    };
    let input = plan_source(function, source, context)?;
    let mut plan = |expr: SqlExpr| context.sql_to_expr(expr, input.schema());
    let mut sample = Sample::new(method, plan(quantity)?);
    for (option, name) in [
        (&mut sample.weight, "weight"),
        (&mut sample.cost, "cost"),
        (&mut sample.unit, "unit"),
        (&mut sample.row_id, "row_id"),
        (&mut sample.seed, "seed"),
    ] {
        *option = given.remove(name).map(&mut plan).transpose()?;
    }
    sample.strata = match given.remove("strata") {
        Some(SqlExpr::Tuple(strata)) => strata.into_iter().map(&mut plan).collect::<Result<_>>()?,
        single => single.into_iter().map(&mut plan).collect::<Result<_>>()?,
    };
    let refuse = |name, argument: &Argument, expected| {
        Parameter { function, name, argument }.refuse(expected)
    };
    for (option, name) in [
        (&mut sample.with_replacement, "with_replacement"),
        (&mut sample.is_proportional, "proportional"),
        (&mut sample.is_balanced, "balanced"),
        (&mut sample.is_shuffled, "shuffle"),
    ] {
        let Some(given) = given.remove(name) else { continue };
        let argument = Argument::from_logical(&plan(given)?)?;
        let Some(ScalarValue::Boolean(Some(chosen))) = argument.scalar() else {
            return Err(refuse(name, &argument, "true or false"));
        };
        *option = chosen;
    }
    let added = if method == Method::Split { "split_column" } else { "probability_column" };
    for (column, option) in
        [(&mut sample.added_column, added), (&mut sample.design_column, "design_column")]
    {
        let Some(given) = given.remove(option) else { continue };
        let argument = match given {
            SqlExpr::Identifier(name) => Argument::Varying(name.value),
            other => Argument::from_logical(&plan(other)?)?,
        };
        let name =
            argument.scalar().and_then(|name| name.try_as_str().flatten().map(str::to_owned));
        *column =
            Some(name.ok_or_else(|| {
                refuse(option, &argument, "a name in single quotes, such as 'p'")
            })?);
    }
    SampleNode::sampling(input, sample)
}
