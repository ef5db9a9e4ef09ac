//! Chooses the rows of lowest priority, for uniform and weighted samples, from as little data as it
//! can.
//!
//! The search changes course by what it sees. A pilot sample of a few blocks tells how many rows
//! pass the filters and what they weigh. Rounds of [probes](super::probe) follow while they cost
//! less than a scan. After that it scans the deciding columns, or gives every row to the plan above
//! if that is cheaper.

use std::sync::Arc;

use datafusion::common::Result;
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;

use super::cost::StrategyCosts;
use super::leaders::Leaders;
use super::probe::{ProbeThreshold, Round};
use super::ranking::Ranking;
use crate::sampler::basket::Item;
use crate::table::read_task::{ReadTask, TableReader};
use crate::table::rows::{NumberedRows, RowStream};
use crate::table::{Columns, ROWS_PER_PICK, RowExpr, Slice, Table, indices_in};

/// The pilot sample is the first rows of this many blocks.
const PILOT_BLOCKS: usize = 8;
const PILOT_ROWS: u64 = 1024;
/// A rate that was seen in this many rows is trusted.
const ENOUGH_HITS: usize = 6;
const MAX_ROUNDS: usize = 4;

/// A search for the winners of some rankings, among the rows that pass the `filters`.
#[derive(Clone, Debug)]
pub struct Search {
    /// The columns that the filters and the rankings need.
    pub deciding: Columns,
    pub filters: Vec<RowExpr>,
    pub rankings: Vec<Ranking>,
}

/// How a search went.
#[derive(Clone, Copy, Debug, Default)]
pub struct SearchReport {
    pub found_by: &'static str,
    pub probed_rows: usize,
    pub scanned_rows: usize,
}

/// For each ranking.
type AllLeaders = Arc<[Mutex<Leaders>]>;

enum Outcome {
    Found(AllLeaders),
    GoOn,
    /// A row is bad, statistics are false, or too many rows tie. The plan above then reads every
    /// row, and reports a bad one in its own words.
    GiveUp,
}

/// How many rows to aim for, so that a round finds fewer than `keep` only about once in 500 times.
fn with_margin(keep: usize) -> f64 {
    keep as f64 + 3.0 * (keep as f64).sqrt() + 4.0
}

/// How much lower than it seemed a rate may be, after this many hits.
fn doubt(hits: usize) -> f64 {
    1.0 + 2.0 / (hits as f64 + 1.0).sqrt()
}

impl Search {
    /// `None` unless it could beat one pass. `output` has the columns that the query needs of the
    /// winners.
    pub fn new(
        table: &Table,
        filters: Vec<RowExpr>,
        rankings: Vec<Ranking>,
        output: &[usize],
    ) -> Option<Self> {
        let exprs = filters.iter().chain(rankings.iter().flat_map(Ranking::expressions));
        let search = Self { deciding: table.columns(indices_in(exprs)), filters, rankings };
        let wanted = table.columns([output, &search.deciding.indices].concat());
        let estimate = search.estimate(table.block_lengths(), &wanted);
        let (probes, _) =
            search.deciding.cost.of_some_and_all(table.block_lengths(), 2.0 * search.keep());
        let may_pay =
            estimate.two_stages_pay() || search.can_probe() && estimate.probes_may_pay(probes);
        may_pay.then_some(search)
    }

    fn keep(&self) -> f64 {
        self.rankings.iter().map(|ranking| ranking.keep as f64).sum()
    }

    fn can_probe(&self) -> bool {
        self.rankings.iter().all(|Ranking { weight, row_id, heaviest, .. }| {
            row_id.is_none() && (weight.is_none() || heaviest.iter().any(|most| most.is_finite()))
        })
    }

    fn estimate(
        &self,
        lengths: impl Iterator<Item = u64> + Clone,
        wanted: &Columns,
    ) -> StrategyCosts {
        StrategyCosts::new(lengths, self.keep(), [&self.deciding.cost, &wanted.cost, &wanted.cost])
    }

    /// Gives the winners' ascending, distinct row numbers, or `None` if the plan above must see
    /// every row.
    pub async fn run(
        self: Arc<Self>,
        reader: Arc<TableReader>,
        tasks: Vec<ReadTask>,
        wanted: &Columns,
    ) -> Result<(Option<Vec<u64>>, SearchReport)> {
        let prune =
            |task: ReadTask| async move { task.slices().await.map(|slices| (task, slices)) };
        let mut area = reader.for_each(tasks, prune).await?;
        area.retain(|(_, slices)| !slices.is_empty());
        let mut running = Running { search: self, reader, area, report: SearchReport::default() };
        let estimate = running.search.estimate(running.slices().map(Slice::rows), wanted);
        let (mut step, mut found_by) = (running.probe(&estimate).await?, "probes");
        if matches!(step, Outcome::GoOn) && estimate.two_stages_pay() {
            (step, found_by) = (running.read(None).await?, "a scan of the deciding columns");
        }
        running.reader.check_unchanged().await?;
        let Outcome::Found(leaders) = step else {
            return Ok((None, SearchReport { found_by: "a full scan", ..running.report }));
        };
        let mut numbers = vec![];
        for leaders in leaders.iter() {
            numbers.extend(leaders.lock().items().iter().map(|item| item.number));
        }
        numbers.sort_unstable();
        numbers.dedup();
        Ok((Some(numbers), SearchReport { found_by, ..running.report }))
    }

