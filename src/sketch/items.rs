//! Kept rows as an Arrow column: `List<Struct{priority, value [, weight | time]}>`.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::*;
use datafusion::arrow::buffer::{NullBuffer, OffsetBuffer, ScalarBuffer};
use datafusion::arrow::datatypes::*;
use datafusion::common::{Result, exec_datafusion_err};

use super::candidate::Candidate;
use super::spec::Detail;
use crate::columns::layout::{
    check_list_items, convert, list_type, lists, nullable_fields, structs,
};
use crate::columns::numbers::{Live, skip_nulls};

impl Detail {
    pub fn field(self) -> (&'static str, DataType) {
        match self {
            Self::Weight => ("weight", DataType::Float64),
            Self::Time => ("time", DataType::Int64),
        }
    }
}

pub fn items_type(value: DataType, detail: Option<Detail>) -> DataType {
    let fields = [("priority", DataType::UInt64), ("value", value)];
    list_type(DataType::Struct(nullable_fields(
        fields.into_iter().chain(detail.map(Detail::field)),
    )))
}

/// The items of a list column of any flavour.
pub fn item_type(list: &DataType) -> Option<&DataType> {
    use DataType::*;
    match list {
        List(item)
        | LargeList(item)
        | ListView(item)
        | LargeListView(item)
        | FixedSizeList(item, _) => Some(item.data_type()),
        _ => None,
    }
}

/// A list column's offsets from 0, and just the items that they span.
pub fn flatten(list: &dyn Array) -> Result<(OffsetBuffer<i32>, ArrayRef)> {
    let not_a_list = || exec_datafusion_err!("expected a list, but found {}", list.data_type());
    let list = match list.data_type() {
        DataType::List(_) => list.slice(0, list.len()),
        other => convert(list, &list_type(item_type(other).ok_or_else(not_a_list)?.clone()))?,
    };
    let list = list.as_list::<i32>();
    let (first, end) = (list.offsets()[0], list.offsets()[list.len()]);
    Ok((
        OffsetBuffer::from_lengths(list.offsets().lengths()),
        list.values().slice(first as usize, (end - first) as usize),
    ))
}

/// A field of a struct column.
pub fn field<'a>(structs: &'a dyn Array, name: &str) -> Result<&'a ArrayRef> {
    let column = structs.as_struct_opt().and_then(|structs| structs.column_by_name(name));
    column.ok_or_else(|| exec_datafusion_err!("the state is damaged: it has no field '{name}'"))
}

/// A field of a struct column, in the type that it had before storage changed it.
pub fn field_as(structs: &dyn Array, name: &str, data_type: &DataType) -> Result<ArrayRef> {
    convert(field(structs, name)?, data_type).map_err(|cause| {
        exec_datafusion_err!(
            "the state is damaged: its '{name}' is not {data_type}: {}",
            cause.message()
        )
    })
}

/// A column of lists of kept rows, flattened into their keys, details and values.
#[derive(Clone, Debug)]
pub struct Items {
    offsets: OffsetBuffer<i32>,
    pub keys: ScalarBuffer<u64>,
    /// The bits of each weight or time. Empty if there are none.
    pub details: ScalarBuffer<u64>,
    pub values: ArrayRef,
    /// The items with no NULL in them.
    pub whole: Live,
}

impl Items {
    pub fn new(
        lengths: Vec<usize>,
        keys: Vec<u64>,
        details: Vec<u64>,
        values: ArrayRef,
    ) -> Result<Self> {
        check_list_items(keys.len())?;
        let offsets = OffsetBuffer::from_lengths(lengths);
        Ok(Self { offsets, keys: keys.into(), details: details.into(), values, whole: None })
    }

    pub fn read(list: &dyn Array, detail: Option<Detail>) -> Result<Self> {
        let (offsets, items) = flatten(list)?;
        let keys = field_as(&items, "priority", &DataType::UInt64)?;
        let values = Arc::clone(field(&items, "value")?);
        let mut whole = None;
        [&items, &keys, &values].into_iter().for_each(|column| skip_nulls(&mut whole, column));
        let mut details = ScalarBuffer::from(vec![]);
        if let Some((name, data_type)) = detail.map(Detail::field) {
            let column = field_as(&items, name, &data_type)?;
            skip_nulls(&mut whole, &column);
            details = ScalarBuffer::new(column.to_data().buffers()[0].clone(), 0, column.len());
        }
        Ok(Self {
            offsets,
            keys: keys.as_primitive::<UInt64Type>().values().clone(),
            details,
            values,
            whole,
        })
    }

    pub fn lists(&self) -> usize {
        self.offsets.len() - 1
    }

    pub fn range(&self, list: usize) -> Range<usize> {
        self.offsets[list] as usize..self.offsets[list + 1] as usize
    }

    #[inline]
    pub fn candidate(&self, item: usize, group: usize) -> Candidate {
        let detail = self.details.get(item).copied().unwrap_or(0);
        Candidate { row: item as u32, group: group as u32, key: self.keys[item], detail }
    }

    pub fn into_column(
        self,
        value_type: &DataType,
        detail: Option<Detail>,
        nulls: Option<NullBuffer>,
    ) -> Result<ArrayRef> {
        let mut columns: Vec<(&str, ArrayRef)> = vec![
            ("priority", Arc::new(UInt64Array::new(self.keys, None))),
            ("value", convert(&self.values, value_type)?),
        ];
        let bits = self.details.into_inner();
        match detail {
            Some(Detail::Weight) => {
                columns.push(("weight", Arc::new(Float64Array::new(bits.into(), None))))
            }
            Some(Detail::Time) => {
                columns.push(("time", Arc::new(Int64Array::new(bits.into(), None))))
            }
            None => {}
        }
        lists(structs(columns, None)?, self.offsets.lengths(), nulls)
    }
}
