//! Rows in few bytes, for temporary files whose writing and reading would otherwise cost more than
//! the packing does.
//!
//! A *piece* holds some rows, as a batch of one row. Its first column lists [`SECTIONS`] byte strings
//! for each of the rows' columns. A column of another type than those below leaves its own empty, and
//! follows as a list of its values.
//!
//! | section | of numbers | of string or binary views |
//! | --- | --- | --- |
//! | [`NULLS`] | a bit for each row, or nothing if none is NULL | the same |
//! | [`NUMBERS`] | the least, a width, and each one's distance from the least in so many bytes | the values' lengths, likewise |
//! | [`BYTES`] | | the values |
//! | [`CODES`] | | if the values are few, a byte for each row that picks one |

use std::sync::Arc;

use datafusion::arrow::array::*;
use datafusion::arrow::buffer::{BooleanBuffer, Buffer, NullBuffer, OffsetBuffer, ScalarBuffer};
use datafusion::arrow::compute::{concat, take};
use datafusion::arrow::datatypes::*;
use datafusion::common::Result;
use hashbrown::HashMap;

use super::batches::{batch_of, joined};
use super::layout::{convert, take_rows};

const NULLS: usize = 0;
const NUMBERS: usize = 1;
const BYTES: usize = 2;
const CODES: usize = 3;
const SECTIONS: usize = 4;
/// The least number and the width.
const HEAD_BYTES: usize = 17;

/// The bits of a value of any fixed width, as an integer.
trait Word: ArrowNativeType + Ord + Into<i128> {
    fn truncating(wide: i128) -> Self;
}

macro_rules! words {
    ($($word:ty),*) => {$(
        impl Word for $word {
            #[inline]
            fn truncating(wide: i128) -> Self {
                wide as Self
            }
        }
    )*};
}
words!(i8, i16, i32, i64, i128);

/// Calls a generic function with the one of five arguments that stands for this many bytes.
macro_rules! by_width {
    ($width:expr, $call:ident $arguments:tt) => {
        by_width!($width, $call[<i8>, <i16>, <i32>, <i64>, <i128>] $arguments)
    };
    ($width:expr, $call:ident<$word:ty> $arguments:tt) => {
        by_width!($width, $call[<$word, 1>, <$word, 2>, <$word, 4>, <$word, 8>, <$word, 16>] $arguments)
    };
    ($width:expr, $call:ident[$(<$($generic:tt),*>),*] $arguments:tt) => {
        [$($call::<$($generic),*>),*][$width.ilog2() as usize] $arguments
    };
}

/// The bytes of a value, if the type is packed as numbers. Intervals are aligned for less than their
/// width.
fn width_of(data_type: &DataType) -> Option<usize> {
    let is_interval = matches!(data_type, DataType::Interval(_));
    data_type.primitive_width().filter(|width| *width <= 16 && !is_interval)
}

fn is_packed(data_type: &DataType) -> bool {
    width_of(data_type).is_some() || matches!(data_type, DataType::Utf8View | DataType::BinaryView)
}

/// For each of the `pieces`, the distances of those rows' values from `least`.
fn narrowed<W: Word, const WIDTH: usize>(
    values: &[ScalarBuffer<W>],
    least: i128,
    pieces: &[UInt32Array],
) -> Vec<Vec<u8>> {
    let narrow = |value: &W| -> [u8; WIDTH] {
        let bytes = (*value).into().wrapping_sub(least).to_le_bytes();
        std::array::from_fn(|at| bytes[at])
    };
    let mut all = Vec::with_capacity(values.iter().map(|own| own.len()).sum());
    values.iter().for_each(|own| all.extend(own.iter().map(narrow)));
    let section = |rows: &UInt32Array| {
        let own = Vec::from_iter(rows.values().iter().map(|row| all[*row as usize]));
        [&least.to_le_bytes()[..], &[WIDTH as u8], own.as_flattened()].concat()
    };
    pieces.iter().map(section).collect()
}

