//! Totals, budgets, proportional chances and balanced splits.

use datafusion::prelude::{SessionContext, col, lit};
use datafusion_sampling::{SampleDataFrame, SampleRows, SplitRows};

use crate::quotas::{TRIALS, by_trial, rounded, trials};
use crate::support::fit::{Distribution, assert_fits, assert_unbiased, draws, equally, unordered};
use crate::support::sql::{Layout, cells, floats, integers, lists, query, session, text};

const LAYOUTS: [Layout; 2] = [Layout::of(1, 8192), Layout::of(4, 300)];

/// One value with each of these chances, numbered from 0.
fn one_of(chances: &[f64]) -> Distribution {
    let possible = (0..).zip(chances).filter(|(_, chance)| **chance > 0.0);
    possible.map(|(value, chance)| (vec![value], *chance)).collect()
}

/// The first column of the query's result, for each seed in place of `SEED`.
async fn by_seed(ctx: &SessionContext, sql: &str, seeds: usize) -> Vec<Vec<i64>> {
    let mut runs = vec![];
    for seed in 0..seeds {
        runs.push(integers(query(ctx, &sql.replace("SEED", &seed.to_string())).await.column(0)));
    }
    runs
}

#[tokio::test]
async fn whole_copies_and_a_fraction_for_each_stratum_fit_their_distributions() {
    for layout in LAYOUTS {
        let ctx = trials(layout, 3).await;
        let twice_and = |(mut sample, chance): (Vec<i64>, f64)| {
            sample.extend([0, 0, 1, 1, 2, 2]);
            (sample, chance)
        };
        let expected =
            unordered(rounded(&equally(0..3), 1.5, false).into_iter().map(twice_and).collect());
        let from = "sample_rows(t, fraction => 2.5, strata => trial, seed => 1)";
        assert_fits(from, &expected, by_trial(&ctx, "item", from).await);

        let from =
            "sample_rows(t, fraction => [0.2, 0.9][1 + trial % 2], strata => trial, seed => 2)";
        let samples = by_trial(&ctx, "item", from).await;
        for (first, size) in [(0, 0.6), (1, 2.7)] {
            let own = samples.iter().skip(first).step_by(2).cloned();
            assert_fits(from, &rounded(&equally(0..3), size, false), own);
        }
    }
}

#[tokio::test]
async fn a_budget_buys_rows_in_the_order_of_their_draw() {
    let costs = [1.0, 2.0, 3.0, 0.0];
    for (layout, weights) in LAYOUTS.into_iter().zip([[1.0; 4], [2.0, 1.0, 3.0, 1.0]]) {
        let (ctx, mut expected) = (trials(layout, 4).await, Distribution::new());
        for (order, chance) in draws(&weights, 4, false) {
            let mut spent = 0.0;
            let bought = order.into_iter().take_while(|item| {
                spent += costs[*item as usize];
                spent <= 4.0
            });
            *expected.entry(bought.collect()).or_default() += chance;
        }
        let weight =
            if weights[0] == 1.0 { "".into() } else { format!("weight => {weights:?}[item + 1],") };
        let from = format!(
            "sample_rows(t, budget => 4, cost => {costs:?}[item + 1], {weight} strata => trial, seed => 1, probability_column => 'p')"
        );
        assert_fits(&from, &unordered(expected), by_trial(&ctx, "item", &from).await);
        for item in 0..4 {
            let sql = format!("SELECT 1 / p FROM {from} WHERE item = {item}");
            let mut counts = floats(query(&ctx, &sql).await.column(0));
            counts.resize(TRIALS as usize, 0.0);
            assert_unbiased(&sql, 1.0, &counts);
        }
    }
}

