//! Footers that mislead, forged as real writers have made them, and files that differ in their
//! types.

use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::array::{DictionaryArray, Int8Array, RecordBatch, StringArray};
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::data_type::FixedLenByteArray;
use datafusion::parquet::file::metadata::{
    ColumnChunkMetaDataBuilder, FileMetaData, ParquetMetaDataBuilder, ParquetMetaDataReader,
    ParquetMetaDataWriter,
};
use datafusion::parquet::file::properties::{EnabledStatistics, WriterProperties};
use datafusion::parquet::file::statistics::Statistics;

use crate::store::stored;
use crate::support::int64;
use crate::support::sql::{assert_fails, query, session, text, try_query};

const CAREFUL: &str = "parquet-mr version 1.17.0 (build 0)";
const GROUP_ROWS: usize = 4000;
/// `pad` makes skipping worthwhile, and `f` has a NaN in the first row group.
const COLUMNS: &str = "value AS id, value % 2 = 0 AS flag, ['low', 'medium', 'high'][value % 3 + 1] AS level, \
    CAST(value / 1000 - 6 AS DECIMAL(38, 2)) AS d, CAST(value / 4000 + 0.0049 AS DECIMAL(12, 4)) AS fine, \
    CASE WHEN value = 5 THEN 'NaN'::DOUBLE ELSE value END AS f, nullif(value % 100, 0) AS x, \
    CASE WHEN value = 9000 THEN 1000000000000 WHEN value % 5 = 0 THEN 2 ELSE 1 END AS w, \
    value / 1000 AS unit, repeat('x', 200) || value AS pad";

/// Three row groups, with a footer in the name of `writer` in which `change` has rewritten each
/// chunk of `column`. It is given the row group's index.
pub async fn forged(
    writer: &str,
    column: &str,
    change: impl Fn(usize, ColumnChunkMetaDataBuilder) -> ColumnChunkMetaDataBuilder,
) -> Vec<u8> {
    let sql = format!("SELECT {COLUMNS} FROM range({}) ORDER BY value", 3 * GROUP_ROWS);
    let rows = query(&session(), &sql).await;
    let properties = WriterProperties::builder()
        .set_max_row_group_row_count(Some(GROUP_ROWS))
        .set_statistics_enabled(EnabledStatistics::Chunk)
        .set_offset_index_disabled(true)
        .set_dictionary_enabled(false);
    let mut file = ArrowWriter::try_new(vec![], rows.schema(), Some(properties.build())).unwrap();
    file.write(&rows).unwrap();
    let mut bytes = file.into_inner().unwrap();
    let footer =
        ParquetMetaDataReader::new().parse_and_finish(&Bytes::from(bytes.clone())).unwrap();
    let length = u32::from_le_bytes(*bytes[bytes.len() - 8..].first_chunk().unwrap());
    bytes.truncate(bytes.len() - 8 - length as usize);
    // A Bloom filter of one block with no bit set, for a footer to point at.
    let empty_filter = [&b"\x15\x40\x1c\x1c\0\0\x1c\x1c\0\0\x1c\x1c\0\0\0"[..], &[0; 32]].concat();
    let filter_at = bytes.len() as i64;
    bytes.extend(&empty_filter);

    let mut groups = footer.row_groups().to_vec();
    for (index, group) in groups.iter_mut().enumerate() {
        for chunk in group.columns_mut() {
            let name = chunk.column_path().string();
            if name == column {
                *chunk = change(index, chunk.clone().into_builder()).build().unwrap();
            } else if column.strip_prefix("bloom ") == Some(&name) {
                let filtered =
                    chunk.clone().into_builder().set_bloom_filter_offset(Some(filter_at));
                let length = Some(empty_filter.len() as i32);
                *chunk = filtered.set_bloom_filter_length(length).build().unwrap();
            }
        }
    }
    let own = footer.file_metadata();
    let (keys, schema) = (own.key_value_metadata().cloned(), own.schema_descr_ptr());
    let own = FileMetaData::new(1, own.num_rows(), Some(writer.into()), keys, schema, None);
    let footer = ParquetMetaDataBuilder::new(own).set_row_groups(groups).build();
    ParquetMetaDataWriter::new(&mut bytes, &footer).finish().unwrap();
    bytes
}

async fn with_range(
    writer: &str,
    column: &str,
    group: Option<usize>,
    range: Statistics,
) -> Vec<u8> {
    forged(writer, column, |index, chunk| match group.is_none_or(|group| group == index) {
        true => chunk.set_statistics(range.clone()),
        false => chunk,
    })
    .await
}

