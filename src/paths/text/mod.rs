//! Text files as people save them, made fit for Arrow's readers.
//!
//! Take `prices.csv`, in UTF-16 with a title and semicolons. `source` gives its text, and `head`
//! cuts the first lines. From those `separator`, `title` and `header` guess what the `options`
//! leave open, which makes a `layout`. `delimited` surveys all the `rows`, which `records` cuts or
//! `usual` passes over, and again if `quotes` finds them at fault. `kinds` gives each of the
//! `columns` the type that fits it. Arrow could not read that file, so `clean_copy` writes one that
//! it can. Any other file is left where it is. `json` and `shape` do the same.

mod clean_copy;
mod columns;
mod delimited;
pub mod encoding;
mod head;
mod header;
mod json;
mod kinds;
mod layout;
pub mod options;
mod quotes;
mod records;
mod rows;
mod separator;
mod shape;
pub mod source;
mod title;
mod usual;

use std::collections::HashMap;
use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::Result;
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::file_format::csv::CsvFormat;
use datafusion::datasource::file_format::json::JsonFormat;
use rayon::prelude::*;

use self::columns::TableColumns;
use self::kinds::{Example, LEADING_ZERO, NO_WEIGHT, SeenKinds};
use self::source::Source;
use super::scratch::{Folder, cannot_write};
use super::watch::Watch;

/// A folder of thousands of files may have the same doubt about each.
const MOST_WARNINGS: usize = 20;

/// An example value for error messages. It shows why a column is text, or is the column's first
/// number that cannot be a weight.
#[derive(Debug)]
pub struct Note {
    pub column: String,
    pub is_text: bool,
    pub looks_typed: bool,
    example: Example,
    source: Source,
}

impl Note {
    fn of(
        column: &str,
        data_type: &DataType,
        seen: &SeenKinds,
        sources: &[Source],
    ) -> Option<Self> {
        let is_text = *data_type == DataType::Utf8;
        let example = if is_text { seen.witness() } else { seen.first_of(NO_WEIGHT) }?.clone();
        let source = sources[example.file].clone();
        Some(Self {
            column: column.into(),
            is_text,
            looks_typed: seen.looks_typed(),
            example,
            source,
        })
    }

    pub fn value(&self) -> &str {
        &self.example.value
    }

    pub fn is_of_leading_zeros(&self) -> bool {
        self.example.kind == LEADING_ZERO
    }
}

impl std::fmt::Display for Note {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        let Self { column, example, source, .. } = self;
        let (line, name, value) = (source.line_at(example.offset), &source.name, &example.value);
        match self.is_text {
            true => {
                write!(f, "The column {column} is text: line {line} of {name} has '{value}' there.")
            }
            false => write!(f, "The column {column} has {value} in line {line} of {name}."),
        }
    }
}

/// The result of surveying some text files: all that is needed to read them as one table.
#[derive(Debug)]
pub struct Surveyed {
    pub schema: SchemaRef,
    pub format: Arc<dyn FileFormat>,
    /// A clean copy of every file, if any file needs one.
    pub copies: Option<Vec<PathBuf>>,
    /// Each file's number of rows.
    #[cfg_attr(not(feature = "cli"), expect(dead_code, reason = "only the shell shows progress"))]
    pub rows: Vec<u64>,
    pub notes: Vec<Note>,
    pub warnings: Vec<String>,
}

/// Runs `job` on all items in parallel. An error is that of the first item to fail in the items'
/// order, whichever thread met one first.
fn each<'a, S: Sync, T: Send>(
    items: &'a [S],
    job: impl Fn(usize, &'a S) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let results: Vec<_> = items.par_iter().enumerate().map(|(at, item)| job(at, item)).collect();
    results.into_iter().collect()
}

fn copy_each<S: Sync>(
    surveys: &[S],
    folder: &Folder,
    copy: impl Fn(&S, &mut File) -> Result<()> + Sync,
) -> Result<Vec<PathBuf>> {
    each(surveys, |index, survey| {
        let (path, mut file) = folder.create("clean", index)?;
        copy(survey, &mut file).map_err(cannot_write).map(|()| path)
    })
}

