//! Leaves out the blocks that are too old for a window.
//!
//! Condition: window samples whose times are columns with statistics.
//! Cost: the recent blocks. For a single fresh sample with no filter, only some of their pages.
//! With a filter, first the newest rows until one passes.

use std::sync::Arc;

use datafusion::arrow::array::Int64Array;
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::{Expr, LogicalPlanBuilder, ident, lit};

use super::calls::{AggregatePlan, Call, ungrouped};
use crate::choose::Chooser;
use crate::choose::recent::Recent;
use crate::columns::layout::convert;
use crate::sampler::prune::window_start;
use crate::sampler::row_numbers::{Coin, Tosses};
use crate::strategy::source::NumberedSource;
use crate::strategy::two_stages::BY_COUNT;
use crate::table::{Block, TimeRange};

const NAME: &str = "only the recent Parquet row groups";

/// What statistics say of one call's times.
struct Times<'a> {
    source: &'a NumberedSource<'a>,
    call: &'a Call,
    time: &'a Expr,
    ticks: i128,
    /// For each block.
    ranges: Vec<Option<TimeRange>>,
}

impl<'a> Times<'a> {
    fn new(source: &'a NumberedSource<'a>, call: &'a Call) -> Option<Self> {
        let (time, table) = (call.argument("time")?, &source.table);
        let (column, time_type) = (&time.try_as_col()?.name, source.type_of(time).ok()?);
        let ranges =
            table.fragments().flat_map(|own| table.format.time_ranges(own, column, &time_type));
        Some(Self {
            source,
            call,
            time,
            ticks: call.spec.window?.ticks(),
            ranges: ranges.collect(),
        })
    }

    fn blocks(&self) -> impl Iterator<Item = (&Block, Option<TimeRange>)> {
        self.source.table.blocks.iter().zip(self.ranges.iter().copied())
    }

    /// The latest time that statistics prove some row of the sample's to have.
    fn proven_end(&self) -> Option<i64> {
        // A row with a NULL value is skipped, so its time does not end the window.
        let with_values =
            self.blocks().filter(|(block, _)| self.source.has_no_nulls(block, self.call.value()));
        let exact = with_values.filter_map(|(_, range)| range).filter(|range| range.is_exact);
        let is_unfiltered = self.source.filters.is_empty() && self.call.filter().is_none();
        exact.map(|range| range.latest).max().filter(|_| is_unfiltered)
    }

    /// Each block's latest time, or the greatest number if it must be read however old it is.
    fn latest(&self) -> Vec<i64> {
        // A NULL `row_id` fails the query.
        let may_go = |block| {
            self.call.argument("row_id").is_none_or(|id| self.source.has_no_nulls(block, id))
        };
        let ranges = self.blocks().map(|(block, range)| range.filter(|_| may_go(block)));
        ranges.map(|range| range.map_or(i64::MAX, |range| range.latest)).collect()
    }

    /// For each block, whether a window that ends at `end` or later may need it.
    fn needed(&self, end: i64) -> Vec<bool> {
        self.latest().into_iter().map(|latest| latest >= window_start(end, self.ticks)).collect()
    }

    /// A coin that leaves enough rows in these blocks, if tossing it pays. It leaves too few with a
    /// chance below 10^-20, and is then not used.
    fn coin_for(&self, blocks: &[Block]) -> Option<Coin> {
        let (size, rows) = (self.call.keep() as f64, blocks.iter().filter_map(|block| block.rows));
        let chance = (size + 10.0 * size.sqrt() + 50.0) / rows.sum::<u64>() as f64;
        let winners = chance * self.source.table.rows()? as f64;
        let pays =
            self.source.estimate(&[], &[self.call.value().clone()], winners).two_stages_pay();
        let coin = (chance < 1.0 && pays).then_some(Coin {
            chance,
            block_rows: 1,
            seed: self.call.seed,
        })?;
        let mut tosses = Tosses::new(coin);
        let winners: usize = blocks.iter().map(|block| tosses.winners(block.numbers()).len()).sum();
        (winners >= self.call.keep()).then_some(coin)
    }

    /// A few rows of the window, if statistics tell where it ends.
    fn some_rows(&self) -> Result<Option<LogicalPlanBuilder>> {
        let (source, value) = (self.source, self.call.value());
        let is_plain =
            value.try_as_col().is_some() && value != self.time && self.call.takes_any_rows();
        let Some(end) = self.proven_end().filter(|_| is_plain) else { return Ok(None) };
        let (mut inside, mut edge) = (vec![], vec![]);
        for ((block, range), _) in
            self.blocks().zip(self.needed(end)).filter(|(_, is_needed)| *is_needed)
        {
            let Some(range) = range.filter(|range| range.latest <= end) else { return Ok(None) };
            let is_inside = range.oldest >= window_start(end, self.ticks)
                && source.has_no_nulls(block, self.time)
                && source.has_no_nulls(block, value);
            if is_inside { &mut inside } else { &mut edge }.push(*block);
        }
        let Some(coin) = self.coin_for(&inside) else { return Ok(None) };
        // The blocks inside the window need no times, and so are given its end.
        let end = convert(&Int64Array::from(vec![end]), &source.type_of(self.time)?)?;
        let (end, name) =
            (ScalarValue::try_from_array(&end, 0)?, self.time.schema_name().to_string());
        let inside = source
            .scan(&inside, Chooser::Coin(coin))?
            .project([value.clone(), lit(end).alias(&name)])?;
        let edge =
            source.scan(&edge, Chooser::Coin(coin))?.project([value.clone(), ident(name)])?;
        inside.union(edge.build()?).map(Some)
    }

    /// A chooser that finds out where the window ends, if that could rule out any block.
    fn recent(&self) -> Option<Chooser> {
        let (source, latest) = (self.source, self.latest());
        let newest = latest.iter().copied().filter(|time| *time < i64::MAX).max()?;
        let filters = [source.filters.clone(), self.call.conditions(source)].concat();
        let recent = Recent {
            deciding: source.columns(filters.iter().chain([self.time])),
            filters: source.all_physical(&filters)?,
            time: source.physical(self.time)?,
            ticks: self.ticks,
            latest,
        };
        self.needed(newest).contains(&false).then(|| Chooser::Recent(Arc::new(recent)))
    }
}

pub fn plan(source: &NumberedSource, calls: &[Call]) -> Result<Option<AggregatePlan>> {
    let (blocks, over) = (&source.table.blocks, |rows, name| {
        ungrouped(rows, calls.iter().map(Call::as_written), name)
    });
    let times: Option<Vec<_>> = calls.iter().map(|call| Times::new(source, call)).collect();
    let Some(times) = times else { return Ok(None) };
    if let [only] = &times[..] {
        if let Some(rows) = only.some_rows()? {
            return over(rows, BY_COUNT);
        }
        if let (None, Some(chooser)) = (only.proven_end(), only.recent()) {
            return over(source.scan(blocks, chooser)?, NAME);
        }
    }
    let needed: Option<Vec<_>> =
        times.iter().map(|own| Some(own.needed(own.proven_end()?))).collect();
    let Some(needed) = needed else { return Ok(None) };
    let is_needed = |index: &usize| needed.iter().any(|needed| needed[*index]);
    let recent: Vec<_> = (0..blocks.len()).filter(is_needed).map(|index| blocks[index]).collect();
    if recent.len() == blocks.len() {
        Ok(None)
    } else {
        over(source.scan(&recent, Chooser::All)?, NAME)
    }
}
