//! Turns each draw into the scan of a table, which no optimizer rule looks into.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::{DmlStatement, LogicalPlan, LogicalPlanBuilder, WriteOp};

use super::chain::DRAW_TABLE;
use super::select::renamed;
use super::table::{Reads, Request, SampledTable};
use crate::functions::calls::number::number_calls;
use crate::guards::changes::refusal;
use crate::sampler::random::entropy;
use crate::syntax::node::DrawNode;

fn scan_of(draw: &DrawNode, number: usize) -> Result<LogicalPlanBuilder> {
    let fresh_seed = entropy();
    let request = match draw.sample.clone() {
        Some(sample) => {
            sample.check(draw.input.schema())?;
            sample.amount().and(sample.seed())?;
            Request::Rows { sample: Box::new(sample), fresh_seed }
        }
        None => Request::Whole { fresh_seed },
    };
    let reads = if draw.link.is_some() { Reads::Again(Arc::default()) } else { Reads::Once };
    let table = SampledTable::new(number_calls(draw.input.clone())?, request, reads)?;
    // DataFusion takes scans of one name for the same scan, and would run equal subqueries once.
    LogicalPlanBuilder::scan(
        format!("{DRAW_TABLE}{number}"),
        provider_as_source(Arc::new(table)),
        None,
    )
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
        let Some(draw) = DrawNode::of(&node) else { return Ok(Transformed::no(node)) };
        let scan = match draw.link.as_ref().and_then(|link| linked.get(link)) {
            Some(scan) => LogicalPlanBuilder::clone(scan),
            None => {
                count += 1;
                scan_of(draw, count)?
            }
        };
        linked.extend(draw.link.map(|link| (link, scan.clone())));
        renamed(scan, &draw.schema)?.build().map(Transformed::yes)
    })
    .data()
}
