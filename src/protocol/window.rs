//! The distinct sample of a sliding window, after Chung and Tirthapura, "Distinct Random Sampling
//! from a Distributed Stream".
//!
//! The paper's clocks are synchronized. Here the clock is the latest time in any row, as in SQL. A
//! threshold expires with the oldest row of the sample. A site whose rows reach that time says so,
//! the coordinator renews every threshold that has expired, and the sites send what now passes.
//!
//! A site reports only the times that it has seen for itself, so a wrong time goes no further than
//! the coordinator that was given it.

use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::array::{ArrayRef, Int64Array};
use datafusion::arrow::compute::max;
use datafusion::common::{Result, exec_err};
use hashbrown::HashMap;

use super::terms::Terms;
use super::top_k::{Rank, decode_rows, encode_rows, encode_some};
use super::wire::{Report, Threshold};
use crate::sampler::masks;
use crate::sampler::prune::{Entry, Full, deduplicate, window_start};
use crate::sketch::Groups;
use crate::sketch::candidate::Candidate;
use crate::sketch::rows::Rows;
use crate::sketch::samples::SampleSketch;
use crate::sketch::spec::Output;
use crate::sketch::stored::StoredSamples;

/// Nothing says how far an integer clock goes in a second, so after this lull any time is believed.
const LONGEST_INTEGER_LULL: Duration = Duration::from_secs(10);

/// The most ticks that a `lull` of real time can be. It is 0 where no step is limited.
pub fn ticks_of(lull: Duration, terms: &Terms) -> u64 {
    match terms.spec.window.filter(|_| terms.step_limit.0.is_some()).map(|window| window.tick) {
        Some(Some(nanos)) => (lull.as_nanos() / nanos as u128).try_into().unwrap_or(u64::MAX),
        Some(None) if lull >= LONGEST_INTEGER_LULL => u64::MAX,
        _ => 0,
    }
}

fn latest_of(rows: &Rows) -> Option<i64> {
    max(&Int64Array::new(rows.times.clone(), rows.live.clone()))
}

/// The time in the middle of a batch, which a few wrong ones cannot move far.
fn median_of(rows: &Rows) -> Option<i64> {
    let mut times: Vec<i64> =
        (0..rows.len()).filter(|row| rows.is_live(*row)).map(|row| rows.times[row]).collect();
    let middle = times.len().checked_sub(1)? / 2;
    Some(*times.select_nth_unstable(middle).1)
}

/// The values that can still be in a sample, and the latest time known.
#[derive(Debug)]
pub struct Skyline {
    pub kept: SampleSketch<Full>,
    size: usize,
    ticks: i128,
    /// The latest time in its own rows. At a site, `told_clock` is the coordinator's.
    clock: Option<i64>,
    told_clock: Option<i64>,
    /// Every row with a key up to this has been admitted, so that the sample can be read without
    /// pruning. It is twice the sample's largest key, where that is small.
    eager: Option<u64>,
}

impl Skyline {
    fn new(terms: &Terms) -> Self {
        let ticks = terms.spec.window.map_or(1, |window| window.ticks());
        Self {
            kept: SampleSketch::new(terms.spec, Output::State, &terms.plain_type()),
            size: terms.spec.size,
            ticks,
            clock: None,
            told_clock: None,
            eager: None,
        }
    }

    fn now(&self) -> Option<i64> {
        self.clock.max(self.told_clock)
    }

    fn start(&self) -> i64 {
        self.now().map_or(i64::MIN, |clock| window_start(clock, self.ticks))
    }

    /// Adds rows that came from another skyline.
    fn add_values(&mut self, terms: &Terms, values: ArrayRef, times: Int64Array) -> Result<()> {
        let rows = Rows::read(&terms.spec, &values, Some(&(Arc::new(times) as _)), None, None)?;
        let (keys, latest) = (rows.draws()?, latest_of(&rows));
        self.add(rows, keys, None, |_| {})?;
        self.clock = self.clock.max(latest);
        Ok(())
    }

