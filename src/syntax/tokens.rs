//! The tokens of some SQL, without its spaces and comments, and the bytes that each takes.
#![cfg_attr(not(feature = "paths"), expect(dead_code))]

use std::ops::Range;

use datafusion::common::config::Dialect;
use datafusion::sql::sqlparser::dialect::dialect_from_str;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::{Location, Token, Tokenizer};

/// The tokens of some SQL, each with its range of bytes in the text.
pub struct Tokens<'a> {
    pub sql: &'a str,
    /// What the dialect puts around a name.
    pub quote: char,
    is_whole: bool,
    all: Vec<(Token, Location, Range<usize>)>,
}

impl<'a> Tokens<'a> {
    /// Tokenizes `sql`. The tokens end where the text cannot be read.
    pub fn of(sql: &'a str, dialect: Dialect) -> Self {
        let (mut tokens, dialect) = (vec![], dialect_from_str(dialect));
        let is_whole = dialect.as_ref().is_some_and(|dialect| {
            Tokenizer::new(dialect.as_ref(), sql)
                .tokenize_with_location_into_buf(&mut tokens)
                .is_ok()
        });
        let (mut characters, mut here, mut byte) = (sql.chars(), (1, 1), 0);
        let mut byte_of = |location: Location| {
            while here < (location.line, location.column)
                && let Some(character) = characters.next()
            {
                here = if character == '\n' { (here.0 + 1, 1) } else { (here.0, here.1 + 1) };
                byte += character.len_utf8();
            }
            byte
        };
        let tokens =
            tokens.into_iter().filter(|token| !matches!(token.token, Token::Whitespace(_)));
        let all = tokens
            .map(|t| (t.token, t.span.start, byte_of(t.span.start)..byte_of(t.span.end)))
            .collect();
        Self {
            sql,
            quote: if dialect.is_some_and(|dialect| dialect.is_delimited_identifier_start('"')) {
                '"'
            } else {
                '`'
            },
            is_whole,
            all,
        }
    }

    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn get(&self, index: usize) -> &Token {
        self.all.get(index).map_or(&Token::EOF, |(token, ..)| token)
    }

    pub fn keyword(&self, index: usize) -> Keyword {
        match self.get(index) {
            Token::Word(word) => word.keyword,
            _ => Keyword::NoKeyword,
        }
    }

    /// From the first of some tokens to the last.
    pub fn bytes(&self, tokens: Range<usize>) -> Range<usize> {
        self.all[tokens.start].2.start..self.all[tokens.end - 1].2.end
    }

    /// The bytes of the token that starts at `location`.
    pub fn at(&self, location: Location) -> Option<Range<usize>> {
        let index = self.all.binary_search_by_key(&location, |(_, start, _)| *start).ok()?;
        Some(self.bytes(index..index + 1))
    }

    /// Cuts the text after each semicolon, and leaves out the pieces that hold no statement.
    /// What cannot be read stays in one piece.
    pub fn statements(&self) -> Vec<&'a str> {
        let (mut statements, mut start, mut is_empty) = (vec![], 0, true);
        for (token, _, bytes) in &self.all {
            if *token == Token::SemiColon {
                statements.extend((!is_empty).then(|| &self.sql[start..bytes.end]));
                start = bytes.end;
            }
            is_empty = *token == Token::SemiColon;
        }
        statements.extend((!is_empty || !self.is_whole).then(|| &self.sql[start..]));
        statements
    }

    pub fn iter(&self) -> impl Iterator<Item = &Token> {
        self.all.iter().map(|(token, ..)| token)
    }
}
