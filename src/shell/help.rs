//! What `\h` says of this crate's functions, and of any other that documents itself.

use datafusion::execution::{FunctionRegistry, SessionState};
use datafusion::logical_expr::Documentation;
use datafusion_macros::user_doc;

use crate::functions::{aggregate_functions, scalar_functions};

#[user_doc(
    doc_section(label = "Table Functions"),
    description = "Draws whole rows.",
    syntax_example = "sample_rows(source, size [, option => value ...])",
    sql_example = "SELECT * FROM sample_rows('events.parquet', 100, strata => country, seed => 1);",
    argument(
        name = "source",
        description = "A table, a quoted path, a table function or a subquery in parentheses."
    ),
    argument(
        name = "size",
        description = "How many rows to draw, from each stratum if there are strata."
    ),
    argument(name = "fraction", description = "In place of size: draw this share of the rows."),
    argument(
        name = "total",
        description = "In place of size: draw this many in all, shared among the strata in proportion."
    ),
    argument(
        name = "budget",
        description = "In place of size: draw rows until the next would take their cost past this."
    ),
    argument(name = "cost", description = "What each row takes of the budget."),
    argument(
        name = "proportional",
        description = "If true, each row's or unit's chance is exactly in proportion to its weight."
    ),
    argument(name = "shuffle", description = "If true, the rows come in random order."),
    argument(
        name = "design_column",
        description = "Names a new column from which the estimates know the sample's design."
    ),
    argument(name = "weight", description = "Draw in proportion to this expression."),
    argument(
        name = "strata",
        description = "Draw from each group of this expression, or of (a, b)."
    ),
    argument(
        name = "unit",
        description = "Draw values of this expression, and keep all of their rows."
    ),
    argument(
        name = "with_replacement",
        description = "If true, the draws are independent, so rows can repeat."
    ),
    argument(name = "seed", description = "An integer. It gives the same rows at each run."),
    argument(name = "row_id", description = "Identifies a row, and makes the sample repeatable."),
    argument(
        name = "probability_column",
        description = "Names a new column with each row's chance of being sampled."
    )
)]
struct SampleRows;

#[user_doc(
    doc_section(label = "Table Functions"),
    description = "Returns every row once, with a column that names its part.",
    syntax_example = "split_rows(source, parts [, option => value ...])",
    sql_example = "SELECT * FROM split_rows('events.parquet', {train: 0.8, test: 0.2}, seed => 1);",
    argument(
        name = "source",
        description = "A table, a quoted path, a table function or a subquery in parentheses."
    ),
    argument(
        name = "parts",
        description = "Shares that add up to 1, counts with one NULL for the rest, or a number of folds."
    ),
    argument(
        name = "balanced",
        description = "If true, each part's total is held to its share too, in rows."
    ),
    argument(name = "shuffle", description = "If true, the rows come in random order."),
    argument(
        name = "strata",
        description = "Give each part its share of each group of this expression, or of (a, b)."
    ),
    argument(
        name = "unit",
        description = "Keep the rows with one value of this expression in one part."
    ),
    argument(name = "seed", description = "An integer. It gives the same parts at each run."),
    argument(name = "row_id", description = "Identifies a row, and makes the split repeatable."),
    argument(
        name = "split_column",
        description = "Names the new column, which is otherwise split."
    )
)]
struct SplitRows;

#[user_doc(
    doc_section(label = "Table Functions"),
    description = "Reads delimited text. What no option says is guessed, as for a quoted path.",
    syntax_example = "read_csv(path [, option => value ...])",
    sql_example = "SELECT * FROM read_csv('a.txt', header => false, separator => ';');",
    argument(
        name = "path",
        description = "A file, a folder or a glob in single quotes, or a list of them."
    ),
    argument(
        name = "header",
        description = "If false, the columns are column_1, column_2 and so on."
    ),
    argument(name = "skip", description = "How many lines to leave out at the top of each file."),
    argument(name = "separator", description = "One character, such as ';' or '\\t'."),
    argument(name = "quote", description = "One character, or '' if quotes are plain text."),
    argument(
        name = "escape",
        description = "The character before a quote inside quotes, such as '\\'."
    ),
    argument(name = "encoding", description = "Such as 'windows-1252'."),
    argument(name = "all_text", description = "If true, every value stays as it was typed.")
)]
struct ReadCsv;

