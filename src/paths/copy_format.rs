//! Lets `COPY` write whatever a path can read, by the extension of its target.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::tokenizer::Token;
use url::Url;

use super::files::with_home;
use super::format::extension_of;
use super::parquet_types::for_parquet;
use crate::syntax::tokens::Tokens;

/// The format that a target's extension asks for.
pub struct CopyFormat {
    /// `None` if the statement has its own `STORED AS`.
    stored_as: Option<&'static str>,
    options: Vec<(&'static str, &'static str)>,
}

impl CopyFormat {
    /// `None` unless the statement is a `COPY` to an extension that we know, and names no other
    /// format.
    pub fn of(statement: &Statement) -> Option<Self> {
        let copy = match statement {
            Statement::CopyTo(copy) => copy,
            Statement::Explain(explain) => return Self::of(&explain.statement),
            _ => return None,
        };
        let name = copy.target.trim_end_matches('/').rsplit('/').next()?;
        let extension = extension_of(name).to_lowercase();
        let (inner, outer) = extension.split_once('.').unwrap_or((&extension, ""));
        let stored_as = match inner {
            "csv" | "tsv" | "txt" => "CSV",
            "json" | "jsonl" | "ndjson" => "JSON",
            "parquet" | "pq" => "PARQUET",
            _ => return None,
        };
        // Parquet compresses its own pages, and its codecs need a level.
        let compression = match (stored_as, outer) {
            (_, "") => None,
            ("PARQUET", "gz" | "gzip") => Some("gzip(6)"),
            ("PARQUET", "zst" | "zstd") => Some("zstd(3)"),
            ("PARQUET", _) => return None,
            (_, "gz" | "gzip") => Some("gzip"),
            (_, "zst" | "zstd") => Some("zstd"),
            (_, "bz2") => Some("bzip2"),
            _ => Some("xz"),
        };
        let compression = compression.map(|codec| ("format.compression", codec));
        if let Some(given) = &copy.stored_as {
            // Plain text under the name `x.csv.gz` could not be read again.
            let fits = given.eq_ignore_ascii_case(stored_as) && stored_as != "PARQUET";
            return fits
                .then(|| Self { stored_as: None, options: compression.into_iter().collect() });
        }
        let tabs = (inner == "tsv").then_some(("format.delimiter", "\t"));
        Some(Self {
            stored_as: Some(stored_as),
            options: compression.into_iter().chain(tabs).collect(),
        })
    }

    /// The statement's text with its `STORED AS`, if it lacks that.
    pub fn spelled_out(&self, statement: &Tokens) -> Option<String> {
        let length = statement.iter().take_while(|token| **token != Token::SemiColon).count();
        let end = statement.bytes(0..length).end;
        Some(format!("{} STORED AS {}", &statement.sql[..end], self.stored_as?))
    }
}

/// Turns a target with wildcard characters into a URL. DataFusion would take `run[1].csv` for a
/// glob, and write to another name in the folder above it.
fn literal_target(target: String) -> String {
    if target.contains("://") || !target.contains(['*', '?', '[']) {
        return target;
    }
    let url = std::path::absolute(&target).ok().and_then(|path| match target.ends_with('/') {
        true => Url::from_directory_path(path).ok(),
        false => Url::from_file_path(path).ok(),
    });
    url.map_or(target, String::from)
}

/// Gives a `COPY` the options of its `format` that it does not set itself, and types that it can
/// write.
pub fn complete(plan: &mut LogicalPlan, format: Option<&CopyFormat>) -> Result<()> {
    match plan {
        LogicalPlan::Copy(copy) => {
            copy.output_url = literal_target(with_home(&copy.output_url));
            for (key, value) in format.iter().flat_map(|format| &format.options) {
                copy.options.entry((*key).into()).or_insert_with(|| (*value).into());
            }
            if copy.file_type.get_ext() == "parquet" {
                copy.input = Arc::new(for_parquet(LogicalPlan::clone(&copy.input))?);
            }
            Ok(())
        }
        LogicalPlan::Analyze(analyze) => complete(Arc::make_mut(&mut analyze.input), format),
        _ => Ok(()),
    }
}
