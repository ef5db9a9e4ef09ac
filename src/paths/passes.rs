//! Tells what a plan needs of a stream: more than one pass, or the same order at each run.

use datafusion::common::Result;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::logical_expr::LogicalPlan;

use crate::syntax::node::SampleNode;
use crate::syntax::sample::{Method, Sample};

/// Whether a sample needs a first pass: to choose units before their rows, or to count the rows for
/// a share or a quota.
fn looks_first(sample: &Sample) -> bool {
    sample.unit.is_some()
        || sample.is_proportional
        || matches!(
            sample.method,
            Method::Fraction | Method::Total | Method::Budget | Method::Split
        )
        || sample.quantity.any_column_refs()
}

/// Whether a table that `plan` names once may be scanned more than once.
pub fn may_read_again(plan: &LogicalPlan) -> Result<bool> {
    let mut again = false;
    plan.apply_with_subqueries(|node| {
        again |= match node {
            LogicalPlan::RecursiveQuery(_) => true,
            LogicalPlan::Extension(extension) => {
                let draw = extension.node.as_any().downcast_ref::<SampleNode>();
                draw.and_then(|draw| draw.sample.as_ref()).is_some_and(looks_first)
            }
            _ => false,
        };
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(again)
}

/// The source of `node`, if it is a sample whose seed repeats only while that source's order does.
pub fn seeded_by_order(node: &LogicalPlan) -> Option<&LogicalPlan> {
    let SampleNode { sample: Some(sample), input, .. } = SampleNode::of(node)? else { return None };
    (sample.seed.is_some() && sample.row_id.is_none() && sample.unit.is_none()).then_some(input)
}
