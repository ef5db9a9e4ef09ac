//! The distinct sample of a sliding window, after Chung and Tirthapura, "Distinct Random Sampling
//! from a Distributed Stream".
//!
//! The paper's clocks are synchronized. Here the clock is the latest time in any row, as in SQL.
//! A threshold expires with the oldest row of the sample. A site whose rows reach that time says so,
//! the coordinator renews every threshold that has expired, and the sites send what now passes.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int64Array};
use datafusion::arrow::compute::max;
use datafusion::common::Result;
use hashbrown::HashMap;

use super::ranked::{Rank, decode_rows, encode_rows, encode_some};
use super::terms::Terms;
use super::wire::{Report, Threshold};
use crate::sampler::masks;
use crate::sampler::prune::{Entry, Full, window_start};
use crate::sketch::rows::{Rows, for_each_live};
use crate::sketch::samples::Samples;
use crate::sketch::spec::Output;
use crate::sketch::{Groups, Sketch};

/// The values that can still be in a sample, and the latest time known.
#[derive(Debug)]
pub struct Skyline {
    pub kept: Samples<Full>,
    size: usize,
    ticks: i128,
    clock: Option<i64>,
}

impl Skyline {
    fn new(terms: &Terms) -> Self {
        let ticks = terms.spec.window.map_or(1, |window| window.ticks());
        Self {
            kept: Samples::new(terms.spec, Output::State, &terms.plain_type()),
            size: terms.spec.size,
            ticks,
            clock: None,
        }
    }

    fn start(&self) -> i64 {
        self.clock.map_or(i64::MIN, |clock| window_start(clock, self.ticks))
    }

    fn sample(&mut self) -> Result<Vec<Full>> {
        let start = self.start();
        Ok(self
            .kept
            .entries()?
            .iter()
            .filter(|entry| entry.time() >= start)
            .take(self.size)
            .copied()
            .collect())
    }

    fn values(&self, entries: &[Full]) -> Result<ArrayRef> {
        self.kept.values(entries.iter().map(Entry::slot).collect())
    }
}

#[derive(Debug)]
pub struct WindowSite {
    pub own: Skyline,
    /// The time with which each value of the site's sample was sent.
    sent: HashMap<u64, i64>,
    may_have_news: bool,
    has_told_of_expiry: bool,
}

impl WindowSite {
    pub fn new(terms: &Terms) -> Self {
        Self {
            own: Skyline::new(terms),
            sent: HashMap::new(),
            may_have_news: false,
            has_told_of_expiry: false,
        }
    }

    /// A value that comes again is not news until the time that it was sent with has expired.
    fn is_news(&self, key: u64, start: i64) -> bool {
        self.sent.get(&key).is_none_or(|time| *time < start)
    }

    pub fn push(&mut self, rows: Rows, threshold: Option<&Threshold>) -> Result<()> {
        let keys = rows.draws()?;
        self.own.clock =
            self.own.clock.max(max(&Int64Array::new(rows.times.clone(), rows.live.clone())));
        if let Some(threshold) = threshold.filter(|_| !self.may_have_news) {
            let (start, mut news) = (self.own.start(), false);
            for_each_live(masks::within(&keys, threshold.bound()), &rows.live, |row| {
                news |= rows.times[row] >= start && self.is_news(keys[row], start);
            });
            self.may_have_news = news;
        }
        self.own.kept.update_window(rows, keys, Groups::One)
    }

    pub fn renew(&mut self, threshold: &Threshold) {
        self.own.clock = self.own.clock.max(threshold.clock);
        (self.may_have_news, self.has_told_of_expiry) = (true, false);
    }

    pub fn resend(&mut self) {
        self.sent.clear();
    }

    pub fn report(&mut self, threshold: &Threshold) -> Result<Option<Report>> {
        let mut report = Report { clock: self.own.clock, ..Report::default() };
        if self.may_have_news {
            let (start, mut sample) = (self.own.start(), self.own.sample()?);
            self.sent = sample
                .iter()
                .filter_map(|entry| Some((entry.key(), *self.sent.get(&entry.key())?)))
                .collect();
            sample.retain(|entry| {
                entry.key() <= threshold.bound() && self.is_news(entry.key(), start)
            });
            let ranks: Vec<Rank> = sample.iter().map(Rank::of_entry).collect();
            let (rows, count) = encode_some(&ranks, |count| self.own.values(&sample[..count]))?;
            self.sent.extend(sample[..count].iter().map(|entry| (entry.key(), entry.time())));
            (report.rows, self.may_have_news) = (rows, count < sample.len());
        }
        let has_expired = threshold.expires.is_some() && threshold.expires <= self.own.clock;
        let is_worth_sending = !report.rows.is_empty() || has_expired && !self.has_told_of_expiry;
        self.has_told_of_expiry |= has_expired;
        Ok(is_worth_sending.then_some(report))
    }
}

#[derive(Debug)]
pub struct WindowCoordinator {
    pub all: Skyline,
    pub sample: Vec<Full>,
}

impl WindowCoordinator {
    pub fn new(terms: &Terms) -> Self {
        Self { all: Skyline::new(terms), sample: vec![] }
    }

    pub fn add(&mut self, values: ArrayRef, times: Int64Array, clock: Option<i64>) -> Result<()> {
        self.all.clock = self.all.clock.max(clock).max(max(&times));
        self.all.kept.update(&[values, Arc::new(times)], Groups::One, None)?;
        self.sample = self.all.sample()?;
        Ok(())
    }

    /// Returns how many rows the report holds.
    pub fn receive(&mut self, terms: &Terms, report: &Report) -> Result<u64> {
        let (ranks, values) = decode_rows(&report.rows, terms.plain_type())?;
        self.add(values, ranks.iter().map(|rank| rank.detail.0).collect(), report.clock)?;
        Ok(ranks.len() as u64)
    }

    pub fn threshold(&self) -> Threshold {
        let oldest = self.sample.iter().map(Entry::time).min();
        Threshold {
            largest_key: self.sample.get(self.all.size - 1).map(Entry::key),
            expires: oldest
                .and_then(|oldest| i64::try_from(i128::from(oldest) + self.all.ticks).ok()),
            clock: self.all.clock,
            ..Threshold::default()
        }
    }

    /// Whether a site that holds `told` would miss the moment when `current` expires.
    pub fn is_outdated(told: &Threshold, current: &Threshold) -> bool {
        let never = i128::MAX;
        let [told_expiry, expiry] =
            [told, current].map(|threshold| threshold.expires.map_or(never, i128::from));
        told_expiry > expiry || current.clock.is_some_and(|clock| told_expiry <= clock.into())
    }

    pub fn as_report(&mut self) -> Result<Report> {
        let entries = self.all.kept.entries()?.to_vec();
        let ranks: Vec<Rank> = entries.iter().map(Rank::of_entry).collect();
        Ok(Report {
            rows: encode_rows(&ranks, self.all.values(&entries)?)?,
            clock: self.all.clock,
            ..Report::default()
        })
    }
}
