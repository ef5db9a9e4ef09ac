//! A table of just these files, for those that no folder or plain glob would list.

use std::fmt::Debug;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{Result, project_schema};
use datafusion::datasource::file_format::parquet::ParquetFormat;
use datafusion::datasource::listing::{ListingTable, PartitionedFile};
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfigBuilder};
use datafusion::datasource::table_schema::TableSchema;
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::empty::EmptyExec;

/// A provider of a fixed list of files.
#[derive(Debug)]
pub struct FileSet {
    /// It gives the store, the format and the columns, and is never listed.
    pub like: Arc<ListingTable>,
    pub files: Vec<PartitionedFile>,
    /// Whatever the files last as long as.
    pub _keeps: Option<Arc<dyn Debug + Send + Sync>>,
}

/// The listing behind a table of plain files, which does nothing of its own to their rows.
pub fn listing_of(table: &dyn TableProvider) -> Option<&ListingTable> {
    table.downcast_ref().or_else(|| Some(&*table.downcast_ref::<FileSet>()?.like))
}

/// The same, if DataFusion's own Parquet format reads them. One of the user's may do anything.
pub fn parquet_listing(table: &dyn TableProvider) -> Option<&ListingTable> {
    listing_of(table).filter(|own| own.options().format.downcast_ref::<ParquetFormat>().is_some())
}

#[async_trait]
impl TableProvider for FileSet {
    fn schema(&self) -> SchemaRef {
        self.like.schema()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let (schema, options) = (self.schema(), self.like.options());
        if self.files.is_empty() {
            return Ok(Arc::new(EmptyExec::new(project_schema(&schema, projection)?)));
        }
        let (own, keys) =
            schema.fields().split_at(schema.fields().len() - options.table_partition_cols.len());
        let own = Arc::new(Schema::new_with_metadata(own, schema.metadata().clone()));
        let source = options.format.file_source(
            TableSchema::builder(own).with_table_partition_cols(keys.to_vec()).build(),
        );
        let groups = FileGroup::new(self.files.clone())
            .split_files(session.config().target_partitions().max(1));
        let config = FileScanConfigBuilder::new(self.like.table_paths()[0].object_store(), source)
            .with_file_groups(groups)
            .with_projection_indices(projection.cloned())?
            .with_limit(limit);
        options.format.create_physical_plan(session, config.build()).await
    }
}
