//! Parquet files that a log or a catalog lists, as a [`Format`].
//!
//! The list gives each file's count of rows, so the rows are numbered with no file opened. Only
//! [`live`] rows get numbers, which hides the [`deleted`] ones from every chooser. The log's
//! [`statistics`] stand in for the footers' while a query is planned.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{Array, ArrayRef, AsArray, UInt32Array};
use datafusion::arrow::compute::{cast, take};
use datafusion::arrow::datatypes::{DataType, Int64Type};
use datafusion::catalog::Session;
use datafusion::common::{Result, exec_err};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::datasource::source::DataSourceExec;

use super::files::{access_to, files_of};
use super::parquet::Parquet;
use super::read_task::TableReader;
use super::{Block, Cost, Format, Fragment, RowExpr, Table, TimeRange};
use crate::options::pushdown_is_on;
use crate::parquet::file::OpenFile;
use crate::parquet::footers::footers_of;
use crate::parquet::mapping::ColumnMapping;

pub(crate) mod deleted;
mod live;
mod statistics;

use deleted::Deleted;
use live::LiveRows;
use statistics::FileStatistics;

/// Long files are cut into blocks of this many rows, so that cores can share them. Arrow's writers
/// end their row groups there too.
const BLOCK_ROWS: u64 = 1 << 20;
/// Text is taken to be this many bytes long, to share a file's size among its columns.
const GUESSED_WIDTH: usize = 32;

/// What the list says of one file. It travels as an extension of that file's `PartitionedFile`.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Entry {
    /// The rows in the file, deleted or not.
    #[prost(uint64, optional, tag = "1")]
    pub rows: Option<u64>,
    #[prost(message, required, tag = "2")]
    pub deleted: Deleted,
    /// The JSON of a Delta log's `stats`.
    #[prost(string, optional, tag = "3")]
    pub statistics: Option<String>,
}

impl Entry {
    pub fn of(file: &PartitionedFile) -> &Self {
        static NONE: Entry = Entry { rows: None, deleted: Deleted::NONE, statistics: None };
        file.extension().unwrap_or(&NONE)
    }
}

/// The format. A block's index is the number of its file's live rows that come before it.
#[derive(Debug)]
pub struct Manifest {
    pub mapping: ColumnMapping,
    statistics: FileStatistics,
    /// It keeps the footers that have been read, for a search's later rounds and for the fetch.
    footers: Parquet,
    bytes_per_row: f64,
}

impl Manifest {
    /// `scan` has the files in order, each with its [`Entry`].
    pub fn new(scan: &FileScanConfig, mapping: ColumnMapping) -> Self {
        let sum =
            |each: fn(&PartitionedFile) -> u64| files_of(scan).map(|file| each(file) as f64).sum();
        let (bytes, rows): (f64, f64) =
            (sum(|file| file.object_meta.size), sum(|file| Entry::of(file).rows.unwrap_or(0)));
        Self {
            statistics: FileStatistics::new(scan, mapping.clone()),
            mapping,
            footers: Parquet::default(),
            bytes_per_row: bytes / rows.max(1.0),
        }
    }

    /// Numbers the live rows. It reads the footers of the files that have no count, or of all of
    /// them if the session believes no statistics.
    pub async fn table(
        session: &dyn Session,
        mut scan: FileScanConfig,
        mapping: ColumnMapping,
    ) -> Result<Table> {
        let (options, access) = (session.config_options(), access_to(&scan.object_store_url));
        let is_uncounted =
            |file: &PartitionedFile| Entry::of(file).rows.is_none() || !pushdown_is_on(options);
        let uncounted: Vec<_> = files_of(&scan).filter(|file| is_uncounted(file)).collect();
        let mut footers = footers_of(&scan, access, &uncounted, session.runtime_env(), options)
            .await?
            .into_iter();
        let (mut files, mut lengths) = (Vec::from_iter(files_of(&scan).cloned()), vec![]);
        for (fragment, file) in files.iter_mut().enumerate() {
            if let Some(footer) = is_uncounted(file).then(|| footers.next()).flatten() {
                let rows = Some(footer.lengths().iter().sum());
                file.extensions.insert(Entry { rows, ..Entry::of(file).clone() });
            }
            let (entry, name) = (Entry::of(file), &file.object_meta.location);
            let (rows, deleted) = (entry.rows.unwrap_or(0), entry.deleted.count());
            // Parquet's densest encoding cannot do better than this, and blocks take memory.
            if rows / BLOCK_ROWS > file.object_meta.size {
                return exec_err!(
                    "the file {name} is said to have {rows} rows, which its size cannot hold"
                );
            }
            let Some(live) = rows.checked_sub(deleted) else {
                return exec_err!(
                    "the file {name} is said to have {deleted} deleted rows, but has {rows} in all"
                );
            };
            let starts = (0..live).step_by(BLOCK_ROWS as usize);
            lengths.extend(
                starts.map(|start| (fragment, start as usize, BLOCK_ROWS.min(live - start))),
            );
        }
        scan.file_groups = vec![files.into()];
        let (format, blocks) = (Self::new(&scan, mapping), Block::in_sequence(lengths.into_iter()));
        Ok(Table { access, ..Table::new(format, DataSourceExec::from_data_source(scan), blocks) })
    }

