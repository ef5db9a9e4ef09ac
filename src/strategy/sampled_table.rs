//! A sample as a table. It takes a projection, but no limit, and has no statistics. Only a coin
//! takes filters, since they must not change which rows a sample of a fixed size draws.

use std::collections::HashSet;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result, plan_datafusion_err};
use datafusion::datasource::{DefaultTableSource, provider_as_source};
use datafusion::logical_expr::TableProviderFilterPushDown::{self, Inexact, Unsupported};
use datafusion::logical_expr::{
    Expr, LogicalPlan, LogicalPlanBuilder, TableScan, TableType, ident,
};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::projection::ProjectionExec;

use super::aggregates::{self, whole};
use super::chain::{Chain, is_row_function};
use super::chosen_rows::row_number;
use super::determinism::{Determinism, break_ties, determinism, is_known_to_hold_still};
use super::inner::optimized_alone;
use super::numbered::{NUMBER, NumberedSample, Numberer};
use super::rows::{self, Job, is_nonrandom};
use super::select::renamed;
use crate::functions::identity::hash_of;
use crate::operators::node::Plan;
use crate::operators::shared::SharedRows;
use crate::sampler::random::entropy;
use crate::syntax::node::output_schema;
use crate::syntax::sample::{Amount, Sample};

/// What a [`SampledTable`] is asked to give.
#[derive(Clone, Debug)]
pub enum Request {
    Rows(Box<Sample>),
    /// Every row of a source that holds fresh aggregates.
    Whole,
    /// The result of the source, which is an aggregate over a table that can skip rows.
    Aggregates,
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

/// The provider that stands for one sample in a logical plan.
#[derive(Clone, Debug)]
pub struct SampledTable {
    pub source: LogicalPlan,
    pub request: Request,
    /// This run's seed, for a sample or a call that has none of its own.
    pub fresh_seed: u64,
    pub reads: Reads,
    pub on_cluster: bool,
    /// Whether it has one more column, which tells its rows apart for a seeded sample above.
    is_numbered: bool,
    schema: SchemaRef,
}

/// Renaming takes a projection, which drops a dictionary's mark of order from the batches but not
/// from the plan, and then `CREATE TABLE` fails. The optimizer only confuses the names of nested
/// columns.
fn can_keep_names(fields: &Fields) -> bool {
    let mut names = HashSet::new();
    fields.iter().any(|field| field.dict_is_ordered() == Some(true))
        && fields.iter().all(|field| !field.data_type().is_nested() && names.insert(field.name()))
}

impl SampledTable {
    pub fn new(source: LogicalPlan, request: Request, reads: Reads) -> Result<Self> {
        let qualified = match &request {
            Request::Rows(sample) => output_schema(&source, Some(sample))?,
            _ => Arc::clone(source.schema()),
        };
        // The optimizer can set a column beside its new name, so the two must differ. And a join
        // can repeat a name, which a table cannot.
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
        let fresh_seed = entropy();
        Ok(Self {
            source,
            request,
            fresh_seed,
            reads,
            on_cluster: false,
            is_numbered: false,
            schema,
        })
    }

    /// The sample that `scan` reads, if it reads one.
    pub fn of(scan: &TableScan) -> Option<&Self> {
        scan.source.downcast_ref::<DefaultTableSource>()?.table_provider.downcast_ref()
    }

    /// Its scan, under the column names of `schema`. DataFusion takes two scans of one name for the
    /// same scan, so only the copies of one sample may share a `number`.
    pub fn into_scan(self, number: u64, schema: &DFSchema) -> Result<LogicalPlan> {
        let source = provider_as_source(Arc::new(self));
        renamed(LogicalPlanBuilder::scan(format!("sample#{number}"), source, None)?, schema)
    }

