//! `read_csv(path, option => value, ...)`: a quoted path with some of the guessing replaced.
//!
//! DataFusion's table functions take no named arguments, so this one is a relation planner.

use std::sync::Arc;

use datafusion::common::{Result, ScalarValue, TableReference, plan_err};
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::LogicalPlanBuilder;
use datafusion::logical_expr::planner::{
    PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning,
};
use datafusion::sql::sqlparser::ast::{Expr as SqlExpr, FunctionArg, TableFactor};

use super::lookup::PathLookup;
use super::text::encoding;
use super::text::options::ReadOptions;
use crate::functions::arguments::Argument;
use crate::syntax::form::Form;
use crate::syntax::lookup::wait_for;

pub static READ_CSV: Form = Form {
    name: "read_csv",
    usage: "read_csv(path [, option => value ...])",
    arguments: &["path", "header", "skip", "separator", "quote", "escape", "encoding", "all_text"],
    positional: 1,
    example: "header => false",
};

fn text(argument: &Argument) -> Option<String> {
    argument.scalar()?.try_as_str()?.map(str::to_owned)
}

fn boolean(argument: &Argument) -> Option<bool> {
    let ScalarValue::Boolean(chosen) = argument.scalar()? else { return None };
    chosen
}

/// `Some(None)` for the empty text. SQL has no easy way to type a tab, so `'\t'` means one.
fn character(argument: &Argument) -> Option<Option<u8>> {
    match text(argument)?.as_bytes() {
        [] => Some(None),
        b"\\t" => Some(Some(b'\t')),
        [byte] if !matches!(byte, b'\n' | b'\r') => Some(Some(*byte)),
        _ => None,
    }
}

fn read_call(
    arguments: Vec<FunctionArg>,
    context: &mut dyn RelationPlannerContext,
) -> Result<(Vec<String>, ReadOptions)> {
    let Form { name: function, usage, .. } = READ_CSV;
    let mut given = READ_CSV.arrange(arguments, context)?;
    let paths = match given.remove("path") {
        Some(SqlExpr::Array(list)) => list.elem,
        path => Vec::from_iter(path),
    };
    if paths.is_empty() {
        return plan_err!("{function}: the path is missing. The call is {usage}");
    }
    let expected = "a path in single quotes, or a list of them such as ['a.csv', 'b.csv']";
    let paths =
        paths.into_iter().map(|path| READ_CSV.constant("path", path, context, text, expected));
    let paths = paths.collect::<Result<_>>()?;
    let mut options = ReadOptions::default();
    for &name in READ_CSV.arguments {
        let Some(value) = given.remove(name) else { continue };
        let (either, mark) = ("true or false", "one ASCII character, or '' for none");
        match name {
            "header" => {
                options.header = Some(READ_CSV.constant(name, value, context, boolean, either)?)
            }
            "all_text" => {
                options.all_text = READ_CSV.constant(name, value, context, boolean, either)?
            }
            "quote" => {
                options.quote = Some(READ_CSV.constant(name, value, context, character, mark)?)
            }
            "escape" => {
                options.escape = Some(READ_CSV.constant(name, value, context, character, mark)?)
            }
            "skip" => {
                let lines = |argument: &Argument| u64::try_from(argument.integer()?).ok();
                options.skip = Some(READ_CSV.constant(
                    name,
                    value,
                    context,
                    lines,
                    "a number of lines, from 0 on",
                )?);
            }
            "separator" => {
                let expected = "one ASCII character other than a line break, such as ';' or '\\t'";
                options.separator = Some(READ_CSV.constant(
                    name,
                    value,
                    context,
                    |given| character(given)?,
                    expected,
                )?);
            }
            _ => {
                let known = |argument: &Argument| encoding::named(&text(argument)?);
                let expected =
                    "the name of an encoding, such as 'windows-1252', 'shift_jis' or 'utf-16le'";
                options.encoding = Some(READ_CSV.constant(name, value, context, known, expected)?);
            }
        }
    }
    for (name, mark) in [("quote", options.quote.flatten()), ("escape", options.escape.flatten())] {
        if let Some(mark) = mark.filter(|mark| Some(*mark) == options.separator) {
            let mark = char::from(mark);
            return plan_err!(
                "{function}: separator and {name} are both {mark:?}, but must differ"
            );
        }
    }
    if options.quote == Some(None) && options.escape.flatten().is_some() {
        return plan_err!("{function}: escape works only inside quotes, but quote is ''");
    }
    Ok((paths, options))
}

/// The `RelationPlanner` for the `read_csv` calls of one statement.
#[derive(Debug)]
pub struct ReadCsvPlanner(pub Arc<PathLookup>);

impl RelationPlanner for ReadCsvPlanner {
    fn plan_relation(
        &self,
        relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        let Some((arguments, alias)) = READ_CSV.call_in(&relation)? else {
            return Ok(RelationPlanning::Original(Box::new(relation)));
        };
        let (paths, options) = read_call(arguments, context)?;
        // Scans with one name count as equal, so the name holds all of the arguments.
        let (name, lookup) = (TableReference::bare(options.call(&paths)), Arc::clone(&self.0));
        let table = wait_for(async move { lookup.delimited(&paths, options).await })?;
        let scan = LogicalPlanBuilder::scan(name, provider_as_source(table), None)?.build()?;
        Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(scan, alias))))
    }
}
