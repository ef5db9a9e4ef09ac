//! The site and coordinator state machines, under faults and against SQL.

use datafusion_sampling::live::{Coordinator, Protocol, Site};
use rand::RngExt;

use crate::network::{Network, as_list, in_sql, protocols, rows};
use crate::support::sql::{assert_fails, floats, integers, query, session, texts};
use crate::support::{batch, int64, random};

#[tokio::test]
async fn with_instant_delivery_the_sample_is_right_after_every_row() {
    let (ctx, all) = (session(), rows(0..500));
    ctx.register_batch("t", all.clone()).unwrap();
    for case in protocols().into_iter().filter(|case| case.name != "or_count") {
        let Some((call, _)) = case.sql else { continue };
        let expected = texts(
            query(&ctx, &format!("SELECT {call} OVER (ORDER BY id) FROM t ORDER BY id"))
                .await
                .column(0),
        );
        let mut network = Network::new(&case.protocol, 4, 1);
        for (row, expected) in expected.iter().enumerate() {
            // The last site falls silent, but still holds rows that will be wanted.
            let site = network.random.random_range(0..if row % 100 < 30 { 4 } else { 3 });
            network.sites[site].push(&all.slice(row, 1)).unwrap();
            network.settle();
            assert_eq!(
                &as_list(&network.coordinator.answer().unwrap()),
                expected,
                "{} after row {row}",
                case.name
            );
        }
        assert!(
            network.coordinator.traffic().rows_in < 400,
            "{}: {:?}",
            case.name,
            network.coordinator.traffic()
        );
    }
}

/// Enough values that thresholds are small and batches wait in the stage.
#[tokio::test]
async fn a_long_window_is_right_after_every_batch() {
    let ctx = session();
    let all = query(&ctx, "SELECT value * 7919 % 30011 AS v, value + value * 7 % 90 AS t, value AS id FROM range(60000) ORDER BY id").await;
    let protocol = Protocol::distinct_window(
        all.schema(),
        3,
        datafusion_sampling::TimeWindow::integer("t", 5000),
    )
    .columns(["v"]);
    ctx.register_batch("t", all.clone()).unwrap();
    let sql = "SELECT sample_values(sample_merge(s) OVER (ORDER BY step)) FROM (SELECT id / 300 AS step, distinct_window_sample_state(v, t, 5000, 3) s FROM t GROUP BY 1) ORDER BY step";
    let mut network = Network::new(&protocol, 3, 1);
    for (step, expected) in texts(query(&ctx, sql).await.column(0)).iter().enumerate() {
        let site = network.random.random_range(0..3);
        network.sites[site].push(&all.slice(step * 300, 300)).unwrap();
        network.settle();
        assert_eq!(
            &as_list(&network.coordinator.answer().unwrap()),
            expected,
            "after batch {step}"
        );
    }
}

/// Feeds `rows(0..end)` to four sites while everything that can go wrong does, and then lets it settle.
fn survive_faults(protocol: &Protocol, end: i64, seed: u64) -> Network {
    let mut network = Network::new(protocol, 4, seed);
    let mut snapshots = vec![network.coordinator.snapshot().unwrap()];
    network.cut(3);
    let mut next = 0;
    while next < end {
        let site = network.random.random_range(0..4);
        match network.random.random_range(0..100) {
            0..25 => {
                let batch = rows(next..end.min(next + network.random.random_range(1..12)));
                network.sites[site].push(&batch).unwrap();
                next += batch.num_rows() as i64;
            }
            25..27 => network.cut(site),
            27..37 => network.join(site),
            37..39 => snapshots.push(network.coordinator.snapshot().unwrap()),
            39 => {
                let snapshot = &snapshots[network.random.random_range(0..snapshots.len())];
                network.replace_coordinator(Coordinator::restore(protocol, snapshot).unwrap());
            }
            40 => network.coordinator.collect(),
            _ => _ = network.deliver(0.2),
        }
    }
    (0..4).for_each(|site| network.join(site));
    network.settle();
    network
}

