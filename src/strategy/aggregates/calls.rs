//! The sampling calls of one aggregate, put in the table's terms.

use datafusion::common::Result;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, lit};

use crate::functions::Aggregate;
use crate::functions::arguments::Argument;
use crate::functions::mark::unmarked;
use crate::sketch::spec::{Kind, Output, Spec};
use crate::strategy::chosen_rows::row_number;
use crate::strategy::source::NumberedSource;

/// A plan with the aggregate's columns in their order, and what `EXPLAIN` calls it.
pub struct AggregatePlan {
    pub plan: LogicalPlan,
    pub name: &'static str,
}

/// Each of `exprs` under a name that begins with `kind`.
pub fn aliased(kind: &str, exprs: impl IntoIterator<Item = Expr>) -> Vec<Expr> {
    let alias = |(index, expr): (usize, Expr)| expr.alias(format!("__sample_{kind}_{index}"));
    exprs.into_iter().enumerate().map(alias).collect()
}

pub fn ungrouped(
    rows: LogicalPlanBuilder,
    calls: impl Iterator<Item = AggregateFunction>,
    name: &'static str,
) -> Result<Option<AggregatePlan>> {
    let calls = aliased("call", calls.map(Expr::AggregateFunction));
    Ok(Some(AggregatePlan { plan: rows.aggregate(Vec::<Expr>::new(), calls)?.build()?, name }))
}

/// One call of a sampling aggregate.
pub struct Call {
    call: AggregateFunction,
    pub spec: Spec,
    output: Output,
    /// Its own, or else this run's.
    pub seed: u64,
}

impl Call {
    /// `None` unless `expr` is one of our samples.
    pub fn new(source: &NumberedSource, expr: &Expr, fresh_seed: u64) -> Option<Self> {
        let Expr::AggregateFunction(call) = expr.clone() else { return None };
        let read = |own| Some((Argument::from_logical(own).ok()?, source.type_of(own).ok()?));
        let (arguments, types): (Vec<_>, Vec<_>) =
            call.params.args.iter().map(read).collect::<Option<_>>()?;
        let (spec, output) = Aggregate::of(&call.func)?.sample_spec(&arguments, &types).ok()??;
        Some(Self { call, spec, output, seed: spec.seed.unwrap_or(fresh_seed) })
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

    /// Whether its result depends on nothing but the [`Self::keep`] rows of lowest priority.
    pub fn is_top_k(&self) -> bool {
        matches!(self.spec.kind, Kind::Uniform | Kind::Weighted) && self.output != Output::State
    }

    /// Whether a uniform sample of the input serves as well as all of it.
    pub fn takes_any_rows(&self) -> bool {
        let is_plain = self.argument("weight").is_none() && self.filter().is_none();
        is_plain && self.spec.seed.is_none() && self.output == Output::Values
    }

    /// What a row must meet to take part.
    pub fn conditions(&self, source: &NumberedSource) -> Vec<Expr> {
        let has_value =
            (!source.is_never_null(self.value())).then(|| self.value().clone().is_not_null());
        self.filter().cloned().into_iter().chain(has_value).collect()
    }

    pub fn as_written(&self) -> AggregateFunction {
        self.call.clone()
    }

    /// A fresh call gets the row number as its `row_id`, so that both stages give a row one
    /// priority.
    pub fn by_row_numbers(&self) -> AggregateFunction {
        let mut call = self.call.clone();
        if self.spec.seed.is_none() {
            call.params.args =
                [unmarked(&call.params.args), &[row_number(), lit(self.seed)]].concat();
        }
        call
    }
}
