//! Lets DataFusion's own Parquet scans see only the statistics that can be [trusted](super::trust).
//!
//! A scan gets statistics twice: as a summary of each file while it is planned, and in the footers
//! that it reads as it runs. The summaries are blanked here, and the footers by a reader that wraps
//! the scan's own.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{ColumnStatistics, Result, Statistics};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::parquet::metadata::CachedParquetMetaData;
use datafusion::datasource::physical_plan::{
    FileGroup, FileScanConfig, FileScanConfigBuilder, ParquetFileReaderFactory, ParquetSource,
};
use datafusion::datasource::source::DataSourceExec;
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::parquet::arrow::arrow_reader::ArrowReaderOptions;
use datafusion::parquet::arrow::async_reader::AsyncFileReader;
use datafusion::parquet::errors::Result as ParquetResult;
use datafusion::parquet::file::metadata::{ParquetMetaData, RowGroupMetaData};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::optimizer::PhysicalOptimizer;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use futures::FutureExt;
use futures::future::BoxFuture;

use super::footers::{parquet_source, reader_factory};
use super::trust::{Trust, for_pruning};
use super::view::with_keys_for;
use crate::options::pushdown_is_on;

/// The filter that decides which statistics a scan may use.
#[derive(Clone, Debug)]
struct Gate {
    table: SchemaRef,
    /// False under `sampling.pushdown = false`.
    believes_any: bool,
    is_encrypted: bool,
}

impl Gate {
    fn prunable_leaves(&self, footer: &ParquetMetaData) -> Vec<bool> {
        if self.believes_any { Trust::of(footer).prunable_leaves(&self.table) } else { vec![] }
    }

    /// For each of the table's columns, whether DataFusion's summary of the file is right.
    fn summed_up_rightly(&self, footer: &ParquetMetaData) -> Vec<bool> {
        let (prunable, leaves) =
            (self.prunable_leaves(footer), footer.file_metadata().schema_descr());
        // DataFusion passes over a row group that has values but states no range.
        let states_range = |group: &RowGroupMetaData, leaf: usize| {
            let statistics = group.columns().get(leaf).and_then(|chunk| chunk.statistics());
            statistics.is_some_and(|known| {
                known.min_bytes_opt().and(known.max_bytes_opt()).is_some()
                    || known.null_count_opt() == Some(group.num_rows() as u64)
            })
        };
        let doubted = (0..leaves.num_columns()).filter(|leaf| {
            prunable.get(*leaf) != Some(&true)
                || !footer.row_groups().iter().all(|group| states_range(group, *leaf))
        });
        let doubted: hashbrown::HashSet<_> =
            doubted.map(|leaf| leaves.get_column_root(leaf).name()).collect();
        self.table.fields().iter().map(|field| !doubted.contains(field.name().as_str())).collect()
    }
}

#[derive(Debug)]
struct CheckedReaders {
    inner: Arc<dyn ParquetFileReaderFactory>,
    gate: Gate,
}

impl ParquetFileReaderFactory for CheckedReaders {
    fn create_reader(
        &self,
        partition: usize,
        file: PartitionedFile,
        footer_size_hint: Option<usize>,
        metrics: &ExecutionPlanMetricsSet,
    ) -> Result<Box<dyn AsyncFileReader + Send>> {
        let inner = self.inner.create_reader(partition, file, footer_size_hint, metrics)?;
        Ok(Box::new(CheckedReader { inner, gate: self.gate.clone() }))
    }
}

struct CheckedReader {
    inner: Box<dyn AsyncFileReader + Send>,
    gate: Gate,
}

impl AsyncFileReader for CheckedReader {
    fn get_bytes(&mut self, range: Range<u64>) -> BoxFuture<'_, ParquetResult<Bytes>> {
        self.inner.get_bytes(range)
    }

    fn get_byte_ranges(
        &mut self,
        ranges: Vec<Range<u64>>,
    ) -> BoxFuture<'_, ParquetResult<Vec<Bytes>>> {
        self.inner.get_byte_ranges(ranges)
    }

    fn get_metadata<'a>(
        &'a mut self,
        options: Option<&'a ArrowReaderOptions>,
    ) -> BoxFuture<'a, ParquetResult<Arc<ParquetMetaData>>> {
        async move {
            let footer = self.inner.get_metadata(options).await?;
            let footer = for_pruning(&footer, &self.gate.prunable_leaves(&footer))?;
            // A new footer would lose what decrypts the file.
            Ok(if self.gate.is_encrypted {
                footer
            } else {
                with_keys_for(&self.gate.table, footer)
            })
        }
        .boxed()
    }
}

/// Forgets the statistics of the columns that are not `kept`. Partition columns come after those of
/// `kept`, and keep theirs.
fn blanked(mut statistics: Statistics, kept: &[bool]) -> Statistics {
    for (column, _) in statistics.column_statistics.iter_mut().zip(kept).filter(|(_, kept)| !**kept)
    {
        *column = ColumnStatistics::new_unknown().with_byte_size(column.byte_size);
    }
    statistics
}

