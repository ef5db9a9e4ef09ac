//! The stable hash of a value, whatever Arrow type stores it. `docs/format.md` specifies it.

use datafusion::arrow::array::*;
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::*;
use datafusion::common::{Result, not_impl_err};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::layout::{convert, plain_type};
use super::times::{NANOS_PER_SECOND, nanos_per, nanos_per_tick, raw_ticks};
use crate::sampler::masks::{self, Mask, for_each_row, mask_of};
use crate::sampler::random::{derive, fold};
use crate::sampler::vectorized;

/// The classes of value. Each is hashed with its own key, so that two classes collide only by
/// chance.
#[derive(Clone, Copy)]
enum ValueClass {
    Null = 1,
    Natural,
    Negative,
    Float,
    Decimal,
    Boolean,
    Bytes,
    Instant,
    TimeOfDay,
    Duration,
    Interval,
    List,
    Tuple,
}

/// The hash keys that one seed gives. Those of integers are derived once, since they are the
/// commonest.
#[derive(Clone, Copy)]
struct HashKeys {
    seed: u64,
    natural: u64,
    negative: u64,
}

impl HashKeys {
    fn new(seed: u64) -> Self {
        Self {
            seed,
            natural: derive(seed, ValueClass::Natural as u64),
            negative: derive(seed, ValueClass::Negative as u64),
        }
    }

    #[inline(always)]
    fn of(self, class: ValueClass) -> u64 {
        derive(self.seed, class as u64)
    }

    #[inline(always)]
    fn integer(self, value: i128) -> u64 {
        fold(if value < 0 { self.negative } else { self.natural }, value as u64)
    }

    #[inline(always)]
    fn float(self, value: f64) -> u64 {
        if value == value.trunc() && (i64::MIN as f64..u64::MAX as f64).contains(&value) {
            self.integer(if value < 0.0 { (value as i64).into() } else { (value as u64).into() })
        } else {
            let bits = if value.is_nan() { 0x7ff8 << 48 } else { value.to_bits() };
            fold(self.of(ValueClass::Float), bits)
        }
    }

    /// Hashes `digits * 10^-scale`, with trailing zeros moved into the scale.
    fn decimal(self, mut digits: i256, mut scale: i64) -> u64 {
        let ten = i256::from_i128(10);
        // Wide division is slow, and most decimals never need it.
        if let Some(mut narrow) = digits.to_i128().and_then(|wide| i64::try_from(wide).ok()) {
            if narrow == 0 {
                return self.integer(0);
            }
            while narrow % 10 == 0 {
                (narrow, scale) = (narrow / 10, scale - 1);
            }
            digits = i256::from_i128(narrow.into());
        } else {
            while digits.wrapping_rem(ten) == i256::ZERO {
                (digits, scale) = (digits.wrapping_div(ten), scale - 1);
            }
        }
        let whole = u32::try_from(-scale)
            .ok()
            .and_then(|zeros| digits.to_i128()?.checked_mul(10i128.checked_pow(zeros)?));
        match whole {
            Some(whole) if (i64::MIN.into()..=u64::MAX.into()).contains(&whole) => {
                self.integer(whole)
            }
            _ => {
                let (low, high) = digits.to_parts();
                let words = [
                    scale as u64,
                    low as u64,
                    (low >> 64) as u64,
                    high as u64,
                    (high >> 64) as u64,
                ];
                words.into_iter().fold(self.of(ValueClass::Decimal), fold)
            }
        }
    }
}

