//! The columns of a table of delimited files, and the type that fits each in all of them.

use std::collections::HashMap;

use datafusion::arrow::datatypes::DataType;

use super::MOST_WARNINGS;
use super::delimited::Survey;
use super::kinds::{COMMA_OR_THOUSANDS, COMMAS, DECIMAL_COMMA, NO_ZONE, SeenKinds};
use super::options::ReadOptions;

/// A table's columns, in the order in which its files first name them.
pub struct TableColumns {
    pub names: Vec<String>,
    pub seen: Vec<SeenKinds>,
    pub types: Vec<DataType>,
    pub warnings: Vec<String>,
}

/// Gives files with no header that of the first file which has one. A file that was cut into pieces
/// has its header only in the first piece.
fn share_header(surveys: &mut [Survey]) {
    let Some(first) =
        surveys.iter().find(|survey| survey.layout.has_header && survey.rows.count > 0)
    else {
        return;
    };
    let (names, file) = (first.layout.names.clone(), first.source.name.clone());
    for survey in surveys {
        if !survey.layout.has_header && survey.layout.names.len() == names.len() {
            survey.layout.names.clone_from(&names);
            let finding = format!(
                "is read as a row, under the header of {file}. To read that file on its own, use"
            );
            let options = ReadOptions { header: Some(false), ..survey.source.options };
            survey.warn(survey.layout.start, &finding, options);
        }
    }
}

impl TableColumns {
    /// Matches the files' columns by name, and adds to each file's warnings those that depend on
    /// the types.
    pub fn of(surveys: &mut [Survey]) -> Self {
        share_header(surveys);
        let (mut names, mut seen, mut by_name) = (vec![], Vec::<SeenKinds>::new(), HashMap::new());
        let mut indices = vec![vec![]; surveys.len()];
        for (file, survey) in surveys.iter().enumerate() {
            for (name, column) in survey.names().into_iter().zip(&survey.rows.columns) {
                let index = *by_name.entry(name.clone()).or_insert_with(|| {
                    names.push(name);
                    seen.push(SeenKinds::default());
                    seen.len() - 1
                });
                seen[index].merge(&column.seen, file);
                indices[file].push(index);
            }
        }
        let kinds = seen.iter().fold(0, |kinds, seen| kinds | seen.kinds);
        let type_of = |seen: &SeenKinds| match surveys[0].source.options.all_text {
            true => DataType::Utf8,
            false => seen.data_type(kinds & COMMAS != 0),
        };
        let types: Vec<_> = seen.iter().map(type_of).collect();
        let doubt = |(seen, data_type): (&SeenKinds, &DataType)| {
            let (example, reading) = match data_type {
                DataType::Float64 if kinds & DECIMAL_COMMA == 0 => (
                    seen.first_of(COMMA_OR_THOUSANDS)?,
                    "with a decimal comma, not as thousands".into(),
                ),
                DataType::Timestamp(_, Some(zone)) => {
                    (seen.first_of(NO_ZONE)?, format!("at {zone}, since other times have a zone"))
                }
                _ => return None,
            };
            let (source, value) = (surveys[example.file].source, &example.value);
            let finding =
                format!("has '{value}', which is read {reading}. To keep it as text, use");
            let options = ReadOptions { all_text: true, ..source.options };
            Some(source.warning(example.offset, &finding, options))
        };
        let warnings = seen.iter().zip(&types).filter_map(doubt).take(MOST_WARNINGS).collect();
        for (survey, indices) in surveys.iter_mut().zip(indices) {
            survey.warn_of_spaces(indices.into_iter().map(|index| &types[index]));
        }
        Self { names, seen, types, warnings }
    }
}