    fn discard_after(&mut self, terms: &Terms, time: i64) -> Result<()> {
        if self.clock > Some(time) {
            let mut entries = self.kept.entries()?.to_vec();
            entries.retain(|entry| entry.time() <= time);
            let mut left = Self::new(terms);
            left.add_values(
                terms,
                self.values(&entries)?,
                entries.iter().map(Entry::time).collect(),
            )?;
            *self = left;
        }
        Ok(())
    }

    fn sample(&mut self) -> Result<Vec<Full>> {
        let start = self.start();
        let is_near = |entry: &&Full| entry.time() >= start && Some(entry.key()) <= self.eager;
        let mut sample: Vec<Full> = self.kept.admitted().iter().filter(is_near).copied().collect();
        let distinct = deduplicate(&mut sample);
        sample.truncate(distinct.min(self.size));
        let is_whole = sample.len() == self.size;
        if !is_whole {
            let active = self.kept.entries()?.iter().filter(|entry| entry.time() >= start);
            sample = active.take(self.size).copied().collect();
        }
        let wanted = sample
            .get(self.size - 1)
            .filter(|last| last.key() < u64::MAX / 32)
            .map(|last| 2 * last.key());
        // The bound may rise only after a full read, when no row is waiting to be admitted.
        self.eager = if is_whole { self.eager.min(wanted) } else { wanted };
        Ok(sample)
    }

    /// `keys` are the rows' draws. `visit` sees each row with a key up to `bound`.
    fn add(
        &mut self,
        rows: Rows,
        keys: Vec<u64>,
        bound: Option<u64>,
        mut visit: impl FnMut(&Candidate),
    ) -> Result<()> {
        let within = |widest| rows.candidates(masks::within(&keys, widest), &keys, Groups::One);
        let mut near = bound.max(self.eager).map(within).unwrap_or_default();
        near.iter().filter(|row| Some(row.key) <= bound).for_each(&mut visit);
        near.retain(|row| Some(row.key) <= self.eager);
        // The batch goes first, since it waits only if it is ahead of all that was admitted.
        self.kept.update_window(rows.clone(), keys, Groups::One)?;
        self.kept.admit_rows(&rows, near)
    }

    fn values(&self, entries: &[Full]) -> Result<ArrayRef> {
        self.kept.values(entries.iter().map(Entry::slot).collect())
    }
}

/// A site's state in the distinct window protocol.
#[derive(Debug)]
pub struct WindowSite {
    pub own: Skyline,
    /// The time with which each value of the site's sample was sent.
    sent: HashMap<u64, i64>,
    may_have_news: bool,
    has_told_of_expiry: bool,
    /// How many ticks the coordinator's clock may be behind.
    lull: u64,
}

/// A value that comes again is not news until the time that it was sent with has expired.
fn is_news(sent: &HashMap<u64, i64>, key: u64, start: i64) -> bool {
    sent.get(&key).is_none_or(|time| *time < start)
}

impl WindowSite {
    pub fn new(terms: &Terms) -> Self {
        Self {
            own: Skyline::new(terms),
            sent: HashMap::new(),
            may_have_news: false,
            has_told_of_expiry: false,
            lull: 0,
        }
    }

    pub fn advance_to(&mut self, now: i64) {
        self.own.clock = self.own.clock.max(Some(now));
    }

    pub fn discard_after(&mut self, terms: &Terms, time: i64) -> Result<()> {
        self.resend();
        self.own.discard_after(terms, time)
    }

