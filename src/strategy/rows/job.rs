//! One sample of rows to plan.

use datafusion::catalog::Session;
use datafusion::common::{DataFusionError, Result, plan_datafusion_err, plan_err};
use datafusion::functions_window::expr_fn::first_value;
use datafusion::logical_expr::{
    Expr, ExprFunctionExt, ExprSchemable, LogicalPlan, LogicalPlanBuilder, ident, lit,
};

use super::design::design_marker;
use crate::choose::{Chooser, Uniform};
use crate::columns::layout::decoded_type;
use crate::operators::node::Plan;
use crate::options::pushdown_is_on;
use crate::sampler::row_numbers::Coin;
use crate::strategy::chosen_rows::row_number;
use crate::strategy::determinism::Determinism::{Exact, UpToRounding};
use crate::strategy::determinism::{
    asks_for_chance, determinism, is_known_to_hold_still, is_random,
};
use crate::strategy::inner::InnerPlanner;
use crate::strategy::select::{columns_at, select};
use crate::strategy::source::{NumberedSource, Numbering};
use crate::strategy::two_stages::BY_COUNT;
use crate::syntax::sample::{Method, Sample};

/// The plan of a sample's rows, and what `EXPLAIN` calls it.
pub struct RowsPlan {
    pub plan: Plan,
    pub name: &'static str,
    /// A coin to toss for the plan's rows.
    pub coin: Option<Coin>,
    /// How many rows it draws and of how many, if it draws by count.
    pub sizes: Option<[u64; 2]>,
}

impl RowsPlan {
    pub fn new(plan: Plan, name: &'static str) -> Self {
        Self { plan, name, coin: None, sizes: None }
    }
}

fn has_nonrandom_options(sample: &Sample) -> bool {
    !sample.clone().expressions_mut().any(|expr| is_random(expr))
}

/// Whether neither the source nor the options ask for chance.
pub fn is_nonrandom(sample: &Sample, source: &LogicalPlan) -> Result<bool> {
    Ok(has_nonrandom_options(sample) && !asks_for_chance(source)?)
}

/// A sample of rows, with all that its planning needs.
pub struct Job<'a> {
    pub inner: InnerPlanner,
    pub source: &'a LogicalPlan,
    pub sample: &'a Sample,
    /// The columns that the query uses. `None` is the probability, or a split's part. The design
    /// has a [marker](design_marker).
    pub columns: Vec<Option<Expr>>,
    pub seed: u64,
    /// Whether the result must be a function of the rows' numbers.
    pub needs_numbers: bool,
    pub on_cluster: bool,
    pub read_twice: bool,
    /// Whether the source is a spool, which gives the same rows at each read.
    pub is_spooled: bool,
}

impl<'a> Job<'a> {
    pub fn new(
        session: &dyn Session,
        source: &'a LogicalPlan,
        sample: &'a Sample,
        columns: &[usize],
        fresh_seed: u64,
        read_twice: bool,
    ) -> Result<Self> {
        let has_identity = sample.row_id.is_some() || sample.unit.is_some();
        let design = source.schema().fields().len() + usize::from(sample.added_column.is_some());
        let column = |(index, own): (&usize, Option<Expr>)| match sample.design_column {
            Some(_) if *index == design => Some(design_marker()),
            _ => own,
        };
        Ok(Self {
            inner: InnerPlanner::new(session)?,
            source,
            sample,
            columns: columns.iter().zip(columns_at(source, columns)).map(column).collect(),
            seed: sample.seed()?.or(sample.default_seed()).unwrap_or(fresh_seed),
            on_cluster: false,
            needs_numbers: !has_identity && (sample.seed.is_some() || read_twice),
            read_twice,
            is_spooled: false,
        })
    }

    pub fn has_nonrandom_options(&self) -> bool {
        has_nonrandom_options(self.sample)
    }

    pub fn is_nonrandom(&self) -> Result<bool> {
        is_nonrandom(self.sample, self.source)
    }

    /// Whether the source and the options are proved to be the same at each read.
    pub async fn is_deterministic(&self) -> Result<bool> {
        let is_exact = |holds_still| determinism(self.source, holds_still).map(|own| own == Exact);
        if !self.has_nonrandom_options() || !is_exact(|_| true)? {
            return Ok(false);
        }
        if is_exact(is_known_to_hold_still)? {
            return Ok(true);
        }
        // A table of another kind may be live, unless its scan is of files or of a generator.
        let source =
            NumberedSource::of(&self.inner.state, self.source, Numbering::Any, &[]).await?;
        Ok(source.is_some_and(|own| own.table.is_of_files() || own.table.rows().is_none()))
    }

    /// Whether two plans with one seed give the same rows.
    pub async fn is_repeatable(&self) -> Result<bool> {
        let source = NumberedSource::of(&self.inner.state, self.source, Numbering::Stable, &[]);
        Ok(self.is_deterministic().await? && (!self.needs_numbers || source.await?.is_some()))
    }

