//! Parquet footers, and what their statistics prove.

use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::parquet::DefaultParquetFileReaderFactory;
use datafusion::datasource::physical_plan::{
    FileScanConfig, ParquetFileReaderFactory, ParquetSource,
};
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::parquet::arrow::arrow_reader::ArrowReaderOptions;
use datafusion::parquet::arrow::arrow_reader::statistics::StatisticsConverter;
use datafusion::parquet::arrow::parquet_to_arrow_schema;
use datafusion::parquet::file::metadata::{
    ColumnChunkMetaData, PageIndexPolicy, ParquetMetaData, ParquetMetaDataReader, RowGroupMetaData,
};
use datafusion::parquet::file::statistics::Statistics;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use futures::{StreamExt, TryStreamExt, stream};
use hashbrown::HashMap;

use super::chunk::{is_all_dictionary, is_supported};
use super::files::{Access, Files};
use super::footer_reads::{Footer, read_footers};
use super::trust::Trust;
use super::view::{Backing, View};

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
    let source = config.file_source.downcast_ref::<ParquetSource>();
    if let Some(factory) = source.and_then(ParquetSource::parquet_file_reader_factory) {
        return Ok(Arc::clone(factory));
    }
    Ok(Arc::new(DefaultParquetFileReaderFactory::new(
        runtime.object_store(&config.object_store_url)?,
    )))
}

/// Reads a footer with the table's own reader.
async fn read_footer(
    config: &FileScanConfig,
    runtime: &RuntimeEnv,
    file: &PartitionedFile,
    page_index: PageIndexPolicy,
) -> Result<Arc<ParquetMetaData>> {
    let hint = parquet_source(config)
        .and_then(|source| source.table_parquet_options().global.metadata_size_hint);
    let metrics = ExecutionPlanMetricsSet::new();
    let mut reader =
        reader_factory(config, runtime)?.create_reader(0, file.clone(), hint, &metrics)?;
    Ok(reader
        .get_metadata(Some(&ArrowReaderOptions::new().with_page_index_policy(page_index)))
        .await?)
}

/// The footers of some of a scan's files. We read them ourselves where we can, and leave the rest
/// to the scan's reader, which also words the errors.
pub async fn footers_of(
    config: &FileScanConfig,
    access: Access,
    files: &[&PartitionedFile],
    runtime: &RuntimeEnv,
    options: &ConfigOptions,
) -> Result<Vec<Footer>> {
    let read = async {
        let listed: Vec<_> = files.iter().map(|file| &file.object_meta).collect();
        let known = match access {
            Access::Reader => vec![None; files.len()],
            _ => read_footers(runtime, options, &config.object_store_url, &listed).await?,
        };
        let unknown = files.iter().zip(&known).filter(|(_, footer)| footer.is_none());
        let reads: Vec<_> = unknown
            .map(|(file, _)| read_footer(config, runtime, file, PageIndexPolicy::Skip))
            .collect();
        let at_once = options.execution.meta_fetch_concurrency.into();
        let others: Vec<_> = stream::iter(reads).buffered(at_once).try_collect().await?;
        let mut others = others.into_iter().map(Footer::Parsed);
        Ok(known.into_iter().filter_map(|own| own.or_else(|| others.next())).collect())
    };
    read.await.inspect_err(|_| forget_listings(runtime))
}

/// The file's `footer` with its whole page index, if it has one.
pub async fn with_page_index(
    files: &Files,
    file: &PartitionedFile,
    footer: Arc<ParquetMetaData>,
) -> Result<Arc<ParquetMetaData>> {
    // Asking for an index that the file does not have would copy the whole footer each time.
    let mut chunks = footer.row_groups().iter().take(1).flat_map(RowGroupMetaData::columns);
    if footer.offset_index().is_some() || chunks.all(|chunk| chunk.offset_index_offset().is_none())
    {
        return Ok(footer);
    }
    let runtime = files.shared.context.runtime_env();
    if files.access == Access::Reader {
        return read_footer(&files.blank, &runtime, file, PageIndexPolicy::Optional).await;
    }
    let mut view = View { footer: Arc::clone(&footer), backing: Backing::of(files, file)? };
    let reader = ParquetMetaDataReader::new_with_metadata(Arc::unwrap_or_clone(footer));
    let mut reader = reader.with_page_index_policy(PageIndexPolicy::Optional);
    reader.load_page_index(&mut view).await?;
    let indexed = Arc::new(reader.finish()?);
    Footer::Parsed(Arc::clone(&indexed)).cache(&runtime, &file.object_meta);
    Ok(indexed)
}

/// DataFusion keeps a folder's listing for good, so a file that has changed would fail every query.
pub fn forget_listings(runtime: &RuntimeEnv) {
    runtime.cache_manager.get_list_files_cache().inspect(|listings| listings.clear());
}

/// The leaf columns that each top-level column is stored in.
pub fn leaves_by_column(footer: &ParquetMetaData) -> HashMap<&str, Vec<usize>> {
    let (leaves, mut columns) =
        (footer.file_metadata().schema_descr(), HashMap::<_, Vec<_>>::new());
    for leaf in 0..leaves.num_columns() {
        columns.entry(leaves.get_column_root(leaf).name()).or_default().push(leaf);
    }
    columns
}