    pub fn push(&mut self, terms: &Terms, rows: Rows, threshold: Option<&Threshold>) -> Result<()> {
        let (keys, latest) = (rows.draws()?, latest_of(&rows));
        // The coordinator checks a site's first rows too, so a stale clock need not refuse those.
        let lull = if self.own.clock.is_none() { self.lull } else { 0 };
        let told = self
            .own
            .told_clock
            .filter(|_| lull < u64::MAX)
            .map(|clock| clock.saturating_add_unsigned(lull));
        if let Some((clock, latest)) =
            self.own.clock.max(told).or_else(|| median_of(&rows)).zip(latest)
        {
            terms.step_limit.check(clock, latest)?;
        }
        self.own.clock = self.own.clock.max(latest);
        let (start, bound) =
            (self.own.start(), threshold.filter(|_| !self.may_have_news).map(Threshold::bound));
        self.own.add(rows, keys, bound, |row| {
            self.may_have_news |= row.detail as i64 >= start && is_news(&self.sent, row.key, start);
        })
    }

    pub fn renew(&mut self, threshold: &Threshold, lull: u64) {
        (self.own.told_clock, self.lull) = (threshold.clock, lull);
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
                entry.key() <= threshold.bound() && is_news(&self.sent, entry.key(), start)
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

/// The coordinator's state in the distinct window protocol.
#[derive(Debug)]
pub struct WindowCoordinator {
    pub all: Skyline,
    pub sample: Vec<Full>,
}

impl WindowCoordinator {
    pub fn new(terms: &Terms) -> Self {
        Self { all: Skyline::new(terms), sample: vec![] }
    }

    pub fn advance_to(&mut self, now: Option<i64>) -> Result<()> {
        self.all.clock = self.all.clock.max(now);
        self.sample = self.all.sample()?;
        Ok(())
    }

    pub fn discard_after(&mut self, terms: &Terms, time: i64) -> Result<()> {
        self.all.discard_after(terms, time)?;
        self.advance_to(None)
    }

    /// The latest time that a site may bring, when the clock may be `lull` ticks behind. Sites tell
    /// their clocks only about once in a width.
    pub fn latest_believable(&self, terms: &Terms, lull: u64) -> Option<i64> {
        let ahead = self.all.ticks + terms.step_limit.0? + i128::from(lull);
        i64::try_from(i128::from(self.all.clock?) + ahead).ok()
    }

    fn add(
        &mut self,
        terms: &Terms,
        values: ArrayRef,
        times: Int64Array,
        clock: Option<i64>,
        latest: Option<i64>,
    ) -> Result<()> {
        if let Some((time, latest)) = clock.max(max(&times)).zip(latest)
            && time > latest
        {
            return exec_err!(
                "its time {time} is further ahead of the other sites' {} than the window's step allows. Check the unit and its clock",
                self.all.clock.unwrap_or(latest)
            );
        }
        self.all.add_values(terms, values, times)?;
        self.advance_to(clock)
    }

    /// Returns how many rows the report holds. It refuses a time after `latest`.
    pub fn receive(&mut self, terms: &Terms, report: &Report, latest: Option<i64>) -> Result<u64> {
        let (ranks, values) = decode_rows(&report.rows, terms.plain_type())?;
        self.add(
            terms,
            values,
            ranks.iter().map(|rank| rank.detail.0).collect(),
            report.clock,
            latest,
        )?;
        Ok(ranks.len() as u64)
    }

    /// Adds all of a site's state, since a site that stops for good cannot send its rows later,
    /// when they would enter the sample.
    pub fn receive_state(
        &mut self,
        terms: &Terms,
        state: &ArrayRef,
        latest: Option<i64>,
    ) -> Result<()> {
        let items = StoredSamples::read(state, terms.spec.kind.detail())?.items;
        self.add(
            terms,
            items.values,
            Int64Array::new(items.details.into_inner().into(), None),
            None,
            latest,
        )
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
        // Reading the entries may have moved their values to other slots.
        self.sample = self.all.sample()?;
        let ranks: Vec<Rank> = entries.iter().map(Rank::of_entry).collect();
        Ok(Report {
            rows: encode_rows(&ranks, self.all.values(&entries)?)?,
            clock: self.all.clock,
            ..Report::default()
        })
    }
}
