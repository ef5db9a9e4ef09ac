//! Follows each column of a result back to the tables that hold it, for what a query does not carry
//! along: its categories, and the metadata that tells pandas its type.

use std::collections::hash_map::{Entry, HashMap};
use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::{Column, DFSchema, Result};
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::prelude::SessionContext;

use crate::categories::{Categories, has_categories};
use crate::stored::TableMetadata;

/// The categories and the pandas metadata of a result's column, known if its values are those of a
/// table's column.
#[derive(Default)]
pub struct ColumnOrigin {
    pub categories: Categories,
    /// Whether the categories are ordered. A projection drops that mark.
    pub is_ordered: bool,
    /// The column's name in its table, and that table's pandas metadata.
    pub pandas: Option<(String, Arc<str>)>,
}

type TableColumn = (Arc<dyn TableProvider>, usize);

/// The index of `column`. Trying `likely` first keeps the time for a wide table from being
/// quadratic in its columns.
fn index_in(schema: &DFSchema, column: &Column, likely: usize) -> Option<usize> {
    if likely < schema.fields().len() && Column::from(schema.qualified_field(likely)) == *column {
        return Some(likely);
    }
    schema.maybe_index_of_column(column)
}

/// The table columns whose values `plan` passes on unchanged as its column `index`. There is one,
/// or several under a union.
fn trace(plan: &LogicalPlan, index: usize) -> Option<Vec<TableColumn>> {
    let (qualifier, field) = plan.schema().qualified_field(index);
    let in_inputs = |column: &Column| {
        plan.inputs().into_iter().find_map(|input| {
            let index = index_in(input.schema(), column, index)?;
            (input.schema().field(index).data_type() == field.data_type()).then_some((input, index))
        })
    };
    let (input, index) = match plan {
        LogicalPlan::TableScan(scan) => {
            let index = scan.projection.as_ref().map_or(index, |columns| columns[index]);
            return Some(vec![(source_as_provider(&scan.source).ok()?, index)]);
        }
        LogicalPlan::Union(union) => {
            let sides = union.inputs.iter().map(|input| trace(input, index));
            return Some(sides.collect::<Option<Vec<_>>>()?.concat());
        }
        LogicalPlan::SubqueryAlias(alias) => (&*alias.input, index),
        LogicalPlan::Projection(projection) => {
            let mut expr = projection.expr.get(index)?;
            while let Expr::Alias(alias) = expr {
                expr = &alias.expr;
            }
            in_inputs(expr.try_as_col()?)?
        }
        _ => in_inputs(&Column::from((qualifier, field)))?,
    };
    trace(input, index)
}

/// The origin of each column of a `plan` that has run.
pub async fn origins(ctx: &SessionContext, plan: &LogicalPlan) -> Result<Vec<ColumnOrigin>> {
    let (mut tables, mut origins) = (HashMap::<usize, TableMetadata>::new(), vec![]);
    for index in 0..plan.schema().fields().len() {
        let mut origin = ColumnOrigin::default();
        for (side, (table, column)) in trace(plan, index).into_iter().flatten().enumerate() {
            let address = Arc::as_ptr(&table).cast::<()>() as usize;
            let stored = match tables.entry(address) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(new) => new.insert(TableMetadata::of(ctx, Arc::clone(&table)).await?),
            };
            let field = Arc::clone(&table.schema().fields()[column]);
            origin.categories.merge(match has_categories(&field, stored.pandas.is_some()) {
                true => stored.categories(ctx, column).await?,
                false => Categories::Unknown,
            });
            origin.is_ordered =
                field.dict_is_ordered() == Some(true) && (side == 0 || origin.is_ordered);
            let pandas = stored.pandas.clone().map(|metadata| (field.name().clone(), metadata));
            origin.pandas = pandas.filter(|own| side == 0 || origin.pandas.as_ref() == Some(own));
        }
        origins.push(origin);
    }
    Ok(origins)
}
