//! Tables of files, whose rows are numbered through the files in path order.

use std::collections::HashSet;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::TableProvider;
use datafusion::common::Result;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfig};
use datafusion::datasource::source::{DataSource, DataSourceExec};
use datafusion::execution::SessionState;
use datafusion::execution::object_store::ObjectStoreUrl;
use futures::StreamExt;

use super::file_set::listing_of;
use super::parquet::{Parquet, skippable_listing};
use super::read_task::TableReader;
use super::{Access, Batches, Block, Format, Fragment, RowExpr, Slice, Table};
use crate::parquet::files::{Files, with_files};
use crate::parquet::footers::parquet_source;
use crate::parquet::prune::rules_out_partition;

pub(super) async fn open(
    state: &SessionState,
    provider: &dyn TableProvider,
    config: &FileScanConfig,
) -> Result<Option<Table>> {
    let mut files: Vec<_> = config.file_groups.iter().flat_map(FileGroup::iter).cloned().collect();
    // A table format may hide rows of its files, as deletion vectors do.
    let hides_rows = config.limit.is_some()
        || config.file_source.filter().is_some()
        || files.iter().any(|file| file.range.is_some() || !file.extensions.is_empty());
    if hides_rows {
        return Ok(None);
    }
    files.sort_by(|a, b| a.object_meta.location.cmp(&b.object_meta.location));
    let access = match listing_of(provider) {
        Some(_) if config.object_store_url == ObjectStoreUrl::local_filesystem() => Access::Local,
        Some(_) => Access::Store,
        None => Access::Reader,
    };
    // A format of the user's own may read Parquet in its own way.
    let is_custom = parquet_source(config).is_some() && skippable_listing(provider).is_none();
    let access = if is_custom { Access::Reader } else { access };
    let scan = |files| DataSourceExec::from_data_source(with_files(config, files).build());
    let table = if parquet_source(config).is_some() {
        let (format, blocks) = Parquet::read_footers(state, config, access, &files).await?;
        Table::new(format, scan(files), blocks)
    } else {
        let blocks = (0..files.len()).map(Block::unmeasured).collect();
        Table::new(WholeFiles, scan(files), blocks)
    };
    Ok(Some(Table { access, ..table }))
}

impl Table {
    pub fn file(&self, fragment: usize) -> Option<&PartitionedFile> {
        self.files()?.file_groups.first()?.files().get(fragment)
    }

    /// A rough count of a column's values. It may only steer the choice of a strategy.
    pub fn guess_distinct(&self, column: &str) -> Option<f64> {
        let keys = self.files().map_or(&[][..], |config| config.table_partition_cols());
        let Some(key) = keys.iter().position(|field| field.name() == column) else {
            return self.format.guess_distinct(&self.blocks, column);
        };
        let value = |blocks: &[Block]| self.file(blocks[0].fragment)?.partition_values.get(key);
        Some(self.fragments().map(value).collect::<HashSet<_>>().len() as f64)
    }

    /// Whether a file's partition values alone fail `filter`.
    pub(super) fn rules_out_fragment(&self, fragment: usize, filter: &RowExpr) -> bool {
        let file = self.files().zip(self.file(fragment));
        file.is_some_and(|(config, file)| rules_out_partition(filter, config, file))
    }
}

/// Files that DataFusion reads from start to end, such as CSV, JSON and encrypted Parquet.
#[derive(Debug)]
pub struct WholeFiles;

#[async_trait]
impl Format for WholeFiles {
    async fn open(&self, reader: &TableReader, fragment: usize) -> Result<Arc<dyn Fragment>> {
        let (files, file) = reader.file(fragment)?;
        Ok(Arc::new(WholeFile(Arc::clone(files), file.clone())))
    }

    fn is_slow_to_read(&self) -> bool {
        true
    }
}

struct WholeFile(Arc<Files>, PartitionedFile);

impl Fragment for WholeFile {
    fn read_slices(&self, columns: &[usize], _: &[Slice]) -> Result<Batches> {
        let Self(files, file) = self;
        let scan = with_files(&files.blank, vec![file.clone()])
            .with_projection_indices(Some(columns.into()))?;
        Ok(scan.build().open(0, Arc::clone(&files.shared.context))?.boxed())
    }
}
