//! What a table holds besides its values: pandas' metadata, and the categories of its dictionaries.

use std::sync::Arc;

use arrow::datatypes::{DataType, Schema};
use datafusion::catalog::{MemTable, TableProvider};
use datafusion::common::{Result, plan_err};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::parquet::metadata::DFParquetMetadata;
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfig, FileScanConfigBuilder};
use datafusion::datasource::source::DataSourceExec;
use datafusion::logical_expr::TableType;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::prelude::SessionContext;
use datafusion_sampling::lake::ParquetTable;
use futures::TryStreamExt;

use crate::categories::Categories;
use crate::stream::StreamTable;

/// A table, with the metadata that its schema or its first file holds.
pub struct TableMetadata {
    table: Arc<dyn TableProvider>,
    /// The JSON in which pandas describes a frame's types and index.
    pub pandas: Option<Arc<str>>,
    /// The size of the table, if it is one Parquet file.
    pub only_file_bytes: Option<u64>,
}

/// A scan of some columns of `table`, if it is made of plain files.
async fn scan_of_files(
    ctx: &SessionContext,
    table: &dyn TableProvider,
    columns: Vec<usize>,
) -> Result<Option<FileScanConfig>> {
    if table.table_type() != TableType::Base || table.is::<MemTable>() || table.is::<ParquetTable>()
    {
        return Ok(None);
    }
    let mut state = ctx.state();
    state.config_mut().options_mut().execution.collect_statistics = false;
    let scan = table.scan(&state, Some(&columns), &[], None).await?;
    let source = scan.downcast_ref::<DataSourceExec>().map(DataSourceExec::data_source);
    Ok(source.and_then(|source| source.downcast_ref::<FileScanConfig>()).cloned())
}

fn files_in_order(scan: &FileScanConfig) -> Vec<&PartitionedFile> {
    let mut files: Vec<_> = scan.file_groups.iter().flat_map(FileGroup::iter).collect();
    files.sort_by_key(|file| &file.object_meta.location);
    files
}

fn is_parquet(scan: &FileScanConfig) -> bool {
    scan.file_source.file_type() == "parquet"
}

/// The units of the periods that pandas recorded. A file holds only counts of them.
fn period_units(schema: &Schema) -> Vec<&str> {
    let rests = schema.metadata().get("pandas").map(|json| json.split("\"period[").skip(1));
    rests.into_iter().flatten().filter_map(|rest| rest.split(']').next()).collect()
}

impl TableMetadata {
    pub async fn of(ctx: &SessionContext, table: Arc<dyn TableProvider>) -> Result<Self> {
        let (mut schema, mut only_file_bytes) = (table.schema(), None);
        let scan = scan_of_files(ctx, &*table, vec![]).await?.filter(is_parquet);
        // A Parquet table leaves out the metadata of its files, since it fails where they differ.
        if let Some(scan) = scan
            && let [first, others @ ..] = &files_in_order(&scan)[..]
        {
            let runtime = ctx.runtime_env();
            let store = runtime.object_store(&scan.object_store_url)?;
            let footer_of = |file| {
                DFParquetMetadata::new(&*store, file)
                    .with_file_metadata_cache(Some(runtime.cache_manager.get_file_metadata_cache()))
            };
            // An encrypted footer cannot be read here, and a damaged one fails the query itself.
            schema = footer_of(&first.object_meta).fetch_schema().await.map_or(schema, Arc::new);
            let units = period_units(&schema);
            for other in if units.is_empty() { &[] } else { others } {
                let own = footer_of(&other.object_meta).fetch_schema().await?;
                let own = period_units(&own);
                if !own.is_empty() && own != units {
                    let [first, other] = [first, other].map(|file| &file.object_meta.location);
                    return plan_err!(
                        "{first} has periods of {units:?}, but {other} of {own:?}. Read them apart"
                    );
                }
            }
            only_file_bytes = others.is_empty().then_some(first.object_meta.size);
        }
        let pandas = schema.metadata().get("pandas").map(|json| json.as_str().into());
        Ok(Self { table, pandas, only_file_bytes })
    }

    /// The categories of a dictionary column. For a stream, those of the batches that were read.
    pub async fn categories(&self, ctx: &SessionContext, column: usize) -> Result<Categories> {
        if let Some(stream) = self.table.downcast_ref::<StreamTable>() {
            return Ok(stream.categories(column));
        }
        let mut all = Categories::Unseen;
        if let Some(memory) = self.table.downcast_ref::<MemTable>() {
            for partition in &memory.batches {
                let batches = partition.read().await;
                batches.iter().for_each(|batch| all.merge(Categories::of(batch.column(column))));
            }
            return Ok(all);
        }
        let Some(scan) = scan_of_files(ctx, &*self.table, vec![column]).await? else {
            return Ok(Categories::Unknown);
        };
        let field = Arc::clone(&self.table.schema().fields()[column]);
        // The Parquet reader keeps a file's own dictionary only for text and bytes.
        let is_kept = matches!(field.data_type(), DataType::Dictionary(_, values) if values.is_string() || values.is_binary());
        if is_parquet(&scan) && !is_kept {
            return Ok(Categories::Unknown);
        }
        // Other files matter only where the categories are ordered, so only then are all of them
        // read.
        let files = if field.dict_is_ordered() == Some(true) { usize::MAX } else { 1 };
        for file in files_in_order(&scan).into_iter().take(files) {
            let one = FileScanConfigBuilder::from(scan.clone())
                .with_file_groups(vec![FileGroup::new(vec![file.clone()])])
                .with_output_partitioning(None);
            let mut batches =
                DataSourceExec::from_data_source(one.build()).execute(0, ctx.task_ctx())?;
            if let Some(first) = batches.try_next().await? {
                all.merge(Categories::of(first.column(0)));
            }
        }
        Ok(all)
    }
}
