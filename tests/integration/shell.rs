//! The `dfsample` binary, and the examples in `sql/`.

use std::io::Write;
use std::process::{Command, Output, Stdio};

use crate::remedies::HARMFUL;

pub fn dfsample() -> Command {
    Command::new(env!("CARGO_BIN_EXE_dfsample"))
}

fn run(arguments: &[&str]) -> (bool, String, String) {
    outcome(dfsample().args(arguments))
}

fn outcome(shell: &mut Command) -> (bool, String, String) {
    let Output { status, stdout, stderr } = shell.output().unwrap();
    (status.success(), String::from_utf8(stdout).unwrap(), String::from_utf8(stderr).unwrap())
}

/// A working folder for the shell.
pub struct Folder(tempfile::TempDir);

impl Folder {
    pub fn with<'a, B: AsRef<[u8]>>(files: impl IntoIterator<Item = (&'a str, B)>) -> Self {
        let folder = Self(tempfile::tempdir().unwrap());
        files.into_iter().for_each(|(name, bytes)| folder.write(name, bytes));
        folder
    }

    pub fn path(&self) -> &std::path::Path {
        self.0.path()
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        let file = self.path().join(name);
        std::fs::create_dir_all(file.parent().unwrap()).unwrap();
        std::fs::write(file, bytes).unwrap();
    }

    pub fn shell(&self, sql: &str) -> Command {
        let mut shell = dfsample();
        shell.current_dir(self.path()).args(["-q", "--format", "csv", "-c", sql]);
        shell
    }

    pub fn run(&self, sql: &str) -> (bool, String, String) {
        outcome(&mut self.shell(sql))
    }

    pub fn rows(&self, sql: &str) -> String {
        let (succeeded, output, errors) = self.run(sql);
        assert!(succeeded, "{sql}: {errors}");
        output
    }

    pub fn error(&self, sql: &str) -> String {
        let (succeeded, output, errors) = self.run(sql);
        assert!(!succeeded, "{sql}: {output}");
        errors
    }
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
    let lines = "\\pset format table\n\\pset format csv\nSELECT * FROM range(100000);\n";
    let output = at_the_prompt(tempfile::tempdir().unwrap().path(), lines).0;
    assert_eq!(output.lines().filter(|line| line.parse::<u32>().is_ok()).count(), 100_000);
}

#[test]
fn a_closed_pipe_ends_the_shell_quietly() {
    for format in ["csv", "table", "nd-json"] {
        let rows = if format == "table" { 100_000 } else { i64::MAX };
        let mut shell = dfsample();
        shell.args([
            "--format",
            format,
            "--maxrows",
            "inf",
            "-c",
            &format!("SELECT * FROM range({rows})"),
        ]);
        let mut shell = shell.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        std::io::Read::read_exact(&mut shell.stdout.take().unwrap(), &mut [0; 100]).unwrap();
        let Output { status, stderr, .. } = shell.wait_with_output().unwrap();
        assert!(status.success() && stderr.is_empty(), "{}", String::from_utf8_lossy(&stderr));
    }
}

