//! Finds the places that win uniform and weighted draws, from as little data as it can.
//!
//! It changes course by what it sees. A glance at a few blocks tells how many rows pass the filters
//! and what they weigh. Rounds of probes follow while they cost less than a scan. After that it
//! scans the deciding columns, or leaves the whole table to the plan above if that is cheaper.

use std::sync::Arc;

use datafusion::common::Result;
use futures::{StreamExt, TryStreamExt};

use super::blocks::{Columns, RowExpr, Slice, Stored};
use super::contest::{Contest, Standings};
use super::probe::{HASH_COST, Round, Threshold};
use super::rows::{PlacedRows, RowStream};
use super::stretch::{Reader, Stretch};
use crate::parquet::cost::ROWS_PER_PICK;

/// How many blocks the glance is at, and how many of the first rows of each.
const GLANCED_BLOCKS: usize = 8;
const GLANCED_ROWS: u64 = 1024;
/// A rate that was seen in this many rows is trusted.
const ENOUGH_HITS: usize = 6;
const MAX_ROUNDS: usize = 4;
/// The most that a search may take in all, as a share of reading every column that the query uses.
const WORST_CASE: f64 = 1.06;
/// A way is taken only if it is expected to cost at most this share of the next best.
const WORTHWHILE: f64 = 0.85;
/// If probes fail, each row is still numbered and hashed, which shows where rows are this cheap.
const LEAST_ROW_COST_FOR_A_TRY: f64 = 11.0;

#[derive(Clone, Debug)]
pub struct Search {
    /// The columns that the filters and the contests need.
    pub deciding: Columns,
    pub filters: Vec<RowExpr>,
    pub contests: Vec<Contest>,
}

#[derive(Clone, Debug, Default)]
pub struct Outcome {
    /// Ascending and distinct. `None` if the plan above must see every row.
    pub places: Option<Vec<u64>>,
    /// How they were found, for `EXPLAIN ANALYZE`.
    pub course: &'static str,
    pub probed_rows: usize,
    pub scanned_rows: usize,
}

/// What the ways to finish would cost.
struct Costs {
    /// Reading every column that the query uses.
    one_pass: f64,
    /// Reading just the deciding columns.
    scan: f64,
    /// Reading the winners' rows.
    fetch: f64,
}

impl Costs {
    fn without_probes(&self) -> f64 {
        self.one_pass.min(self.scan + self.fetch)
    }

    fn scan_pays(&self) -> bool {
        self.scan + self.fetch < WORTHWHILE * self.one_pass
    }

    /// The most that a round may cost and still be worthwhile.
    fn most_for_a_round(&self) -> f64 {
        WORTHWHILE * (self.without_probes() - self.fetch)
    }
}

/// Enough more than `keep` that too few are found about once in 500 times.
fn with_margin(keep: usize) -> f64 {
    keep as f64 + 3.0 * (keep as f64).sqrt() + 4.0
}

/// How much lower than it seemed a rate may be, after this many hits.
fn doubt(hits: usize) -> f64 {
    1.0 + 2.0 / (hits as f64 + 1.0).sqrt()
}

impl Search {
    fn keep(&self) -> f64 {
        self.contests.iter().map(|contest| contest.keep as f64).sum()
    }

    fn can_probe(&self) -> bool {
        let is_bounded = |contest: &Contest| {
            contest.weight.is_none() || contest.heaviest.iter().any(|weight| weight.is_finite())
        };
        self.contests.iter().all(|contest| contest.row_id.is_none() && is_bounded(contest))
    }

    fn costs(&self, rows: impl Iterator<Item = u64> + Clone, wanted: &Columns) -> Costs {
        let (fetch, one_pass) = wanted.cost.of_some_and_all(rows.clone(), self.keep());
        Costs { one_pass, fetch, scan: rows.map(|rows| self.deciding.cost.of_all(rows)).sum() }
    }

    /// Whether it can beat one pass over blocks of these sizes, if all goes well.
    pub fn may_pay(&self, rows: impl Iterator<Item = u64> + Clone, wanted: &Columns) -> bool {
        let costs = self.costs(rows.clone(), wanted);
        let all = rows.clone().sum::<u64>() as f64;
        let probes =
            self.deciding.cost.of_some_and_all(rows, 2.0 * self.keep()).0 + HASH_COST * all;
        let can_lose_little = costs.one_pass >= LEAST_ROW_COST_FOR_A_TRY * all;
        costs.scan_pays()
            || can_lose_little && self.can_probe() && probes < costs.most_for_a_round()
    }

