//! What a user has said about how to read delimited text. The rest is guessed.

use encoding_rs::Encoding;

/// The options of `read_csv`. `None` leaves the matter to a guess.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct ReadOptions {
    pub header: Option<bool>,
    /// The lines above the header, or above the first row if there is no header.
    pub skip: Option<u64>,
    pub separator: Option<u8>,
    /// `Some(None)` says that quotes are plain text.
    pub quote: Option<Option<u8>>,
    /// `Some(None)` says that a quote inside quotes is only ever written twice.
    pub escape: Option<Option<u8>>,
    pub encoding: Option<&'static Encoding>,
    pub all_text: bool,
}

fn literal(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

/// A separator, a quote or an escape, as `read_csv` takes it.
pub fn character_literal(character: Option<u8>) -> String {
    match character {
        None => literal(""),
        Some(b'\t') => literal("\\t"),
        Some(byte) => literal(&char::from(byte).to_string()),
    }
}

impl ReadOptions {
    /// The SQL that reads `paths` with these options.
    pub fn call(&self, paths: &[String]) -> String {
        let source = match paths {
            [only] => literal(only),
            _ => format!("[{}]", paths.iter().map(|p| literal(p)).collect::<Vec<_>>().join(", ")),
        };
        let options = [
            ("header", self.header.map(|header| header.to_string())),
            ("skip", self.skip.map(|lines| lines.to_string())),
            ("separator", self.separator.map(Some).map(character_literal)),
            ("quote", self.quote.map(character_literal)),
            ("escape", self.escape.map(character_literal)),
            ("encoding", self.encoding.map(|encoding| literal(encoding.name()))),
            ("all_text", self.all_text.then(|| "true".into())),
        ];
        let given =
            options.into_iter().filter_map(|(name, value)| Some(format!(", {name} => {}", value?)));
        format!("read_csv({source}{})", given.collect::<String>())
    }
}
