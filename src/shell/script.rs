//! Reads SQL files as editors save them.

use std::path::Path;

use datafusion::common::{Result, exec_datafusion_err};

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