    /// A column's least and greatest value in each block's file.
    fn ranges(&self, blocks: &[Block], column: &str) -> Option<[ArrayRef; 2]> {
        let files = UInt32Array::from_iter_values(blocks.iter().map(|block| block.fragment as u32));
        let ranges = &self.statistics.of(column)?.ranges;
        Some([take(&ranges.least, &files, None).ok()?, take(&ranges.greatest, &files, None).ok()?])
    }
}

#[async_trait]
impl Format for Manifest {
    async fn open(&self, reader: &TableReader, fragment: usize) -> Result<Arc<dyn Fragment>> {
        let ((files, file), filter) = (reader.file(fragment)?, reader.pruning.as_ref());
        let (entry, store) = (Entry::of(file), files.store()?);
        let footer = self.footers.read_footer(reader, fragment);
        let (footer, deleted) = futures::try_join!(footer, entry.deleted.positions(&*store))?;
        let open = OpenFile::open(
            Arc::clone(files),
            file.clone(),
            footer,
            Some(&self.mapping),
            filter,
            &[],
        );
        let stated = |column: &usize| self.statistics.prunable(files.schema.field(*column).name());
        let stated = reader.table.bounded.iter().filter_map(stated).collect();
        Ok(Arc::new(LiveRows::new(open.await?, entry.rows.unwrap_or(0), deleted, stated)?))
    }

    fn can_skip(&self) -> bool {
        true
    }

    fn cost(&self, table: &Table, columns: &[usize]) -> Cost {
        let Some(scan) = table.scans().next() else { return Cost::default() };
        let (stored, schema) = (scan.file_schema(), table.scan.schema());
        let width = |of: &DataType| of.primitive_width().unwrap_or(GUESSED_WIDTH) as f64;
        let all: f64 = stored.fields().iter().map(|field| width(field.data_type())).sum();
        let fields =
            columns.iter().filter_map(|at| stored.field_with_name(schema.field(*at).name()).ok());
        let bytes = fields.map(|field| self.bytes_per_row * width(field.data_type()) / all);
        Cost::guess(&bytes.collect::<Vec<_>>(), table.is_local())
    }

    fn may_pass(&self, table: &Table, blocks: &[Block], filter: &RowExpr) -> Vec<Block> {
        let Some(may_pass) = self.statistics.may_pass(filter, table.scan.schema()) else {
            return blocks.into();
        };
        blocks.iter().copied().filter(|block| may_pass[block.fragment]).collect()
    }

    fn proves_no_nulls(&self, block: &Block, column: &str) -> bool {
        self.statistics.of(column).is_some_and(|own| own.has_no_nulls[block.fragment])
    }

    fn number_ranges(&self, blocks: &[Block], column: &str) -> Option<[ArrayRef; 2]> {
        self.ranges(blocks, column).filter(|[least, _]| least.data_type().is_numeric())
    }

    /// A file's latest row may have been deleted, so no range is exact.
    fn time_ranges(&self, blocks: &[Block], column: &str, of: &DataType) -> Vec<Option<TimeRange>> {
        let ranges =
            self.ranges(blocks, column).filter(|_| of.is_temporal() || of.is_signed_integer());
        let ticks = ranges.map(|ends| ends.map(|end| cast(&end, &DataType::Int64).ok()));
        let Some([Some(oldest), Some(latest)]) = ticks else { return vec![None; blocks.len()] };
        let ends =
            oldest.as_primitive::<Int64Type>().iter().zip(latest.as_primitive::<Int64Type>());
        ends.map(|(oldest, latest)| {
            Some(TimeRange { oldest: oldest?, latest: latest?, is_exact: false })
        })
        .collect()
    }
}
