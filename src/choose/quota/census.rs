//! The first pass: each stratum's candidates, their weight, and the quantity that its rows ask for.

use datafusion::arrow::array::Array;
use datafusion::arrow::buffer::ScalarBuffer;
use datafusion::arrow::util::display::array_value_to_string;
use datafusion::common::{Result, exec_err};
use prost::Message;

use super::candidates::{ASKED, Candidates};
use super::near::NearKeys;
use super::rule::QuotaRule;
use super::select::{Span, Tally};
use super::{ByStratum, Counts, Pass};
use crate::columns::numbers::as_floats;
use crate::sampler::basket::{Basket, Item};
use crate::sketch::spec::MAX_SIZE;
use crate::syntax::parts::Quota;
use crate::syntax::sample::MAX_FRACTION;

/// The size, the fraction or the budget that a stratum's rows ask for.
#[derive(Clone, Message)]
pub struct Asked {
    #[prost(double, tag = "1")]
    pub value: f64,
    /// What an error calls the stratum, and the quantity.
    #[prost(string, tag = "2")]
    label: String,
    #[prost(string, tag = "3")]
    name: String,
}

impl Asked {
    /// The quantity's name, its greatest value, and what an error says that it must be.
    fn limits(rule: &QuotaRule) -> (&'static str, f64, &'static str) {
        match rule.quota {
            Quota::Budget(_) => ("budget", f64::MAX, "finite and not negative"),
            Quota::Fractions if rule.has_probabilities || rule.has_design => {
                ("fraction", 1.0, "from 0 to 1 with probability_column or design_column")
            }
            Quota::Fractions => ("fraction", MAX_FRACTION, "from 0 to 1,000,000"),
            _ => ("size", MAX_SIZE as f64, "an integer from 0 to 10,000,000"),
        }
    }

    /// What each row asks for, if rows do.
    pub fn values(rule: &QuotaRule, candidates: &Candidates) -> Result<Option<ScalarBuffer<f64>>> {
        let Some(column) = candidates.batch.column_by_name(ASKED) else { return Ok(None) };
        let ((name, most, expected), nulls) = (Self::limits(rule), column.logical_nulls());
        let values = as_floats(column)?;
        let is_null = |row: usize| nulls.as_ref().is_some_and(|nulls| nulls.is_null(row));
        if let Some(row) =
            (0..values.len()).find(|row| is_null(*row) || !(0.0..=most).contains(&values[*row]))
        {
            let value =
                if is_null(row) { "NULL".into() } else { array_value_to_string(column, row)? };
            let label = candidates.label(row);
            return exec_err!(
                "sample_rows: {name} is {value} in the stratum {label}, but must be {expected}"
            );
        }
        Ok(Some(values))
    }

    pub fn new(rule: &QuotaRule, value: f64, candidates: &Candidates, row: usize) -> Self {
        Self { value, label: candidates.label(row), name: Self::limits(rule).0.into() }
    }

    #[inline]
    pub fn check(&self, other: f64) -> Result<()> {
        let Self { value, label, name } = self;
        if *value == other {
            return Ok(());
        }
        let (least, most) = (value.min(other), value.max(other));
        exec_err!(
            "sample_rows: {name} is both {least} and {most} in the stratum {label}, but must have one value in each stratum"
        )
    }
}

/// What the first pass learns of one stratum.
#[derive(Clone, Message)]
pub struct StratumCount {
    #[prost(uint64, tag = "1")]
    pub candidates: u64,
    /// Of the keys, if the draws are without replacement.
    #[prost(message, required, tag = "2")]
    pub(super) tally: Tally,
    /// With replacement, the sum of the weights is `heaviest * multiple`, which no weights
    /// overflow.
    #[prost(double, tag = "3")]
    pub heaviest: f64,
    #[prost(double, tag = "4")]
    pub multiple: f64,
    #[prost(message, optional, boxed, tag = "5")]
    pub asked: Option<Box<Asked>>,
    /// The draw of a unit that lies in several strata.
    #[prost(fixed64, optional, tag = "6")]
    pub torn_unit: Option<u64>,
    /// For a budget, in place of the count and the tally.
    #[prost(message, optional, boxed, tag = "7")]
    pub basket: Option<Box<Basket>>,
}

