//! Chooses how to take a sample of rows, and plans it.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DataFusionError, Result, plan_datafusion_err, plan_err};
use datafusion::logical_expr::{Expr, LogicalPlan, ident, lit};
use datafusion::physical_plan::ExecutionPlan;

use super::chain::{Chain, is_steady, reads_alike};
use super::footers::column_bytes;
use super::inner::InnerPlanner;
use super::origin::Origin;
use super::placed_scan::{PLACE, PROBABILITY, Pick, PlacedTable};
use super::pushdown_is_on;
use super::sample::{Amount, Method, Sample};
use super::sample_exec::{SampleExec, Summary};
use super::winners::{Draw, WINNER, select};
use crate::sampler::places::Coin;

/// Common writers end a page at about this many rows.
const ROWS_PER_PAGE: f64 = 20_000.0;
/// The number of strata is unknown until they are read.
const GUESSED_STRATA: f64 = 100.0;
/// What reading one row of a page costs, as a share of reading the page.
const COST_OF_A_TOUCHED_PAGE: f64 = 0.8;

struct Path {
    plan: LogicalPlan,
    description: &'static str,
    coin: Option<Coin>,
}

fn path(plan: LogicalPlan, description: &'static str) -> Result<Path> {
    Ok(Path { plan, description, coin: None })
}

/// A source whose rows have places.
struct Placed<'a> {
    chain: Chain<'a>,
    origin: Origin,
}

impl Placed<'_> {
    fn picking(&self, pick: Pick) -> Result<LogicalPlan> {
        self.chain.over(PlacedTable::new(self.chain.table.as_ref(), &self.origin, pick, None))
    }

    fn fetching(&self, places: Arc<dyn ExecutionPlan>) -> Result<LogicalPlan> {
        self.chain.over(PlacedTable::new(
            self.chain.table.as_ref(),
            &self.origin,
            Pick::Listed,
            Some(places),
        ))
    }
}

pub struct Paths<'a> {
    inner: InnerPlanner,
    source: &'a LogicalPlan,
    sample: &'a Sample,
    /// The columns that the query uses. `None` is the probability.
    columns: Vec<Option<Expr>>,
    seed: u64,
    /// Whether the result must be a function of the rows' places.
    needs_places: bool,
    read_twice: bool,
    skips: bool,
}

impl<'a> Paths<'a> {
    pub fn new(
        session: &dyn Session,
        source: &'a LogicalPlan,
        sample: &'a Sample,
        columns: &[usize],
        fresh_seed: u64,
        read_twice: bool,
    ) -> Result<Self> {
        let own = source.schema().columns();
        let has_identity = sample.row_id.is_some() || sample.unit.is_some();
        Ok(Self {
            inner: InnerPlanner::new(session)?,
            source,
            sample,
            columns: columns
                .iter()
                .map(|index| own.get(*index).cloned().map(Expr::Column))
                .collect(),
            seed: sample.seed()?.unwrap_or(if has_identity { 0 } else { fresh_seed }),
            needs_places: !has_identity && (sample.seed.is_some() || read_twice),
            read_twice,
            skips: pushdown_is_on(session.config_options()),
        })
    }

    /// Whether the source and the options are the same at each read.
    fn is_steady(&self) -> Result<bool> {
        Ok(self.sample.clone().expressions_mut().all(|expr| is_steady(expr))
            && reads_alike(self.source)?)
    }

    /// Whether two plans with one seed give the same rows.
    pub async fn draws_alike(&self) -> Result<bool> {
        Ok(self.is_steady()? && (!self.needs_places || self.places().await?.is_some()))
    }

    pub async fn plan(&self, schema: SchemaRef) -> Result<Arc<dyn ExecutionPlan>> {
        if self.read_twice && !self.is_steady()? {
            return plan_err!(
                "{}: the query reads this sample twice, but on a cluster a random function or a LIMIT without ORDER BY could change its source in between, even with row_id. Store the sample first: COPY (<the sample>) TO '<file>'",
                self.sample.clause()
            );
        }
        let amount = self.sample.amount()?;
        let Path { plan, description, coin } = match amount {
            Amount::Share { chance, block_rows } => {
                self.by_coin(Coin { chance, block_rows, seed: self.seed }).await?
            }
            Amount::Rows(size) => self.by_size(size).await?,
        };
        let expected_rows = match amount {
            Amount::Rows(size) if self.sample.strata.is_empty() && self.sample.unit.is_none() => {
                Some(size)
            }
            _ => None,
        };
        let summary = Summary {
            sample: self.sample.to_string(),
            path: description.into(),
            expected_rows,
            coin,
        };
        Ok(SampleExec::new(self.inner.plan(&plan).await?, schema, summary))
    }