/// For each of the `pieces`, its section of numbers.
fn pack_numbers<W: Word>(values: Vec<Buffer>, pieces: &[UInt32Array]) -> Vec<Vec<u8>> {
    let values = Vec::from_iter(values.into_iter().map(ScalarBuffer::<W>::from));
    let ends = values.iter().filter_map(|own| {
        let widen = |(least, most): (W, W), own: &W| (least.min(*own), most.max(*own));
        Some(own.iter().fold((*own.first()?, *own.first()?), widen))
    });
    let (least, most) = ends.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1))).unwrap_or_default();
    let bits = 128 - most.into().abs_diff(least.into()).leading_zeros();
    let width = bits.div_ceil(8).next_power_of_two();
    by_width!(width, narrowed<W>(&values, least.into(), pieces))
}

fn widen<W: Word, const WIDTH: usize>(bytes: &[u8], least: i128, values: &mut Vec<W>) {
    values.extend(bytes.as_chunks::<WIDTH>().0.iter().map(|narrow| {
        let mut wide = [0; 16];
        wide[..WIDTH].copy_from_slice(narrow);
        W::truncating(least.wrapping_add(i128::from_le_bytes(wide)))
    }));
}

/// How many numbers a section has.
fn count_of(numbers: &[u8]) -> usize {
    (numbers.len() - HEAD_BYTES) / usize::from(numbers[HEAD_BYTES - 1])
}

fn unpack_numbers<W: Word>(sections: &[&[u8]]) -> Buffer {
    let mut values = Vec::<W>::with_capacity(sections.iter().map(|own| count_of(own)).sum());
    for section in sections {
        let least = i128::from_le_bytes(std::array::from_fn(|at| section[at]));
        by_width!(section[HEAD_BYTES - 1], widen<W>(&section[HEAD_BYTES..], least, &mut values));
    }
    values.into()
}

/// The distinct values and each row's index among them, if they are few and take at most `bytes`.
fn coded(arrays: &[BinaryViewArray], mut bytes: usize) -> Option<(BinaryViewArray, Vec<u8>)> {
    let (mut values, mut code_of) = (vec![], HashMap::new());
    let mut codes = Vec::with_capacity(arrays.iter().map(Array::len).sum());
    for array in arrays {
        // Within one array, equal views have equal values, which saves comparing those. No view has
        // every bit set.
        let mut recent = [(u128::MAX, 0); 512];
        for (row, view) in array.views().iter().enumerate() {
            let view = if array.is_valid(row) { *view } else { 0 };
            let folded = view as u64 ^ ((view >> 64) as u64).rotate_left(17);
            let known = &mut recent[(folded.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 55) as usize];
            if known.0 != view {
                let value = if view == 0 { &[] } else { array.value(row) };
                if !code_of.contains_key(value) {
                    bytes = bytes.checked_sub(value.len() + 1)?;
                    code_of.insert(value, u8::try_from(values.len()).ok()?);
                    values.push(value);
                }
                *known = (view, code_of[value]);
            }
            codes.push(known.1);
        }
    }
    Some((BinaryViewArray::from_iter_values(values), codes))
}

/// One column of one piece. Its strings are copied only when the piece is made, since views may
/// stand for far more bytes than they hold.
#[derive(Default)]
struct Gathered {
    sections: [Vec<u8>; SECTIONS],
    strings: Option<BinaryViewArray>,
}

fn gather_strings(arrays: &[ArrayRef], pieces: &[UInt32Array]) -> Result<Vec<Gathered>> {
    let views = Vec::from_iter(arrays.iter().map(|own| match own.as_string_view_opt() {
        Some(text) => text.clone().to_binary_view(),
        None => own.as_binary_view().clone(),
    }));
    // Each piece carries all the distinct values, which must take less than its rows' own would.
    let bytes: usize = views.iter().map(|own| own.len() + own.total_buffer_bytes_used() / 2).sum();
    if let Some((values, codes)) = coded(&views, bytes / pieces.len()) {
        let piece = |rows: &UInt32Array| {
            let mut own = Gathered { strings: Some(values.clone()), ..Gathered::default() };
            own.sections[CODES] = rows.values().iter().map(|row| codes[*row as usize]).collect();
            own
        };
        return Ok(pieces.iter().map(piece).collect());
    }
    let all = concat(&Vec::from_iter(views.iter().map(|own| own as &dyn Array)))?;
    let piece = |rows: &UInt32Array| {
        let strings = Some(take(&all, rows, None)?.as_binary_view().clone());
        Ok(Gathered { strings, ..Gathered::default() })
    };
    pieces.iter().map(piece).collect()
}

