//! What is guessed about a text file is right, or comes with a warning and the call that settles it.

use crate::shell::Folder;

/// The `read_csv` call that a message advises.
fn advised_call(message: &str) -> &str {
    let call = &message[message.find("read_csv(").unwrap_or_else(|| panic!("{message}"))..];
    &call[..=call.find(')').unwrap()]
}

/// The rows and the warnings of `SELECT * FROM from`.
fn read(folder: &Folder, from: &str) -> (String, String) {
    let (succeeded, rows, warnings) = folder.run(&format!("SELECT * FROM {from}"));
    assert!(succeeded, "{from}: {warnings}");
    (rows, warnings)
}

/// Each case is a file's text and its rows.
fn assert_read_in_silence(name: &str, cases: &[(&str, &str)]) {
    for (text, rows) in cases {
        let found = read(&Folder::with([(name, text)]), &format!("'{name}'"));
        assert_eq!(found, ((*rows).into(), String::new()), "{text}");
    }
}

/// There is one warning, of `line`. Its `options` give `settled` and no warning.
fn assert_warned(name: &str, text: &str, rows: &str, line: u64, options: &str, settled: &str) {
    let folder = Folder::with([(name, text)]);
    let (found, warning) = read(&folder, &format!("'{name}'"));
    assert_eq!(found, rows, "{text}: {warning}");
    let is_of_line = warning.starts_with(&format!("Warning: line {line} of {name}"));
    assert!(is_of_line && warning.lines().count() == 1, "{text}: {warning}");
    let call = advised_call(&warning);
    assert_eq!(call, format!("read_csv('{name}', {options})"), "{text}");
    assert_eq!(read(&folder, call), (settled.into(), String::new()), "{text}");
}

/// Each case is a file's text, its rows, the line that is warned of, and the options that confirm it.
fn assert_confirmed(name: &str, cases: &[(&str, &str, u64, &str)]) {
    for (text, rows, line, options) in cases {
        assert_warned(name, text, rows, *line, options, rows);
    }
}

#[test]
fn a_first_line_of_values_is_a_row() {
    let (one, two, three) = ("column_1\n", "column_1,column_2\n", "column_1,column_2,column_3\n");
    for (names, text) in [
        (three, "5.1,3.5,oak\n4.9,3.0,elm\n"),
        (three, "5.1,3.5,oak\n"),
        (three, "0,0,1\n0,1,1\n"),
        (three, ",3.5,oak\n4.9,3.0,elm\n"),
        (three, "7,?,oak\n5,?,elm\n4,1,ash\n3,2,fir\n2,2,yew\n"),
        (two, "Ann,1990\nBob,1985\n"),
        (two, "2026-01-01,open\n2026-01-02,shut\n"),
        (two, "03/04/2026,open\n04/04/2026,shut\n"),
        (two, "007,true\n008,false\n"),
        (one, "17\n4\n"),
        (two, "0,oak\n1,elm\n"),
        (two, "oak,0\nelm,1\nash,0\n"),
        (two, "2024-01-01T10:00,ok\n2024-01-01T10:05,ok\n"),
        (three, "?,?,3\n1,2,3\n4,5,6\n"),
    ] {
        let rows = format!("{names}{text}");
        let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        assert_read_in_silence("t.csv", &[(text, &rows), (&marked, &rows)]);
    }
    assert_read_in_silence(
        "t.csv",
        &[("1,5;0,5\n3,5;4,5\n", "column_1,column_2\n1.5,0.5\n3.5,4.5\n")],
    );
    assert_confirmed(
        "t.csv",
        &[
            ("1,2,3\n4,5,6\n", "column_1,column_2,column_3\n1,2,3\n4,5,6\n", 1, "header => false"),
            (
                "Trees\n\n5.1,oak\n4.9,elm\n",
                "column_1,column_2\n5.1,oak\n4.9,elm\n",
                1,
                "skip => 2",
            ),
        ],
    );
}

