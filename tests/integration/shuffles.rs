//! Rows in random order.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::array::{StringViewArray, UInt32Array};
use datafusion::arrow::compute::take;
use datafusion::datasource::MemTable;

use crate::quotas::{TRIALS, trials};
use crate::rows::{create_table, write_table};
use crate::support::fit::{Distribution, assert_fits, draws, equally, misfit};
use crate::support::sql::{Layout, integers, query, text};
use crate::support::{batch, int64};

/// Each trial's items, in the order of the result.
async fn orders(ctx: &datafusion::prelude::SessionContext, from: &str) -> Vec<Vec<i64>> {
    let rows = query(ctx, &format!("SELECT trial, item FROM {from}")).await;
    let mut orders = vec![vec![]; TRIALS as usize];
    for (trial, item) in integers(rows.column(0)).into_iter().zip(integers(rows.column(1))) {
        orders[trial as usize].push(item);
    }
    orders
}

#[tokio::test(flavor = "multi_thread")]
async fn every_order_is_equally_likely() {
    let (all, mut of_copies) = (draws(&equally(0..4), 4, false), Distribution::new());
    for (order, chance) in &all {
        *of_copies.entry(order.iter().map(|item| item / 2).collect()).or_default() += chance;
    }
    for layout in [Layout::of(3, 8192), Layout { memory: Some(3 << 20), ..Layout::of(2, 200) }] {
        let ctx = trials(layout, 4).await;
        assert!(
            misfit(&all, orders(&ctx, "sample_rows(t, fraction => 1, seed => 1)").await).is_some()
        );
        for (from, expected) in [
            ("sample_rows(t, fraction => 1, seed => 1", &all),
            ("sample_rows(t, fraction => 1, row_id => id", &all),
            ("sample_rows(t, fraction => 1, unit => trial", &all),
            ("split_rows(t, 3, seed => 2", &all),
            ("sample_rows((SELECT * FROM t WHERE item < 2), fraction => 2, seed => 3", &of_copies),
            ("sample_rows(t, 2, strata => trial, seed => 4", &draws(&equally(0..4), 2, false)),
            (
                "sample_rows(t, 3, strata => trial, with_replacement => true, seed => 5",
                &draws(&equally(0..4), 3, true),
            ),
        ] {
            // A sample of each of many strata takes more memory than its shuffle.
            if layout.memory.is_none() || !from.contains("strata") {
                assert_fits(
                    from,
                    expected,
                    orders(&ctx, &format!("{from}, shuffle => true)")).await,
                );
            }
        }
    }
}

/// Over the table of [`write_table`].
pub const SEEDED: [&str; 6] = [
    "sample_rows(t, 50, seed => 1, shuffle => true)",
    "sample_rows(t, 50, weight => w, row_id => id, shuffle => true)",
    "sample_rows(t, fraction => 2.5, seed => 2, shuffle => true)",
    "sample_rows(t, 3, unit => g, shuffle => true)",
    "split_rows(t, 4, strata => w, seed => 1, shuffle => true)",
    "sample_rows(t, fraction => 1, seed => 3, shuffle => true) WHERE id % 3 = 0",
];

#[tokio::test(flavor = "multi_thread")]
async fn a_seed_gives_one_order_in_every_layout_and_in_a_file() {
    let (folder, mut expected) = (tempfile::tempdir().unwrap(), BTreeMap::new());
    let spilling = Layout { memory: Some(6 << 20), ..Layout::of(2, 200) };
    for (index, layout) in
        [Layout::of(1, 8192), Layout::of(5, 97), spilling].into_iter().enumerate()
    {
        let (ctx, files) = (layout.session(), folder.path().join(index.to_string()));
        write_table(&files, [0, 900, 3000, 4300, 5000], 700 + 111 * index, 40).await;
        query(&ctx, &create_table(&files)).await;
        for (number, from) in SEEDED.into_iter().enumerate() {
            let ids = text(&ctx, &format!("SELECT id FROM {from}")).await;
            assert!(
                *expected.entry(from).or_insert_with(|| ids.clone()) == ids,
                "{from} in {layout:?}"
            );
            let file = folder.path().join(format!("{index}-{number}.csv"));
            query(&ctx, &format!("COPY (SELECT id, pad FROM {from}) TO '{}'", file.display()))
                .await;
            let written = std::fs::read_to_string(file).unwrap();
            let written = written.lines().skip(1).map(|line| line.split(',').next().unwrap());
            assert!(written.eq(&ids), "{from} in {layout:?}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_shuffle_of_more_than_memory_spills_and_keeps_its_order() {
    let from = "sample_rows(range(400000), fraction => 1, seed => 1, shuffle => true)";
    let (sql, ctx) = (
        format!("SELECT * FROM {from}"),
        Layout { memory: Some(3 << 20), ..Layout::of(2, 1024) }.session(),
    );
    let mut spilled = integers(query(&ctx, &sql).await.column(0));
    assert!(spilled == integers(query(&Layout::of(3, 8192).session(), &sql).await.column(0)));
    assert!(!spilled.is_sorted());
    spilled.sort_unstable();
    assert!(spilled.into_iter().eq(0..400_000));
    let plan = text(&ctx, &format!("EXPLAIN ANALYZE {sql}")).await.concat();
    let shuffle = plan.lines().find(|line| line.contains("ShuffleRowsExec")).unwrap();
    assert!(shuffle.contains("spill_count=") && !shuffle.contains("spill_count=0"), "{shuffle}");
}

#[tokio::test(flavor = "multi_thread")]
async fn long_strings_that_repeat_spill_in_little_memory() {
    for distinct in [3, 300] {
        let values =
            StringViewArray::from_iter_values((0..distinct).map(|own| format!("{own:0>2000}")));
        let rows = |first: u32| {
            let keys =
                UInt32Array::from_iter_values((first..first + 1000).map(|row| row % distinct));
            let ids = int64((first..first + 1000).map(i64::from));
            batch([("id", ids), ("s", take(&values, &keys, None).unwrap())])
        };
        let batches = Vec::from_iter((0..80_000).step_by(1000).map(rows));
        let ctx = Layout { memory: Some(8 << 20), ..Layout::of(1, 1000) }.session();
        ctx.register_table(
            "t",
            Arc::new(MemTable::try_new(batches[0].schema(), vec![batches]).unwrap()),
        )
        .unwrap();
        let sql = format!(
            "SELECT count(*) FROM sample_rows(t, fraction => 1, seed => 1, shuffle => true) WHERE substr(s, 1990)::INT = id % {distinct}"
        );
        assert_eq!(text(&ctx, &sql).await, ["80000"]);
    }
}