impl StratumCount {
    fn add_weight(&mut self, mut heaviest: f64, mut multiple: f64) {
        if heaviest > self.heaviest {
            std::mem::swap(&mut self.heaviest, &mut heaviest);
            std::mem::swap(&mut self.multiple, &mut multiple);
        }
        if heaviest > 0.0 {
            self.multiple += multiple * (heaviest / self.heaviest);
        }
    }
}

impl Counts for StratumCount {
    fn merge_counts(&mut self, other: Self) -> Result<()> {
        if let Some((own, other)) = self.asked.as_ref().zip(other.asked.as_ref()) {
            own.check(other.value)?;
        }
        match (&mut self.basket, other.basket) {
            (Some(own), Some(other)) => own.absorb(*other),
            (own, other) => *own = own.take().or(other),
        }
        self.candidates += other.candidates;
        self.add_weight(other.heaviest, other.multiple);
        self.tally.absorb(&Span::ALL, other.tally);
        self.torn_unit = self.torn_unit.or(other.torn_unit);
        Ok(())
    }
}

/// One partition's first pass.
pub struct Census {
    rule: QuotaRule,
    pub strata: ByStratum<StratumCount>,
    pub near: Option<NearKeys>,
    heap_bytes: usize,
}

impl Census {
    pub fn new(rule: QuotaRule, near: Option<NearKeys>) -> Self {
        Self { rule, strata: ByStratum::default(), near, heap_bytes: 0 }
    }

    fn note_asked(&mut self, candidates: &Candidates, values: &[f64]) -> Result<()> {
        for (row, value) in values.iter().enumerate() {
            let stratum = self.strata.entry(candidates.stratum(row)).or_default();
            let asked = stratum.asked.get_or_insert_with(|| {
                let asked = Asked::new(&self.rule, *value, candidates, row);
                self.heap_bytes += size_of::<Asked>() + asked.label.capacity();
                Box::new(asked)
            });
            asked.check(*value)?;
        }
        Ok(())
    }

    /// `budget` is `None` if each stratum has asked for its own.
    fn fill_baskets(&mut self, candidates: &Candidates, costs: &[f64], budget: Option<f64>) {
        candidates.for_each(|row| {
            let StratumCount { basket, asked, .. } =
                self.strata.entry(candidates.stratum(row)).or_default();
            let basket = basket.get_or_insert_with(|| {
                self.heap_bytes += size_of::<Basket>();
                Box::new(Basket::new(budget.or(asked.as_ref().map(|own| own.value)).unwrap_or(0.0)))
            });
            candidates.keys_up_to(row, basket.bound(), false, |key| {
                self.heap_bytes -= basket.bytes();
                basket.offer(Item { key, cost: costs[row], number: 0 });
                self.heap_bytes += basket.bytes();
            });
        });
    }
}

impl Pass for Census {
    fn count(&mut self, candidates: &Candidates) -> Result<()> {
        if let Some(row) = candidates.torn_unit() {
            self.strata.entry(candidates.stratum(row)).or_default().torn_unit =
                Some(candidates.draws[row]);
        }
        if let Some(values) = Asked::values(&self.rule, candidates)? {
            self.note_asked(candidates, &values)?;
        }
        if let (Quota::Budget(budget), Some(costs)) = (&self.rule.quota, &candidates.costs) {
            self.fill_baskets(candidates, costs, *budget);
            return Ok(());
        }
        self.near = self.near.take().and_then(|near| near.with(candidates));
        // The common case has a loop of its own, which makes a whole split about a tenth faster.
        if candidates.keys_are_draws(self.rule.with_replacement) {
            for (row, draw) in candidates.draws.iter().enumerate() {
                let stratum = match self.strata.get_mut(&candidates.stratum(row)) {
                    Some(known) => known,
                    None => self.strata.entry(candidates.stratum(row)).or_default(),
                };
                stratum.candidates += 1;
                stratum.tally.add(&Span::ALL, *draw, &mut self.heap_bytes);
            }
            return Ok(());
        }
        candidates.for_each(|row| {
            let stratum = self.strata.entry(candidates.stratum(row)).or_default();
            stratum.candidates += 1;
            if self.rule.with_replacement {
                stratum.add_weight(candidates.weight(row), 1.0);
            } else {
                stratum.tally.add(&Span::ALL, candidates.first_key(row), &mut self.heap_bytes);
            }
        });
        Ok(())
    }

    fn bytes(&self) -> usize {
        self.strata.allocation_size()
            + self.heap_bytes
            + self.near.as_ref().map_or(0, NearKeys::bytes)
    }
}