fn integers(least: i64, greatest: i64) -> Statistics {
    Statistics::int64(Some(least), Some(greatest), None, Some(0), false)
}

fn decimals(least: i128, greatest: i128, is_old: bool) -> Statistics {
    let bytes = |digits: i128| Some(FixedLenByteArray::from(digits.to_be_bytes().to_vec()));
    Statistics::fixed_len_byte_array(bytes(least), bytes(greatest), None, Some(0), is_old)
}

/// Each file, a condition, and the number of rows that meet it.
pub async fn misleading() -> Vec<(Vec<u8>, &'static str, usize)> {
    let texts = |is_old| {
        Statistics::byte_array(Some("low".into()), Some("high".into()), None, Some(0), is_old)
    };
    let floats = Statistics::double(Some(8000.0), Some(9000.0), None, Some(0), false);
    let uncounted = Statistics::int64(Some(1), Some(99), None, None, false);
    vec![
        (forged(CAREFUL, "bloom flag", |_, chunk| chunk).await, "flag = true", 6000),
        (forged("a new writer", "bloom unit", |_, chunk| chunk).await, "unit = 3", 1000),
        (with_range("fastparquet", "level", None, texts(true)).await, "level = 'medium'", 4000),
        (with_range(CAREFUL, "level", None, texts(false)).await, "level = 'medium'", 4000),
        (with_range("Polars", "d", Some(1), decimals(-200, -100, false)).await, "d = 1", 1000),
        (with_range(CAREFUL, "d", Some(1), decimals(-200, -100, true)).await, "d = 1", 1000),
        (with_range("Polars", "f", Some(2), floats).await, "f = 11000", 1),
        (with_range("Arrow2", "id", Some(2), integers(8000, 9000)).await, "id > 10999", 1000),
        (with_range(CAREFUL, "x", None, uncounted).await, "x IS NULL", 120),
        (forged(CAREFUL, "", |_, chunk| chunk).await, "f > 11990", 10),
    ]
}

/// Queries of `t` that each count the rows that meet `condition`.
pub fn counts_of(condition: &str) -> [String; 7] {
    let source = format!("(SELECT * FROM t WHERE {condition})");
    [
        format!("SELECT count(pad) FROM sample_rows({source}, 9000)"),
        format!("SELECT count(pad) FROM sample_rows({source}, 9000, row_id => id)"),
        format!("SELECT count(pad) FROM sample_rows({source}, 9000, seed => 1)"),
        format!("SELECT count(pad) FROM sample_rows({source}, 9000, unit => id)"),
        format!(
            "SELECT count(*) FROM (SELECT DISTINCT id FROM {source}) TABLESAMPLE (100 PERCENT)"
        ),
        format!("SELECT cardinality(uniform_sample(id, 9000)) FROM {source}"),
        format!(
            "SELECT sum(n) FROM (SELECT cardinality(uniform_sample(id, 9000)) n FROM {source} GROUP BY w)"
        ),
    ]
}

#[tokio::test]
async fn no_filter_loses_a_row_to_a_footer() {
    for (file, condition, rows) in misleading().await {
        let (ctx, _) = stored(file).await;
        for (pushdown, step) in [(true, 1), (false, 5)] {
            query(&ctx, &format!("SET sampling.pushdown = {pushdown}")).await;
            for sql in counts_of(condition).into_iter().step_by(step) {
                assert_eq!(
                    text(&ctx, &sql).await,
                    [rows.to_string()],
                    "{sql}, pushdown {pushdown}"
                );
            }
        }
    }
}

#[tokio::test]
async fn a_unit_keeps_its_rows_whatever_the_footer_says() {
    for (file, condition, _) in misleading().await.into_iter().take(6) {
        let ((ctx, _), unit) = (stored(file).await, condition.split(' ').next().unwrap());
        let sql = format!("SELECT count(pad) FROM sample_rows(t, 20, unit => {unit})");
        assert_eq!(text(&ctx, &sql).await, ["12000"], "{unit}");
    }
    // Nothing tells that these two are false, until a key that was drawn finds no row.
    let unsuspected = [
        forged(CAREFUL, "bloom unit", |_, chunk| chunk).await,
        with_range(CAREFUL, "unit", Some(2), integers(50, 60)).await,
    ];
    for file in unsuspected {
        let (ctx, _) = stored(file).await;
        let sql = "SELECT count(pad), count(DISTINCT id) FROM sample_rows(t, 11, unit => unit)";
        assert_eq!(text(&ctx, sql).await, ["11000 11000"]);
    }
}