#[test]
fn names_may_be_text_like_the_rows_or_be_numbers() {
    for text in [
        "oak,red\nelm,green\n",
        "name,type\nname,text\nage,number\n",
        "country,2019,2020\nFrance,67,68\nPeru,32,33\n",
        "country,2020-01-01,2020-01-02\nFrance,1,2\n",
        "id,1,2,3\n7,5,5,6\n",
        ",0,1\n0,5,6\n1,7,8\n",
        "0,1,2\n0.5,0.25,0.75\n",
        "#id,name\n1,oak\n",
        "# of items,name\n1,oak\n",
        "# of items,name\nmany,Ann\n3,Bob\n4,Cy\n",
        "# Name,Home city\nAnn,Rome\nBob,Oslo\n",
        "#,name\nA,Ann\n2,Bob\n3,Cy\n",
        ",0,1\n0,Ann,31\n1,Bob,40\n",
        "0,1,2\n5.1,3.5,oak\n4.9,3.1,elm\n",
        "0,1,2,label\n0.5,0.1,0.3,oak\n",
        "Country,2020,2015,2010,2019\nFR,1,2,3,4\n",
        "Country,2023\nFR,1.5\n",
        "sample,400,450,500,class\ns0,0.715,0.668,0.253,a\n",
        ",318,296,356\nu1,4.5,1.5,3.5\n",
        "gene,10,5,1\na,0.11,0.32,0.3\n",
        "Name,1,2,3,4\nAnn,900,7,45,12\n",
        "group,0-14,15-64,65+\na,15%,60%,25%\n",
    ] {
        assert_read_in_silence("t.csv", &[(text, text)]);
    }
    assert_read_in_silence("t.csv", &[("\"5\",\"3\"\n1,2\n", "5,3\n1,2\n")]);
    for text in [
        "country,2020\nFrance,67\n",
        "0,1,2\n5,6,7\n",
        "user,0\na,3\nb,5\n",
        "sex,0,1\nf,81,233\nm,468,109\n",
        "Country,2023\na,4030\nb,2000\nc,25423\n",
        &format!("user,318,296\n{}", "a,4,1\nb,3,5\n".repeat(5)),
        "Ann,NA,Rome\nBob,31,Oslo\nCy,40,Bern\n",
        "Ann,?,Rome\nBob,31,Oslo\n",
        "Ann,unknown,3.5\nBob,31,2.5\n",
        "red,small\nblue,small\nred,large\n",
    ] {
        assert_confirmed("t.csv", &[(text, text, 1, "header => true")]);
    }
}

#[test]
fn pieces_of_a_file_share_its_header() {
    let folder = Folder::with([("d/1.csv", "size,tree\n5.1,oak\n"), ("d/2.csv", "4.9,elm\n")]);
    let (rows, warning) = read(&folder, "'d' ORDER BY size");
    assert_eq!(rows, "size,tree\n4.9,elm\n5.1,oak\n");
    assert!(warning.contains("line 1 of d/2.csv is read as a row, under the header of d/1.csv"));
}

#[test]
fn no_row_is_taken_for_a_title() {
    for text in [
        "genres\nAction|Drama\nComedy|Drama\n",
        "Film genres\nAction|Drama\nComedy|Crime\n",
        "Film genres\nAction;Drama\nComedy;Drama\n",
        "genres\nAction|Drama\nComedy\nCrime|War|Drama\n",
        "tags\n#oak\n#elm\n",
    ] {
        assert_read_in_silence("t.csv", &[(text, text)]);
    }
    for text in [
        "name,age,\nAnn,31,\nBob,unknown,call back\nCy,40,\n",
        "name,age,\nBob,unknown,call back\nCy,40,paid\n",
        "name,age,\nAnn,31,\n\nBob,unknown,call back\nCy,40,\n",
        "name,\nAnn,\nBob,call back\nCy,\n",
    ] {
        assert_read_in_silence("t.csv", &[(text, &text.replace("\n\n", "\n"))]);
    }
}

