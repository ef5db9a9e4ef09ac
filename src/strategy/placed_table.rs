//! A table's picked rows as a table, so that the source's own plan can run over them.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::Result;
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::joins::CrossJoinExec;

use super::origin::Origin;
use crate::options::pushdown_is_on;
use crate::scan::exec::{PlacedScanExec, share_numbers};
use crate::scan::plan::{Pick, PlacedScan, Source};

pub const PLACE: &str = "__sample_place";
pub const PROBABILITY: &str = "__sample_probability";
pub const EXTRA_COLUMNS: [&str; 2] = [PLACE, PROBABILITY];

/// It has [`EXTRA_COLUMNS`] after the table's own, and lives only while a sample is planned.
#[derive(Debug)]
pub struct PlacedTable {
    origin: Origin,
    pick: Pick,
    /// The plan that gives the places of [`Pick::Listed`], or the keys of [`Pick::Keyed`].
    winners: Option<Arc<dyn ExecutionPlan>>,
    schema: SchemaRef,
}

impl PlacedTable {
    pub fn new(
        table: &dyn TableProvider,
        origin: Origin,
        pick: Pick,
        winners: Option<Arc<dyn ExecutionPlan>>,
    ) -> Arc<Self> {
        let extras = [
            Field::new(PLACE, DataType::UInt64, false),
            Field::new(PROBABILITY, DataType::Float64, true),
        ];
        let own = table.schema();
        let fields: Vec<_> = own.fields().iter().cloned().chain(extras.map(Arc::new)).collect();
        let schema = Arc::new(Schema::new_with_metadata(fields, own.metadata().clone()));
        Arc::new(Self { origin, pick, winners, schema })
    }
}

#[async_trait]
impl TableProvider for PlacedTable {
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
        let own = self.schema.fields().len() - EXTRA_COLUMNS.len();
        let wanted =
            projection.cloned().unwrap_or_else(|| (0..self.schema.fields().len()).collect());
        let keys =
            if let Pick::Keyed(units) = &self.pick { &units.deciding.indices[..] } else { &[] };
        let read =
            self.origin.columns(wanted.iter().chain(keys).copied().filter(|column| *column < own));
        let source = |column: &usize| match read.indices.binary_search(column) {
            Ok(index) => Source::Read(index),
            Err(_) if *column == own => Source::Place,
            Err(_) => Source::Probability,
        };
        let shares =
            session.config().target_partitions().min(self.origin.stored.blocks.len()).max(1);
        let input = match (self.winners.clone(), &self.pick) {
            (None, _) => share_numbers(shares)?,
            (Some(keys), Pick::Keyed(_)) => {
                Arc::new(CrossJoinExec::new(keys, share_numbers(shares)?))
            }
            (Some(places), _) => places,
        };
        let plan = PlacedScan {
            stored: Arc::new(self.origin.stored.clone()),
            pick: self.pick.clone(),
            output: wanted.iter().map(source).collect(),
            read,
            schema: Arc::new(self.schema.project(&wanted)?),
            shares: (0..shares as u64).collect(),
            skips: pushdown_is_on(session.config_options()),
            is_alone: true,
        };
        Ok(PlacedScanExec::new(Arc::new(plan), input))
    }
}
