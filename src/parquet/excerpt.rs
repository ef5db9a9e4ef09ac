//! Picked values as a small Parquet file with the schema of the real one. The usual readers can
//! then give them their logical types, and adapt them to the table.

use std::sync::Arc;

use bytes::Bytes;
use datafusion::common::{Result, exec_err};
use datafusion::parquet::basic::{Encoding, Type};
use datafusion::parquet::column::page::{CompressedPage, Page, PageWriter};
use datafusion::parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaData, RowGroupMetaData};
use datafusion::parquet::file::writer::{SerializedPageWriter, TrackedWrite};
use datafusion::parquet::schema::types::ColumnDescriptor;

use super::pick::Picked;
use super::view::footer_like;

/// The body of a version 1 page, with a run for each series of equal levels.
pub fn page_body(column: &ColumnDescriptor, picked: &mut Picked) -> Vec<u8> {
    let mut values = std::mem::take(&mut picked.values.bytes);
    if column.physical_type() == Type::BOOLEAN {
        let byte = |bits: &[u8]| bits.iter().rev().fold(0, |byte, bit| byte << 1 | bit);
        values = values.chunks(8).map(byte).collect();
    }
    let mut body = vec![];
    for levels in [&picked.repetition.bytes, &picked.definition.bytes]
        .into_iter()
        .filter(|own| !own.is_empty())
    {
        let mut runs = vec![];
        for run in levels.chunk_by(|a, b| a == b) {
            prost::encoding::encode_varint(2 * run.len() as u64, &mut runs);
            runs.push(run[0]);
        }
        body.extend((runs.len() as u32).to_le_bytes());
        body.extend(runs);
    }
    if body.is_empty() { values } else { [body, values].concat() }
}

/// A file of one row group. It has the pages of the leaf columns in `picked`, which are ascending,
/// and no others. Their values move into it, and stay counted while `picked` lives.
pub fn excerpt(
    like: &ParquetMetaData,
    picked: &mut [(usize, Picked)],
) -> Result<(Arc<ParquetMetaData>, Bytes)> {
    let schema = like.file_metadata().schema_descr_ptr();
    let rows = picked.first().map_or(0, |(_, column)| column.rows);
    let room = picked.iter().map(|(_, column)| column.values.bytes.len() + 64).sum();
    let mut file = TrackedWrite::new(Vec::with_capacity(room));
    let (mut picked, mut chunks) = (picked.iter_mut().peekable(), vec![]);
    for (leaf, column) in schema.columns().iter().enumerate() {
        let (start, mut slots) = (file.bytes_written() as i64, rows);
        if let Some((_, picked)) = picked.next_if(|(next, _)| *next == leaf) {
            slots = rows.max(picked.repetition.bytes.len());
            let body = page_body(column, picked);
            let length = body.len();
            if i32::try_from(length).is_err() {
                return exec_err!("the rows of one task take over 2 GiB");
            }
            let page = Page::DataPage {
                buf: body.into(),
                num_values: slots as u32,
                encoding: Encoding::PLAIN,
                def_level_encoding: Encoding::RLE,
                rep_level_encoding: Encoding::RLE,
                statistics: None,
            };
            SerializedPageWriter::new(&mut file).write_page(CompressedPage::new(page, length))?;
        }
        let chunk = ColumnChunkMetaData::builder(Arc::clone(column))
            .set_num_values(slots as i64)
            .set_data_page_offset(start)
            .set_total_compressed_size(file.bytes_written() as i64 - start);
        chunks.push(chunk.build()?);
    }
    let group =
        RowGroupMetaData::builder(schema).set_num_rows(rows as i64).set_column_metadata(chunks);
    let footer = footer_like(like, vec![group.build()?]).build();
    Ok((Arc::new(footer), file.into_inner()?.into()))
}
