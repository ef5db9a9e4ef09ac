//! Keeps unique keys from passing through `Unnest`.
//!
//! DataFusion gives an `Unnest` its input's keys, though it repeats their rows. Its optimizer then
//! drops a `DISTINCT`, a sort key, a grouping column or a join that is needed. A schema that we
//! corrected would be computed again, so the keys are hidden behind casts to their own types,
//! which the physical planner removes:
//!
//! ```text
//! Unnest: s                      Unnest: s
//!   Aggregate: by g       =>       Projection: CAST(g AS Int64) AS g, s
//!                                    Aggregate: by g
//! ```

use std::sync::Arc;

use datafusion::arrow::datatypes::FieldRef;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{
    Column, Dependency, FunctionalDependence, FunctionalDependencies, Result,
};
use datafusion::logical_expr::{Aggregate, Cast, Expr, LogicalPlan, Projection, Unnest};

/// How the SQL planner's names for unnested columns begin.
const SQL_UNNESTED: &str = "__unnest_placeholder";

fn is_key(plan: &LogicalPlan, column: usize) -> bool {
    plan.schema().functional_dependencies().iter().any(|key| key.source_indices.contains(&column))
}

/// A `DISTINCT` has no key until the optimizer makes it an aggregate.
fn will_have_keys(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Distinct(_) => true,
        LogicalPlan::Projection(projection) if hides_every_column(projection) => false,
        LogicalPlan::Union(_) | LogicalPlan::Extension(_) => false,
        other => other.inputs().into_iter().any(will_have_keys),
    }
}

fn hides_every_column(projection: &Projection) -> bool {
    let is_cast =
        |expr: &Expr| matches!(expr, Expr::Alias(alias) if matches!(*alias.expr, Expr::Cast(_)));
    projection.expr.iter().all(is_cast)
}

fn same_type(column: Column, field: &FieldRef) -> Expr {
    let value = Box::new(Expr::Column(column.clone()));
    // A cast to a bare type would drop an extension type.
    let cast = match field.extension_type_name() {
        Some(_) => Cast::new_from_field(value, Arc::clone(field)),
        None => Cast::new(value, field.data_type().clone()),
    };
    Expr::Cast(cast).alias_qualified(column.relation, column.name)
}

/// The same columns with no keys, or `None` if there are none to hide.
fn without_keys(plan: &Arc<LogicalPlan>) -> Result<Option<LogicalPlan>> {
    let all = will_have_keys(plan);
    if !all && plan.schema().functional_dependencies().is_empty() {
        return Ok(None);
    }
    let columns = plan.schema().columns().into_iter().zip(plan.schema().fields()).enumerate();
    let columns = columns.map(|(index, (column, field))| match all || is_key(plan, index) {
        true => same_type(column, field),
        false => Expr::Column(column),
    });
    Ok(Some(LogicalPlan::Projection(Projection::try_new(columns.collect(), Arc::clone(plan))?)))
}

fn leaks_keys(plan: &LogicalPlan) -> bool {
    matches!(plan, LogicalPlan::Unnest(unnest) if !unnest.input.schema().functional_dependencies().is_empty())
}

/// Whether `aggregate` relies on keys that leaked through an `Unnest`. `DataFrame::aggregate` also
/// groups by every column that it believes a key determines, and relies on the optimizer to remove
/// them. Those columns cannot be told from the ones that were asked for.
fn counts_on_leaked_keys(aggregate: &Aggregate) -> Result<bool> {
    let schema = aggregate.input.schema();
    let grouped: Vec<_> = aggregate.group_expr.iter().filter_map(Expr::try_as_col).collect();
    let is_grouped =
        |index: &usize| grouped.contains(&&Column::from(schema.qualified_field(*index)));
    Ok(schema.functional_dependencies().iter().any(|key| key.source_indices.iter().all(is_grouped))
        && !grouped.iter().any(|column| column.name.starts_with(SQL_UNNESTED))
        && aggregate.input.exists(|node| Ok(leaks_keys(node)))?)
}

/// The functional dependencies that still hold after unnesting: those among the columns that are
/// only repeated.
fn true_dependencies(unnest: &Unnest) -> FunctionalDependencies {
    let is_repeated =
        |column: &usize| unnest.list_type_columns.iter().all(|(list, _)| list != column);
    let keeps_positions =
        unnest.dependency_indices.iter().copied().eq(0..unnest.schema.fields().len());
    let keys = unnest.input.schema().functional_dependencies().iter();
    let keys = keys.filter(|key| keeps_positions && key.source_indices.iter().all(is_repeated));
    let weaken = |key: &FunctionalDependence| FunctionalDependence {
        target_indices: key.target_indices.iter().copied().filter(is_repeated).collect(),
        ..key.clone().with_mode(Dependency::Multi)
    };
    FunctionalDependencies::new(keys.map(weaken).collect())
}

/// The stage of planning that reads the plan next.
#[derive(Clone, Copy, PartialEq)]
pub enum PlanConsumer {
    /// The SQL planner lets a query select the columns that its `GROUP BY` determines, so it is
    /// told which they are.
    SqlPlanner,
    /// The optimizer is told no dependencies, since it would take them for keys again after the
    /// next aggregate.
    Optimizer,
}

fn hide(plan: LogicalPlan, reader: PlanConsumer) -> Result<Transformed<LogicalPlan>> {
    if let LogicalPlan::Aggregate(aggregate) = &plan
        && reader == PlanConsumer::Optimizer
        && counts_on_leaked_keys(aggregate)?
    {
        let hidden = without_keys(&Arc::new(plan.clone()))?;
        return Ok(hidden.map_or(Transformed::no(plan), Transformed::yes));
    }
    if !plan.exists(|node| Ok(matches!(node, LogicalPlan::Unnest(_))))? {
        return Ok(Transformed::no(plan));
    }
    let plan = plan.map_children(|input| hide(input, reader)).data()?.recompute_schema()?;
    let LogicalPlan::Unnest(unnest) = &plan else { return Ok(Transformed::yes(plan)) };
    let Some(input) = without_keys(&unnest.input)? else { return Ok(Transformed::yes(plan)) };
    let mut hidden =
        Unnest::try_new(Arc::new(input), unnest.exec_columns.clone(), unnest.options.clone())?;
    if reader == PlanConsumer::SqlPlanner {
        let schema = hidden.schema.as_ref().clone();
        hidden.schema = Arc::new(schema.with_functional_dependencies(true_dependencies(unnest))?);
    }
    Ok(Transformed::yes(LogicalPlan::Unnest(hidden)))
}

/// Hides the keys under each `Unnest` of a plan, and of its subqueries.
pub fn hide_keys(plan: LogicalPlan, reader: PlanConsumer) -> Result<LogicalPlan> {
    let plan = plan.transform_up_with_subqueries(|node| match node {
        LogicalPlan::Subquery(_) => node.map_children(|query| hide(query, reader)),
        other => Ok(Transformed::no(other)),
    });
    hide(plan.data()?, reader).data()
}
