//! A draw in a logical plan: a sample of rows, or a result that must be computed only once.

use std::cmp::Ordering;
use std::fmt;
use std::sync::Arc;

use datafusion::common::{DFSchema, DFSchemaRef, Result, internal_datafusion_err};
use datafusion::logical_expr::{Expr, Extension, LogicalPlan, UserDefinedLogicalNodeCore};

use super::sample::Sample;
use crate::sampler::random::entropy;

/// What the copies of a draw that one query reads more than once have in common.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Hash)]
pub struct Link {
    pub group: u64,
    /// The placeholders under the draw, or their values. Copies given other values are other draws.
    pub parameters: Vec<Expr>,
}

/// No optimizer rule moves a filter, a limit or a projection through it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct DrawNode {
    /// The same in each copy that a view or a CTE makes of one clause.
    pub clause: u64,
    /// `None` gives every row of the input.
    pub sample: Option<Sample>,
    pub link: Option<Link>,
    pub input: LogicalPlan,
    /// Filters that belong above the draw. See [`Self::with_exprs_and_inputs`].
    pub afterwards: Vec<Expr>,
    pub schema: DFSchemaRef,
}

/// The input's columns, and the column of probabilities or parts if there is one.
pub fn output_schema(input: &LogicalPlan, sample: Option<&Sample>) -> Result<DFSchemaRef> {
    let fields = input.schema().iter().map(|(table, field)| (table.cloned(), Arc::clone(field)));
    let added = sample.map(|sample| sample.added_field(input.schema())).transpose()?.flatten();
    Ok(Arc::new(DFSchema::new_with_metadata(
        fields.chain(added.map(|field| (None, Arc::new(field)))).collect(),
        input.schema().metadata().clone(),
    )?))
}

impl DrawNode {
    pub fn sampling(input: LogicalPlan, sample: Sample) -> Result<LogicalPlan> {
        sample.check(input.schema())?;
        Ok(Self::new(input, entropy(), Some(sample))?.into())
    }

    pub fn new(input: LogicalPlan, clause: u64, sample: Option<Sample>) -> Result<Self> {
        let schema = output_schema(&input, sample.as_ref())?;
        Ok(Self { clause, sample, link: None, input, afterwards: vec![], schema })
    }

    pub fn of(plan: &LogicalPlan) -> Option<&Self> {
        let LogicalPlan::Extension(extension) = plan else { return None };
        extension.node.as_any().downcast_ref()
    }

    fn expressions_mut(&mut self) -> impl Iterator<Item = &mut Expr> {
        let options = self.sample.iter_mut().flat_map(Sample::expressions_mut);
        let parameters = self.link.iter_mut().flat_map(|link| &mut link.parameters);
        options.chain(parameters).chain(&mut self.afterwards)
    }
}

impl From<DrawNode> for LogicalPlan {
    fn from(node: DrawNode) -> Self {
        Self::Extension(Extension { node: Arc::new(node) })
    }
}

impl PartialOrd for DrawNode {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        let [own, other] = [self, other]
            .map(|node| (node.clause, &node.sample, &node.link, &node.input, &node.afterwards));
        own.partial_cmp(&other)
    }
}

impl UserDefinedLogicalNodeCore for DrawNode {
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
        node.schema = output_schema(&node.input, node.sample.as_ref())?;
        Ok(node)
    }
}
