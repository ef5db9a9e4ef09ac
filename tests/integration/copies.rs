//! What `COPY` writes, and what it and other statements leave behind when they fail.

use std::sync::Arc;

use datafusion::object_store::memory::InMemory;
use datafusion::object_store::{ObjectStore, ObjectStoreExt};
use datafusion::physical_plan::collect;
use datafusion_sampling::paths::Paths;
use futures::TryStreamExt;

use crate::shell::Folder;
use crate::support::sql::session;

const FAILING: [&str; 2] =
    ["(SELECT {a: 1} AS r)", "(SELECT 100 / (150000 - value) AS n FROM range(200000))"];

fn names_in(folder: &std::path::Path) -> Vec<String> {
    let mut names = vec![];
    for entry in folder.read_dir().unwrap().flatten() {
        let name = entry.file_name().to_string_lossy().into_owned();
        let within = entry.path().is_dir().then(|| names_in(&entry.path())).into_iter().flatten();
        names.extend(within.map(|inner| format!("{name}/{inner}")).chain([name.clone()]));
    }
    names.sort_unstable();
    names
}

#[test]
fn a_copy_that_fails_leaves_its_target_as_it_was() {
    let folder = Folder::with([("t.csv", "n\n7\n"), ("parts/old.csv", "n\n7\n")]);
    let before = names_in(folder.path());
    for rows in FAILING {
        for target in ["'t.csv'", "'new.csv'", "'parts/' STORED AS CSV"] {
            for explain in ["", "EXPLAIN ANALYZE"] {
                folder.error(&format!("{explain} COPY {rows} TO {target}"));
                assert_eq!(names_in(folder.path()), before, "{rows} to {target}");
            }
        }
    }
    assert_eq!(folder.rows("SELECT * FROM 't.csv'"), "n\n7\n");
    let in_place = "COPY (SELECT n + 1 AS n FROM 't.csv') TO 't.csv'; SELECT * FROM 't.csv'";
    assert_eq!(folder.rows(in_place), "count\n1\nn\n8\n");
    assert_eq!(names_in(folder.path()), before);
}

#[tokio::test]
async fn so_does_one_to_an_object_store() {
    let (ctx, store, paths) = (session(), Arc::new(InMemory::new()), Paths::default());
    let url = datafusion::execution::object_store::ObjectStoreUrl::parse("memory://test").unwrap();
    ctx.register_object_store(url.as_ref(), store.clone());
    let copy = async |rows: &str| {
        let (sql, watch) = (format!("COPY {rows} TO 'memory://test/a b/t.csv'"), Arc::default());
        let plan = paths.execute(&ctx, paths.plan(&ctx, &sql, &watch).await?.plan, &watch).await?;
        collect(plan, ctx.task_ctx()).await
    };
    for rows in FAILING {
        copy(rows).await.unwrap_err();
        assert_eq!(store.list(None).try_collect::<Vec<_>>().await.unwrap(), []);
    }
    for n in [1, 2] {
        copy(&format!("(SELECT {n} AS n)")).await.unwrap();
        for rows in FAILING {
            copy(rows).await.unwrap_err();
        }
        let [file] = &store.list(None).try_collect::<Vec<_>>().await.unwrap()[..] else {
            panic!("the store holds another file");
        };
        let bytes = store.get(&file.location).await.unwrap().bytes().await.unwrap();
        assert_eq!(bytes, format!("n\n{n}\n"));
    }
}

