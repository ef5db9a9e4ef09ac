//! One sample of rows to plan.

use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::{DataFusionError, Result, plan_datafusion_err, plan_err};
use datafusion::functions_window::expr_fn::first_value;
use datafusion::logical_expr::{
    Expr, ExprFunctionExt, ExprSchemable, LogicalPlan, LogicalPlanBuilder, ident,
};
use datafusion::physical_plan::ExecutionPlan;

use crate::columns::layout::decoded_type;
use crate::options::pushdown_is_on;
use crate::sampler::places::Coin;
use crate::strategy::copies::reads_recursion;
use crate::strategy::determinism::Determinism::{Exact, UpToRounding};
use crate::strategy::determinism::{
    asks_for_chance, determinism, is_known_to_hold_still, is_random,
};
use crate::strategy::inner::InnerPlanner;
use crate::strategy::placed::{Numbering, Placed, place_in};
use crate::strategy::placed_table::PLACE;
use crate::strategy::select::{columns_at, select};
use crate::syntax::sample::{Method, Sample};

pub enum Planned {
    Logical(Box<LogicalPlan>),
    Physical(Arc<dyn ExecutionPlan>),
}

/// A plan, and what `EXPLAIN` calls it.
pub struct Way {
    pub plan: Planned,
    pub path: &'static str,
    /// A coin to toss for the plan's rows.
    pub coin: Option<Coin>,
}

impl Way {
    pub fn new(plan: LogicalPlan, path: &'static str) -> Self {
        Self { plan: Planned::Logical(plan.into()), path, coin: None }
    }

    pub fn of_exec(plan: Arc<dyn ExecutionPlan>, path: &'static str) -> Self {
        Self { plan: Planned::Physical(plan), path, coin: None }
    }
}

fn has_steady_options(sample: &Sample) -> bool {
    !sample.clone().expressions_mut().any(|expr| is_random(expr))
}

/// Whether neither the source nor the options ask for chance.
pub fn is_steady_sample(sample: &Sample, source: &LogicalPlan) -> Result<bool> {
    Ok(has_steady_options(sample) && !asks_for_chance(source)?)
}

