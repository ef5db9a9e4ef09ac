//! The coordinator: its sample, and what each site has been told.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use datafusion::arrow::array::RecordBatch;
use datafusion::common::{Result, exec_err};

use super::Protocol;
use super::collected::Collected;
use super::collection::Collection;
use super::links::{Link, Links};
use super::role::CoordinatorRole;
use super::terms::{Goal, Terms};
use super::window::ticks_of;
use super::wire::{Body, Feedback, FromSite, Hello, REVISION, SiteState, Snapshot, Threshold};
use crate::envelope::SealedMessage;
use crate::envelope::ipc::malformed;

/// Counts of what a coordinator has received and sent since it was made or restored.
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

/// The coordinator of a live protocol, which holds a valid sample of all the sites' streams at
/// every moment.
///
/// This is the state machine alone. The caller numbers its connections, here called links, and
/// carries the messages. [`Server`](crate::live::Server) does that over a transport.
#[derive(Debug)]
pub struct Coordinator {
    terms: Arc<Terms>,
    role: CoordinatorRole,
    collected: Collected,
    links: Links,
    traffic: Traffic,
    /// The real time that has passed since a window's clock last moved, as far as it was told.
    lull: Duration,
}

impl Coordinator {
    /// # Errors
    /// If the protocol does not fit its schema.
    pub fn new(protocol: &Protocol) -> Result<Self> {
        let terms = Terms::new(protocol)?;
        let (role, collected) = (CoordinatorRole::new(&terms), Collected::new(Arc::clone(&terms)));
        Ok(Self {
            terms,
            role,
            collected,
            links: Links::default(),
            traffic: Traffic::default(),
            lull: Duration::ZERO,
        })
    }

    /// Carries on from a [`Self::snapshot`] of any age. Sites resend what it lacks as they
    /// reconnect.
    ///
    /// # Errors
    /// If the snapshot is damaged, or of another protocol.
    pub fn restore(protocol: &Protocol, snapshot: &[u8]) -> Result<Self> {
        let (mut coordinator, snapshot) = (Self::new(protocol)?, Snapshot::open(snapshot)?);
        coordinator.terms.check_agreement(&snapshot.agreement, "the snapshot")?;
        let Self { terms, role, collected, .. } = &mut coordinator;
        role.receive(terms, &snapshot.report, 0, None)?;
        for state in collected.load(&snapshot)? {
            if let CoordinatorRole::Window(role) = role {
                role.receive_state(terms, &state, None)?;
            }
        }
        // Nothing says how old the snapshot's clock is.
        coordinator.lull = Duration::MAX;
        Ok(coordinator)
    }

    /// Everything but the links, as bytes that later releases can read.
    pub fn snapshot(&mut self) -> Result<Bytes> {
        let (agreement, report) = (self.terms.agreement.clone(), self.role.as_report()?);
        let mut snapshot = Snapshot { agreement, report, ..Snapshot::default() };
        self.collected.save(&mut snapshot)?;
        Ok(snapshot.seal())
    }

    /// Takes a message that arrived on `link`. Late and repeated ones do no harm.
    ///
    /// # Errors
    /// If the site is turned away, with the reason. The sample is as it was, the other sites carry
    /// on, and [`Self::poll`] gives the site that reason.
    pub fn receive(&mut self, link: u64, message: &[u8]) -> Result<()> {
        self.traffic.messages_in += 1;
        self.traffic.bytes_in += message.len() as u64;
        if let Some(reason) = &self.links.entry(link).refusal {
            return exec_err!("{reason}");
        }
        let before = self.threshold();
        let taken = FromSite::open(message).and_then(|message| self.take(link, message));
        taken.inspect_err(|reason| self.refuse(link, reason.message().into()))?;
        self.note_clock(&before);
        self.owe_feedback(link, &before);
        Ok(())
    }

    /// Says that this much real time has passed. A window then believes a site whose time is that
    /// much further ahead, since the others may only be quiet. A [`Server`](crate::live::Server)
    /// calls this by itself.
    pub fn pass_time(&mut self, elapsed: Duration) {
        self.lull = self.lull.saturating_add(elapsed);
    }

    fn note_clock(&mut self, before: &Threshold) {
        if self.threshold().clock != before.clock {
            self.lull = Duration::ZERO;
        }
    }

    pub(crate) fn refuse(&mut self, link: u64, reason: String) {
        self.links.refuse(link, reason);
    }