#[test]
fn lines_above_the_table_are_left_out_with_a_warning() {
    let (table, words) = ("id,tree\n1,oak\n2,elm\n", "tree,leaf\noak,lobed\n");
    for (above, table) in [
        ("Trees\n", table),
        ("Trees,\n,\n", table),
        ("# made by x, on Monday\n", table),
        ("# made by x, on Monday\n", words),
        ("# made by x, on Monday\n", "id\n1\n2\n"),
        ("#one\n#two,three,four\n", table),
        ("a,b\n1,2\n\n", "x,y,z\n1,2,3\n4,5,6\n"),
        ("a,b,\n1,2,\n,,\n", "x,y,z\n1,2,3\n4,5,6\n"),
        ("Sales report,,\n", "Region,2019,2020\nN,5,6\nS,7,8\n"),
        ("By:,the shop,\n", "x,y,z\n1,2,3\n"),
    ] {
        let skip = format!("skip => {}", above.lines().count());
        assert_confirmed("t.csv", &[(&format!("{above}{table}"), table, 1, &skip)]);
    }
    assert_read_in_silence(
        "t.csv",
        &[("\n \nid\n1\n", "id\n1\n"), ("sep=;\na;b\n1;2\n", "a,b\n1,2\n")],
    );
}

#[test]
fn quotes_that_are_text_stay_and_join_no_rows() {
    let rows = "id,text\n1,\"\"\"Never closed\"\n2,plain\n3,\"12\"\" ruler\"\n4,last\n";
    let text = "id\ttext\n1\t\"Never closed\n2\tplain\n3\t12\" ruler\n4\tlast\n";
    assert_confirmed(
        "t.tsv",
        &[
            (text, rows, 2, "quote => ''"),
            ("a\tb\n1\tx\n2\t\"open\n", "a,b\n1,x\n2,\"\"\"open\"\n", 3, "quote => ''"),
            ("a\tb\n1\t\"x\n2\t12\"\n", "a,b\n1,\"x\n2\t12\"\n", 2, "quote => '\"'"),
        ],
    );
    let hi = "a,b\n1,\"He said \"\"hi\"\"\"\n";
    assert_confirmed(
        "t.csv",
        &[
            (&text.replace('\t', ","), rows, 2, "quote => '\"'"),
            ("a,b\n1,\"x\n2,12\"\n3,y\n", "a,b\n1,\"x\n2,12\"\n3,y\n", 2, "quote => '\"'"),
            (
                "a,b\n1,\"x, y\"\n2,\"Hello\" she said\n",
                "a,b\n1,\"x, y\"\n2,\"\"\"Hello\"\" she said\"\n",
                3,
                "quote => '\"'",
            ),
            ("a,b\n1,\"He said \\\"hi\\\"\"\n", hi, 2, "escape => '\\'"),
            ("a,b\n1,\"5\\\", \\\\ \\t\"\n", "a,b\n1,\"5\"\", \\ \\t\"\n", 2, "escape => '\\'"),
        ],
    );
    let inches = "a,b\n1,\"12\"\" ruler\"\n";
    assert_read_in_silence(
        "t.csv",
        &[(hi, hi), ("a,b\n1,12\" ruler\n", inches), ("a,b\n\"C:\\\",\"x\"\n", "a,b\nC:\\,x\n")],
    );
    assert_read_in_silence("t.tsv", &[("a\tb\n1\t\"two\nlines\"\n", "a,b\n1,\"two\nlines\"\n")]);
}

#[test]
fn a_late_stray_quote_loses_no_row() {
    let plain = "7\tplain\n".repeat(100_000);
    let text = format!("id\ttext\n{plain}1\t\"open\n{plain}2\t12\" ruler\n{plain}");
    for (name, text) in [("t.csv", text.replace('\t', ",")), ("t.tsv", text)] {
        let (rows, warning) =
            read(&Folder::with([(name, text)]), &format!("(SELECT count(*) n FROM '{name}')"));
        assert!(rows == "n\n300002\n" && warning.contains("line 100002 of"), "{rows} {warning}");
    }
}

