//! Makes one call give one sample, and two equal calls give two independent samples.
//!
//! DataFusion takes equal aggregate calls for one, volatile or not. That is right for the call in
//! `ORDER BY` that repeats the select list, and wrong for two in the select list. So, for
//! `SELECT uniform_sample(v, 3) a, uniform_sample(v, 3) b FROM t ORDER BY uniform_sample(v, 3)`:
//!
//! 1. [`mention`] wraps each of the three in a function that says which mention it is. The SQL
//!    planner computes one call for all of them.
//! 2. [`separate`] gives `b` a call of its own.
//! 3. [`number`] adds a constant argument to that call, so that no optimizer rule merges the two.
//!
//! [`check`] refuses bad calls while the query is planned.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::{AggregateUDF, Expr, LogicalPlan, WindowFunctionDefinition};

pub(crate) mod check;

pub(crate) mod mention;
pub(crate) mod number;
pub(crate) mod separate;

/// The function and the arguments of an aggregate call, under `OVER` or not.
pub fn parts(expr: &Expr) -> Option<(&Arc<AggregateUDF>, &[Expr])> {
    match expr {
        Expr::AggregateFunction(call) => Some((&call.func, &call.params.args)),
        Expr::WindowFunction(call) => match &call.fun {
            WindowFunctionDefinition::AggregateUDF(udaf) => Some((udaf, &call.params.args)),
            WindowFunctionDefinition::WindowUDF(_) => None,
        },
        _ => None,
    }
}

pub fn parts_mut(expr: &mut Expr) -> Option<(&mut Arc<AggregateUDF>, &mut Vec<Expr>)> {
    match expr {
        Expr::AggregateFunction(call) => Some((&mut call.func, &mut call.params.args)),
        Expr::WindowFunction(call) => match &mut call.fun {
            WindowFunctionDefinition::AggregateUDF(udaf) => Some((udaf, &mut call.params.args)),
            WindowFunctionDefinition::WindowUDF(_) => None,
        },
        _ => None,
    }
}

/// Rewrites each expression inside the calls of an aggregate or a window, and keeps their names.
pub fn map_calls(
    node: LogicalPlan,
    mut rewrite: impl FnMut(Expr, &LogicalPlan) -> Result<Transformed<Expr>>,
) -> Result<Transformed<LogicalPlan>> {
    let input = match &node {
        LogicalPlan::Aggregate(aggregate) => Arc::clone(&aggregate.input),
        LogicalPlan::Window(window) => Arc::clone(&window.input),
        _ => return Ok(Transformed::no(node)),
    };
    let names = NamePreserver::new(&node);
    node.map_expressions(|expr| {
        let name = names.save(&expr);
        let rewritten = expr.transform_up(|call| rewrite(call, &input))?;
        Ok(rewritten.update_data(|expr| name.restore(expr)))
    })
}