#[user_doc(
    doc_section(label = "Table Functions"),
    description = "Reads a version of a Delta Lake table. For the latest, its quoted folder is enough.",
    syntax_example = "delta_table(path [, version => n])",
    sql_example = "SELECT * FROM sample_rows(delta_table('events', version => 41), 100, seed => 1);",
    argument(name = "path", description = "The folder that holds _delta_log, in single quotes."),
    argument(name = "version", description = "An integer. By default, the latest.")
)]
struct DeltaTable;

#[user_doc(
    doc_section(label = "Table Functions"),
    description = "Draws exactly n rows, each row with a chance of p percent, or each run of 2,048 rows with that chance.",
    syntax_example = "table TABLESAMPLE { (n ROWS) | (p PERCENT) | BERNOULLI (p) | SYSTEM (p) } [ REPEATABLE (seed) ]",
    sql_example = "SELECT * FROM 'events.parquet' TABLESAMPLE (100 ROWS) REPEATABLE (1);"
)]
struct TableSample;

/// The documentation of what is written after `FROM`, which no function registry holds.
fn relations() -> [(&'static str, Option<&'static Documentation>); 5] {
    [
        ("delta_table", DeltaTable.doc()),
        ("read_csv", ReadCsv.doc()),
        ("sample_rows", SampleRows.doc()),
        ("split_rows", SplitRows.doc()),
        ("tablesample", TableSample.doc()),
    ]
}

/// The names of all that this crate adds to SQL.
pub fn topics() -> String {
    let (aggregates, scalars) = (aggregate_functions(), scalar_functions());
    let mut names: Vec<_> = relations().map(|(name, _)| name).into();
    names.extend(aggregates.iter().map(|function| function.name()));
    names.extend(scalars.iter().map(|function| function.name()));
    names.sort_unstable();
    format!("For sampling, \\h takes these too:\n  {}", names.join("\n  "))
}

/// The help on `name`, in any letter case.
pub fn page(name: &str, state: &SessionState) -> Option<String> {
    let name = name.trim_end_matches([';', '(', ')']).to_lowercase();
    let relation = relations().into_iter().find(|(own, _)| *own == name);
    let Documentation { description, syntax_example, arguments, sql_example, .. } = relation
        .and_then(|(_, documentation)| documentation.cloned())
        .or_else(|| state.udaf(&name).ok()?.documentation().cloned())
        .or_else(|| state.udf(&name).ok()?.documentation().cloned())
        .or_else(|| state.udwf(&name).ok()?.documentation().cloned())?;
    let mut page = format!("{syntax_example}\n\n{description}\n");
    let arguments = arguments.unwrap_or_default();
    if let Some(width) = arguments.iter().map(|(name, _)| name.len()).max() {
        page.push('\n');
        page.extend(
            arguments.iter().map(|(name, meaning)| format!("  {name:width$}  {meaning}\n")),
        );
    }
    if let Some(example) = sql_example {
        page.push('\n');
        let lines = example.lines().filter(|line| !line.starts_with("```"));
        page.extend(lines.map(|line| format!("{line}\n")));
    }
    Some(page)
}

#[cfg(test)]
mod tests {
    use datafusion::prelude::SessionContext;

    use super::*;
    use crate::lake::sql::DELTA_TABLE;
    use crate::paths::READ_CSV;
    use crate::syntax::form::FORMS;

    #[test]
    fn every_topic_has_a_page_and_every_option_a_line() {
        let mut ctx = SessionContext::new();
        crate::register_all(&mut ctx).unwrap();
        let state = ctx.state();
        for topic in topics().lines().skip(1).map(str::trim) {
            assert!(
                page(topic, &state).is_some_and(|page| page.to_lowercase().contains(topic)),
                "{topic}"
            );
        }
        for form in FORMS.into_iter().chain([&READ_CSV, &DELTA_TABLE]) {
            let page = page(form.name, &state).unwrap();
            for argument in form.arguments {
                assert!(page.contains(&format!("\n  {argument} ")), "{}: {argument}", form.name);
            }
        }
    }
}