#[test]
fn other_engines_clauses_are_answered_with_ours() {
    let folder = Folder::with::<&str>([]);
    for (theirs, ours) in [
        ("TABLESAMPLE (10%)", "write TABLESAMPLE (10 PERCENT)"),
        (
            "TABLESAMPLE SYSTEM (2.5%) REPEATABLE (7)",
            "write TABLESAMPLE SYSTEM (2.5) REPEATABLE (7)",
        ),
        ("USING SAMPLE 100", "write TABLESAMPLE (100 ROWS), right after the table"),
        (
            "WHERE a USING SAMPLE 5% (bernoulli, 3)",
            "write TABLESAMPLE BERNOULLI (5) REPEATABLE (3)",
        ),
        ("TABLESAMPLE RESERVOIR (100 ROWS)", "write TABLESAMPLE (100 ROWS)"),
        ("TABLESAMPLE (3 ROWS) AS x", "<table> AS x TABLESAMPLE (3 ROWS)"),
        ("TABLESAMPLE BERNOULLI (3) x WHERE a", "<table> AS x TABLESAMPLE BERNOULLI (3)"),
        ("TABLESAMPLE (3 ROWS) WHERE )", "Error: the SQL does not parse: Expected"),
    ] {
        let error = folder.error(&format!("SELECT * FROM t {theirs}"));
        assert!(error.contains(ours), "{error}");
    }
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

/// Types lines at the prompt, and returns what it printed and its errors.
fn at_the_prompt(folder: &std::path::Path, lines: &str) -> (String, String) {
    let mut shell = dfsample();
    shell.args(["-q", "--format", "csv", "-r"]).current_dir(folder);
    let pipes = shell.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut shell = pipes.spawn().unwrap();
    shell.stdin.take().unwrap().write_all(lines.as_bytes()).unwrap();
    let Output { stdout, stderr, .. } = shell.wait_with_output().unwrap();
    (String::from_utf8(stdout).unwrap(), String::from_utf8(stderr).unwrap())
}

#[test]
fn the_prompt_costs_no_one_their_data() {
    let (folder, harmful) = (tempfile::tempdir().unwrap(), HARMFUL.join(";\n"));
    std::fs::write(folder.path().join("harm.sql"), &harmful).unwrap();
    let lines = [
        "CREATE TABLE t AS SELECT value id, 0 g FROM range(10);",
        &format!("{harmful};"),
        "\\i harm.sql",
        "\\d t; DELETE FROM t LIMIT 1",
        "CREATE OR REPLACE TABLE t AS SELECT * FROM sample_rows(t, 2, weight => id - 1);",
        "SELECT 'a;b' AS x; SELECT count(*) n, sum(g) s FROM t;\n",
    ];
    let (output, errors) = at_the_prompt(folder.path(), &lines.join("\n"));
    assert_eq!(errors.matches("because DataFusion").count(), 2 * HARMFUL.len() + 1, "{errors}");
    assert!(errors.contains("weight is -1") && output.contains("x\na;b\nn,s\n10,0\n"), "{output}");

    let dialect = "SET datafusion.sql_parser.dialect = 'mssql'";
    let (succeeded, _, errors) = run(&["-c", dialect, "DELETE FROM [t] TABLESAMPLE (2 ROWS)"]);
    assert!(!succeeded && errors.contains("a sample cannot be part of Delete"), "{errors}");
}

#[test]
fn the_prompt_helps_and_knows_the_usual_words() {
    let folder = tempfile::tempdir().unwrap();
    for (line, expected) in [
        ("\\h sample_rows", "sample_rows(source, size"),
        ("\\h WEIGHTED_SAMPLE", "weighted_sample(value, weight, size"),
        ("\\h select", "Command:     SELECT"),
        ("\\h", "  split_rows\n"),
        ("help", "list tables"),
        ("help read_csv;", "all_text"),
    ] {
        let (output, errors) = at_the_prompt(folder.path(), &format!("{line}\n"));
        assert!(output.contains(expected) && errors.is_empty(), "{line}: {output} {errors}");
    }
    assert!(at_the_prompt(folder.path(), "\\h nothing\n").1.contains("no help on nothing"));
    for word in ["exit", "quit", " EXIT; "] {
        let lines = format!("SELECT 1 AS\nexit\n;\n{word}\nSELECT 2;\n");
        assert_eq!(at_the_prompt(folder.path(), &lines), ("exit\n1\n".into(), String::new()));
    }
}

/// The source is on a server that takes the connection and never answers.
#[cfg(unix)]
#[test]
fn ctrl_c_does_not_wait_for_a_slow_source() {
    use std::io::{BufRead, BufReader};
    let (folder, server) =
        (tempfile::tempdir().unwrap(), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let mut shell = dfsample();
    shell.args(["-q", "--format", "csv", "-r"]).current_dir(folder.path());
    let mut shell = crate::support::Process(
        shell.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap(),
    );
    let (mut input, output) = (shell.0.stdin.take().unwrap(), shell.0.stdout.take().unwrap());
    let address = server.local_addr().unwrap();
    writeln!(
        input,
        "CREATE TABLE t AS SELECT * FROM sample_rows('http://{address}/t.parquet', 1);"
    )
    .unwrap();
    let mut waiting = server.accept().unwrap().0;
    assert!(
        Command::new("kill").args(["-INT", &shell.0.id().to_string()]).status().unwrap().success()
    );
    writeln!(input, "SELECT 'back' AS word;").unwrap();
    assert!(BufReader::new(output).lines().any(|line| line.unwrap() == "back"));
    // The lookup has not given up, which would have closed its connection.
    waiting.set_nonblocking(true).unwrap();
    let unread = std::io::copy(&mut waiting, &mut std::io::sink()).unwrap_err();
    assert_eq!(unread.kind(), std::io::ErrorKind::WouldBlock);
}