/// A sample of rows, with all that its planning needs.
pub struct Job<'a> {
    pub inner: InnerPlanner,
    pub source: &'a LogicalPlan,
    pub sample: &'a Sample,
    /// The columns that the query uses. `None` is the probability, or a split's part.
    pub columns: Vec<Option<Expr>>,
    pub seed: u64,
    /// Whether the result must be a function of the rows' places.
    pub needs_places: bool,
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
        Ok(Self {
            inner: InnerPlanner::new(session)?,
            source,
            sample,
            columns: columns_at(source, columns),
            seed: sample.seed()?.or(sample.default_seed()).unwrap_or(fresh_seed),
            on_cluster: false,
            needs_places: !has_identity && (sample.seed.is_some() || read_twice),
            read_twice,
            is_spooled: false,
        })
    }

    pub fn has_steady_options(&self) -> bool {
        has_steady_options(self.sample)
    }

    pub fn is_steady(&self) -> Result<bool> {
        is_steady_sample(self.sample, self.source)
    }

    /// Whether the source and the options are proved to be the same at each read.
    pub async fn is_deterministic(&self) -> Result<bool> {
        let is_exact = |holds_still| determinism(self.source, holds_still).map(|own| own == Exact);
        if !self.has_steady_options() || !is_exact(|_| true)? {
            return Ok(false);
        }
        if is_exact(is_known_to_hold_still)? {
            return Ok(true);
        }
        // A table of another kind may be live, unless its scan is of files or of a generator.
        let placed = Placed::of(&self.inner.state, self.source, Numbering::Any, &[]).await?;
        Ok(placed.is_some_and(|placed| {
            placed.origin.stored.files().is_some() || placed.origin.rows().is_none()
        }))
    }

    pub fn reads_working_table(&self) -> bool {
        reads_recursion(self.source)
    }

    /// Whether two plans with one seed give the same rows.
    pub async fn draws_alike(&self) -> Result<bool> {
        let places = Placed::of(&self.inner.state, self.source, Numbering::Stable, &[]);
        Ok(self.is_deterministic().await? && (!self.needs_places || places.await?.is_some()))
    }

    /// On a cluster nothing can be kept for a second read, so each must find the same source. Tables
    /// are taken to hold still there, and sums of floats to differ too little to change a draw.
    pub fn check_reads_alike(&self) -> Result<()> {
        let Sample { row_id, unit, strata, .. } = self.sample;
        let is_float = |key: &Expr| {
            key.get_type(self.source.schema()).is_ok_and(|own| decoded_type(&own).is_floating())
        };
        let least = if row_id.iter().chain(unit).chain(strata).any(is_float) {
            Exact
        } else {
            UpToRounding
        };
        if !self.has_steady_options() || determinism(self.source, |_| true)? < least {
            return plan_err!(
                "{}: the query reads this sample twice, but on a cluster its source could change in between, even with row_id: by a random function, a LIMIT without ORDER BY, or an aggregate that depends on the order of its rows. Store the sample first: COPY (<the sample>) TO '<file>'",
                self.sample.clause()
            );
        }
        Ok(())
    }

    /// The query's columns of rows that `placed` has picked. A row that was picked several times
    /// keeps the random values of its first copy, since it is one row of the source.
    pub fn select_picked(
        &self,
        placed: &Placed,
        picked: LogicalPlan,
        probability: Expr,
    ) -> Result<LogicalPlan> {
        let (place, mut columns, mut firsts) = (place_in(&picked)?, self.columns.clone(), vec![]);
        for column in columns.iter_mut().flatten().filter(|_| self.sample.with_replacement) {
            if *column != ident(PLACE) && placed.chain.lower(column.clone())?.is_volatile() {
                let name = format!("__sample_first_{}", firsts.len());
                let first = first_value(std::mem::replace(column, ident(&name)));
                firsts.push(first.partition_by(vec![place.clone()]).build()?.alias(name));
            }
        }
        let picked = LogicalPlanBuilder::from(picked);
        select(
            if firsts.is_empty() { picked } else { picked.window(firsts)? },
            &columns,
            probability,
        )
    }

    /// The source with places, if it has any.
    pub async fn placed_if_possible(&self) -> Result<Option<Placed<'_>>> {
        match self.needs_places {
            true => self.placed(&[]).await,
            false => Placed::of(&self.inner.state, self.source, Numbering::Any, &[]).await,
        }
    }

    /// The source with places, where they are needed or let a scan skip.
    pub async fn placed(&self, afterwards: &[Expr]) -> Result<Option<Placed<'_>>> {
        let state = &self.inner.state;
        if self.needs_places {
            let placed = Placed::of(state, self.source, Numbering::Stable, afterwards).await?;
            return placed.map(Some).ok_or_else(|| self.no_stable_order());
        }
        if !pushdown_is_on(state.config_options()) {
            return Ok(None);
        }
        let placed = Placed::of(state, self.source, Numbering::Any, afterwards).await?;
        Ok(placed.filter(|placed| {
            placed.origin.is_parquet()
                || placed.origin.rows().is_some() && placed.filters.is_empty()
        }))
    }

    /// What the query uses of each sampled row, over the table's columns.
    pub fn output_over(&self, placed: &Placed) -> Result<Vec<Expr>> {
        self.columns
            .iter()
            .flatten()
            .filter(|column| **column != ident(PLACE))
            .map(|column| placed.chain.lower(column.clone()))
            .collect()
    }

    pub fn no_stable_order(&self) -> DataFusionError {
        let need = match (&self.sample.seed, self.sample.method) {
            (None, _) if !self.read_twice => "a seeded sample of this one",
            (None, _) => "the query reads this sample twice, which on a cluster",
            (Some(_), Method::Function | Method::Fraction | Method::Split) => "seed",
            (Some(_), _) => "REPEATABLE",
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
