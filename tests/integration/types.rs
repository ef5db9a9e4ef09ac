//! Every Arrow type as a value, sliced, through partial states and back.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::array::*;
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::*;

use crate::support::sql::{Layout, query, texts};
use crate::support::{batch, int64};

const ROWS: usize = 24;

pub fn every_type() -> Vec<ArrayRef> {
    use DataType::*;
    let numbers: ArrayRef = Arc::new(Int32Array::from_iter(
        (0..ROWS as i32).map(|row| (row % 5 != 4).then_some(row % 7)),
    ));
    let words = numbers
        .as_primitive::<Int32Type>()
        .iter()
        .map(|number| Some(format!("a string too long to be inline {}", number?)));
    let words: ArrayRef = Arc::new(words.collect::<StringArray>());
    let to = |array: &ArrayRef, data_type: DataType| cast(array, &data_type).unwrap();
    let dictionary = |key: DataType, values: DataType| Dictionary(key.into(), values.into());
    let field =
        |name: &str, array: &ArrayRef| Arc::new(Field::new(name, array.data_type().clone(), true));
    let runs = |values: DataType| {
        RunEndEncoded(
            Field::new("run_ends", Int32, false).into(),
            Field::new("values", values, true).into(),
        )
    };

    let mut all = vec![new_null_array(&Null, ROWS)];
    let from_numbers = [
        Boolean,
        Int8,
        Int16,
        Int32,
        Int64,
        UInt8,
        UInt16,
        UInt32,
        UInt64,
        Float16,
        Float32,
        Float64,
        Date32,
        Time32(TimeUnit::Second),
    ];
    all.extend(from_numbers.map(|data_type| to(&numbers, data_type)));
    let decimals = [
        Decimal32(9, 2),
        Decimal64(18, 3),
        Decimal128(38, 20),
        Decimal256(76, 50),
        Interval(IntervalUnit::YearMonth),
    ];
    all.extend(
        decimals
            .into_iter()
            .chain([dictionary(UInt16, Float64), runs(Int32)])
            .map(|data_type| to(&numbers, data_type)),
    );
    let wide = to(&numbers, Int64);
    let zoned = Timestamp(TimeUnit::Nanosecond, Some("+02:00".into()));
    all.extend(
        [
            Date64,
            Time64(TimeUnit::Microsecond),
            Timestamp(TimeUnit::Second, None),
            zoned,
            Duration(TimeUnit::Millisecond),
        ]
        .map(|data_type| to(&wide, data_type)),
    );
    all.push(to(&all[all.len() - 1], Interval(IntervalUnit::MonthDayNano)));
    all.push(Arc::new(
        numbers
            .as_primitive::<Int32Type>()
            .unary::<_, IntervalDayTimeType>(|days| IntervalDayTime::new(days, 5)),
    ));
    all.extend(
        [
            Utf8,
            LargeUtf8,
            Utf8View,
            Binary,
            LargeBinary,
            BinaryView,
            dictionary(Int8, Utf8),
            runs(Utf8),
        ]
        .map(|data_type| to(&words, data_type)),
    );
    all.push(to(&to(&words, Binary), FixedSizeBinary(32)));

    let (views, coded) = (to(&words, Utf8View), to(&words, dictionary(Int8, Utf8)));
    let offsets = || OffsetBuffer::<i32>::from_lengths((0..ROWS).map(|row| row % 3));
    let list: ArrayRef = Arc::new(ListArray::new(
        field("element", &views),
        offsets(),
        views.clone(),
        numbers.nulls().cloned(),
    ));
    let item = field("element", &views);
    all.extend(
        [LargeList(item.clone()), ListView(item.clone()), LargeListView(item)]
            .map(|data_type| to(&list, data_type)),
    );
    all.push(Arc::new(FixedSizeListArray::new(field("item", &coded), 1, coded.clone(), None)));
    let members = vec![coded.clone(), list.clone(), numbers.clone()];
    let fields: Fields =
        members.iter().zip(["a", "b", "c"]).map(|(member, name)| field(name, member)).collect();
    let tuple: ArrayRef = Arc::new(StructArray::new(fields.clone(), members.clone(), None));
    all.push(Arc::new(DictionaryArray::new(
        numbers.as_primitive::<Int32Type>().clone(),
        tuple.clone(),
    )));
    let entries = StructArray::from(vec![
        (Arc::new(Field::new("key", Int64, false)), int64(0..ROWS as i64)),
        (field("value", &views), views),
    ]);
    all.push(Arc::new(MapArray::new(
        Field::new("entries", entries.data_type().clone(), false).into(),
        offsets(),
        entries,
        None,
        false,
    )));
    let choices =
        UnionFields::try_new([0, 1], [field("number", &numbers), field("word", &words)]).unwrap();
    for offsets in [None, Some((0..ROWS as i32).collect())] {
        let ids = (0..ROWS as i8).map(|row| row % 2).collect();
        all.push(Arc::new(
            UnionArray::try_new(
                choices.clone(),
                ids,
                offsets,
                vec![numbers.clone(), words.clone()],
            )
            .unwrap(),
        ));
    }
    all.extend([list, tuple]);
    all
}

fn sorted(mut values: Vec<String>) -> Vec<String> {
    values.sort();
    values
}

#[tokio::test]
async fn values_come_back_whole_with_their_type() {
    for array in every_type() {
        let (sliced, ctx) = (array.slice(3, 18), Layout::of(2, 4).session());
        let data_type = sliced.data_type().clone();
        let nulls = sliced.logical_nulls();
        let present = texts(&sliced)
            .into_iter()
            .enumerate()
            .filter(|(row, _)| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(*row)));
        let rows = sorted(present.map(|(_, value)| value).collect());
        let distinct: Vec<String> =
            rows.iter().cloned().collect::<BTreeSet<_>>().into_iter().collect();
        let all = batch([("v", sliced.clone()), ("id", int64(1..19)), ("g", int64([0; 18]))]);
        let table = datafusion::datasource::MemTable::try_new(
            all.schema(),
            vec![vec![all.slice(0, 5), all.slice(5, 4)], vec![all.slice(9, 9)]],
        );
        ctx.register_table("t", Arc::new(table.unwrap())).unwrap();

        let calls = "uniform_sample(v, 99), weighted_sample(v, id, 99, id), window_sample(v, id, 99, 99), distinct_sample(v, 99),
                     distinct_window_sample(v, id, 99, 99), sample_values(distinct_sample_state(v, 99))";
        for grouping in ["", "GROUP BY g"] {
            let result = query(&ctx, &format!("SELECT {calls} FROM t {grouping}")).await;
            for (index, column) in result.columns().iter().enumerate() {
                let sample = column.as_list::<i32>().value(0);
                assert_eq!(sample.data_type(), &data_type);
                assert_eq!(
                    &sorted(texts(&sample)),
                    if index < 3 { &rows } else { &distinct },
                    "{data_type}, call {index}"
                );
            }
        }
        for source in ["t TABLESAMPLE (99 ROWS)", "sample_rows(t, 99, weight => id)"] {
            let result = query(&ctx, &format!("SELECT v FROM {source}")).await;
            assert_eq!(result.column(0).data_type(), &data_type);
            assert_eq!(
                sorted(texts(result.column(0))),
                sorted(texts(&sliced)),
                "{data_type}, {source}"
            );
        }
    }
}