    fn take(&mut self, id: u64, FromSite { body, discards }: FromSite) -> Result<()> {
        let link = self.links.entry(id);
        match (body, link.hello.as_ref().map(|hello| hello.incarnation)) {
            (None, _) => Err(malformed("it is empty")),
            (Some(Body::Hello(hello)), None) => self.greet(id, hello),
            (_, None) => Err(malformed("it came before the site's greeting")),
            (Some(Body::Hello(_)), _) => Ok(()),
            (Some(Body::Piece(piece)), _) => {
                match link.pieces.add(piece)?.map(|whole| FromSite::open(&whole)) {
                    Some(Ok(FromSite { body: Some(Body::Piece(_)), .. })) => {
                        Err(malformed("it is a piece of a piece"))
                    }
                    Some(whole) => self.take(id, whole?),
                    None => Ok(()),
                }
            }
            (Some(Body::RowsSeen(rows)), _) => {
                link.rows_seen = link.rows_seen.max(rows);
                Ok(())
            }
            _ if discards < link.discards.0 => Ok(()),
            (Some(Body::Report(report)), Some(incarnation)) => {
                let latest = self.latest_believable(id);
                let rows = self.role.receive(&self.terms, &report, incarnation, latest)?;
                self.traffic.rows_in = self.traffic.rows_in.saturating_add(rows);
                self.links.entry(id).has_reported = true;
                Ok(())
            }
            (Some(Body::State(state)), _) => self.take_state(id, &state),
        }
    }

    fn greet(&mut self, link: u64, hello: Hello) -> Result<()> {
        if hello.site.is_empty() {
            return Err(malformed("its site has no name"));
        }
        self.terms.check_agreement(&hello.agreement, "the site")?;
        self.collected.check_not_gone(&hello)?;
        self.links.greet(link, hello);
        Ok(())
    }

    /// The latest time that `sender` may bring, unless it checks its own steps.
    ///
    /// There is a limit only while a connected site vouches for the clock. After an outage the
    /// clock may simply be behind.
    fn latest_believable(&self, sender: u64) -> Option<i64> {
        let CoordinatorRole::Window(role) = &self.role else { return None };
        let (latest, link) = (
            role.latest_believable(&self.terms, ticks_of(self.lull, &self.terms))?,
            self.links.get(sender)?,
        );
        let checks_itself = link.has_reported && link.hello.as_ref()?.limits_steps;
        (!checks_itself && self.links.in_session().any(|(_, link, _)| link.has_reported))
            .then_some(latest)
    }

    fn take_state(&mut self, id: u64, message: &SiteState) -> Result<()> {
        let (latest, link) = (self.latest_believable(id), self.links.entry(id));
        let Some(hello) = link.hello.clone() else { return Ok(()) };
        // An idle site answers every collection with the same state.
        let is_known = link.rows_collected == Some(message.rows_seen) && !message.is_last;
        if !is_known && let Some(state) = self.collected.read(message)? {
            if let CoordinatorRole::Window(role) = &mut self.role {
                role.receive_state(&self.terms, &state.state, latest)?;
            }
            self.collected.add(&hello, state, message.is_last)?;
        }
        self.links.note_state(id, &hello.site, message);
        Ok(())
    }

    fn threshold(&self) -> Threshold {
        self.role.threshold(&self.terms)
    }

    /// Replies to the sender if it is behind, and tells the others only what cannot wait.
    fn owe_feedback(&mut self, sender: u64, before: &Threshold) {
        let (now, link) = (self.threshold(), self.links.entry(sender));
        let is_current = |told: &Feedback| {
            told.flush == link.flush
                && (told.threshold.largest_key, told.threshold.expires)
                    == (now.largest_key, now.expires)
        };
        if link.site().is_some() && !link.told.as_ref().is_some_and(is_current) {
            self.links.owe(sender);
        }
        if let Some(must_hear) = self.role.urgency().filter(|_| *before != now) {
            self.links.owe_each(|link| {
                link.told.as_ref().is_some_and(|told| must_hear(&told.threshold, &now))
            });
        }
    }

    /// The links for which [`Self::poll`] has a message.
    pub fn waiting_links(&self) -> impl Iterator<Item = u64> {
        self.links.waiting()
    }

    /// The links that have begun to wait since the last call, and whether any collection has news.
    pub(crate) fn take_news(&mut self) -> (BTreeSet<u64>, bool) {
        (self.links.take_unannounced(), std::mem::take(&mut self.links.collections.have_news))
    }

    /// The message for `link`, if it is owed one. It is made now, so a slow link queues nothing.
    pub fn poll(&mut self, link: u64) -> Option<Bytes> {
        let (latest, link) = (self.links.collections.number(), self.links.take_owed(link)?);
        if link.collection >= link.asked {
            link.asked = latest;
        }
        let feedback = Feedback {
            session: link.hello.as_ref().map(Hello::session),
            number: link.told.as_ref().map_or(1, |told| told.number + 1),
            threshold: self.role.threshold(&self.terms),
            collection: link.asked,
            flush: link.flush,
            refusal: link.refusal.clone(),
            revision: REVISION,
            discards: link.discards.0,
            discard_after: link.discards.1,
            lull: ticks_of(self.lull, &self.terms),
        };
        let message = link.told.insert(feedback).seal();
        self.traffic.messages_out += 1;
        self.traffic.bytes_out += message.len() as u64;
        Some(message)
    }

