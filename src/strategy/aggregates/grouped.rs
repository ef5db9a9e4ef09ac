//! With `GROUP BY`, the groups are strata: this samples each one's row numbers, and fetches the
//! winners.
//!
//! ```text
//! SELECT g, count(*), uniform_sample(text, 10) FROM t GROUP BY g
//!
//! choose:  g, count(*), uniform_sample(row number, 10)      GROUP BY g
//! fetch:   text, for each of those row numbers, which carry g and the count
//! finish:  g, first_value(the count), uniform_sample(text, 10)   GROUP BY g
//! ```
//!
//! Each row number is tagged with the call that chose it, and takes part in no other. A query with
//! a seeded call takes one pass, since rows that share a `row_id` are ordered by their values.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, ScalarValue};
use datafusion::functions_aggregate::expr_fn::first_value;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Case, Expr, ExprFunctionExt, ident, lit};

use super::calls::{AggregatePlan, Call, aliased};
use crate::choose::Chooser;
use crate::functions::Function;
use crate::sketch::spec::{Kind, Output};
use crate::strategy::chain::{is_columns, is_row_function};
use crate::strategy::chosen_rows::row_number;
use crate::strategy::inner::InnerPlanner;
use crate::strategy::select::unnested;
use crate::strategy::source::NumberedSource;
use crate::strategy::two_stages::BY_STRATA;

const TAG: &str = "__sample_tag";
const WINNER: &str = "__sample_winner";

/// The list of a group's `keep` row numbers of lowest priority.
fn lowest(keep: usize, seed: u64, weight: Option<&Expr>, conditions: Vec<Expr>) -> Result<Expr> {
    let kind = if weight.is_some() { Kind::Weighted } else { Kind::Uniform };
    let arguments = [row_number()].into_iter().chain(weight.cloned());
    let arguments = arguments.chain([lit(keep as u32), row_number(), lit(seed)]).collect();
    let call = Function::Sample(kind, Output::Values).udaf().call(arguments);
    conjunction(conditions).map_or(Ok(call.clone()), |condition| call.filter(condition).build())
}

fn column_of(aliased: &Expr) -> Expr {
    ident(aliased.schema_name().to_string())
}

/// `exprs` are the aggregate's calls over the table's columns, and `calls` those that are our
/// samples.
pub async fn plan(
    inner: &InnerPlanner,
    source: &NumberedSource<'_>,
    groups: &[Expr],
    exprs: &[Expr],
    calls: Vec<Option<Call>>,
) -> Result<Option<AggregatePlan>> {
    let groups = source.chain.lower_all(groups)?;
    let (mut lists, mut others, mut finishing, mut fetched) = (vec![], vec![], vec![], vec![]);
    let (mut size, mut may_lose_groups) = (0, false);
    for (expr, call) in exprs.iter().zip(calls) {
        let Some(call) = call.filter(|call| call.is_top_k() && call.spec.seed.is_none()) else {
            // Each winner carries a copy of the result, which must be small.
            if !source.type_of(expr).is_ok_and(|own| own.is_primitive() || own == DataType::Boolean)
            {
                return Ok(None);
            }
            let name = format!("__sample_other_{}", others.len());
            others.push(expr.clone().alias(&name));
            finishing.push(first_value(ident(name), vec![]));
            continue;
        };
        // One pass would report a value that fails in any row, and not only in the winners.
        if !is_columns(call.value()) {
            return Ok(None);
        }
        let (weight, conditions) = (call.argument("weight"), call.conditions(source));
        let mut last = call.by_row_numbers();
        last.params.filter = Some(Box::new(ident(TAG).eq(lit(lists.len() as u32))));
        finishing.push(Expr::AggregateFunction(last));
        fetched.extend([call.value()].into_iter().chain(weight).cloned());
        may_lose_groups |= weight.is_some() || !conditions.is_empty();
        size += call.keep();
        lists.push(lowest(call.keep(), call.seed, weight, conditions)?);
    }
    let is_plain = |group: &Expr| is_row_function(group) && !matches!(group, Expr::GroupingSet(_));
    // All the winners' numbers are in memory at once, so their count must be known to be small.
    let most_groups: Option<f64> = groups.iter().map(|group| source.most_values(group)).product();
    let deciding = [&groups[..], &lists, &others].concat();
    let pays = |most: f64| {
        let winners = size as f64 * most;
        source.estimate(&deciding, &fetched, winners).two_stages_pay_for_groups(winners)
    };
    if lists.is_empty()
        || !groups.iter().all(is_plain)
        || !source.can_fetch_listed()
        || !most_groups.is_some_and(pays)
    {
        return Ok(None);
    }
    // A group in which no row can win is still in the result, so one of its rows is fetched for it.
    if may_lose_groups {
        lists.push(lowest(1, 0, None, vec![])?);
    }
    let (groups, lists, blocks) =
        (aliased("group", groups), aliased("list", lists), &source.table.blocks);
    let tags: Vec<_> = (0..lists.len() as u32).map(ScalarValue::from).collect();
    let cases =
        tags.iter().zip(&lists).map(|(tag, own)| (lit(tag.clone()).into(), column_of(own).into()));
    let list = Expr::Case(Case::new(Some(ident(TAG).into()), cases.collect(), None));
    let tags = lit(ScalarValue::List(ScalarValue::new_list_nullable(&tags, &DataType::UInt32)));
    let carried = || groups.iter().chain(&others).map(column_of);

    let chosen = source
        .scan(blocks, Chooser::All)?
        .aggregate(groups.clone(), [&lists[..], &others].concat())?;
    let chosen =
        chosen.project(carried().chain(lists.iter().map(column_of)).chain([tags.alias(TAG)]))?;
    let chosen = unnested(chosen, TAG)?
        .project([list.alias(WINNER), ident(TAG)].into_iter().chain(carried()))?;
    let winners = inner.plan(unnested(chosen, WINNER)?.plan()).await?;
    let rows = source.fetch(blocks, Chooser::Listed, Some(winners))?;
    let plan = rows.aggregate(groups.iter().map(column_of), aliased("call", finishing))?.build()?;
    Ok(Some(AggregatePlan { plan, name: BY_STRATA }))
}
