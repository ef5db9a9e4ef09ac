//! Chooses every row of the units that were drawn. Their keys are a filter, which prunes.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, RecordBatch, UInt32Array};
use datafusion::arrow::compute::take;
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{BinaryExpr, Column, lit};
use futures::{StreamExt, TryStreamExt};
use hashbrown::{HashMap, HashSet};
use parking_lot::Mutex;

use super::cost::StrategyCosts;
use super::selection::Selection;
use crate::columns::hash::hash_column;
use crate::columns::layout::has_one_spelling;
use crate::sampler::masks;
use crate::sketch::rows::for_each_live;
use crate::table::read_task::ReadTask;
use crate::table::rows::{NumberedRows, RowStream};
use crate::table::{Block, Columns, RowExpr, Slice};

/// Each key is compared with each page's statistics, and more would rule little out.
const MAX_PRUNING_KEYS: usize = 256;

/// The expression whose values are the units.
#[derive(Clone, Debug)]
pub struct Units {
    pub unit: RowExpr,
    /// The seed that drew them, under which their hashes are the lowest.
    pub seed: u64,
    /// The columns that `unit` needs.
    pub deciding: Columns,
}

/// What all the tasks have found so far.
#[derive(Debug, Default)]
struct Matched {
    hashes: HashSet<u64>,
    rows: usize,
    rows_seen: usize,
}

/// The drawn keys, as a filter on rows.
#[derive(Clone, Debug)]
pub struct UnitFilter {
    units: Arc<Units>,
    /// The keys, followed by columns to carry that are the same for every key.
    given: Vec<ArrayRef>,
    /// How often each key was drawn, by its hash.
    copies: Arc<HashMap<u64, usize>>,
    largest_hash: u64,
    found: Arc<Mutex<Matched>>,
    /// Whether to read what pruning rules out, instead of what it leaves.
    reads_pruned: bool,
}

fn any_of(conditions: &[RowExpr]) -> Option<RowExpr> {
    match conditions.split_at(conditions.len() / 2) {
        ([], only) => only.first().cloned(),
        (left, right) => {
            Some(Arc::new(BinaryExpr::new(any_of(left)?, Operator::Or, any_of(right)?)))
        }
    }
}

/// The rest of `blocks`, beside these ascending slices of them.
fn complement(blocks: &[Block], slices: &[Slice]) -> Vec<Slice> {
    let (mut slices, mut rest) = (slices.iter().peekable(), vec![]);
    for block in blocks.iter().copied() {
        let mut start = block.first_row;
        while let Some(slice) = slices.next_if(|slice| slice.block == block) {
            rest.push(Slice { block, numbers: start..slice.numbers.start });
            start = slice.numbers.end;
        }
        rest.push(Slice { block, numbers: start..block.numbers().end });
    }
    rest.retain(|slice| slice.rows() > 0);
    rest
}

impl UnitFilter {
    pub fn selection(units: Arc<Units>, given: &RecordBatch) -> Result<Selection> {
        let mut copies = HashMap::new();
        for hash in hash_column(given.column(0), units.seed)? {
            *copies.entry(hash).or_default() += 1;
        }
        let Some(largest_hash) = copies.keys().copied().max() else { return Ok(vec![].into()) };
        let (given, copies, found) = (given.columns().into(), Arc::new(copies), Arc::default());
        Ok(Selection::Units(Self {
            units,
            given,
            copies,
            largest_hash,
            found,
            reads_pruned: false,
        }))
    }

    /// The same filter for statistics, where those order values as samples tell them apart.
    pub fn pruning(&self) -> Option<RowExpr> {
        let (unit, keys) = (&self.units.unit, &self.given[0]);
        let is_plain =
            unit.downcast_ref::<Column>().is_some() && has_one_spelling(keys.data_type());
        let equals = |row| -> Option<RowExpr> {
            let key = lit(ScalarValue::try_from_array(keys, row).ok()?);
            Some(Arc::new(BinaryExpr::new(Arc::clone(unit), Operator::Eq, key)))
        };
        let rows = (is_plain && keys.len() <= MAX_PRUNING_KEYS).then_some(0..keys.len())?;
        any_of(&rows.map(equals).collect::<Option<Vec<_>>>()?)
    }

    /// Each key was drawn from the data. So if the whole table has been read and a key has found no
    /// row, false statistics have hidden it. This then selects from what they ruled out.
    pub fn lost_rows(&self) -> Option<Selection> {
        let is_lost = self.found.lock().hashes.len() < self.copies.len();
        is_lost.then(|| Selection::Units(Self { reads_pruned: true, ..self.clone() }))
    }

    /// The numbers of the rows of drawn units, each as often as its unit was drawn.
    fn matches(&self, rows: &NumberedRows) -> Result<Vec<u64>> {
        let units = rows.evaluate(&self.units.unit)?;
        let hashes = hash_column(&units, self.units.seed)?;
        let (mut numbers, mut met) = (vec![], HashSet::new());
        for_each_live(masks::within(&hashes, self.largest_hash), &units.logical_nulls(), |row| {
            if let Some(copies) = self.copies.get(&hashes[row]) {
                numbers.extend(std::iter::repeat_n(rows.numbers.value(row), *copies));
                met.insert(hashes[row]);
            }
        });
        let mut found = self.found.lock();
        found.hashes.extend(met);
        found.rows += numbers.len();
        found.rows_seen += rows.len();
        Ok(numbers)
    }

    /// The costs of reading `slices`, if their rows match as often as those so far.
    fn estimate(&self, slices: &[Slice], wanted: &Columns) -> StrategyCosts {
        let (lengths, found) = (slices.iter().map(Slice::rows), self.found.lock());
        let rate = found.rows as f64 / found.rows_seen.max(1) as f64;
        let winners = rate * lengths.clone().sum::<u64>() as f64;
        StrategyCosts::new(
            lengths,
            winners,
            [&self.units.deciding.cost, &wanted.cost, &wanted.cost],
        )
    }

    /// `wanted` includes the deciding columns.
    pub(super) async fn read(self, task: ReadTask, wanted: Columns) -> Result<RowStream> {
        let (slices, carried) = (task.slices().await?, self.given[1..].to_vec());
        let slices = if self.reads_pruned { complement(&task.blocks, &slices) } else { slices };
        let rows = if self.estimate(&slices, &wanted).two_stages_pay() {
            let (mut keys, mut numbers) =
                (task.read_slices(&self.units.deciding, slices.clone()), vec![]);
            while let Some(rows) = keys.try_next().await? {
                numbers.extend(self.matches(&rows)?);
            }
            Selection::from(numbers).read_slices(&task, &wanted, true, slices)
        } else {
            let keep =
                move |rows: NumberedRows| self.matches(&rows).and_then(|own| rows.at(own.into()));
            task.read_slices(&wanted, slices).map(move |rows| keep(rows?)).boxed()
        };
        let carry = move |rows: NumberedRows| {
            let firsts = UInt32Array::from_value(0, rows.len());
            let carried = carried.iter().map(|column| take(column, &firsts, None));
            Ok(NumberedRows { carried: carried.collect::<Result<_, _>>()?, ..rows })
        };
        Ok(rows.map(move |rows| carry(rows?)).boxed())
    }
}
