//! A cluster reads and writes each format with all its options, or refuses to.

use std::io::Write;

use datafusion::arrow::ipc::writer::StreamWriter;
use datafusion::common::config::CsvOptions;
use datafusion::dataframe::DataFrameWriteOptions;
use datafusion::parquet::file::reader::{FileReader, SerializedFileReader};

use crate::cluster::Cluster;
use crate::cluster_faults::remotely;
use crate::shell::Folder;
use crate::support::{batch, int64};

fn gzipped(text: &str) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(vec![], Default::default());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

/// Each statement's rows must be the same as in one process, and end in this way.
fn assert_same(folder: &Folder, cluster: &Cluster, statements: &[(String, &str)]) {
    let sql = Vec::from_iter(statements.iter().map(|(sql, _)| format!("{sql}; SELECT 'end' e")))
        .join(";");
    let (local, (remote, errors)) = (folder.rows(&sql), remotely(folder, &cluster.address, &sql));
    assert_eq!(errors, "");
    let [local, remote] =
        [&local, &remote].map(|all| Vec::from_iter(all.split_terminator("e\nend\n")));
    assert_eq!([local.len(), remote.len()], [statements.len(); 2]);
    for ((sql, end), (local, remote)) in statements.iter().zip(local.into_iter().zip(remote)) {
        assert!(local == remote && local.ends_with(end), "{sql}: {local} and {remote}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_option_of_a_scan_reaches_the_executors() {
    let rows = batch([("m", int64(7..10)), ("n", int64(1..4))]);
    let mut arrow = StreamWriter::try_new(vec![], &rows.schema()).unwrap();
    arrow.write(&rows).unwrap();
    let folder = Folder::with([
        ("g.csv.gz", gzipped("n\n1\n2\n3\n")),
        ("g.json.gz", gzipped("{\"n\":1}\n{\"n\":2}\n{\"n\":3}\n")),
        ("stream.arrow", arrow.into_inner().unwrap()),
        ("bars.csv", "n|1|2|3|".into()),
        ("odd.csv", "#no\n1;~a;\\~~\n2\n3;b\n".into()),
        ("d/a1.csv", "n\n1\n2\n3\n".into()),
        ("d/b1.csv", "n\n100\n".into()),
        ("array.json", "[{\"n\":1}]".into()),
    ]);
    let declared = |rest: &str| format!("DROP TABLE IF EXISTS t; CREATE EXTERNAL TABLE t {rest};");
    let tables = [
        (String::new(), "'g.csv.gz'"),
        (String::new(), "read_csv('g.csv.gz', header => true)"),
        (String::new(), "'g.json.gz'"),
        (String::new(), "'stream.arrow'"),
        (declared("(n INT) STORED AS CSV LOCATION 'bars.csv' OPTIONS (terminator '|')"), "t"),
        (declared("STORED AS CSV LOCATION 'd/a*.csv'"), "t"),
        (
            declared(
                "(n INT, s TEXT) STORED AS CSV LOCATION 'odd.csv' OPTIONS (has_header false, delimiter ';', quote '~', escape '\\', comment '#', truncated_rows true)",
            ),
            "t",
        ),
    ];
    let statements = tables.iter().flat_map(|(setup, table)| {
        [
            (format!("{setup} SELECT count(*) c, sum(n) s FROM {table}"), "3,6\n"),
            (format!("SELECT sum(n) s FROM sample_rows({table}, 3, seed => 1)"), "s\n6\n"),
        ]
    });
    let cluster = Cluster::start(1).await;
    assert_same(&folder, &cluster, &Vec::from_iter(statements));
    let sql = declared("STORED AS JSON LOCATION 'array.json' OPTIONS (newline_delimited false)")
        + "SELECT * FROM t";
    assert!(
        remotely(&folder, &cluster.address, &sql)
            .1
            .contains("declared with newline_delimited false")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_table_may_have_any_name() {
    let (cluster, folder) = (Cluster::start(1).await, Folder::with::<&str>([]));
    folder.rows("COPY (SELECT value id, value % 2 g, [value] l FROM range(5)) TO 'one.parquet'");
    let statements = [
        ("SELECT id FROM 'one.parquet' WHERE id < 3 ORDER BY id", "0\n1\n2\n"),
        (
            "SELECT count(*) FROM sample_rows('one.parquet', 1, strata => g, weight => id, seed => 1)",
            "2\n",
        ),
        ("SELECT sum(id) FROM 'one.parquet' TABLESAMPLE (5 ROWS) WHERE g = 1", "4\n"),
        ("SELECT array_length(distinct_sample(g, 5)) FROM 'one.parquet'", "2\n"),
        (
            "SELECT id, unnest(l) u, sum(id) OVER (ORDER BY id) s FROM 'one.parquet' ORDER BY id",
            "4,4,10\n",
        ),
        (
            "SELECT count(*) FROM 'one.parquet' JOIN 'one.parquet' AS \"a.B \"\"c\"\"\" USING (g) WHERE \"one.parquet\".id IN (SELECT max(id) FROM 'one.parquet')",
            "3\n",
        ),
    ];
    assert_same(&folder, &cluster, &statements.map(|(sql, end)| (sql.into(), end)));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_query_keeps_its_meaning_or_is_refused() {
    let (cluster, folder) = (Cluster::start(1).await, Folder::with::<&str>([]));
    folder.rows(
        "COPY (SELECT value id FROM range(1000) ORDER BY 1) TO 'sorted.parquet'; COPY (SELECT value * 7 a FROM range(100)) TO 'keys.csv'",
    );
    let (joined, first) = (
        "SELECT id FROM 'sorted.parquet' LEFT JOIN 'keys.csv' ON a = id ORDER BY id",
        "id\n0\n1\n2\n",
    );
    let statements = [
        (joined.into(), "998\n999\n"),
        (format!("{joined} LIMIT 3"), first),
        (format!("SELECT * FROM ({joined} LIMIT 3) TABLESAMPLE (3 ROWS) ORDER BY id"), first),
        ("SELECT id FROM 'sorted.parquet' WHERE id IN (SELECT a FROM 'keys.csv') ORDER BY id LIMIT 3".into(), "0\n7\n14\n"),
        ("SELECT \"a.b\".name FROM information_schema.df_settings \"a.b\" WHERE name LIKE '%.has_header'".into(), "has_header\n"),
    ];
    assert_same(&folder, &cluster, &statements);
    for (column, refused) in [
        ("sum(id) FILTER (WHERE id > 1) OVER (ORDER BY id)", "FILTER"),
        ("lag(nullif(id, 1)) IGNORE NULLS OVER (ORDER BY id)", "IGNORE NULLS"),
        ("file_row_index()", "file_row_index()"),
    ] {
        let errors =
            remotely(&folder, &cluster.address, &format!("SELECT {column} FROM 'sorted.parquet'"))
                .1;
        assert!(errors.starts_with(&format!("Error: a cluster cannot run {refused}")), "{errors}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_copy_writes_what_one_process_does() {
    let cluster = Cluster::start(1).await;
    let folder = Folder::with([(
        "t.csv",
        "k,day,at,s\n1,2024-01-02,2024-01-02T03:04:05Z,\n2,2024-05-06,2024-05-06T07:08:09Z,a b\n",
    )]);
    let targets = [
        ("plain.csv", ""),
        ("tabs.tsv", ""),
        ("packed.csv.gz", "OPTIONS (compression_level 1)"),
        ("packed.json.zst", "OPTIONS (compression_level 19)"),
        (
            "own.csv",
            "OPTIONS (has_header false, delimiter ';', quote_style 'non_numeric', null_value 'NA', date_format '%d.%m.', timestamp_tz_format '%s')",
        ),
        (
            "own.parquet",
            "OPTIONS ('compression::s' 'gzip(1)', 'metadata::by' 'me', max_row_group_size 1)",
        ),
    ];
    let copies = |to: &str| {
        let all = targets.map(|(name, options)| {
            format!("COPY (SELECT * FROM 't.csv') TO '{to}/{name}' {options};")
        });
        format!("SET datafusion.execution.parquet.compression = 'snappy'; {}", all.concat())
    };
    assert_eq!(
        remotely(&folder, &cluster.address, &copies("remote")),
        (folder.rows(&copies("local")), "".into())
    );
    let read = |name: String| std::fs::read(folder.path().join(name)).unwrap();
    for (name, _) in &targets[..5] {
        assert_eq!(read(format!("remote/{name}")), read(format!("local/{name}")), "{name}");
    }
    let written =
        SerializedFileReader::new(bytes::Bytes::from(read("remote/own.parquet".into()))).unwrap();
    let (footer, group) = (written.metadata().file_metadata(), written.metadata().row_group(1));
    assert!(footer.key_value_metadata().unwrap().iter().any(|own| own.key == "by"));
    assert!(
        format!("{:?}", [0, 3].map(|at| group.column(at).compression()))
            .starts_with("[SNAPPY, GZIP")
    );

    let frame = cluster
        .ctx
        .read_csv(folder.path().join("t.csv").to_str().unwrap(), Default::default())
        .await
        .unwrap();
    let (target, options) =
        (folder.path().join("frame.csv"), CsvOptions::default().with_delimiter(b'|'));
    frame
        .write_csv(target.to_str().unwrap(), DataFrameWriteOptions::new(), Some(options))
        .await
        .unwrap();
    assert!(read("frame.csv".into()).starts_with(b"k|day|at|s\n1|2024-01-02|"));

    for (rest, reason) in [
        ("* FROM 't.csv') TO 'no/a.arrow'", "it writes only Parquet, CSV and JSON"),
        (
            "* FROM 't.csv') TO 'no/a.parquet' OPTIONS ('format.crypto.file_encryption.footer_key_as_hex' '00')",
            "cannot write encrypted",
        ),
        (
            "* FROM 't.csv') TO 'no/a.csv' OPTIONS ('fromat.delimiter' ';')",
            "no option 'fromat.delimiter'",
        ),
        ("1 / (k - 2) FROM 't.csv') TO 'no/a.csv'", "Divide by zero"),
        (
            "k, 1 / (k - 2) n FROM 't.csv') TO 'no/' STORED AS PARQUET PARTITIONED BY (k)",
            "Divide by zero",
        ),
    ] {
        let sql = format!("SET datafusion.execution.batch_size = 1; COPY (SELECT {rest}");
        let errors = remotely(&folder, &cluster.address, &sql).1;
        assert!(errors.contains(reason), "{errors}");
    }
    assert!(folder.error("SELECT * FROM 'no/**'").contains("no/**"), "a failed COPY left a file");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_plan_may_be_over_16_mib() {
    let (cluster, deep) = (Cluster::start(1).await, vec!["d".repeat(200); 4].join("/"));
    let (files, folder) = (17_000, Folder::with::<&str>([]));
    (0..files).for_each(|file| folder.write(&format!("{deep}/a{file:0>200}.csv"), "n\n1\n"));
    let sql = format!("SELECT sum(n) s FROM '{deep}/a*.csv'");
    assert_eq!(remotely(&folder, &cluster.address, &sql), (format!("s\n{files}\n"), "".into()));
}