vectorized! {
    fn hash_integers<T: Copy + Into<i128>>(values: &[T], keys: HashKeys) -> Vec<u64> {
        let mut hashes = vec![0; values.len()];
        for (hash, value) in hashes.iter_mut().zip(values) {
            *hash = keys.integer((*value).into());
        }
        hashes
    }

    fn integers_within<T: Copy + Into<i128>>(values: &[T], keys: HashKeys, bound: u64) -> Mask {
        mask_of(values, values, |value, _| keys.integer(value.into()) <= bound)
    }

    fn hash_floats<T: Copy + Into<f64>>(values: &[T], keys: HashKeys) -> Vec<u64> {
        let mut hashes = vec![0; values.len()];
        for (hash, value) in hashes.iter_mut().zip(values) {
            *hash = keys.float((*value).into());
        }
        hashes
    }

    /// For each limit, a bit for each length that is within it.
    fn at_most(lengths: &[u8; 64], limits: [u8; 6]) -> [u64; 6] {
        let (least, most) = lengths.iter().fold((u8::MAX, 0), |(least, most), length| (least.min(*length), most.max(*length)));
        let mut words = limits.map(|limit| if most <= limit { u64::MAX } else { 0 });
        for (word, limit) in words.iter_mut().zip(limits).filter(|(_, limit)| (least..most).contains(limit)) {
            for (bit, length) in lengths.iter().enumerate() {
                *word |= u64::from(*length <= limit) << bit;
            }
        }
        words
    }

    fn fold_columns(hashes: &mut [u64], column: &[u64]) {
        for (hash, word) in hashes.iter_mut().zip(column) {
            *hash = fold(*hash, *word);
        }
    }
}

/// A whole number that is not negative hashes to `fold(natural_key(seed), number)`.
pub fn natural_key(seed: u64) -> u64 {
    HashKeys::new(seed).natural
}

/// One hash per row. NULL has a hash too, which matters inside lists and tuples.
pub fn hash_column(array: &dyn Array, seed: u64) -> Result<Vec<u64>> {
    let keys = HashKeys::new(seed);
    let mut hashes = hash_valid_rows(array, keys)?;
    if let Some(nulls) = array.logical_nulls().filter(|nulls| nulls.null_count() > 0) {
        let null = keys.of(ValueClass::Null);
        (!nulls.inner()).set_indices().for_each(|row| hashes[row] = null);
    }
    Ok(hashes)
}

/// The rows whose hashes are at most `bound`, each with its hash. A NULL row may or may not be
/// among them.
pub fn hashes_within(array: &dyn Array, seed: u64, bound: u64) -> Result<Vec<(usize, u64)>> {
    fn listed(mask: &[u64], hash: impl Fn(usize) -> u64) -> Vec<(usize, u64)> {
        let mut rows = vec![];
        for_each_row(mask, |row| rows.push((row, hash(row))));
        rows
    }
    // Few rows pass, and hashing those again costs less than storing every hash.
    fn of_integers<T: Copy + Into<i128>>(
        values: &[T],
        keys: HashKeys,
        bound: u64,
    ) -> Vec<(usize, u64)> {
        listed(&integers_within(values, keys, bound), |row| keys.integer(values[row].into()))
    }
    Ok(match array.data_type() {
        DataType::Int32 => of_integers(values::<Int32Type>(array), HashKeys::new(seed), bound),
        DataType::Int64 => of_integers(values::<Int64Type>(array), HashKeys::new(seed), bound),
        DataType::UInt64 => of_integers(values::<UInt64Type>(array), HashKeys::new(seed), bound),
        _ => {
            let hashes = hash_column(array, seed)?;
            listed(&masks::within(&hashes, bound), |row| hashes[row])
        }
    })
}

fn values<T: ArrowPrimitiveType>(array: &dyn Array) -> &[T::Native] {
    array.as_primitive::<T>().values()
}

