//! A sample as a table. It takes a projection, but no limit, and has no statistics. Only a coin
//! takes filters, since they must not change which rows a sample of a fixed size draws.

use std::collections::HashSet;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Result, plan_datafusion_err};
use datafusion::logical_expr::{Expr, LogicalPlan, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;

use super::aggregates::{self, whole};
use super::chain::{holds_a_draw, is_row_function};
use super::inner::optimized_alone;
use super::rows::{self, Job};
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
    /// An ungrouped aggregate over a Parquet table, with this run's seed for its fresh calls.
    Aggregates { fresh_seed: u64 },
}

/// How often one query reads a table. Each read must give the same rows.
#[derive(Clone, Debug)]
pub enum Reads {
    Once,
    /// In one process, where the rows can be kept for the later reads.
    Again(Arc<SharedRows>),
    /// On a cluster, where each read has to draw the same rows by itself.
    AgainApart,
}

#[derive(Debug)]
pub struct SampledTable {
    pub source: LogicalPlan,
    pub request: Request,
    pub reads: Reads,
    schema: SchemaRef,
}

impl SampledTable {
    pub fn new(source: LogicalPlan, request: Request, reads: Reads) -> Result<Self> {
        let qualified = match &request {
            Request::Rows { sample, .. } => output_schema(&source, Some(sample))?,
            _ => Arc::clone(source.schema()),
        };
        // A join can repeat a name, and a table cannot.
        let mut taken = HashSet::new();
        let fields = qualified.fields().iter().map(|field| {
            let mut name = field.name().clone();
            while !taken.insert(name.clone()) {
                name.push('\'');
            }
            field.as_ref().clone().with_name(name)
        });
        let schema = Arc::new(Schema::new_with_metadata(
            fields.collect::<Vec<_>>(),
            qualified.metadata().clone(),
        ));
        Ok(Self { source, request, reads, schema })
    }
}

impl SampledTable {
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
            Request::Rows { sample, fresh_seed } => {
                let job = Job::new(session, &self.source, sample, columns, *fresh_seed, alike)?;
                let filters: Vec<_> =
                    filters.iter().filter_map(|filter| self.over_source(filter)).collect();
                rows::plan(&job, &filters, schema).await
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