/// Whether any line leaves a quote open. If so, the file must not be cut at line ends.
pub fn may_have_quoted_line_breaks(source: &Source, quote: u8, watch: &Arc<Watch>) -> Result<bool> {
    use std::io::{BufRead, BufReader};
    let mut text = BufReader::with_capacity(1 << 18, source.text(0, Some(watch))?);
    let mut is_open = false;
    while let bytes @ [_, ..] = text.fill_buf().map_err(|cause| source.failed(cause))? {
        if is_open || bytes.contains(&quote) {
            for at in memchr::memchr2_iter(quote, b'\n', bytes) {
                if is_open && bytes[at] == b'\n' {
                    return Ok(true);
                }
                is_open ^= bytes[at] == quote;
            }
        }
        let length = bytes.len();
        text.consume(length);
    }
    Ok(false)
}

/// Columns are matched by name, and a file that lacks one has NULLs there.
pub fn survey_delimited(
    sources: &[Source],
    folder: &Folder,
    watch: &Arc<Watch>,
) -> Result<Surveyed> {
    let mut surveys = each(sources, |_, source| delimited::Survey::of(source, watch))?;
    let TableColumns { names, seen, types, warnings: of_columns } = TableColumns::of(&mut surveys);
    let form = |survey: &delimited::Survey| {
        (survey.layout.dialect.separator, survey.layout.has_header, survey.source.compression)
    };
    let (separator, has_header, compression) = form(&surveys[0]);
    let is_clean = |survey: &delimited::Survey| {
        form(survey) == form(&surveys[0]) && survey.names() == names && survey.is_clean(&types)
    };
    let has_line_breaks = surveys
        .iter()
        .any(|survey| survey.rows.has_quoted_line_break || survey.layout.has_line_break_in_header);
    let format = CsvFormat::default().with_newlines_in_values(has_line_breaks);
    let (format, copies) = if surveys.iter().all(is_clean) {
        let format = format.with_delimiter(separator).with_file_compression_type(compression);
        (format.with_has_header(has_header), None)
    } else {
        watch.expect_again();
        let copies = copy_each(&surveys, folder, |survey, file| {
            let own: HashMap<_, _> = survey.names().into_iter().zip(0..).collect();
            let columns: Vec<_> =
                names.iter().map(|name| own.get(name).copied()).zip(&types).collect();
            clean_copy::write(survey, &columns, file, watch)
        })?;
        (format.with_has_header(false), Some(copies))
    };
    let note = |at: usize| Note::of(&names[at], &types[at], &seen[at], sources);
    let noted = if sources[0].options.all_text { 0 } else { names.len() };
    let of_files = surveys.iter().flat_map(|survey| survey.warnings.iter().cloned());
    let mut warnings: Vec<_> = of_columns.into_iter().chain(of_files).collect();
    if warnings.len() > MOST_WARNINGS {
        let more = warnings.drain(MOST_WARNINGS..).count();
        warnings.push(format!("these files have {more} more such warnings"));
    }
    let fields =
        names.iter().zip(&types).map(|(name, data_type)| Field::new(name, data_type.clone(), true));
    Ok(Surveyed {
        schema: Arc::new(Schema::new(fields.collect::<Vec<_>>())),
        format: Arc::new(format),
        copies,
        rows: surveys.iter().map(|survey| survey.rows.count + survey.null_rows).collect(),
        notes: (0..noted).filter_map(note).collect(),
        warnings,
    })
}

pub fn survey_json(sources: &[Source], folder: &Folder, watch: &Arc<Watch>) -> Result<Surveyed> {
    let surveys = each(sources, |_, source| json::Survey::of(source, watch))?;
    let (mut shape, compression) = (shape::JsonShape::default(), sources[0].compression);
    for (file, survey) in surveys.iter().enumerate() {
        if !shape.merge(&survey.shape, file) {
            return Err(survey.source.failed(shape::too_many_keys()));
        }
    }
    let is_clean =
        |survey: &json::Survey| survey.is_clean() && survey.source.compression == compression;
    let (format, copies) = if shape.is_clean() && surveys.iter().all(is_clean) {
        (JsonFormat::default().with_file_compression_type(compression), None)
    } else {
        watch.expect_again();
        let copies = copy_each(&surveys, folder, |survey, file| survey.copy(&shape, file, watch))?;
        (JsonFormat::default(), Some(copies))
    };
    let note =
        |(name, own): (_, &shape::JsonShape)| Note::of(name, &own.data_type(), &own.seen, sources);
    Ok(Surveyed {
        schema: Arc::new(Schema::new(shape.fields())),
        format: Arc::new(format),
        copies,
        rows: surveys.iter().map(|survey| survey.rows).collect(),
        notes: shape.members().filter_map(note).collect(),
        warnings: vec![],
    })
}