fn hash_valid_rows(array: &dyn Array, keys: HashKeys) -> Result<Vec<u64>> {
    use DataType::*;
    Ok(match array.data_type() {
        Null => vec![0; array.len()],
        Boolean => {
            let hashes = [0, 1].map(|bit| fold(keys.of(ValueClass::Boolean), bit));
            array.as_boolean().values().iter().map(|bit| hashes[usize::from(bit)]).collect()
        }
        Int8 => hash_integers(values::<Int8Type>(array), keys),
        Int16 => hash_integers(values::<Int16Type>(array), keys),
        Int32 => hash_integers(values::<Int32Type>(array), keys),
        Int64 => hash_integers(values::<Int64Type>(array), keys),
        UInt8 => hash_integers(values::<UInt8Type>(array), keys),
        UInt16 => hash_integers(values::<UInt16Type>(array), keys),
        UInt32 => hash_integers(values::<UInt32Type>(array), keys),
        UInt64 => hash_integers(values::<UInt64Type>(array), keys),
        Float16 => hash_floats(values::<Float16Type>(array), keys),
        Float32 => hash_floats(values::<Float32Type>(array), keys),
        Float64 => hash_floats(values::<Float64Type>(array), keys),
        Decimal32(_, scale) => hash_decimals(values::<Decimal32Type>(array), *scale, keys),
        Decimal64(_, scale) => hash_decimals(values::<Decimal64Type>(array), *scale, keys),
        Decimal128(_, scale) => hash_decimals(values::<Decimal128Type>(array), *scale, keys),
        Decimal256(_, scale) => values::<Decimal256Type>(array)
            .iter()
            .map(|digits| keys.decimal(*digits, (*scale).into()))
            .collect(),
        Utf8 => hash_offset_bytes(array.as_string::<i32>(), keys),
        LargeUtf8 => hash_offset_bytes(array.as_string::<i64>(), keys),
        Binary => hash_offset_bytes(array.as_binary::<i32>(), keys),
        LargeBinary => hash_offset_bytes(array.as_binary::<i64>(), keys),
        Utf8View => hash_views(array.as_string_view(), keys),
        BinaryView => hash_views(array.as_binary_view(), keys),
        FixedSizeBinary(_) => {
            let (values, key) = (array.as_fixed_size_binary(), keys.of(ValueClass::Bytes));
            values.iter().map(|bytes| xxh3_64_with_seed(bytes.unwrap_or_default(), key)).collect()
        }
        instant @ (Date32 | Date64 | Timestamp(..)) => {
            hash_ticks(array, nanos_per_tick(instant).unwrap_or(1), keys.of(ValueClass::Instant))
        }
        Time32(unit) | Time64(unit) => {
            hash_ticks(array, nanos_per(unit), keys.of(ValueClass::TimeOfDay))
        }
        Duration(unit) => hash_ticks(array, nanos_per(unit), keys.of(ValueClass::Duration)),
        Interval(_) => {
            let intervals = convert(array, &Interval(IntervalUnit::MonthDayNano))?;
            let words = |i: &IntervalMonthDayNano| {
                [i.months.into(), i.days.into(), i.nanoseconds].map(|w| w as u64)
            };
            let hash =
                |interval| words(interval).into_iter().fold(keys.of(ValueClass::Interval), fold);
            values::<IntervalMonthDayNanoType>(&intervals).iter().map(hash).collect()
        }
        List(_) => {
            hash_lists(array.as_list::<i32>().values(), array.as_list::<i32>().offsets(), keys)?
        }
        LargeList(_) => {
            hash_lists(array.as_list::<i64>().values(), array.as_list::<i64>().offsets(), keys)?
        }
        Map(..) => hash_lists(array.as_map().entries(), array.as_map().offsets(), keys)?,
        FixedSizeList(_, width) => {
            let offsets: Vec<i64> =
                (0..=array.len() as i64).map(|row| row * i64::from(*width)).collect();
            hash_lists(array.as_fixed_size_list().values(), &offsets, keys)?
        }
        Struct(fields) => {
            let mut hashes =
                vec![fold(keys.of(ValueClass::Tuple), fields.len() as u64); array.len()];
            for column in array.as_struct().columns() {
                fold_columns(&mut hashes, &hash_column(column, keys.seed)?);
            }
            hashes
        }
        Dictionary(..) => hash_dictionary(array.as_any_dictionary(), keys)?,
        Union(fields, _) => {
            let union = array.as_union();
            let mut children = vec![vec![]; 256];
            for (id, _) in fields.iter() {
                children[id as u8 as usize] = hash_column(union.child(id), keys.seed)?;
            }
            (0..array.len())
                .map(|row| children[union.type_id(row) as u8 as usize][union.value_offset(row)])
                .collect()
        }
        encoded @ (ListView(_) | LargeListView(_) | RunEndEncoded(..)) => {
            let Ok(plain) = convert(array, &plain_type(encoded)) else {
                return not_impl_err!("values of type {encoded} cannot be hashed");
            };
            hash_column(&plain, keys.seed)?
        }
    })
}

