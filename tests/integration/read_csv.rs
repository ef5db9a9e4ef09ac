//! The `read_csv` table function, through the shell.

use std::io::Write;
use std::process::Stdio;

use crate::shell::Folder;

#[test]
fn each_option_replaces_a_guess() {
    let cases: [(&[u8], &str, &str); 15] = [
        (b"a,b\nx,y\n", "header => false", "column_1,column_2\na,b\nx,y\n"),
        (b"5,3\n1,2\n", "HEADER => true", "5,3\n1,2\n"),
        (b"\xff \"open\r\n\r\nx,y\r\na,b\r\n1,2\r\n", "skip => 1 + 2", "a,b\n1,2\n"),
        (b"a,b\n1,2\n", "skip => 1, header => false", "column_1,column_2\n1,2\n"),
        (b"Trees,\nid,tree\n1,oak\n", "skip => 0", "Trees,\nid,tree\n1,oak\n"),
        (b"a:b,c\n1:2,3\n", "separator => ':'", "a,\"b,c\"\n1,\"2,3\"\n"),
        (b"a\tb\n1\t2\n", "separator => '\\t'", "a,b\n1,2\n"),
        (b"a\x01b\x01c\n1\x012\x013\n", "separator => '\x01'", "a,b,c\n1,2,3\n"),
        (b"a,b\n'x, ''y''',\"z\"\n", "quote => ''''", "a,b\n\"x, 'y'\",\"\"\"z\"\"\"\n"),
        (b"a,b\n\"x\",\"y\n", "quote => ''", "a,b\n\"\"\"x\"\"\",\"\"\"y\"\n"),
        (b"a,b\n\"x^\",^^\",1\n", "escape => '^'", "a,b\n\"x\"\",^\",1\n"),
        (b"a;b\n\xa35;\x80\n", "encoding => 'cp1252'", "a,b\n£5,€\n"),
        (b"a\n\x93\xfa\x96\x7b\n", "encoding => 'Shift_JIS'", "a\n日本\n"),
        (b"a,b,c\n1.50, NA,\n1e3,TRUE,\n", "all_text => true", "a,b,c\n1.50, NA,\n1e3,TRUE,\n"),
        (b"{\"a\":1}\n", "header => false, quote => ''", "column_1\n\"{\"\"a\"\":1}\"\n"),
    ];
    for (bytes, options, rows) in cases {
        let found = Folder::with([("t.log", bytes)])
            .run(&format!("SELECT * FROM read_csv('t.log', {options})"));
        assert_eq!(found, (true, rows.into(), String::new()), "{options}");
    }
}

#[test]
fn it_goes_wherever_a_path_does() {
    let folder = Folder::with([("d/k=1/a.txt", "x;1\ny;2\n"), ("d/k=2/b.txt", "z;3\n")]);
    for paths in ["'d'", "'d/*/*.txt'", "['d/k=1/a.txt', 'd/k=2/' || 'b.txt']"] {
        let call = format!("read_csv({paths}, header => false, separator => ';')");
        let sum = "SELECT sum(column_2) s FROM";
        let sql = format!(
            "{sum} {call}; {sum} {call} AS t TABLESAMPLE (9 ROWS) WHERE t.COLUMN_1 > '';
             {sum} sample_rows({call}, 3, weight => column_2); {sum} split_rows({call}, 2);
             CREATE VIEW v AS SELECT * FROM {call}; {sum} v;
             PREPARE p(INT) AS {sum} {call} WHERE column_2 < $1; EXECUTE p(9);
             COPY (SELECT * FROM {call}) TO 'out.parquet'; {sum} 'out.parquet'"
        );
        let rows = format!("{}count\n3\ns\n6\n", "s\n6\n".repeat(6));
        assert_eq!(folder.run(&sql), (true, rows, String::new()), "{paths}");
    }
    let sql = "SELECT * FROM read_csv('/dev/stdin', header => false); SELECT * FROM read_csv('/dev/stdin')";
    let mut shell = folder.shell(sql).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    shell.stdin.take().unwrap().write_all(b"a\nb\n").unwrap();
    assert_eq!(shell.wait_with_output().unwrap().stdout, b"column_1\na\nb\na\nb\n");
}

