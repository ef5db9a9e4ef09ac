//! Checks each call while the query is planned, and readies its constants.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, Projection, ident, lit, when};

use super::{map_calls, parts, parts_mut};
use crate::functions::accumulators::scalar;
use crate::functions::aggregate::{Aggregate, Function};
use crate::functions::arguments::Argument;
use crate::functions::estimate::EstimateUdaf;
use crate::functions::{SampleEstimate, StateReader};

/// How the optimizer's names for subexpressions that it computes once begin.
const COMMON: &str = "__common_expr";

/// Gives an integer constant its narrowest type. DataFusion fills a column with each constant for
/// every batch, and a narrow one costs less.
fn narrow(argument: &mut Expr) {
    if let Expr::Literal(wide @ ScalarValue::Int64(Some(_)), _) = argument {
        let narrow = [DataType::UInt8, DataType::UInt16, DataType::UInt32]
            .iter()
            .find_map(|narrow| wide.cast_to(narrow).ok());
        *wide = narrow.unwrap_or_else(|| wide.clone());
    }
}

/// What a projection under `plan` computes as the column `name`.
fn definition(plan: &LogicalPlan, name: &str) -> Option<Expr> {
    if let LogicalPlan::Projection(projection) = plan
        && let Some(alias) = (projection.expr.iter())
            .find(|expr| matches!(expr, Expr::Alias(alias) if alias.name == name))
    {
        let defined = alias.clone().unalias_nested().data;
        return match defined.try_as_col() {
            Some(renamed) => definition(&projection.input, &renamed.name),
            None => Some(defined),
        };
    }
    definition(plan.inputs().first()?, name)
}

/// `PREPARE` makes a column of a parameter that is used twice. This gives the constant back.
fn restore_constant(argument: &mut Expr, input: &LogicalPlan) -> Result<()> {
    let inlined = argument.clone().transform_down(|expr| {
        let common = expr.try_as_col().filter(|column| column.name.starts_with(COMMON));
        let defined = common.and_then(|column| definition(input, &column.name));
        Ok(defined.map_or(Transformed::no(expr), Transformed::yes))
    })?;
    if inlined.transformed && !inlined.data.any_column_refs() && !inlined.data.is_volatile() {
        *argument = inlined.data;
    }
    Ok(())
}

fn check_call(mut call: Expr, input: &LogicalPlan) -> Result<Transformed<Expr>> {
    let (distinct, ordered) = match &call {
        Expr::AggregateFunction(call) => (call.params.distinct, !call.params.order_by.is_empty()),
        Expr::WindowFunction(call) => (call.params.distinct, false),
        _ => return Ok(Transformed::no(call)),
    };
    let Some((udaf, arguments)) = parts_mut(&mut call) else { return Ok(Transformed::no(call)) };
    udaf.inner()
        .downcast_ref::<EstimateUdaf>()
        .map_or(Ok(()), |estimate| estimate.check_distinct(distinct))?;
    let Some(aggregate) = Aggregate::of(udaf) else { return Ok(Transformed::no(call)) };
    aggregate.check_clauses(distinct, ordered)?;
    let columns = aggregate.function.columns();
    arguments.iter_mut().skip(columns).try_for_each(|setting| restore_constant(setting, input))?;
    // A constant that cannot be evaluated yet is checked when the accumulator is made.
    if let Ok(known) = arguments.iter().map(Argument::from_logical).collect::<Result<Vec<_>>>() {
        let types = arguments.iter().map(|argument| argument.get_type(input.schema()));
        let mut empty = aggregate.sketch(&known, &types.collect::<Result<Vec<_>>>()?)?;
        let of_no_rows = scalar(&empty.result(1)?)?;
        arguments.iter_mut().skip(columns).for_each(narrow);
        *udaf = aggregate.with_site(|site| site.of_no_rows = Some(of_no_rows));
    }
    Ok(Transformed::yes(call))
}

/// Makes `sample_estimate` give 0 for no rows where a call's settings are still parameters, so that
/// its empty state is not known.
fn estimate_no_rows(node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let LogicalPlan::Projection(Projection { input, .. }) = &node else {
        return Ok(Transformed::no(node));
    };
    let LogicalPlan::Aggregate(aggregate) = &**input else { return Ok(Transformed::no(node)) };
    let lacks_empty_state = |call: &&Expr| {
        parts(call).and_then(|(udaf, _)| Aggregate::of(udaf)).is_some_and(|ours| {
            ours.function != Function::Merge && ours.site().of_no_rows.is_none()
        })
    };
    let states = aggregate.aggr_expr.iter().filter(lacks_empty_state);
    let states: Vec<_> = states.map(|call| ident(call.schema_name().to_string())).collect();
    let estimate = |expr: Expr| match &expr {
        Expr::ScalarFunction(call)
            if call.name() == SampleEstimate::NAME
                && states.contains(&call.args[0].clone().unalias_nested().data) =>
        {
            let or_zero = when(call.args[0].clone().is_null(), lit(0.0)).otherwise(expr)?;
            Ok(Transformed::yes(or_zero))
        }
        _ => Ok(Transformed::no(expr)),
    };
    let names = NamePreserver::new(&node);
    node.map_expressions(|expr| {
        let name = names.save(&expr);
        Ok(expr.transform_up(estimate)?.update_data(|expr| name.restore(expr)))
    })
}

pub fn check_calls(plan: LogicalPlan) -> Result<LogicalPlan> {
    plan.transform_up_with_subqueries(|node| {
        map_calls(node, check_call)?.transform_data(estimate_no_rows)
    })
    .data()
}
