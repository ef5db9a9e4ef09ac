//! Types that hold every value of other types.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema};

use super::layout::{decoded_type, map_child_fields};

const MOST_DECIMAL128_DIGITS: i16 = 38;
const MOST_DECIMAL256_DIGITS: i16 = 76;

/// The digits before and after the point that hold every value of an integer or decimal type.
fn digits(number: &DataType) -> Option<(i16, i16)> {
    use DataType::*;
    Some(match number {
        Int8 | UInt8 => (3, 0),
        Int16 | UInt16 => (5, 0),
        Int32 | UInt32 => (10, 0),
        Int64 => (19, 0),
        UInt64 => (20, 0),
        Decimal32(all, after)
        | Decimal64(all, after)
        | Decimal128(all, after)
        | Decimal256(all, after) => (i16::from(*all) - i16::from(*after), i16::from(*after)),
        _ => return None,
    })
}

fn common_number(a: &DataType, b: &DataType) -> Option<DataType> {
    use DataType::*;
    let [narrow, wide] = if a.primitive_width() <= b.primitive_width() { [a, b] } else { [b, a] };
    let both = |test: fn(&DataType) -> bool| test(a) && test(b);
    if both(DataType::is_signed_integer)
        || both(DataType::is_unsigned_integer)
        || both(DataType::is_floating)
    {
        return Some(wide.clone());
    }
    if a.is_floating() || b.is_floating() {
        let other = if a.is_floating() { b } else { a };
        return (other.is_integer() && other.primitive_width() <= Some(4)).then_some(Float64);
    }
    if both(DataType::is_integer) {
        let holds = |signed: &DataType, other: &DataType| {
            let is_wider = signed.primitive_width() > other.primitive_width();
            is_wider || signed == other
        };
        let mut signed = [Int16, Int32, Int64].into_iter();
        if let Some(signed) = signed.find(|signed| holds(signed, narrow) && holds(signed, wide)) {
            return Some(signed);
        }
    }
    let (a, b) = (digits(a)?, digits(b)?);
    let (all, after) = (a.0.max(b.0) + a.1.max(b.1), a.1.max(b.1) as i8);
    match all {
        ..=MOST_DECIMAL128_DIGITS => Some(Decimal128(all as u8, after)),
        _ => (all <= MOST_DECIMAL256_DIGITS).then_some(Decimal256(all as u8, after)),
    }
}

/// `a` with a type that holds the values of `b` too.
pub fn common_field(a: &FieldRef, b: &FieldRef) -> Option<FieldRef> {
    if a == b {
        return Some(Arc::clone(a));
    }
    let is_nullable = [a, b].iter().any(|field| field.is_nullable() || field.data_type().is_null());
    let data_type = common_type(a.data_type(), b.data_type())?;
    // An order of categories holds only if every file has the same kind of column.
    let is_ordered = [a, b].iter().all(|field| field.dict_is_ordered() == Some(true));
    let field = Field::new(a.name(), data_type, is_nullable).with_dict_is_ordered(is_ordered);
    Some(Arc::new(field.with_metadata(a.metadata().clone())))
}

/// The fields of `a`, each widened to hold the values of its namesake in `b`, and then the other
/// fields of `b`. The error is the first pair that has no common type.
pub fn common_fields(a: &Fields, b: &Fields) -> Result<Fields, [FieldRef; 2]> {
    let (mut fields, mut is_in_both) = (a.to_vec(), vec![false; a.len()]);
    for (index, other) in b.iter().enumerate() {
        let is_same = |field: &FieldRef| field.name() == other.name();
        let at = fields.get(index).is_some_and(is_same).then_some(index);
        match at.or_else(|| fields.iter().position(is_same)) {
            Some(at) => {
                let both = || [&fields[at], other].map(Arc::clone);
                fields[at] = common_field(&fields[at], other).ok_or_else(both)?;
                is_in_both[at] = true;
            }
            None => {
                fields.push(Arc::clone(other));
                is_in_both.push(a.is_empty());
            }
        }
    }
    for (field, _) in fields.iter_mut().zip(is_in_both).filter(|(_, is_in_both)| !is_in_both) {
        Arc::make_mut(field).set_nullable(true);
    }
    Ok(fields.into())
}

