//! The coordinator: its sample, and what each site has been told.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::array::{ArrayRef, Float64Array, Int64Array, RecordBatch};
use datafusion::common::{Result, exec_err};

use super::Protocol;
use super::collected::Collected;
use super::ipc::malformed;
use super::ranked_coordinator::RankedCoordinator;
use super::terms::{Goal, Terms};
use super::window::WindowCoordinator;
use super::wire::{
    Body, Feedback, FromSite, Hello, Report, Sealed, SiteState, Snapshot, Threshold,
};
use crate::sampler::priority::log2_of;
use crate::sampler::prune::{Entry, Full};
use crate::sampler::replacement::draw_with_replacement;
use crate::sketch::readings::or_counts;
use crate::sketch::spec::Kind;
use crate::sketch::stored::StoredSamples;

/// What a coordinator has received and sent since it was made or restored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Traffic {
    /// Messages from sites. One can report many rows.
    pub messages_in: u64,
    /// Messages to sites.
    pub messages_out: u64,
    /// The bytes of the messages from sites.
    pub bytes_in: u64,
    /// The bytes of the messages to sites.
    pub bytes_out: u64,
    /// Rows that sites reported, each of which is one message in the papers' accounts.
    pub rows_in: u64,
}

#[derive(Debug)]
enum Role {
    Ranked(Box<RankedCoordinator>),
    Window(Box<WindowCoordinator>),
    /// The OR count's referee has only what it collects.
    Referee,
}

#[derive(Debug, Default)]
struct Link {
    hello: Option<Hello>,
    /// The last feedback sent.
    told: Option<Feedback>,
    collection: u64,
    flush: u64,
    refusal: Option<String>,
    /// The site has since connected again. What is still under way on this link is good.
    is_superseded: bool,
}

impl Link {
    fn site(&self) -> Option<&Hello> {
        self.hello.as_ref().filter(|_| self.refusal.is_none() && !self.is_superseded)
    }
}

/// Holds a valid sample of all the sites' streams at every moment.
///
/// This is the state machine alone. The caller numbers its connections, here called links, and
/// carries the messages. [`Server`](crate::live::Server) does that over a transport.
#[derive(Debug)]
pub struct Coordinator {
    terms: Arc<Terms>,
    role: Role,
    collected: Collected,
    collection: u64,
    links: BTreeMap<u64, Link>,
    /// The links that are owed feedback.
    waiting: BTreeSet<u64>,
    traffic: Traffic,
}

impl Coordinator {
    /// # Errors
    /// If the protocol does not fit its schema.
    pub fn new(protocol: &Protocol) -> Result<Self> {
        let terms = Terms::new(protocol)?;
        let role = match terms.goal {
            Goal::OrCount { .. } => Role::Referee,
            _ if terms.spec.kind.is_windowed() => {
                Role::Window(Box::new(WindowCoordinator::new(&terms)))
            }
            _ => Role::Ranked(Box::new(RankedCoordinator::new(&terms))),
        };
        let collected = Collected::new(Arc::clone(&terms));
        Ok(Self {
            terms,
            role,
            collected,
            collection: 0,
            links: BTreeMap::new(),
            waiting: BTreeSet::new(),
            traffic: Traffic::default(),
        })
    }

    /// Carries on from a [`Self::snapshot`] of any age. Sites resend what it lacks as they reconnect.
    ///
    /// # Errors
    /// If the snapshot is damaged, or of another protocol.
    pub fn restore(protocol: &Protocol, snapshot: &[u8]) -> Result<Self> {
        let (mut coordinator, snapshot) = (Self::new(protocol)?, Snapshot::open(snapshot)?);
        coordinator.terms.check_agreement(&snapshot.agreement, "the snapshot")?;
        coordinator.take_report(&snapshot.report)?;
        for (site, state) in &snapshot.states {
            coordinator.take_state(site, state)?;
        }
        Ok(coordinator)
    }

    /// Everything but the links, as bytes that later releases can read.
    pub fn snapshot(&mut self) -> Result<Bytes> {
        let report = match &mut self.role {
            Role::Ranked(role) => role.as_report()?,
            Role::Window(role) => role.as_report()?,
            Role::Referee => Report::default(),
        };
        Ok(Snapshot {
            agreement: self.terms.agreement.clone(),
            report,
            states: self.collected.as_messages()?,
        }
        .seal())
    }

