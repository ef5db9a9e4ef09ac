//! What reading some columns takes, in nanoseconds of one core, as far as the footers suggest.
//! Only the ratios matter. They are rough, and `benches/files.py` checks the choices that they
//! make.

use datafusion::parquet::basic::{Compression, Type};
use datafusion::parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaData};

use super::chunk::is_supported;
use super::footers::leaves_by_column;

/// Picking costs more than decoding everything unless at most one row in this many is wanted.
pub const ROWS_PER_PICK: u64 = 32;

const PER_DECODED_VALUE: f64 = 2.5;
const PER_PICKED_VALUE: f64 = 50.0;
/// Finding the rows among one item's repetition levels.
const PER_PASSED_LEVEL: f64 = 0.2;
/// With smaller pages and no index, a store is asked for every page up to the last that is needed.
const LEAST_PAGE_FOR_HOPS: f64 = 64e3;
const PER_CHUNK: f64 = 8_000.0;
const PER_REQUEST: f64 = 100_000.0;
const PER_FETCHED_BYTE: f64 = 1.0;
/// Common writers end a page at about this many rows or bytes.
pub(super) const PAGE_ROWS: f64 = 20_000.0;
pub(super) const PAGE_BYTES: f64 = 1e6;
/// The 8-byte values in a Snappy block.
const BLOCK_ROWS: f64 = 8192.0;

/// The cost of reading some columns. Each field but the last three is for one row of the table,
/// over all the columns.
#[derive(Clone, Copy, PartialEq, prost::Message)]
pub struct Cost {
    #[prost(double, tag = "1")]
    pub bytes: f64,
    #[prost(double, tag = "2")]
    all: f64,
    /// Paid up to the last dictionary entry, or the last page, that is needed of each chunk.
    #[prost(double, tag = "3")]
    chunk_prefix: f64,
    /// Paid up to the last row that is needed of each page.
    #[prost(double, tag = "4")]
    page_prefix: f64,
    /// Paid for each Snappy block that holds a row, where the other blocks are passed over.
    #[prost(double, tag = "10")]
    block: f64,
    /// Paid in full for each page that holds a row.
    #[prost(double, tag = "5")]
    page: f64,
    /// Paid in full for each row group that holds a row.
    #[prost(double, tag = "6")]
    row_group: f64,
    #[prost(double, tag = "7")]
    pages: f64,
    #[prost(double, tag = "8")]
    per_pick: f64,
    #[prost(double, tag = "9")]
    per_row_group: f64,
}

/// The time to decompress a chunk, and the share of it that a reader who skips would take.
fn unpacking(chunk: &ColumnChunkMetaData) -> (f64, f64) {
    let (stored, plain) = (chunk.compressed_size() as f64, chunk.uncompressed_size() as f64);
    match chunk.compression() {
        _ if stored >= 0.95 * plain => (0.2 * plain, 1.0),
        Compression::SNAPPY if chunk.column_type() != Type::BYTE_ARRAY => (0.9 * plain, 0.4),
        Compression::SNAPPY | Compression::LZ4_RAW => (0.8 * plain, 1.0),
        Compression::GZIP(_) | Compression::BROTLI(_) => (3.0 * plain, 1.0),
        _ => (1.5 * plain, 1.0),
    }
}

/// The chance of at least one pick, where `picks` are expected.
pub(super) fn touched(picks: f64) -> f64 {
    -(-picks).exp_m1()
}

/// How far the last of them is expected to be.
pub(super) fn prefix(picks: f64) -> f64 {
    if picks < 1e-6 { picks / 2.0 } else { 1.0 - touched(picks) / picks }
}

impl Cost {
    /// From some of the table's row groups, each given by its file's footer and its index there.
    pub fn of<'a>(
        groups: impl Iterator<Item = (&'a ParquetMetaData, usize)>,
        columns: &[&str],
        is_local: bool,
    ) -> Self {
        let (mut sum, mut rows, mut count) = (Self::default(), 0.0, 0.0);
        for (footer, index) in groups {
            let group = footer.row_group(index);
            let has_one_page =
                footer.file_metadata().created_by().is_some_and(|by| by.starts_with("DuckDB"));
            let leaves = leaves_by_column(footer);
            let leaves = columns.iter().filter_map(|column| leaves.get(column)).flatten();
            let chunks: Vec<_> = leaves.filter_map(|leaf| group.columns().get(*leaf)).collect();
            for chunk in &chunks {
                let pages = (group.num_rows() as f64 / PAGE_ROWS)
                    .max(chunk.uncompressed_size() as f64 / PAGE_BYTES);
                sum.add(chunk, if has_one_page { 1.0 } else { pages.max(1.0) }, is_local);
            }
            sum.per_row_group += if is_local || chunks.is_empty() { 0.0 } else { PER_REQUEST };
            (rows, count) = (rows + group.num_rows() as f64, count + 1.0);
        }
        let (rows, count) = (f64::max(rows, 1.0), f64::max(count, 1.0));
        Self {
            bytes: sum.bytes / rows,
            all: sum.all / rows,
            chunk_prefix: sum.chunk_prefix / rows,
            page_prefix: sum.page_prefix / rows,
            block: sum.block / rows,
            page: sum.page / rows,
            row_group: sum.row_group / rows,
            pages: sum.pages / sum.bytes.max(1.0) * count / rows,
            per_pick: sum.per_pick / count,
            per_row_group: sum.per_row_group / count,
        }
    }

