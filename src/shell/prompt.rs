//! The interactive loop.

use std::path::Path;

use datafusion::common::config::Dialect;
use datafusion::common::{DataFusionError, exec_datafusion_err};
use datafusion_cli::command::{Command, OutputFormat};
use datafusion_cli::functions::Function;
use datafusion_cli::helper::CliHelper;
use rustyline::Editor;
use rustyline::error::ReadlineError;

use super::editing::{Editing, command_of};
use super::interrupt::run_until_interrupted;
use super::output::{complain, say};
use super::statement::Shell;
use super::stop::Stop;
use super::{help, script};
use crate::check_sql;
use crate::paths::statements;

const HISTORY: &str = ".history";

fn dialect(shell: &Shell) -> Dialect {
    shell.ctx.copied_config().options().sql_parser.dialect
}

/// A statement that fails does not stop the next, but Ctrl-C does.
async fn run_each(shell: &Shell, sql: &str) -> Result<(), Stop> {
    for statement in statements(&shell.ctx, sql) {
        let ran = async {
            check_sql(&shell.ctx, statement)?;
            run_until_interrupted(shell, statement).await
        };
        match ran.await {
            Err(Stop::Failed(message)) => complain(&message),
            other => other?,
        }
    }
    Ok(())
}

/// Runs a command, given without its backslash. Returns whether the prompt goes on.
async fn run_command(shell: &mut Shell, line: &str) -> Result<bool, Stop> {
    let unknown = || exec_datafusion_err!("'\\{line}' is not a command: '\\?' lists them");
    let words = line.split_whitespace().collect::<Vec<_>>().join(" ");
    match words.parse().map_err(|()| unknown())? {
        Command::Quit => return Ok(false),
        Command::OutputFormat(None) => say(&format!("Output format is {:?}.", shell.print.format)),
        Command::OutputFormat(Some(setting)) => {
            setting.parse::<OutputFormat>().map_err(|()| unknown())?.execute(&mut shell.print)?
        }
        // These two hold SQL, which must be checked like any other.
        Command::Include(Some(file)) => run_each(shell, &script::read(Path::new(&file))?).await?,
        Command::DescribeTableStmt(name) => {
            run_each(shell, &format!("SHOW COLUMNS FROM {name}")).await?
        }
        list @ Command::ListFunctions => {
            list.execute(&shell.ctx, &mut shell.print).await?;
            say(&help::topics());
        }
        Command::SearchFunctions(name) if name.parse::<Function>().is_err() => {
            let unknown =
                || exec_datafusion_err!("there is no help on {name}: '\\h' lists the topics");
            say(&help::page(&name, &shell.ctx.state()).ok_or_else(unknown)?);
        }
        other => other.execute(&shell.ctx, &mut shell.print).await?,
    }
    Ok(true)
}

pub async fn run(mut shell: Shell) -> Result<(), Stop> {
    let failed = |cause: ReadlineError| DataFusionError::External(Box::new(cause));
    let mut editor = Editor::new().map_err(failed)?;
    editor.set_helper(Some(Editing(CliHelper::new(&dialect(&shell), shell.print.color))));
    _ = editor.load_history(HISTORY);
    loop {
        match editor.readline("> ") {
            Ok(line) => {
                editor.add_history_entry(line.trim_end()).map_err(failed)?;
                let goes_on = match command_of(&line) {
                    None => run_each(&shell, &line).await.map(|()| true),
                    Some(command) => run_command(&mut shell, &command).await,
                };
                match goes_on {
                    Ok(true) => {}
                    Ok(false) | Err(Stop::OutputClosed) => break,
                    Err(Stop::Failed(message)) => complain(&message),
                    Err(Stop::Interrupted) => say("^C"),
                }
            }
            Err(ReadlineError::Interrupted) => say("^C"),
            Err(ReadlineError::Eof) => break say("\\q"),
            Err(cause) => return Err(failed(cause).into()),
        }
        if let Some(Editing(helper)) = editor.helper_mut() {
            helper.set_dialect(&dialect(&shell));
            helper.reset_hint();
        }
    }
    // A folder that cannot be written is no reason to fail.
    _ = editor.save_history(HISTORY);
    Ok(())
}
