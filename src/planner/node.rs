//! A sample in a logical plan, and the rule that seals it off from the optimizer.

use std::cmp::Ordering;
use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNodeRecursion};
use datafusion::common::{DFSchema, DFSchemaRef, Result, internal_datafusion_err, plan_err};
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::{
    DmlStatement, Expr, Extension, LogicalPlan, LogicalPlanBuilder, UserDefinedLogicalNodeCore,
    WriteOp,
};
use datafusion::optimizer::AnalyzerRule;

use super::sample::Sample;
use super::table::{Request, SampledTable};
use crate::sampler::random::entropy;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct SampleNode {
    /// The same in each copy that a view or a CTE makes of one clause.
    clause: u64,
    sample: Sample,
    input: LogicalPlan,
    /// Filters that belong above the sample. See [`Self::with_exprs_and_inputs`].
    afterwards: Vec<Expr>,
    schema: DFSchemaRef,
}

/// The input's columns, and the probability column if there is one.
pub fn output_schema(input: &LogicalPlan, sample: &Sample) -> Result<DFSchemaRef> {
    let fields = input.schema().iter().map(|(table, field)| (table.cloned(), Arc::clone(field)));
    let probability = sample
        .probability_column
        .iter()
        .map(|name| (None, Arc::new(Field::new(name, DataType::Float64, true))));
    Ok(Arc::new(DFSchema::new_with_metadata(
        fields.chain(probability).collect(),
        input.schema().metadata().clone(),
    )?))
}

impl SampleNode {
    pub fn over(input: LogicalPlan, sample: Sample) -> Result<LogicalPlan> {
        sample.check(input.schema())?;
        let schema = output_schema(&input, &sample)?;
        let node = Self { clause: entropy(), sample, input, afterwards: vec![], schema };
        Ok(LogicalPlan::Extension(Extension { node: Arc::new(node) }))
    }

    fn of(plan: &LogicalPlan) -> Option<&Self> {
        let LogicalPlan::Extension(extension) = plan else { return None };
        extension.node.as_any().downcast_ref()
    }

    fn into_scan(self, reads: Reads) -> Result<LogicalPlan> {
        self.sample.check(self.input.schema())?;
        self.sample.amount().and(self.sample.seed())?;
        let request = Request::Rows {
            sample: Box::new(self.sample),
            fresh_seed: reads.seed,
            read_twice: reads.times > 1,
        };
        let table = provider_as_source(Arc::new(SampledTable::new(self.input, request)?));
        // DataFusion takes scans of one name for the same scan, and would run equal subqueries once.
        let scan = LogicalPlanBuilder::scan(format!("sample#{}", reads.number), table, None)?;
        let renamed = scan.schema().columns().into_iter().zip(self.schema.iter());
        let columns: Vec<_> = renamed
            .map(|(column, (table, field))| {
                Expr::Column(column).alias_qualified(table.cloned(), field.name())
            })
            .collect();
        self.afterwards
            .into_iter()
            .try_fold(scan.project(columns)?, LogicalPlanBuilder::filter)?
            .build()
    }
}

impl PartialOrd for SampleNode {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        let key = |node: &'_ Self| {
            (node.clause, node.sample.clone(), node.input.clone(), node.afterwards.clone())
        };
        key(self).partial_cmp(&key(other))
    }
}

impl UserDefinedLogicalNodeCore for SampleNode {
    fn name(&self) -> &str {
        "Sample"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        vec![&self.input]
    }

    fn schema(&self) -> &DFSchemaRef {
        &self.schema
    }

    fn expressions(&self) -> Vec<Expr> {
        self.sample
            .clone()
            .expressions_mut()
            .map(|expr| expr.clone())
            .chain(self.afterwards.clone())
            .collect()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "Sample: {}", self.sample)
    }

    fn with_exprs_and_inputs(
        &self,
        exprs: Vec<Expr>,
        mut inputs: Vec<LogicalPlan>,
    ) -> Result<Self> {
        let mut node = self.clone();
        node.sample
            .expressions_mut()
            .chain(&mut node.afterwards)
            .zip(exprs)
            .for_each(|(old, new)| *old = new.unalias());
        match inputs.pop().ok_or_else(|| internal_datafusion_err!("a sample has one input"))? {
            // PREPARE optimizes before it analyzes, and a filter on no column, such as
            // `random() < 0.5`, is pushed through any extension node. Take it back.
            LogicalPlan::Filter(filter)
                if filter.predicate.column_refs().is_empty() && *filter.input == self.input =>
            {
                node.afterwards.push(filter.predicate);
            }
            input => node.input = input,
        }
        node.schema = output_schema(&node.input, &node.sample)?;
        Ok(node)
    }
}

/// How often one run of a query reads a clause, and that run's seed for it.
#[derive(Clone, Copy)]
struct Reads {
    /// Counts the query's clauses from 1.
    number: usize,
    times: usize,
    seed: u64,
}

fn count_reads(plan: &LogicalPlan, reads: &mut HashMap<u64, Reads>) -> Result<()> {
    plan.apply_with_subqueries(|plan| {
        if let Some(node) = SampleNode::of(plan) {
            let number = reads.len() + 1;
            reads
                .entry(node.clause)
                .or_insert_with(|| Reads { number, times: 0, seed: entropy() })
                .times += 1;
            // A sample of units reads its source once for the keys and once for the rows.
            if node.sample.unit.is_some() {
                count_reads(&node.input, reads)?;
            }
        }
        Ok(TreeNodeRecursion::Continue)
    })
    .map(drop)
}

/// Runs at each execution, so a view or a prepared statement draws anew each time.
#[derive(Debug)]
pub struct SealSamples;

impl AnalyzerRule for SealSamples {
    fn name(&self) -> &str {
        "seal_samples"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        let mut reads = HashMap::new();
        count_reads(&plan, &mut reads)?;
        if reads.is_empty() {
            return Ok(plan);
        }
        // DataFusion passes only the filters of these statements to the table.
        if let LogicalPlan::Dml(DmlStatement {
            op: op @ (WriteOp::Update | WriteOp::Delete), ..
        }) = &plan
        {
            return plan_err!(
                "a sample cannot be part of {op}: store the sampled keys in a table first"
            );
        }
        plan.transform_up_with_subqueries(|plan| match SampleNode::of(&plan) {
            Some(node) => node.clone().into_scan(reads[&node.clause]).map(Transformed::yes),
            None => Ok(Transformed::no(plan)),
        })
        .data()
    }
}
