//! A sample as a table. It takes a projection, but no limit, and has no statistics. Only a coin
//! takes filters, since they must not change which rows a sample of a fixed size draws.

use std::collections::HashSet;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Result, plan_datafusion_err};
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::{
    Expr, LogicalPlan, TableProviderFilterPushDown, TableScan, TableType, ident,
};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::projection::ProjectionExec;

use super::aggregates::{self, whole};
use super::chain::{Chain, holds_a_draw, is_row_function};
use super::determinism::{Determinism, break_ties, determinism, is_known_to_hold_still};
use super::inner::optimized_alone;
use super::numbered::{NUMBER, NumberedSample, Numberer};
use super::placed_table::PLACE;
use super::rows::{self, Job, is_steady_sample};
use crate::functions::identity::hash_of;
use crate::scan::shared::SharedRows;
use crate::syntax::node::output_schema;
use crate::syntax::sample::{Amount, Sample};

#[derive(Clone, Debug)]
pub enum Request {
    Rows {
        sample: Box<Sample>,
        /// This run's seed, for a sample that has none of its own.
        fresh_seed: u64,
    },
    /// Every row of a source that holds fresh aggregates, with this run's seed for those.
    Whole { fresh_seed: u64 },
    /// An aggregate over a Parquet table, with this run's seed for its fresh calls.
    Aggregates { fresh_seed: u64 },
}

/// How often one query reads a table. Each read must give the same rows.
#[derive(Clone, Debug)]
pub enum Reads {
    Once,
    /// In one process, where the rows can be kept for the later reads.
    Again(Arc<SharedRows>),
    /// On a cluster, where each read has to draw the same rows by itself.
    #[cfg_attr(not(feature = "ballista"), allow(dead_code))]
    AgainApart,
}

#[derive(Clone, Debug)]
pub struct SampledTable {
    pub source: LogicalPlan,
    pub request: Request,
    pub reads: Reads,
    pub on_cluster: bool,
    /// Whether it has one more column, which tells its rows apart for a seeded sample above.
    is_numbered: bool,
    schema: SchemaRef,
}

/// Renaming takes a projection, which drops a dictionary's mark of order from the batches but not from
/// the plan, and then `CREATE TABLE` fails. The optimizer only confuses the names of nested columns.
fn can_keep_names(fields: &Fields) -> bool {
    let mut names = HashSet::new();
    fields.iter().any(|field| field.dict_is_ordered() == Some(true))
        && fields.iter().all(|field| !field.data_type().is_nested() && names.insert(field.name()))
}

impl SampledTable {
    pub fn new(source: LogicalPlan, request: Request, reads: Reads) -> Result<Self> {
        let qualified = match &request {
            Request::Rows { sample, .. } => output_schema(&source, Some(sample))?,
            _ => Arc::clone(source.schema()),
        };
        // The optimizer can set a column beside its new name, so the two must differ. And a join can
        // repeat a name, which a table cannot.
        let keeps_names = can_keep_names(qualified.fields());
        let fields = (0..).zip(qualified.fields());
        let fields = fields.map(|(index, field)| match keeps_names {
            true => Field::clone(field),
            false => Field::clone(field).with_name(format!("{}#{index}", field.name())),
        });
        let schema = Arc::new(Schema::new_with_metadata(
            fields.collect::<Vec<_>>(),
            qualified.metadata().clone(),
        ));
        Ok(Self { source, request, reads, on_cluster: false, is_numbered: false, schema })
    }

    /// The sample that `scan` reads, with numbered rows, if those are the same at each run.
    fn numbered_in(scan: &TableScan) -> Option<NumberedSample> {
        let table = source_as_provider(&scan.source).ok()?;
        let table = table.downcast_ref::<Self>()?;
        let Request::Rows { sample, .. } = &table.request else { return None };
        let is_seeded = sample.seed.is_some() || sample.default_seed().is_some();
        let is_steady = is_steady_sample(sample, &table.source).ok()?;
        if !is_seeded || !is_steady {
            return None;
        }
        // Another read may need these very rows, which a second draw from the source could miss.
        let is_kept = matches!(table.reads, Reads::Again(_))
            && determinism(&table.source, is_known_to_hold_still).ok()? != Determinism::Exact;
        let has_copies = sample.with_replacement;
        if let Some(row_id) = sample.row_id.as_ref().filter(|_| is_kept && sample.unit.is_none()) {
            let number = Some(hash_of(table.over_own_columns(row_id)?, 0));
            return Some(NumberedSample { table: Arc::new(table.clone()), number, has_copies });
        }
        let fields = table.schema.fields().iter().cloned().chain([Field::new(
            NUMBER,
            DataType::UInt64,
            true,
        )
        .into()]);
        let schema = Arc::new(Schema::new_with_metadata(
            fields.collect::<Vec<_>>(),
            table.schema.metadata().clone(),
        ));
        let reads = if table.on_cluster { table.reads.clone() } else { Reads::Once };
        let table = Arc::new(Self { reads, is_numbered: true, schema, ..table.clone() });
        Some(NumberedSample { table, number: None, has_copies })
    }

    /// An expression over the source as one over this table.
    fn over_own_columns(&self, expr: &Expr) -> Option<Expr> {
        let own = expr.clone().transform_up(|expr| {
            let Expr::Column(column) = &expr else { return Ok(Transformed::no(expr)) };
            let index = self.source.schema().index_of_column(column)?;
            Ok(Transformed::yes(ident(self.schema.field(index).name())))
        });
        Some(own.ok()?.data)
    }