    /// The sample that `scan` reads, with numbered rows, if those are the same at each run.
    fn numbered_in(scan: &TableScan) -> Option<NumberedSample> {
        let table = Self::of(scan)?;
        let Request::Rows(sample) = &table.request else { return None };
        let is_seeded = sample.seed.is_some() || sample.default_seed().is_some();
        if !is_seeded || !is_nonrandom(sample, &table.source).ok()? {
            return None;
        }
        // Another read may need these very rows, which a second sample of the source could miss.
        let is_kept = matches!(table.reads, Reads::Again(_))
            && determinism(&table.source, is_known_to_hold_still).ok()? != Determinism::Exact;
        let has_copies = sample.may_repeat_rows();
        if let Some(row_id) = sample.row_id.as_ref().filter(|_| is_kept && sample.unit.is_none()) {
            let number = Some(hash_of(table.over_own_columns(row_id)?, 0));
            return Some(NumberedSample { table: Arc::new(table.clone()), number, has_copies });
        }
        let mut fields = table.schema.fields().to_vec();
        fields.push(Arc::new(Field::new(NUMBER, DataType::UInt64, true)));
        let schema = Arc::new(Schema::new_with_metadata(fields, table.schema.metadata().clone()));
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

    /// A source that is not one table is numbered, if the sample or one above it needs numbers.
    async fn plan_rows(
        &self,
        mut job: Job<'_>,
        columns: &[usize],
        filters: &[Expr],
        schema: SchemaRef,
    ) -> Result<Plan> {
        let number_at = columns
            .iter()
            .position(|column| self.is_numbered && column + 1 == self.schema.fields().len());
        let lacks_numbers = job.needs_numbers && Chain::of(job.source).is_none();
        let numbered = match lacks_numbers || number_at.is_some() && job.sample.unit.is_some() {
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
                (None, None) if job.needs_numbers => row_number(),
                (None, None) => return Err(job.no_stable_order()),
            });
        }
        let filters: Vec<_> =
            filters.iter().filter_map(|filter| self.over_source(filter)).collect();
        let Some(source) = &numbered else { return rows::plan(&mut job, &filters, schema).await };
        let sample = &Sample { row_id: lacks_numbers.then(|| ident(NUMBER)), ..job.sample.clone() };
        rows::plan(&mut Job { source, sample, needs_numbers: false, ..job }, &filters, schema).await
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

    /// If it `repeats`, the plan gives the same rows at each read, or planning fails.
    async fn plan(
        &self,
        session: &dyn Session,
        columns: &[usize],
        filters: &[Expr],
        repeats: bool,
    ) -> Result<Plan> {
        let schema = Arc::new(self.schema.project(columns)?);
        match &self.request {
            // Rows that share a `row_id` are told apart by their values, so each read needs them
            // all.
            Request::Rows(sample)
                if repeats
                    && sample.row_id.is_some()
                    && columns.len() < self.schema.fields().len() =>
            {
                let all =
                    Box::pin(self.plan(session, &self.all_columns(), filters, repeats)).await?;
                let column = |(index, field): (&usize, &FieldRef)| {
                    (Arc::new(Column::new(field.name(), *index)) as _, field.name().clone())
                };
                let columns: Vec<_> = columns.iter().zip(schema.fields()).map(column).collect();
                Ok(Arc::new(ProjectionExec::try_new(columns, all)?))
            }
            Request::Rows(sample) => {
                let is_apart = repeats && self.on_cluster;
                let source = self.source.clone();
                let source = if is_apart { break_ties(source)? } else { source };
                let job = Job::new(session, &source, sample, columns, self.fresh_seed, repeats)?;
                if is_apart {
                    job.check_deterministic()?;
                }
                self.plan_rows(Job { on_cluster: self.on_cluster, ..job }, columns, filters, schema)
                    .await
            }
            Request::Whole => {
                whole::plan(
                    session,
                    &self.source,
                    columns,
                    schema,
                    repeats.then_some(self.fresh_seed),
                )
                .await
            }
            Request::Aggregates => {
                aggregates::plan(session, &self.source, self.fresh_seed, columns, schema).await
            }
        }
    }

    /// Whether each read can draw the same rows, at less cost than keeping them.
    async fn is_repeatable(&self, session: &dyn Session) -> Result<bool> {
        let is_sample = |node: &LogicalPlan| {
            Ok(matches!(node, LogicalPlan::TableScan(scan) if Self::of(scan).is_some()))
        };
        match &self.request {
            // Samples of units within one another would be planned twice for each level.
            Request::Rows(sample) if !self.source.exists(is_sample)? => {
                Job::new(session, &self.source, sample, &[], 0, true)?.is_repeatable().await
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
        let is_coin = matches!(&self.request, Request::Rows(own) if matches!(own.amount(), Ok(Amount::Share { .. })));
        Ok(vec![if is_coin { Inexact } else { Unsupported }; filters.len()])
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        _: Option<usize>,
    ) -> Result<Plan> {
        let columns = projection.cloned().unwrap_or_else(|| self.all_columns());
        match &self.reads {
            Reads::Once => self.plan(session, &columns, filters, false).await,
            Reads::Again(shared) if !self.is_repeatable(session).await? => {
                let all = self.all_columns();
                let optimized =
                    async { optimized_alone(session, self.plan(session, &all, &[], false).await?) };
                shared.scan(optimized, columns).await
            }
            _ => self.plan(session, &columns, filters, true).await,
        }
    }
}