    /// Takes a message that arrived on `link`. Late and repeated ones do no harm.
    ///
    /// # Errors
    /// If the site is turned away, with the reason. The sample is as it was, the other sites carry
    /// on, and [`Self::poll`] gives the site that reason.
    pub fn receive(&mut self, link: u64, message: &[u8]) -> Result<()> {
        self.traffic.messages_in += 1;
        self.traffic.bytes_in += message.len() as u64;
        if let Some(reason) = &self.links.entry(link).or_default().refusal {
            return exec_err!("{reason}");
        }
        let taken = FromSite::open(message).and_then(|message| self.take(link, message));
        taken.inspect_err(|reason| self.refuse(link, reason.message().into()))
    }

    fn refuse(&mut self, link: u64, reason: String) {
        self.links.entry(link).or_default().refusal = Some(reason);
        self.waiting.insert(link);
    }

    fn take(&mut self, link: u64, message: FromSite) -> Result<()> {
        let site = self.links[&link].hello.as_ref().map(|hello| hello.site.clone());
        let before = self.threshold();
        match (message.body, site) {
            (Some(Body::Hello(hello)), None) => self.greet(link, hello)?,
            (Some(Body::Hello(_)), Some(_)) => {}
            (Some(Body::Report(report)), Some(_)) => {
                let rows = self.take_report(&report)?;
                self.traffic.rows_in = self.traffic.rows_in.saturating_add(rows);
            }
            (Some(Body::State(state)), Some(site)) => {
                self.take_state(&site, &state)?;
                let link = self.links.entry(link).or_default();
                (link.collection, link.flush) =
                    (link.collection.max(state.collection), link.flush.max(state.flush));
            }
            (None, _) => return Err(malformed("it is empty")),
            (_, None) => return Err(malformed("it came before the site's greeting")),
        }
        self.owe_feedback(link, &before);
        Ok(())
    }

    fn greet(&mut self, link: u64, hello: Hello) -> Result<()> {
        self.terms.check_agreement(&hello.agreement, "the site")?;
        let namesake = self.links.iter().find_map(|(id, other)| {
            Some((*id, other.site().filter(|other| other.site == hello.site)?))
        });
        match namesake {
            Some((other, earlier)) if earlier.incarnation != hello.incarnation => {
                self.refuse(other, "another site has connected under the same name".into());
            }
            Some((other, earlier)) => {
                let older = if earlier.connection < hello.connection { other } else { link };
                self.links.entry(older).or_default().is_superseded = true;
            }
            None => {}
        }
        self.links.entry(link).or_default().hello = Some(hello);
        Ok(())
    }

    fn take_report(&mut self, report: &Report) -> Result<u64> {
        match &mut self.role {
            Role::Ranked(role) => role.receive(&self.terms, report),
            Role::Window(role) => role.receive(&self.terms, report),
            Role::Referee => Ok(0),
        }
    }

    fn take_state(&mut self, site: &str, message: &SiteState) -> Result<()> {
        // A site that stops for good cannot send its rows when their turn comes, so keep them all.
        if let (Some(state), Role::Window(role)) =
            (self.collected.add(site, message)?, &mut self.role)
        {
            let items = StoredSamples::read(&state, self.terms.spec.kind.detail())?.items;
            role.add(
                &self.terms,
                items.values,
                Int64Array::new(items.details.into_inner().into(), None),
                None,
            )?;
        }
        Ok(())
    }

    fn threshold(&self) -> Threshold {
        match &self.role {
            Role::Ranked(role) => role.threshold(&self.terms),
            Role::Window(role) => role.threshold(),
            Role::Referee => Threshold::default(),
        }
    }

    /// Replies to the sender if it is behind, and tells the others only what cannot wait.
    fn owe_feedback(&mut self, sender: u64, before: &Threshold) {
        let now = self.threshold();
        let link = &self.links[&sender];
        let is_current = |told: &Feedback| {
            told.flush == link.flush
                && (told.threshold.largest_key, told.threshold.expires)
                    == (now.largest_key, now.expires)
        };
        if link.site().is_some() && !link.told.as_ref().is_some_and(is_current) {
            self.waiting.insert(sender);
        }
        let must_hear: fn(&Threshold, &Threshold) -> bool = match &self.role {
            _ if *before == now => return,
            Role::Ranked(role) if role.announces_to_all() => Threshold::ne,
            Role::Window(_) => WindowCoordinator::is_outdated,
            _ => return,
        };
        let is_behind = |link: &Link| {
            link.site().is_some()
                && link.told.as_ref().is_some_and(|told| must_hear(&told.threshold, &now))
        };
        self.waiting
            .extend(self.links.iter().filter(|(_, link)| is_behind(link)).map(|(id, _)| *id));
    }

    /// The links for which [`Self::poll`] has a message.
    pub fn waiting_links(&self) -> impl Iterator<Item = u64> {
        self.waiting.iter().copied()
    }

