//! What a quoted path names, through the shell.

use std::io::Write;
use std::process::Stdio;

use crate::shell::Folder;

/// Each file holds one row: its own position in `names`.
fn parquet_files(names: &[&str]) -> Folder {
    let folder = Folder::with::<&str>([]);
    let copy = |at| format!("COPY (SELECT {at} AS n) TO '{at}.parquet';");
    folder.rows(&(0..names.len()).map(copy).collect::<String>());
    for (at, name) in names.iter().enumerate() {
        let made = folder.path().join(format!("{at}.parquet"));
        folder.write(name, std::fs::read(&made).unwrap());
        std::fs::remove_file(made).unwrap();
    }
    folder
}

#[test]
fn a_path_is_a_file_a_folder_or_a_glob() {
    let folder = parquet_files(&[
        "deep/x.parquet",
        "deep/a/x.parquet",
        "deep/a/b/x.parquet",
        "hive/day=1/p.parquet",
        "hive/day=a%2Fb/p.parquet",
        "hive/day=__HIVE_DEFAULT_PARTITION__/q.parquet",
        "f[1].parquet",
        "f1.parquet",
        "short.pq",
        "bare",
        "deep/_temporary/x.parquet",
        "years/2026/day=5/p.parquet",
        "set [2]/p.PARQUET",
    ]);
    folder.write("hive/_SUCCESS", "");
    for (path, expected) in [
        ("deep/**/*.parquet", "n\n0\n1\n2\n"),
        ("deep/*/x.parquet", "n\n1\n"),
        ("d*p/a/*/x.parquet", "n\n2\n"),
        ("deep/*.parquet", "n\n0\n"),
        ("hive", "n,day\n3,1\n4,a/b\n5,\n"),
        ("hive/*.parquet", "n,day\n3,1\n4,a/b\n5,\n"),
        ("hive/*/*.parquet", "n,day\n3,1\n4,a/b\n5,\n"),
        ("hive/day=1*/p.parquet", "n,day\n3,1\n"),
        ("hive/day=1/", "n\n3\n"),
        ("f[1].parquet", "n\n6\n"),
        ("f[0-9].parquet", "n\n7\n"),
        ("short.pq", "n\n8\n"),
        ("bare", "n\n9\n"),
        ("years/**", "n,day\n11,5\n"),
        ("set [2]/*", "n\n12\n"),
    ] {
        let all = format!("SELECT * FROM '{path}' ORDER BY n");
        let sampled = format!("SELECT * FROM sample_rows('{path}', 9, seed => 1) ORDER BY n");
        assert_eq!(
            folder.run(&format!("{all}; {sampled}")),
            (true, expected.repeat(2), String::new()),
            "{path}"
        );
    }
    assert_eq!(folder.rows("CREATE TABLE bare AS SELECT 1 AS one; SELECT * FROM bare"), "one\n1\n");
    for path in ["nothing.parquet", "nothing", "deep/*.csv", "no/such/*.csv"] {
        for from in [format!("'{path}'"), format!("sample_rows('{path}', 1)")] {
            assert_eq!(
                folder.error(&format!("SELECT * FROM {from}")),
                format!("Error: no file matches '{path}'\n")
            );
        }
    }
}

#[test]
fn what_a_folder_leaves_out_or_hides_is_warned_of() {
    let folder = parquet_files(&[
        "deep/x.parquet",
        "deep/a/x.parquet",
        "delta/k=1/x.parquet",
        "ice/data/x.parquet",
        "mixed/x.parquet",
    ]);
    folder.write("delta/_delta_log/0.json", "{}");
    folder.write("ice/metadata/v1.metadata.json", "{}");
    folder.write("mixed/notes.csv", "a\n1\n");
    for (path, row, warning) in [
        ("deep", "0", "use 'deep/**/*.parquet'"),
        ("delta/**/*.parquet", "2", "give just its folder"),
        ("delta/k=1", "2", "Delta Lake"),
        ("ice/data/*.parquet", "3", "Iceberg"),
        ("mixed/", "4", "leaves out mixed/notes.csv"),
    ] {
        let (succeeded, output, errors) = folder.run(&format!("SELECT n FROM '{path}'"));
        assert!(succeeded && output == format!("n\n{row}\n"), "{path}: {output} {errors}");
        assert!(
            errors.starts_with("Warning: ")
                && errors.contains(warning)
                && errors.lines().count() == 1,
            "{errors}"
        );
    }
}