/// The chunk of a column that is not nested.
fn chunk<'a>(group: &'a RowGroupMetaData, column: &str) -> Option<&'a ColumnChunkMetaData> {
    group.columns().iter().find(|chunk| {
        chunk.column_path().parts() == [column] && chunk.column_descr().max_rep_level() == 0
    })
}

/// Whether the column has no NULL in this row group of the file.
pub fn proves_no_nulls(footer: &ParquetMetaData, group: usize, column: &str) -> bool {
    chunk(footer.row_group(group), column).is_some_and(|chunk| {
        chunk.column_descr().max_def_level() == 0
            || Trust::of(footer).statistics(chunk).and_then(Statistics::null_count_opt) == Some(0)
    })
}

/// Whether the column is not nested, and its statistics can be believed.
fn is_believed(footer: &ParquetMetaData, column: &str) -> bool {
    let leaves = leaves_by_column(footer).remove(column).unwrap_or_default();
    matches!(leaves[..], [leaf] if Trust::of(footer).believes_leaf(leaf))
}

/// The least and the greatest value of a signed integer, date or timestamp column, in its own
/// ticks. It is only a guess unless the file [states the times](states_times_of).
pub fn time_range(group: &RowGroupMetaData, column: &str) -> Option<(i64, i64)> {
    match chunk(group, column)?.statistics()? {
        Statistics::Int32(range) => Some(((*range.min_opt()?).into(), (*range.max_opt()?).into())),
        Statistics::Int64(range) => Some((*range.min_opt()?, *range.max_opt()?)),
        _ => None,
    }
}

/// Whether [`time_range`] can be believed for this file, and is in the ticks of `table_type`.
pub fn states_times_of(footer: &ParquetMetaData, column: &str, table_type: &DataType) -> bool {
    // The bare Parquet types, since an embedded Arrow schema may rescale what is stored.
    let Ok(schema) = parquet_to_arrow_schema(footer.file_metadata().schema_descr(), None) else {
        return false;
    };
    match (schema.field_with_name(column).map(|field| field.data_type()), table_type) {
        _ if !is_believed(footer, column) => false,
        (Ok(DataType::Timestamp(stored, zone)), DataType::Timestamp(unit, table_zone)) => {
            stored == unit && *unit != TimeUnit::Second && zone.is_some() == table_zone.is_some()
        }
        (Ok(DataType::Date32), DataType::Date32) => true,
        (Ok(stored), _) => stored.is_signed_integer() && table_type.is_signed_integer(),
        _ => false,
    }
}

/// Whether each stated greatest number is a row's. The format lets it be a mere bound.
pub fn states_exact_ends(footer: &ParquetMetaData) -> bool {
    Trust::of(footer).states_exact_ends()
}

/// The least and the greatest value in each row group of a column of numbers, where they are known.
/// They leave NaN out.
pub fn number_ranges(footer: &ParquetMetaData, column: &str) -> Option<[ArrayRef; 2]> {
    let leaves = footer.file_metadata().schema_descr();
    let schema = parquet_to_arrow_schema(leaves, None).ok()?;
    let stored = schema.field_with_name(column).ok()?.data_type();
    let groups = footer.row_groups();
    let converter = StatisticsConverter::try_new(column, &schema, leaves).ok();
    let converter = converter.filter(|_| stored.is_numeric() && is_believed(footer, column))?;
    Some([converter.row_group_mins(groups).ok()?, converter.row_group_maxes(groups).ok()?])
}

/// A rough number of a column's distinct values, from its range or the size of its dictionaries.
pub fn guess_distinct<'a>(
    groups: impl Iterator<Item = &'a RowGroupMetaData> + Clone,
    column: &str,
) -> Option<f64> {
    let ranges = groups.clone().map(|group| time_range(group, column));
    let range = ranges.reduce(|all, next| {
        all.zip(next).map(|(all, next)| (all.0.min(next.0), all.1.max(next.1)))
    });
    let by_range = range.flatten().map(|(least, greatest)| greatest as f64 - least as f64 + 1.0);
    let entries = |group| {
        let chunk = chunk(group, column)?;
        Some((chunk.data_page_offset() as f64 - chunk.dictionary_page_offset()? as f64) / 4.0)
    };
    let by_dictionaries =
        groups.map(entries).try_fold(1.0, |most, entries| Some(entries?.max(most)));
    by_range.into_iter().chain(by_dictionaries).reduce(f64::min)
}

/// Whether a column's values may all be in a dictionary that is much shorter than it, in a form
/// that we can read.
pub fn may_be_all_dictionary(group: &RowGroupMetaData, column: &str) -> bool {
    const HEADER_BYTES: i64 = 256;
    chunk(group, column).is_some_and(|chunk| {
        // The width of the indices shows how many entries there are.
        let start = chunk.dictionary_page_offset().filter(|offset| *offset > 0);
        let dictionary = start.map(|start| chunk.data_page_offset().saturating_sub(start));
        let indices = dictionary.map(|bytes| {
            chunk.compressed_size().saturating_sub(bytes).saturating_sub(HEADER_BYTES)
        });
        let rows = group.num_rows().max(2) as f64;
        is_supported(chunk)
            && is_all_dictionary(chunk) != Some(false)
            && indices.is_none_or(|bytes| bytes as f64 * 8.0 <= rows * (rows / 2.0).log2())
    })
}
