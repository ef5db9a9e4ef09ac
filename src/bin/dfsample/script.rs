//! Reads SQL files as editors save them, and cuts SQL into statements.

use std::path::Path;

use datafusion::common::config::Dialect;
use datafusion::common::{Result, exec_datafusion_err};
use datafusion::sql::sqlparser::dialect::dialect_from_str;
use datafusion::sql::sqlparser::tokenizer::{Token, Tokenizer};

/// Cuts after each semicolon outside quotes and comments. What cannot be read stays in one piece.
pub fn statements(sql: &str, dialect: Dialect) -> Vec<&str> {
    let mut tokens = vec![];
    if let Some(dialect) = dialect_from_str(dialect) {
        _ = Tokenizer::new(dialect.as_ref(), sql).tokenize_with_location_into_buf(&mut tokens);
    }
    let semicolons = tokens.iter().filter(|token| token.token == Token::SemiColon);
    let mut semicolons =
        semicolons.map(|token| (token.span.start.line, token.span.start.column)).peekable();
    let (mut statements, mut start, mut here) = (vec![], 0, (1, 1));
    for (index, character) in sql.char_indices() {
        if semicolons.next_if_eq(&here).is_some() {
            statements.push(&sql[start..=index]);
            start = index + 1;
        }
        here = if character == '\n' { (here.0 + 1, 1) } else { (here.0, here.1 + 1) };
    }
    statements.push(&sql[start..]);
    statements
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
