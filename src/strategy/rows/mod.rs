//! Picks the strategy for a sample of rows. The first that suits is taken:
//!
//! | strategy | for |
//! | --- | --- |
//! | [`spooled`] | units of a source that may change, and samples of a recursive query's last round |
//! | [`coin`] | `BERNOULLI` and `SYSTEM` |
//! | [`quota`] | `split_rows`, `fraction`, `total`, `budget`, `proportional`, and a size for each stratum |
//! | [`units`] | a size, with `unit` |
//! | [`sized`] | a size: by count, by priority or by strata, and else in [`one_pass`] |
//!
//! Whichever it is, a [`design`] column and a [`shuffle`] are added on top.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::Expr;
use futures::FutureExt;
use futures::future::BoxFuture;

use crate::functions::Aggregate;
use crate::functions::calls::parts;
use crate::operators::node::{Node, Plan};
use crate::operators::sample::SampleTop;
use crate::syntax::sample::Amount;

mod coin;
mod design;
mod job;
mod one_pass;
mod quota;
mod shuffle;
mod sized;
pub(crate) mod spooled;
mod units;

use job::RowsPlan;
pub use job::{Job, is_nonrandom};

/// The clause that a bad weight or `row_id` is reported under, unless the source has sampling
/// aggregates of the user's own, which name themselves.
fn blamed(job: &Job) -> Result<Option<String>> {
    let is_ours =
        |expr: &Expr| Ok(parts(expr).is_some_and(|(udaf, _)| Aggregate::of(udaf).is_some()));
    let mut has_calls = false;
    job.source.apply_with_subqueries(|node| {
        has_calls |= node.expressions().iter().any(|expr| expr.exists(is_ours).unwrap_or(true));
        Ok(TreeNodeRecursion::Continue)
    })?;
    let has_options = job.sample.weight.is_some() || job.sample.row_id.is_some();
    Ok((has_options && !has_calls).then(|| job.sample.clause().into()))
}

/// Samples nest, so their futures are boxed. Otherwise a deep query would overflow the stack.
type Planning<'a> = BoxFuture<'a, Result<RowsPlan>>;

fn strategy<'a>(job: &'a Job, amount: Amount, afterwards: &'a [Expr]) -> Planning<'a> {
    match (amount, &job.sample.unit) {
        (Amount::Share { chance, block_rows }, _) => {
            coin::plan(job, chance, block_rows, afterwards).boxed()
        }
        (Amount::Quota(quota), _) => quota::plan(job, quota).boxed(),
        (Amount::Rows(size), Some(unit)) => units::plan(job, size, unit).boxed(),
        (Amount::Rows(size), None) => sized::plan(job, size).boxed(),
    }
}

/// The rows, with the job's columns.
fn draw<'a>(job: &'a mut Job, afterwards: &'a [Expr], schema: SchemaRef) -> Planning<'a> {
    Box::pin(async move {
        let amount = job.sample.amount()?;
        if spooled::is_needed(job, &amount).await? {
            return spooled::plan(job, schema).await;
        }
        let wanted = job.sample.design_column.as_ref().map(|_| design::Wanted::set_aside(job));
        let rows = strategy(job, amount, afterwards).await?;
        match wanted {
            Some(wanted) => wanted.restore(job, rows),
            None => Ok(rows),
        }
    })
}

/// `afterwards` are filters over the source that the query applies to the sample.
pub async fn plan(job: &mut Job<'_>, afterwards: &[Expr], schema: SchemaRef) -> Result<Plan> {
    let (sample, blamed) = (job.sample, blamed(job)?);
    let expected_rows = match sample.amount()? {
        Amount::Rows(size) if sample.strata.is_empty() && sample.unit.is_none() => Some(size),
        _ => None,
    };
    let RowsPlan { plan, name, coin, .. } = match sample.is_shuffled {
        true => shuffle::plan(job, &schema).await?,
        false => draw(job, afterwards, Arc::clone(&schema)).await?,
    };
    let top = SampleTop {
        sample: sample.to_string(),
        strategy: name.into(),
        expected_rows,
        coin,
        blamed,
    };
    Ok(Node::plan(top, vec![plan], schema))
}
