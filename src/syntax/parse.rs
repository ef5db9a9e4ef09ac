//! Parses SQL, and knows what people mean by other engines' sampling clauses.

use datafusion::common::config::SqlParserOptions;
use datafusion::common::{Result, plan_datafusion_err};
use datafusion::sql::parser::{DFParserBuilder, Statement};
use datafusion::sql::sqlparser::dialect::dialect_from_str;

use super::spelling::respelled;
use super::tokens::Tokens;

/// The depth that `datafusion-cli` parses to, whatever the session says.
const DEFAULT_RECURSION_LIMIT: usize = 50;

pub fn parse(options: &SqlParserOptions, sql: &str) -> Result<Vec<Statement>> {
    let dialect = dialect_from_str(options.dialect)
        .ok_or_else(|| plan_datafusion_err!("there is no SQL dialect {}", options.dialect))?;
    let parsed = DFParserBuilder::new(sql)
        .with_dialect(dialect.as_ref())
        .with_recursion_limit(usize::from(options.recursion_limit).max(DEFAULT_RECURSION_LIMIT))
        .build()?
        .parse_statements();
    parsed.map(Into::into).map_err(|error| {
        respelled(&Tokens::of(sql, options.dialect))
            .map_or(error, |advice| plan_datafusion_err!("{advice}"))
    })
}