fn gather(arrays: &[ArrayRef], pieces: &[UInt32Array]) -> Result<Vec<Gathered>> {
    let mut gathered = if let Some(width) = width_of(arrays[0].data_type()) {
        let values = arrays.iter().map(|own| own.to_data());
        let values = values
            .map(|own| own.buffers()[0].slice_with_length(own.offset() * width, own.len() * width));
        let piece = |numbers| {
            let mut own = Gathered::default();
            own.sections[NUMBERS] = numbers;
            own
        };
        by_width!(width, pack_numbers(values.collect(), pieces)).into_iter().map(piece).collect()
    } else {
        gather_strings(arrays, pieces)?
    };
    if let Some(nulls) = joined_nulls(arrays.iter().map(|own| (own.nulls().cloned(), own.len()))) {
        for (own, rows) in gathered.iter_mut().zip(pieces) {
            let is_valid = |at| nulls.is_valid(rows.value(at) as usize);
            own.sections[NULLS] = BooleanBuffer::collect_bool(rows.len(), is_valid).values().into();
        }
    }
    Ok(gathered)
}

fn joined_nulls(all: impl Iterator<Item = (Option<NullBuffer>, usize)>) -> Option<NullBuffer> {
    let mut joined = NullBufferBuilder::new(0);
    for (nulls, rows) in all {
        match nulls {
            Some(nulls) => joined.append_buffer(&nulls),
            None => joined.append_n_non_nulls(rows),
        }
    }
    joined.finish().filter(|nulls| nulls.null_count() > 0)
}

fn as_one_list(values: ArrayRef) -> Result<ArrayRef> {
    let item = Arc::new(Field::new_list_field(values.data_type().clone(), true));
    let offsets = OffsetBuffer::from_lengths([values.len()]);
    Ok(Arc::new(LargeListArray::try_new(item, offsets, values, None)?))
}

fn section_of(piece: &RecordBatch, column: usize, section: usize) -> &[u8] {
    piece.column(0).as_list::<i64>().values().as_binary::<i64>().value(column * SECTIONS + section)
}

/// The bytes that a batch's views stand for. They may hold far fewer, where values repeat.
pub fn viewed_bytes(batch: &RecordBatch) -> usize {
    let text = batch
        .columns()
        .iter()
        .filter_map(|own| Some(own.as_string_view_opt()?.total_buffer_bytes_used()));
    let binary = batch
        .columns()
        .iter()
        .filter_map(|own| Some(own.as_binary_view_opt()?.total_buffer_bytes_used()));
    text.chain(binary).sum()
}

/// The packing of rows with one schema, whose last column is of numbers.
#[derive(Clone)]
pub struct Packing {
    rows: SchemaRef,
    pub pieces: SchemaRef,
}

impl Packing {
    pub fn new(rows: SchemaRef) -> Self {
        let types = rows.fields().iter().map(|field| field.data_type());
        let items = [&DataType::LargeBinary].into_iter().chain(types.filter(|own| !is_packed(own)));
        let list = |(number, item): (usize, &DataType)| {
            Field::new(number.to_string(), DataType::new_large_list(item.clone(), true), false)
        };
        Self { pieces: Arc::new(Schema::new(Vec::from_iter(items.enumerate().map(list)))), rows }
    }

