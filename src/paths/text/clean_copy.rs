//! Writes a delimited file again, so that Arrow's reader gives the values that its survey found.

use std::io::Write;
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;

use super::delimited::Survey;
use super::kinds::is_missing;
use super::records::Records;
use super::rows::is_blank;
use super::source::TextBlock;
use crate::paths::watch::Watch;

fn push_cell(line: &mut Vec<u8>, text: &[u8]) {
    if text.iter().any(|byte| matches!(byte, b',' | b'"' | b'\n' | b'\r')) {
        line.push(b'"');
        for byte in text {
            line.extend(std::iter::repeat_n(*byte, 1 + usize::from(*byte == b'"')));
        }
        line.push(b'"');
    } else {
        line.extend_from_slice(text);
    }
}

/// Writes the rows with commas and no header. `columns` has each output column's index in the file,
/// if the file has that column, and its type.
pub fn write(
    survey: &Survey,
    columns: &[(Option<usize>, &DataType)],
    to: &mut impl Write,
    watch: &Arc<Watch>,
) -> Result<()> {
    // A file with no name and no value has no columns, and Arrow would refuse any line for it.
    if columns.is_empty() {
        return Ok(());
    }
    let (has_null_rows, has_one_column) = (survey.null_rows > 0, survey.layout.names.len() == 1);
    let read = |block: TextBlock, records: &mut Records| {
        let mut lines = Vec::with_capacity(block.text.len());
        records.gives_empty_lines = has_null_rows && has_one_column;
        while records.advance() {
            let cells = &records.cells;
            if is_blank(cells) && !(has_null_rows && (has_one_column || cells.len() > 1)) {
                continue;
            }
            let start = lines.len();
            for (own, data_type) in columns {
                match own.and_then(|own| Some((cells.get(own)?, &survey.rows.columns[own]))) {
                    Some((cell, column))
                        if !cell.is_quoted && survey.keeps_spaces(column, data_type) =>
                    {
                        push_cell(&mut lines, cell.raw)
                    }
                    Some((cell, _)) if **data_type == DataType::Utf8 => {
                        push_cell(&mut lines, &cell.text(survey.layout.dialect))
                    }
                    Some((cell, _)) if !is_missing(cell.core()) => {
                        let point = |byte: &u8| if *byte == b',' { b'.' } else { *byte };
                        lines.extend(cell.core().iter().map(point));
                    }
                    _ => {}
                }
                lines.push(b',');
            }
            lines.pop();
            if lines.len() == start {
                lines.extend(b"\"\"");
            }
            lines.push(b'\n');
        }
        Ok(lines)
    };
    survey.in_blocks(watch, read, |lines| Ok(to.write_all(&lines)?))
}
