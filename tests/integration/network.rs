//! A simulated network that delays, reorders and repeats, and the protocols to run on it.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::array::{BooleanArray, RecordBatch, StringViewArray};
use datafusion::arrow::compute::concat_batches;
use datafusion_sampling::TimeWindow;
use datafusion_sampling::live::{Coordinator, Protocol, Site};
use rand::RngExt;
use rand::rngs::Xoshiro256PlusPlus;

use crate::support::sql::{query, session, texts};
use crate::support::{batch, int64, random};

/// Time mostly rises, with jitter and a gap. `tie` repeats, so that rows share draws and values.
pub fn rows(range: Range<i64>) -> RecordBatch {
    let column = |make: fn(i64) -> i64| int64(range.clone().map(make));
    let values = range
        .clone()
        .map(|row| (row % 19 != 3).then(|| format!("the visitor numbered {}", row * row % 83)));
    batch([
        ("id", column(|row| row)),
        ("v", Arc::new(values.collect::<StringViewArray>())),
        ("w", column(|row| row % 5 * (1 + row % 97 / 96 * 300))),
        ("t", column(|row| row + row * 7 % 13 + row / 150 * 60)),
        ("tie", column(|row| row % 83)),
        ("bit", Arc::new(BooleanArray::from_iter(range.clone().map(|row| row % 3 > 0)))),
    ])
}

pub struct Case {
    pub name: &'static str,
    pub protocol: Protocol,
    /// The aggregate that it must equal, and the one for its exported state.
    pub sql: Option<(&'static str, &'static str)>,
}

pub fn protocols() -> Vec<Case> {
    let schema = || rows(0..0).schema();
    let distinct = Protocol::distinct(schema(), 4).columns(["v"]).seed(3);
    let window =
        Protocol::distinct_window(schema(), 3, TimeWindow::integer("t", 40)).columns(["v"]);
    let weighted =
        Protocol::weighted(schema(), 4, "w").columns(["v"]).row_id(["id"]).seed(3).sites(3);
    let (distinct_state, weighted_state) =
        ("distinct_sample_state(v, 4, 3)", "weighted_sample_state(v, w, 4, id, 3)");
    let cases = [
        ("distinct", distinct.clone(), Some(("distinct_sample(v, 4, 3)", distinct_state))),
        (
            "distinct_replaced",
            distinct.with_replacement(true),
            Some(("distinct_sample_with_replacement(v, 4, 3)", distinct_state)),
        ),
        (
            "distinct_window",
            window,
            Some((
                "distinct_window_sample(v, t, 40, 3)",
                "distinct_window_sample_state(v, t, 40, 3)",
            )),
        ),
        ("weighted", weighted.clone(), Some(("weighted_sample(v, w, 4, id, 3)", weighted_state))),
        (
            "weighted_replaced",
            weighted.with_replacement(true),
            Some(("weighted_sample_with_replacement(v, w, 4, id, 3)", weighted_state)),
        ),
        (
            "uniform",
            Protocol::uniform(schema(), 6).columns(["v"]).row_id(["tie"]),
            Some(("uniform_sample(v, 6, tie)", "uniform_sample_state(v, 6, tie)")),
        ),
        (
            "or_count",
            Protocol::or_count(schema(), "id", "bit", 0.9, 0.5),
            Some((
                "[approx_or_count(id, bit, 0.9, 0.5)]",
                "approx_or_count_state(id, bit, 0.9, 0.5)",
            )),
        ),
        ("heavy_hitters", Protocol::heavy_hitters(schema(), "w", 0.5, 0.5).row_id(["id"]), None),
        ("total_weight", Protocol::total_weight(schema(), "w", 0.5, 0.5).row_id(["id"]), None),
    ];
    cases.into_iter().map(|(name, protocol, sql)| Case { name, protocol, sql }).collect()
}

/// What one aggregate gives over these batches, as text.
pub async fn in_sql(call: &str, batches: &[RecordBatch]) -> String {
    let ctx = session();
    ctx.register_batch("t", concat_batches(&rows(0..0).schema(), batches).unwrap()).unwrap();
    texts(query(&ctx, &format!("SELECT {call} FROM t")).await.column(0)).remove(0)
}

/// An answer as SQL would show its list.
pub fn as_list(answer: &RecordBatch) -> String {
    if answer.num_rows() == 0 {
        "NULL".into()
    } else {
        format!("[{}]", texts(answer.column(0)).join(", "))
    }
}

struct Parcel {
    link: u64,
    site: usize,
    is_upward: bool,
    message: Bytes,
}

pub struct Network {
    pub coordinator: Coordinator,
    pub sites: Vec<Site>,
    pub longest_message: usize,
    pub random: Xoshiro256PlusPlus,
    /// Each site's link, unless it is cut off.
    links: Vec<Option<u64>>,
    /// The site at the end of every link that there has been.
    owners: Vec<usize>,
    under_way: Vec<Parcel>,
}

impl Network {
    pub fn new(protocol: &Protocol, sites: usize, seed: u64) -> Self {
        Self {
            coordinator: Coordinator::new(protocol).unwrap(),
            sites: (0..sites)
                .map(|site| Site::new(protocol, format!("site {site}")).unwrap())
                .collect(),
            longest_message: 0,
            random: random(seed),
            links: (0..sites as u64).map(Some).collect(),
            owners: (0..sites).collect(),
            under_way: vec![],
        }
    }

    /// Loses some of the link's messages. The coordinator may not notice, and others still arrive.
    pub fn cut(&mut self, site: usize) {
        let link = self.links[site].take();
        self.under_way.retain(|parcel| Some(parcel.link) != link || self.random.random_bool(0.5));
        if let Some(link) = link.filter(|_| self.random.random_bool(0.5)) {
            self.under_way.retain(|parcel| parcel.link != link || !parcel.is_upward);
            self.coordinator.disconnect(link);
        }
    }

    pub fn join(&mut self, site: usize) {
        if self.links[site].is_none() {
            self.links[site] = Some(self.owners.len() as u64);
            self.owners.push(site);
            self.sites[site].reconnect();
        }
    }

    pub fn replace_coordinator(&mut self, coordinator: Coordinator) {
        self.coordinator = coordinator;
        self.links.fill(None);
        self.under_way.retain(|parcel| !parcel.is_upward);
    }

    fn post(&mut self) {
        for (site, link) in
            self.links.iter().enumerate().filter_map(|(site, link)| Some((site, (*link)?)))
        {
            while let Some(message) = self.sites[site].poll().unwrap() {
                self.under_way.push(Parcel { link, site, is_upward: true, message });
            }
        }
        for link in self.coordinator.waiting_links().collect::<Vec<_>>() {
            let message = self.coordinator.poll(link).unwrap();
            self.under_way.push(Parcel {
                link,
                site: self.owners[link as usize],
                is_upward: false,
                message,
            });
        }
    }

    /// Delivers any one message, and may leave it to arrive again. False if there is none.
    pub fn deliver(&mut self, repeat_chance: f64) -> bool {
        self.post();
        if self.under_way.is_empty() {
            return false;
        }
        let parcel = self.under_way.swap_remove(self.random.random_range(0..self.under_way.len()));
        self.longest_message = self.longest_message.max(parcel.message.len());
        match parcel.is_upward {
            true => self.coordinator.receive(parcel.link, &parcel.message).unwrap(),
            false => self.sites[parcel.site].receive(&parcel.message).unwrap(),
        }
        if self.random.random_bool(repeat_chance) {
            self.under_way.push(parcel);
        }
        true
    }

    pub fn settle(&mut self) {
        while self.deliver(0.0) {}
    }
}
