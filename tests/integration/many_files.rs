//! Tables of so many files that their footers are only skimmed.

use datafusion::object_store::ObjectStoreExt;

use crate::rows::{parquet_bytes, table_rows};
use crate::searches::sorted;
use crate::store::stored;
use crate::support::sql::{query, session};

const FILES: usize = 70;
const ROWS: usize = 90;

#[tokio::test]
async fn each_footer_is_fetched_once_and_the_rows_are_those_of_one_pass() {
    let rows = table_rows(0..(FILES * ROWS) as _).await;
    let (ctx, store) = stored(parquet_bytes(&rows, 9000, 100, true)).await;
    let mut sizes = vec![];
    for index in 0..FILES {
        let bytes =
            parquet_bytes(&rows.slice(index * ROWS, ROWS - index % 2), 40, 20, index % 3 > 0);
        sizes.push(bytes.len() as u64);
        store.put(&format!("many/{index:02}.parquet").into(), bytes.into()).await.unwrap();
    }
    let create = "CREATE EXTERNAL TABLE many (id BIGINT, pad TEXT) STORED AS PARQUET LOCATION 'memory://test/many/'";
    let (cold, plain) = (session(), ctx);
    cold.register_object_store(&"memory://test".parse().unwrap(), store.clone());
    query(&plain, "SET sampling.pushdown = false").await;
    for ctx in [&cold, &plain] {
        query(ctx, "SET datafusion.execution.collect_statistics = false").await;
        query(ctx, create).await;
    }
    let queries = [
        "SELECT * FROM many TABLESAMPLE (5 ROWS) REPEATABLE (1)",
        "SELECT * FROM sample_rows((SELECT * FROM many WHERE id BETWEEN 900 AND 1100), 3, seed => 1)",
        "SELECT * FROM sample_rows(many, 3, weight => id, seed => 1)",
        "SELECT * FROM many TABLESAMPLE BERNOULLI (4) REPEATABLE (1)",
    ];
    let mut results = vec![];
    for sql in queries {
        results.push(sorted(&cold, sql).await);
    }
    let requests = store.requests.lock().clone();
    for (index, size) in sizes.into_iter().enumerate() {
        let name = format!("many/{index:02}.parquet").into();
        assert_eq!(
            requests.iter().filter(|(path, range)| *path == name && range.end == size).count(),
            1
        );
    }
    for (sql, rows) in queries.into_iter().zip(results) {
        assert_eq!(rows, sorted(&plain, sql).await, "{sql}");
    }
}

#[cfg(feature = "cli")]
#[tokio::test]
async fn one_file_among_many_can_widen_a_column_or_be_named_as_damaged() {
    let ctx = session();
    let bytes = async |columns: &str| {
        parquet_bytes(&query(&ctx, &format!("SELECT {columns}")).await, 9, 9, true)
    };
    let (usual, odd) = (bytes("1::INT AS n").await, bytes("5000000000 AS n, 'x' AS more").await);
    let mut damaged = usual.clone();
    let footer = damaged.len() - 60..damaged.len() - 8;
    damaged[footer].fill(0xff);
    let folder = |other: &[u8]| {
        let file = |index| {
            (
                &*format!("t/{index:02}.parquet").leak(),
                if index == 66 { other } else { &usual }.to_vec(),
            )
        };
        crate::shell::Folder::with((0..FILES).map(file))
    };
    let sql = "SELECT sum(n) AS n, count(more) AS more FROM 't/' TABLESAMPLE (99 ROWS)";
    assert_eq!(folder(&odd).rows(sql), "n,more\n5000000069,1\n");
    assert!(folder(&damaged).error(sql).contains("t/66.parquet"));
    let too_long = [&usual[..usual.len() - 8], b"\0\0\0\x7fPAR1"].concat();
    let message = folder(&too_long).error(sql);
    assert!(
        message.contains("t/66.parquet") && message.contains("longer than the file"),
        "{message}"
    );
}