    /// Returns false if the search cannot go on. `probed` is the table, if some rows go unread by
    /// their blocks' stated weights, which one heavier row proves false.
    fn offer(
        &self,
        leaders: &AllLeaders,
        rows: NumberedRows,
        probed: Option<&Table>,
    ) -> Result<bool> {
        let rows = rows.passing(&self.filters)?;
        let numbers = rows.numbers.values();
        for (ranking, leaders) in self.rankings.iter().zip(leaders.iter()) {
            let (candidates, bound) = (ranking.candidates(&rows)?, leaders.lock().bound());
            let is_sound =
                probed.is_none_or(|table| ranking.is_as_stated(&candidates, numbers, table));
            let (within, costs) = (candidates.within(bound)?, ranking.costs(&rows)?);
            let items = within.iter().map(|own| {
                let row = own.row as usize;
                Item {
                    key: own.key,
                    number: numbers[row],
                    cost: costs.as_ref().map_or(0.0, |all| all[row]),
                }
            });
            if !leaders.lock().extend(items) || !is_sound {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

/// The next round to try, and whether it is nearly sure to be the last.
struct Guess {
    round: Round,
    is_trusted: bool,
}

struct Running {
    search: Arc<Search>,
    reader: Arc<TableReader>,
    /// What pruning has left.
    area: Vec<(ReadTask, Vec<Slice>)>,
    report: SearchReport,
}

impl Running {
    fn slices(&self) -> impl Iterator<Item = &Slice> + Clone {
        self.area.iter().flat_map(|(_, slices)| slices)
    }

    fn cost_of(&self, round: &Round) -> f64 {
        let (Search { rankings, deciding, .. }, table) = (&*self.search, &self.reader.table);
        let cost =
            |own: &Slice| round.cost(rankings, &deciding.cost, own, table.position_of(&own.block));
        self.slices().map(cost).sum()
    }

    /// The first rows of a few slices, spread over the table. They are the cheapest to reach.
    async fn pilot(&mut self, budget: f64) -> Result<Vec<NumberedRows>> {
        let all =
            self.area.iter().flat_map(|(task, own)| own.iter().map(move |slice| (task, slice)));
        let (all, deciding): (Vec<_>, _) = (all.collect(), &self.search.deciding);
        let (count, mut spent, mut reads) = (PILOT_BLOCKS.min(all.len()), 0.0, vec![]);
        for index in 0..count {
            let (task, slice) = all[(2 * index + 1) * all.len() / (2 * count)];
            let rows = PILOT_ROWS.min(slice.rows() / ROWS_PER_PICK).max(1);
            spent += deciding.cost.of_head(slice.rows(), rows);
            if spent <= budget {
                reads.push(
                    task.read_rows(deciding, slice.numbers.clone().take(rows as usize).collect()),
                );
            }
        }
        let rows = self.reader.for_each(reads, RowStream::try_collect::<Vec<_>>).await?.concat();
        self.report.probed_rows += rows.iter().map(NumberedRows::len).sum::<usize>();
        Ok(rows)
    }

    /// `None` if some ranking seems to have too few rows for probes to find enough, or if the rows
    /// prove statistics false.
    fn guess_from(&self, pilot: Vec<NumberedRows>) -> Result<Option<Guess>> {
        let seen: usize = pilot.iter().map(NumberedRows::len).sum();
        let scale = self.slices().map(Slice::rows).sum::<u64>() as f64 / seen.max(1) as f64;
        let passing = pilot.into_iter().map(|rows| rows.passing(&self.search.filters));
        let passing = passing.collect::<Result<Vec<_>>>()?;
        let mut guess = Guess { round: Round(vec![]), is_trusted: true };
        for ranking in &self.search.rankings {
            let (mut weights, mut blocks_with_hits, mut weighted_cost) = (vec![], 0, 0.0);
            for rows in &passing {
                let own = ranking.candidates(rows)?;
                if !ranking.is_as_stated(&own, rows.numbers.values(), &self.reader.table) {
                    return Ok(None);
                }
                let costs = ranking.costs(rows)?;
                for row in (0..own.len()).filter(|row| own.is_live(*row)) {
                    let weight = own.weights.as_ref().map_or(1.0, |all| all.values[row]);
                    weighted_cost += costs.as_ref().map_or(0.0, |all| weight * all[row]);
                    weights.push(weight);
                }
                blocks_with_hits += usize::from(own.live_count() > 0);
            }
            let hits = weights.len();
            let keep = match ranking.budget.as_ref().filter(|_| weighted_cost > 0.0) {
                Some((budget, _)) => {
                    (budget * weights.iter().sum::<f64>() / weighted_cost + 1.0) as usize
                }
                None => ranking.keep,
            };
            // Rows that pass in only some of the blocks say little about the others.
            guess.is_trusted &= hits >= ENOUGH_HITS && 2 * blocks_with_hits > passing.len();
            if hits == 0 {
                let finite = ranking.heaviest.iter().copied().filter(|weight| weight.is_finite());
                weights.push(finite.reduce(f64::max).unwrap_or(1.0));
            }
            let few: Vec<_> =
                weights.iter().copied().step_by(weights.len().div_ceil(512)).collect();
            let scale = scale * weights.len() as f64 / few.len() as f64 / doubt(hits);
            match ProbeThreshold::expecting(with_margin(keep), &few, scale) {
                Some(threshold) => guess.round.0.push(threshold),
                None => return Ok(None),
            }
        }
        Ok(Some(guess))
    }

    async fn probe(&mut self, estimate: &StrategyCosts) -> Result<Outcome> {
        let (mut spare, most) = (estimate.spare_for_probes(), estimate.most_for_a_round());
        let pilot = if self.search.can_probe() { self.pilot(spare / 2.0).await? } else { vec![] };
        if pilot.is_empty() {
            return Ok(Outcome::GoOn);
        }
        let Ok(guess) = self.guess_from(pilot) else { return Ok(Outcome::GiveUp) };
        let Some(mut guess) = guess else { return Ok(Outcome::GoOn) };
        for _ in 0..MAX_ROUNDS {
            let mut cost = self.cost_of(&guess.round);
            let allowed = if guess.is_trusted { most } else { spare.min(most) };
            // A smaller round that is not enough still tells the true rate.
            for _ in 0..6 {
                if cost > allowed && !guess.is_trusted {
                    guess.round.0.iter_mut().for_each(|own| *own = own.times(0.5));
                    cost = self.cost_of(&guess.round);
                }
            }
            if cost > allowed {
                break;
            }
            spare -= cost;
            match self.read(Some(guess.round.clone())).await? {
                Outcome::Found(leaders) if !self.is_final(&mut guess, &leaders) => {}
                step => return Ok(step),
            }
        }
        Ok(Outcome::GoOn)
    }

    /// Invariant: every row within a ranking's threshold has been read. So if enough are within it,
    /// no row that was not read can win. Otherwise this raises the thresholds for the next round.
    fn is_final(&self, guess: &mut Guess, leaders: &AllLeaders) -> bool {
        let (mut is_final, rankings) = (true, self.search.rankings.iter());
        guess.is_trusted = true;
        for ((ranking, threshold), leaders) in rankings.zip(&mut guess.round.0).zip(leaders.iter())
        {
            if let (hits, Some(keep)) = leaders.lock().progress(ranking, threshold.key(ranking)) {
                is_final = false;
                guess.is_trusted &= hits >= ENOUGH_HITS;
                *threshold = threshold.times(with_margin(keep) * doubt(hits) / (hits as f64 + 1.0));
            }
        }
        is_final
    }

    /// Ranks the rows that a round names, or else every row.
    async fn read(&mut self, round: Option<Round>) -> Result<Outcome> {
        let leaders: AllLeaders =
            self.search.rankings.iter().map(|own| Leaders::of(own).into()).collect();
        let read = |(task, slices): (ReadTask, Vec<Slice>)| {
            let (search, leaders, round) =
                (Arc::clone(&self.search), Arc::clone(&leaders), round.clone());
            async move {
                let (table, mut probes, mut whole) = (&*task.reader.table, vec![], vec![]);
                for slice in slices {
                    let block = table.position_of(&slice.block);
                    match round
                        .as_ref()
                        .and_then(|round| round.rows(&search.rankings, &slice, block))
                    {
                        Some(more) => probes.extend(more),
                        None => whole.push(slice),
                    }
                }
                let counts = (probes.len(), whole.iter().map(Slice::rows).sum::<u64>() as usize);
                let probes = task.read_rows(&search.deciding, probes);
                let mut rows = probes.chain(task.read_slices(&search.deciding, whole));
                while let Some(rows) = rows.try_next().await? {
                    if !search
                        .offer(&leaders, rows, round.is_some().then_some(table))
                        .unwrap_or(false)
                    {
                        return Ok(None);
                    }
                }
                Ok(Some(counts))
            }
        };
        let counts = self.reader.for_each(self.area.clone(), read).await?;
        for (probed, scanned) in counts.iter().flatten() {
            self.report.probed_rows += probed;
            self.report.scanned_rows += scanned;
        }
        Ok(if counts.contains(&None) { Outcome::GiveUp } else { Outcome::Found(leaders) })
    }
}
