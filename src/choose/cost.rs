//! Whether choosing and then fetching costs less than one pass. Costs are in nanoseconds of one
//! core.
//!
//! A format [estimates](Cost) each read. The constants here say how far to trust those estimates.
//! `benches/files.py hard` measures the result: it times the samples that are nearest to each limit
//! against one pass, and fails if any takes 1.15 times as long.

use crate::table::Cost;

/// Two stages must be estimated at less than this share of one pass.
const MOST_FOR_TWO_STAGES: f64 = 0.9;
/// A round of probes may find too few rows, so it must promise more than that.
const MOST_FOR_PROBES: f64 = 0.85;
/// The most that a guess may cost if it is wrong, as a share of one pass.
const MOST_FOR_A_WRONG_GUESS: f64 = 1.06;
/// If probes fail, each row is still numbered and hashed, which shows where rows are cheaper than
/// this.
const LEAST_ROW_COST_FOR_PROBES: f64 = 11.0;
/// Finding one row number's draw.
pub const HASH_COST: f64 = 0.6;
/// Unnesting, sorting and aggregating one winner of a group a second time. With 10 winners for each
/// of 50,000 groups, two stages took 0.3 s longer on two cores than one pass did.
const GROUPED_WINNER_COST: f64 = 1000.0;
/// The values that an expression is taken to have, where statistics do not suggest a number.
pub const GUESSED_STRATA: f64 = 100.0;
/// The rows that a sample is taken to have, where each stratum gives its own size.
pub const GUESSED_WINNERS: f64 = 1000.0;

/// What each way to take one sample would cost.
pub struct StrategyCosts {
    /// Reading every column that the query uses.
    pub one_pass: f64,
    /// Reading the deciding columns.
    choose: f64,
    /// Reading the winners' rows, and the same if every row were to win.
    fetch: f64,
    fetch_all: f64,
    rows: f64,
}

impl StrategyCosts {
    /// For `winners` among blocks of these `lengths`. `all` has both of the other sets of columns.
    pub fn new(
        lengths: impl Iterator<Item = u64> + Clone,
        winners: f64,
        [deciding, fetched, all]: [&Cost; 3],
    ) -> Self {
        let scan = |cost: &Cost| lengths.clone().map(|rows| cost.of_all(rows)).sum();
        let (fetch, fetch_all) = fetched.of_some_and_all(lengths.clone(), winners);
        let rows = lengths.clone().sum::<u64>() as f64;
        Self { one_pass: scan(all), choose: scan(deciding), fetch, fetch_all, rows }
    }

    pub fn two_stages_pay(&self) -> bool {
        self.choose + self.fetch < MOST_FOR_TWO_STAGES * self.one_pass
    }

    /// The same for an aggregate with `GROUP BY`, which has this many `winners` in all.
    pub fn two_stages_pay_for_groups(&self, winners: f64) -> bool {
        let extra = HASH_COST * self.rows + GROUPED_WINNER_COST * winners;
        self.choose + self.fetch + extra < MOST_FOR_TWO_STAGES * self.one_pass
    }

    /// Whether two stages would gain much if few rows win, and lose little if all do.
    pub fn is_safe_bet(&self) -> bool {
        self.choose < self.one_pass / 2.0
            && self.choose + self.fetch_all < MOST_FOR_A_WRONG_GUESS * self.one_pass
    }

    fn without_probes(&self) -> f64 {
        self.one_pass.min(self.choose + self.fetch)
    }

    /// The most that a round of probes may cost and still be worthwhile.
    pub fn most_for_a_round(&self) -> f64 {
        MOST_FOR_PROBES * (self.without_probes() - self.fetch)
    }

    /// What may be spent on probes that turn out not to be enough.
    pub fn spare_for_probes(&self) -> f64 {
        (MOST_FOR_A_WRONG_GUESS * self.one_pass - self.without_probes()).min(self.choose / 2.0)
    }

    /// Whether to try probes, whose `reads` would cost this much if all goes well.
    pub fn probes_may_pay(&self, reads: f64) -> bool {
        self.one_pass >= LEAST_ROW_COST_FOR_PROBES * self.rows
            && reads + HASH_COST * self.rows < self.most_for_a_round()
    }
}
