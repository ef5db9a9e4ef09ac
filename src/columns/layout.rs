//! Changing how values are laid out without changing the values.

use std::sync::Arc;

use datafusion::arrow::array::*;
use datafusion::arrow::buffer::{NullBuffer, OffsetBuffer};
use datafusion::arrow::compute::{CastOptions, cast_with_options, take};
use datafusion::arrow::datatypes::*;
use datafusion::arrow::row::{RowConverter, SortField};
use datafusion::common::{Result, exec_datafusion_err};
use hashbrown::HashMap;

/// The type that holds the same values and shares no buffer with the array they were taken from.
pub fn plain_type(data_type: &DataType) -> DataType {
    use DataType::*;
    let plain = |field: &FieldRef| {
        Arc::new(field.as_ref().clone().with_data_type(plain_type(field.data_type())))
    };
    match data_type {
        Dictionary(_, values) => plain_type(values),
        RunEndEncoded(_, values) => plain_type(values.data_type()),
        Utf8View => LargeUtf8,
        BinaryView => LargeBinary,
        List(item) | ListView(item) => List(plain(item)),
        LargeList(item) | LargeListView(item) => LargeList(plain(item)),
        FixedSizeList(item, width) => FixedSizeList(plain(item), *width),
        Map(entries, sorted) => Map(plain(entries), *sorted),
        Struct(fields) => Struct(fields.iter().map(plain).collect()),
        Union(fields, mode) => {
            Union(fields.iter().map(|(id, field)| (id, plain(field))).collect(), *mode)
        }
        other => other.clone(),
    }
}

/// The type with `change` applied to the item of a list, the entries of a map, or each field of a
/// struct. Any other type is returned as it is, a union and a run-end encoded type too.
///
/// This goes one level down. To reach every level, `change` calls it again.
pub fn map_child_fields(data_type: &DataType, change: impl Fn(&FieldRef) -> FieldRef) -> DataType {
    use DataType::*;
    match data_type {
        List(item) => List(change(item)),
        LargeList(item) => LargeList(change(item)),
        ListView(item) => ListView(change(item)),
        LargeListView(item) => LargeListView(change(item)),
        FixedSizeList(item, width) => FixedSizeList(change(item), *width),
        Map(entries, is_sorted) => Map(change(entries), *is_sorted),
        Struct(fields) => Struct(fields.iter().map(change).collect()),
        other => other.clone(),
    }
}

/// The type of a dictionary's or a run's values, or else the type itself.
pub fn decoded_type(data_type: &DataType) -> &DataType {
    match data_type {
        DataType::Dictionary(_, values) => decoded_type(values),
        DataType::RunEndEncoded(_, values) => decoded_type(values.data_type()),
        other => other,
    }
}

/// Whether equal values of this type have equal bits. Floats have two zeros and many NaNs, and
/// nested types may hold floats.
pub fn has_one_spelling(data_type: &DataType) -> bool {
    !decoded_type(data_type).is_floating() && !decoded_type(data_type).is_nested()
}

pub fn decode(array: &dyn Array) -> Result<ArrayRef> {
    convert(array, decoded_type(array.data_type()))
}

/// A cast that fails rather than make a NULL, and that reaches inside every nested type.
pub fn convert(array: &dyn Array, target: &DataType) -> Result<ArrayRef> {
    use DataType::*;
    let cast = |array: &dyn Array, target: &DataType| -> Result<ArrayRef> {
        Ok(cast_with_options(array, target, &CastOptions { safe: false, ..Default::default() })?)
    };
    let children = |types: Vec<&DataType>| -> Result<ArrayRef> {
        let data = array.to_data();
        let convert_child = |(child, target): (&ArrayData, _)| {
            Ok(convert(&make_array(child.clone()), target)?.to_data())
        };
        let children =
            data.child_data().iter().zip(types).map(convert_child).collect::<Result<_>>()?;
        Ok(make_array(data.into_builder().data_type(target.clone()).child_data(children).build()?))
    };
    match (array.data_type(), target) {
        (source, _) if source == target => Ok(array.slice(0, array.len())),
        (Dictionary(..), _) => {
            let dictionary = array.as_any_dictionary();
            convert(&take(dictionary.values(), dictionary.keys(), None)?, target)
        }
        (RunEndEncoded(_, values), _) => convert(&cast(array, values.data_type())?, target),
        (ListView(item), _) => convert(&cast(array, &List(Arc::clone(item)))?, target),
        (LargeListView(item), _) => convert(&cast(array, &LargeList(Arc::clone(item)))?, target),
        (_, Dictionary(key, values)) => encode_dictionary(&convert(array, values)?, key, target),
        (_, RunEndEncoded(ends, values)) => {
            let ends =
                cast(&Int64Array::from_iter_values(1..=array.len() as i64), ends.data_type())?;
            let children = vec![ends.to_data(), convert(array, values.data_type())?.to_data()];
            Ok(make_array(
                ArrayData::builder(target.clone()).len(array.len()).child_data(children).build()?,
            ))
        }
        (_, ListView(item)) => cast(&convert(array, &List(Arc::clone(item)))?, target),
        (_, LargeListView(item)) => cast(&convert(array, &LargeList(Arc::clone(item)))?, target),
        (List(_), List(item))
        | (LargeList(_), LargeList(item))
        | (FixedSizeList(..), FixedSizeList(item, _))
        | (Map(..), Map(item, _)) => children(vec![item.data_type()]),
        (Struct(_), Struct(fields)) => {
            children(fields.iter().map(|field| field.data_type()).collect())
        }
        (Union(..), Union(fields, _)) => {
            children(fields.iter().map(|(_, field)| field.data_type()).collect())
        }
        _ => cast(array, target),
    }
}

