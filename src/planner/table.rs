//! A sample as a table. It takes a projection, but no filter or limit, and has no statistics.

use std::collections::HashSet;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, TableType};
use datafusion::physical_plan::ExecutionPlan;

use super::chain::holds_a_draw;
use super::inner::optimized_alone;
use super::need::Need;
use super::node::output_schema;
use super::paths::Paths;
use super::sample::Sample;
use super::shared::SharedRows;
use super::whole;

#[derive(Clone, Debug)]
pub enum Request {
    Rows {
        sample: Box<Sample>,
        /// This run's seed, for a sample that has none of its own.
        fresh_seed: u64,
    },
    /// Every row of a source that holds fresh aggregates, with this run's seed for those.
    Whole { fresh_seed: u64 },
    /// As much of a table as one aggregate needs.
    InputOf(Need),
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

    /// With `alike`, the plan gives the same rows at each read, or planning fails.
    async fn plan(
        &self,
        session: &dyn Session,
        columns: &Vec<usize>,
        alike: bool,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let schema = Arc::new(self.schema.project(columns)?);
        match &self.request {
            Request::Rows { sample, fresh_seed } => {
                Paths::new(session, &self.source, sample, columns, *fresh_seed, alike)?
                    .plan(schema)
                    .await
            }
            Request::Whole { fresh_seed } => {
                whole::plan(session, &self.source, columns, schema, alike.then_some(*fresh_seed))
                    .await
            }
            Request::InputOf(need) => need.plan(session, &self.source, columns, schema).await,
        }
    }

    /// Whether each read can draw the same rows, at less cost than keeping them.
    async fn draws_alike(&self, session: &dyn Session) -> Result<bool> {
        match &self.request {
            // Samples of units within one another would be planned twice for each level.
            Request::Rows { sample, .. } if !holds_a_draw(&self.source)? => {
                Paths::new(session, &self.source, sample, &[], 0, true)?.draws_alike().await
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

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let columns = projection.cloned().unwrap_or_else(|| self.all_columns());
        match &self.reads {
            Reads::Once => self.plan(session, &columns, false).await,
            Reads::Again(shared) if !self.draws_alike(session).await? => {
                let all = self.all_columns();
                let optimized =
                    async { optimized_alone(session, self.plan(session, &all, false).await?) };
                shared.scan(optimized, columns).await
            }
            _ => self.plan(session, &columns, true).await,
        }
    }
}
