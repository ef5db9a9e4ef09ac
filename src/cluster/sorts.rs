//! Keeps Ballista's adaptive planner from dropping a sort that a join makes necessary.
//!
//! Until it has chosen how to run a join, it takes the join to keep its input's order, and so removes
//! a sort above it. The join that it then chooses may keep no order, and nothing puts the sort back.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::sorts::sort::SortExec;
use futures::StreamExt;

use crate::operators::node::{Facts, Node, Operator, Partition, Plan};
use crate::table::Batches;

/// Ballista's type for such a join is private.
const UNCHOSEN_JOIN: &str = "DynamicJoinSelectionExec";

/// The operator that passes its rows on, and claims no order for them.
#[derive(Clone, Debug)]
pub struct Unordered;

impl Operator for Unordered {
    type State = ();
    const NAME: &'static str = "UnorderedExec";
    const IS_BLOCKING: bool = false;

    fn facts(&self, _: &()) -> Facts {
        vec![("keeps", "the sort above".into())]
    }

    async fn run(partition: Partition<Self>) -> Result<Batches> {
        Ok(partition.input()?.boxed())
    }
}

pub fn keep_sorts(plan: Plan) -> Result<Plan> {
    let keep = |node: Plan| {
        let Some(input) = node.downcast_ref::<SortExec>().map(|sort| Arc::clone(sort.input()))
        else {
            return Ok(Transformed::no(node));
        };
        if !input.exists(|own| Ok(own.name() == UNCHOSEN_JOIN))? {
            return Ok(Transformed::no(node));
        }
        let schema = input.schema();
        replace_children_if_necessary(node, vec![Node::plan(Unordered, vec![input], schema)])
            .map(Transformed::yes)
    };
    Ok(plan.transform_up(keep)?.data)
}
