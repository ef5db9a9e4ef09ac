//! Sampling aggregates with `GROUP BY` over Parquet, which choose row numbers and then fetch them.

use std::sync::atomic::Ordering::Relaxed;

use datafusion::prelude::SessionContext;

use crate::searches::{plain_file, sorted, table};
use crate::store::stored;
use crate::support::sql::{Layout, assert_fails, query, text, try_query};

const TWO_STAGES: &str = "deciding columns, then the winners' Parquet pages";

/// Queries whose results are the same at each run, and whether each has two stages. `pad` ends with
/// its row's `id`.
pub const CERTAIN: [(&str, bool); 15] = [
    ("SELECT count(s) FROM (SELECT uniform_sample(id, 9) AS s FROM t GROUP BY g)", false),
    ("SELECT day, cardinality(uniform_sample((holed, pad), 2)) FROM t GROUP BY day", true),
    (
        "SELECT id / 2 % 2, max(n) FROM (SELECT id / 2 AS id, cardinality(uniform_sample(pad, 1)) AS n FROM t WHERE id < 9000 GROUP BY 1) GROUP BY 1",
        false,
    ),
    (
        "SELECT holed, count(*), max(id), cardinality(uniform_sample(pad, 3)) FROM t GROUP BY holed",
        true,
    ),
    (
        "SELECT day, holed % 2, substr(uniform_sample(pad, 1)[1], 151)::INT / 32000 FROM t GROUP BY 1, 2",
        true,
    ),
    (
        "SELECT day, array_sort(uniform_sample(pad, 9) FILTER (WHERE id % 30000 = 7 AND id < 40000)) FROM t GROUP BY day",
        true,
    ),
    (
        "SELECT day, array_sort(uniform_sample(pad, 9)) FROM t WHERE id % 9000 = 7 GROUP BY day",
        true,
    ),
    (
        "SELECT day, array_sort(weighted_sample(pad, (id % 20000 = 5 AND id > 40000)::INT, 9)) FROM t GROUP BY day",
        true,
    ),
    (
        "SELECT day, uniform_sample_with_replacement(pad, 3) FILTER (WHERE id = 70000) FROM t GROUP BY day",
        true,
    ),
    (
        "SELECT holed, cardinality(uniform_sample(CASE WHEN holed > 4 THEN pad END, 2)) FROM t GROUP BY holed",
        false,
    ),
    (
        "SELECT day, cardinality(uniform_sample(pad, 2)), cardinality(weighted_sample(pad, w, 5)), uniform_sample(pad, 1) = uniform_sample(pad, 1) FROM t GROUP BY day",
        true,
    ),
    ("SELECT day, cardinality(uniform_sample(pad, 2)) FROM t WHERE g % 2 = 7 GROUP BY day", true),
    ("SELECT day, uniform_sample(pad, 2, id) FROM t GROUP BY day", false),
    ("SELECT day, min(kind), cardinality(uniform_sample(pad, 2)) FROM t GROUP BY day", false),
    ("SELECT day, cardinality(uniform_sample(pad, 2)) FROM t GROUP BY ROLLUP (day)", false),
];

async fn has_two_stages(ctx: &SessionContext, sql: &str) -> bool {
    text(ctx, &format!("EXPLAIN {sql}")).await.concat().contains(TWO_STAGES)
}

#[tokio::test(flavor = "multi_thread")]
async fn two_stages_give_the_groups_and_the_rows_of_one_pass() {
    let (ctx, _folder) = table(Layout::of(3, 1000), true).await;
    for (sql, is_in_two_stages) in CERTAIN {
        query(&ctx, "SET sampling.pushdown = false").await;
        let expected = sorted(&ctx, sql).await;
        query(&ctx, "SET sampling.pushdown = true").await;
        assert_eq!(sorted(&ctx, sql).await, expected, "{sql}");
        assert_eq!(has_two_stages(&ctx, sql).await, is_in_two_stages, "{sql}");
    }
    let failing = "SELECT uniform_sample(coalesce(pad, '') || coalesce(9 / (id - 777), 0), 2) FROM t GROUP BY day";
    assert_fails(try_query(&ctx, failing).await, "Divide by zero");
    let negative = "SELECT weighted_sample(pad, id - 1, 2) FROM t GROUP BY day";
    assert_fails(try_query(&ctx, negative).await, "weighted_sample: weight is -1");
}

#[tokio::test]
async fn a_few_texts_of_each_group_leave_most_of_their_column_unread() {
    let (ctx, store) = stored(plain_file().await).await;
    let mut bytes = vec![];
    for call in ["max(pad)", "max(pad)", "uniform_sample(pad, 2)"] {
        store.bytes.store(0, Relaxed);
        let rows = query(&ctx, &format!("SELECT {call} FROM t GROUP BY w")).await;
        assert_eq!(rows.num_rows(), 3);
        bytes.push(store.bytes.load(Relaxed));
    }
    assert!(bytes[2] * 10 < bytes[1], "{bytes:?}");
}
