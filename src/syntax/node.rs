//! A sample in a logical plan: a sample of rows, or a result that must be computed only once.

use std::cmp::Ordering;
use std::fmt;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, DFSchemaRef, Result, internal_datafusion_err};
use datafusion::logical_expr::utils::{expr_as_column_expr, find_window_exprs};
use datafusion::logical_expr::{
    Expr, Extension, LogicalPlan, LogicalPlanBuilder, UserDefinedLogicalNodeCore,
};

use super::sample::Sample;
use crate::sampler::random::entropy;

/// The logical node of a sample. It is sealed as a table before any optimizer rule sees it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct SampleNode {
    /// The same in each copy that a view or a CTE makes of one clause.
    pub clause: u64,
    /// `None` gives every row of the input.
    pub sample: Option<Sample>,
    /// What the copies have in common, if one query reads the sample more than once.
    pub link: Option<u64>,
    pub input: LogicalPlan,
    pub schema: DFSchemaRef,
}

/// The input's columns, and then those that the sample adds.
pub fn output_schema(input: &LogicalPlan, sample: Option<&Sample>) -> Result<DFSchemaRef> {
    let fields = input.schema().iter().map(|(table, field)| (table.cloned(), Arc::clone(field)));
    let added = sample.map(|sample| sample.added_fields(input.schema())).transpose()?;
    Ok(Arc::new(DFSchema::new_with_metadata(
        fields.chain(added.into_iter().flatten().map(|field| (None, Arc::new(field)))).collect(),
        input.schema().metadata().clone(),
    )?))
}

impl SampleNode {
    /// A sample of `input`. Window functions in its options are computed first, and then dropped.
    pub fn sampling(input: LogicalPlan, mut sample: Sample) -> Result<LogicalPlan> {
        sample.check(input.schema())?;
        let options: Vec<_> = sample.expressions_mut().map(|expr| expr.clone()).collect();
        let windows = find_window_exprs(&options);
        if windows.is_empty() {
            return Ok(Self::new(input, entropy(), Some(sample))?.into());
        }
        let output = output_schema(&input, Some(&sample))?;
        let input = LogicalPlanBuilder::window_plan(input, windows.clone())?;
        for option in sample.expressions_mut() {
            let computed = option.clone().transform_down(|expr| match windows.contains(&expr) {
                true => expr_as_column_expr(&expr, &input).map(Transformed::yes),
                false => Ok(Transformed::no(expr)),
            });
            *option = computed?.data.unalias();
        }
        let sampled = LogicalPlan::from(Self::new(input, entropy(), Some(sample))?);
        LogicalPlanBuilder::from(sampled)
            .project(output.columns().into_iter().map(Expr::Column))?
            .build()
    }

    pub fn new(input: LogicalPlan, clause: u64, sample: Option<Sample>) -> Result<Self> {
        let schema = output_schema(&input, sample.as_ref())?;
        Ok(Self { clause, sample, link: None, input, schema })
    }

    pub fn of(plan: &LogicalPlan) -> Option<&Self> {
        let LogicalPlan::Extension(extension) = plan else { return None };
        extension.node.as_any().downcast_ref()
    }

    fn expressions_mut(&mut self) -> impl Iterator<Item = &mut Expr> {
        self.sample.iter_mut().flat_map(Sample::expressions_mut)
    }
}

impl From<SampleNode> for LogicalPlan {
    fn from(node: SampleNode) -> Self {
        Self::Extension(Extension { node: Arc::new(node) })
    }
}

impl PartialOrd for SampleNode {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        let [own, other] =
            [self, other].map(|node| (node.clause, &node.sample, &node.link, &node.input));
        own.partial_cmp(&other)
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
        self.clone().expressions_mut().map(|expr| expr.clone()).collect()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match &self.sample {
            Some(sample) => write!(f, "Sample: {sample}"),
            None => write!(f, "Sample: drawn once"),
        }
    }

    fn with_exprs_and_inputs(
        &self,
        exprs: Vec<Expr>,
        mut inputs: Vec<LogicalPlan>,
    ) -> Result<Self> {
        let mut node = self.clone();
        node.expressions_mut().zip(exprs).for_each(|(old, new)| *old = new.unalias());
        node.input =
            inputs.pop().ok_or_else(|| internal_datafusion_err!("a sample has one input"))?;
        node.schema = output_schema(&node.input, node.sample.as_ref())?;
        Ok(node)
    }
}