    /// For each of the `pieces`, a piece with those rows of the `batches`. It gathers a column at a
    /// time, so that the column stays in the cache.
    pub fn pack(
        &self,
        batches: &[RecordBatch],
        pieces: &[UInt32Array],
    ) -> Result<impl Iterator<Item = Result<RecordBatch>>> {
        let mut gathered = Vec::from_iter(pieces.iter().map(|_| (vec![], vec![])));
        for (index, field) in self.rows.fields().iter().enumerate() {
            let arrays = Vec::from_iter(batches.iter().map(|own| Arc::clone(own.column(index))));
            if is_packed(field.data_type()) {
                let own = gather(&arrays, pieces)?;
                gathered.iter_mut().zip(own).for_each(|((packed, _), own)| packed.push(own));
                continue;
            }
            let column = joined(&arrays)?;
            for ((packed, others), rows) in gathered.iter_mut().zip(pieces) {
                packed.push(Gathered::default());
                others.push(as_one_list(convert(&take_rows(&column, rows)?, field.data_type())?)?);
            }
        }
        Ok(gathered.into_iter().map(|(packed, others)| self.piece(packed, others)))
    }

    fn piece(&self, mut packed: Vec<Gathered>, others: Vec<ArrayRef>) -> Result<RecordBatch> {
        for Gathered { sections, strings } in &mut packed {
            let Some(strings) = strings else { continue };
            let values = Vec::from_iter(strings.iter().map(Option::unwrap_or_default));
            let lengths = Buffer::from_iter(values.iter().map(|own| own.len() as i64));
            let all = UInt32Array::from_iter_values(0..values.len() as u32);
            sections[NUMBERS] = pack_numbers::<i64>(vec![lengths], &[all]).concat();
            sections[BYTES] = values.concat();
        }
        let sections = Vec::from_iter(packed.iter().flat_map(|own| &own.sections));
        let bytes = sections.iter().map(|own| own.len()).sum();
        let mut all = LargeBinaryBuilder::with_capacity(sections.len(), bytes);
        sections.into_iter().for_each(|own| all.append_value(own));
        let columns = [vec![as_one_list(Arc::new(all.finish()))?], others].concat();
        batch_of(Arc::clone(&self.pieces), columns, 1)
    }

    fn rows_of(&self, piece: &RecordBatch) -> usize {
        count_of(section_of(piece, self.rows.fields().len() - 1, NUMBERS))
    }

    /// The bytes that a piece's numbers and views take once they are unpacked.
    pub fn fixed_bytes(&self, piece: &RecordBatch) -> usize {
        let packed =
            self.rows.fields().iter().map(|own| own.data_type()).filter(|own| is_packed(own));
        self.rows_of(piece) * packed.map(|own| width_of(own).unwrap_or(16)).sum::<usize>()
    }

    /// One column of all the `pieces`, as [`joined`] would give it.
    pub fn column(&self, pieces: &[RecordBatch], index: usize) -> Result<ArrayRef> {
        let data_type = self.rows.field(index).data_type();
        if !is_packed(data_type) {
            let before =
                self.rows.fields()[..index].iter().filter(|own| !is_packed(own.data_type()));
            let at = 1 + before.count();
            return joined(&Vec::from_iter(
                pieces.iter().map(|own| own.column(at).as_list::<i64>().value(0)),
            ));
        }
        let sections =
            |section| Vec::from_iter(pieces.iter().map(|own| section_of(own, index, section)));
        let rows = Vec::from_iter(pieces.iter().map(|own| self.rows_of(own)));
        let nulls = joined_nulls(sections(NULLS).into_iter().zip(&rows).map(|(bits, rows)| {
            ((!bits.is_empty()).then(|| BooleanBuffer::new(bits.into(), 0, *rows).into()), *rows)
        }));
        let numbers = sections(NUMBERS);
        if let Some(width) = width_of(data_type) {
            let data = ArrayData::builder(data_type.clone()).len(rows.iter().sum()).nulls(nulls);
            return Ok(make_array(
                data.add_buffer(by_width!(width, unpack_numbers(&numbers))).build()?,
            ));
        }
        let lengths = ScalarBuffer::<i64>::from(unpack_numbers::<i64>(&numbers));
        let offsets = OffsetBuffer::from_lengths(lengths.iter().map(|own| *own as usize));
        let values = LargeBinaryArray::try_new(offsets, sections(BYTES).concat().into(), None)?;
        let values: ArrayRef = match data_type {
            DataType::Utf8View => {
                Arc::new(StringViewArray::from(&LargeStringArray::try_from_binary(values)?))
            }
            _ => Arc::new(BinaryViewArray::from(&values)),
        };
        let codes = sections(CODES);
        if nulls.is_none() && codes.iter().all(|own| own.is_empty()) {
            return Ok(values);
        }
        let (mut picked, mut first) = (Vec::with_capacity(rows.iter().sum()), 0);
        for (codes, numbers) in codes.into_iter().zip(numbers) {
            let end = first + count_of(numbers) as u32;
            match codes {
                [] => picked.extend(first..end),
                _ => picked.extend(codes.iter().map(|code| first + u32::from(*code))),
            }
            first = end;
        }
        Ok(take(&values, &UInt32Array::new(picked.into(), nulls), None)?)
    }
}

