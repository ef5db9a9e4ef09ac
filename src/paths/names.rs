//! Lets an unquoted name mean the one column that differs from it only in letter case.
//!
//! DataFusion has no hook for a name that it cannot find. A statement that fails for such a name is
//! therefore planned again with the name quoted, at first in all of its uses and then in fewer. At
//! the end each quote that the statement can do without is taken back, so a name that already has a
//! meaning keeps it.

use std::collections::{BTreeMap, HashMap};
use std::ops::{ControlFlow, Range};

use datafusion::common::{Column, DataFusionError, Result, SchemaError};
use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::parser::{CopyToSource, Statement};
use datafusion::sql::sqlparser::ast::{Expr, Ident, visit_expressions};
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::Token;

use crate::syntax::tokens::Tokens;

/// How many subsets of a name's uses are tried.
const MAX_TRIES: u64 = 256;

/// An unquoted name that may be a column's.
struct Use {
    bytes: Range<usize>,
    qualifier: Option<String>,
}

fn uses_in(statement: &Statement, tokens: &Tokens, uses: &mut Vec<Use>) {
    let mut note = |expr: &Expr| {
        let parts: &[Ident] = match expr {
            Expr::Identifier(name) => std::slice::from_ref(name),
            Expr::CompoundIdentifier(parts) => parts,
            _ => &[],
        };
        if let Some((name, before)) =
            parts.split_last().filter(|(name, _)| name.quote_style.is_none())
        {
            let qualifier = before.last().map(|table| table.value.to_lowercase());
            uses.extend(tokens.at(name.span.start).map(|bytes| Use { bytes, qualifier }));
        }
        ControlFlow::<()>::Continue(())
    };
    match statement {
        Statement::Statement(statement) => _ = visit_expressions(&**statement, note),
        Statement::Explain(explain) => uses_in(&explain.statement, tokens, uses),
        Statement::CopyTo(copy) => {
            if let CopyToSource::Query(query) = &copy.source {
                _ = visit_expressions(&**query, &mut note);
            }
        }
        _ => {}
    }
}

/// The names after `USING`, `EXCLUDE` and `EXCEPT`, which the syntax tree does not visit.
fn uses_in_lists(tokens: &Tokens) -> impl Iterator<Item = Use> {
    let starts = (0..tokens.len()).filter(|at| {
        [Keyword::USING, Keyword::EXCLUDE, Keyword::EXCEPT].contains(&tokens.keyword(*at))
    });
    let ends_item = |at| matches!(tokens.get(at), Token::Comma | Token::RParen);
    let lists = starts.flat_map(move |start| match tokens.get(start + 1) {
        Token::LParen => {
            let is_item = |at: &usize| ends_item(at + 1) && *tokens.get(at - 1) != Token::RParen;
            (start + 2..).step_by(2).take_while(is_item).collect()
        }
        _ => vec![start + 1],
    });
    let unquoted = lists
        .filter(|at| matches!(tokens.get(*at), Token::Word(word) if word.quote_style.is_none()));
    unquoted.map(|at| Use { bytes: tokens.bytes(at..at + 1), qualifier: None })
}

fn missing_column(error: &DataFusionError) -> Option<(&Column, &[Column])> {
    let DataFusionError::SchemaError(error, _) = error.find_root() else { return None };
    let SchemaError::FieldNotFound { field, valid_fields } = &**error else { return None };
    Some((field, valid_fields))
}

fn table_of(column: &Column) -> Option<String> {
    column.relation.as_ref().map(|table| table.table().to_lowercase())
}

/// Plans `tokens`, which parse to `statement`. Also gives the text that was planned.
pub async fn plan_with_any_case<F: Future<Output = Result<LogicalPlan>>>(
    tokens: &Tokens<'_>,
    statement: &Statement,
    plan: impl Fn(String) -> F,
) -> Result<(LogicalPlan, String)> {
    let first_error = match plan(tokens.sql.into()).await {
        Ok(plan) => return Ok((plan, tokens.sql.into())),
        Err(error) => error,
    };
    let mut uses: Vec<_> = uses_in_lists(tokens).collect();
    uses_in(statement, tokens, &mut uses);
    // Each use that is quoted, by its first byte: its last, and the column's spelling.
    let mut quoted = BTreeMap::<usize, (usize, String)>::new();
    let text = |quoted: &BTreeMap<usize, (usize, String)>| {
        let (mut text, mut done) = (String::new(), 0);
        for (start, (end, name)) in quoted {
            text +=
                &format!("{}{quote}{name}{quote}", &tokens.sql[done..*start], quote = tokens.quote);
            done = *end;
        }
        text + &tokens.sql[done..]
    };
    let (mut tries, mut error) = (HashMap::new(), first_error);
    let mut planned = loop {
        let Some((missing, columns)) = missing_column(&error) else { return Err(error) };
        let (name, table) = (missing.name.to_lowercase(), table_of(missing));
        let is_alike = |column: &&Column| {
            column.name.to_lowercase() == name && (table.is_none() || table_of(column) == table)
        };
        let mut spellings: Vec<_> =
            columns.iter().filter(is_alike).map(|column| &column.name).collect();
        spellings.dedup();
        let is_same = |used: &&Use| {
            used.qualifier == table && tokens.sql[used.bytes.clone()].to_lowercase() == name
        };
        let same_uses: Vec<_> = uses.iter().filter(is_same).collect();
        let (spelling, left_out) = match (tries.get(&(name.clone(), table.clone())), &spellings[..])
        {
            (None, [only]) => ((*only).clone(), 0),
            (Some((spelling, tried)), [_]) => (String::clone(spelling), tried + 1),
            _ => return Err(error),
        };
        if left_out + 1 >= MAX_TRIES.min(1 << same_uses.len().min(32)) {
            return Err(error);
        }
        for (index, Use { bytes, .. }) in same_uses.into_iter().enumerate() {
            match index < 64 && left_out >> index & 1 == 1 {
                true => quoted.remove(&bytes.start),
                false => quoted.insert(bytes.start, (bytes.end, spelling.clone())),
            };
        }
        tries.insert((name, table), (spelling, left_out));
        match plan(text(&quoted)).await {
            Ok(plan) => break plan,
            Err(next) => error = next,
        }
    };
    for start in quoted.keys().copied().collect::<Vec<_>>() {
        let mut fewer = quoted.clone();
        fewer.remove(&start);
        if !fewer.is_empty()
            && let Ok(plan) = plan(text(&fewer)).await
        {
            (planned, quoted) = (plan, fewer);
        }
    }
    Ok((planned, text(&quoted)))
}
