//! Whether Arrow can convert a schema. Arrow panics at a type, a unit or a width that it does not
//! know.

use std::collections::HashSet;

use datafusion::arrow::ipc::{Endianness, Field, Int, Schema, TimeUnit, Type};

fn is_integer(integer: Int) -> bool {
    [8, 16, 32, 64].contains(&integer.bitWidth())
}

fn is_known_type(field: Field, children: usize) -> Option<bool> {
    let is_unit = |unit: TimeUnit| unit.variant_name().is_some();
    Some(match field.type_type() {
        Type::Null | Type::Bool | Type::Struct_ => true,
        Type::Binary | Type::BinaryView | Type::LargeBinary => true,
        Type::Utf8 | Type::Utf8View | Type::LargeUtf8 => true,
        Type::List | Type::LargeList | Type::ListView | Type::LargeListView => children == 1,
        Type::RunEndEncoded => children == 2,
        Type::FixedSizeList => field.type_as_fixed_size_list().is_some() && children == 1,
        Type::Map => field.type_as_map().is_some() && children == 1,
        Type::FixedSizeBinary => field.type_as_fixed_size_binary().is_some(),
        Type::Int => is_integer(field.type_as_int()?),
        Type::FloatingPoint => field.type_as_floating_point()?.precision().variant_name().is_some(),
        Type::Date => field.type_as_date()?.unit().variant_name().is_some(),
        Type::Interval => field.type_as_interval()?.unit().variant_name().is_some(),
        Type::Timestamp => is_unit(field.type_as_timestamp()?.unit()),
        Type::Duration => is_unit(field.type_as_duration()?.unit()),
        Type::Time => {
            let time = field.type_as_time()?;
            let is_coarse = [TimeUnit::SECOND, TimeUnit::MILLISECOND].contains(&time.unit());
            is_unit(time.unit()) && time.bitWidth() == if is_coarse { 32 } else { 64 }
        }
        Type::Decimal => {
            let decimal = field.type_as_decimal()?;
            u8::try_from(decimal.precision()).is_ok()
                && i8::try_from(decimal.scale()).is_ok()
                && [32, 64, 128, 256].contains(&decimal.bitWidth())
        }
        Type::Union => {
            let union = field.type_as_union()?;
            let are_ids = union.typeIds().is_none_or(|ids| {
                let distinct: HashSet<_> = ids.iter().filter(|id| (0..128).contains(id)).collect();
                ids.len() == children && distinct.len() == children
            });
            union.mode().variant_name().is_some() && children < 128 && are_ids
        }
        _ => false,
    })
}

fn is_known(field: Field) -> bool {
    let children = field.children().map_or(0, |children| children.len());
    field.dictionary().is_none_or(|keys| keys.indexType().is_some_and(is_integer))
        && is_known_type(field, children) == Some(true)
        && field.children().into_iter().flatten().all(is_known)
}

/// Whether Arrow can convert `schema`. It must have passed the flatbuffer verifier, which also
/// limits its depth and size.
pub fn is_convertible(schema: Schema) -> bool {
    schema.endianness() == Endianness::Little
        && schema.fields().is_some_and(|all| all.iter().all(is_known))
}