#[test]
fn a_seed_draws_the_rows_that_it_draws_from_the_path() {
    let rows: String = (0..5000).map(|id| format!("{id},x\n")).collect();
    let folder =
        Folder::with([("t.csv", format!("id,a\n{rows}")), ("u.csv", format!("Ids\nid,a\n{rows}"))]);
    let draw = |from| {
        folder.rows(&format!("SELECT id FROM sample_rows({from}, 9, seed => 4) ORDER BY id"))
    };
    for call in
        ["read_csv('t.csv')", "read_csv('t.csv', quote => '')", "read_csv('u.csv', skip => 1)"]
    {
        assert_eq!(draw(call), draw("'t.csv'"), "{call}");
    }
}

#[test]
fn calls_with_other_arguments_are_other_tables() {
    let folder = Folder::with([("a.csv", "1\n2\n3\n"), ("b.csv", "7\n")]);
    let sum = |file, skip| {
        format!("(SELECT sum(column_1) FROM read_csv('{file}', header => false, skip => {skip}))")
    };
    let sql = format!("SELECT {} a, {} b, {} c", sum("a.csv", 0), sum("a.csv", 2), sum("b.csv", 0));
    assert_eq!(folder.rows(&sql), "a,b,c\n6,3,7\n");
}

#[test]
fn a_bad_call_is_refused_with_what_would_be_right() {
    let folder = Folder::with([("t.csv", &b"a\n\x81\n"[..]), ("u.csv", b"a\n1\n")]);
    folder.rows("COPY (SELECT 1) TO 't.parquet'");
    for (arguments, expected) in [
        ("", "read_csv: the path is missing"),
        ("[]", "read_csv: the path is missing"),
        ("t.csv", "path is t.csv, which is not a constant, but must be a path in single quotes"),
        ("$1", "path is $1, which is not a constant"),
        ("'none.csv'", "no file matches 'none.csv'"),
        ("['t.csv', 'none.csv']", "no file matches 'none.csv'"),
        ("'t.parquet'", "it holds Parquet"),
        ("'t.csv', false", "must be an option with its name, such as header => false"),
        ("'t.csv', sep => ';'", "there is no option sep. The options are header, skip, separator"),
        ("'t.csv', skip => 1, skip => 2", "skip is given twice"),
        ("'t.csv', header => 'yes'", "read_csv: header is 'yes', but must be true or false"),
        ("'t.csv', all_text => NULL", "all_text is NULL, but must be true or false"),
        ("'t.csv', skip => -1", "skip is -1, but must be a number of lines"),
        ("'t.csv', skip => 3", "cannot read t.csv: skip is 3, but it ends with line 2"),
        ("'t.csv', separator => '::'", "separator is '::', but must be one ASCII character"),
        ("'t.csv', separator => ''", "separator is '', but must be one ASCII character"),
        ("'t.csv', quote => '§'", "quote is '§', but must be one ASCII character, or ''"),
        ("'t.csv', separator => ';', quote => ';'", "separator and quote are both ';'"),
        ("'t.csv', quote => '', escape => '^'", "escape works only inside quotes"),
        ("'u.csv', encoding => 'utf-16'", "it is not UTF-16"),
        ("'t.csv', encoding => 'ebcdic'", "encoding is 'ebcdic', but must be the name of"),
        ("'t.csv', encoding => 'shift_jis'", "cannot read t.csv: line 2 is not Shift_JIS"),
    ] {
        let error = folder.error(&format!("SELECT * FROM read_csv({arguments})"));
        assert!(error.contains(expected) && error.lines().count() == 1, "{arguments}: {error}");
    }
}
