//! The weighted protocol beside sites that get no feedback.

use std::collections::BinaryHeap;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Array, Int64Array, RecordBatch};
use datafusion_sampling::live::Protocol;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::network::{Network, rounds};
use crate::plot;
use crate::support::Targets;

const ROWS: usize = 10_000_000;
const SITES: usize = 100;
const SIZE: usize = 100;

pub fn run(targets: &mut Targets) {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    let batch = |ids: Vec<i64>, weights: Vec<f64>| {
        let columns: [(_, ArrayRef); 2] = [
            ("id", Arc::new(Int64Array::from(ids))),
            ("weight", Arc::new(Float64Array::from(weights))),
        ];
        RecordBatch::try_from_iter(columns).unwrap()
    };
    let protocol = Protocol::weighted(batch(vec![], vec![]).schema(), SIZE, "weight")
        .row_id(["id"])
        .sites(SITES);
    let mut network = Network::new(&protocol, SITES);
    // With no feedback, a site sends each row that enters its own sample.
    let mut own_samples = vec![BinaryHeap::from(vec![u64::MAX; SIZE]); SITES];
    let mut unaided = 0.0;
    let mut lines = [("no feedback", vec![]), ("level sets and epochs", vec![])];
    for round in rounds(ROWS, SIZE) {
        let mut shares = vec![(vec![], vec![]); SITES];
        for row in round.clone() {
            let (site, weight) = (random.random_range(0..SITES), random.random_range(1.0..=100.0));
            shares[site].0.push(row as i64);
            shares[site].1.push(weight);
            let priority = (-(1.0 - random.random::<f64>()).ln() / weight).to_bits();
            if let Some(mut last) = own_samples[site].peek_mut().filter(|last| priority < **last) {
                (*last, unaided) = (priority, unaided + 1.0);
            }
        }
        for (site, (ids, weights)) in
            shares.into_iter().enumerate().filter(|(_, share)| !share.0.is_empty())
        {
            network.push(site, &batch(ids, weights));
        }
        let (rows, replies) = network.traffic();
        if lines[0].1.last().is_none_or(|(last, _)| round.end as f64 / 1e6 > last + 0.02)
            || round.end == ROWS
        {
            lines[0].1.push((round.end as f64 / 1e6, unaided));
            lines[1].1.push((round.end as f64 / 1e6, (rows + replies) as f64));
        }
    }
    let (rows, replies) = network.traffic();
    println!(
        "weighted, k = s = 100: {rows} rows and {replies} announcements, against {unaided} rows with no feedback"
    );
    targets.at_least("  times fewer messages", unaided / (rows + replies) as f64, 7.0);
    plot::write("weighted", "Weighted sample of 100 over 100 sites", "millions of rows", &lines);
}
