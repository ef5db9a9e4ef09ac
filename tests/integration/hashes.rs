//! The hash is part of the stored format, and follows a value rather than its storage.

use crate::support::sql::{session, text};

async fn hash(arguments: &str) -> u64 {
    let sql = format!(
        "SELECT state['items'][1]['priority'] FROM (SELECT distinct_sample_state({arguments}) AS state)"
    );
    text(&session(), &sql).await[0].parse().unwrap()
}

/// These were computed by a separate implementation of `docs/format.md`.
#[tokio::test]
async fn values_are_pinned() {
    let pinned = [
        ("7, 1", 13914982327294623927),
        ("-7, 1", 17214549831229446266),
        ("7, 1, 42", 9273889651616273297),
        ("2.5, 1", 6616115741484613958),
        ("'NaN'::double, 1", 814023731604592378),
        ("-2.5::decimal(9, 3), 1", 7462064131622757091),
        ("true, 1", 6482465052215419415),
        ("'sample', 1", 6461113405753111641),
        ("TIMESTAMP '1969-12-31 23:59:58.25', 1", 774792587343438784),
        ("TIME '00:01:00', 1", 12625043047174599523),
        ("arrow_cast(1500, 'Duration(Millisecond)'), 1", 4230713376901589621),
        ("INTERVAL '1 month 2 days 3 seconds', 1", 1116902841816737375),
        ("[7, NULL], 1", 4348915465216582300),
        ("(7, 'sample'), 1", 2188319110469561502),
    ];
    for (arguments, expected) in pinned {
        assert_eq!(hash(arguments).await, expected, "{arguments}");
    }
}

#[tokio::test]
async fn storage_does_not_matter_and_values_do() {
    let as_each = |value: &str, types: &[&str]| {
        types.iter().map(|name| format!("arrow_cast({value}, '{name}')")).collect::<Vec<_>>()
    };
    let instant = "TIMESTAMP '2020-05-06 00:00:00'";
    let alike = [
        as_each(
            "70",
            &[
                "Int8",
                "Int32",
                "UInt64",
                "Float32",
                "Float64",
                "Decimal128(9, 0)",
                "Decimal128(38, 30)",
                "Decimal256(70, 60)",
                "Dictionary(Int8, Int64)",
            ],
        ),
        as_each(
            "'2.50'",
            &["Decimal32(5, 1)", "Decimal64(12, 4)", "Decimal128(38, 30)", "Decimal256(70, 60)"],
        ),
        as_each(
            "'a longer piece of text'",
            &["Utf8", "LargeUtf8", "Utf8View", "Binary", "Dictionary(UInt16, Utf8)"],
        ),
        as_each(
            instant,
            &["Date32", "Date64", "Timestamp(s)", "Timestamp(ms)", "Timestamp(ns, \"UTC\")"],
        ),
        as_each("[1, 2]", &["List(Int8)", "LargeList(Int64)", "FixedSizeList(2, Int32)"]),
        vec!["0.0".into(), "-0.0".into(), "0".into()],
        vec!["'NaN'::double".into(), "-('NaN'::float)".into()],
        vec!["('a', 'bc')".into()],
        vec!["('ab', 'c')".into()],
        vec!["(1, 2)".into()],
        vec!["(2, 1)".into()],
        vec!["-1".into()],
        vec!["18446744073709551615".into()],
    ];
    let mut classes = std::collections::HashSet::new();
    for class in alike {
        let first = hash(&format!("{}, 1", class[0])).await;
        for value in &class {
            assert_eq!(hash(&format!("{value}, 1")).await, first, "{value}");
        }
        assert!(classes.insert(first), "{}", class[0]);
    }
}
