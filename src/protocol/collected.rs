//! The sites' whole states, from which the coordinator exports a stored state.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::common::Result;

use super::ipc::{decode_columns, encode_columns, malformed};
use super::terms::{Goal, Terms};
use super::wire::SiteState;
use crate::columns::layout::convert;
use crate::sketch::format::Layout;
use crate::sketch::merge::merge_sketch;
use crate::sketch::or_count::OrSketch;
use crate::sketch::samples::sample_sketch;
use crate::sketch::spec::Output;
use crate::sketch::stored::{StoredCounts, StoredSamples};
use crate::sketch::{Groups, Sketch};

/// Distinct samples and OR counts can be merged twice, so they are all filed under this name.
const EVERY_SITE: &str = "";

#[derive(Debug)]
pub struct Collected {
    terms: Arc<Terms>,
    /// Each site's newest state, with the rows that it had seen.
    states: BTreeMap<String, (u64, ArrayRef)>,
}

impl Collected {
    pub fn new(terms: Arc<Terms>) -> Self {
        Self { terms, states: BTreeMap::new() }
    }

    fn layout(&self, value: datafusion::arrow::datatypes::DataType) -> Layout {
        match self.terms.goal {
            Goal::OrCount { .. } => Layout::OrCount,
            _ => Layout::Sample { value, detail: self.terms.spec.kind.detail() },
        }
    }

    fn merge<'a>(&self, states: impl IntoIterator<Item = &'a ArrayRef>) -> Result<ArrayRef> {
        let mut merged = merge_sketch(self.layout(self.terms.plain_type()));
        for state in states {
            merged.update(std::slice::from_ref(state), Groups::One, None)?;
        }
        merged.result(1)
    }

    /// Checks a site's state and files it. Returns it, unless the protocol has none.
    pub fn add(&mut self, site: &str, message: &SiteState) -> Result<Option<ArrayRef>> {
        if self.terms.goal == Goal::TotalWeight {
            return Ok(None);
        }
        let state =
            decode_columns(&message.state, [self.layout(self.terms.plain_type()).state_type()])?
                .remove(0);
        let fits = state.len() == 1
            && match self.terms.goal {
                Goal::OrCount { shape, .. } => StoredCounts::read(&state)?.shape(0)? == Some(shape),
                _ => {
                    let header =
                        StoredSamples::read(&state, self.terms.spec.kind.detail())?.header(0)?;
                    header.is_some_and(|header| {
                        header.spec == self.terms.spec && header.tally.rows <= message.rows_seen
                    })
                }
            };
        if !fits {
            return Err(malformed("its state is not of the agreed protocol"));
        }
        if self.terms.spec.kind.is_distinct() {
            let merged =
                self.merge(self.states.values().map(|(_, state)| state).chain([&state]))?;
            self.states.insert(EVERY_SITE.into(), (0, merged));
        } else if self.states.get(site).is_none_or(|(rows_seen, _)| *rows_seen < message.rows_seen)
        {
            self.states.insert(site.into(), (message.rows_seen, Arc::clone(&state)));
        }
        Ok(Some(state))
    }

    /// One row: the state of all that has been collected, which may be nothing.
    pub fn union(&self) -> Result<ArrayRef> {
        let empty = match self.terms.goal {
            Goal::OrCount { shape, .. } => OrSketch::new(shape, true).result(1)?,
            _ => {
                sample_sketch(self.terms.spec, Output::State, &self.terms.plain_type()).result(1)?
            }
        };
        let union = self.merge(self.states.values().map(|(_, state)| state).chain([&empty]))?;
        convert(&union, &self.layout(self.terms.value_type()).state_type())
    }

    pub fn as_messages(&self) -> Result<BTreeMap<String, SiteState>> {
        let message = |(site, (rows_seen, state)): (&String, &(u64, ArrayRef))| {
            Ok((
                site.clone(),
                SiteState {
                    state: encode_columns(vec![Arc::clone(state)])?,
                    rows_seen: *rows_seen,
                    ..SiteState::default()
                },
            ))
        };
        self.states.iter().map(message).collect()
    }
}