fn hash_decimals<T: Copy + Into<i128>>(values: &[T], scale: i8, keys: HashKeys) -> Vec<u64> {
    values
        .iter()
        .map(|digits| keys.decimal(i256::from_i128((*digits).into()), scale.into()))
        .collect()
}

/// Hashes byte strings. XXH3 branches on a value's length, and a view branches at 12 bytes. No
/// predictor can guess those branches for mixed text, so a block's values are hashed in runs that
/// take the same ones.
fn hash_bytes<'a>(
    rows: usize,
    length: impl Fn(usize) -> usize,
    value: impl Fn(usize) -> &'a [u8],
    keys: HashKeys,
) -> Vec<u64> {
    const BRANCHES: [u8; 6] = [3, 8, 12, 16, 32, 64];
    let (key, mut hashes) = (keys.of(ValueClass::Bytes), vec![0; rows]);
    let mut lengths = [0; 64];
    for (first, block) in (0..).step_by(64).zip(hashes.chunks_mut(64)) {
        (first..)
            .zip(&mut lengths[..block.len()])
            .for_each(|(row, to)| *to = length(row).min(255) as u8);
        let mut left = u64::MAX >> (64 - block.len());
        for run in at_most(&lengths, BRANCHES).into_iter().chain([u64::MAX]) {
            for_each_row(&[left & run], |row| {
                block[row] = xxh3_64_with_seed(value(first + row), key)
            });
            left &= !run;
        }
    }
    hashes
}

fn hash_offset_bytes<T: ByteArrayType>(array: &GenericByteArray<T>, keys: HashKeys) -> Vec<u64> {
    let (data, offsets) = (array.value_data(), array.value_offsets());
    let span = |row: usize| offsets[row].as_usize()..offsets[row + 1].as_usize();
    hash_bytes(array.len(), |row| span(row).len(), |row| &data[span(row)], keys)
}

fn hash_views<T: ByteViewType>(array: &GenericByteViewArray<T>, keys: HashKeys) -> Vec<u64> {
    let length = |row: usize| array.views()[row] as u32 as usize;
    hash_bytes(array.len(), length, |row| array.value(row).as_ref(), keys)
}

/// Hashes whole seconds and then nanoseconds, which no unit overflows.
fn hash_ticks(array: &dyn Array, tick: i64, key: u64) -> Vec<u64> {
    let (seconds_per_tick, ticks_per_second) =
        ((tick / NANOS_PER_SECOND).max(1), (NANOS_PER_SECOND / tick).max(1));
    let hash = |ticks: &i64| {
        let seconds = ticks.div_euclid(ticks_per_second) * seconds_per_tick;
        let nanos = ticks.rem_euclid(ticks_per_second) * tick;
        fold(fold(key, seconds as u64), nanos as u64)
    };
    raw_ticks(array).iter().map(hash).collect()
}

fn hash_lists<O: ArrowNativeType>(
    items: &dyn Array,
    offsets: &[O],
    keys: HashKeys,
) -> Result<Vec<u64>> {
    let (first, end) = (offsets[0].as_usize(), offsets[offsets.len() - 1].as_usize());
    let items = hash_column(&items.slice(first, end - first), keys.seed)?;
    let hash = |span: &[O]| {
        let items = &items[span[0].as_usize() - first..span[1].as_usize() - first];
        items.iter().copied().fold(fold(keys.of(ValueClass::List), items.len() as u64), fold)
    };
    Ok(offsets.windows(2).map(hash).collect())
}

/// Hashes each dictionary value once, unless the rows are fewer than the values.
fn hash_dictionary(dictionary: &dyn AnyDictionaryArray, keys: HashKeys) -> Result<Vec<u64>> {
    if dictionary.values().len() > dictionary.len() {
        return hash_column(&take(dictionary.values(), dictionary.keys(), None)?, keys.seed);
    }
    let hashes = UInt64Array::from(hash_column(dictionary.values(), keys.seed)?);
    Ok(values::<UInt64Type>(&take(&hashes, dictionary.keys(), None)?).to_vec())
}
