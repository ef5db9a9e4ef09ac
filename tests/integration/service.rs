//! What sites and a coordinator meet over months: restarts, departures, wrong clocks and old releases.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::array::{RecordBatch, StringArray, TimestampSecondArray};
use datafusion_sampling::TimeWindow;
use datafusion_sampling::live::{Coordinator, Protocol, Site};

use crate::fixtures::FOLDER;
use crate::network::{Network, as_list, in_sql, protocols, rows};
use crate::support::sql::{assert_fails, integers, query, session, texts};
use crate::support::{batch, int64};

/// Rows of 7 KB.
pub fn wide(range: Range<i64>) -> RecordBatch {
    let texts = range.clone().map(|row| format!("{row:07}").repeat(1000));
    batch([("id", int64(range)), ("text", Arc::new(StringArray::from_iter_values(texts)))])
}

/// One reading of an exported state, as a number.
pub async fn reading(state: RecordBatch, of: &str) -> i64 {
    let ctx = session();
    ctx.register_batch("t", state).unwrap();
    integers(query(&ctx, &format!("SELECT ({of})::BIGINT FROM t")).await.column(0))[0]
}

/// Carries messages both ways until there are none.
fn talk(
    coordinator: &mut Coordinator,
    link: u64,
    site: &mut Site,
) -> datafusion::common::Result<()> {
    loop {
        while let Some(message) = site.poll()? {
            _ = coordinator.receive(link, &message);
        }
        let Some(reply) = coordinator.poll(link) else { return Ok(()) };
        site.receive(&reply)?;
    }
}

/// A site starts, takes these batches, says its last word, and stops.
fn run_once(
    protocol: &Protocol,
    coordinator: &mut Coordinator,
    name: &str,
    batches: &[Range<i64>],
    last_word: fn(&mut Site),
) -> datafusion::common::Result<()> {
    let mut site = Site::new(protocol, name)?;
    batches.iter().try_for_each(|range| site.push(&rows(range.clone())))?;
    last_word(&mut site);
    let talked = talk(coordinator, 0, &mut site);
    coordinator.disconnect(0);
    talked.map(|()| assert!(site.is_flushed()))
}

fn state_of(coordinator: &Coordinator) -> String {
    texts(coordinator.state().unwrap().column(0)).remove(0)
}

fn restarted(protocol: &Protocol, coordinator: &mut Coordinator) -> Coordinator {
    Coordinator::restore(protocol, &coordinator.snapshot().unwrap()).unwrap()
}

#[tokio::test]
async fn a_large_state_comes_in_pieces_in_any_order() {
    let mut network = Network::new(&Protocol::uniform(wide(0..0).schema(), 200), 2, 1);
    network.sites[0].push(&wide(0..300)).unwrap();
    network.sites[1].push(&wide(300..400)).unwrap();
    network.settle();
    network.coordinator.collect();
    while network.deliver(0.3) {}
    assert!(network.longest_message < 300_000, "{}", network.longest_message);
    assert_eq!(network.coordinator.answer().unwrap().num_rows(), 200);
    assert_eq!(reading(network.coordinator.state().unwrap(), "state['rows']").await, 400);
}

#[test]
fn a_site_that_drops_out_of_a_collection_is_an_error() {
    let protocol = Protocol::uniform(rows(0..0).schema(), 5);
    let (mut coordinator, mut site) =
        (Coordinator::new(&protocol).unwrap(), Site::new(&protocol, "a").unwrap());
    site.flush();
    talk(&mut coordinator, 0, &mut site).unwrap();
    site.push(&rows(0..50)).unwrap();
    talk(&mut coordinator, 0, &mut site).unwrap();
    coordinator.collect();
    coordinator.disconnect(0);
    assert_fails(coordinator.state(), "the site 'a' lost its connection");

    site.reconnect();
    talk(&mut coordinator, 1, &mut site).unwrap();
    let whole = state_of(&coordinator);
    // It has seen nothing since its last state, so nothing is missing.
    coordinator.collect();
    coordinator.disconnect(1);
    assert!(whole.contains("rows: 50") && state_of(&coordinator) == whole, "{whole}");
}

