//! Sites and a coordinator with instant delivery.

use std::ops::Range;

use datafusion::arrow::array::RecordBatch;
use datafusion_sampling::live::{Coordinator, Protocol, Site, Traffic};

pub struct Network {
    coordinator: Coordinator,
    sites: Vec<Site>,
    greetings: Traffic,
    /// The time spent in the coordinator, which is not the sites' to bear.
    pub coordinator_seconds: f64,
}

impl Network {
    pub fn new(protocol: &Protocol, sites: usize) -> Self {
        let sites =
            (0..sites).map(|site| Site::new(protocol, format!("site {site}")).unwrap()).collect();
        let mut network = Self {
            coordinator: Coordinator::new(protocol).unwrap(),
            sites,
            greetings: Traffic::default(),
            coordinator_seconds: 0.0,
        };
        (0..network.sites.len()).for_each(|site| network.settle(site));
        network.greetings = network.coordinator.traffic();
        network
    }

    fn settle(&mut self, first: usize) {
        let mut awake = vec![first];
        while let Some(site) = awake.pop() {
            while let Some(message) = self.sites[site].poll().unwrap() {
                self.coordinator_seconds += crate::support::seconds(|| {
                    self.coordinator.receive(site as u64, &message).unwrap()
                });
            }
            for link in self.coordinator.waiting_links().collect::<Vec<_>>() {
                self.sites[link as usize].receive(&self.coordinator.poll(link).unwrap()).unwrap();
                awake.push(link as usize);
            }
        }
    }

    pub fn push(&mut self, site: usize, batch: &RecordBatch) {
        self.sites[site].push(batch).unwrap();
        self.settle(site);
    }

    /// Since the greetings: rows reported, and messages sent back.
    pub fn traffic(&self) -> (u64, u64) {
        let now = self.coordinator.traffic();
        (now.rows_in, now.messages_out - self.greetings.messages_out)
    }
}

/// Cuts `0..rows` into rounds that grow with the rows before them. Each changes the sample about
/// once or less, so batches cost what single rows would, or a little more.
pub fn rounds(rows: usize, size: usize) -> impl Iterator<Item = Range<usize>> {
    let after = move |start: usize| start..rows.min(start + 1 + start / (2 * size));
    std::iter::successors(Some(after(0)), move |round| (round.end < rows).then(|| after(round.end)))
}