    /// The message for `link`, if it is owed one. It is made now, so a slow link queues nothing.
    pub fn poll(&mut self, link: u64) -> Option<Bytes> {
        self.waiting.take(&link)?;
        let threshold = self.threshold();
        let link = self.links.get_mut(&link)?;
        let feedback = Feedback {
            session: link.hello.as_ref().map(Hello::session),
            number: link.told.as_ref().map_or(1, |told| told.number + 1),
            threshold,
            collection: self.collection,
            flush: link.flush,
            refusal: link.refusal.clone(),
        };
        let message = link.told.insert(feedback).seal();
        self.traffic.messages_out += 1;
        self.traffic.bytes_out += message.len() as u64;
        Some(message)
    }

    /// Forgets a link that has closed. What its site sent stays.
    pub fn disconnect(&mut self, link: u64) {
        self.links.remove(&link);
        self.waiting.remove(&link);
    }

    /// Whether a site is in session on `link`, as opposed to silent so far, refused or moved on.
    pub(crate) fn is_serving(&self, link: u64) -> bool {
        self.links.get(&link).and_then(Link::site).is_some()
    }

    /// The names of the sites that are connected.
    pub fn sites(&self) -> Vec<String> {
        self.links.values().filter_map(Link::site).map(|hello| hello.site.clone()).collect()
    }

    /// Asks every site for its whole sample, which [`Self::state`] and the OR count are made from.
    pub fn collect(&mut self) {
        self.collection += 1;
        self.waiting
            .extend(self.links.iter().filter(|(_, link)| link.site().is_some()).map(|(id, _)| *id));
    }

    /// The connected sites that have yet to answer the last [`Self::collect`].
    pub fn uncollected_sites(&self) -> Vec<String> {
        let late = self.links.values().filter(|link| link.collection < self.collection);
        late.filter_map(Link::site).map(|hello| hello.site.clone()).collect()
    }

    pub(crate) fn answers_from_collections(&self) -> bool {
        matches!(self.role, Role::Referee)
    }

    /// The current answer: a sample's rows in draw order, the heavy hitters heaviest first, or one
    /// row with `total_weight` or `or_count`. An OR count is as of each site's last collection or flush.
    pub fn answer(&self) -> Result<RecordBatch> {
        let one = |name: &str, value: ArrayRef| Ok(RecordBatch::try_from_iter([(name, value)])?);
        let values = match (&self.role, self.terms.goal) {
            (Role::Referee, _) => {
                return one(
                    "or_count",
                    crate::columns::layout::convert(
                        &or_counts(&self.collected.union()?)?,
                        &datafusion::arrow::datatypes::DataType::Int64,
                    )?,
                );
            }
            (Role::Ranked(role), Goal::TotalWeight) => {
                // The last priority is the `s`-th arrival of a Poisson process whose rate is the total.
                let total = role.sample.last().map_or(0.0, |last| {
                    libm::exp2(libm::log2(self.terms.spec.size as f64 - 1.0) - log2_of(last.key))
                });
                return one("total_weight", Arc::new(Float64Array::from(vec![total])));
            }
            (Role::Ranked(role), _) => {
                role.sample.values(self.slots_of_answer(role.sample.entries()))?
            }
            (Role::Window(role), _) => {
                role.all.kept.values(self.slots_of_answer(role.sample.clone()))?
            }
        };
        self.terms.batch_of(&values)
    }

    fn slots_of_answer(&self, mut sample: Vec<Full>) -> Vec<u64> {
        if let Goal::HeavyHitters { count } = self.terms.goal {
            // Positive floats sort as their bits do.
            sample.sort_by_key(|entry| std::cmp::Reverse(entry.detail()));
            sample.truncate(count);
        }
        if !self.terms.with_replacement {
            return sample.iter().map(Entry::slot).collect();
        }
        let (spec, mut slots) = (self.terms.spec, vec![]);
        draw_with_replacement(&sample, spec.kind == Kind::Weighted, spec.size, |entry| {
            slots.push(entry.slot())
        });
        slots
    }

    /// One row with the column `state`, for `sample_merge` and its kin. It covers each site's rows
    /// as of its last collection or flush.
    ///
    /// # Errors
    /// For [`Protocol::total_weight`], which has no stored state.
    pub fn state(&self) -> Result<RecordBatch> {
        if self.terms.goal == Goal::TotalWeight {
            return exec_err!(
                "Protocol::total_weight has no stored state: use snapshot to keep it"
            );
        }
        Ok(RecordBatch::try_from_iter([("state", self.collected.union()?)])?)
    }

    /// The messages and bytes so far.
    pub fn traffic(&self) -> Traffic {
        self.traffic
    }
}
