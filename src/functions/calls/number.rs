//! Marks each function's second and later fresh calls in a plan.

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::logical_expr::{Expr, LogicalPlan};

use super::{map_calls, parts_mut};
use crate::functions::aggregate::{Aggregate, Function};
use crate::functions::mark::{mark, unmarked};

/// `earlier` holds the functions of the fresh calls met so far.
fn number(mut call: Expr, earlier: &mut Vec<Function>) -> Transformed<Expr> {
    let Some((udaf, arguments)) = parts_mut(&mut call) else { return Transformed::no(call) };
    let own = unmarked(arguments).len();
    let Some(aggregate) = Aggregate::of(udaf).filter(|ours| ours.function.is_fresh(own)) else {
        return Transformed::no(call);
    };
    arguments.truncate(own);
    // Arguments are not compared, because folding constants can make them equal later.
    let count = earlier.iter().filter(|other| **other == aggregate.function).count();
    earlier.push(aggregate.function);
    // The first call gets no mark, since DataFusion fills a column with each constant for every
    // batch.
    if count > 0 {
        arguments.push(mark(count + 1));
    }
    *udaf = aggregate.with_site(|site| site.mention = None);
    Transformed::yes(call)
}

/// Marks the fresh calls of a plan. This also forgets where each call was written, so copies of a
/// call must be linked first.
pub fn number_calls(plan: LogicalPlan) -> Result<LogicalPlan> {
    let mut earlier = vec![];
    plan.transform_up_with_subqueries(|node| {
        map_calls(node, |call, _| Ok(number(call, &mut earlier)))
    })
    .data()
}
