//! The calls of one ungrouped aggregate, put in the table's terms.

use datafusion::common::Result;
use datafusion::common::tree_node::TransformedResult;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{Aggregate as AggregateNode, Expr, LogicalPlan, LogicalPlanBuilder};

use crate::functions::Aggregate;
use crate::functions::arguments::Argument;
use crate::functions::mark::unmarked;
use crate::sketch::spec::{Output, Spec};
use crate::strategy::placed::Placed;

/// A plan, and what `EXPLAIN` calls it.
pub struct Way {
    pub plan: LogicalPlan,
    pub path: &'static str,
}

pub fn function_name(expr: &Expr) -> Option<String> {
    let Expr::AggregateFunction(call) = expr.clone().unalias_nested().data else { return None };
    Some(call.func.name().into())
}

pub struct Call {
    /// Its arguments are over the table's columns.
    pub call: AggregateFunction,
    name: String,
    pub spec: Spec,
    pub output: Output,
}

impl Call {
    fn new(placed: &Placed, expr: &Expr) -> Option<Self> {
        let lowered =
            placed.chain.lower(expr.clone()).and_then(|expr| Ok(expr.unalias_nested()).data());
        let Expr::AggregateFunction(call) = lowered.ok()? else { return None };
        let arguments =
            call.params.args.iter().map(Argument::from_logical).collect::<Result<Vec<_>>>().ok()?;
        let types = call
            .params
            .args
            .iter()
            .map(|argument| placed.type_of(argument))
            .collect::<Result<Vec<_>>>()
            .ok()?;
        let (spec, output) = Aggregate::of(&call.func)?.sample_spec(&arguments, &types).ok()??;
        Some(Self { name: expr.schema_name().to_string(), call, spec, output })
    }

    pub fn value(&self) -> &Expr {
        &self.call.params.args[0]
    }

    pub fn argument(&self, name: &str) -> Option<&Expr> {
        unmarked(&self.call.params.args).get(self.spec.kind.position_of(name)?)
    }

    pub fn filter(&self) -> Option<&Expr> {
        self.call.params.filter.as_deref()
    }

    /// How many of the lowest priorities decide the result.
    pub fn keep(&self) -> usize {
        self.spec.rule(self.output).keep
    }

    /// Whether a uniform sample of the input serves as well as all of it.
    pub fn takes_any_rows(&self) -> bool {
        self.spec.seed.is_none()
            && self.output == Output::Values
            && self.argument("weight").is_none()
            && self.filter().is_none()
    }

    /// What a row must meet to take part.
    pub fn conditions(&self, placed: &Placed) -> Vec<Expr> {
        let has_value =
            (!placed.is_never_null(self.value())).then(|| self.value().clone().is_not_null());
        self.filter().cloned().into_iter().chain(has_value).collect()
    }

    pub fn named(&self, call: AggregateFunction) -> Expr {
        Expr::AggregateFunction(call).alias(&self.name)
    }
}

pub struct Calls<'a> {
    pub placed: &'a Placed<'a>,
    pub all: Vec<Call>,
    /// This run's seed for the fresh calls.
    pub seed: u64,
}

impl<'a> Calls<'a> {
    /// `None` unless each call is one of our samples.
    pub fn new(placed: &'a Placed<'a>, aggregate: &AggregateNode, seed: u64) -> Option<Self> {
        let all = aggregate
            .aggr_expr
            .iter()
            .map(|expr| Call::new(placed, expr))
            .collect::<Option<_>>()?;
        Some(Self { placed, all, seed })
    }

    /// The calls as they are, over rows with the table's columns.
    pub fn over(&self, rows: LogicalPlanBuilder, path: &'static str) -> Result<Option<Way>> {
        aggregating(rows, self.all.iter().map(|call| call.named(call.call.clone())).collect(), path)
    }
}

pub fn aggregating(
    rows: LogicalPlanBuilder,
    calls: Vec<Expr>,
    path: &'static str,
) -> Result<Option<Way>> {
    Ok(Some(Way { plan: rows.aggregate(Vec::<Expr>::new(), calls)?.build()?, path }))
}
