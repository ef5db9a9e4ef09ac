//! Chooses the unit in which INT96 times are read.
//!
//! INT96 holds nanoseconds of any year. Arrow's nanoseconds reach only from 1677 to 2262, and other
//! times wrap around in silence. Its microseconds reach all years, but drop the last three digits.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::object_store::{ObjectMeta, ObjectStore, ObjectStoreExt};
use datafusion::parquet::arrow::ARROW_SCHEMA_META_KEY;
use datafusion::parquet::basic::Type;
use datafusion::parquet::column::reader::ColumnReaderImpl;
use datafusion::parquet::data_type::Int96Type;
use datafusion::parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaData};
use datafusion::parquet::file::serialized_reader::SerializedPageReader;

use super::watch::Watch;

/// Up to this many bytes of times are read to find out. With more, the unit is a guess.
const MOST_BYTES_READ: i64 = 16 << 20;
const VALUES_AT_ONCE: usize = 8192;

/// The evidence, from some files' footers, for choosing the unit of their INT96 times.
#[derive(Default)]
pub struct Int96Times {
    /// Whether Spark wrote some of them. Its times are microseconds, of any year.
    is_sparks: bool,
    /// The chunks whose values must be read to choose a unit.
    unknown: Vec<(ObjectMeta, ColumnChunkMetaData)>,
    bytes: i64,
    first_file: Option<String>,
}

/// Whether a chunk has a time outside the nanoseconds' years, and whether one has nanoseconds.
async fn look_at(
    store: &dyn ObjectStore,
    file: &ObjectMeta,
    chunk: &ColumnChunkMetaData,
) -> Result<[bool; 2]> {
    let start = chunk.dictionary_page_offset().filter(|offset| *offset > 0);
    let start = start.unwrap_or(chunk.data_page_offset()).max(0) as u64;
    let bytes = start..start + chunk.compressed_size().max(0) as u64;
    let bytes = Arc::new(store.get_range(&file.location, bytes).await?);
    let alone = chunk.clone().into_builder().set_dictionary_page_offset(None);
    let alone =
        alone.set_data_page_offset(0).set_total_compressed_size(bytes.len() as i64).build()?;
    let pages = SerializedPageReader::new(bytes, &alone, 0, None)?;
    let mut reader = ColumnReaderImpl::<Int96Type>::new(chunk.column_descr_ptr(), Box::new(pages));
    let (mut is_far, mut is_fine) = (false, false);
    loop {
        let (mut definitions, mut repetitions, mut times) = (vec![], vec![], vec![]);
        let levels = (Some(&mut definitions), Some(&mut repetitions));
        if reader.read_records(VALUES_AT_ONCE, levels.0, levels.1, &mut times)?.2 == 0 {
            return Ok([is_far, is_fine]);
        }
        for time in times {
            let of_day = u64::from(time.data()[1]) << 32 | u64::from(time.data()[0]);
            is_far |= time.to_micros().checked_mul(1000).is_none();
            is_fine |= !of_day.is_multiple_of(1000);
        }
    }
}

impl Int96Times {
    pub fn note(&mut self, name: &str, file: &ObjectMeta, footer: &ParquetMetaData) {
        let keys = footer.file_metadata().key_value_metadata().into_iter().flatten();
        let has_key = |start: &str| keys.clone().any(|pair| pair.key.starts_with(start));
        let chunks = footer.row_groups().iter().flat_map(|group| group.columns());
        for chunk in chunks.filter(|chunk| chunk.column_type() == Type::INT96) {
            if has_key("org.apache.spark.") {
                self.is_sparks = true;
            // An Arrow schema gives the unit that the times were written from.
            } else if !has_key(ARROW_SCHEMA_META_KEY) || self.is_sparks {
                self.first_file.get_or_insert_with(|| name.into());
                self.bytes = self.bytes.saturating_add(chunk.compressed_size().max(1));
                if self.bytes <= MOST_BYTES_READ {
                    self.unknown.push((file.clone(), chunk.clone()));
                }
            }
        }
    }

    /// Whether to read them as microseconds. It warns where either unit could change a time.
    pub async fn need_microseconds(&self, store: &dyn ObjectStore, watch: &Watch) -> Result<bool> {
        let Some(name) = &self.first_file else { return Ok(self.is_sparks) };
        let set = |unit| format!("SET datafusion.execution.parquet.coerce_int96 = '{unit}'");
        if self.bytes > MOST_BYTES_READ {
            let guess = match self.is_sparks {
                true => "microseconds, which drops any finer digits",
                false => "nanoseconds, which is wrong for any before 1677 or after 2262",
            };
            watch.warn(format!(
                "{name} has INT96 times, too many to look at. They are read as {guess}. Choose with {}, or 'ns'",
                set("us")
            ));
            return Ok(self.is_sparks);
        }
        let (mut is_far, mut is_fine) = (self.is_sparks, false);
        for (file, chunk) in &self.unknown {
            let [far, fine] = look_at(store, file, chunk).await?;
            (is_far, is_fine) = (is_far || far, is_fine || fine);
        }
        if is_far && is_fine {
            watch.warn(format!(
                "{name} has INT96 times with nanoseconds, which are dropped so that years before 1677 or after 2262 can be read. Choose with {}, or 'ns'",
                set("us")
            ));
        }
        Ok(is_far)
    }
}
