//! Tags each mention of a fresh call in the SQL text with a number of its own.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, TableReference, plan_err};
use datafusion::logical_expr::expr::{AggregateFunction, WindowFunction, WindowFunctionParams};
use datafusion::logical_expr::planner::{
    ExprPlanner, PlannerResult, RawAggregateExpr, RawWindowExpr,
};
use datafusion::logical_expr::simplify::{ExprSimplifyResult, SimplifyContext};
use datafusion::logical_expr::{
    AggregateUDF, ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
    Volatility, WindowFunctionDefinition,
};

use super::parts_mut;
use crate::functions::aggregate::Aggregate;
use crate::functions::aside::IgnoredByEq;
use crate::sampler::random::entropy;

/// A function that gives its argument back, under the argument's name. Its number has no part in
/// equality, so the SQL planner still finds the `ORDER BY` call in the select list.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Mention {
    number: IgnoredByEq<u64>,
    signature: Signature,
}

impl ScalarUDFImpl for Mention {
    fn name(&self) -> &str {
        "fresh"
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn schema_name(&self, arguments: &[Expr]) -> Result<String> {
        Ok(arguments[0].schema_name().to_string())
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        Ok(types[0].clone())
    }

    fn simplify(
        &self,
        mut arguments: Vec<Expr>,
        _: &SimplifyContext,
    ) -> Result<ExprSimplifyResult> {
        Ok(ExprSimplifyResult::Simplified(arguments.swap_remove(0)))
    }

    fn invoke_with_args(&self, mut args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        Ok(args.args.swap_remove(0))
    }
}

pub fn mentioned(expr: Expr, number: u64) -> Expr {
    let signature = Signature::any(1, Volatility::Immutable);
    ScalarUDF::new_from_impl(Mention { number: IgnoredByEq(number), signature }).call(vec![expr])
}

/// What [`mentioned`] was given.
pub fn as_mention(expr: &Expr) -> Option<(&Expr, u64)> {
    let Expr::ScalarFunction(call) = expr else { return None };
    Some((call.args.first()?, call.func.inner().downcast_ref::<Mention>()?.number.0))
}

/// Whether this is a call of one of our aggregates that draws new random numbers at each run.
fn is_fresh(udaf: &AggregateUDF, arguments: &[Expr]) -> Result<bool> {
    let Some(aggregate) = Aggregate::of(udaf) else { return Ok(false) };
    #[expect(deprecated, reason = "the SQL planner still makes these")]
    if arguments.iter().any(|argument| matches!(argument, Expr::Wildcard { .. })) {
        return plan_err!(
            "{}: an argument is *, but must be one value, such as a column or a tuple (a, b). To sample whole rows, use SELECT * FROM sample_rows(<table>, <size>)",
            udaf.name()
        );
    }
    Ok(aggregate.function.is_fresh(arguments.len()))
}

fn planned<T>(mut call: Expr) -> PlannerResult<T> {
    let (name, number) = (call.schema_name().to_string(), entropy());
    if let Some((udaf, _)) = parts_mut(&mut call)
        && let Some(aggregate) = Aggregate::of(udaf)
    {
        *udaf = aggregate.with_site(|site| site.mention = Some(number));
    }
    // Two windows that differ only in a mention must not be taken for one. The inner alias makes
    // them unequal, and DataFusion then refuses them for having the same name.
    let unequal = mentioned(call, number)
        .alias_qualified(Some(TableReference::bare(number.to_string())), &name);
    PlannerResult::Planned(unequal.alias(name))
}

/// The `ExprPlanner` that wraps each fresh call in a [`Mention`].
#[derive(Debug)]
pub struct NoteMentions;

impl ExprPlanner for NoteMentions {
    fn plan_aggregate(&self, raw: RawAggregateExpr) -> Result<PlannerResult<RawAggregateExpr>> {
        if !is_fresh(&raw.func, &raw.args)? {
            return Ok(PlannerResult::Original(raw));
        }
        let call = AggregateFunction::new_udf(
            raw.func,
            raw.args,
            raw.distinct,
            raw.filter,
            raw.order_by,
            raw.null_treatment,
        );
        Ok(planned(Expr::AggregateFunction(call)))
    }

    fn plan_window(&self, raw: RawWindowExpr) -> Result<PlannerResult<RawWindowExpr>> {
        match &raw.func_def {
            WindowFunctionDefinition::AggregateUDF(udaf) if is_fresh(udaf, &raw.args)? => {}
            _ => return Ok(PlannerResult::Original(raw)),
        }
        let params = WindowFunctionParams {
            args: raw.args,
            partition_by: raw.partition_by,
            order_by: raw.order_by,
            window_frame: raw.window_frame,
            filter: raw.filter,
            null_treatment: raw.null_treatment,
            distinct: raw.distinct,
        };
        Ok(planned(WindowFunction { fun: raw.func_def, params }.into()))
    }
}
