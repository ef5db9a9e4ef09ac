//! A table's chosen rows as a provider, so that a logical plan can run over them.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::Result;
use datafusion::logical_expr::{Expr, TableType, ident};

use crate::choose::Chooser;
use crate::operators::fetch::{Fetch, shard_numbers};
use crate::operators::node::{Node, Plan};
use crate::options::pushdown_is_on;
use crate::table::Table;

const ROW_NUMBER: &str = "__sample_row";

/// The column of row numbers in a plan over [`ChosenRows`].
pub fn row_number() -> Expr {
    ident(ROW_NUMBER)
}

/// The rows of `table` that `chooser` chooses. It lives only while a sample is planned.
///
/// After the table's own columns come the [`row_number`] and the columns that are carried from
/// `given`.
#[derive(Debug)]
pub struct ChosenRows {
    table: Arc<Table>,
    chooser: Chooser,
    given: Option<Plan>,
    schema: SchemaRef,
}

impl ChosenRows {
    /// `given` has row numbers or keys, if the chooser takes them, and then the columns to carry.
    pub fn new(own: &Schema, table: Table, chooser: Chooser, given: Option<Plan>) -> Arc<Self> {
        let mut fields = own.fields().to_vec();
        fields.push(Arc::new(Field::new(ROW_NUMBER, DataType::UInt64, false)));
        fields.extend(given.iter().flat_map(|given| given.schema().fields()[1..].to_vec()));
        let schema = Arc::new(Schema::new_with_metadata(fields, own.metadata().clone()));
        Arc::new(Self { table: Arc::new(table), chooser, given, schema })
    }
}

#[async_trait]
impl TableProvider for ChosenRows {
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
    ) -> Result<Plan> {
        let own = self.schema.index_of(ROW_NUMBER)?;
        let wanted =
            projection.cloned().unwrap_or_else(|| (0..self.schema.fields().len()).collect());
        let mut read: Vec<_> = wanted.iter().copied().filter(|column| *column < own).collect();
        if let Chooser::Unit(units) = &self.chooser {
            read.extend(&units.deciding.indices);
        }
        let read = self.table.columns(read);
        let position = |column: &usize| {
            read.indices.binary_search(column).unwrap_or_else(|end| end + column - own)
        };
        let shards = session.config().target_partitions().min(self.table.blocks.len()).max(1);
        let shards: Vec<_> = (0..shards as u64).collect();
        let mut inputs = Vec::from_iter(self.given.clone());
        if !matches!(self.chooser, Chooser::Listed) {
            inputs.push(shard_numbers(&shards)?);
        }
        let fetch = Fetch {
            table: Arc::clone(&self.table),
            chooser: self.chooser.clone(),
            output: wanted.iter().map(position).collect(),
            read,
            shards,
            skips: pushdown_is_on(session.config_options()),
            is_alone: true,
        };
        Ok(Node::plan(fetch, inputs, Arc::new(self.schema.project(&wanted)?)))
    }
}