#[tokio::test]
async fn a_restarted_site_counts_each_row_once() {
    let lives: [(&[[Range<i64>; 2]], _); 5] = [
        (&[[0..200, 200..400], [200..400, 0..200]], 0..400),
        (&[[0..300, 300..400], [100..150, 150..300]], 0..400),
        (&[[0..100, 100..200], [200..300, 300..380], [380..500, 500..600]], 0..600),
        (&[[0..200, 200..400], [350..380, 0..9], [300..500, 0..300]], 0..500),
        (&[[0..10, 10..20], [15..20, 20..30]], 0..30),
    ];
    let protocol = Protocol::weighted(rows(0..0).schema(), 40, "w").columns(["v"]).row_id(["id"]);
    for (lives, all) in lives {
        let mut coordinator = Coordinator::new(&protocol).unwrap();
        for batches in lives {
            run_once(&protocol, &mut coordinator, "a", batches, Site::flush).unwrap();
            coordinator = restarted(&protocol, &mut coordinator);
        }
        let all = [rows(all)];
        assert_eq!(
            as_list(&coordinator.answer().unwrap()),
            in_sql("weighted_sample(v, w, 40, id)", &all).await
        );
        assert_eq!(
            state_of(&coordinator),
            in_sql("weighted_sample_state(v, w, 40, id)", &all).await,
            "{lives:?}"
        );
    }

    let mut coordinator = Coordinator::new(&protocol).unwrap();
    for batches in [[0..200, 200..400], [300..400, 400..600]] {
        run_once(&protocol, &mut coordinator, "a", &batches, Site::flush).unwrap();
    }
    assert_eq!(
        as_list(&coordinator.answer().unwrap()),
        in_sql("weighted_sample(v, w, 40, id)", &[rows(0..600)]).await
    );
    assert_fails(coordinator.state(), "the site 'a' restarted");
    coordinator.retire("a").unwrap();
    assert_eq!(
        reading(coordinator.state().unwrap(), "array_length(sample_values(state))").await,
        40
    );

    let fresh = Protocol::uniform(rows(0..0).schema(), 5).columns(["id"]);
    let mut coordinator = Coordinator::new(&fresh).unwrap();
    for batches in [[0..200, 200..400], [400..401, 401..403], [403..900, 900..1000]] {
        run_once(&fresh, &mut coordinator, "a", &batches, Site::flush).unwrap();
    }
    assert_eq!(reading(coordinator.state().unwrap(), "state['rows']").await, 1000);
}

#[tokio::test]
async fn departed_sites_take_no_room_and_are_never_counted_again() {
    let protocol = Protocol::uniform(rows(0..0).schema(), 20).columns(["v"]).row_id(["id"]);
    let (mut coordinator, mut first_size) = (Coordinator::new(&protocol).unwrap(), 0);
    for site in 0..100 {
        let (name, range) = (format!("pod {site}"), site * 30..site * 30 + 30);
        let last_word = if site % 2 == 0 { Site::leave } else { Site::flush };
        run_once(&protocol, &mut coordinator, &name, &[range], last_word).unwrap();
        assert_eq!(coordinator.absent_sites().len() as i64, site % 2);
        coordinator.retire(&name).unwrap();
        first_size = if site == 0 { coordinator.snapshot().unwrap().len() } else { first_size };
    }
    assert!(coordinator.snapshot().unwrap().len() < first_size + 100 * 16);
    let mut last = Site::new(&protocol, "last").unwrap();
    last.push(&rows(3000..3050)).unwrap();
    last.leave();
    assert_fails(last.push(&rows(0..1)), "has left");
    // As if it had never heard that its last state arrived.
    for link in 1..4 {
        last.reconnect();
        talk(&mut coordinator, link, &mut last).unwrap();
        assert!(last.is_flushed());
        coordinator = restarted(&protocol, &mut coordinator);
    }
    for name in ["pod 0", "pod 1"] {
        assert_fails(
            run_once(&protocol, &mut coordinator, name, &[0..9, 9..30], Site::flush),
            "a new name",
        );
    }
    assert_eq!(
        state_of(&coordinator),
        in_sql("uniform_sample_state(v, 20, id)", &[rows(0..3050)]).await
    );
}

fn timed(values: Range<i64>, time: i64) -> RecordBatch {
    batch([("v", int64(values.clone())), ("t", int64(values.map(|_| time)))])
}

fn window(window: TimeWindow) -> Protocol {
    Protocol::distinct_window(timed(0..0, 0).schema(), 50, window)
}

fn values(coordinator: &Coordinator) -> Vec<i64> {
    let mut values = integers(coordinator.answer().unwrap().column(0));
    values.sort_unstable();
    values
}

#[test]
fn a_wrong_time_is_refused_where_steps_are_limited() {
    let protocol = window(TimeWindow::integer("t", 60).max_integer_step(600));
    let mut network = Network::new(&protocol, 1, 0);
    let mixed = batch([("v", int64(0..3)), ("t", int64([1000, 1_000_000, 1001]))]);
    for _ in 0..2 {
        assert_fails(network.sites[0].push(&mixed), "time jumps from");
        network.sites[0].push(&timed(0..3, 1000)).unwrap();
        network.settle();
    }
    // A new site has no clock of its own to tell that all its times are wrong.
    let mut wrong = Site::new(&protocol, "wrong").unwrap();
    wrong.push(&timed(7..9, 1_000_000)).unwrap();
    assert_fails(
        talk(&mut network.coordinator, 9, &mut wrong),
        "its time 1000000 is further ahead",
    );
    assert_eq!(values(&network.coordinator), [0, 1, 2]);

    network.coordinator.advance_to(5000).unwrap();
    network.settle();
    assert!(values(&network.coordinator).is_empty());
    network.sites[0].push(&timed(3..4, 5001)).unwrap();
    network.settle();
    assert_eq!(values(&network.coordinator), [3]);
    let mismatched = window(TimeWindow::integer("t", 60).max_step(std::time::Duration::ZERO));
    assert_fails(Site::new(&mismatched, "a"), "max_integer_step");
}