    pub async fn run(
        self: Arc<Self>,
        reader: Arc<Reader>,
        stretches: Vec<Stretch>,
        wanted: Columns,
    ) -> Result<Outcome> {
        let prune = |stretch: Stretch| async move {
            stretch.slices().await.map(|slices| (stretch, slices))
        };
        let mut area = reader.for_each(stretches, prune).await?;
        area.retain(|(_, slices)| !slices.is_empty());
        let mut running = Running { search: self, reader, area, outcome: Outcome::default() };
        let costs = running.search.costs(running.slices().map(Slice::rows), &wanted);
        let mut step =
            if running.search.can_probe() { running.probe(&costs).await? } else { Step::GoOn };
        let mut course = "probes";
        if matches!(step, Step::GoOn) && costs.scan_pays() {
            course = "a scan of the deciding columns";
            step = running.read(None).await?.map_or(Step::GiveUp, Step::Found);
        }
        running.reader.check_unchanged().await?;
        running.outcome.course = "a full scan";
        if let Step::Found(winners) = step {
            running.outcome.course = course;
            let mut places: Vec<u64> =
                winners.into_iter().flatten().map(|(_, place)| place).collect();
            places.sort_unstable();
            places.dedup();
            running.outcome.places = Some(places);
        }
        Ok(running.outcome)
    }

    /// Probes pass over rows by their blocks' stated weights, which one heavier row proves false.
    fn may_probe_on(&self, rows: &PlacedRows, stored: &Stored) -> Result<bool> {
        self.contests.iter().try_fold(true, |all, contest| {
            Ok(all && contest.is_within_stated_weights(rows, stored)?)
        })
    }

    /// Returns false if the search cannot go on. `probed` is the table, if some rows go unread.
    fn offer(
        &self,
        standings: &[Standings],
        rows: PlacedRows,
        probed: Option<&Stored>,
    ) -> Result<bool> {
        let rows = rows.passing(&self.filters)?;
        let is_sound = probed.map_or(Ok(true), |stored| self.may_probe_on(&rows, stored))?;
        self.contests.iter().zip(standings).try_fold(is_sound, |all, (contest, standings)| {
            Ok(all && standings.offer(contest, &rows)?)
        })
    }
}

/// For each contest, its winners' keys and places.
type Winners = Vec<Vec<(u64, u64)>>;

enum Step {
    Found(Winners),
    GoOn,
    /// A row is bad, a footer is false, or too many rows tie. The plan above then reads every row,
    /// and reports a bad one in its own words.
    GiveUp,
}

/// The next round to try, and whether it is nearly sure to be the last.
struct Guess {
    round: Round,
    is_trusted: bool,
}

struct Running {
    search: Arc<Search>,
    reader: Arc<Reader>,
    /// What pruning has left.
    area: Vec<(Stretch, Vec<Slice>)>,
    outcome: Outcome,
}

impl Running {
    fn slices(&self) -> impl Iterator<Item = &Slice> + Clone {
        self.area.iter().flat_map(|(_, slices)| slices)
    }

    fn cost_of(&self, round: &Round) -> f64 {
        let (Search { contests, deciding, .. }, stored) = (&*self.search, &self.reader.stored);
        self.slices()
            .map(|slice| round.cost(contests, &deciding.cost, slice, stored.index_of(&slice.block)))
            .sum()
    }

    /// The first rows of a few slices, spread over the table. They are the cheapest to reach.
    async fn glance(&mut self, budget: f64) -> Result<Vec<PlacedRows>> {
        let all: Vec<_> = self
            .area
            .iter()
            .flat_map(|(stretch, slices)| slices.iter().map(move |slice| (stretch, slice)))
            .collect();
        let (count, mut spent, mut reads) = (GLANCED_BLOCKS.min(all.len()), 0.0, vec![]);
        for index in 0..count {
            let (stretch, slice) = all[(2 * index + 1) * all.len() / (2 * count)];
            let rows = GLANCED_ROWS.min(slice.rows() / ROWS_PER_PICK).max(1);
            spent += self.search.deciding.cost.of_head(slice.rows(), rows);
            if spent <= budget {
                reads.push(stretch.read_places(
                    &self.search.deciding,
                    (slice.places.start..slice.places.start + rows).collect(),
                ));
            }
        }
        let rows = self.reader.for_each(reads, RowStream::try_collect::<Vec<_>>).await?.concat();
        self.outcome.probed_rows += rows.iter().map(PlacedRows::len).sum::<usize>();
        Ok(rows)
    }