#[test]
fn a_blank_line_in_one_column_is_a_null() {
    let rows = "x\n1\n\"\"\n3\n";
    for text in ["x\n1\n\n3\n", "x\r\n1\r\n\r\n3\r\n", "x\r1\r\r3", "x\n1\n  \n3\n"] {
        assert_confirmed("t.csv", &[(text, rows, 3, "skip => 0")]);
    }
    assert_warned("t.csv", "x\n1\n\n\n", "x\n1\n", 3, "skip => 0", "x\n1\n\"\"\n\"\"\n");
    let spaced = "x\n\n1\n\n3\n";
    assert_warned("t.csv", spaced, "x\n1\n3\n", 2, "skip => 0", "x\n\"\"\n1\n\"\"\n3\n");
    assert_read_in_silence(
        "t.csv",
        &[("x\n1\n3\n\n", "x\n1\n3\n"), (rows, rows), ("\n\n", ""), ("\"\"\n", "")],
    );
    // Lines of three bytes end a block at every place in a line break.
    for start in ["", "1", "11"] {
        let file = |lines: &str| format!("x\r\n{start}{}", lines.repeat(100_000));
        let folder =
            Folder::with([("a.csv", file("1\r\n1\r\n")), ("b.csv", file("1\r\n\r\n1\r\n"))]);
        let counts = |name| format!("(SELECT count(*) n, count(x) x FROM '{name}')");
        assert_eq!(read(&folder, &counts("a.csv")), ("n,x\n200000,200000\n".into(), String::new()));
        assert_eq!(read(&folder, &counts("b.csv")).0, "n,x\n300000,200000\n");
    }
}

#[test]
fn all_text_undoes_a_guess_that_drops_a_row_or_changes_a_value() {
    for (text, rows, line, typed) in [
        ("a,b\n1,2\nTotal,2\n", "a,b\n1,2\n", 3, "a,b\n1,2\nTotal,2\n"),
        ("a,b\n1,2\n,\n3,4\n", "a,b\n1,2\n3,4\n", 3, "a,b\n1,2\n,\n3,4\n"),
        ("a,b\n1,x\n2, y \n", "a,b\n1,x\n2,y\n", 3, "a,b\n1,x\n2, y \n"),
        ("a;b\nx;5\ny;1,234\n", "a,b\nx,5.0\ny,1.234\n", 3, "a,b\nx,5\ny,\"1,234\"\n"),
        (
            "a\n2024-03-01T23:30:00-08:00\n2024-03-02T10:00:00\n",
            "a\n2024-03-01T23:30:00-08:00\n2024-03-02T10:00:00-08:00\n",
            3,
            "a\n2024-03-01T23:30:00-08:00\n2024-03-02T10:00:00\n",
        ),
    ] {
        assert_warned("t.csv", text, rows, line, "all_text => true", typed);
    }
}

#[test]
fn no_integer_is_rounded() {
    let late = format!("id\n1.5\n{}9007199254740993\n", "8007199254740993\n".repeat(100));
    for text in [
        "id\n702608123456789012\n7.02608E+17\n",
        "id\n1E5\n12E345\n",
        "id\n9007199254740993.0\n9007199254740992.0\n",
        "id\n0.5\n-9007199254740993\n",
        &late,
    ] {
        assert_read_in_silence("t.csv", &[(text, text)]);
    }
    assert_read_in_silence(
        "t.csv",
        &[("id\n0.5\n10000000000000000\n1e308\n", "id\n0.5\n1e16\n1e308\n")],
    );
    for ids in [
        ["12345678901234567890", "12345678901234567891"],
        ["1234567890123456789012345", "1"],
        ["-9223372036854775809", "1"],
        ["702608123456789012", "7.02608E+17"],
        ["702608123456789012", "702608123456789013"],
    ] {
        let text =
            ids.map(|id| format!("{{\"a\":{id},\"b\":{{\"c\":[{id}]}},\"d\":1e30}}\n")).concat();
        let folder = Folder::with([("t.jsonl", text)]);
        let rows = ids.map(|id| format!("{id},{id},1e30\n")).concat();
        assert_eq!(
            folder.rows("SELECT a, b['c'][1] c, d FROM 't.jsonl'"),
            format!("a,c,d\n{rows}")
        );
    }
}

