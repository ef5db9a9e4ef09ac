//! Gives rows the types that the Parquet writer stores correctly.
//!
//! The writer makes dictionaries of its own, in the order of the rows, and would still mark them as
//! ordered. It also panics on a dictionary of views, which is what Polars' categories are.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, FieldRef};
use datafusion::common::{Column, Result};
use datafusion::logical_expr::{Expr, LogicalPlan, Projection, cast, when};

use crate::columns::layout::map_child_fields;

fn writable_field(field: &FieldRef) -> FieldRef {
    Arc::new(field.as_ref().clone().with_data_type(writable_type(field.data_type())))
}

fn writable_type(data_type: &DataType) -> DataType {
    use DataType::*;
    match data_type {
        Dictionary(keys, values) if **values == Utf8View => Dictionary(keys.clone(), Utf8.into()),
        Dictionary(keys, values) if **values == BinaryView => {
            Dictionary(keys.clone(), Binary.into())
        }
        other => map_child_fields(other, writable_field),
    }
}

/// A plan of the same rows, in types that the writer can store. A plan that needs no change is
/// returned as it is.
pub fn for_parquet(plan: LogicalPlan) -> Result<LogicalPlan> {
    let is_ordered = |field: &FieldRef| field.dict_is_ordered() == Some(true);
    let needs_cast = |field: &FieldRef| writable_type(field.data_type()) != *field.data_type();
    if !plan.schema().fields().iter().any(|field| is_ordered(field) || needs_cast(field)) {
        return Ok(plan);
    }
    let columns = plan.schema().iter().map(|(table, field)| {
        let mut column = Expr::Column(Column::new(table.cloned(), field.name()));
        if needs_cast(field) {
            column = cast(column, writable_type(field.data_type()));
        }
        // A cast keeps the mark of order, and a `CASE` does not.
        if is_ordered(field) {
            column = when(column.clone().is_not_null(), column).end()?;
        }
        Ok(column.alias_qualified(table.cloned(), field.name()))
    });
    Projection::try_new(columns.collect::<Result<_>>()?, Arc::new(plan))
        .map(LogicalPlan::Projection)
}
