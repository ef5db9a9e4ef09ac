//! The sites' whole states, from which the coordinator exports a stored state.
//!
//! Merging a distinct sample or an OR count twice does no harm, so each is folded into the union at
//! once. A uniform or weighted state counts its rows, so each site's newest is kept apart until
//! that site is gone for good.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, OnceLock};

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, exec_err};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::replay::{Relation, StatePair};
use super::terms::{Goal, Terms};
use super::wire::{Hello, SiteState, Snapshot};
use crate::columns::layout::convert;
use crate::envelope::ipc::{decode_columns, encode_columns, malformed};
use crate::sketch::format::StateLayout;
use crate::sketch::merge::merge_sketch;
use crate::sketch::or_count::OrSketch;
use crate::sketch::samples::sample_sketch;
use crate::sketch::spec::Output;
use crate::sketch::stored::{StoredCounts, StoredSamples};
use crate::sketch::{Groups, Sketch};

/// The name in a snapshot of all that is folded in.
const FOLDED: &str = "";
/// How many marks of departed sites are kept, at 8 bytes each.
const MAX_MARKS: usize = 1 << 14;

/// A site's state that has been checked, with the number of rows that it covers.
#[derive(Clone, Debug)]
pub struct CheckedState {
    pub state: ArrayRef,
    rows_seen: u64,
    /// The incarnation that sent it. The first release's snapshots do not have this.
    incarnation: Option<u64>,
    /// Whether it joins two states that may share rows, and so may count some twice.
    is_doubtful: bool,
}

#[derive(Clone, Debug)]
struct Record {
    current: CheckedState,
    /// The site's state from before it restarted, kept until it has replayed those rows.
    earlier: Option<CheckedState>,
}

/// The states that the coordinator has collected from its sites.
#[derive(Debug)]
pub struct Collected {
    terms: Arc<Terms>,
    sites: BTreeMap<String, Record>,
    folded: Option<ArrayRef>,
    /// Hashes of the sites whose states are folded in, so that none is counted again. Oldest first.
    marks: VecDeque<u64>,
    union: OnceLock<ArrayRef>,
}

/// The mark which says that this incarnation left of its own accord.
fn mark_of_leaving(site: &str, incarnation: u64) -> u64 {
    xxh3_64_with_seed(site.as_bytes(), incarnation)
}

impl Collected {
    pub fn new(terms: Arc<Terms>) -> Self {
        Self {
            terms,
            sites: BTreeMap::new(),
            folded: None,
            marks: VecDeque::new(),
            union: OnceLock::new(),
        }
    }

    fn layout(&self, value: DataType) -> StateLayout {
        match self.terms.goal {
            Goal::OrCount { .. } => StateLayout::OrCount,
            _ => StateLayout::Sample { value, detail: self.terms.spec.kind.detail() },
        }
    }