    /// A source that is not one table is numbered, if the sample or one above it needs places.
    async fn plan_rows(
        &self,
        mut job: Job<'_>,
        columns: &[usize],
        filters: &[Expr],
        schema: SchemaRef,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let number_at = columns
            .iter()
            .position(|column| self.is_numbered && column + 1 == self.schema.fields().len());
        let lacks_places = job.needs_places && Chain::of(job.source).is_none();
        let numbered = match lacks_places || number_at.is_some() && job.sample.unit.is_some() {
            true => {
                // That rule would set a numbered source's columns beside their own new names.
                let options = &mut job.inner.state.config_mut().options_mut().optimizer;
                options.enable_leaf_expression_pushdown = false;
                Numberer::new(&job.inner.state, Self::numbered_in).number(job.source).await?
            }
            false => None,
        };
        if let Some(index) = number_at {
            job.columns[index] = Some(match (&numbered, &job.sample.row_id) {
                (Some(_), _) => ident(NUMBER),
                (None, Some(row_id)) => hash_of(row_id.clone(), 0),
                (None, None) if job.needs_places => ident(PLACE),
                (None, None) => return Err(job.no_stable_order()),
            });
        }
        let filters: Vec<_> =
            filters.iter().filter_map(|filter| self.over_source(filter)).collect();
        let Some(source) = &numbered else { return rows::plan(&job, &filters, schema).await };
        let sample = &Sample { row_id: lacks_places.then(|| ident(NUMBER)), ..job.sample.clone() };
        rows::plan(&Job { source, sample, needs_places: false, ..job }, &filters, schema).await
    }

    fn all_columns(&self) -> Vec<usize> {
        (0..self.schema.fields().len()).collect()
    }

    /// A filter on this table as one on its source, if it can be put so.
    fn over_source(&self, filter: &Expr) -> Option<Expr> {
        let columns = self.source.schema().columns();
        let over_source = filter.clone().transform_up(|expr| {
            let Expr::Column(column) = &expr else { return Ok(Transformed::no(expr)) };
            let own = columns.get(self.schema.index_of(&column.name)?).cloned();
            own.map(|own| Transformed::yes(Expr::Column(own)))
                .ok_or_else(|| plan_datafusion_err!("{column} is the sample's own"))
        });
        Some(over_source.ok()?.data).filter(is_row_function)
    }

    /// With `alike`, the plan gives the same rows at each read, or planning fails.
    async fn plan(
        &self,
        session: &dyn Session,
        columns: &[usize],
        filters: &[Expr],
        alike: bool,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let schema = Arc::new(self.schema.project(columns)?);
        match &self.request {
            // Rows that share a `row_id` are told apart by their values, so each read needs them all.
            Request::Rows { sample, .. }
                if alike
                    && sample.row_id.is_some()
                    && columns.len() < self.schema.fields().len() =>
            {
                let all = Box::pin(self.plan(session, &self.all_columns(), filters, alike)).await?;
                let column = |(index, field): (&usize, &FieldRef)| {
                    (Arc::new(Column::new(field.name(), *index)) as _, field.name().clone())
                };
                let columns: Vec<_> = columns.iter().zip(schema.fields()).map(column).collect();
                Ok(Arc::new(ProjectionExec::try_new(columns, all)?))
            }
            Request::Rows { sample, fresh_seed } => {
                let is_apart = alike && self.on_cluster;
                let source = self.source.clone();
                let source = if is_apart { break_ties(source)? } else { source };
                let job = Job::new(session, &source, sample, columns, *fresh_seed, alike)?;
                if is_apart {
                    job.check_reads_alike()?;
                }
                self.plan_rows(Job { on_cluster: self.on_cluster, ..job }, columns, filters, schema)
                    .await
            }
            Request::Whole { fresh_seed } => {
                whole::plan(session, &self.source, columns, schema, alike.then_some(*fresh_seed))
                    .await
            }
            Request::Aggregates { fresh_seed } => {
                aggregates::plan(session, &self.source, *fresh_seed, columns, schema).await
            }
        }
    }

    /// Whether each read can draw the same rows, at less cost than keeping them.
    async fn draws_alike(&self, session: &dyn Session) -> Result<bool> {
        match &self.request {
            // Samples of units within one another would be planned twice for each level.
            Request::Rows { sample, .. } if !holds_a_draw(&self.source)? => {
                Job::new(session, &self.source, sample, &[], 0, true)?.draws_alike().await
            }
            _ => Ok(false),
        }
    }
}

#[async_trait]
impl TableProvider for SampledTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        let is_coin = matches!(&self.request, Request::Rows { sample, .. } if matches!(sample.amount(), Ok(Amount::Share { .. })));
        let support = if is_coin {
            TableProviderFilterPushDown::Inexact
        } else {
            TableProviderFilterPushDown::Unsupported
        };
        Ok(vec![support; filters.len()])
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let columns = projection.cloned().unwrap_or_else(|| self.all_columns());
        match &self.reads {
            Reads::Once => self.plan(session, &columns, filters, false).await,
            Reads::Again(shared) if !self.draws_alike(session).await? => {
                let all = self.all_columns();
                let optimized =
                    async { optimized_alone(session, self.plan(session, &all, &[], false).await?) };
                shared.scan(optimized, columns).await
            }
            _ => self.plan(session, &columns, filters, true).await,
        }
    }
}
