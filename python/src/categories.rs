//! The categories of dictionary columns.
//!
//! A query gives a dictionary the values that it met, in the order that it met them. For an ordered
//! column that changes what `<` means. So a result gets its source's dictionary back, and where
//! that is not known, it is no longer marked as ordered.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, UInt64Array, make_array};
use arrow::compute::{cast, filter, is_not_null, take};
use arrow::datatypes::{Field, FieldRef, Schema, SchemaRef};
use arrow::row::{RowConverter, SortField};
use datafusion::common::Result;
use datafusion_sampling::paths::map_child_fields;

use crate::batches::batch_of;

/// The categories of one column, as far as its source's dictionaries have shown them.
#[derive(Clone, Debug, Default)]
pub enum Categories {
    #[default]
    Unseen,
    /// Every dictionary is a subsequence of this one.
    Known(ArrayRef),
    Unknown,
}

/// A hash index from a dictionary's values to their keys.
struct DictionaryIndex {
    dictionary: ArrayRef,
    converter: RowConverter,
    keys: HashMap<Box<[u8]>, u64>,
}

impl DictionaryIndex {
    fn new(dictionary: &ArrayRef) -> Result<Self> {
        let converter = RowConverter::new(vec![SortField::new(dictionary.data_type().clone())])?;
        let rows = converter.convert_columns(&[Arc::clone(dictionary)])?;
        let keys = rows.iter().map(|row| row.data().into()).zip(0..).collect();
        Ok(Self { dictionary: Arc::clone(dictionary), converter, keys })
    }

    /// The key of each of `values`, or NULL for one that the dictionary lacks.
    fn keys_of(&self, values: &ArrayRef) -> Result<UInt64Array> {
        let rows = self.converter.convert_columns(&[cast(values, self.dictionary.data_type())?])?;
        Ok(rows.iter().map(|row| self.keys.get(row.data()).copied()).collect())
    }

    /// `column` encoded with this dictionary. `None` if the dictionary lacks one of the column's
    /// values, or is too large for the column's key type.
    fn encode(&self, column: &ArrayRef) -> Result<Option<ArrayRef>> {
        let own = column.as_any_dictionary();
        if is_same(own.values(), &self.dictionary) {
            return Ok(Some(Arc::clone(column)));
        }
        let keys = take(&self.keys_of(own.values())?, own.keys(), None)?;
        let keys = cast(&keys, own.keys().data_type())?;
        if keys.null_count() != column.logical_null_count() {
            return Ok(None);
        }
        let encoded = keys.to_data().into_builder().data_type(column.data_type().clone());
        Ok(Some(make_array(encoded.child_data(vec![self.dictionary.to_data()]).build()?)))
    }
}

fn is_same(left: &ArrayRef, right: &ArrayRef) -> bool {
    left.to_data().ptr_eq(&right.to_data()) || left == right
}

fn is_subsequence(part: &ArrayRef, whole: &ArrayRef) -> Result<bool> {
    let keys = DictionaryIndex::new(whole)?.keys_of(part)?;
    Ok(keys.null_count() == 0 && keys.values().is_sorted())
}

/// Takes NULL out of a dictionary's values. A sample puts it there, and pandas and pyarrow refuse
/// it.
fn without_null_category(column: &ArrayRef) -> Result<ArrayRef> {
    let values = column.as_any_dictionary_opt().map(|dictionary| dictionary.values());
    let Some(values) = values.filter(|values| values.null_count() > 0) else {
        return Ok(Arc::clone(column));
    };
    let encoded = DictionaryIndex::new(&filter(values, &is_not_null(values)?)?)?.encode(column)?;
    Ok(encoded.unwrap_or_else(|| Arc::clone(column)))
}

impl Categories {
    /// The categories of one dictionary column.
    pub fn of(column: &dyn Array) -> Self {
        let dictionary = column.as_any_dictionary_opt();
        dictionary.map_or(Self::Unknown, |column| Self::Known(Arc::clone(column.values())))
    }