    /// With no footer to go by. `stored` has the bytes that one row takes in each column, which are
    /// taken to unpack to twice that.
    pub fn guess(stored: &[f64], is_local: bool) -> Self {
        let (columns, stored) = (stored.len() as f64, stored.iter().sum::<f64>());
        let (plain, is_remote) = (2.0 * stored, f64::from(!is_local));
        let fetching = is_remote * stored * PER_FETCHED_BYTE;
        Self {
            bytes: plain,
            all: fetching + plain + columns * PER_DECODED_VALUE,
            page_prefix: plain,
            page: fetching,
            pages: (plain / columns.max(1.0) / PAGE_BYTES).max(1.0 / PAGE_ROWS),
            per_pick: columns * PER_PICKED_VALUE,
            per_row_group: columns * PER_CHUNK + columns.min(1.0) * is_remote * PER_REQUEST,
            ..Self::default()
        }
    }

    fn add(&mut self, chunk: &ColumnChunkMetaData, pages: f64, is_local: bool) {
        let (stored, plain) =
            (chunk.compressed_size().max(1) as f64, chunk.uncompressed_size().max(0) as f64);
        let dictionary = chunk
            .dictionary_page_offset()
            .map_or(0.0, |start| chunk.data_page_offset() as f64 - start as f64);
        let dictionary = (dictionary / stored).clamp(0.0, 1.0);
        let ((unpacking, share), decoding) =
            (unpacking(chunk), chunk.num_values() as f64 * PER_DECODED_VALUE);
        // What is not read by prefixes is read in whole pages, or with no index in whole chunks.
        let mut whole = if is_local { 0.0 } else { stored * PER_FETCHED_BYTE };
        self.all += whole + unpacking + decoding;
        if is_supported(chunk) {
            self.chunk_prefix += unpacking * share * dictionary;
            self.page_prefix += unpacking * share * (1.0 - dictionary);
            self.block += if share < 1.0 { unpacking * (1.0 - dictionary) } else { 0.0 };
        } else {
            whole += unpacking + decoding / 2.0;
        }
        let has_index = chunk.offset_index_offset().is_some();
        let can_hop = is_supported(chunk) && stored / pages >= LEAST_PAGE_FOR_HOPS;
        let paged = if has_index || can_hop { 1.0 - dictionary } else { 0.0 };
        self.page += whole * paged;
        self.row_group += whole * (1.0 - paged);
        if chunk.column_descr().max_rep_level() > 0 {
            let levels = chunk.num_values() as f64 * PER_PASSED_LEVEL;
            *if has_index { &mut self.page } else { &mut self.chunk_prefix } += levels;
        }
        self.bytes += plain;
        self.pages += pages * plain;
        self.per_pick += PER_PICKED_VALUE;
        self.per_row_group += PER_CHUNK;
    }

    /// Reading all of a row group of this many rows.
    pub fn of_all(&self, rows: u64) -> f64 {
        self.per_row_group + rows as f64 * self.all
    }

    /// Reading about `picks` rows, from anywhere in a row group of this many.
    pub fn of_some(&self, rows: u64, picks: f64) -> f64 {
        if picks * ROWS_PER_PICK as f64 > rows as f64 {
            return self.of_all(rows) + picks * self.per_pick / 10.0;
        }
        let per_page = picks / (self.pages * rows as f64).max(1.0);
        let per_row = self.chunk_prefix * prefix(picks)
            + self.page_prefix * prefix(per_page)
            + self.block * touched(picks * BLOCK_ROWS / rows as f64)
            + self.page * touched(per_page)
            + self.row_group * touched(picks);
        rows as f64 * per_row + self.per_row_group * touched(picks) + picks * self.per_pick
    }

    /// Reading the first `picks` rows of a row group of this many.
    pub fn of_head(&self, rows: u64, picks: u64) -> f64 {
        let whole = self.page / self.pages.max(1.0 / rows as f64) + self.row_group * rows as f64;
        self.per_row_group + whole + picks as f64 * (self.per_pick + self.all)
    }

    /// Reading `picks` rows from anywhere in these row groups, and reading all of them.
    pub fn of_some_and_all(
        &self,
        groups: impl Iterator<Item = u64> + Clone,
        picks: f64,
    ) -> (f64, f64) {
        let chance = (picks / groups.clone().sum::<u64>().max(1) as f64).min(1.0);
        groups.fold((0.0, 0.0), |(some, all), rows| {
            (some + self.of_some(rows, chance * rows as f64), all + self.of_all(rows))
        })
    }
}
