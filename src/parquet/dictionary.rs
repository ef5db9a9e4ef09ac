//! A flat column's dictionary, and which of its entries the rows use.

use std::ops::ControlFlow;

use datafusion::parquet::basic::Encoding;

use super::body::{PageBody, PageBuffers};
use super::chunk::{Chunk, TOO_FEW_ROWS};
use super::fault::{Result, require};
use super::file_bytes::FileBytes;
use super::pick::{Picked, dictionary_indices, read_definitions};
use super::values::{Plain, Width};

/// Appends each entry of the dictionary as a row, if it has at most `most`. Returns their number.
pub fn pick_dictionary(
    file: &FileBytes,
    chunk: &Chunk,
    most: usize,
    buffers: &mut PageBuffers,
    picked: &mut Picked,
) -> Result<Option<usize>> {
    let dictionary = chunk.dictionary(file)?.filter(|(entries, _)| (1..=most).contains(entries));
    let Some((entries, extent)) = dictionary.filter(|_| chunk.width != Width::Bit) else {
        return Ok(None);
    };
    let mut body = PageBody::new(file, buffers, extent);
    body.get(0, body.len())?;
    Plain::new(chunk.width, 0).copy(&mut body, 0..entries, &mut picked.values)?;
    picked
        .definition
        .repeat(chunk.max_definition, entries * usize::from(chunk.max_definition > 0))?;
    picked.rows += entries;
    Ok(Some(entries))
}

/// Whether every data page holds indices into the dictionary. It reads only their headers.
pub fn uses_only_dictionary(file: &FileBytes, mut chunk: Chunk) -> Result<bool> {
    while chunk.next.row < chunk.rows {
        let page = chunk.peek(file)?.ok_or(TOO_FEW_ROWS)?;
        if page.encoding != Encoding::RLE_DICTIONARY {
            return Ok(false);
        }
        chunk.pass(&page, page.slots, true)?;
    }
    Ok(true)
}

/// Clears the flag of each dictionary entry that some row uses, and stops once none is left.
pub fn clear_used(
    file: &FileBytes,
    mut chunk: Chunk,
    flags: &mut [bool],
    buffers: &mut PageBuffers,
) -> Result<()> {
    let (mut left, max_level) = (flags.iter().filter(|flag| **flag).count(), chunk.max_definition);
    while left > 0 && chunk.next.row < chunk.rows {
        let page = chunk.peek(file)?.ok_or(TOO_FEW_ROWS)?;
        require(
            page.encoding == Encoding::RLE_DICTIONARY,
            "a page's encoding is not what the footer says",
        )?;
        chunk.pass(&page, page.slots, true)?;
        let (mut values, body) = (page.slots, PageBody::new(file, buffers, page.values));
        let (mut body, start) = read_definitions((body, 0), &page, max_level, |levels, body| {
            levels.count(body, 0..page.slots, max_level.into()).map(|count| values = count)
        })?;
        if values == 0 {
            continue;
        }
        dictionary_indices(&mut body, start)?.for_each(&mut body, 0..values, |entry, _| {
            if let Some(flag @ true) = flags.get_mut(entry as usize) {
                (*flag, left) = (false, left - 1);
            }
            if left == 0 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })?;
    }
    Ok(())
}