#[tokio::test]
async fn a_type_that_rounds_is_not_pruned_by_the_stored_values() {
    let (ctx, _) = stored(forged(CAREFUL, "", |_, chunk| chunk).await).await;
    let columns = "id BIGINT, w BIGINT, fine DECIMAL(12, 2), pad VARCHAR";
    let location = "STORED AS PARQUET LOCATION 'memory://test/rows.parquet'";
    query(&ctx, &format!("CREATE OR REPLACE EXTERNAL TABLE t ({columns}) {location}")).await;
    for sql in counts_of("fine = CAST(1 AS DECIMAL(12, 2))") {
        assert_eq!(text(&ctx, &sql).await, ["4000"], "{sql}");
    }
    let sql = "SELECT count(pad) FROM sample_rows(t, 2, unit => fine)";
    assert_eq!(text(&ctx, sql).await, ["8000"]);
}

#[tokio::test]
async fn a_false_greatest_weight_hides_no_heavy_row() {
    // The first writer is not believed. The second is, until a row of weight 2 is read.
    for writer in ["Arrow2", CAREFUL] {
        let (ctx, _) = stored(with_range(writer, "w", None, integers(1, 1)).await).await;
        let sql = "SELECT id, length(pad) FROM sample_rows(t, 1, weight => w, seed => 3)";
        assert_eq!(text(&ctx, sql).await, ["9000 204"], "{writer}");
    }
}

#[tokio::test]
async fn a_value_outside_its_range_stops_a_query_that_skipped_by_ranges() {
    let (ctx, _) = stored(with_range(CAREFUL, "id", Some(2), integers(8000, 9000)).await).await;
    let cases = [
        ("SELECT count(*) FROM sample_rows((SELECT * FROM t WHERE id > 8499), 9000)", "3500"),
        ("SELECT array_min(window_sample(id, id, 10, 10, id)) FROM t", "11990"),
    ];
    for (sql, expected) in cases {
        query(&ctx, "SET sampling.pushdown = true").await;
        assert_fails(try_query(&ctx, sql).await, "its footer is false: the column id has");
        query(&ctx, "SET sampling.pushdown = false").await;
        assert_eq!(text(&ctx, sql).await, [expected]);
    }
}

#[tokio::test]
async fn a_window_does_not_end_at_a_mere_bound() {
    for (writer, range) in [("a new writer", integers(8000, 50000)), ("Arrow2", integers(0, 9))] {
        let (ctx, _) = stored(with_range(writer, "id", Some(2), range).await).await;
        let sql = "SELECT cardinality(window_sample(pad, id, 5000, 9000)) FROM t";
        assert_eq!(text(&ctx, sql).await, ["5000"], "{writer}");
    }
}

#[tokio::test]
async fn a_chunk_of_unstated_size_is_not_damaged() {
    let sql =
        "SELECT value AS id, repeat('x', 600) || value AS pad FROM range(4000) ORDER BY value";
    let rows = query(&session(), sql).await;
    let properties =
        WriterProperties::builder().set_dictionary_enabled(false).set_data_page_size_limit(4 << 20);
    let mut file = ArrowWriter::try_new(vec![], rows.schema(), Some(properties.build())).unwrap();
    file.write(&rows).unwrap();
    let mut bytes = file.into_inner().unwrap();
    let footer =
        ParquetMetaDataReader::new().parse_and_finish(&Bytes::from(bytes.clone())).unwrap();
    let mut groups = footer.row_groups().to_vec();
    for chunk in groups[0].columns_mut() {
        *chunk = chunk.clone().into_builder().set_total_uncompressed_size(0).build().unwrap();
    }
    let footer = footer.into_builder().set_row_groups(groups).build();
    ParquetMetaDataWriter::new(&mut bytes, &footer).finish().unwrap();
    let (ctx, _) = stored(bytes).await;
    let sql = "SELECT count(*) FROM t TABLESAMPLE (3 ROWS) WHERE pad = repeat('x', 600) || id";
    assert_eq!(text(&ctx, sql).await, ["3"]);
}

/// Frames as pandas appends them: each with 100 categories of its own, and so with keys of 8 bits.
fn appended_frames(group_rows: usize) -> Vec<u8> {
    let frame = |number: i64| {
        let names =
            StringArray::from_iter_values((0..100).map(|key| (number * 100 + key).to_string()));
        let keys = Int8Array::from_iter_values((0..5000).map(|row| (row % 100) as i8));
        let ids = int64(number * 5000..(number + 1) * 5000);
        let columns = [("id", ids), ("c", Arc::new(DictionaryArray::new(keys, Arc::new(names))))];
        RecordBatch::try_from_iter(columns).unwrap()
    };
    let properties = WriterProperties::builder().set_max_row_group_row_count(Some(group_rows));
    let mut file =
        ArrowWriter::try_new(vec![], frame(0).schema(), Some(properties.build())).unwrap();
    (0..60).for_each(|number| file.write(&frame(number)).unwrap());
    file.into_inner().unwrap()
}

