//! Finds every row of the units that were drawn. Their keys are a filter, which prunes.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use datafusion::arrow::array::{Array, ArrayRef, Float64Array};
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{BinaryExpr, Column, lit};
use futures::{StreamExt, TryFutureExt, TryStreamExt};
use hashbrown::{HashMap, HashSet};
use parking_lot::Mutex;

use super::blocks::{Columns, RowExpr, Slice};
use super::picker::{Picker, Picks};
use super::rows::PlacedRows;
use super::stretch::Stretch;
use crate::columns::hash::hash_column;
use crate::sampler::masks;
use crate::sketch::rows::for_each_live;

/// Each key is compared with each page's statistics, and more would rule little out.
const MAX_PRUNING_KEYS: usize = 256;

#[derive(Clone, Debug)]
pub struct Units {
    pub unit: RowExpr,
    /// The seed that drew them, under which their hashes are the lowest.
    pub seed: u64,
    /// The columns that `unit` needs.
    pub deciding: Columns,
}

fn any_of(conditions: &[RowExpr]) -> Option<RowExpr> {
    match conditions.split_at(conditions.len() / 2) {
        ([], only) => only.first().cloned(),
        (left, right) => {
            Some(Arc::new(BinaryExpr::new(any_of(left)?, Operator::Or, any_of(right)?)))
        }
    }
}

/// The hashes of the keys that any share has found a row of.
pub type FoundKeys = Arc<Mutex<HashSet<u64>>>;

/// The drawn keys, as one share looks for them.
pub struct Keys {
    units: Arc<Units>,
    found_keys: FoundKeys,
    /// How often each key was drawn, by its hash.
    draws: HashMap<u64, usize>,
    largest_hash: u64,
    /// Every unit has the same.
    probability: Option<f64>,
    /// The rows looked at so far, and those found among them.
    seen: AtomicU64,
    found: AtomicU64,
}

impl Keys {
    pub fn new(
        units: Arc<Units>,
        keys: &dyn Array,
        probability: Option<f64>,
        found_keys: FoundKeys,
    ) -> Result<Self> {
        let mut draws = HashMap::new();
        hash_column(keys, units.seed)?
            .into_iter()
            .for_each(|hash| *draws.entry(hash).or_default() += 1);
        let largest_hash = draws.keys().copied().max().unwrap_or(0);
        Ok(Self {
            units,
            found_keys,
            draws,
            largest_hash,
            probability,
            seen: 0.into(),
            found: 0.into(),
        })
    }

    /// Each key was drawn from the data, so one that has found no row shows that pruning lost it.
    pub fn are_all_found(&self) -> bool {
        self.found_keys.lock().len() == self.draws.len()
    }

    /// A filter that the rows of `keys` pass, where statistics order values as samples tell them apart.
    pub fn filter(units: &Units, keys: &dyn Array) -> Option<RowExpr> {
        let is_plain = units.unit.downcast_ref::<Column>().is_some()
            && crate::columns::layout::has_one_spelling(keys.data_type());
        let equals = |row| -> Option<RowExpr> {
            let key = lit(ScalarValue::try_from_array(keys, row).ok()?);
            Some(Arc::new(BinaryExpr::new(Arc::clone(&units.unit), Operator::Eq, key)))
        };
        let rows = (is_plain && keys.len() <= MAX_PRUNING_KEYS).then_some(0..keys.len())?;
        any_of(&rows.map(equals).collect::<Option<Vec<_>>>()?)
    }

    /// The places of the rows of drawn units, each as often as its unit was drawn.
    fn places_in(&self, rows: &PlacedRows) -> Result<Vec<u64>> {
        let units = rows.evaluate(&self.units.unit)?;
        let (hashes, mut places) = (hash_column(&units, self.units.seed)?, vec![]);
        let mut found = HashSet::new();
        for_each_live(masks::within(&hashes, self.largest_hash), &units.logical_nulls(), |row| {
            if let Some(draws) = self.draws.get(&hashes[row]) {
                places.extend(std::iter::repeat_n(rows.places.value(row), *draws));
                found.insert(hashes[row]);
            }
        });
        self.found_keys.lock().extend(found);
        self.seen.fetch_add(rows.len() as u64, Relaxed);
        self.found.fetch_add(places.len() as u64, Relaxed);
        Ok(places)
    }

    /// Whether to read the units' columns first, going by how many rows have been found so far.
    fn two_steps_pay(&self, slices: &[Slice], wanted: &Columns) -> bool {
        let rows = slices.iter().map(Slice::rows);
        let rate = self.found.load(Relaxed) as f64 / self.seen.load(Relaxed).max(1) as f64;
        let (fetch, one_pass) =
            wanted.cost.of_some_and_all(rows.clone(), rate * rows.clone().sum::<u64>() as f64);
        rows.map(|rows| self.units.deciding.cost.of_all(rows)).sum::<f64>() + fetch < 0.9 * one_pass
    }

    /// Reads what pruning leaves of a stretch, or else what it `ruled_out`. `wanted` includes the
    /// deciding columns.
    pub fn read(self: Arc<Self>, stretch: Stretch, wanted: Columns, ruled_out: bool) -> Picks {
        let probability = self.probability;
        let rows = async move {
            let slices = stretch.slices().await?;
            let slices = if ruled_out { stretch.without(&slices) } else { slices };
            if !self.two_steps_pay(&slices, &wanted) {
                let keep = move |rows: PlacedRows| {
                    self.places_in(&rows).and_then(|places| rows.at(places.into()))
                };
                return Ok(stretch
                    .read_slices(&wanted, slices)
                    .map(move |rows| keep(rows?))
                    .boxed());
            }
            let (mut deciding, mut places) =
                (stretch.read_slices(&self.units.deciding, slices.clone()), vec![]);
            while let Some(rows) = deciding.try_next().await? {
                places.extend(self.places_in(&rows)?);
            }
            let picker = Picker::Listed(places.into());
            Ok(picker.read_from(stretch, wanted, true, slices).map_ok(|(rows, _)| rows).boxed())
        };
        let with_probability = move |rows: PlacedRows| {
            let chances = probability
                .map(|chance| Arc::new(Float64Array::from_value(chance, rows.len())) as ArrayRef);
            (rows, chances)
        };
        rows.try_flatten_stream().map_ok(with_probability).boxed()
    }
}