#[test]
fn a_quiet_site_does_not_vouch_for_a_stale_clock() {
    let hours = |count: u64| Duration::from_secs(3600 * count);
    let at = |value: i64, hour: i64| {
        batch([
            ("v", int64([value])),
            ("t", Arc::new(TimestampSecondArray::from(vec![3600 * hour]))),
        ])
    };
    let by_time = TimeWindow::duration("t", hours(1)).max_step(hours(2));
    let by_integer = window(TimeWindow::integer("t", 1).max_integer_step(2));
    let cases: [(_, &dyn Fn(i64, i64) -> RecordBatch, _); 2] = [
        (Protocol::distinct_window(at(0, 0).schema(), 50, by_time), &at, true),
        (by_integer, &|value, hour| timed(value..value + 1, hour), false),
    ];
    for (protocol, row, knows_the_unit) in cases {
        let mut network = Network::new(&protocol, 1, 0);
        network.sites[0].push(&row(1, 0)).unwrap();
        network.settle();
        let join = |coordinator: &mut Coordinator, link: u64, hour| {
            let mut site = Site::new(&protocol, format!("new {link}")).unwrap();
            site.push(&row(2 + i64::from(hour == 0), hour)).unwrap();
            talk(coordinator, link, &mut site)
        };
        let coordinator = &mut network.coordinator;
        let mut restored =
            Coordinator::restore(&protocol, &coordinator.snapshot().unwrap()).unwrap();
        join(&mut restored, 1, 0).unwrap();
        join(&mut restored, 2, 24).unwrap();
        assert_fails(join(coordinator, 10, 24), "further ahead");
        coordinator.pass_time(hours(24));
        if knows_the_unit {
            assert_fails(join(coordinator, 11, 28), "further ahead");
        }
        join(coordinator, 12, 24).unwrap();
        assert_eq!(values(coordinator), [2]);
        assert_fails(join(coordinator, 13, 28), "further ahead");
    }
}

#[test]
fn a_window_recovers_from_a_wrong_time() {
    let protocol = window(TimeWindow::integer("t", 60));
    for seed in 0..20 {
        let mut network = Network::new(&protocol, 2, seed);
        network.sites[0].push(&timed(0..3, 1000)).unwrap();
        network.sites[1].push(&timed(7..8, 1_000_000)).unwrap();
        network.settle();
        assert_eq!(values(&network.coordinator), [7]);

        network.sites[1].push(&timed(8..9, 1_000_001)).unwrap();
        network.sites[1].flush();
        network.deliver(0.9);
        network.coordinator.discard_after(2000).unwrap();
        network.settle();
        network.sites[1].push(&timed(3..4, 1001)).unwrap();
        network.settle();
        assert_eq!(values(&network.coordinator), [0, 1, 2, 3]);
        assert!(
            network.sites[1].is_flushed()
                && !state_of(&network.coordinator).contains("time: 100000")
        );

        // The healthy site has heard a wrong clock, but does not pass it on.
        network.sites[1].push(&timed(9..10, 1_000_002)).unwrap();
        network.settle();
        network.replace_coordinator(Coordinator::new(&protocol).unwrap());
        network.join(0);
        network.settle();
        assert_eq!(values(&network.coordinator), [0, 1, 2]);
    }
}

/// Each file has the messages of a site of the first release, which took three batches and flushed.
pub fn recorded_messages(name: &str) -> Vec<Vec<u8>> {
    let (file, mut messages) =
        (std::fs::read(format!("{FOLDER}/{name}.messages")).unwrap(), vec![]);
    let mut rest = &file[..];
    while let Some((length, more)) = rest.split_first_chunk() {
        let (message, more) = more.split_at(u32::from_le_bytes(*length) as usize);
        messages.push(message.to_vec());
        rest = more;
    }
    messages
}

#[test]
fn a_site_of_the_first_release_works_and_can_be_upgraded() {
    for case in protocols() {
        let [mut coordinator, mut expected] =
            [(); 2].map(|()| Coordinator::new(&case.protocol).unwrap());
        for message in recorded_messages(case.name) {
            coordinator.receive(7, &message).unwrap();
            coordinator.poll(7);
        }
        for end in [300, 400] {
            run_once(&case.protocol, &mut expected, "old", &[100..end, 0..100], Site::flush)
                .unwrap();
            assert_eq!(coordinator.answer().unwrap(), expected.answer().unwrap(), "{}", case.name);
            assert_eq!(coordinator.state().ok(), expected.state().ok(), "{}", case.name);
            run_once(&case.protocol, &mut coordinator, "old", &[0..50, 50..400], Site::flush)
                .unwrap();
        }
    }
}