/// The columns whose summaries are right in every file that has any. This is checked against the
/// cached footers, so no column is kept if a footer has left the cache.
fn kept_columns(config: &FileScanConfig, gate: &Gate, runtime: &RuntimeEnv) -> Vec<bool> {
    let (cache, table): (_, &Schema) =
        (runtime.cache_manager.get_file_metadata_cache(), &gate.table);
    let mut kept = vec![true; table.fields().len()];
    let files = config.file_groups.iter().flat_map(FileGroup::iter);
    for file in files.filter(|file| file.statistics.is_some()) {
        let cached = cache.get(&file.object_meta.location);
        let cached = cached.filter(|cached| cached.is_valid_for(&file.object_meta));
        let footer = cached.as_ref().and_then(|cached| {
            cached.file_metadata.as_any().downcast_ref::<CachedParquetMetaData>()
        });
        let Some(footer) = footer else { return vec![false; kept.len()] };
        let own = gate.summed_up_rightly(footer.parquet_metadata());
        kept.iter_mut().zip(own).for_each(|(kept, own)| *kept &= own);
    }
    kept
}

/// The same scan, whose footers pass the gate as they are read.
fn with_checked_readers(
    config: &FileScanConfig,
    source: &ParquetSource,
    inner: Arc<dyn ParquetFileReaderFactory>,
    gate: Gate,
) -> FileScanConfigBuilder {
    let source =
        source.clone().with_parquet_file_reader_factory(Arc::new(CheckedReaders { inner, gate }));
    FileScanConfigBuilder::from(config.clone()).with_source(Arc::new(source))
}

fn checked(
    config: &FileScanConfig,
    source: &ParquetSource,
    runtime: &RuntimeEnv,
    gate: Gate,
) -> Result<FileScanConfig> {
    let kept = kept_columns(config, &gate, runtime);
    let scan = with_checked_readers(config, source, reader_factory(config, runtime)?, gate);
    if !kept.contains(&false) {
        return Ok(scan.build());
    }
    let blank = |statistics: &Statistics| Arc::new(blanked(statistics.clone(), &kept));
    let blank_group = |group: &FileGroup| {
        let mut files = group.files().to_vec();
        files.iter_mut().for_each(|file| file.statistics = file.statistics.as_deref().map(blank));
        let whole = group.file_statistics(None).map(blank);
        whole.into_iter().fold(FileGroup::new(files), FileGroup::with_statistics)
    };
    let groups = config.file_groups.iter().map(blank_group).collect();
    Ok(scan.with_file_groups(groups).with_statistics(blanked(config.statistics(), &kept)).build())
}

fn map_scans(
    plan: Arc<dyn ExecutionPlan>,
    options: &ConfigOptions,
    change: impl Fn(&FileScanConfig, &ParquetSource, Gate) -> Result<FileScanConfig>,
) -> Result<Arc<dyn ExecutionPlan>> {
    plan.transform_up(|node| {
        let scan = node.downcast_ref::<DataSourceExec>();
        let Some((config, source)) = scan.and_then(DataSourceExec::downcast_to_file_source) else {
            return Ok(Transformed::no(node));
        };
        let gate = Gate {
            table: Arc::clone(config.file_schema()),
            believes_any: pushdown_is_on(options),
            is_encrypted: parquet_source(config).is_none(),
        };
        Ok(Transformed::yes(DataSourceExec::from_data_source(change(config, source, gate)?) as _))
    })
    .data()
}

/// Puts the gate before each Parquet scan of a plan that is yet to be optimized.
pub fn check_scans(
    plan: Arc<dyn ExecutionPlan>,
    runtime: &RuntimeEnv,
    options: &ConfigOptions,
) -> Result<Arc<dyn ExecutionPlan>> {
    map_scans(plan, options, |config, source, gate| checked(config, source, runtime, gate))
}

/// Puts the gate back in an executor's plan, since a scan's readers are not sent along with it.
#[cfg(feature = "ballista")]
pub fn check_readers(
    plan: Arc<dyn ExecutionPlan>,
    options: &ConfigOptions,
) -> Result<Arc<dyn ExecutionPlan>> {
    map_scans(plan, options, |config, source, gate| {
        let readers = source.parquet_file_reader_factory().cloned().ok_or_else(|| {
            datafusion::common::internal_datafusion_err!(
                "a Parquet scan was decoded with no readers"
            )
        })?;
        Ok(with_checked_readers(config, source, readers, gate).build())
    })
}

#[derive(Debug)]
struct CheckScans(Arc<RuntimeEnv>);

impl PhysicalOptimizerRule for CheckScans {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        options: &ConfigOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        check_scans(plan, &self.0, options)
    }

    fn name(&self) -> &str {
        "check_parquet_statistics"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

/// Puts the gate before every Parquet scan of a session, and not only those within a sample. The
/// session must have its runtime by now.
pub fn with_checked_scans(mut session: SessionStateBuilder) -> SessionStateBuilder {
    let runtime = Arc::clone(session.runtime_env().get_or_insert_default());
    // The rule goes first, since other rules use statistics to answer `max(x)` and to drop sorts.
    let rules = session.physical_optimizers().get_or_insert_with(PhysicalOptimizer::new);
    rules.rules.insert(0, Arc::new(CheckScans(runtime)));
    session
}
