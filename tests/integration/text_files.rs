//! Text files as people save them, through the shell.

use crate::shell::Folder;

const CLEAN: &str = "id,name,zip,amount,day\n1,\"Müller, K\",00712,12.5,2026-03-04\n2,plain,10115,,2026-03-05\n3,\"two\nlines\",00001,7.0,2026-03-06\n";
const TYPES: &str = "SELECT arrow_typeof(id) a, arrow_typeof(zip) b, arrow_typeof(amount) c, arrow_typeof(day) d FROM 't.csv' LIMIT 1";

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

#[test]
fn a_table_is_the_same_however_it_was_saved() {
    let with =
        |separator: &str| CLEAN.replace(", ", "~").replace(',', separator).replace('~', ", ");
    let line_ends = |end: &str| CLEAN.replace("o\nl", "~").replace('\n', end).replace('~', "o\nl");
    let texts = [
        format!("\u{feff}{CLEAN}"),
        line_ends("\r\n"),
        line_ends("\r"),
        line_ends("\n\n"),
        line_ends("\n   \n"),
        line_ends(",\n"),
        CLEAN.trim_end().into(),
        with("\t"),
        with("|"),
        with(", "),
        with(" ; "),
        with(";").replace("12.5", "12,5").replace("7.0", "7"),
        format!("sep=;\n{}", with(";")),
        format!("Sales in March\n{CLEAN}"),
        format!("Sales, by day\n\n{}", with(";")),
        format!("Sales,,,,\n,,,,\n{CLEAN},,,,\n"),
        format!("Exported:,today\nBy:,the shop\n{CLEAN}"),
        format!("{CLEAN}Total,,,19.5,\n"),
        CLEAN.replace("plain", " plain "),
        CLEAN.replace(",,", ",NA,"),
        CLEAN.replace(",,", ",#N/A,"),
        CLEAN.replace(",,", ",\"NULL\","),
    ];
    let marked = format!("\u{feff}{}", with("\t"));
    let wide = [
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
    ];
    let queries = [
        "SELECT * FROM 't.csv'",
        TYPES,
        "SELECT id FROM sample_rows('t.csv', 2, weight => id, seed => 3) ORDER BY id",
    ];
    let folder = Folder::with([("t.csv", CLEAN)]);
    let expected = folder.rows(&queries.join(";"));
    assert!(
        expected.starts_with(&format!("{CLEAN}a,b,c,d\nInt64,Utf8,Float64,Date32\n")),
        "{expected}"
    );
    for bytes in texts.map(String::into_bytes).into_iter().chain(wide) {
        folder.write("t.csv", &bytes);
        assert_eq!(
            folder.rows(&queries.join(";")),
            expected,
            "{}",
            String::from_utf8_lossy(&bytes)
        );
    }
}

#[test]
fn json_is_the_same_as_lines_or_as_an_array() {
    let lines = "{\"a\":1,\"b\":\"x,]\\\"\",\"c\":[1,2]}\n{\"a\":null,\"b\":\"é\",\"c\":[]}\n";
    let folder = Folder::with([("t.json", lines)]);
    let expected = "a,b,c\n1,\"x,]\"\"\",\"[1, 2]\"\n,é,[]\n";
    let array = format!("[{}]", lines.trim_end().replace('\n', ",\n"));
    let texts = [
        lines.into(),
        format!("\u{feff}{lines}"),
        lines.replace('\n', "\r"),
        lines.replace('\n', "\r\n \r\n"),
        lines.replace("null", "\"N/A\""),
        lines.replace(":", ":\n  "),
        array.replace('\n', ""),
        array.replace(":", ":\n  "),
    ];
    for bytes in texts.map(String::into_bytes).into_iter().chain([utf16(&array, u16::to_le_bytes)])
    {
        for name in ["t.json", "t.JSONL", "t.ndjson", "t"] {
            folder.write(name, &bytes);
            assert_eq!(
                folder.rows(&format!("SELECT * FROM '{name}'")),
                expected,
                "{}",
                String::from_utf8_lossy(&bytes)
            );
        }
    }
}

