//! Turns each sample into the scan of a table, which no optimizer rule looks into.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::logical_expr::{DmlStatement, LogicalPlan, WriteOp};

use super::sampled_table::{Reads, Request, SampledTable};
use crate::functions::calls::number::number_calls;
use crate::guards::changes::refusal;
use crate::syntax::node::SampleNode;

fn table_of(node: &SampleNode) -> Result<SampledTable> {
    let request = match node.sample.clone() {
        Some(sample) => {
            sample.check(node.input.schema())?;
            sample.amount().and(sample.seed())?;
            Request::Rows(Box::new(sample))
        }
        None => Request::Whole,
    };
    let reads = if node.link.is_some() { Reads::Again(Arc::default()) } else { Reads::Once };
    SampledTable::new(number_calls(node.input.clone())?, request, reads)
}

/// Runs at each execution, so a view or a prepared statement draws anew each time.
pub fn seal(plan: LogicalPlan) -> Result<LogicalPlan> {
    let (mut count, mut linked) = (0, HashMap::new());
    plan.transform_up_with_subqueries(|node| {
        if let LogicalPlan::Dml(DmlStatement {
            op: op @ (WriteOp::Update | WriteOp::Delete),
            table_name,
            ..
        }) = &node
            && count > 0
        {
            return Err(refusal("a sample", op, &table_name.to_quoted_string()));
        }
        let Some(node) = SampleNode::of(&node) else { return Ok(Transformed::no(node)) };
        let (table, number) = match node.link.and_then(|link| linked.get(&link)) {
            Some(known) => <(SampledTable, u64)>::clone(known),
            None => {
                count += 1;
                (table_of(node)?, count)
            }
        };
        linked.extend(node.link.map(|link| (link, (table.clone(), number))));
        table.into_scan(number, &node.schema).map(Transformed::yes)
    })
    .data()
}