/// The narrowest type to which both can be cast with no value changed. A time that a finer unit
/// cannot reach fails its cast.
pub fn common_type(a: &DataType, b: &DataType) -> Option<DataType> {
    use DataType::*;
    Some(match (a, b) {
        _ if a == b => a.clone(),
        (Null, other) | (other, Null) => other.clone(),
        (Dictionary(a_keys, a), Dictionary(b_keys, b)) => {
            Dictionary(common_type(a_keys, b_keys)?.into(), common_type(a, b)?.into())
        }
        (Dictionary(..), _) | (_, Dictionary(..)) => common_type(decoded_type(a), decoded_type(b))?,
        (Utf8View, Utf8 | LargeUtf8) | (Utf8 | LargeUtf8, Utf8View) => Utf8View,
        (Utf8, LargeUtf8) | (LargeUtf8, Utf8) => LargeUtf8,
        (BinaryView, Binary | LargeBinary) | (Binary | LargeBinary, BinaryView) => BinaryView,
        (Binary, LargeBinary) | (LargeBinary, Binary) => LargeBinary,
        (Date32, Date64) | (Date64, Date32) => Date64,
        // Times with zones are instants, whichever zone shows them.
        (Timestamp(a, zone), Timestamp(b, other)) if zone.is_some() == other.is_some() => {
            Timestamp(*a.max(b), zone.clone())
        }
        (Duration(a), Duration(b)) => Duration(*a.max(b)),
        (Time32(own) | Time64(own), Time32(other) | Time64(other)) => {
            if own > other { a } else { b }.clone()
        }
        (List(a), List(b)) => List(common_field(a, b)?),
        (FixedSizeList(a, width), FixedSizeList(b, other)) if width == other => {
            FixedSizeList(common_field(a, b)?, *width)
        }
        (
            List(a) | LargeList(a) | FixedSizeList(a, _),
            List(b) | LargeList(b) | FixedSizeList(b, _),
        ) => LargeList(common_field(a, b)?),
        (Map(a, is_sorted), Map(b, too)) => Map(common_field(a, b)?, *is_sorted && *too),
        (Struct(a), Struct(b)) => Struct(common_fields(a, b).ok()?),
        _ if a.is_numeric() && b.is_numeric() => common_number(a, b)?,
        _ => return None,
    })
}

/// Whether a cast to `wide` keeps every value of `narrow`, and their order.
pub fn holds_every_value(wide: &DataType, narrow: &DataType) -> bool {
    let (wide, narrow) = (decoded_type(wide), decoded_type(narrow));
    let is_bytes = |bytes: &DataType| bytes.is_string() || bytes.is_binary();
    match (wide, narrow) {
        // A finer unit covers a shorter range of time.
        (DataType::Timestamp(a, _), DataType::Timestamp(b, _))
        | (DataType::Duration(a), DataType::Duration(b))
            if a != b =>
        {
            false
        }
        _ if is_bytes(wide) && is_bytes(narrow) => true,
        _ => common_type(wide, narrow).as_ref() == Some(wide),
    }
}

/// Whether a dictionary anywhere in the schema has keys of 8 or 16 bits.
pub fn has_narrow_keys(schema: &Schema) -> bool {
    schema.fields().iter().any(|field| with_wide_keys(field.data_type()) != *field.data_type())
}

/// The schema with keys of at least 32 bits in its dictionaries, unless it has those already.
pub fn widen_keys(schema: &Schema) -> Option<Schema> {
    let wide = || schema.fields().iter().map(wide_field).collect::<Fields>();
    has_narrow_keys(schema).then(|| Schema::new_with_metadata(wide(), schema.metadata().clone()))
}

fn wide_field(field: &FieldRef) -> FieldRef {
    Arc::new(field.as_ref().clone().with_data_type(with_wide_keys(field.data_type())))
}

/// The type with keys of at least 32 bits in each of its dictionaries. Narrower ones hold one row
/// group's categories, but not those of several together.
fn with_wide_keys(data_type: &DataType) -> DataType {
    use DataType::*;
    match data_type {
        Dictionary(keys, values) if keys.primitive_width() < Some(4) => {
            Dictionary(Int32.into(), values.clone())
        }
        other => map_child_fields(other, wide_field),
    }
}