    /// `None` if some contest seems to have too few rows for probes to find enough, or if the rows
    /// prove a footer false.
    fn guess_from(&self, glanced: Vec<PlacedRows>) -> Result<Option<Guess>> {
        let seen: usize = glanced.iter().map(PlacedRows::len).sum();
        let scale = self.slices().map(Slice::rows).sum::<u64>() as f64 / seen.max(1) as f64;
        let passing = glanced
            .into_iter()
            .map(|rows| rows.passing(&self.search.filters))
            .collect::<Result<Vec<_>>>()?;
        for rows in &passing {
            if !self.search.may_probe_on(rows, &self.reader.stored)? {
                return Ok(None);
            }
        }
        let mut guess = Guess { round: Round(vec![]), is_trusted: true };
        for contest in &self.search.contests {
            let (mut weights, mut blocks_with_hits) = (vec![], 0);
            for rows in &passing {
                let entrants = contest.entrants(rows)?;
                let live = (0..entrants.len()).filter(|row| entrants.is_live(*row));
                weights.extend(live.map(|row| {
                    entrants.weights.as_ref().map_or(1.0, |weights| weights.values[row])
                }));
                blocks_with_hits += usize::from(entrants.live_count() > 0);
            }
            let hits = weights.len();
            // Rows that pass in only some of the blocks say little about the others.
            guess.is_trusted &= hits >= ENOUGH_HITS && 2 * blocks_with_hits > passing.len();
            if hits == 0 {
                let finite = contest.heaviest.iter().copied().filter(|weight| weight.is_finite());
                weights.push(finite.reduce(f64::max).unwrap_or(1.0));
            }
            let few: Vec<_> =
                weights.iter().copied().step_by(weights.len().div_ceil(512)).collect();
            let scale = scale * weights.len() as f64 / few.len() as f64 / doubt(hits);
            let Some(threshold) = Threshold::expecting(with_margin(contest.keep), &few, scale)
            else {
                return Ok(None);
            };
            guess.round.0.push(threshold);
        }
        Ok(Some(guess))
    }

    async fn probe(&mut self, costs: &Costs) -> Result<Step> {
        // What may be spent on rounds that turn out not to be enough.
        let mut spare =
            (WORST_CASE * costs.one_pass - costs.without_probes()).min(costs.scan / 2.0);
        let glanced = self.glance(spare / 2.0).await?;
        if glanced.is_empty() {
            return Ok(Step::GoOn);
        }
        let Ok(guess) = self.guess_from(glanced) else { return Ok(Step::GiveUp) };
        let Some(mut guess) = guess else { return Ok(Step::GoOn) };
        for _ in 0..MAX_ROUNDS {
            let mut cost = self.cost_of(&guess.round);
            if cost > costs.most_for_a_round() && guess.is_trusted {
                break;
            }
            // A smaller round that is not enough still tells the true rate.
            let allowed = if guess.is_trusted { cost } else { spare.min(costs.most_for_a_round()) };
            for _ in 0..6 {
                if cost > allowed {
                    guess
                        .round
                        .0
                        .iter_mut()
                        .for_each(|threshold| *threshold = threshold.times(0.5));
                    cost = self.cost_of(&guess.round);
                }
            }
            if cost > allowed {
                break;
            }
            spare -= cost;
            let Some(winners) = self.read(Some(guess.round.clone())).await? else {
                return Ok(Step::GiveUp);
            };
            if self.is_final(&mut guess, &winners) {
                return Ok(Step::Found(winners));
            }
        }
        Ok(Step::GoOn)
    }

    /// Every row within a contest's threshold has been read. So if enough are within it, no row
    /// that was not read can win. Otherwise this raises the thresholds for the next round.
    fn is_final(&self, guess: &mut Guess, winners: &Winners) -> bool {
        let mut is_final = true;
        guess.is_trusted = true;
        for ((contest, threshold), winners) in
            self.search.contests.iter().zip(&mut guess.round.0).zip(winners)
        {
            let hits = winners.iter().filter(|(key, _)| *key <= threshold.key(contest)).count();
            if hits < contest.keep {
                is_final = false;
                guess.is_trusted &= hits >= ENOUGH_HITS;
                *threshold =
                    threshold.times(with_margin(contest.keep) * doubt(hits) / (hits as f64 + 1.0));
            }
        }
        is_final
    }

    /// Reads what a round names, or else every row. `None` if the search cannot go on.
    async fn read(&mut self, round: Option<Round>) -> Result<Option<Winners>> {
        let standings: Arc<[Standings]> = self.search.contests.iter().map(Standings::new).collect();
        let read = |(stretch, slices): (Stretch, Vec<Slice>)| {
            let (search, standings, round) =
                (Arc::clone(&self.search), Arc::clone(&standings), round.clone());
            async move {
                let (mut places, mut whole) = (vec![], vec![]);
                for slice in slices {
                    let block = stretch.reader.stored.index_of(&slice.block);
                    match round
                        .as_ref()
                        .and_then(|round| round.places(&search.contests, &slice, block))
                    {
                        Some(more) => places.extend(more),
                        None => whole.push(slice),
                    }
                }
                let counts = (places.len(), whole.iter().map(Slice::rows).sum::<u64>() as usize);
                let mut rows = stretch
                    .read_places(&search.deciding, places)
                    .chain(stretch.read_slices(&search.deciding, whole));
                let probed = round.is_some().then_some(&*stretch.reader.stored);
                while let Some(rows) = rows.try_next().await? {
                    if !search.offer(&standings, rows, probed).unwrap_or(false) {
                        return Ok(None);
                    }
                }
                Ok(Some(counts))
            }
        };
        let counts = self.reader.for_each(self.area.clone(), read).await?;
        for (probed, scanned) in counts.iter().flatten() {
            self.outcome.probed_rows += probed;
            self.outcome.scanned_rows += scanned;
        }
        Ok(counts
            .iter()
            .all(Option::is_some)
            .then(|| standings.iter().map(Standings::winners).collect()))
    }
}