#[test]
fn a_type_fits_every_row_of_every_file() {
    let early = |line: &str| line.repeat(5000);
    let folder = Folder::with([
        ("late.csv", format!("a,b,c\n{}2.5,007,NA\n", early("1,1,1\n"))),
        (
            "late.jsonl",
            format!("{}{{\"a\":2.5,\"b\":\"seven\",\"c\":true}}", early("{\"a\":1,\"b\":1}\n")),
        ),
        ("parts/1.csv", "a,b\n1,NA\n".into()),
        ("parts/2.csv", "b;a;c\nx;2,5;y\n".into()),
        ("points.csv", "a;b\n1,5;1.234\n".into()),
        ("words.csv", "tags\na;b\nc;d\n".into()),
        ("index.csv", ",a,a\n0,1,2\n".into()),
        ("prose.csv", format!("a,b\n{}", "1, kept \n2,too\n".repeat(200))),
    ]);
    for (sql, expected) in [
        ("SELECT sum(a) a, min(b) b, count(c) c FROM 'late.csv'", "a,b,c\n5002.5,007,5000\n"),
        (
            "SELECT sum(a) a, min(b) || max(b) b, count(c) c FROM 'late.jsonl'",
            "a,b,c\n5002.5,1seven,1\n",
        ),
        ("SELECT * FROM 'parts' ORDER BY a", "a,b,c\n1.0,NA,\n2.5,x,y\n"),
        ("SELECT a, arrow_typeof(b) b FROM 'points.csv'", "a,b\n1.5,Utf8\n"),
        ("SELECT * FROM 'words.csv'", "tags\na;b\nc;d\n"),
        ("SELECT * FROM 'index.csv'", ",a,a_3\n0,1,2\n"),
        ("SELECT max(length(b)) b FROM 'prose.csv'", "b\n6\n"),
    ] {
        assert_eq!(folder.rows(sql), expected, "{sql}");
    }
}

#[test]
fn line_breaks_in_quotes_invent_no_rows_in_a_file_of_any_size() {
    let rows = (0..150_000).map(|id| format!("{id},\"first\n7,second\"\n"));
    let long = format!("150000,\"{}\"\n", "1,2\n".repeat(1_500_000));
    let folder = Folder::with([("t.csv", format!("id,text\n{}{long}", rows.collect::<String>()))]);
    let counts = "SELECT count(*) n, count(DISTINCT id) ids FROM";
    let sql = format!(
        "SET datafusion.execution.target_partitions = 7; SET datafusion.optimizer.repartition_file_min_size = 1;
         {counts} 't.csv'; CREATE EXTERNAL TABLE t STORED AS CSV LOCATION 't.csv'; {counts} t"
    );
    assert_eq!(folder.rows(&sql), "n,ids\n150001,150001\n".repeat(2));
}

#[test]
fn what_cannot_be_read_is_refused_with_its_file_line_and_cause() {
    let far = [&b"a,b\n"[..], &b"1,2\n".repeat(700_000), b"3\n"].concat();
    let cases: [(&str, &[u8], &[&str]); 12] = [
        ("t.csv", b"a,b\n1,x\n2,caf\xe9\n", &["line 3 is not UTF-8", "encoding", "iconv -f"]),
        ("t.csv", b"caf\xe9,b\n1,x\n", &["line 1 is not UTF-8"]),
        ("t.csv", b"a,b\r1,\xc3\xa9\r2,\xe9\r", &["line 3 has the byte 0xe9", "encoding"]),
        (
            "t.csv",
            b"a,b\r\n1,2\r\n1,2\r\n3,4,5\r\n",
            &["line 4 has 3 fields, but the header has 2"],
        ),
        ("t.csv", &far, &["line 700002 has 1 field,"]),
        ("t.csv", b"a,b\n1,\"open\n2,x\n", &["line 2 has a quote that is never closed"]),
        ("t.csv", b"a,b\n1,\"x\ny \"z\"\"\n", &["line 2 has a quote that encloses no value"]),
        ("t.csv", b"PK\x03\x04", &["workbook"]),
        ("t.jsonl", b"{\"a\":1}\n{\"a\":2,}\n", &["line 2 is not valid JSON: trailing comma"]),
        ("t.jsonl", b"{\"a\":1}\n\n{\"a\":NaN}\n", &["line 3", "write null"]),
        ("t.json", b"[{\"a\":1},\n7]", &["line 2 has '7' where a JSON object should start"]),
        ("t.json", b"[{\"a\":1},", &["cut short"]),
    ];
    for (name, bytes, words) in cases {
        let error =
            Folder::with([(name, bytes)]).error(&format!("SELECT * FROM sample_rows('{name}', 1)"));
        let is_plain = error.lines().count() == 1
            && error.starts_with(&format!("Error: cannot read {name}: "));
        assert!(is_plain && words.iter().all(|word| error.contains(word)), "{error}");
    }
}