#[cfg(test)]
mod tests {
    use datafusion::arrow::compute::take_record_batch;

    use super::*;
    use crate::sampler::random::mix;

    /// Numbers of every spread, strings that are few in some batches and many in others, and types
    /// that are not packed.
    fn batch(rows: u64, bits: u32) -> RecordBatch {
        let numbers = Vec::from_iter((0..rows).map(|row| mix(row) as i64 >> (64 - bits)));
        let some = || {
            numbers
                .iter()
                .map(|own| Some(*own).filter(|own| bits.is_multiple_of(2) || own % 3 != 0))
        };
        let wide =
            some().map(|own| own.map(|own| i128::from(own) << if bits == 64 { 64 } else { 0 }));
        let text = StringViewArray::from_iter(
            some().map(|own| Some(format!("é{}", own?).repeat(own? as usize % 7))),
        );
        let lists = some().map(|own| own.map(|own| [Some(own), None]));
        let columns: [ArrayRef; 10] = [
            Arc::new(Int8Array::from_iter(some().map(|own| Some(own? as i8)))),
            Arc::new(BooleanArray::from_iter(some().map(|own| Some(own? > 0)))),
            Arc::new(UInt16Array::from_iter(some().map(|own| Some(own? as u16)))),
            Arc::new(Float32Array::from_iter(some().map(|own| Some(f32::from_bits(own? as u32))))),
            Arc::new(Decimal128Array::from_iter(wide)),
            Arc::new(ListArray::from_iter_primitive::<Int64Type, _, _>(lists)),
            Arc::new(text.clone().to_binary_view()),
            Arc::new(text),
            Arc::new(TimestampSecondArray::from_iter(some()).with_timezone("+01:00")),
            Arc::new(Int64Array::from(numbers.clone())),
        ];
        let columns = columns.into_iter().enumerate().map(|(at, own)| (at.to_string(), own, true));
        RecordBatch::try_from_iter_with_nullable(columns).unwrap().slice(3, rows as usize - 3)
    }

    #[test]
    fn pieces_of_any_batches_unpack_together_to_their_rows() {
        let packing = Packing::new(batch(4, 1).schema());
        let (mut pieces, mut expected) = (vec![], vec![]);
        for bits in [1, 2, 3, 8, 9, 16, 17, 33, 64] {
            let batches = [batch(700, bits), batch(3, 5), batch(306, bits.div_ceil(2))];
            let all = datafusion::arrow::compute::concat_batches(&packing.rows, &batches).unwrap();
            let rows = [vec![999], (0..1000).step_by(2).collect()].map(UInt32Array::from);
            pieces.extend(packing.pack(&batches, &rows).unwrap().map(Result::unwrap));
            expected.extend(rows.iter().map(|rows| take_record_batch(&all, rows).unwrap()));
        }
        let is_coded = |piece| !section_of(piece, 7, CODES).is_empty();
        assert!(pieces.iter().any(is_coded) && !pieces.iter().all(is_coded));
        for range in (0..pieces.len()).map(|at| at..at + 1).chain(std::iter::once(0..pieces.len()))
        {
            let expected =
                datafusion::arrow::compute::concat_batches(&packing.rows, &expected[range.clone()]);
            for (index, column) in expected.unwrap().columns().iter().enumerate() {
                assert_eq!(
                    &packing.column(&pieces[range.clone()], index).unwrap(),
                    column,
                    "{range:?}"
                );
            }
        }
    }
}