    fn merge<'a>(&self, states: impl IntoIterator<Item = &'a ArrayRef>) -> Result<ArrayRef> {
        let mut merged = merge_sketch(self.layout(self.terms.plain_type()));
        for state in states {
            merged.update(std::slice::from_ref(state), Groups::One, None)?;
        }
        merged.result(1)
    }

    /// Checks a site's state. `None` if the protocol has none.
    pub fn read(&self, message: &SiteState) -> Result<Option<CheckedState>> {
        if self.terms.goal == Goal::TotalWeight {
            return Ok(None);
        }
        let state = decode_columns(
            &message.state,
            vec![self.layout(self.terms.plain_type()).state_type()],
        )?
        .remove(0);
        let fits = state.len() == 1
            && match self.terms.goal {
                Goal::OrCount { shape, .. } => StoredCounts::read(&state)?.shape(0)? == Some(shape),
                _ => {
                    let header =
                        StoredSamples::read(&state, self.terms.spec.kind.detail())?.header(0)?;
                    header.is_some_and(|header| {
                        header.spec == self.terms.spec
                            && (header.tally.rows <= message.rows_seen || message.is_doubtful)
                    })
                }
            };
        if !fits {
            return Err(malformed("its state is not of the agreed protocol"));
        }
        let SiteState { rows_seen, incarnation, is_doubtful, .. } = *message;
        Ok(Some(CheckedState { state, rows_seen, incarnation, is_doubtful }))
    }

    /// The mark that turns away a site which could send a folded state's rows again. With `row_id`,
    /// that is any site of the same name.
    fn mark_of_barring(&self, site: &str, incarnation: u64) -> u64 {
        !mark_of_leaving(site, if self.terms.spec.seed.is_some() { 0 } else { incarnation })
    }

    fn mark(&mut self, mark: u64) {
        self.marks.drain(..(self.marks.len() + 1).saturating_sub(MAX_MARKS));
        self.marks.push_back(mark);
    }

    fn has_left(&self, hello: &Hello) -> bool {
        self.marks.contains(&mark_of_leaving(&hello.site, hello.incarnation))
    }

    pub fn check_not_gone(&self, hello: &Hello) -> Result<()> {
        if self.marks.contains(&self.mark_of_barring(&hello.site, hello.incarnation))
            && !self.has_left(hello)
        {
            return exec_err!(
                "a site of that name has left, or was retired or replaced, so its rows could be counted twice. Give new rows a new name"
            );
        }
        Ok(())
    }

    fn fold(&mut self, state: &ArrayRef) -> Result<()> {
        self.folded = Some(self.merge(self.folded.iter().chain([state]))?);
        self.union.take();
        Ok(())
    }

    /// One state for all of a site's incarnations.
    fn settled(&self, Record { current, earlier }: &Record) -> Result<CheckedState> {
        let Some(earlier) = earlier else { return Ok(current.clone()) };
        let pair = StatePair::of(&self.terms, &earlier.state, &current.state)?;
        let relation = pair.relation(current.rows_seen.cmp(&earlier.rows_seen));
        let rows_seen = match relation {
            Relation::Covers => return Ok(current.clone()),
            Relation::Within if !pair.is_complete() => return Ok(earlier.clone()),
            Relation::Apart => earlier.rows_seen.saturating_add(current.rows_seen),
            _ if pair.is_complete() => earlier.rows_seen.max(current.rows_seen).max(pair.len()),
            _ => earlier.rows_seen.max(current.rows_seen),
        };
        let is_doubtful =
            earlier.is_doubtful || relation == Relation::Unclear && !pair.is_complete();
        Ok(CheckedState { state: pair.joined()?, rows_seen, incarnation: None, is_doubtful })
    }

    fn relation(&self, earlier: &CheckedState, later: &CheckedState) -> Result<Relation> {
        Ok(StatePair::of(&self.terms, &earlier.state, &later.state)?
            .relation(later.rows_seen.cmp(&earlier.rows_seen)))
    }

    /// Records a site's state. With `is_last`, the site leaves.
    pub fn add(&mut self, hello: &Hello, state: CheckedState, is_last: bool) -> Result<()> {
        if self.terms.spec.kind.is_distinct() {
            return self.fold(&state.state);
        }
        if self.has_left(hello) {
            return Ok(());
        }
        let current =
            CheckedState { incarnation: Some(hello.incarnation), is_doubtful: false, ..state };
        let mut record = Record { current, earlier: None };
        match self.sites.get(&hello.site).cloned() {
            None => {}
            Some(old) if old.current.incarnation == record.current.incarnation => {
                let is_stale = old.current.rows_seen > record.current.rows_seen;
                record = if is_stale { old } else { Record { earlier: old.earlier, ..record } };
            }
            Some(old) if self.terms.spec.seed.is_some() => {
                record.earlier = Some(self.settled(&old)?)
            }
            // Fresh draws never repeat, so the rows of another incarnation are other rows.
            Some(old) if old.current.incarnation.is_some() => self.retire(&hello.site)?,
            Some(old) => match self.relation(&old.current, &record.current)? {
                Relation::Covers => {}
                _ => self.retire(&hello.site)?,
            },
        }
        if let Some(earlier) = &record.earlier
            && self.relation(earlier, &record.current)? == Relation::Covers
        {
            record.earlier = None;
        }
        self.union.take();
        self.sites.insert(hello.site.clone(), record);
        if is_last {
            self.retire(&hello.site)?;
            if self.terms.spec.seed.is_none() {
                // Without `row_id`, the mark of leaving is enough, so the mark of barring is taken
                // back.
                self.marks.pop_back();
            }
            self.mark(mark_of_leaving(&hello.site, hello.incarnation));
        }
        Ok(())
    }

    /// Folds a site's states in, and forgets its name.
    pub fn retire(&mut self, site: &str) -> Result<()> {
        let Some(record) = self.sites.get(site) else { return Ok(()) };
        let mark = self.mark_of_barring(site, record.current.incarnation.unwrap_or(0));
        self.fold(&self.settled(record)?.state)?;
        self.sites.remove(site);
        self.mark(mark);
        Ok(())
    }

    /// The sites whose states are kept apart.
    pub fn sites(&self) -> impl Iterator<Item = &String> {
        self.sites.keys()
    }

    /// Forgets a window's states, which the sites send again at the next collection.
    pub fn clear(&mut self) {
        *self = Self::new(Arc::clone(&self.terms));
    }

    /// One row: the state of all that has been collected, which may be nothing.
    pub fn union(&self) -> Result<ArrayRef> {
        if let Some(known) = self.union.get() {
            return Ok(Arc::clone(known));
        }
        let mut states = vec![match self.terms.goal {
            Goal::OrCount { shape, .. } => OrSketch::new(shape, true).result(1)?,
            _ => {
                sample_sketch(self.terms.spec, Output::State, &self.terms.plain_type()).result(1)?
            }
        }];
        for (site, record) in &self.sites {
            let CheckedState { state, is_doubtful, .. } = self.settled(record)?;
            if is_doubtful {
                return exec_err!(
                    "the site '{site}' restarted, and its rows since are neither all of its old ones nor clearly new, so they cannot be counted. Let it replay its whole stream, or stop it and call retire. Give new rows a new name"
                );
            }
            states.push(state);
        }
        let union = self.merge(states.iter().chain(&self.folded))?;
        let union = convert(&union, &self.layout(self.terms.value_type()).state_type())?;
        Ok(Arc::clone(self.union.get_or_init(|| union)))
    }

    pub fn save(&self, snapshot: &mut Snapshot) -> Result<()> {
        let message = |CheckedState { state, rows_seen, incarnation, is_doubtful }: CheckedState| -> Result<_> {
            let state = encode_columns(vec![state])?;
            Ok(SiteState { state, rows_seen, incarnation, is_doubtful, ..SiteState::default() })
        };
        for (site, Record { current, earlier }) in &self.sites {
            let earlier = earlier.clone().map(message).transpose()?.map(Box::new);
            snapshot
                .states
                .insert(site.clone(), SiteState { earlier, ..message(current.clone())? });
        }
        if let Some(state) = self.folded.clone() {
            let rows_seen = if self.terms.spec.kind.is_distinct() { 0 } else { u64::MAX };
            let folded = CheckedState { state, rows_seen, incarnation: None, is_doubtful: false };
            snapshot.states.insert(FOLDED.into(), message(folded)?);
        }
        snapshot.departed = self.marks.iter().copied().collect();
        Ok(())
    }

    /// Loads the states of a snapshot, and returns them.
    pub fn load(&mut self, snapshot: &Snapshot) -> Result<Vec<ArrayRef>> {
        snapshot.departed.iter().for_each(|mark| self.mark(*mark));
        let mut states = vec![];
        for (site, message) in &snapshot.states {
            let Some(current) = self.read(message)? else { continue };
            states.push(Arc::clone(&current.state));
            if site == FOLDED || self.terms.spec.kind.is_distinct() {
                self.fold(&current.state)?;
            } else {
                let earlier = message
                    .earlier
                    .as_ref()
                    .map(|earlier| self.read(earlier))
                    .transpose()?
                    .flatten();
                self.sites.insert(site.clone(), Record { current, earlier });
            }
        }
        Ok(states)
    }
}