#[tokio::test]
async fn faults_lose_nothing_and_bias_nothing() {
    for case in protocols() {
        for end in [170, 400] {
            let mut calm = Network::new(&case.protocol, 1, 0);
            calm.sites[0].push(&rows(0..end)).unwrap();
            calm.settle();
            let (answer, state) = match case.sql {
                Some((call, state)) => (
                    in_sql(call, &[rows(0..end)]).await,
                    Some(in_sql(state, &[rows(0..end)]).await),
                ),
                None => (as_list(&calm.coordinator.answer().unwrap()), None),
            };
            for seed in 0..15 {
                let mut network = survive_faults(&case.protocol, end, seed);
                let before_collecting = as_list(&network.coordinator.answer().unwrap());
                assert!(
                    before_collecting == answer || case.name == "or_count",
                    "{}, seed {seed}: {before_collecting} is not {answer}",
                    case.name
                );
                network.coordinator.collect();
                network.settle();
                assert!(network.coordinator.uncollected_sites().is_empty());
                assert_eq!(
                    as_list(&network.coordinator.answer().unwrap()),
                    answer,
                    "{}, seed {seed}",
                    case.name
                );
                if let Some(state) = &state {
                    assert_eq!(
                        &texts(network.coordinator.state().unwrap().column(0))[0],
                        state,
                        "{}, seed {seed}",
                        case.name
                    );
                }
            }
        }
    }
}

/// The answer after three sites share rows of these weights.
fn answer_for(
    protocol: impl Fn(datafusion::arrow::datatypes::SchemaRef) -> Protocol,
    weights: &[i64],
    seed: u64,
) -> datafusion::arrow::array::RecordBatch {
    let all =
        batch([("id", int64(0..weights.len() as i64)), ("w", int64(weights.iter().copied()))]);
    let mut network =
        Network::new(&protocol(all.schema()).row_id(["id"]).seed(seed).sites(3), 3, seed);
    for (step, start) in (0..weights.len()).step_by(500).enumerate() {
        network.sites[step % 3].push(&all.slice(start, 500.min(weights.len() - start))).unwrap();
        network.settle();
    }
    network.coordinator.answer().unwrap()
}

#[test]
fn heavy_hitters_are_found_beneath_far_heavier_rows() {
    // Without the 10 heaviest rows, 3,700 or so is left. A sample with replacement would see only the five giants.
    let mut weights = vec![1; 3000];
    let hitters: Vec<i64> = (0..11).map(|index| index * 271).collect();
    hitters
        .iter()
        .enumerate()
        .for_each(|(index, row)| weights[*row as usize] = if index < 5 { 1 << 40 } else { 380 });
    let missed = (0..60).filter(|seed| {
        let found = integers(
            answer_for(|schema| Protocol::heavy_hitters(schema, "w", 0.1, 0.05), &weights, *seed)
                .column(0),
        );
        assert_eq!(found.len(), 20);
        !hitters.iter().all(|row| found.contains(row))
    });
    assert!(missed.count() <= 3);
}

#[test]
fn total_weight_is_within_epsilon() {
    let mut random = random(1);
    let even: Vec<i64> = (0..2000).map(|_| random.random_range(1..100)).collect();
    for weights in [vec![7], [&even[..1500], &[1 << 30]].concat(), even] {
        let total = weights.iter().sum::<i64>() as f64;
        let estimate = |seed| {
            floats(
                answer_for(|schema| Protocol::total_weight(schema, "w", 0.25, 0.1), &weights, seed)
                    .column(0),
            )[0]
        };
        let errors: Vec<f64> = (0..50).map(|seed| estimate(seed) / total - 1.0).collect();
        assert!(errors.iter().filter(|error| error.abs() > 0.25).count() <= 5, "{errors:?}");
        assert!((errors.iter().sum::<f64>() / 50.0).abs() < 0.04, "{errors:?}");
    }
}

