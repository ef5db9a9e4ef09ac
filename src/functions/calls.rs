//! Checks each call at planning, and keeps look-alike calls independent.
//!
//! DataFusion evaluates equal aggregate calls once, volatile or not. So the SQL planner marks each
//! fresh call with a constant last argument of its own, and the analyzer then keeps a mark only on
//! each function's second and later calls.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use datafusion::arrow::datatypes::DataType;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::expr::{AggregateFunction, WindowFunction, WindowFunctionParams};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::planner::{
    ExprPlanner, PlannerResult, RawAggregateExpr, RawWindowExpr,
};
use datafusion::logical_expr::{
    AggregateUDF, Expr, ExprSchemable, LogicalPlan, WindowFunctionDefinition, lit,
};
use datafusion::optimizer::AnalyzerRule;

use super::arguments::Argument;
use super::{Aggregate, Function};

const MARK: &str = "call #";

pub fn is_mark(value: &ScalarValue) -> bool {
    matches!(value, ScalarValue::Utf8(Some(text)) if text.starts_with(MARK))
}

/// A call's arguments without its mark.
pub fn unmarked(arguments: &[Expr]) -> &[Expr] {
    match arguments {
        [own @ .., Expr::Literal(last, _)] if is_mark(last) => own,
        all => all,
    }
}

fn is_fresh(udaf: &AggregateUDF, arguments: usize) -> bool {
    Aggregate::of(udaf).is_some_and(|aggregate| aggregate.function.is_fresh(arguments))
}

/// The function and the arguments of an aggregate call, under `OVER` or not.
fn parts(expr: &mut Expr) -> Option<(&Arc<AggregateUDF>, &mut Vec<Expr>)> {
    match expr {
        Expr::AggregateFunction(call) => Some((&call.func, &mut call.params.args)),
        Expr::WindowFunction(call) => match &call.fun {
            WindowFunctionDefinition::AggregateUDF(udaf) => Some((udaf, &mut call.params.args)),
            WindowFunctionDefinition::WindowUDF(_) => None,
        },
        _ => None,
    }
}

fn mark(call: &mut Expr, number: usize) {
    if let Some((_, arguments)) = parts(call) {
        arguments.push(lit(format!("{MARK}{number}")));
    }
}

#[derive(Debug, Default)]
pub struct MarkFreshCalls {
    calls: AtomicUsize,
}

impl MarkFreshCalls {
    fn marked<T>(&self, mut call: Expr) -> PlannerResult<T> {
        let name = call.schema_name().to_string();
        mark(&mut call, self.calls.fetch_add(1, Ordering::Relaxed) + 1);
        PlannerResult::Planned(call.alias(name))
    }
}

impl ExprPlanner for MarkFreshCalls {
    fn plan_aggregate(&self, raw: RawAggregateExpr) -> Result<PlannerResult<RawAggregateExpr>> {
        if !is_fresh(&raw.func, raw.args.len()) {
            return Ok(PlannerResult::Original(raw));
        }
        let call = AggregateFunction::new_udf(
            raw.func,
            raw.args,
            raw.distinct,
            raw.filter,
            raw.order_by,
            raw.null_treatment,
        );
        Ok(self.marked(Expr::AggregateFunction(call)))
    }

    fn plan_window(&self, raw: RawWindowExpr) -> Result<PlannerResult<RawWindowExpr>> {
        if !matches!(&raw.func_def, WindowFunctionDefinition::AggregateUDF(udaf) if is_fresh(udaf, raw.args.len()))
        {
            return Ok(PlannerResult::Original(raw));
        }
        let RawWindowExpr {
            func_def,
            args,
            partition_by,
            order_by,
            window_frame,
            filter,
            null_treatment,
            distinct,
        } = raw;
        let params = WindowFunctionParams {
            args,
            partition_by,
            order_by,
            window_frame,
            filter,
            null_treatment,
            distinct,
        };
        Ok(self.marked(WindowFunction { fun: func_def, params }.into()))
    }
}

#[derive(Debug)]
pub struct CheckCalls;

/// DataFusion fills a column with each constant for every batch, and a narrow one costs less.
fn narrow(argument: &mut Expr) {
    if let Expr::Literal(wide @ ScalarValue::Int64(Some(_)), _) = argument {
        let narrow = [DataType::UInt8, DataType::UInt16, DataType::UInt32]
            .iter()
            .find_map(|narrow| wide.cast_to(narrow).ok());
        *wide = narrow.unwrap_or_else(|| wide.clone());
    }
}

/// `fresh` holds the functions of the fresh calls met so far.
fn check_call(
    mut call: Expr,
    schema: &DFSchema,
    fresh: &mut Vec<Function>,
) -> Result<Transformed<Expr>> {
    let (distinct, ordered) = match &call {
        Expr::AggregateFunction(call) => (call.params.distinct, !call.params.order_by.is_empty()),
        Expr::WindowFunction(call) => (call.params.distinct, false),
        _ => return Ok(Transformed::no(call)),
    };
    let Some((udaf, arguments)) = parts(&mut call) else { return Ok(Transformed::no(call)) };
    let Some(aggregate) = Aggregate::of(udaf) else { return Ok(Transformed::no(call)) };
    aggregate.check_clauses(distinct, ordered)?;
    // A constant that cannot be evaluated yet is checked when the accumulator is made.
    if let Ok(known) = arguments.iter().map(Argument::from_logical).collect::<Result<Vec<_>>>() {
        let types = arguments
            .iter()
            .map(|argument| argument.get_type(schema))
            .collect::<Result<Vec<_>>>()?;
        aggregate.sketch(&known, &types)?;
        arguments.iter_mut().skip(aggregate.function.columns()).for_each(narrow);
    }
    let own = unmarked(arguments).len();
    if !is_fresh(udaf, own) {
        return Ok(Transformed::yes(call));
    }
    arguments.truncate(own);
    // Arguments are not compared, because folding constants can make them equal later.
    let earlier = fresh.iter().filter(|other| **other == aggregate.function).count();
    fresh.push(aggregate.function);
    if earlier > 0 {
        mark(&mut call, earlier + 1);
    }
    Ok(Transformed::yes(call))
}

impl AnalyzerRule for CheckCalls {
    fn name(&self) -> &str {
        "check_sampling_calls"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        let mut fresh = vec![];
        plan.transform_up_with_subqueries(|node| {
            let schema = match &node {
                LogicalPlan::Aggregate(aggregate) => Arc::clone(aggregate.input.schema()),
                LogicalPlan::Window(window) => Arc::clone(window.input.schema()),
                _ => return Ok(Transformed::no(node)),
            };
            let names = NamePreserver::new(&node);
            node.map_expressions(|expr| {
                let name = names.save(&expr);
                let checked = expr.transform_up(|call| check_call(call, &schema, &mut fresh))?;
                Ok(checked.update_data(|expr| name.restore(expr)))
            })
        })
        .data()
    }
}