    /// On a cluster nothing can be kept for a second read, so each must find the same source.
    /// Tables are taken to hold still there, and sums of floats to differ too little to change a
    /// draw.
    pub fn check_deterministic(&self) -> Result<()> {
        let Sample { row_id, unit, strata, .. } = self.sample;
        let is_float = |key: &Expr| {
            key.get_type(self.source.schema()).is_ok_and(|own| decoded_type(&own).is_floating())
        };
        let least = if row_id.iter().chain(unit).chain(strata).any(is_float) {
            Exact
        } else {
            UpToRounding
        };
        if !self.has_nonrandom_options() || determinism(self.source, |_| true)? < least {
            return plan_err!(
                "{}: the query reads this sample twice, but on a cluster its source could change in between, even with row_id: by a random function, a LIMIT without ORDER BY, or an aggregate that depends on the order of its rows. Store the sample first: COPY (<the sample>) TO '<file>'",
                self.sample.clause()
            );
        }
        Ok(())
    }

    /// The source with numbered rows, if it has any. It fails if they are needed.
    pub async fn numbered(&self, afterwards: &[Expr]) -> Result<Option<NumberedSource<'_>>> {
        let numbering = if self.needs_numbers { Numbering::Stable } else { Numbering::Any };
        match NumberedSource::of(&self.inner.state, self.source, numbering, afterwards).await? {
            None if self.needs_numbers => Err(self.no_stable_order()),
            source => Ok(source),
        }
    }

    /// The same, but only where the numbers are needed or save reading.
    pub async fn numbered_if_useful(
        &self,
        afterwards: &[Expr],
    ) -> Result<Option<NumberedSource<'_>>> {
        if !self.needs_numbers && !pushdown_is_on(self.inner.state.config_options()) {
            return Ok(None);
        }
        let has_count = |own: &NumberedSource| own.table.rows().is_some() && own.filters.is_empty();
        Ok(self
            .numbered(afterwards)
            .await?
            .filter(|own| self.needs_numbers || own.skips() || has_count(own)))
    }

    /// What the query uses of each sampled row, over the table's columns.
    pub fn output_over(&self, source: &NumberedSource) -> Result<Vec<Expr>> {
        source.chain.lower_all(self.columns.iter().flatten())
    }

    /// The chooser of `size` rows by count alone, if the sample is uniform over the whole table.
    pub fn uniform(&self, source: &NumberedSource, size: usize) -> Option<Chooser> {
        let Sample { weight, row_id, strata, with_replacement, .. } = self.sample;
        let is_uniform = weight.is_none() && row_id.is_none() && strata.is_empty();
        source.by_count(size, *with_replacement, self.seed).filter(|_| is_uniform)
    }

    pub async fn strategy(&self, plan: LogicalPlan, name: &'static str) -> Result<RowsPlan> {
        Ok(RowsPlan::new(self.inner.plan(&plan).await?, name))
    }

    /// Fetches the rows of a chooser that reads nothing, each of which has this `chance`.
    pub async fn by_count(
        &self,
        source: &NumberedSource<'_>,
        chooser: Chooser,
        chance: f64,
    ) -> Result<RowsPlan> {
        let name = if source.skips() { BY_COUNT } else { "drawn row numbers" };
        let sizes = match chooser {
            Chooser::Uniform(Uniform { rows, size, .. }) => Some([rows.min(size as u64), rows]),
            _ => None,
        };
        let rows = self.select_chosen(source, source.rows(chooser, None)?, lit(chance))?;
        Ok(RowsPlan { sizes, ..self.strategy(rows, name).await? })
    }

    /// Fetches the rows whose numbers `winners` gives, with their probabilities if it has those
    /// too.
    pub async fn fetch_listed(
        &self,
        source: &NumberedSource<'_>,
        winners: Plan,
        name: &'static str,
    ) -> Result<RowsPlan> {
        let probability =
            winners.schema().fields().get(1).map_or(lit(1.0), |own| ident(own.name()));
        let rows = source.rows(Chooser::Listed, Some(winners))?;
        self.strategy(self.select_chosen(source, rows, probability)?, name).await
    }

    /// The query's columns of the chosen `rows`. A row that was chosen several times keeps the
    /// random values of its first copy, since it is one row of the source.
    fn select_chosen(
        &self,
        source: &NumberedSource,
        rows: LogicalPlan,
        probability: Expr,
    ) -> Result<LogicalPlan> {
        let (mut columns, mut firsts) = (self.columns.clone(), vec![]);
        for column in columns.iter_mut().flatten().filter(|_| self.sample.with_replacement) {
            if source.chain.lower(column.clone())?.is_volatile() {
                let name = format!("__sample_first_{}", firsts.len());
                let first = first_value(std::mem::replace(column, ident(&name)));
                firsts.push(first.partition_by(vec![row_number()]).build()?.alias(name));
            }
        }
        let rows = LogicalPlanBuilder::from(rows);
        select(if firsts.is_empty() { rows } else { rows.window(firsts)? }, &columns, probability)
    }

    pub fn no_stable_order(&self) -> DataFusionError {
        let need = match (&self.sample.seed, self.sample.method) {
            (None, _) if !self.read_twice => "a seeded sample of this one",
            (None, _) => "the query reads this sample twice, which on a cluster",
            (Some(_), Method::Rows | Method::Bernoulli | Method::System) => "REPEATABLE",
            (Some(_), _) => "seed",
        };
        let call = if self.sample.method == Method::Split {
            "split_rows(<source>, <parts>"
        } else {
            "sample_rows(<source>, <size>"
        };
        plan_datafusion_err!(
            "{}: {need} needs to tell rows apart, but the source has no stable row order. Use {call}, row_id => <unique key>), or store the source in order first: COPY (SELECT * FROM <source> ORDER BY <unique key>) TO '<file>'",
            self.sample.clause()
        )
    }
}