#[test]
fn copy_writes_each_extension_that_a_path_reads() {
    let folder = Folder::with::<&str>([]);
    for (name, start) in [
        ("t.tsv", &b"a\tb\n"[..]),
        ("t.TXT", b"a,b\n"),
        ("t.jsonl", b"{\"a\""),
        ("t.ndjson.zst", b"\x28\xb5"),
        ("t.tsv.gz", b"\x1f\x8b"),
        ("t.csv.bz2", b"BZh"),
        ("t.json.xz", b"\xfd7z"),
        ("t.pq", b"PAR1"),
        ("t.parquet.gzip", b"PAR1"),
        ("t.arrow", b"ARROW1"),
    ] {
        let sql =
            format!("COPY (SELECT 1 a, 'x, y' b) TO '~/{name}'; -- done\nSELECT * FROM '~/{name}'");
        let output = folder.shell(&sql).env("HOME", folder.path()).output().unwrap();
        let errors = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.stdout, b"count\n1\na,b\n1,\"x, y\"\n", "{name}: {errors}");
        assert!(std::fs::read(folder.path().join(name)).unwrap().starts_with(start), "{name}");
    }
    let spelled_out = "COPY (SELECT 1 a) TO 'u.csv.gz' STORED AS CSV; SELECT * FROM 'u.csv.gz'";
    assert_eq!(folder.rows(spelled_out), "count\n1\na\n1\n");
    assert!(std::fs::read(folder.path().join("u.csv.gz")).unwrap().starts_with(b"\x1f\x8b"));
}

#[test]
fn what_would_put_a_row_in_train_and_test_is_warned_of() {
    let folder = Folder::with::<&str>([]);
    let split =
        |seed| format!("SELECT * FROM split_rows(range(50), {{train: 0.8, test: 0.2}}{seed})");
    let warnings = |sql: &str| {
        let views = format!(
            "CREATE VIEW fresh AS {}; CREATE VIEW seeded AS {}",
            split(""),
            split(", seed => 1")
        );
        let (succeeded, _, errors) = folder.run(&format!("{views}; {sql}"));
        assert!(succeeded, "{errors}");
        errors
    };
    let all_parts = "COPY fresh TO 'out/' STORED AS PARQUET PARTITIONED BY (split)";
    assert_eq!(warnings(all_parts), "");
    assert!(warnings(all_parts).starts_with("Warning: 'out/' held files already"));
    for sql in [
        "COPY (SELECT * FROM fresh WHERE split = 'train') TO 'train.csv'".into(),
        "CREATE TABLE t AS SELECT * FROM (SELECT split AS s FROM fresh) WHERE s <> 'train'".into(),
        "SELECT count(*) FROM fresh WHERE split = 'test'".into(),
        "SELECT 1 FROM fresh JOIN range(9) r ON fresh.value = r.value AND split = 'test'".into(),
        "PREPARE part(TEXT) AS SELECT count(*) FROM fresh WHERE split = $1".into(),
        format!("COPY ({} WHERE split = 'test') TO 'test.csv'", split("")),
    ] {
        assert!(warnings(&sql).contains("a split that has no seed"), "{sql}");
    }
    for sql in [
        "COPY (SELECT * FROM seeded WHERE split = 'train') TO 'train.csv'",
        "COPY (SELECT * FROM fresh WHERE value > 3) TO 'some.csv'",
        "SELECT * FROM fresh a JOIN fresh b USING (value) WHERE a.split <> b.split",
    ] {
        assert_eq!(warnings(sql), "", "{sql}");
    }
}

#[test]
fn a_sort_that_runs_out_of_memory_leaves_no_file() {
    let (folder, temporary) = (Folder::with::<&str>([]), tempfile::tempdir().unwrap());
    // The long texts come late, once the short ones have spilled, and no batch of them fits.
    let texts = "repeat('x', CASE WHEN value < 400000 THEN 100 ELSE 9000 END) || value";
    let sql = format!("COPY (SELECT {texts} AS s FROM range(450000) ORDER BY s) TO 'sorted.csv'");
    for _ in 0..3 {
        let mut shell = folder.shell(&sql);
        let output = shell.args(["-m", "40m"]).env("TMPDIR", temporary.path()).output().unwrap();
        assert!(String::from_utf8_lossy(&output.stderr).contains("memory"));
        assert_eq!(names_in(temporary.path()), [""; 0]);
    }
}
