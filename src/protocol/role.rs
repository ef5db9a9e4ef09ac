//! The coordinator's sample, by its kind of protocol, and the answer that it gives.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Array, RecordBatch};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, exec_err};

use super::collected::Collected;
use super::terms::{Goal, Terms};
use super::top_k_coordinator::TopKCoordinator;
use super::window::WindowCoordinator;
use super::wire::{Report, Threshold};
use crate::columns::layout::convert;
use crate::sampler::priority::log2_of;
use crate::sampler::prune::{Entry, Full};
use crate::sampler::replacement::draw_with_replacement;
use crate::sketch::readings::or_counts;
use crate::sketch::spec::Kind;

/// The part of a coordinator's state that depends on the kind of protocol.
#[derive(Debug)]
pub enum CoordinatorRole {
    TopK(Box<TopKCoordinator>),
    Window(Box<WindowCoordinator>),
    /// The OR count's referee has only what it collects.
    Referee,
}

fn slots_of_answer(terms: &Terms, mut sample: Vec<Full>) -> Vec<u64> {
    if let Goal::HeavyHitters { count } = terms.goal {
        // Positive floats sort as their bits do.
        sample.sort_by_key(|entry| std::cmp::Reverse(entry.detail()));
        sample.truncate(count);
    }
    if !terms.with_replacement {
        return sample.iter().map(Entry::slot).collect();
    }
    let (spec, mut slots) = (terms.spec, vec![]);
    draw_with_replacement(&sample, spec.kind == Kind::Weighted, spec.size, |entry| {
        slots.push(entry.slot())
    });
    slots
}

impl CoordinatorRole {
    pub fn new(terms: &Terms) -> Self {
        match terms.goal {
            Goal::OrCount { .. } => Self::Referee,
            _ if terms.spec.kind.is_windowed() => {
                Self::Window(Box::new(WindowCoordinator::new(terms)))
            }
            _ => Self::TopK(Box::new(TopKCoordinator::new(terms))),
        }
    }

    pub fn window(&mut self, call: &str) -> Result<&mut WindowCoordinator> {
        match self {
            Self::Window(role) => Ok(role),
            _ => {
                exec_err!("{call} needs Protocol::distinct_window, since the others have no clock")
            }
        }
    }

    /// Returns how many rows the report stands for. A window refuses a time after `latest`.
    pub fn receive(
        &mut self,
        terms: &Terms,
        report: &Report,
        incarnation: u64,
        latest: Option<i64>,
    ) -> Result<u64> {
        match self {
            Self::TopK(role) => role.receive(terms, report, incarnation),
            Self::Window(role) => role.receive(terms, report, latest),
            Self::Referee => Ok(0),
        }
    }

    pub fn threshold(&self, terms: &Terms) -> Threshold {
        match self {
            Self::TopK(role) => role.threshold(terms),
            Self::Window(role) => role.threshold(),
            Self::Referee => Threshold::default(),
        }
    }

    /// A test of whether a site that was told the first threshold must hear of the second at once.
    /// `None` if no site ever must.
    pub fn urgency(&self) -> Option<fn(&Threshold, &Threshold) -> bool> {
        match self {
            Self::TopK(role) if role.announces_to_all() => Some(Threshold::ne),
            Self::Window(_) => Some(WindowCoordinator::is_outdated),
            _ => None,
        }
    }

    /// A report that brings an empty coordinator up to date.
    pub fn as_report(&mut self) -> Result<Report> {
        match self {
            Self::TopK(role) => role.as_report(),
            Self::Window(role) => role.as_report(),
            Self::Referee => Ok(Report::default()),
        }
    }

    pub fn answer(&self, terms: &Terms, collected: &Collected) -> Result<RecordBatch> {
        let one = |name: &str, value: ArrayRef| Ok(RecordBatch::try_from_iter([(name, value)])?);
        let values = match (self, terms.goal) {
            (Self::Referee, _) => {
                return one(
                    "or_count",
                    convert(&or_counts(&collected.union()?)?, &DataType::Int64)?,
                );
            }
            (Self::TopK(role), Goal::TotalWeight) => {
                // The last priority is the `s`-th arrival of a Poisson process whose rate is the
                // total.
                let total = role.sample.last().map_or(0.0, |last| {
                    libm::exp2(libm::log2(terms.spec.size as f64 - 1.0) - log2_of(last.key))
                });
                return one("total_weight", Arc::new(Float64Array::from(vec![total])));
            }
            (Self::TopK(role), _) => {
                role.sample.values(slots_of_answer(terms, role.sample.entries()))?
            }
            (Self::Window(role), _) => {
                role.all.kept.values(slots_of_answer(terms, role.sample.clone()))?
            }
        };
        terms.batch_of(&values)
    }
}