    async fn places(&self) -> Result<Option<Placed<'a>>> {
        let Some(chain) = Chain::of(self.source) else { return Ok(None) };
        let origin = Origin::of(&self.inner.state, chain.table.as_ref()).await?;
        Ok(origin.map(|origin| Placed { chain, origin }))
    }

    /// The source with places, where they are needed or let a scan skip.
    async fn placed(&self) -> Result<Option<Placed<'a>>> {
        if self.needs_places {
            return self.places().await?.map(Some).ok_or_else(|| self.no_stable_order());
        }
        // A filter can prune files and row groups, which numbering their rows would undo.
        if !self.skips || Chain::of(self.source).is_none_or(|chain| chain.is_filtered) {
            return Ok(None);
        }
        Ok(self.places().await?.filter(|placed| placed.origin.rows().is_some()))
    }

    fn no_stable_order(&self) -> DataFusionError {
        let need = match (&self.sample.seed, self.sample.method) {
            (None, _) => "the query reads this sample twice, which on a cluster",
            (Some(_), Method::Function) => "seed",
            (Some(_), _) => "REPEATABLE",
        };
        plan_datafusion_err!(
            "{}: {need} needs to tell rows apart, but the source has no stable row order. Use sample_rows(<source>, <size>, row_id => <unique key>), or store the source in order first: COPY (SELECT * FROM <source> ORDER BY <unique key>) TO '<file>'",
            self.sample.clause()
        )
    }

    fn drawn_path(&self, placed: &Placed) -> &'static str {
        if self.skips && placed.origin.is_parquet() {
            "only the drawn Parquet pages"
        } else {
            "drawn places"
        }
    }

    async fn by_coin(&self, coin: Coin) -> Result<Path> {
        match self.placed().await? {
            Some(placed) => path(
                select(placed.picking(Pick::Coin(coin))?, &self.columns, lit(coin.chance))?,
                self.drawn_path(&placed),
            ),
            None => Ok(Path {
                plan: select(self.source.clone(), &self.columns, lit(coin.chance))?,
                description: "full scan",
                coin: Some(coin),
            }),
        }
    }

    async fn by_size(&self, size: usize) -> Result<Path> {
        let Sample { weight, strata, row_id, unit, with_replacement, .. } = self.sample;
        let with_probability = self.columns.contains(&None);
        let mut draw = Draw {
            sample: self.sample,
            size,
            row_id: row_id.clone(),
            seed: self.seed,
            with_probability,
        };
        let options_are_steady =
            weight.iter().chain(strata).chain(row_id).chain(unit).all(is_steady);
        if let Some(unit) = unit {
            if !options_are_steady || !reads_alike(self.source)? {
                return plan_err!(
                    "sample_rows: unit reads the source twice, but a random function or a LIMIT without ORDER BY could change it in between. Store the source first: COPY (SELECT * FROM <source>) TO '<file>'"
                );
            }
            return path(
                draw.rows_of_units(self.source.clone(), unit, &self.columns)?,
                "distinct keys, then their rows",
            );
        }
        let placed =
            if options_are_steady || self.needs_places { self.placed().await? } else { None };
        let Some(placed) = placed else {
            return path(draw.rows(self.source.clone(), &self.columns)?, "full scan");
        };
        let is_uniform = weight.is_none() && strata.is_empty() && row_id.is_none();
        if let Some(rows) = placed.origin.rows().filter(|_| is_uniform && !placed.chain.is_filtered)
        {
            let picked = placed.picking(Pick::Drawn {
                rows,
                size,
                with_replacement: *with_replacement,
                seed: self.seed,
            })?;
            let probability = (size as f64 / rows as f64).min(1.0);
            return path(
                select(picked, &self.columns, lit(probability))?,
                self.drawn_path(&placed),
            );
        }

        let numbered = placed.picking(Pick::All)?;
        let place = Expr::Column(Column::from(
            numbered.schema().qualified_field_with_unqualified_name(PLACE)?,
        ));
        draw.row_id.get_or_insert(place.clone());
        let one_pass = draw.rows(numbered.clone(), &self.columns)?;
        // Rows that share a row_id are ordered by their values, which the first step does not read.
        let can_split = row_id.is_none() && options_are_steady && reads_alike(self.source)?;
        if can_split && self.skips && placed.origin.is_parquet() {
            let wanted = [WINNER].into_iter().chain(with_probability.then_some(PROBABILITY));
            let deciding = draw.winners(numbered, place)?.project(wanted.map(ident))?.build()?;
            let fetching = select(placed.picking(Pick::All)?, &self.columns, lit(1.0))?;
            if self.two_steps_are_cheaper(&placed.origin, size, &deciding, &fetching)? {
                let fetched = placed.fetching(self.inner.plan(&deciding).await?)?;
                return path(
                    select(fetched, &self.columns, ident(PROBABILITY))?,
                    "deciding columns, then the winners' Parquet pages",
                );
            }
        }
        if self.needs_places {
            return path(one_pass, "full scan");
        }
        path(
            Draw { row_id: row_id.clone(), ..draw }.rows(self.source.clone(), &self.columns)?,
            "full scan",
        )
    }

    fn columns_read(&self, plan: &LogicalPlan) -> Result<HashSet<String>> {
        let mut columns = HashSet::new();
        self.inner.state.optimize(plan)?.apply(|node| {
            if let LogicalPlan::TableScan(scan) = node {
                columns.extend(
                    scan.projected_schema.fields().iter().map(|field| field.name().clone()),
                );
            }
            Ok(TreeNodeRecursion::Continue)
        })?;
        Ok(columns)
    }

    fn two_steps_are_cheaper(
        &self,
        origin: &Origin,
        size: usize,
        deciding: &LogicalPlan,
        fetching: &LogicalPlan,
    ) -> Result<bool> {
        let (deciding, fetching) = (self.columns_read(deciding)?, self.columns_read(fetching)?);
        let bytes = |wanted: &dyn Fn(&str) -> bool| column_bytes(&origin.footers, wanted);
        let rows = origin.rows().unwrap_or(0) as f64;
        let winners =
            size as f64 * if self.sample.strata.is_empty() { 1.0 } else { GUESSED_STRATA };
        let pages = (rows / ROWS_PER_PAGE).max(origin.blocks.len() as f64);
        let second_step =
            -(-winners / pages).exp_m1() * COST_OF_A_TOUCHED_PAGE + (winners / rows).min(1.0);
        let two_steps = bytes(&|column| deciding.contains(column))
            + second_step * bytes(&|column| fetching.contains(column));
        Ok(two_steps < bytes(&|column| deciding.contains(column) || fetching.contains(column)))
    }
}
