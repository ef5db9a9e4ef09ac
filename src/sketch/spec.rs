//! What a sample is of.

use datafusion::common::{Result, plan_err};

use crate::columns::times::Window;
use crate::sampler::prune::KeepRule;

pub const MAX_SIZE: usize = 10_000_000;

/// Checks the size of a sampler that runs without end, where a size of 0 is surely a mistake.
pub fn check_size(what: &str, size: usize) -> Result<()> {
    if (1..=MAX_SIZE).contains(&size) {
        Ok(())
    } else {
        plan_err!("{what} is {size}, but must be from 1 to 10,000,000")
    }
}

/// The kind of a sample, which decides where priorities come from and whether rows expire.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    Uniform,
    Weighted,
    Distinct,
    Window,
    DistinctWindow,
}

impl Kind {
    pub const ALL: [Self; 5] =
        [Self::Uniform, Self::Weighted, Self::Distinct, Self::Window, Self::DistinctWindow];

    /// The name in a stored state, and the start of the function's name.
    pub fn name(self) -> &'static str {
        match self {
            Self::Uniform => "uniform",
            Self::Weighted => "weighted",
            Self::Distinct => "distinct",
            Self::Window => "window",
            Self::DistinctWindow => "distinct_window",
        }
    }

    pub fn is_distinct(self) -> bool {
        matches!(self, Self::Distinct | Self::DistinctWindow)
    }

    pub fn is_windowed(self) -> bool {
        matches!(self, Self::Window | Self::DistinctWindow)
    }

    /// Whether a stored state counts the rows that it has seen.
    pub fn counts_rows(self) -> bool {
        matches!(self, Self::Uniform | Self::Weighted)
    }

    pub fn detail(self) -> Option<Detail> {
        match self {
            Self::Uniform | Self::Distinct => None,
            Self::Weighted => Some(Detail::Weight),
            Self::Window | Self::DistinctWindow => Some(Detail::Time),
        }
    }

    pub fn parameters(self) -> &'static [&'static str] {
        match self {
            Self::Uniform => &["value", "size", "row_id", "seed"],
            Self::Weighted => &["value", "weight", "size", "row_id", "seed"],
            Self::Distinct => &["value", "size", "seed"],
            Self::Window => &["value", "time", "width", "size", "row_id", "seed"],
            Self::DistinctWindow => &["value", "time", "width", "size", "seed"],
        }
    }

    pub fn position_of(self, parameter: &str) -> Option<usize> {
        self.parameters().iter().position(|name| *name == parameter)
    }
}

/// The number that a kept row carries beside its value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Detail {
    Weight,
    Time,
}

/// The result that a sampling aggregate gives.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Output {
    Values,
    WithReplacement,
    State,
}

/// The settings that define a sample: its kind, size, seed and window.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Spec {
    pub kind: Kind,
    pub size: usize,
    /// `None` for fresh draws.
    pub seed: Option<u64>,
    pub window: Option<Window>,
}

impl Spec {
    pub fn rule(&self, output: Output) -> KeepRule {
        // A state keeps one more, whose priority is the threshold behind its estimates. A sample of
        // none keeps one, to tell an empty list from NULL.
        let keep = if output == Output::State { self.size + 1 } else { self.size.max(1) };
        KeepRule {
            keep,
            distinct: self.kind.is_distinct(),
            width: self.window.map(|window| window.ticks()),
        }
    }

    /// Whether different values can share a key, and so need a tie-breaker.
    pub fn has_ties(&self) -> bool {
        self.seed.is_some() && !self.kind.is_distinct()
    }
}