const RIGHT_CATEGORIES: &str = "sum((c::BIGINT = id / 5000 * 100 + id % 100)::INT)";

#[tokio::test]
async fn categories_of_many_row_groups_need_no_one_dictionary() {
    let (ctx, _) = stored(appended_frames(5000)).await;
    let sql = format!("SELECT {RIGHT_CATEGORIES} FROM t TABLESAMPLE (6000 ROWS)");
    assert_eq!(text(&ctx, &sql).await, ["6000"]);
}

#[cfg(feature = "cli")]
mod in_the_shell {
    use datafusion::arrow::array::{Array, ArrayRef, StructArray};
    use datafusion::arrow::datatypes::{Field, Int8Type, Schema};
    use datafusion::parquet::data_type::{Int96, Int96Type};
    use datafusion::parquet::file::metadata::KeyValue;
    use datafusion::parquet::file::writer::SerializedFileWriter;
    use datafusion::parquet::schema::parser::parse_message_type;

    use super::*;
    use crate::shell::Folder;

    #[tokio::test]
    async fn queries_with_no_sample_believe_no_false_footer_either() {
        for (file, condition, rows) in misleading().await {
            let sql = format!(
                "SELECT count(*) n, max(d) d, max(id) id FROM 't.parquet'; SELECT count(*) n FROM 't.parquet' WHERE {condition}"
            );
            let output = Folder::with([("t.parquet", file)]).rows(&sql);
            assert_eq!(output, format!("n,d,id\n12000,5.00,11999\nn\n{rows}\n"), "{condition}");
        }
        let file = with_range("Polars", "d", Some(2), decimals(200, 300, false)).await;
        let output = Folder::with([("t.parquet", file)]).rows("SELECT max(d) d FROM 't.parquet'");
        assert_eq!(output, "d\n5.00\n");
    }

    #[test]
    fn any_sample_of_appended_categories_works() {
        for group_rows in [5000, 100_000] {
            let folder = Folder::with([("t.parquet", appended_frames(group_rows))]);
            for (table, sample) in [
                ("'t.parquet'", "3000"),
                ("'t.parquet'", "3000, weight => id % 3 + 1"),
                ("declared", "30, strata => id % 100"),
            ] {
                let sql = format!(
                    "CREATE EXTERNAL TABLE declared STORED AS PARQUET LOCATION 't.parquet'; SELECT {RIGHT_CATEGORIES} n FROM (SELECT * FROM sample_rows({table}, {sample}) ORDER BY c LIMIT 9999)"
                );
                assert_eq!(folder.rows(&sql), "n\n3000\n", "{sample}");
            }
        }
    }

    #[test]
    fn a_sample_of_ordered_categories_can_be_stored() {
        let sizes: DictionaryArray<Int8Type> = ["s", "m", "l"].into_iter().collect();
        let field = Field::new("c", sizes.data_type().clone(), true).with_dict_is_ordered(true);
        let pairs = StructArray::from(crate::support::batch([("a", crate::support::int64(0..3))]));
        let fields = vec![field, Field::new("r", pairs.data_type().clone(), true)];
        let columns: Vec<ArrayRef> = vec![Arc::new(sizes), Arc::new(pairs)];
        let rows = RecordBatch::try_new(Arc::new(Schema::new(fields)), columns).unwrap();
        for rows in [rows.project(&[0]).unwrap(), rows] {
            let mut writer = ArrowWriter::try_new(vec![], rows.schema(), None).unwrap();
            writer.write(&rows).unwrap();
            let folder = Folder::with([("t.parquet", writer.into_inner().unwrap())]);
            for (sample, rows) in [
                ("'t.parquet' TABLESAMPLE (2 ROWS)", 2),
                ("sample_rows('t.parquet', 1, strata => c)", 3),
                ("split_rows('t.parquet', 3)", 3),
            ] {
                let sql =
                    format!("CREATE TABLE a AS SELECT * FROM {sample}; SELECT count(c) n FROM a");
                assert_eq!(folder.rows(&sql), format!("n\n{rows}\n"), "{sample}");
            }
        }
    }

