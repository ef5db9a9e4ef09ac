//! A Parquet file as seen by the reader of one of its row groups.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::common::{Result, exec_err};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::ParquetFileReaderFactory;
use datafusion::parquet::arrow::arrow_reader::ArrowReaderOptions;
use datafusion::parquet::arrow::async_reader::AsyncFileReader;
use datafusion::parquet::errors::Result as ParquetResult;
use datafusion::parquet::file::metadata::{FileMetaData, ParquetMetaData, ParquetMetaDataBuilder};
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use futures::FutureExt;
use futures::future::BoxFuture;

/// A factory, and where its readers count their bytes. A table's own metrics are shared by every
/// scan of it in a sample.
type Counted = (Arc<dyn ParquetFileReaderFactory>, ExecutionPlanMetricsSet);

/// Shows DataFusion a file of one row group, with its page offsets. Opening it then costs the same
/// however many row groups the real file has.
#[derive(Debug)]
pub struct OneRowGroup<T> {
    inner: T,
    footer: Arc<ParquetMetaData>,
}

impl OneRowGroup<Counted> {
    pub fn new(
        inner: Counted,
        whole: &ParquetMetaData,
        index: usize,
        rows: Option<u64>,
    ) -> Result<Self> {
        let Some(group) =
            whole.row_groups().get(index).filter(|group| Some(group.num_rows() as u64) == rows)
        else {
            return exec_err!("its row groups are not those that the query was planned with");
        };
        let own = whole.file_metadata();
        let file = FileMetaData::new(
            own.version(),
            group.num_rows(),
            own.created_by().map(str::to_owned),
            own.key_value_metadata().cloned(),
            own.schema_descr_ptr(),
            own.column_orders().cloned(),
        );
        let offsets = whole.offset_index().and_then(|offsets| offsets.get(index));
        let offsets = offsets.filter(|offsets| {
            offsets.len() == group.num_columns()
                && offsets.iter().all(|column| !column.page_locations().is_empty())
        });
        let footer = ParquetMetaDataBuilder::new(file)
            .add_row_group(group.clone())
            .set_offset_index(offsets.map(|offsets| vec![offsets.clone()]));
        Ok(Self { inner, footer: Arc::new(footer.build()) })
    }
}

impl ParquetFileReaderFactory for OneRowGroup<Counted> {
    fn create_reader(
        &self,
        partition: usize,
        file: PartitionedFile,
        hint: Option<usize>,
        _: &ExecutionPlanMetricsSet,
    ) -> Result<Box<dyn AsyncFileReader + Send>> {
        let (factory, metrics) = &self.inner;
        let inner = factory.create_reader(partition, file, hint, metrics)?;
        Ok(Box::new(OneRowGroup { inner, footer: Arc::clone(&self.footer) }))
    }
}

impl AsyncFileReader for OneRowGroup<Box<dyn AsyncFileReader + Send>> {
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
        _: Option<&'a ArrowReaderOptions>,
    ) -> BoxFuture<'a, ParquetResult<Arc<ParquetMetaData>>> {
        std::future::ready(Ok(Arc::clone(&self.footer))).boxed()
    }
}
