//! Shows DataFusion's reader a part of a file as if it were the file.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::datatypes::Schema;
use datafusion::common::{Result, exec_datafusion_err};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::ParquetFileReaderFactory;
use datafusion::object_store::ObjectStore;
use datafusion::object_store::path::Path;
use datafusion::parquet::arrow::arrow_reader::ArrowReaderOptions;
use datafusion::parquet::arrow::async_reader::AsyncFileReader;
use datafusion::parquet::arrow::{
    ARROW_SCHEMA_META_KEY, encode_arrow_schema, parquet_to_arrow_schema,
};
use datafusion::parquet::errors::{ParquetError, Result as ParquetResult};
use datafusion::parquet::file::metadata::{
    FileMetaData, KeyValue, ParquetMetaData, ParquetMetaDataBuilder, RowGroupMetaData,
};
use datafusion::physical_plan::metrics::{Count, ExecutionPlanMetricsSet};
use futures::future::{BoxFuture, ready};
use futures::{FutureExt, TryFutureExt};

use super::files::{Access, Files};
use super::store::RemoteFile;
use crate::columns::widening::{has_narrow_keys, widen_keys};

/// A footer with the schema of `like`, and these row groups.
pub fn footer_like(
    like: &ParquetMetaData,
    groups: Vec<RowGroupMetaData>,
) -> ParquetMetaDataBuilder {
    footer_with(like, like.file_metadata().key_value_metadata().cloned(), groups)
}

fn footer_with(
    like: &ParquetMetaData,
    pairs: Option<Vec<KeyValue>>,
    groups: Vec<RowGroupMetaData>,
) -> ParquetMetaDataBuilder {
    let own = like.file_metadata();
    let file = FileMetaData::new(
        own.version(),
        groups.iter().map(RowGroupMetaData::num_rows).sum(),
        own.created_by().map(str::to_owned),
        pairs,
        own.schema_descr_ptr(),
        own.column_orders().cloned(),
    );
    ParquetMetaDataBuilder::new(file).set_row_groups(groups)
}

/// The footer with wide dictionary keys in its Arrow schema, if the `table` has no narrow ones. The
/// stored schema is that of the first frame written, and the reader panics on more categories than
/// its keys can hold.
pub fn with_keys_for(table: &Schema, footer: Arc<ParquetMetaData>) -> Arc<ParquetMetaData> {
    let (own, is_wide) = (footer.file_metadata(), !has_narrow_keys(table));
    let pairs = own.key_value_metadata().filter(|_| is_wide);
    let stored =
        pairs.and_then(|pairs| parquet_to_arrow_schema(own.schema_descr(), Some(pairs)).ok());
    let Some(wide) = stored.as_ref().and_then(widen_keys) else { return footer };
    let others = pairs.into_iter().flatten().filter(|pair| pair.key != ARROW_SCHEMA_META_KEY);
    let schema = KeyValue::new(ARROW_SCHEMA_META_KEY.into(), encode_arrow_schema(&wide));
    let pairs = others.cloned().chain([schema]).collect();
    let widened = footer_with(&footer, Some(pairs), footer.row_groups().to_vec())
        .set_column_index(footer.column_index().cloned())
        .set_offset_index(footer.offset_index().cloned());
    Arc::new(widened.build())
}

/// A footer of only these row groups, with their page offsets if `indexed` has those. Opening it
/// costs the same however many the real file has.
pub fn some_row_groups(
    whole: &ParquetMetaData,
    indexed: &ParquetMetaData,
    indices: &[usize],
) -> Arc<ParquetMetaData> {
    let groups = indices.iter().map(|index| whole.row_group(*index).clone()).collect();
    let offsets = |index: &usize| {
        let offsets = indexed.offset_index()?.get(*index)?;
        let is_complete = offsets.len() == whole.row_group(*index).num_columns()
            && offsets.iter().all(|column| !column.page_locations().is_empty());
        is_complete.then(|| offsets.clone())
    };
    Arc::new(
        footer_like(whole, groups).set_offset_index(indices.iter().map(offsets).collect()).build(),
    )
}

/// The source of a [`View`]'s bytes.
#[derive(Clone)]
pub enum Backing {
    /// The real file, and a count of the bytes read from it.
    Local(Arc<dyn ObjectStore>, Path, Count),
    Remote(Arc<RemoteFile>),
    Memory(Bytes),
}

impl Backing {
    pub fn of(files: &Files, file: &PartitionedFile) -> Result<Self> {
        Ok(match files.access {
            Access::Local => Self::Local(
                files.store()?,
                file.object_meta.location.clone(),
                files.shared.bytes_read.clone(),
            ),
            _ => Self::Remote(files.remote(file)?),
        })
    }

    async fn read(&self, ranges: Vec<Range<u64>>) -> Result<Vec<Bytes>> {
        let pieces = match self {
            Self::Local(store, path, count) => {
                let read = store.get_ranges(path, &ranges).await?;
                count.add(read.iter().map(Bytes::len).sum());
                return Ok(read);
            }
            Self::Remote(file) => file.fetch_near(ranges.clone()).await?,
            Self::Memory(bytes) => vec![(0, bytes.clone())],
        };
        let slice = |range: Range<u64>| {
            let (start, bytes) =
                pieces[..pieces.partition_point(|(start, _)| *start <= range.start)].last()?;
            (range.end - start <= bytes.len() as u64)
                .then(|| bytes.slice((range.start - start) as usize..(range.end - start) as usize))
        };
        let slices = ranges
            .into_iter()
            .map(|range| if range.is_empty() { Some(Bytes::new()) } else { slice(range) });
        slices
            .collect::<Option<_>>()
            .ok_or_else(|| exec_datafusion_err!("a read is outside the file"))
    }
}

/// A footer and the bytes that it describes, which DataFusion's reader takes for a whole file.
#[derive(Clone)]
pub struct View {
    pub footer: Arc<ParquetMetaData>,
    pub backing: Backing,
}

impl fmt::Debug for View {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("View").finish_non_exhaustive()
    }
}

impl View {
    pub fn reader(self) -> Box<dyn AsyncFileReader + Send> {
        Box::new(self)
    }
}

impl ParquetFileReaderFactory for View {
    fn create_reader(
        &self,
        _: usize,
        _: PartitionedFile,
        _: Option<usize>,
        _: &ExecutionPlanMetricsSet,
    ) -> Result<Box<dyn AsyncFileReader + Send>> {
        Ok(self.clone().reader())
    }
}

impl AsyncFileReader for View {
    fn get_bytes(&mut self, range: Range<u64>) -> BoxFuture<'_, ParquetResult<Bytes>> {
        self.get_byte_ranges(vec![range]).map(|read| Ok(read?.pop().unwrap_or_default())).boxed()
    }

    fn get_byte_ranges(
        &mut self,
        ranges: Vec<Range<u64>>,
    ) -> BoxFuture<'_, ParquetResult<Vec<Bytes>>> {
        self.backing.read(ranges).map_err(|cause| ParquetError::External(cause.into())).boxed()
    }

    fn get_metadata<'a>(
        &'a mut self,
        _: Option<&'a ArrowReaderOptions>,
    ) -> BoxFuture<'a, ParquetResult<Arc<ParquetMetaData>>> {
        ready(Ok(Arc::clone(&self.footer))).boxed()
    }
}