#[test]
fn a_time_keeps_its_zone() {
    for (times, rows) in [
        ("2024-03-01T23:30:00-08:00", "2024-03-01T23:30:00-08:00"),
        ("2024-03-01 23:30:00.5+0100", "2024-03-01T23:30:00.500+01:00"),
        ("2024-03-01T23:30:00Z", "2024-03-01T23:30:00Z"),
        ("2024-03-01T23:30:00", "2024-03-01T23:30:00"),
        ("2024-03-01T23:30:00+05:30", "2024-03-01T18:00:00Z"),
        (
            "2024-03-01T12:00:00-08:00\n2024-04-01T12:00:00-07:00",
            "2024-03-01T20:00:00Z\n2024-04-01T19:00:00Z",
        ),
    ] {
        assert_read_in_silence("t.csv", &[(&format!("at\n{times}\n"), &format!("at\n{rows}\n"))]);
    }
    let folder = Folder::with([("t.csv", "t\n2024-03-01T23:30:00-08:00\n")]);
    assert_eq!(folder.rows("SELECT CAST(t AS DATE) d FROM 't.csv'"), "d\n2024-03-01\n");
}

#[test]
fn commas_within_values_do_not_outvote_the_separator() {
    let rows = "Artikel,\"Preis, EUR\"\nTee,1.5\n";
    let thousands = "Artikel;Preis, EUR\nTee;1.234,50\n";
    assert_read_in_silence("t.csv", &[(thousands, &rows.replace("1.5", "\"1.234,50\""))]);
    let lists = "id,min|max\n1,2|3\n";
    assert_read_in_silence("t.csv", &[("Artikel;Preis, EUR\nTee;1,50\n", rows), (lists, lists)]);
    assert_confirmed(
        "t.csv",
        &[
            ("Artikel;Preis,EUR\nTee;1,50\n", &rows.replace(", ", ","), 1, "separator => ';'"),
            (
                "Last, first\tage\nDoe, Jo\t5\n",
                "\"Last, first\",age\n\"Doe, Jo\",5\n",
                1,
                "separator => '\\t'",
            ),
            ("id,a;b\n1,x;y\n", "id,a;b\n1,x;y\n", 1, "separator => ','"),
        ],
    );
}

#[test]
fn a_table_from_r_has_its_row_names_as_a_column() {
    let rows = "column_1,mpg,cyl\nMazda RX4,21,6\nDatsun,22,4\n";
    let text = "\"mpg\",\"cyl\"\n\"Mazda RX4\",21,6\n\"Datsun\",22,4\n";
    for separator in [",", "\t", " "] {
        assert_read_in_silence("t.txt", &[(&text.replace(',', separator), rows)]);
    }
    assert_confirmed("t.csv", &[(&text.replace('"', ""), rows, 1, "header => true")]);
    let folder = Folder::with([("t.csv", "a,b\n1,2,3\n1,2,4\n")]);
    let error = folder.error("SELECT * FROM 't.csv'");
    assert_eq!(read(&folder, advised_call(&error)).0, "column_1,column_2,column_3\n1,2,3\n1,2,4\n");
}

#[test]
fn the_advised_encoding_gives_the_text_back() {
    for (bytes, text) in [
        (&b"item,price\ntea,\xa35\n"[..], "item,price\ntea,£5\n"),
        (b"item,price (\xa3)\ncaf\xe9,5\n", "item,price (£)\ncafé,5\n"),
        (
            b"a,b\n\xa3,\xa3\xf3d\x9f\nB,Bia\xb3ystok\nG,Gda\xf1sk\n",
            "a,b\nŁ,Łódź\nB,Białystok\nG,Gdańsk\n",
        ),
        (b"miasto\n\xa3\xf3d\x9f\nBia\xb3ystok\nGda\xf1sk\n", "miasto\nŁódź\nBiałystok\nGdańsk\n"),
    ] {
        let folder = Folder::with([("it's.csv", bytes)]);
        let error = folder.error("SELECT * FROM 'it''s.csv'");
        assert_eq!(error.contains("iconv -f windows-1252 "), text.contains('£'), "{error}");
        assert_eq!(read(&folder, advised_call(&error)), (text.into(), String::new()));
    }
    let error = Folder::with([("t.jsonl", b"{\"a\":\"\xa35\"}")]).error("SELECT * FROM 't.jsonl'");
    assert!(error.contains("iconv -f windows-1252 ") && !error.contains("read_csv"), "{error}");
}
