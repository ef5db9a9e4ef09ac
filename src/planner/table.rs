//! A sample as a table. It takes a projection, but no filter or limit, and has no statistics.

use std::collections::HashSet;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, TableType};
use datafusion::physical_plan::ExecutionPlan;

use super::need::Need;
use super::node::output_schema;
use super::paths::Paths;
use super::sample::Sample;

#[derive(Clone, Debug)]
pub enum Request {
    Rows {
        sample: Box<Sample>,
        /// This run's seed, for a sample that has none of its own.
        fresh_seed: u64,
        /// Whether the query reads this sample more than once, and so must get the same rows.
        read_twice: bool,
    },
    /// As much of a table as one aggregate needs.
    InputOf(Need),
}

#[derive(Debug)]
pub struct SampledTable {
    pub source: LogicalPlan,
    pub request: Request,
    schema: SchemaRef,
}

impl SampledTable {
    pub fn new(source: LogicalPlan, request: Request) -> Result<Self> {
        let qualified = match &request {
            Request::Rows { sample, .. } => output_schema(&source, sample)?,
            Request::InputOf(_) => Arc::clone(source.schema()),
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
        Ok(Self { source, request, schema })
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
        let columns =
            projection.cloned().unwrap_or_else(|| (0..self.schema.fields().len()).collect());
        let schema = Arc::new(self.schema.project(&columns)?);
        match &self.request {
            Request::Rows { sample, fresh_seed, read_twice } => {
                Paths::new(session, &self.source, sample, &columns, *fresh_seed, *read_twice)?
                    .plan(schema)
                    .await
            }
            Request::InputOf(need) => need.plan(session, &self.source, &columns, schema).await,
        }
    }
}
