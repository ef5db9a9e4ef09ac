//! Puts the rows of any strategy in random order.
//!
//! Condition: `shuffle => true`.
//! Cost: the sampled rows are written to temporary files and read back, if they are large. That
//! happens twice for a repeatable order of rows that have no numbers, or may come more than once.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::Result;
use datafusion::functions::core::expr_fn::r#struct;
use datafusion::logical_expr::{Expr, lit};

use super::job::{Job, RowsPlan};
use crate::functions::identity::hash_of;
use crate::operators::fetch::shard_numbers;
use crate::operators::node::Node;
use crate::operators::shuffle::{Shuffle, ShuffleKeys};
use crate::sampler::random::Purpose;
use crate::strategy::chosen_rows::row_number;

/// What gives a row its place. It does not depend on the columns that the query selects.
fn key_of(job: &Job) -> (Expr, ShuffleKeys) {
    let sample = job.sample;
    let is_repeatable = sample.seed.is_some() || sample.default_seed().is_some() || job.read_twice;
    let (identity, keys) = match &sample.row_id {
        _ if !is_repeatable => return (lit(0u64), ShuffleKeys::Fresh),
        Some(row_id) => (
            r#struct([&sample.strata[..], std::slice::from_ref(row_id)].concat()),
            ShuffleKeys::Shared,
        ),
        None if job.needs_numbers && sample.may_repeat_rows() => {
            (row_number(), ShuffleKeys::Shared)
        }
        None if job.needs_numbers => (row_number(), ShuffleKeys::Distinct),
        // The source of units may have no order, but rows that are equal can change places unseen.
        None => (
            r#struct(job.source.schema().columns().into_iter().map(Expr::Column).collect()),
            ShuffleKeys::Shared,
        ),
    };
    (hash_of(identity, Purpose::Shuffle.key(job.seed)), keys)
}

pub async fn plan(job: &mut Job<'_>, schema: &SchemaRef) -> Result<RowsPlan> {
    let ((key, keys), cores) = (key_of(job), job.inner.state.config().target_partitions());
    job.columns.push(Some(key));
    let key = Arc::new(Field::new("__sample_order", DataType::UInt64, true));
    let keyed = Schema::new([schema.fields(), &[key][..]].concat());
    let rows = super::draw(job, &[], Arc::new(keyed)).await?;
    let kept = Arc::new(rows.plan.schema().project(&Vec::from_iter(0..schema.fields().len()))?);
    let inputs = vec![rows.plan.clone(), shard_numbers(&Vec::from_iter(0..cores.max(1) as u64))?];
    Ok(RowsPlan { plan: Node::plan(Shuffle(keys), inputs, kept), ..rows })
}