#[tokio::test]
async fn a_misfit_is_turned_away_with_the_reason_and_the_others_carry_on() {
    let schema = || rows(0..0).schema();
    let ours = Protocol::distinct(schema(), 4).columns(["v"]).seed(3);
    let mut network = Network::new(&ours, 1, 0);
    let greeting = Site::new(&ours, "odd").unwrap().poll().unwrap().unwrap().to_vec();
    let altered = |index: usize| {
        Some(
            greeting
                .iter()
                .enumerate()
                .map(|(at, byte)| byte ^ (3 * u8::from(at == index)))
                .collect::<Vec<u8>>(),
        )
    };
    let misfits = [
        (ours.clone().seed(4), None, "the site has seed 4, but the coordinator has 3"),
        (Protocol::distinct(schema(), 5).columns(["v"]).seed(3), None, "size 5"),
        (Protocol::uniform(schema(), 4), None, "kind uniform"),
        (ours.clone().columns(["id"]), None, "columns (id)"),
        (
            Protocol::distinct(batch([("v", int64([]))]).schema(), 4),
            None,
            "the site has the schema (v Int64)",
        ),
        (ours.clone(), altered(1), "protocol version 2"),
        (ours.clone(), altered(30), "its checksum is wrong"),
        (ours.clone(), Some(vec![]), "too short"),
    ];
    for (link, (protocol, forged, reason)) in (100..).zip(misfits) {
        let mut site = Site::new(&protocol, "odd").unwrap();
        let message = forged.unwrap_or_else(|| site.poll().unwrap().unwrap().into());
        assert_fails(network.coordinator.receive(link, &message), reason);
        assert_fails(site.receive(&network.coordinator.poll(link).unwrap()), reason);
    }
    network.sites[0].push(&rows(0..99)).unwrap();
    network.settle();
    assert_eq!(
        as_list(&network.coordinator.answer().unwrap()),
        in_sql("distinct_sample(v, 4, 3)", &[rows(0..99)]).await
    );
    assert_eq!(network.coordinator.sites(), ["site 0"]);

    let snapshot = network.coordinator.snapshot().unwrap();
    assert_fails(Coordinator::restore(&ours.clone().seed(9), &snapshot), "the snapshot has seed 3");
    assert_fails(
        Coordinator::restore(&ours, &snapshot[..snapshot.len() - 1]),
        "the snapshot is malformed",
    );
    network
        .coordinator
        .receive(200, &Site::new(&ours, "site 0").unwrap().poll().unwrap().unwrap())
        .unwrap();
    assert_fails(
        network.sites[0].receive(&network.coordinator.poll(0).unwrap()),
        "under the same name",
    );
}

#[test]
fn bad_protocols_and_batches_are_refused() {
    let schema = || rows(0..0).schema();
    let cases = [
        (Protocol::distinct(schema(), 0), "size is 0"),
        (Protocol::distinct(schema(), 1).row_id(["id"]), "row_id has no meaning"),
        (Protocol::uniform(schema(), 1).seed(1), "takes a seed only with row_id"),
        (Protocol::weighted(schema(), 1, "v"), "the weight column 'v' has type Utf8View"),
        (Protocol::uniform(schema(), 1).columns(["nope"]), "the value column is 'nope'"),
        (Protocol::heavy_hitters(schema(), "w", 1.5, 0.1), "epsilon is 1.5"),
        (Protocol::total_weight(schema(), "w", 1e-9, 0.1), "needs too large a sample"),
        (
            Protocol::or_count(schema(), "id", "bit", 0.1, 0.1).with_replacement(true),
            "with_replacement has no meaning",
        ),
    ];
    for (protocol, expected) in cases {
        assert_fails(Coordinator::new(&protocol), expected);
    }
    let negative = batch([("w", int64([1, -2]))]);
    let mut network = Network::new(&Protocol::weighted(negative.schema(), 5, "w"), 1, 0);
    assert_fails(network.sites[0].push(&negative), "weight is -2");
    assert_fails(network.sites[0].push(&rows(0..1)), "the batch has the columns");
    network.sites[0].push(&batch([("w", int64([9]))])).unwrap();
    network.settle();
    assert_eq!(as_list(&network.coordinator.answer().unwrap()), "[9]");
}
