//! The `dfsample` binary, and the examples in `sql/`.

use std::process::{Command, Output};

pub fn dfsample() -> Command {
    Command::new(env!("CARGO_BIN_EXE_dfsample"))
}

fn run(arguments: &[&str]) -> (bool, String, String) {
    let Output { status, stdout, stderr } = dfsample().args(arguments).output().unwrap();
    (status.success(), String::from_utf8(stdout).unwrap(), String::from_utf8(stderr).unwrap())
}

#[test]
fn every_example_runs() {
    let examples: Vec<_> = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/sql"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect();
    assert!(examples.len() >= 4);
    for example in examples {
        let folder = tempfile::tempdir().unwrap();
        let (succeeded, output, errors) =
            run(&["-p", &folder.path().to_string_lossy(), "-f", &example.to_string_lossy()]);
        assert!(
            succeeded
                && errors.is_empty()
                && output.contains("+---")
                && output.contains("Elapsed "),
            "{}: {errors}",
            example.display()
        );
        if example.ends_with("rollup.sql") {
            assert_eq!(
                output.matches("| true ").count(),
                2,
                "each month must equal its direct sample: {output}"
            );
        }
    }
}

#[test]
fn a_failed_statement_stops_the_run_on_standard_error() {
    let folder = tempfile::tempdir().unwrap();
    let (file, sql) = (
        folder.path().join("script.sql"),
        "SELECT 'before' AS a;\nSELECT uniform_sample(1, -1);\nSELECT 'after' AS a;",
    );
    std::fs::write(&file, sql).unwrap();
    for source in [["-c", sql], ["-f", &file.to_string_lossy()]] {
        let (succeeded, output, errors) = run(&[&["-q", "--format", "csv"], &source[..]].concat());
        assert!(
            !succeeded && output == "a\nbefore\n" && errors.contains("uniform_sample: size is -1"),
            "{output} {errors}"
        );
    }
    std::fs::write(folder.path().join("cut.parquet"), b"PAR1 and then nothing more").unwrap();
    let damaged =
        format!("SELECT * FROM '{}/*.parquet' TABLESAMPLE (1 ROWS)", folder.path().display());
    let refusals = [
        (["-c", &damaged], "cut.parquet"),
        (["-f", "missing.sql"], "cannot read missing.sql"),
        (["-m", "lots"], "such as 512m"),
        (
            ["-c", "CREATE TABLE t AS VALUES (1); DELETE FROM t TABLESAMPLE (1 ROWS)"],
            "a sample cannot be part of Delete",
        ),
    ];
    for (arguments, expected) in refusals {
        let (succeeded, _, errors) = run(&arguments);
        assert!(!succeeded && errors.contains(expected), "{errors}");
    }
}

#[test]
fn an_export_is_never_cut_short() {
    let (_, output, _) = run(&[
        "-q",
        "--format",
        "csv",
        "-b",
        "10",
        "-c",
        "SELECT * FROM range(900) TABLESAMPLE (100 PERCENT)",
    ]);
    assert_eq!(output.lines().count(), 901);
}

#[test]
fn scripts_run_as_editors_save_them() {
    let (folder, sql) = (
        tempfile::tempdir().unwrap(),
        "#!/usr/bin/env dfsample\r\n-- why;\r\nSELECT distinct_sample('é;', 1) AS s; -- done\r\n",
    );
    let utf16: Vec<u8> =
        format!("\u{feff}{sql}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let file = folder.path().join("script.sql");
    for bytes in [sql.as_bytes(), format!("\u{feff}{sql}").as_bytes(), &utf16] {
        std::fs::write(&file, bytes).unwrap();
        assert_eq!(
            run(&["-q", "--format", "csv", "-b", "1", "-m", "64m", "-f", &file.to_string_lossy()]),
            (true, "s\n[é;]\n".into(), String::new())
        );
    }
    std::fs::write(&file, b"SELECT '\xe9'").unwrap();
    assert!(run(&["-f", &file.to_string_lossy()]).2.contains("save it as UTF-8"));
}