    #[test]
    fn a_time_that_a_finer_unit_cannot_reach_is_not_passed_over() {
        let folder = Folder::with::<&str>([]);
        folder.rows(
            "COPY (SELECT arrow_cast(column1, 'Timestamp(µs)') t, 1 n
                   FROM (VALUES (0), (253402214400000000))) TO 'times/a.parquet';
             COPY (SELECT arrow_cast(1, 'Timestamp(ns)') t) TO 'times/b.parquet'",
        );
        assert!(folder.error("SELECT max(t) FROM 'times'").contains("exceeds"));
        assert_eq!(folder.rows("SELECT count(*) n FROM 'times' WHERE n IS NULL"), "n\n1\n");
    }

    #[test]
    fn a_folder_of_mixed_types_gets_types_that_hold_them_all() {
        let folder = Folder::with([("mixed/_SUCCESS", ""), ("mixed/k=1/.0.parquet.crc", "crc")]);
        let typed = |value: &str, data_type: &str| format!("arrow_cast({value}, '{data_type}')");
        let files = [
            [
                typed("'a'", "Utf8"),
                typed("1", "Int32"),
                typed("'x'", "Dictionary(Int8, Utf8)"),
                typed("'2020-01-01T00:00:00.000001'", "Timestamp(µs)"),
                typed("[1]", "List(Int8)"),
            ],
            [
                typed("'b'", "LargeUtf8"),
                typed("5000000000", "Int64"),
                typed("'y'", "Utf8"),
                typed("'2020-01-01T00:00:00.000000002'", "Timestamp(ns)"),
                typed("[300]", "LargeList(Int16)"),
            ],
        ];
        for (at, [s, n, c, t, l]) in files.iter().enumerate() {
            folder.rows(&format!(
                "COPY (SELECT {s} s, {n} n, {c} c, {t} t, {l} l) TO 'mixed/k={at}/0.parquet'"
            ));
        }
        let rows = "s,n,c,t,l,k\na,1,x,2020-01-01T00:00:00.000001,[1],0\nb,5000000000,y,2020-01-01T00:00:00.000000002,[300],1\n";
        for from in ["'mixed'", "sample_rows('mixed', 2, weight => n)", "t TABLESAMPLE (2 ROWS)"] {
            let declare = "CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION 'mixed/'";
            assert_eq!(folder.rows(&format!("{declare}; SELECT * FROM {from} ORDER BY n")), rows);
        }
        folder.rows("COPY (SELECT 0.5 n) TO 'mixed/k=2/0.parquet'");
        let error = folder.error("SELECT * FROM 'mixed'");
        assert!(
            error.contains("the column n is Float64 in mixed/k=2/0.parquet, but Int64"),
            "{error}"
        );
    }

    /// Each time is a Julian day, and nanoseconds of it.
    fn int96_file(times: &[(u32, u32)], key: &str) -> Vec<u8> {
        let schema = parse_message_type("message m { required int96 at; }").unwrap();
        let keys = Some(vec![KeyValue::new(key.into(), String::new())]);
        let properties = WriterProperties::builder().set_key_value_metadata(keys).build();
        let mut file = SerializedFileWriter::new(vec![], schema.into(), properties.into()).unwrap();
        let times: Vec<_> =
            times.iter().map(|(day, nanos)| Int96::from(vec![*nanos, 0, *day])).collect();
        let mut group = file.next_row_group().unwrap();
        let mut column = group.next_column().unwrap().unwrap();
        column.typed::<Int96Type>().write_batch(&times, None, None).unwrap();
        column.close().unwrap();
        group.close().unwrap();
        file.into_inner().unwrap()
    }

    #[test]
    fn int96_times_keep_their_years_and_their_digits() {
        let (far, fine) = ((5_373_484, 0), (2_440_588, 1));
        for (times, key, latest, warns) in [
            (&[far][..], "org.apache.spark.version", "9999-12-31T00:00:00", false),
            (&[far], "hive", "9999-12-31T00:00:00", false),
            (&[fine], "hive", "1970-01-01T00:00:00.000000001", false),
            (&[far, fine], "hive", "9999-12-31T00:00:00", true),
        ] {
            let folder = Folder::with([("t.parquet", int96_file(times, key))]);
            let declared = "CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION 't.parquet'; SELECT max(at) at FROM t";
            for sql in ["SELECT max(at) at FROM sample_rows('t.parquet', 2)", declared] {
                let (_, output, errors) = folder.run(sql);
                assert_eq!(output, format!("at\n{latest}\n"), "{sql}: {errors}");
                assert_eq!(errors.contains("INT96 times with nanoseconds"), warns, "{errors}");
            }
        }
    }
}
