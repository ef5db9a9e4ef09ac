//! Reads a nested column whose structs have gained or lost fields since its file was written.
//!
//! DataFusion's cast takes the fields of a struct within a map by their positions, and refuses a
//! struct that has none of its old fields left.

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, ListArray, MapArray, StructArray, new_null_array,
};
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::{DataType, FieldRef, SchemaRef};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Result, exec_err};
use datafusion::logical_expr::{ColumnarValue, Volatility, create_udf};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{PhysicalExpr, ScalarFunctionExpr};
use datafusion::physical_expr_adapter::{
    DefaultPhysicalExprAdapter, PhysicalExprAdapter, PhysicalExprAdapterFactory,
};

/// `array` in the type `wanted`, with the fields of its structs found by name, or else NULL.
fn conformed(array: &ArrayRef, wanted: &DataType) -> Result<ArrayRef> {
    let nulls = array.nulls().cloned();
    Ok(match (array.data_type(), wanted) {
        (DataType::Struct(_), DataType::Struct(fields)) => {
            let child = |field: &FieldRef| match array.as_struct().column_by_name(field.name()) {
                Some(own) => conformed(own, field.data_type()),
                None => Ok(new_null_array(field.data_type(), array.len())),
            };
            let children = fields.iter().map(child).collect::<Result<_>>()?;
            Arc::new(StructArray::try_new_with_length(
                fields.clone(),
                children,
                nulls,
                array.len(),
            )?)
        }
        (DataType::List(_), DataType::List(item)) => {
            let list = array.as_list::<i32>();
            let items = conformed(list.values(), item.data_type())?;
            Arc::new(ListArray::try_new(Arc::clone(item), list.offsets().clone(), items, nulls)?)
        }
        (DataType::Map(..), DataType::Map(entry, is_sorted)) => {
            let (map, DataType::Struct(pair)) = (array.as_map(), entry.data_type()) else {
                return exec_err!("a map's entries are {entry}, but must be a struct");
            };
            let columns = map.entries().columns().iter().zip(pair);
            let columns = columns.map(|(own, field)| conformed(own, field.data_type()));
            let entries =
                StructArray::try_new(pair.clone(), columns.collect::<Result<_>>()?, None)?;
            let offsets = map.offsets().clone();
            Arc::new(MapArray::try_new(Arc::clone(entry), offsets, entries, nulls, *is_sorted)?)
        }
        _ => cast_with_options(array, wanted, &CastOptions { safe: false, ..Default::default() })?,
    })
}

/// The adapter of a scan that reads nested columns by name.
#[derive(Debug)]
pub struct NestedByName;

#[derive(Debug)]
struct Adapter {
    table: SchemaRef,
    file: SchemaRef,
}

impl PhysicalExprAdapterFactory for NestedByName {
    fn create(&self, table: SchemaRef, file: SchemaRef) -> Result<Arc<dyn PhysicalExprAdapter>> {
        Ok(Arc::new(Adapter { table, file }))
    }
}

impl Adapter {
    fn nested(&self, name: &str) -> Option<Arc<dyn PhysicalExpr>> {
        let ((_, wanted), (at, stored)) =
            (self.table.fields().find(name)?, self.file.fields().find(name)?);
        let data_type = Some(wanted.data_type().clone()).filter(DataType::is_nested)?;
        let (arguments, result) = (vec![stored.data_type().clone()], data_type.clone());
        let conform = move |given: &[ColumnarValue]| {
            Ok(conformed(&ColumnarValue::values_to_arrays(given)?[0], &data_type)?.into())
        };
        let function =
            create_udf("by_name", arguments, result, Volatility::Immutable, Arc::new(conform));
        let column = vec![Arc::new(Column::new(name, at)) as _];
        let (function, field) = (Arc::new(function), Arc::clone(wanted));
        Some(Arc::new(ScalarFunctionExpr::new("by_name", function, column, field, Arc::default())))
    }
}

impl PhysicalExprAdapter for Adapter {
    fn rewrite(&self, expr: Arc<dyn PhysicalExpr>) -> Result<Arc<dyn PhysicalExpr>> {
        let usual =
            DefaultPhysicalExprAdapter::new(Arc::clone(&self.table), Arc::clone(&self.file));
        let adapted = expr.transform_up(|expr| {
            let Some(column) = expr.downcast_ref::<Column>() else {
                return Ok(Transformed::no(expr));
            };
            self.nested(column.name()).map_or_else(|| usual.rewrite(expr), Ok).map(Transformed::yes)
        });
        adapted.data()
    }
}