#[test]
fn hidden_files_are_read_only_if_they_are_asked_for() {
    let folder = Folder::with([
        ("d/a.csv", "n\n1\n"),
        ("d/.a-backup.csv", "n\n2\n"),
        ("d/._a.csv", "\0\u{5}\u{16}\u{7}\0\u{2}\0\0Mac OS X"),
    ]);
    let read = |path| folder.run(&format!("SELECT n FROM '{path}'"));
    let quietly = |n| (true, format!("n\n{n}\n"), String::new());
    for (path, n) in
        [("d", 1), ("d/*", 1), ("**/*.csv", 1), ("d/.*.csv", 2), ("d/.a-backup.csv", 2)]
    {
        assert_eq!(read(path), quietly(n), "{path}");
    }
    folder.write("d/_manifest.csv", "n\n3\n");
    assert_eq!(read("d/_*.csv"), quietly(3));
    let (_, rows, warning) = read("d");
    assert!(rows == "n\n1\n" && warning.contains("leaves out d/_manifest.csv"), "{rows} {warning}");
}

#[test]
fn compressed_text_and_new_files_are_read() {
    let folder = Folder::with::<&str>([]);
    let sql = "COPY (SELECT 1 a, 'x' b) TO 'one.tsv.gz' STORED AS CSV OPTIONS ('format.compression' 'gzip', 'format.delimiter' '\t');
        COPY (SELECT 1 a, 'x' b) TO 'one.zst' STORED AS JSON OPTIONS ('format.compression' 'zstd');
        COPY (SELECT 1 a, 'x' b) TO 'one.feather' STORED AS ARROW";
    folder.rows(sql);
    for name in ["one.tsv.gz", "one.zst", "one.feather"] {
        assert_eq!(folder.rows(&format!("SELECT * FROM '{name}'")), "a,b\n1,x\n", "{name}");
    }
    let sql = "COPY (SELECT 1 a) TO 'd/1.csv'; SELECT sum(a) s FROM 'd'; COPY (SELECT 0.5 a) TO 'd/2.csv'; SELECT sum(a) s FROM 'd'";
    assert_eq!(folder.rows(sql), "count\n1\ns\n1\ncount\n1\ns\n1.5\n");
}

#[cfg(unix)]
#[test]
fn standard_input_can_be_read_again_and_leaves_no_copy() {
    let folder = parquet_files(&["t.parquet"]);
    let (parquet, temporary) =
        (std::fs::read(folder.path().join("t.parquet")).unwrap(), tempfile::tempdir().unwrap());
    let twice = "SELECT n FROM '/dev/stdin'; SELECT n FROM sample_rows('/dev/stdin', 1)";
    let declared = "CREATE EXTERNAL TABLE t STORED AS CSV LOCATION '/dev/stdin'; SELECT n FROM t; SELECT n FROM t";
    for (input, sql) in [
        (&parquet[..], twice),
        (b"n;m\n0;NA\n", twice),
        (b"[{\"n\":0}]", twice),
        (b"n\n0\n", declared),
    ] {
        let mut shell = folder.shell(sql);
        let mut shell = shell
            .env("TMPDIR", temporary.path())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        shell.stdin.take().unwrap().write_all(input).unwrap();
        assert_eq!(
            String::from_utf8(shell.wait_with_output().unwrap().stdout).unwrap(),
            "n\n0\nn\n0\n"
        );
        assert_eq!(temporary.path().read_dir().unwrap().count(), 0);
    }
}
