//! Leaves out the row groups that are too old for a window.
//!
//! Condition: window samples whose times are columns with statistics.
//! Cost: the recent row groups. For a single fresh sample with no filter, only some of their pages.
//! With a filter, first the newest rows until one passes.

use std::sync::Arc;

use datafusion::arrow::array::Int64Array;
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::{Expr, LogicalPlanBuilder, ident, lit};

use super::calls::{Call, Calls, Way};
use super::uniform::{self, ROWS_PER_DRAW_FOR_SKIPPING};
use crate::columns::layout::convert;
use crate::parquet::footers::{states_exact_ends, states_times_of, time_range};
use crate::sampler::places::{Coin, Tosses};
use crate::sampler::prune::window_start;
use crate::scan::blocks::Block;
use crate::scan::plan::Pick;
use crate::scan::recent::Recent;
use crate::strategy::placed::Placed;

const PATH: &str = "only the recent Parquet row groups";

/// What the footers say of one call's times.
struct Times<'a> {
    placed: &'a Placed<'a>,
    call: &'a Call,
    time: &'a Expr,
    ticks: i128,
    /// Each block, with its oldest and its latest time if they are known.
    blocks: Vec<(Block, Option<(i64, i64)>)>,
}

impl<'a> Times<'a> {
    fn new(placed: &'a Placed<'a>, call: &'a Call) -> Option<Self> {
        let (time, origin) = (call.argument("time")?, &placed.origin);
        let (column, time_type) = (&time.try_as_col()?.name, placed.type_of(time).ok()?);
        let comparable: Vec<_> = origin
            .footers
            .iter()
            .map(|footer| states_times_of(footer, column, &time_type))
            .collect();
        let range = |block: &Block| {
            time_range(origin.row_group(block).filter(|_| comparable[block.part])?, column)
        };
        let blocks = origin.stored.blocks.iter().map(|block| (*block, range(block))).collect();
        Some(Self { placed, call, time, ticks: call.spec.window?.ticks(), blocks })
    }

    /// The latest time that statistics prove some row of the sample's to have.
    fn proven_end(&self) -> Option<i64> {
        // A row with a NULL value is skipped, so its time does not end the window.
        let with_values = self.blocks.iter().filter(|(block, _)| {
            self.placed.has_no_nulls(block, self.call.value())
                && states_exact_ends(&self.placed.origin.footers[block.part])
        });
        let latest = with_values.filter_map(|(_, range)| *range).map(|(_, latest)| latest).max();
        latest.filter(|_| self.placed.filters.is_empty() && self.call.filter().is_none())
    }

    /// Each block's latest time, or the greatest number if it must be read however old it is.
    fn latest(&self) -> Vec<i64> {
        // A NULL row_id fails the query.
        let may_go = |block| {
            self.call.argument("row_id").is_none_or(|id| self.placed.has_no_nulls(block, id))
        };
        self.blocks
            .iter()
            .map(|(block, range)| {
                range.filter(|_| may_go(block)).map_or(i64::MAX, |(_, latest)| latest)
            })
            .collect()
    }

    /// For each block, whether a window that ends at `end` or later may need it.
    fn needed(&self, end: i64) -> Vec<bool> {
        self.latest().into_iter().map(|latest| latest >= window_start(end, self.ticks)).collect()
    }

    /// A few rows of the window, if statistics tell where it ends.
    fn some_rows(&self, seed: u64) -> Result<Option<LogicalPlanBuilder>> {
        let (placed, value) = (self.placed, self.call.value());
        let is_plain = value.try_as_col().is_some() && value != self.time;
        let Some(end) = self.proven_end().filter(|_| is_plain && self.call.takes_any_rows()) else {
            return Ok(None);
        };
        let needed = self.blocks.iter().zip(self.needed(end)).filter(|(_, is_needed)| *is_needed);
        let (mut inside, mut edge) = (vec![], vec![]);
        for ((block, range), _) in needed {
            let Some((oldest, _)) = range.filter(|(_, latest)| *latest <= end) else {
                return Ok(None);
            };
            let is_inside = oldest >= window_start(end, self.ticks)
                && placed.has_no_nulls(block, self.time)
                && placed.has_no_nulls(block, value);
            if is_inside { &mut inside } else { &mut edge }.push(*block);
        }
        let Some(coin) = coin_for(self.call.keep(), &inside, seed) else { return Ok(None) };
        // The blocks inside the window need no times, and so are given its end.
        let end = ScalarValue::try_from_array(
            &convert(&Int64Array::from(vec![end]), &placed.type_of(self.time)?)?,
            0,
        )?;
        let name = self.time.schema_name().to_string();
        let inside = placed
            .scan(inside, Pick::Coin(coin))?
            .project([value.clone(), lit(end).alias(&name)])?;
        let edge = placed.scan(edge, Pick::Coin(coin))?.project([value.clone(), ident(name)])?;
        inside.union(edge.build()?).map(Some)
    }

    /// A pick that finds out where the window ends, if that could rule out any block.
    fn running(&self) -> Option<Pick> {
        let latest = self.latest();
        let newest = latest.iter().copied().filter(|time| *time < i64::MAX).max()?;
        let filters: Vec<_> =
            self.placed.filters.iter().cloned().chain(self.call.conditions(self.placed)).collect();
        let recent = Recent {
            deciding: self.placed.columns(filters.iter().chain([self.time])),
            filters: self.placed.all_physical(&filters)?,
            time: self.placed.physical(self.time)?,
            ticks: self.ticks,
            latest,
        };
        self.needed(newest).contains(&false).then(|| Pick::Recent(Arc::new(recent)))
    }
}

/// A coin that leaves `size` rows in these blocks. It has too few with a chance below 10^-20, and
/// is then not used.
fn coin_for(size: usize, blocks: &[Block], seed: u64) -> Option<Coin> {
    let rows: u64 = blocks.iter().filter_map(|block| block.rows).sum();
    let chance = (size as f64 + 10.0 * (size as f64).sqrt() + 50.0) / rows as f64;
    let coin = (chance * ROWS_PER_DRAW_FOR_SKIPPING <= 1.0).then_some(Coin {
        chance,
        block_rows: 1,
        seed,
    })?;
    let mut tosses = Tosses::new(coin);
    (blocks.iter().map(|block| tosses.winners(block.places()).len()).sum::<usize>() >= size)
        .then_some(coin)
}

pub fn plan(calls: &Calls) -> Result<Option<Way>> {
    let (placed, blocks) = (calls.placed, &calls.placed.origin.stored.blocks);
    let Some(times) =
        calls.all.iter().map(|call| Times::new(placed, call)).collect::<Option<Vec<_>>>()
    else {
        return Ok(None);
    };
    if let [only] = &times[..] {
        if let Some(rows) = only.some_rows(calls.seed)? {
            return calls.over(rows, uniform::PATH);
        }
        if let Some(pick) = only.proven_end().is_none().then(|| only.running()).flatten() {
            return calls.over(placed.scan(blocks.clone(), pick)?, PATH);
        }
    }
    let Some(needed) = times
        .iter()
        .map(|times| Some(times.needed(times.proven_end()?)))
        .collect::<Option<Vec<_>>>()
    else {
        return Ok(None);
    };
    let is_needed = |(index, _): &(usize, Block)| needed.iter().any(|needed| needed[*index]);
    let recent: Vec<_> =
        blocks.iter().copied().enumerate().filter(is_needed).map(|(_, block)| block).collect();
    if recent.len() == blocks.len() {
        return Ok(None);
    }
    calls.over(placed.scan(recent, Pick::All)?, PATH)
}
