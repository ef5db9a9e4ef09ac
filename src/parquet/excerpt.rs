//! Picked values as a small Parquet file with the schema of the real one. The usual readers can
//! then give them their logical types, and adapt them to the table.

use std::sync::Arc;

use bytes::Bytes;
use datafusion::common::Result;
use datafusion::parquet::basic::{Encoding, Type};
use datafusion::parquet::column::page::{CompressedPage, Page, PageWriter};
use datafusion::parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaData, RowGroupMetaData};
use datafusion::parquet::file::writer::{SerializedPageWriter, TrackedWrite};
use datafusion::parquet::schema::types::ColumnDescriptor;

use super::pick::Picked;
use super::view::footer_like;

/// The body of a version 1 page, with a run for each series of equal levels.
fn page_body(column: &ColumnDescriptor, levels: &[u8], mut values: Vec<u8>) -> Vec<u8> {
    if column.physical_type() == Type::BOOLEAN {
        let byte = |bits: &[u8]| bits.iter().rev().fold(0, |byte, bit| byte << 1 | bit);
        values = values.chunks(8).map(byte).collect();
    }
    if column.max_def_level() == 0 {
        return values;
    }
    let mut body = vec![0; 4];
    for run in levels.chunk_by(|a, b| a == b) {
        prost::encoding::encode_varint(2 * run.len() as u64, &mut body);
        body.push(run[0]);
    }
    let length = body.len() as u32 - 4;
    body[..4].copy_from_slice(&length.to_le_bytes());
    body.extend(values);
    body
}

/// A file of one row group. It has the pages of the leaf columns in `picked`, which are ascending,
/// and no others. Their values move into it, and stay counted while `picked` lives.
pub fn excerpt(
    like: &ParquetMetaData,
    picked: &mut [(usize, Picked)],
) -> Result<(Arc<ParquetMetaData>, Bytes)> {
    let schema = like.file_metadata().schema_descr_ptr();
    let rows = picked.first().map_or(0, |(_, column)| column.rows);
    let room = picked.iter().map(|(_, column)| column.values.len() + 64).sum();
    let mut file = TrackedWrite::new(Vec::with_capacity(room));
    let (mut picked, mut chunks) = (picked.iter_mut().peekable(), vec![]);
    for (leaf, column) in schema.columns().iter().enumerate() {
        let start = file.bytes_written() as i64;
        if let Some((_, picked)) = picked.next_if(|(next, _)| *next == leaf) {
            let body = page_body(column, &picked.levels, std::mem::take(&mut picked.values));
            let length = body.len();
            let page = Page::DataPage {
                buf: body.into(),
                num_values: rows as u32,
                encoding: Encoding::PLAIN,
                def_level_encoding: Encoding::RLE,
                rep_level_encoding: Encoding::RLE,
                statistics: None,
            };
            SerializedPageWriter::new(&mut file).write_page(CompressedPage::new(page, length))?;
        }
        let chunk = ColumnChunkMetaData::builder(Arc::clone(column))
            .set_num_values(rows as i64)
            .set_data_page_offset(start)
            .set_total_compressed_size(file.bytes_written() as i64 - start);
        chunks.push(chunk.build()?);
    }
    let group =
        RowGroupMetaData::builder(schema).set_num_rows(rows as i64).set_column_metadata(chunks);
    let footer = footer_like(like, vec![group.build()?]).build();
    Ok((Arc::new(footer), file.into_inner()?.into()))
}
