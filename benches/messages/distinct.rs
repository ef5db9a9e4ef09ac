//! The experiments of Chung and Tirthapura, "Distinct Random Sampling from a Distributed Stream",
//! on generated streams of the size of their Enron data.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch};
use datafusion_sampling::live::Protocol;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use crate::network::{Network, rounds};
use crate::plot;
use crate::support::Targets;

const ROWS: usize = 1_560_000;
const DISTINCT: usize = 374_000;
const RUNS: u64 = 10;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Delivery {
    Flooding,
    Random,
    RoundRobin,
    /// The first site is 50 times as likely as each other one.
    Skewed,
}

/// Every value once, and the rest with a heavy tail, shuffled.
fn stream() -> Vec<i64> {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    let repeats: Vec<i64> =
        (DISTINCT..ROWS).map(|_| (DISTINCT as f64).powf(random.random()) as i64 - 1).collect();
    let mut stream: Vec<i64> = (0..DISTINCT as i64).chain(repeats).collect();
    stream.shuffle(&mut random);
    stream
}

fn batch(values: Vec<i64>) -> RecordBatch {
    RecordBatch::try_from_iter([("value", Arc::new(Int64Array::from(values)) as ArrayRef)]).unwrap()
}

/// As in the paper, each row sent and its reply are two messages, even where rows share one.
fn messages(stream: &[i64], delivery: Delivery, sites: usize, size: usize, seed: u64) -> f64 {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
    let mut network =
        Network::new(&Protocol::distinct(batch(vec![]).schema(), size).seed(seed), sites);
    for round in rounds(ROWS, size) {
        if delivery == Delivery::Flooding {
            let all = batch(stream[round].to_vec());
            (0..sites).for_each(|site| network.push(site, &all));
            continue;
        }
        let mut shares = vec![vec![]; sites];
        for row in round {
            let site = match delivery {
                Delivery::RoundRobin => row % sites,
                Delivery::Skewed => random.random_range(0..sites + 49).saturating_sub(49),
                _ => random.random_range(0..sites),
            };
            shares[site].push(stream[row]);
        }
        shares
            .into_iter()
            .enumerate()
            .filter(|(_, share)| !share.is_empty())
            .for_each(|(site, share)| network.push(site, &batch(share)));
    }
    2.0 * network.traffic().0 as f64
}

/// The paper's baseline: each change of the sample costs one message in, and a new threshold one to each site.
fn broadcast(stream: &[i64], sites: usize, size: usize, seed: u64) -> f64 {
    let (mut sample, mut threshold, mut messages) = (BTreeSet::new(), u64::MAX, 0);
    for value in stream {
        let hash = xxhash_rust::xxh3::xxh3_64_with_seed(&value.to_le_bytes(), seed);
        if hash < threshold && sample.insert(hash) {
            messages += 1;
            if sample.len() > size {
                sample.pop_last();
            }
            if sample.len() == size {
                (threshold, messages) = (*sample.last().unwrap(), messages + sites);
            }
        }
    }
    messages as f64
}

/// The mean over the seeds, and its standard error.
fn mean(run: impl Fn(u64) -> f64) -> (f64, f64) {
    let runs: Vec<f64> = (0..RUNS).map(run).collect();
    let mean = runs.iter().sum::<f64>() / RUNS as f64;
    (
        mean,
        (runs.iter().map(|run| (run - mean).powi(2)).sum::<f64>() / (RUNS * (RUNS - 1)) as f64)
            .sqrt(),
    )
}

pub fn run(targets: &mut Targets) {
    let stream = stream();
    let by_sites = [5, 10, 25, 50, 100].map(|sites| (sites, sites, 20));
    let by_size = [5, 10, 20, 50, 100].map(|size| (size, 50, size));
    for (file, title, axis, settings) in [
        ("distinct_by_sites", "Distinct sample of 20", "sites", by_sites),
        ("distinct_by_size", "Distinct sample over 50 sites", "sample size", by_size),
    ] {
        let mut lines = ["bound", "Broadcast", "flooding", "random", "round-robin", "skewed"]
            .map(|name| (name, vec![]));
        for (x, sites, size) in settings {
            let bound = (2 * sites * size) as f64 * (1.0 + (DISTINCT as f64 / size as f64).ln());
            let (baseline, _) = mean(|seed| broadcast(&stream, sites, size, seed));
            println!("k = {sites}, s = {size}: bound {bound:.0}, Broadcast {baseline:.0}");
            let mut points = vec![bound, baseline];
            for delivery in
                [Delivery::Flooding, Delivery::Random, Delivery::RoundRobin, Delivery::Skewed]
            {
                let (count, error) = mean(|seed| messages(&stream, delivery, sites, size, seed));
                let limit = match delivery {
                    // The bound is on the expectation, and flooding meets it.
                    Delivery::Flooding => bound + 3.0 * error,
                    Delivery::Random => bound.min(baseline),
                    _ => bound,
                };
                targets.at_most(&format!("  {delivery:?}"), count, limit);
                points.push(count);
            }
            lines.iter_mut().zip(points).for_each(|((_, line), y)| line.push((x as f64, y)));
        }
        plot::write(file, title, axis, &lines);
    }
}