#[tokio::test]
async fn proportional_chances_are_exact() {
    let halves = "(SELECT *, unnest([0, 1]) AS half FROM t)";
    for (size, weights, chances) in [
        (2, [1, 2, 3, 4], [0.2, 0.4, 0.6, 0.8]),
        (2, [1, 50, 3, 0], [0.25, 1.0, 0.75, 0.0]),
        (3, [9, 1, 5, 3], [1.0, 0.25, 1.0, 0.75]),
        (1, [1, 1, 1, 7], [0.1, 0.1, 0.1, 0.7]),
    ] {
        let ctx = trials(LAYOUTS[size % 2], 4).await;
        let options = format!("{size}, strata => trial, proportional => true, seed => {size}");
        let weight = format!("{weights:?}[item + 1]");
        // A unit's two rows share its weight unevenly.
        let of_units = format!(
            "unit => id, weight => {weight} * (1 + 2 * half * (item % 2)) / (1.0 + item % 2)"
        );
        for from in [
            format!("sample_rows(t, {options}, weight => {weight}, probability_column => 'p')"),
            format!(
                "sample_rows({halves}, {options}, {of_units}, probability_column => 'p') WHERE half = 0"
            ),
        ] {
            let samples = by_trial(&ctx, "item", &from).await;
            assert!(samples.iter().all(|sample| sample.len() == size), "{from}");
            let reported = by_trial(&ctx, "round(p * 100)", &from).await;
            for (sample, reported) in samples.iter().zip(reported) {
                let exact = sample.iter().map(|item| (chances[*item as usize] * 100.0) as i64);
                assert!(exact.eq(reported), "{from}");
            }
            for (item, chance) in (0..).zip(chances) {
                let is_drawn = samples.iter().map(|own| vec![own.contains(&item).into()]);
                assert_fits(&from, &one_of(&[1.0 - chance, chance]), is_drawn);
            }
        }
    }
}

#[tokio::test]
async fn joint_quotas_are_exact_and_fit_in_small_strata() {
    for (items, layout) in [(1, LAYOUTS[0]), (3, LAYOUTS[1])] {
        let (ctx, all) = (trials(layout, items).await, TRIALS * items);
        let from = "sample_rows(t, total => 2048, strata => trial, seed => 1)";
        let samples = by_trial(&ctx, "item", from).await;
        assert_eq!(samples.concat().len(), 2048);
        assert_fits(from, &rounded(&equally(0..items), 2048.0 / TRIALS as f64, false), samples);

        let numbered = "CASE split WHEN 'a' THEN 0 WHEN 'b' THEN 1 ELSE 2 END";
        for (parts, value, sizes) in [
            ("{a: 1000, b: NULL, c: 2001}", numbered, [1000, all - 3001, 2001]),
            (
                "{a: 0.6, b: 0.25, c: 0.15}, balanced => true",
                numbered,
                [12, 5, 3].map(|own| own * all / 20),
            ),
            ("3, balanced => true", "split - 1", [all / 3; 3]),
        ] {
            let from = format!("split_rows(t, {parts}, strata => trial, seed => 2)");
            let (splits, shares) =
                (by_trial(&ctx, value, &from).await, sizes.map(|size| size as f64 / all as f64));
            for (part, (size, share)) in (0..).zip(sizes.into_iter().zip(shares)) {
                let counts =
                    splits.iter().map(|own| own.iter().filter(|own| **own == part).count());
                assert!(counts.clone().all(|own| (own as f64 - share * items as f64).abs() < 1.0));
                assert_eq!(counts.sum::<usize>(), size as usize, "{from}");
            }
            for item in 0..items as usize {
                assert_fits(&from, &one_of(&shares), splits.iter().map(|own| vec![own[item]]));
            }
        }
    }
}

/// Strata that are rounded together depend on each other, so here each trial is a query.
#[tokio::test]
async fn each_row_has_its_exact_chance_under_a_joint_quota() {
    let ctx = Layout::of(1, 8192).session();
    let rows =
        "SELECT value AS id, [0, 1, 1, 2, 2, 2, 2][value + 1] AS g, value / 3 AS u FROM range(7)";
    query(&ctx, &format!("CREATE TABLE t AS {rows} ORDER BY 1")).await;
    let first =
        |parts| format!("split_rows(t, {parts}, strata => g, seed => SEED) WHERE split = 'a'");
    for (from, chance, sizes) in [
        ("sample_rows(t, total => 3, strata => g, seed => SEED)".into(), 3.0 / 7.0, 3..=3),
        (first("{b: NULL, a: 2}"), 2.0 / 7.0, 2..=2),
        (first("{b: 0.2, a: 0.3, c: 0.5}, balanced => true"), 0.3, 2..=3),
        (first("{b: 0.2, a: 0.3, c: 0.5}, balanced => true, unit => u"), 0.3, 0..=4),
    ] {
        let samples = by_seed(&ctx, &format!("SELECT id FROM {from}"), 200).await;
        assert!(samples.iter().all(|own| sizes.contains(&own.len())), "{from}");
        for id in 0..7 {
            let is_drawn = samples.iter().map(|own| vec![own.contains(&id).into()]);
            assert_fits(&format!("{id} in {from}"), &one_of(&[1.0 - chance, chance]), is_drawn);
        }
    }
}

