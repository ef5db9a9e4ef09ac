//! The interactive loop.

use std::path::Path;
use std::time::Duration;

use datafusion::common::config::Dialect;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use datafusion::prelude::SessionContext;
use datafusion_cli::command::{Command, OutputFormat};
use datafusion_cli::helper::CliHelper;
use datafusion_cli::print_options::PrintOptions;
use rustyline::Editor;
use rustyline::error::ReadlineError;
use tokio::sync::oneshot;

use crate::script;
use crate::session::run_sql;

const HISTORY: &str = ".history";
/// Planning recurses, so a statement gets as much as the main thread has.
const STACK_BYTES: usize = 8 << 20;
/// How long an interrupted statement gets to end before the prompt comes back without it.
const WIND_DOWN: Duration = Duration::from_millis(300);

fn dialect(ctx: &SessionContext) -> Dialect {
    ctx.copied_config().options().sql_parser.dialect
}

/// Returns `None` at Ctrl-C. The statement has a thread of its own, because planning can block.
async fn run_until_interrupted(
    ctx: &SessionContext,
    sql: String,
    print: &PrintOptions,
) -> Option<Result<()>> {
    let (ctx, print, runtime) = (ctx.clone(), print.clone(), tokio::runtime::Handle::current());
    let ((interrupt, interrupted), (finish, mut finished)) =
        (oneshot::channel::<()>(), oneshot::channel());
    let run = move || {
        runtime.block_on(async {
            tokio::select! {
                biased;
                _ = interrupted => {}
                result = run_sql(&ctx, sql, &print) => drop(finish.send(result)),
            }
        });
    };
    if let Err(cause) = std::thread::Builder::new().stack_size(STACK_BYTES).spawn(run) {
        return Some(Err(cause.into()));
    }
    tokio::select! {
        result = &mut finished => {
            Some(result.unwrap_or_else(|_| Err(exec_datafusion_err!("the statement ended unexpectedly"))))
        }
        _ = tokio::signal::ctrl_c() => {
            drop(interrupt);
            tokio::time::timeout(WIND_DOWN, finished).await.ok()?.ok()
        }
    }
}

/// A statement that fails does not stop the next, but Ctrl-C does.
async fn run_each(ctx: &SessionContext, sql: &str, print: &PrintOptions) {
    for statement in script::statements(sql, dialect(ctx)) {
        match run_until_interrupted(ctx, statement.into(), print).await {
            Some(Ok(())) => {}
            Some(Err(error)) => eprintln!("{}", error.strip_backtrace()),
            None => return println!("^C"),
        }
    }
}

/// Runs a line that began with a backslash. Returns whether the prompt goes on.
async fn run_command(ctx: &SessionContext, line: &str, print: &mut PrintOptions) -> Result<bool> {
    let unknown = || exec_datafusion_err!("'\\{line}' is not a command: '\\?' lists them");
    let words = line.split_whitespace().collect::<Vec<_>>().join(" ");
    match words.parse().map_err(|()| unknown())? {
        Command::Quit => return Ok(false),
        Command::OutputFormat(None) => println!("Output format is {:?}.", print.format),
        Command::OutputFormat(Some(setting)) => {
            setting.parse::<OutputFormat>().map_err(|()| unknown())?.execute(print)?
        }
        // These two hold SQL, which must be checked like any other.
        Command::Include(Some(file)) => {
            run_each(ctx, &script::read(Path::new(&file))?, print).await
        }
        Command::DescribeTableStmt(name) => {
            run_each(ctx, &format!("SHOW COLUMNS FROM {name}"), print).await
        }
        other => other.execute(ctx, print).await?,
    }
    Ok(true)
}

pub async fn run(ctx: &SessionContext, mut print: PrintOptions) -> Result<()> {
    let failed = |cause: ReadlineError| DataFusionError::External(Box::new(cause));
    let mut editor = Editor::new().map_err(failed)?;
    editor.set_helper(Some(CliHelper::new(&dialect(ctx), print.color)));
    _ = editor.load_history(HISTORY);
    loop {
        match editor.readline("> ") {
            Ok(line) => {
                editor.add_history_entry(line.trim_end()).map_err(failed)?;
                match line.strip_prefix('\\') {
                    None => run_each(ctx, &line, &print).await,
                    Some(command) => match run_command(ctx, command, &mut print).await {
                        Ok(true) => {}
                        Ok(false) => break,
                        Err(error) => eprintln!("{}", error.strip_backtrace()),
                    },
                }
            }
            Err(ReadlineError::Interrupted) => println!("^C"),
            Err(ReadlineError::Eof) => break println!("\\q"),
            Err(cause) => return Err(failed(cause)),
        }
        if let Some(helper) = editor.helper_mut() {
            helper.set_dialect(&dialect(ctx));
            helper.reset_hint();
        }
    }
    // A folder that cannot be written is no reason to fail.
    _ = editor.save_history(HISTORY);
    Ok(())
}