    /// Takes in what another part of the source has shown.
    pub fn merge(&mut self, other: Self) {
        *self = match (std::mem::take(self), other) {
            (Self::Unseen, only) | (only, Self::Unseen) => only,
            (Self::Known(own), Self::Known(other)) => {
                let (shorter, longer) =
                    if other.len() > own.len() { (own, other) } else { (other, own) };
                let agrees = is_same(&shorter, &longer)
                    || is_subsequence(&shorter, &longer).unwrap_or(false);
                if agrees { Self::Known(longer) } else { Self::Unknown }
            }
            _ => Self::Unknown,
        };
    }

    /// One column of each batch, with these categories as its dictionary.
    fn encode(&self, batches: &[RecordBatch], index: usize) -> Result<Option<Vec<ArrayRef>>> {
        let (Self::Known(values), Some(first)) = (self, batches.first()) else { return Ok(None) };
        let Some(like) = first.column(index).as_any_dictionary_opt() else { return Ok(None) };
        let lookup = DictionaryIndex::new(&cast(values, like.values().data_type())?)?;
        batches.iter().map(|batch| lookup.encode(batch.column(index))).collect()
    }
}

/// The categories that the batches of a stream have shown, by column.
#[derive(Debug, Default)]
pub struct SeenCategories(HashMap<usize, Categories>);

impl SeenCategories {
    /// Looks at the columns of `batch` whose categories matter, by the stream's `schema`.
    pub fn observe(&mut self, schema: &Schema, batch: &RecordBatch) {
        let is_from_pandas = schema.metadata().contains_key("pandas");
        for (index, (field, column)) in schema.fields().iter().zip(batch.columns()).enumerate() {
            if has_categories(field, is_from_pandas) {
                self.0.entry(index).or_default().merge(Categories::of(column));
            }
        }
    }

    pub fn get(&self, column: usize) -> Categories {
        self.0.get(&column).cloned().unwrap_or_default()
    }
}

/// Whether a column's dictionary is part of its type, rather than just a way to store it.
pub fn has_categories(field: &Field, is_from_pandas: bool) -> bool {
    // Early versions of Polars mark an enum only with this metadata.
    let is_enum = field.metadata().contains_key("POLARS.CATEGORICAL_TYPE");
    field.dict_is_ordered().is_some_and(|is_ordered| is_ordered || is_enum || is_from_pandas)
}

/// `field` with no dictionary in it marked as ordered.
fn unordered(field: &FieldRef) -> FieldRef {
    let data_type = map_child_fields(field.data_type(), unordered);
    Arc::new(Field::clone(field).with_data_type(data_type).with_dict_is_ordered(false))
}

/// A schema for Parquet, whose writer makes dictionaries of its own in the order of the rows.
pub fn without_order(schema: &Schema) -> SchemaRef {
    let fields: Vec<_> = schema.fields().iter().map(unordered).collect();
    Arc::new(Schema::new_with_metadata(fields, schema.metadata().clone()))
}

/// Gives each column of `batches` its categories, and returns their new schema.
pub fn restore(
    schema: &Schema,
    batches: &mut [RecordBatch],
    categories_of: impl Fn(usize) -> Categories,
) -> Result<SchemaRef> {
    let mut columns: Vec<_> = batches.iter().map(|batch| batch.columns().to_vec()).collect();
    let mut fields = vec![];
    for (index, field) in schema.fields().iter().enumerate() {
        let encoded = categories_of(index).encode(batches, index)?;
        fields.push(if encoded.is_some() { Arc::clone(field) } else { unordered(field) });
        for (columns, column) in columns.iter_mut().zip(encoded.into_iter().flatten()) {
            columns[index] = column;
        }
    }
    let schema = Arc::new(Schema::new_with_metadata(fields, schema.metadata().clone()));
    for (batch, columns) in batches.iter_mut().zip(columns) {
        let columns = columns.iter().map(without_null_category).collect::<Result<_>>()?;
        *batch = batch_of(&schema, columns, batch.num_rows())?;
    }
    Ok(schema)
}
