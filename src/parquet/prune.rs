//! Rules out the row groups and pages in which no row passes a filter, as DataFusion's scan does.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::config::ParquetOptions;
use datafusion::common::{Result, ScalarValue, not_impl_err};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::datasource::physical_plan::parquet::{
    BloomFilterStatistics, PagePruningAccessPlanFilter, ParquetAccessPlan, ParquetFileMetrics,
    RowGroupAccess, RowGroupAccessPlanFilter, apply_file_schema_type_coercions,
};
use datafusion::parquet::arrow::arrow_reader::ArrowReaderMetadata;
use datafusion::parquet::arrow::async_reader::AsyncFileReader;
use datafusion::parquet::arrow::{
    ParquetRecordBatchStreamBuilder, parquet_column, parquet_to_arrow_schema,
};
use datafusion::parquet::file::metadata::ParquetMetaData;
use datafusion::physical_expr::expressions::Literal;
use datafusion::physical_expr::utils::{collect_columns, reassign_expr_columns};
use datafusion::physical_expr::{PhysicalExpr, PhysicalExprSimplifier, split_conjunction};
use datafusion::physical_expr_adapter::{
    DefaultPhysicalExprAdapterFactory, PhysicalExprAdapterFactory, replace_columns_with_literals,
};
use datafusion::physical_optimizer::pruning::{PruningPredicate, PruningPredicateBuilder};
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;

use super::files::keeps_columns;
use super::footers::parquet_source;
use super::trust::{Trust, for_pruning};

/// Some rows of one row group: its index, and ascending ranges of rows within it.
pub type Selected = (usize, Vec<Range<u64>>);

/// `filter` with the file's partition values in place of their columns.
fn in_partition(
    filter: &Arc<dyn PhysicalExpr>,
    config: &FileScanConfig,
    file: &PartitionedFile,
) -> Result<Arc<dyn PhysicalExpr>> {
    if !keeps_columns(config) {
        return not_impl_err!(
            "the scan computes its columns, so a filter on them says nothing of a file"
        );
    }
    let names = config.table_partition_cols().iter().map(|field| field.name().as_str());
    let values: HashMap<_, _> = names.zip(&file.partition_values).collect();
    // The table may have its columns in another order than the files.
    reassign_expr_columns(
        replace_columns_with_literals(Arc::clone(filter), &values)?,
        config.file_schema(),
    )
}

fn is_never_true(filter: &Arc<dyn PhysicalExpr>) -> bool {
    filter
        .downcast_ref::<Literal>()
        .is_some_and(|constant| *constant.value() != ScalarValue::Boolean(Some(true)))
}

/// Whether a file's partition values alone fail `filter`. It serves files of any format.
pub fn rules_out_partition(
    filter: &Arc<dyn PhysicalExpr>,
    config: &FileScanConfig,
    file: &PartitionedFile,
) -> bool {
    let simplifier = PhysicalExprSimplifier::new(config.file_schema());
    let fails = |part| {
        in_partition(part, config, file)
            .and_then(|part| simplifier.simplify(part))
            .is_ok_and(|part| is_never_true(&part))
    };
    !file.partition_values.is_empty() && split_conjunction(filter).into_iter().any(fails)
}

/// A filter on the table's columns, put in one file's terms.
pub struct Pruner {
    /// It states nothing of the filter's columns that cannot be trusted.
    footer: Arc<ParquetMetaData>,
    schema: SchemaRef,
    filter: Arc<dyn PhysicalExpr>,
    predicate: Option<Arc<PruningPredicate>>,
    options: ParquetOptions,
    /// DataFusion's functions want these. No one reads them.
    metrics: ParquetFileMetrics,
}

impl Pruner {
    pub fn new(
        filter: &Arc<dyn PhysicalExpr>,
        config: &FileScanConfig,
        file: &PartitionedFile,
        footer: &Arc<ParquetMetaData>,
    ) -> Result<Self> {
        let (table, own) = (config.file_schema(), footer.file_metadata());
        let stored = parquet_to_arrow_schema(own.schema_descr(), own.key_value_metadata())?;
        let schema = Arc::new(apply_file_schema_type_coercions(table, &stored).unwrap_or(stored));
        let adapters = config.expr_adapter_factory.as_deref();
        let adapters: &dyn PhysicalExprAdapterFactory =
            adapters.unwrap_or(&DefaultPhysicalExprAdapterFactory);
        let filter = in_partition(filter, config, file)?;
        let filter = adapters.create(Arc::clone(table), Arc::clone(&schema))?.rewrite(filter)?;
        let filter = PhysicalExprSimplifier::new(&schema).simplify(filter)?;
        let options =
            parquet_source(config).map(|source| source.table_parquet_options().global.clone());
        // Doubts about other columns are no reason to copy the footer.
        let used = collect_columns(&filter);
        let mut prunable = Trust::of(footer).prunable_leaves(table);
        for (leaf, is_prunable) in prunable.iter_mut().enumerate() {
            let root = own.schema_descr().get_column_root(leaf).name();
            *is_prunable |= used.iter().all(|column| column.name() != root);
        }
        Ok(Self {
            footer: for_pruning(footer, &prunable)?,
            predicate: PruningPredicateBuilder::new()
                .with_file_schema(Arc::clone(&schema))
                .build(Arc::clone(&filter)),
            schema,
            filter,
            options: options.unwrap_or_default(),
            metrics: ParquetFileMetrics::new(0, "", &ExecutionPlanMetricsSet::new()),
        })
    }