fn encode_dictionary(
    values: &dyn Array,
    key_type: &DataType,
    target: &DataType,
) -> Result<ArrayRef> {
    let converter = RowConverter::new(vec![SortField::new(values.data_type().clone())])?;
    let (rows, mut key_of) =
        (converter.convert_columns(&[values.slice(0, values.len())])?, HashMap::new());
    let mut first_rows = vec![];
    let mut keys = Vec::with_capacity(values.len());
    for (row, value) in rows.iter().enumerate() {
        keys.push(*key_of.entry(value).or_insert_with(|| {
            first_rows.push(row as u64);
            first_rows.len() as u64 - 1
        }));
    }
    let keys = convert(&UInt64Array::new(keys.into(), values.logical_nulls()), key_type).map_err(
        |_| {
            exec_datafusion_err!(
                "the sample holds {} different values, too many for {target}: cast the value to {}",
                first_rows.len(),
                values.data_type()
            )
        },
    )?;
    let values = take(values, &UInt64Array::from(first_rows), None)?;
    let data =
        keys.to_data().into_builder().data_type(target.clone()).child_data(vec![values.to_data()]);
    Ok(make_array(data.build()?))
}

/// Gives 0.0 and NaN one bit pattern each, so that it does not matter which pattern a sample met
/// first.
pub fn canonical_floats(array: &ArrayRef) -> Result<ArrayRef> {
    if !decoded_type(array.data_type()).is_floating() {
        return Ok(Arc::clone(array));
    }
    let floats = convert(array, &DataType::Float64)?;
    let canonical = |value: f64| if value.is_nan() { f64::NAN } else { value + 0.0 };
    convert(
        &floats.as_primitive::<Float64Type>().unary::<_, Float64Type>(canonical),
        decoded_type(array.data_type()),
    )
}

pub fn list_type(item: DataType) -> DataType {
    DataType::new_list(item, true)
}

/// Refuses more items than a list column can hold, before they are gathered.
pub fn check_list_items(items: usize) -> Result<()> {
    let too_many = |_| {
        exec_datafusion_err!(
            "the samples hold {items} values in all, over the limit of {}: use a smaller size or fewer groups",
            i32::MAX
        )
    };
    i32::try_from(items).map(drop).map_err(too_many)
}

/// Cuts `items` into lists of these lengths.
pub fn lists(
    items: ArrayRef,
    lengths: impl IntoIterator<Item = usize>,
    nulls: Option<NullBuffer>,
) -> Result<ArrayRef> {
    check_list_items(items.len())?;
    let field = Arc::new(Field::new_list_field(items.data_type().clone(), true));
    let nulls = nulls.filter(|nulls| nulls.null_count() > 0);
    Ok(Arc::new(ListArray::try_new(field, OffsetBuffer::from_lengths(lengths), items, nulls)?))
}

/// A struct of nullable fields.
pub fn structs(columns: Vec<(&str, ArrayRef)>, nulls: Option<NullBuffer>) -> Result<ArrayRef> {
    let fields =
        nullable_fields(columns.iter().map(|(name, column)| (*name, column.data_type().clone())));
    let columns = columns.into_iter().map(|(_, column)| column).collect();
    Ok(Arc::new(StructArray::try_new(fields, columns, nulls)?))
}

pub fn nullable_fields<'a>(fields: impl IntoIterator<Item = (&'a str, DataType)>) -> Fields {
    fields.into_iter().map(|(name, data_type)| Field::new(name, data_type, true)).collect()
}

/// These rows of `array`, in its [`plain_type`] and so in buffers that hold nothing else.
pub fn take_plain(array: &dyn Array, rows: &dyn Array) -> Result<ArrayRef> {
    convert(&take(array, rows, None)?, &plain_type(array.data_type()))
}

/// Like [`take_plain`], in the array's own type.
pub fn copy_rows(array: &dyn Array, rows: &dyn Array) -> Result<ArrayRef> {
    convert(&take_plain(array, rows)?, array.data_type())
}

/// Like `take`, but a few rows of a view or dictionary array do not keep whole pages alive.
pub fn take_rows(column: &ArrayRef, rows: &UInt32Array) -> Result<ArrayRef> {
    if rows.len() * 4 < column.len() {
        copy_rows(column, rows)
    } else {
        Ok(take(column, rows, None)?)
    }
}
