//! An error as one plain message.

use datafusion::common::DataFusionError;
use datafusion::sql::sqlparser::parser::ParserError;
use datafusion::sql::sqlparser::tokenizer::Token;

use super::scratch::PREFIX;
use super::text::Note;
use crate::syntax::tokens::Tokens;

/// Prefixes that are dropped, because they say which layer failed and nothing of why.
const LABELS: [&str; 14] = [
    "Error during planning: ",
    "Execution error: ",
    "Arrow error: ",
    "External error: ",
    "External: ",
    "Schema error: ",
    "Cast error: ",
    "Parser error: ",
    "Compute error: ",
    "Invalid argument error: ",
    "IO error: ",
    "Io error: ",
    "Object Store error: ",
    "DataFusion error: ",
];
const NO_SIGNATURE: &str = "No function matches the given name";
const MAX_NOTES: usize = 3;

fn unlabelled(mut text: &str) -> &str {
    while let Some(rest) = LABELS.iter().find_map(|label| text.strip_prefix(label)) {
        text = rest;
    }
    text
}

/// A store's error, less the XML of its answer but for the code and the reason. The rest can echo
/// the request's credentials.
fn shortened(message: String) -> String {
    let Some(start) = message.find("<?xml").or_else(|| message.find("<Error")) else {
        return message;
    };
    let text_of = |tag: &str| message[start..].split_once(&format!("<{tag}>"))?.1.split('<').next();
    let parts: Vec<_> = ["Code", "Message"].into_iter().filter_map(text_of).collect();
    if parts.is_empty() { message } else { format!("{}{}", &message[..start], parts.join(": ")) }
}

/// The text, less the password and the query of each URL in it. A query may be a signature.
pub fn without_url_secrets(text: &str) -> String {
    let mut pieces = text.split("://");
    let mut clean = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let (url, rest) =
            piece.split_at(piece.find([' ', '\'', '"', ')', '\n']).unwrap_or(piece.len()));
        let url = url
            .split_once('?')
            .filter(|(_, query)| query.contains('='))
            .map_or(url, |(start, _)| start);
        let user = url
            .split('/')
            .next()
            .and_then(|host| host.rsplit_once('@'))
            .filter(|(user, _)| user.contains(':'));
        clean += &format!("://{}{rest}", &url[user.map_or(0, |(user, _)| user.len() + 1)..]);
    }
    clean
}

pub fn plain(error: &DataFusionError) -> String {
    let whole = match error.find_root() {
        DataFusionError::SQL(cause, _) => match &**cause {
            ParserError::ParserError(cause) | ParserError::TokenizerError(cause) => {
                format!("the SQL does not parse: {cause}")
            }
            ParserError::RecursionLimitExceeded => "the SQL is nested too deeply".into(),
        },
        _ => error.strip_backtrace(),
    };
    // A call of the wrong types is reported as an internal error, once for each signature.
    let whole = whole.find(NO_SIGNATURE).map_or(&*whole, |at| &whole[at..]);
    let mut parts: Vec<_> = whole.split("\ncaused by\n").map(unlabelled).collect();
    let cause = parts.pop();
    parts.retain(|part| part.contains(' ') && !part.contains("ptimizer rule '"));
    if cause.into_iter().chain(parts.last().copied()).any(|part| part.starts_with("cannot read ")) {
        parts.retain(|part| !part.contains("cannot open '"));
    }
    parts.extend(cause);
    let message = without_url_secrets(&shortened(parts.join(": ")));
    match message.contains(PREFIX) && message.contains("not found") {
        true => {
            message
                + ". That is a temporary copy: on a cluster, set TMPDIR to a folder that every node mounts"
        }
        false => message,
    }
}

/// A value with its digits made alike, such as `9/9/9`.
fn pattern_of(value: &str) -> Vec<char> {
    let mut pattern: Vec<_> = value.chars().map(|c| if c.is_numeric() { '9' } else { c }).collect();
    pattern.dedup();
    pattern
}

/// Adds the lines that hold the likely culprits, if the error is that text was used as a number or
/// a time, or that a number cannot be a weight.
pub fn with_notes<'a>(
    message: String,
    tokens: &Tokens,
    notes: impl Iterator<Item = &'a Note>,
) -> String {
    let is_of_text =
        ["Utf8", "cast string", "Error parsing"].iter().any(|sign| message.contains(sign));
    if !is_of_text && !message.contains("must be finite and not negative") {
        return message;
    }
    let is_named = |note: &&Note| {
        let column = note.column.to_lowercase();
        tokens
            .iter()
            .any(|token| matches!(token, Token::Word(word) if word.value.to_lowercase() == column))
    };
    let mut likely: Vec<_> =
        notes.filter(|note| note.is_text == is_of_text).filter(is_named).collect();
    let mut narrow = |test: &dyn Fn(&Note) -> bool| {
        if likely.iter().any(|note| test(note)) {
            likely.retain(|note| test(note));
        }
    };
    if let Some(value) = message.split('\'').nth(1) {
        narrow(&|note| pattern_of(note.value()) == pattern_of(value));
    }
    narrow(&|note| note.looks_typed);
    narrow(&|note| !note.is_of_leading_zeros());
    if likely.len() > 1 && !likely[0].looks_typed {
        return message;
    }
    let mut notes: Vec<_> = likely.into_iter().take(MAX_NOTES).map(Note::to_string).collect();
    // One file may have been read with several options.
    notes.dedup();
    [message].into_iter().chain(notes).collect::<Vec<_>>().join("\n")
}