    fn by_statistics(&self, groups: &[usize]) -> RowGroupAccessPlanFilter {
        let footer = &self.footer;
        let mut plan = ParquetAccessPlan::new_none(footer.num_row_groups());
        if !is_never_true(&self.filter) {
            groups.iter().for_each(|group| plan.scan(*group));
        }
        let mut plan = RowGroupAccessPlanFilter::new(plan);
        if let Some(predicate) =
            self.predicate.as_ref().filter(|_| self.options.pruning && !plan.is_empty())
        {
            let leaves = footer.file_metadata().schema_descr();
            plan.prune_by_statistics(
                &self.schema,
                leaves,
                footer.row_groups(),
                predicate,
                &self.metrics,
            );
        }
        plan
    }

    /// Those of `groups` that partition values and statistics do not rule out.
    pub fn row_groups(&self, groups: &[usize]) -> Vec<usize> {
        self.by_statistics(groups).row_group_indexes().collect()
    }

    async fn by_bloom_filters(
        &self,
        plan: &mut RowGroupAccessPlanFilter,
        reader: impl FnOnce() -> Result<Box<dyn AsyncFileReader + Send>>,
    ) -> Result<()> {
        let Some(predicate) = self.predicate.as_ref().filter(|_| self.options.bloom_filter_on_read)
        else {
            return Ok(());
        };
        let (footer, leaves) = (&self.footer, self.footer.file_metadata().schema_descr());
        let leaf = |name: String| Some((parquet_column(leaves, &self.schema, &name)?.0, name));
        let columns: Vec<_> = predicate.literal_columns().into_iter().filter_map(leaf).collect();
        let wanted = plan
            .row_group_indexes()
            .flat_map(|group| columns.iter().map(move |column| (group, column)));
        let wanted = wanted.filter(|(group, (leaf, _))| {
            footer.row_group(*group).column(*leaf).bloom_filter_offset().is_some()
        });
        let wanted: Vec<_> = wanted.collect();
        if wanted.is_empty() {
            return Ok(());
        }
        let metadata = ArrowReaderMetadata::try_new(Arc::clone(footer), Default::default())?;
        let reader: Box<dyn AsyncFileReader> = reader()?;
        let mut file = ParquetRecordBatchStreamBuilder::new_with_metadata(reader, metadata);
        let mut filters = vec![BloomFilterStatistics::new(); footer.num_row_groups()];
        for (group, (leaf, name)) in wanted {
            // A filter that cannot be read rules nothing out.
            if let Ok(Some(bloom)) = file.get_row_group_column_bloom_filter(group, *leaf).await {
                let column = leaves.column(*leaf);
                filters[group].insert(name, bloom, column.physical_type(), column.type_length());
            }
        }
        plan.prune_by_bloom_filters(predicate, &self.metrics, &filters);
        Ok(())
    }

    /// What is left of `groups` after Bloom filters and the page index too.
    pub async fn rows(
        &self,
        groups: &[usize],
        reader: impl FnOnce() -> Result<Box<dyn AsyncFileReader + Send>>,
    ) -> Result<Vec<Selected>> {
        let (footer, mut plan) = (&self.footer, self.by_statistics(groups));
        self.by_bloom_filters(&mut plan, reader).await?;
        let mut plan = plan.build();
        if self.options.enable_page_index
            && self.predicate.is_some()
            && footer.column_index().is_some()
        {
            let leaves = footer.file_metadata().schema_descr();
            let pages = PagePruningAccessPlanFilter::new(&self.filter, Arc::clone(&self.schema));
            plan =
                pages.prune_plan_with_page_index(plan, &self.schema, leaves, footer, &self.metrics);
        }
        let ranges = |group: usize| match &plan.inner()[group] {
            RowGroupAccess::Selection(selection) => {
                let runs = selection.iter().scan(0, |next, run| {
                    let rows = *next..*next + run.row_count as u64;
                    *next = rows.end;
                    Some((!run.skip).then_some(rows))
                });
                runs.flatten().collect()
            }
            _ => std::iter::once(0..footer.row_group(group).num_rows() as u64).collect(),
        };
        Ok(plan.row_group_index_iter().map(|group| (group, ranges(group))).collect())
    }
}