#[tokio::test]
async fn a_balanced_fifth_of_whole_patients_holds_a_fifth_of_the_positives() {
    let ctx = session();
    let patients = "SELECT value AS patient, unnest(range(1 + floor(11 * seeded_random(value, 1))::BIGINT)) AS scan FROM range(400)";
    let ill = "seeded_random(patient, 2) < 0.1 AND seeded_random((patient, scan), 3) < 0.7";
    query(&ctx, &format!("CREATE TABLE t AS SELECT *, {ill} AS ill FROM ({patients})")).await;
    let mut near = 0;
    for seed in 0..40 {
        let from = format!(
            "split_rows(t, 5, strata => ill, unit => patient, balanced => true, seed => {seed})"
        );
        let sql = format!(
            "SELECT count(DISTINCT (patient, split)), 100.0 * sum((ill AND split = 1)::INT) / sum(ill::INT) BETWEEN 18 AND 22 FROM {from}"
        );
        let (patients, is_near) = text(&ctx, &sql).await[0]
            .split_once(' ')
            .map(|(a, b)| (a.to_owned(), b == "true"))
            .unwrap();
        assert_eq!(patients, "400");
        near += usize::from(is_near);
    }
    assert!(near >= 38, "{near} of 40");
}

#[tokio::test]
async fn a_larger_budget_holds_a_smaller_one() {
    let ctx = trials(LAYOUTS[1], 1).await;
    let bought = |budget| {
        format!(
            "(SELECT array_agg(id ORDER BY id) FROM sample_rows(t, budget => {budget}, cost => id % 9, seed => 4))"
        )
    };
    let both =
        query(&ctx, &format!("SELECT {} AS few, {} AS more", bought(200), bought(900))).await;
    let [few, more] = [0, 1].map(|column| lists(both.column(column)).concat());
    assert!(few.iter().all(|id| more.contains(id)));
    for (ids, budget) in [(few, 200), (more, 900)] {
        assert!((budget - 7..=budget).contains(&ids.iter().map(|id| id % 9).sum::<i64>()));
    }
}

#[tokio::test]
async fn frames_give_the_designs_of_sql() {
    let ctx = trials(LAYOUTS[1], 2).await;
    let frame = ctx.table("t").await.unwrap();
    let sample = |options: SampleRows| frame.clone().sample_rows(options.seed(1).shuffle(true));
    let split = |options: SplitRows| frame.clone().split_rows(options.seed(1).shuffle(true));
    let by_item = || [col("item")];
    for (built, from) in [
        (
            sample(SampleRows::total(9).strata(by_item()).design_column("d")),
            "sample_rows(t, total => 9, strata => item, design_column => 'd'",
        ),
        (
            sample(SampleRows::budget(lit(9), col("item"))),
            "sample_rows(t, budget => 9, cost => item",
        ),
        (
            sample(SampleRows::fraction_per_stratum(col("item") * lit(0.01), by_item())),
            "sample_rows(t, fraction => item * 0.01, strata => item",
        ),
        (
            sample(SampleRows::new(9).weight(col("id")).proportional(true)),
            "sample_rows(t, 9, weight => id, proportional => true",
        ),
        (split(SplitRows::counts([("a", None), ("b", Some(9))])), "split_rows(t, {a: NULL, b: 9}"),
        (
            split(SplitRows::folds(3).unit(col("trial")).balanced(true)),
            "split_rows(t, 3, unit => trial, balanced => true",
        ),
    ] {
        let batches = built.unwrap().collect().await.unwrap();
        let rows: Vec<_> = batches.iter().flat_map(cells).map(|row| row.join(" ")).collect();
        let sql = format!("SELECT * FROM {from}, seed => 1, shuffle => true)");
        assert!(!rows.is_empty() && rows == text(&ctx, &sql).await, "{sql}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_balanced_split_takes_memory_for_its_units_and_not_for_its_partitions() {
    let mut results = vec![];
    for layout in [Layout::of(1, 8192), Layout { memory: Some(8 << 20), ..Layout::of(16, 4096) }] {
        let ctx = layout.session();
        query(
            &ctx,
            "CREATE TABLE t AS SELECT value * 7919 % 30000 u, value % 2 s FROM range(400000)",
        )
        .await;
        let sql = "SELECT sum(u * (split = 'b')::INT) FROM split_rows(t, {a: 0.7, b: 0.3}, unit => u, strata => s, balanced => true, seed => 1)";
        results.push(text(&ctx, sql).await);
    }
    assert_eq!(results[0], results[1]);
}
