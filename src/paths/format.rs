//! A file's format, from its extension or else from its first bytes.

use datafusion::execution::SessionState;

const COMPRESSIONS: [&str; 6] = ["gz", "gzip", "bz2", "xz", "zst", "zstd"];

/// The format of a data file.
#[derive(Clone, Debug, PartialEq)]
pub enum FileKind {
    Delimited,
    Json,
    /// Delimited text or JSON: its first lines will tell which.
    Text,
    /// One that DataFusion reads unaided, by the name that the session has for it.
    Binary(String),
}

/// A name's extension as it is spelled, such as `csv` or `CSV.gz`. Empty if there is none.
pub fn extension_of(name: &str) -> &str {
    let Some((stem, last)) = name.rsplit_once('.') else { return "" };
    let is_compressed = COMPRESSIONS.iter().any(|known| last.eq_ignore_ascii_case(known));
    match stem.rfind('.') {
        Some(dot) if is_compressed => &name[dot + 1..],
        _ => last,
    }
}

impl FileKind {
    pub fn of_extension(extension: &str, state: &SessionState) -> Option<Self> {
        let extension = extension.to_lowercase();
        let inner = extension.split('.').next()?;
        Some(match inner {
            "csv" | "tsv" => Self::Delimited,
            "json" | "jsonl" | "ndjson" => Self::Json,
            "txt" => Self::Text,
            // Some writers put the codec last, as in `part.parquet.gzip`.
            "pq" | "parquet" => Self::Binary("parquet".into()),
            other => state.get_file_format_factory(other).map(|_| Self::Binary(other.into()))?,
        })
    }

    pub fn of_first_bytes(start: &[u8]) -> Self {
        match start {
            [b'P', b'A', b'R', b'1', ..] => Self::Binary("parquet".into()),
            [b'A', b'R', b'R', b'O', b'W', b'1', ..] | [0xff, 0xff, 0xff, 0xff, ..] => {
                Self::Binary("arrow".into())
            }
            [b'O', b'b', b'j', 1, ..] => Self::Binary("avro".into()),
            _ => Self::Text,
        }
    }

    pub fn of_text(head: &[u8]) -> Self {
        let mut marks = head.iter().filter(|byte| !byte.is_ascii_whitespace());
        match (marks.next(), marks.next()) {
            (Some(b'{'), Some(b'"' | b'}')) | (Some(b'['), Some(b'{' | b']')) => Self::Json,
            _ => Self::Delimited,
        }
    }
}
