//! Parquet footers, and what their statistics prove.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::Result;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::parquet::CachedParquetFileReaderFactory;
use datafusion::datasource::physical_plan::{
    FileScanConfig, ParquetFileReaderFactory, ParquetSource,
};
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::parquet::arrow::arrow_reader::ArrowReaderOptions;
use datafusion::parquet::arrow::parquet_to_arrow_schema;
use datafusion::parquet::file::metadata::{
    ColumnChunkMetaData, PageIndexPolicy, ParquetMetaData, RowGroupMetaData,
};
use datafusion::parquet::file::statistics::Statistics;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;

/// The scan's Parquet source, unless its footers need keys to read.
pub fn parquet_source(config: &FileScanConfig) -> Option<&ParquetSource> {
    let source = config.file_source.downcast_ref::<ParquetSource>()?;
    let crypto = &source.table_parquet_options().crypto;
    (crypto.file_decryption.is_none() && crypto.factory_id.is_none()).then_some(source)
}

pub fn reader_factory(
    config: &FileScanConfig,
    runtime: &RuntimeEnv,
) -> Result<Arc<dyn ParquetFileReaderFactory>> {
    if let Some(factory) =
        parquet_source(config).and_then(ParquetSource::parquet_file_reader_factory)
    {
        return Ok(Arc::clone(factory));
    }
    let store = runtime.object_store(&config.object_store_url)?;
    Ok(Arc::new(CachedParquetFileReaderFactory::new(
        store,
        runtime.cache_manager.get_file_metadata_cache(),
    )))
}

pub async fn read_footer(
    config: &FileScanConfig,
    runtime: &RuntimeEnv,
    file: &PartitionedFile,
    with_page_index: bool,
) -> Result<Arc<ParquetMetaData>> {
    let hint = parquet_source(config)
        .and_then(|source| source.table_parquet_options().global.metadata_size_hint);
    let mut reader = reader_factory(config, runtime)?.create_reader(
        0,
        file.clone(),
        hint,
        &ExecutionPlanMetricsSet::new(),
    )?;
    let policy = if with_page_index { PageIndexPolicy::Optional } else { PageIndexPolicy::Skip };
    Ok(reader.get_metadata(Some(&ArrowReaderOptions::new().with_page_index_policy(policy))).await?)
}

/// The chunk of a column that is not nested.
fn chunk<'a>(group: &'a RowGroupMetaData, column: &str) -> Option<&'a ColumnChunkMetaData> {
    group.columns().iter().find(|chunk| {
        chunk.column_path().parts() == [column] && chunk.column_descr().max_rep_level() == 0
    })
}

pub fn proves_no_nulls(group: &RowGroupMetaData, column: &str) -> bool {
    chunk(group, column).is_some_and(|chunk| {
        chunk.column_descr().max_def_level() == 0
            || chunk.statistics().and_then(Statistics::null_count_opt) == Some(0)
    })
}

/// The least and the greatest value of a signed integer, date or timestamp column, in its own ticks.
pub fn time_range(group: &RowGroupMetaData, column: &str) -> Option<(i64, i64)> {
    match chunk(group, column)?.statistics().filter(|statistics| statistics.max_is_exact())? {
        Statistics::Int32(range) => Some(((*range.min_opt()?).into(), (*range.max_opt()?).into())),
        Statistics::Int64(range) => Some((*range.min_opt()?, *range.max_opt()?)),
        _ => None,
    }
}

/// Whether [`time_range`] gives this file's times in the ticks of `table_type`.
pub fn stores_ticks_of(footer: &ParquetMetaData, column: &str, table_type: &DataType) -> bool {
    // The bare Parquet types, since an embedded Arrow schema may rescale what is stored.
    let Ok(schema) = parquet_to_arrow_schema(footer.file_metadata().schema_descr(), None) else {
        return false;
    };
    match (schema.field_with_name(column).map(|field| field.data_type()), table_type) {
        (Ok(DataType::Timestamp(stored, zone)), DataType::Timestamp(unit, table_zone)) => {
            stored == unit && *unit != TimeUnit::Second && zone.is_some() == table_zone.is_some()
        }
        (Ok(DataType::Date32), DataType::Date32) => true,
        (Ok(stored), _) => stored.is_signed_integer() && table_type.is_signed_integer(),
        _ => false,
    }
}

/// The decoded bytes of these top-level columns, over all files.
pub fn column_bytes(footers: &[Arc<ParquetMetaData>], wanted: impl Fn(&str) -> bool) -> f64 {
    let chunks =
        footers.iter().flat_map(|footer| footer.row_groups()).flat_map(RowGroupMetaData::columns);
    let is_wanted = |chunk: &&ColumnChunkMetaData| {
        chunk.column_path().parts().first().is_some_and(|root| wanted(root))
    };
    chunks.filter(is_wanted).map(|chunk| chunk.uncompressed_size() as f64).sum()
}
