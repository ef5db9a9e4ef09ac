//! The strata and the keys of a batch's candidates.
//!
//! Without replacement a candidate has one key, the priority that an aggregate would give it. With
//! replacement it has endless keys: the times of a Poisson process whose rate is its weight. The
//! first `k` times of all the processes together are `k` independent draws.

use datafusion::arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use datafusion::arrow::buffer::ScalarBuffer;
use datafusion::arrow::datatypes::UInt64Type;
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::common::Result;

use super::rule::QuotaRule;
use crate::columns::numbers::{Live, Weights, read_costs};
use crate::functions::blame;
use crate::sampler::priority::{exponential, weighted_key, weighted_key_floor};
use crate::sampler::random::derive;
use crate::sketch::rows::check_row_ids;

// The columns that decide. Any of them may be absent.
/// The hash of a row's stratum. It is NULL for a unit that lies in several.
pub const STRATUM: &str = "__sample_stratum";
/// A uniform draw. Without it, rows draw by their positions in a spool.
pub const DRAW: &str = "__sample_draw";
pub const WEIGHT: &str = "__sample_weight";
pub const COST: &str = "__sample_cost";
/// The size, the fraction or the budget that the row's stratum asks for.
pub const ASKED: &str = "__sample_asked";
/// What an error calls the row's stratum or unit: a struct of its values.
pub const LABEL: &str = "__sample_label";

/// Reads one partition's batches, and remembers how many rows it has read.
pub struct CandidateReader {
    function: &'static str,
    key: u64,
    row: u64,
}

fn words(column: &ArrayRef) -> ScalarBuffer<u64> {
    column.as_primitive::<UInt64Type>().values().clone()
}

impl CandidateReader {
    pub fn new(rule: &QuotaRule, partition: usize) -> Self {
        Self { function: rule.function(), key: derive(rule.seed, partition as u64), row: 0 }
    }

    pub fn read(&mut self, batch: RecordBatch) -> Result<Candidates> {
        let (mut live, blame) = (None, |error| blame(self.function, error));
        let weights = batch.column_by_name(WEIGHT).map(|column| Weights::read(column, &mut live));
        let weights = weights.transpose().map_err(blame)?.map(|weights| weights.values);
        let costs = batch.column_by_name(COST).map(|column| read_costs(column, &mut live));
        let costs = costs.transpose().map_err(blame)?;
        let rows = self.row..self.row + batch.num_rows() as u64;
        self.row = rows.end;
        let draws = match batch.column_by_name(DRAW) {
            Some(draws) => check_row_ids(draws, &live).map(|()| words(draws)).map_err(blame)?,
            None => rows.map(|row| derive(self.key, row)).collect(),
        };
        let strata = batch.column_by_name(STRATUM).map(words);
        Ok(Candidates { batch, strata, draws, weights, costs, live })
    }
}

/// A batch with its deciding columns read. Its candidates are the rows whose weight is positive,
/// and whose cost is not NULL.
#[derive(Clone)]
pub struct Candidates {
    pub batch: RecordBatch,
    strata: Option<ScalarBuffer<u64>>,
    pub draws: ScalarBuffer<u64>,
    weights: Option<ScalarBuffer<f64>>,
    pub costs: Option<ScalarBuffer<f64>>,
    live: Live,
}

impl Candidates {
    /// The row of a unit that lies in several strata, if there is one.
    pub fn torn_unit(&self) -> Option<usize> {
        self.batch.column_by_name(STRATUM)?.nulls()?.iter().position(|is_valid| !is_valid)
    }

    #[inline]
    pub fn stratum(&self, row: usize) -> u64 {
        self.strata.as_ref().map_or(0, |strata| strata[row])
    }

    /// Calls `visit` with each row that is a candidate.
    #[inline(always)]
    pub fn for_each(&self, mut visit: impl FnMut(usize)) {
        let live = self.live.as_ref().filter(|live| live.null_count() > 0);
        for row in 0..self.draws.len() {
            if live.is_none_or(|live| live.is_valid(row)) {
                visit(row);
            }
        }
    }

    #[inline]
    pub fn is_live(&self, row: usize) -> bool {
        self.live.as_ref().is_none_or(|live| live.is_valid(row))
    }

    #[inline]
    pub fn weight(&self, row: usize) -> f64 {
        self.weights.as_ref().map_or(1.0, |weights| weights[row])
    }

    /// Whether every row is a candidate whose only key is its draw.
    pub fn keys_are_draws(&self, with_replacement: bool) -> bool {
        self.weights.is_none() && !with_replacement && self.live.is_none()
    }

    /// The row's key without replacement.
    #[inline]
    pub fn first_key(&self, row: usize) -> u64 {
        match &self.weights {
            Some(weights) => weighted_key(exponential(self.draws[row]), weights[row]),
            None => self.draws[row],
        }
    }

    /// Calls `visit` with each of the row's keys that is at most `last`.
    #[inline(always)]
    pub fn keys_up_to(
        &self,
        row: usize,
        last: u64,
        with_replacement: bool,
        mut visit: impl FnMut(u64),
    ) {
        let (draw, weight) = (self.draws[row], self.weight(row));
        if self.weights.is_none() && !with_replacement {
            if draw <= last {
                visit(draw);
            }
        } else if weighted_key_floor(draw, weight) <= last {
            let mut time = exponential(draw);
            for arrival in 1.. {
                let key = weighted_key(time, weight);
                if key <= last {
                    visit(key);
                }
                if key > last || !with_replacement {
                    return;
                }
                time += exponential(derive(draw, arrival));
            }
        }
    }

    /// The row's [`LABEL`] as SQL would spell it.
    pub fn label(&self, row: usize) -> String {
        let options = FormatOptions::new().with_null("NULL");
        let show = |column: &ArrayRef| {
            let text = ArrayFormatter::try_new(column, &options)
                .map_or("?".into(), |all| all.value(row).to_string());
            if column.data_type().is_string() && column.is_valid(row) {
                format!("'{text}'")
            } else {
                text
            }
        };
        let parts =
            self.batch.column_by_name(LABEL).map_or(&[][..], |label| label.as_struct().columns());
        match parts {
            [only] => show(only),
            _ => format!("({})", parts.iter().map(show).collect::<Vec<_>>().join(", ")),
        }
    }
}
