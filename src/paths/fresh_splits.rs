//! Warns of a statement that takes only some parts of a split with no seed.
//!
//! Such a split is made anew for each statement, so `train` from one and `test` from the next
//! overlap.

use std::collections::{HashMap, HashSet};

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::logical_expr::{DdlStatement, Expr, LogicalPlan};
use datafusion::sql::sqlparser::tokenizer::Token;

use super::watch::Watch;
use crate::syntax::form::SPLIT_ROWS;
use crate::syntax::node::SampleNode;
use crate::syntax::sample::Method;
use crate::syntax::tokens::Tokens;

/// For each fresh split, how often a statement reads it, and whether it filters by its parts.
type Uses = HashMap<u64, (usize, bool)>;

/// The names of a node's columns that hold the parts of a fresh split, each with that split's
/// clause.
fn part_columns(node: &LogicalPlan, uses: &mut Uses) -> HashSet<(String, u64)> {
    _ = node.apply_subqueries(|subquery| {
        part_columns(subquery, uses);
        Ok(TreeNodeRecursion::Continue)
    });
    let mut parts: HashSet<_> =
        node.inputs().into_iter().flat_map(|input| part_columns(input, uses)).collect();
    let splits_in = |expr: &Expr| -> Vec<u64> {
        let used = expr.column_refs();
        let is_used = |(name, _): &&(String, u64)| used.iter().any(|column| column.name == *name);
        parts.iter().filter(is_used).map(|(_, split)| *split).collect()
    };
    match node {
        LogicalPlan::Filter(_) | LogicalPlan::Join(_) => {
            node.expressions()
                .iter()
                .flat_map(splits_in)
                .for_each(|split| uses.entry(split).or_default().1 = true);
        }
        LogicalPlan::Projection(projection) => {
            let columns = projection.schema.fields().iter().zip(&projection.expr);
            let renamed = columns.flat_map(|(field, expr)| {
                splits_in(expr).into_iter().map(|split| (field.name().clone(), split))
            });
            return renamed.collect();
        }
        _ => {}
    }
    if let Some(SampleNode { clause, sample: Some(sample), .. }) = SampleNode::of(node)
        && sample.method == Method::Split
        && sample.seed.is_none()
        && sample.default_seed().is_none()
    {
        uses.entry(*clause).or_default().0 += 1;
        parts.extend(sample.added_column.clone().map(|name| (name, *clause)));
    }
    parts
}

/// Warns if `plan` filters a fresh split by its parts and reads it only once. A query that spells
/// the split out and only shows its rows is exempt, since nobody would take it for an earlier
/// split.
pub fn warn_of_lone_parts(plan: &LogicalPlan, statement: &Tokens, watch: &Watch) {
    let is_split = |token: &Token| matches!(token, Token::Word(word) if word.value.eq_ignore_ascii_case(SPLIT_ROWS.name));
    let may_be_paired = match plan {
        LogicalPlan::Copy(_) | LogicalPlan::Dml(_) | LogicalPlan::Statement(_) => true,
        LogicalPlan::Ddl(ddl) => matches!(ddl, DdlStatement::CreateMemoryTable(_)),
        LogicalPlan::Explain(_) => false,
        _ => !statement.iter().any(is_split),
    };
    let mut uses = Uses::new();
    if may_be_paired {
        part_columns(plan, &mut uses);
    }
    if uses.values().any(|(reads, is_filtered)| *reads == 1 && *is_filtered) {
        watch.warn(
            "this takes a part of a split that has no seed, which is dealt anew for each statement, in a view too. So its rows can be in another statement's other part. Give split_rows a seed, or write all the parts at once: COPY (<the split>) TO '<folder>/' STORED AS PARQUET PARTITIONED BY (split)".into(),
        );
    }
}
