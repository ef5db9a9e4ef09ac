//! One sample of rows to plan.

use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::{DataFusionError, Result, plan_datafusion_err, plan_err};
use datafusion::logical_expr::{Expr, LogicalPlan, ident};
use datafusion::physical_plan::ExecutionPlan;

use crate::options::pushdown_is_on;
use crate::sampler::places::Coin;
use crate::strategy::chain::{is_steady, reads_alike};
use crate::strategy::inner::InnerPlanner;
use crate::strategy::placed::{Numbering, Placed};
use crate::strategy::placed_table::PLACE;
use crate::strategy::select::columns_at;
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
    sample.clone().expressions_mut().all(|expr| is_steady(expr))
}

/// Whether the source and the options are the same at each read.
pub fn is_steady_sample(sample: &Sample, source: &LogicalPlan) -> Result<bool> {
    Ok(has_steady_options(sample) && reads_alike(source)?)
}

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
        })
    }

    pub fn has_steady_options(&self) -> bool {
        has_steady_options(self.sample)
    }

    pub fn is_steady(&self) -> Result<bool> {
        is_steady_sample(self.sample, self.source)
    }

    /// Whether two plans with one seed give the same rows.
    pub async fn draws_alike(&self) -> Result<bool> {
        let places = Placed::of(&self.inner.state, self.source, Numbering::Stable, &[]);
        Ok(self.is_steady()? && (!self.needs_places || places.await?.is_some()))
    }

    pub fn check_reads_alike(&self) -> Result<()> {
        if self.read_twice && !self.is_steady()? {
            return plan_err!(
                "{}: the query reads this sample twice, but on a cluster a random function or a LIMIT without ORDER BY could change its source in between, even with row_id. Store the sample first: COPY (<the sample>) TO '<file>'",
                self.sample.clause()
            );
        }
        Ok(())
    }

    pub fn check_units_read_alike(&self) -> Result<()> {
        if !self.is_steady()? {
            return plan_err!(
                "{}: unit reads the source twice, but a random function or a LIMIT without ORDER BY could change it in between. Store the source first: COPY (SELECT * FROM <source>) TO '<file>'",
                self.sample.clause()
            );
        }
        Ok(())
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
