//! The coordinator's connections: whose each is, and which are owed feedback.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::collection::Collections;
use super::pieces::Joiner;
use super::wire::{Feedback, Hello, SiteState};

const SAME_NAME: &str = "another site has connected under the same name";

/// The coordinator's state for one connection.
#[derive(Debug, Default)]
pub struct Link {
    pub hello: Option<Hello>,
    /// The last feedback sent.
    pub told: Option<Feedback>,
    pub pieces: Joiner,
    /// The latest collection that the site was asked for. It is asked for another only once it has
    /// answered.
    pub asked: u64,
    pub collection: u64,
    pub flush: u64,
    /// The rows that its latest state covers, and the most that it is known to have seen.
    pub rows_collected: Option<u64>,
    pub rows_seen: u64,
    /// How often the site has been told to discard rows, and the cut-off time of the last such
    /// order.
    pub discards: (u64, Option<i64>),
    pub has_reported: bool,
    pub refusal: Option<String>,
    /// Whether the site has since connected again. Messages still under way on this link remain
    /// valid.
    is_superseded: bool,
}

impl Link {
    pub fn site(&self) -> Option<&Hello> {
        self.hello.as_ref().filter(|_| self.refusal.is_none() && !self.is_superseded)
    }

    /// Whether the coordinator has all that the site has seen. The first release's sites do not say
    /// when they see more, so only their flushes count.
    fn owes_nothing(&self) -> bool {
        let tells = self.hello.as_ref().is_some_and(|hello| hello.revision > 0);
        self.rows_collected >= Some(self.rows_seen) && (tells || self.flush > 0)
    }
}

/// All of a coordinator's connections, and which of them are owed feedback.
#[derive(Debug, Default)]
pub struct Links {
    all: BTreeMap<u64, Link>,
    /// The link of each site that is in session.
    by_name: HashMap<String, u64>,
    /// The links that are owed feedback, and those of them that their tasks do not know of yet.
    waiting: BTreeSet<u64>,
    unannounced: BTreeSet<u64>,
    pub collections: Collections,
}

impl Links {
    pub fn get(&self, link: u64) -> Option<&Link> {
        self.all.get(&link)
    }

    pub fn entry(&mut self, link: u64) -> &mut Link {
        self.all.entry(link).or_default()
    }

    pub fn in_session(&self) -> impl Iterator<Item = (u64, &Link, &Hello)> {
        self.all.iter().filter_map(|(id, link)| Some((*id, link, link.site()?)))
    }

    /// Every link that a site may still send on, with that site's revision.
    pub fn greeted(&self) -> Vec<(u64, u32)> {
        self.all
            .iter()
            .filter_map(|(id, link)| Some((*id, link.hello.as_ref()?.revision)))
            .collect()
    }

    pub fn is_connected(&self, site: &str) -> bool {
        self.by_name.contains_key(site)
    }

    pub fn owe(&mut self, link: u64) {
        if self.waiting.insert(link) {
            self.unannounced.insert(link);
        }
    }

    pub fn owe_each(&mut self, is_behind: impl Fn(&Link) -> bool) {
        let behind = self.in_session().filter(|(_, link, _)| is_behind(link)).map(|(id, ..)| id);
        behind.collect::<Vec<_>>().into_iter().for_each(|link| self.owe(link));
    }

    pub fn waiting(&self) -> impl Iterator<Item = u64> {
        self.waiting.iter().copied()
    }

    pub fn take_unannounced(&mut self) -> BTreeSet<u64> {
        std::mem::take(&mut self.unannounced)
    }

    /// Returns the link if it is owed feedback, and clears that debt.
    pub fn take_owed(&mut self, link: u64) -> Option<&mut Link> {
        self.unannounced.remove(&link);
        self.waiting.take(&link).and_then(|link| self.all.get_mut(&link))
    }

    /// Ends a link's session, if it has one, and gives its greeting.
    fn end_session(&mut self, link: u64) -> Option<Hello> {
        let hello = self.all.get(&link)?.site()?.clone();
        self.by_name.remove(&hello.site);
        Some(hello)
    }

    pub fn refuse(&mut self, link: u64, reason: String) {
        if let Some(hello) = self.end_session(link) {
            self.collections.failed(&hello.site, &reason);
        }
        self.entry(link).refusal = Some(reason);
        self.owe(link);
    }

    pub fn greet(&mut self, link: u64, hello: Hello) {
        let namesake =
            self.by_name.get(&hello.site).and_then(|id| Some((*id, self.all.get(id)?.site()?)));
        match namesake {
            Some((other, earlier)) if earlier.incarnation != hello.incarnation => {
                if self.all[&other].owes_nothing() {
                    self.collections.answered(&hello.site, u64::MAX);
                }
                self.refuse(other, SAME_NAME.into());
            }
            Some((other, earlier)) => {
                let older = if earlier.connection < hello.connection { other } else { link };
                self.entry(older).is_superseded = true;
            }
            None => {}
        }
        if !self.entry(link).is_superseded {
            self.collections.set_connected(&hello.site, hello.incarnation, true);
            self.by_name.insert(hello.site.clone(), link);
        }
        self.entry(link).hello = Some(hello);
    }

    pub fn note_state(&mut self, id: u64, site: &str, state: &SiteState) {
        let (latest, link) = (self.collections.number(), self.entry(id));
        link.collection = link.collection.max(state.collection);
        link.flush = link.flush.max(state.flush);
        link.rows_collected = link.rows_collected.max(Some(state.rows_seen));
        if link.site().is_some() && (link.asked..latest).contains(&link.collection) {
            self.owe(id);
        }
        self.collections.answered(site, if state.is_last { u64::MAX } else { state.collection });
    }

    pub fn collect(&mut self) {
        let sites = self.in_session().map(|(.., hello)| (hello.site.clone(), hello.incarnation));
        self.collections.begin(sites.collect::<Vec<_>>().into_iter());
        self.owe_each(|link| link.collection >= link.asked);
    }

    pub fn disconnect(&mut self, link: u64) {
        match self.end_session(link) {
            Some(hello) if self.all[&link].owes_nothing() => {
                self.collections.answered(&hello.site, u64::MAX)
            }
            Some(hello) => self.collections.set_connected(&hello.site, hello.incarnation, false),
            None => {}
        }
        self.take_owed(link);
        self.all.remove(&link);
    }
}
