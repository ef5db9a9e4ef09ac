//! Reads SQL files as editors save them, and checks scripts before they run.

use std::path::Path;

use datafusion::common::{Result, exec_datafusion_err, plan_err};
use datafusion::sql::parser::{DFParser, Statement};
use datafusion::sql::sqlparser::ast::{self, FromTable, TableFactor};

/// DataFusion plans a DELETE from the table's name alone, and so would delete every row.
pub fn refuse_sampled_delete(sql: &str) -> Result<()> {
    // Whatever does not parse here is reported when it is run.
    for statement in DFParser::parse_sql(sql).unwrap_or_default() {
        if let Statement::Statement(statement) = statement
            && let ast::Statement::Delete(delete) = *statement
            && let FromTable::WithFromKeyword(tables) | FromTable::WithoutKeyword(tables) =
                delete.from
            && tables
                .iter()
                .any(|table| matches!(table.relation, TableFactor::Table { sample: Some(_), .. }))
        {
            return plan_err!(
                "a sample cannot be part of Delete: store the sampled keys in a table first"
            );
        }
    }
    Ok(())
}

/// The text of a file in UTF-8, or in UTF-16 with a byte-order mark.
pub fn read(path: &Path) -> Result<String> {
    let name = path.display();
    let bytes =
        std::fs::read(path).map_err(|cause| exec_datafusion_err!("cannot read {name}: {cause}"))?;
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| match bytes.as_chunks() {
        (pairs, []) => {
            char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>().ok()
        }
        _ => None,
    };
    let text = match &bytes[..] {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => String::from_utf8(rest.to_vec()).ok(),
    };
    let text = text.filter(|text| !text.contains('\0'));
    let text = text.ok_or_else(|| {
        exec_datafusion_err!("cannot read {name}: it is not UTF-8 text, so save it as UTF-8")
    })?;
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    // A first line for the operating system becomes a comment, so that line numbers hold.
    Ok(text.strip_prefix("#!").map_or_else(|| text.clone(), |rest| format!("--{rest}")))
}
