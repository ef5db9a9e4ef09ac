//! Line editing as `datafusion-cli` has it, with the words that people try first as commands.

use std::borrow::Cow;

use datafusion_cli::helper::CliHelper;
use rustyline::completion::{Completer, Pair};
use rustyline::highlight::{CmdKind, Highlighter};
use rustyline::hint::Hinter;
use rustyline::validate::{ValidationContext, ValidationResult, Validator};
use rustyline::{Context, Helper, Result};

/// The command that `line` is, without its backslash. `help`, `exit` and `quit` need none.
pub fn command_of(line: &str) -> Option<String> {
    if let Some(command) = line.strip_prefix('\\') {
        return Some(command.into());
    }
    let words = line.trim_end().trim_end_matches(';').to_lowercase();
    match words.split_whitespace().collect::<Vec<_>>()[..] {
        ["exit" | "quit"] => Some("q".into()),
        ["help"] => Some("?".into()),
        ["help", ref topic @ ..] => Some(format!("h {}", topic.join(" "))),
        _ => None,
    }
}

/// A wrapper of `datafusion-cli`'s line helper, which by itself would wait for a semicolon after
/// `exit`.
pub struct Editing(pub CliHelper);

impl Validator for Editing {
    fn validate(&self, context: &mut ValidationContext) -> Result<ValidationResult> {
        match command_of(context.input()) {
            Some(_) => Ok(ValidationResult::Valid(None)),
            None => self.0.validate(context),
        }
    }
}

impl Completer for Editing {
    type Candidate = Pair;

    fn complete(&self, line: &str, at: usize, context: &Context) -> Result<(usize, Vec<Pair>)> {
        self.0.complete(line, at, context)
    }
}

impl Hinter for Editing {
    type Hint = String;

    fn hint(&self, line: &str, at: usize, context: &Context) -> Option<String> {
        self.0.hint(line, at, context)
    }
}

impl Highlighter for Editing {
    fn highlight<'l>(&self, line: &'l str, at: usize) -> Cow<'l, str> {
        self.0.highlight(line, at)
    }

    fn highlight_hint<'h>(&self, hint: &'h str) -> Cow<'h, str> {
        self.0.highlight_hint(hint)
    }

    fn highlight_char(&self, line: &str, at: usize, kind: CmdKind) -> bool {
        self.0.highlight_char(line, at, kind)
    }
}

impl Helper for Editing {}