    /// Forgets a link that has closed. What its site sent stays.
    pub fn disconnect(&mut self, link: u64) {
        self.links.disconnect(link);
    }

    /// The name that a link's site gave, and why it was turned away if it was.
    pub(crate) fn standing(&self, link: u64) -> (Option<String>, Option<String>) {
        let Some(Link { hello, refusal, .. }) = self.links.get(link) else { return (None, None) };
        (hello.as_ref().map(|hello| hello.site.clone()), refusal.clone())
    }

    /// Whether a site is in session on `link`, as opposed to silent so far, refused or moved on.
    pub(crate) fn is_serving(&self, link: u64) -> bool {
        self.links.get(link).and_then(Link::site).is_some()
    }

    /// The names of the sites that are connected.
    pub fn sites(&self) -> Vec<String> {
        self.links.in_session().map(|(.., hello)| hello.site.clone()).collect()
    }

    /// The sites that are not connected and have not left. Each one's state takes room of its own.
    pub fn absent_sites(&self) -> Vec<String> {
        self.collected.sites().filter(|site| !self.links.is_connected(site)).cloned().collect()
    }

    /// Does for a site that is gone for good what [`Site::leave`](super::Site::leave) would have
    /// done. Its rows stay in the answer and the state. If it comes back it is turned away.
    ///
    /// # Errors
    /// If the site is connected.
    pub fn retire(&mut self, site: &str) -> Result<()> {
        if self.links.is_connected(site) {
            return exec_err!(
                "the site '{site}' is connected, but only one that has stopped can be retired"
            );
        }
        self.collected.retire(site)
    }

    /// Moves a window's clock with no rows, so that an idle window empties. `now` is in the time
    /// column's unit. An earlier time than the clock's does nothing.
    ///
    /// # Errors
    /// If the protocol is not [`Protocol::distinct_window`].
    pub fn advance_to(&mut self, now: i64) -> Result<()> {
        let before = self.threshold();
        self.role.window("advance_to")?.advance_to(Some(now))?;
        self.note_clock(&before);
        self.links.owe_each(|_| true);
        Ok(())
    }

    /// Recovers from a wrong time: drops a window's rows that are later than `time`, here and at
    /// every connected site, and sets the clock back. The sites then resend what they still hold.
    ///
    /// A site of the first release cannot set its clock back, so it is turned away.
    ///
    /// # Errors
    /// If the protocol is not [`Protocol::distinct_window`].
    pub fn discard_after(&mut self, time: i64) -> Result<()> {
        self.role.window("discard_after")?.discard_after(&self.terms, time)?;
        self.collected.clear();
        for (id, revision) in self.links.greeted() {
            let link = self.links.entry(id);
            link.discards = (link.discards.0 + 1, Some(time));
            (link.rows_collected, link.has_reported) = (None, false);
            if revision == 0 {
                self.refuse(
                    id,
                    "the window's clock was set back, which this site cannot follow: restart it"
                        .into(),
                );
            }
        }
        self.links.owe_each(|_| true);
        Ok(())
    }

    /// Asks every site for its whole sample, which [`Self::state`] and the OR count are made from.
    pub fn collect(&mut self) {
        self.links.collect();
    }

    pub(crate) fn latest_collection(&self) -> Arc<Collection> {
        Arc::clone(&self.links.collections.latest)
    }

    /// The connected sites that have yet to answer the last [`Self::collect`].
    pub fn uncollected_sites(&self) -> Vec<String> {
        let late = self
            .links
            .in_session()
            .filter(|(_, link, _)| link.collection < self.links.collections.number());
        late.map(|(.., hello)| hello.site.clone()).collect()
    }

    pub(crate) fn answers_from_collections(&self) -> bool {
        matches!(self.role, CoordinatorRole::Referee)
    }

    /// The current answer: a sample's rows in draw order, the heavy hitters heaviest first, or one
    /// row with `total_weight` or `or_count`. An OR count is as of each site's last collection or
    /// flush.
    pub fn answer(&self) -> Result<RecordBatch> {
        self.role.answer(&self.terms, &self.collected)
    }

    /// One row with the column `state`, for `sample_merge` and its kin. It covers each site's rows
    /// as of its last collection or flush.
    ///
    /// # Errors
    /// If a site dropped out of the last [`Self::collect`], or a restarted site's rows cannot be
    /// told from its old ones. For [`Protocol::total_weight`], which has no stored state.
    pub fn state(&self) -> Result<RecordBatch> {
        self.links.collections.latest.late_sites()?;
        self.state_so_far()
    }

    pub(crate) fn state_so_far(&self) -> Result<RecordBatch> {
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
