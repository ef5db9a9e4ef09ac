//! Damaged messages and snapshots whose checksums are right, so that the damage reaches the decoders.
//!
//! `DAMAGED_MESSAGES=1000000` makes each test try that many.

use bytes::Bytes;
use datafusion::arrow::array::RecordBatch;
use datafusion_sampling::live::{Coordinator, Protocol, Site};
use datafusion_sampling::stream::{Scope, StreamSampler};
use rand::RngExt;
use rand::rngs::Xoshiro256PlusPlus;

use crate::network::{protocols, rows};
use crate::service::recorded_messages;
use crate::stream_snapshots::{self, estimators, samplers};
use crate::support::{batch, random};
use crate::types::every_type;

fn cases() -> usize {
    std::env::var("DAMAGED_MESSAGES").map_or(6000, |count| count.parse().unwrap())
}

fn damaged(message: &[u8], random: &mut Xoshiro256PlusPlus) -> Vec<u8> {
    let mut message = message.to_vec();
    for _ in 0..1 + random.random_range(0..4) / 2 {
        let at = random.random_range(10..message.len());
        let other = message[random.random_range(10..message.len())];
        match random.random_range(0..8) {
            0 => message[at..].iter_mut().take(8).for_each(|byte| *byte = 0xff),
            1 => message[at] = 0,
            2 => message[at] = message[at].wrapping_add(1),
            3 => message[at] = message[at].wrapping_sub(1),
            4 => message[at] = other,
            5 => message[at] ^= 1 << random.random_range(0..8),
            _ => message[at] = random.random(),
        }
    }
    let checksum = xxhash_rust::xxh3::xxh3_64(&message[10..]);
    message[2..10].copy_from_slice(&checksum.to_le_bytes());
    message
}

/// Every protocol, and a sample of each type of value, with rows for it.
fn subjects() -> Vec<(Protocol, RecordBatch, Option<&'static str>)> {
    let of_types = every_type().into_iter().enumerate().map(|(index, values)| {
        let rows = batch([("v", values.slice(0, 6))]);
        let protocol = [Protocol::uniform, Protocol::distinct][index % 2](rows.schema(), 3);
        (protocol, rows, None)
    });
    let all = protocols().into_iter().map(|case| (case.protocol, rows(0..30), Some(case.name)));
    all.chain(of_types).collect()
}

/// Half of the cases go to the protocols, and half to the types.
fn share(name: Option<&str>) -> usize {
    cases().div_ceil(2 * if name.is_some() { protocols().len() } else { every_type().len() })
}

/// A site after its greeting, the coordinator, the site's messages, and the coordinator's last.
fn exchange(protocol: &Protocol, rows: &RecordBatch) -> (Site, Coordinator, Vec<Vec<u8>>, Bytes) {
    let (mut site, mut coordinator) =
        (Site::new(protocol, "a").unwrap(), Coordinator::new(protocol).unwrap());
    site.push(rows).unwrap();
    site.flush();
    let mut messages = vec![];
    loop {
        while let Some(message) = site.poll().unwrap() {
            coordinator.receive(0, &message).unwrap();
            messages.push(message.to_vec());
        }
        let reply = coordinator.poll(0).unwrap();
        site.receive(&reply).unwrap();
        if site.is_flushed() {
            return (site, coordinator, messages, reply);
        }
    }
}

#[test]
fn messages_cause_no_panic_and_a_refused_one_changes_nothing() {
    let (mut random, mut refused) = (random(1), 0);
    for (protocol, rows, name) in subjects() {
        let (_, _, mut messages, _) = exchange(&protocol, &rows);
        messages.extend(name.map(recorded_messages).unwrap_or_default());
        let (mut site, mut coordinator, _, mut reply) = exchange(&protocol, &rows);
        for case in 1..=share(name) {
            if case % 20 == 0 {
                _ = (coordinator.state(), coordinator.snapshot(), site.push(&rows), site.poll());
                (site, coordinator, _, reply) = exchange(&protocol, &rows);
            }
            if case % 10 == 5 {
                _ = site.receive(&damaged(&reply, &mut random));
                continue;
            }
            let (link, index) = (case as u64, random.random_range(0..messages.len()));
            coordinator.disconnect(link - 1);
            if index > 0 && coordinator.receive(link, &messages[0]).is_err() {
                continue;
            }
            let before = coordinator.answer().ok();
            if coordinator.receive(link, &damaged(&messages[index], &mut random)).is_err() {
                assert!(coordinator.answer().ok() == before, "{protocol:?}");
                refused += 1;
            }
            coordinator.poll(link);
        }
    }
    assert!(refused > cases() / 5, "only {refused} were refused");
}

#[test]
fn a_coordinators_snapshots_cause_no_panic() {
    let (mut random, mut opened) = (random(2), 0);
    for (protocol, rows, name) in subjects() {
        let (_, mut coordinator, messages, _) = exchange(&protocol, &rows);
        let snapshot = coordinator.snapshot().unwrap();
        for _ in 0..share(name).div_ceil(3) {
            let Ok(mut restored) =
                Coordinator::restore(&protocol, &damaged(&snapshot, &mut random))
            else {
                continue;
            };
            messages.iter().for_each(|message| _ = restored.receive(0, message));
            _ = (restored.answer(), restored.state(), restored.snapshot());
            opened += 1;
        }
    }
    assert!((cases() / 50..cases() / 4).contains(&opened), "{opened} opened");
}

#[test]
fn stream_snapshots_cause_no_panic() {
    let (mut random, mut opened) = (random(3), 0);
    let [first, second, third] = [0..130, 130..133, 133..500].map(stream_snapshots::rows);
    let of_types = every_type().into_iter().map(|values| {
        let rows = batch([("v", values.slice(0, 6))]);
        (
            StreamSampler::builder(rows.schema(), 3, Scope::whole_stream()),
            [(); 3].map(|()| rows.clone()),
            200,
        )
    });
    let of_scopes = samplers()
        .into_iter()
        .map(|(_, builder)| (builder, [&first, &second, &third].map(Clone::clone), 20));
    for (builder, [first, later @ ..], one_in) in of_scopes.chain(of_types) {
        let mut sampler = builder.clone().seed(1).build().unwrap();
        sampler.push(&first).unwrap();
        let snapshot = sampler.snapshot().unwrap();
        for _ in 0..cases() / one_in {
            let Ok(mut restored) = builder.clone().restore(&damaged(&snapshot, &mut random)) else {
                continue;
            };
            for batch in &later {
                _ = (restored.sample(), restored.sample_recent(4, 30), restored.push(batch));
            }
            opened += 1;
        }
    }
    for (_, builder) in estimators() {
        let mut estimator = builder.clone().seed(1).build().unwrap();
        estimator.push(&first).unwrap();
        let snapshot = estimator.snapshot().unwrap();
        for _ in 0..cases() / 20 {
            let Ok(mut restored) = builder.clone().restore(&damaged(&snapshot, &mut random)) else {
                continue;
            };
            _ = (
                restored.estimate(),
                restored.push(&second),
                restored.push(&third),
                restored.estimate(),
            );
            opened += 1;
        }
    }
    assert!((cases() / 20..cases() * 3 / 4).contains(&opened), "{opened} opened");
}
