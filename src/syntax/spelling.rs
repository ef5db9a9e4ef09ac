//! Our spelling of the sampling clauses of other engines, for SQL that does not parse.

use datafusion::sql::sqlparser::keywords::{Keyword, RESERVED_FOR_TABLE_ALIAS};
use datafusion::sql::sqlparser::tokenizer::Token;

use super::tokens::Tokens;

/// What a clause says, in whatever order and with whatever brackets.
#[derive(Default)]
struct Clause {
    method: Option<String>,
    quantity: Option<String>,
    is_percent: bool,
    is_rows: bool,
    seed: Option<String>,
    /// Whether some part of it is spelled as only other engines do.
    is_foreign: bool,
}

impl Clause {
    /// Reads the tokens from `at` on, and gives the index of the first that is no part of it.
    fn read(&mut self, tokens: &Tokens, mut at: usize) -> usize {
        let mut depth = 0;
        loop {
            let token = tokens.get(at);
            match (token, token.to_string().to_uppercase().as_str()) {
                (Token::LParen, _) => depth += 1,
                (Token::RParen, _) if depth > 0 => depth -= 1,
                (Token::Comma, _) if depth > 0 => self.is_foreign = true,
                (Token::Mod, _) if !matches!(tokens.get(at + 1), Token::Number(..)) => {
                    (self.is_percent, self.is_foreign) = (true, true)
                }
                (Token::Number(..) | Token::Placeholder(_), _) if self.seed.is_none() => {
                    let slot =
                        if self.quantity.is_none() { &mut self.quantity } else { &mut self.seed };
                    *slot = Some(token.to_string());
                }
                (_, "PERCENT") => self.is_percent = true,
                (_, "ROWS") => self.is_rows = true,
                (_, "RESERVOIR") => self.is_foreign = true,
                (_, method @ ("BERNOULLI" | "SYSTEM")) => {
                    self.is_foreign |= self.quantity.is_some();
                    self.method = Some(method.into());
                }
                (_, "REPEATABLE" | "SEED") => {}
                _ => return at,
            }
            at += 1;
        }
    }

    fn spelled(&self) -> String {
        let quantity = self.quantity.as_deref().unwrap_or("100");
        let seed =
            self.seed.as_ref().map(|seed| format!(" REPEATABLE ({seed})")).unwrap_or_default();
        match &self.method {
            Some(method) if !self.is_rows => format!("TABLESAMPLE {method} ({quantity}){seed}"),
            None if self.is_percent => format!("TABLESAMPLE ({quantity} PERCENT){seed}"),
            _ => format!("TABLESAMPLE ({quantity} ROWS){seed}"),
        }
    }
}

/// What to write in place of the first sampling clause that cannot parse here.
pub fn respelled(tokens: &Tokens) -> Option<String> {
    let shown = |range| &tokens.sql[tokens.bytes(range)];
    (0..tokens.len()).find_map(|start| {
        let is_using = match (tokens.keyword(start), tokens.keyword(start + 1)) {
            (Keyword::USING, Keyword::SAMPLE) => true,
            (Keyword::TABLESAMPLE, _) => false,
            _ => return None,
        };
        let mut clause = Clause { is_foreign: is_using, ..Clause::default() };
        let end = clause.read(tokens, start + 1 + usize::from(is_using));
        let alias_at = end + usize::from(tokens.keyword(end) == Keyword::AS);
        let is_alias = matches!(tokens.get(alias_at), Token::Word(word) if !RESERVED_FOR_TABLE_ALIAS.contains(&word.keyword));
        let ours = clause.spelled();
        if is_alias && clause.quantity.is_some() {
            let (theirs, alias) = (shown(start..alias_at + 1), shown(alias_at..alias_at + 1));
            return Some(format!("{theirs} is not supported: the alias goes first, as in <table> AS {alias} {ours}"));
        }
        let place = if is_using { ", right after the table" } else { "" };
        clause.is_foreign.then(|| format!("{} is not supported: write {ours}{place}", shown(start..end)))
    })
}