#[test]
fn text_that_is_used_as_a_number_or_a_time_is_explained() {
    let folder = Folder::with([(
        "t.csv",
        "Zip,Amount,Day,Name\n007,5,03/04/2026,a\n008,\"1,234\",04/04/2026,b\n",
    )]);
    let (amount, day) = (
        "Amount is text: line 3 of t.csv has '1,234'",
        "Day is text: line 2 of t.csv has '03/04/2026'",
    );
    for (sql, note) in [
        ("SELECT zip, name, sum(amount) FROM 't.csv' GROUP BY 1, 2", amount),
        ("SELECT * FROM sample_rows('t.csv', 1, weight => amount)", amount),
        ("SELECT day FROM 't.csv' WHERE amount > 3", amount),
        ("CREATE VIEW v AS SELECT * FROM 't.csv'; SELECT amount * 2 FROM v", amount),
        ("SELECT amount FROM 't.csv' WHERE day > DATE '2026-01-01'", day),
        ("SELECT window_sample(name, day, INTERVAL '1 day', 1) FROM 't.csv'", day),
    ] {
        let error = folder.error(sql);
        assert!(error.contains(note) && error.matches("is text").count() == 1, "{sql}: {error}");
        assert!(!error.contains("caused by") && !error.contains("Internal"), "{error}");
    }
}

#[test]
fn a_bad_weight_is_shown_with_its_line() {
    let folder = Folder::with([("t.csv", "w\n1\nNaN\n"), ("t.jsonl", "{\"w\":1}\n\n{\"w\":-2}\n")]);
    for (name, note) in
        [("t.csv", "w has NaN in line 3 of t.csv"), ("t.jsonl", "w has -2 in line 3 of t.jsonl")]
    {
        let error = folder.error(&format!("SELECT * FROM sample_rows('{name}', 1, weight => w)"));
        assert!(
            error.starts_with("Error: sample_rows: weight is ") && error.contains(note),
            "{error}"
        );
    }
}

#[test]
fn a_name_may_differ_in_case_if_that_leaves_no_doubt() {
    let folder = Folder::with([
        ("t.csv", "Id,Amount,Date\n1,5,x\n2,7,y\n"),
        ("u.csv", "id,amount\n2,5\n"),
        ("both.csv", "Ab,AB\n1,2\n"),
    ]);
    for (sql, expected) in [
        ("SELECT ID, t.amount, date FROM 't.csv' t WHERE AMOUNT > 5", "Id,Amount,Date\n2,7,y\n"),
        ("SELECT -amount AS amount FROM 't.csv' ORDER BY amount", "amount\n-7\n-5\n"),
        ("SELECT id FROM 't.csv' WHERE amount IN (SELECT amount FROM 'u.csv')", "Id\n1\n"),
        ("SELECT count(*) n FROM 't.csv' a JOIN 't.csv' b USING (id, amount)", "n\n2\n"),
        ("SELECT * EXCLUDE (id, date) FROM 't.csv' LIMIT 1", "Amount\n5\n"),
        (
            "SELECT count(*) n FROM sample_rows('t.csv', 1, weight => amount, strata => date)",
            "n\n2\n",
        ),
        ("COPY (SELECT amount FROM 't.csv') TO 'out.csv'", "count\n2\n"),
    ] {
        assert_eq!(folder.rows(sql), expected, "{sql}");
    }
    for sql in ["SELECT ab FROM 'both.csv'", "SELECT \"amount\" FROM 't.csv'"] {
        assert!(folder.error(sql).contains("No field named"), "{sql}");
    }
}
