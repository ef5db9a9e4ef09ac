//! Gives a cluster's errors the words that they would have in one process.
//!
//! Ballista sends an error as its `Debug` text, sometimes within another such text. So an executor
//! first reduces each error to one string, and the client takes that string out of its quotes.

use ballista_core::error::BallistaError;
use datafusion::common::{DataFusionError, exec_datafusion_err, plan_datafusion_err};

use crate::functions::{aggregate_functions, scalar_functions};

const CANNOT_RUN: &str = "a cluster cannot run this query";
/// What the text of a broken connection has in it.
const BROKEN: [&str; 5] =
    ["transport", "h2 protocol error", "hyper::Error", "Stream closed", "Unavailable"];

/// A task's error as one string. It keeps the kinds that make Ballista try again.
pub fn of_task(error: &DataFusionError) -> DataFusionError {
    let of_ballista = match error.find_root() {
        DataFusionError::IoError(cause) => {
            return std::io::Error::new(cause.kind(), error.strip_backtrace()).into();
        }
        DataFusionError::External(cause) => cause.downcast_ref(),
        _ => None,
    };
    match of_ballista {
        Some(BallistaError::DataFusionError(cause)) => of_task(cause),
        Some(BallistaError::IoError(cause)) => {
            std::io::Error::new(cause.kind(), cause.to_string()).into()
        }
        Some(BallistaError::FetchFailed(executor, stage, partition, cause)) => {
            BallistaError::FetchFailed(executor.clone(), *stage, *partition, cause.clone())
                .into_datafusion()
        }
        _ => DataFusionError::Execution(error.strip_backtrace()),
    }
}

/// The strings that are quoted in a `Debug` text.
fn strings_in(text: &str) -> impl Iterator<Item = String> {
    let mut rest = text.chars();
    std::iter::from_fn(move || {
        rest.find(|own| *own == '"')?;
        let mut string = String::new();
        loop {
            string.push(match rest.next()? {
                '"' => return Some(string),
                '\\' => match rest.next()? {
                    'n' => '\n',
                    'r' => '\r',
                    't' => '\t',
                    '0' => '\0',
                    'u' => {
                        let digits: String =
                            rest.by_ref().skip(1).take_while(|own| *own != '}').collect();
                        char::from_u32(u32::from_str_radix(&digits, 16).ok()?)?
                    }
                    other => other,
                },
                other => other,
            });
        }
    })
}

/// The reason in the scheduler's account of a failed job.
fn reason_of(account: &str) -> String {
    let after = |sign| account.split_once(sign).map(|(_, rest)| rest);
    if let Some(task) = after("Task failed due to ") {
        // After several tries, the task's account is quoted once more.
        let is_quoted = account[..account.len() - task.len()].contains('"');
        let task = if is_quoted { strings_in(account).next() } else { Some(task.into()) };
        let reason = task.and_then(|task| strings_in(&task).next());
        return reason.unwrap_or_else(|| account.trim().into());
    }
    match after("Unsupported plan node, name: [").and_then(|rest| rest.split(']').next()) {
        Some("DataSinkExec") => format!("{CANNOT_RUN}: it writes only Parquet, CSV and JSON"),
        Some(node) => format!("{CANNOT_RUN}: Ballista cannot send {node} to an executor"),
        None => account.trim().into(),
    }
}

fn unwrapped(error: DataFusionError, scheduler: &str) -> DataFusionError {
    let text = error.message().into_owned();
    let of_job = text.strip_prefix("Job ").and_then(|rest| rest.split_once(" failed: "));
    let is_of_fetch =
        matches!(&error, DataFusionError::External(cause) if cause.is::<BallistaError>());
    if let Some((_, account)) = of_job {
        let reason = reason_of(account);
        exec_datafusion_err!("{}", reason.strip_prefix("Execution error: ").unwrap_or(&reason))
    } else if text.starts_with("failed to serialize logical plan") {
        plan_datafusion_err!(
            "{CANNOT_RUN}: {}",
            strings_in(&text).last().unwrap_or_else(|| text.clone())
        )
    } else if let Some(reason) =
        strings_in(&text).find(|own| own.starts_with("Could not parse plan"))
    {
        plan_datafusion_err!("{CANNOT_RUN}: {reason}")
    } else if is_of_fetch || text.starts_with("GrpcConnectionError") {
        exec_datafusion_err!(
            "an executor was lost with the query's result, or cannot be reached from here: {}",
            strings_in(&text).next().filter(|_| !is_of_fetch).unwrap_or_else(|| text.clone())
        )
    } else if BROKEN.iter().any(|sign| text.contains(sign)) {
        exec_datafusion_err!(
            "lost the connection to the scheduler at {scheduler}: see that it is running, and run the query again"
        )
    } else {
        error
    }
}

/// An error that the client got, in plain words.
pub fn of_client(error: DataFusionError, scheduler: &str) -> DataFusionError {
    let (text, error) = (error.to_string(), unwrapped(error, scheduler));
    let lacks = |name: &str| text.contains(&format!(" function {name}"));
    let lacks_function = aggregate_functions().iter().any(|function| lacks(function.name()))
        || scalar_functions().iter().any(|function| lacks(function.name()));
    // Ballista reports a node that does not know sampling as the failure of a codec.
    if text.contains("PhysicalExtensionCodec") && lacks_function
        || text.contains("deserialize BallistaPhysicalPlanNode")
    {
        error.context("an executor lacks datafusion-sampling: start it with `dfsample executor`, or use cluster::configure_executor")
    } else if text.contains("LogicalExtensionCodec is not provided") && lacks_function {
        error.context("the scheduler lacks datafusion-sampling: start it with `dfsample scheduler`, or use cluster::configure_scheduler")
    } else {
        error
    }
}

#[cfg(test)]
mod tests {
    use ballista_core::serde::protobuf::FailedTask;

    use super::*;

    #[test]
    fn any_text_comes_back_whole_after_one_try_or_several() {
        let text = "the file \"a\\b\"\n\thas 'é\u{301}' and \u{7f}";
        for error in [exec_datafusion_err!("{text}"), std::io::Error::other(text).into()] {
            let (expected, wrapped) =
                (error.to_string(), BallistaError::from(error).into_datafusion());
            let task = FailedTask::from(BallistaError::from(of_task(&DataFusionError::Shared(
                wrapped.into(),
            ))));
            assert_eq!(task.retryable, expected.starts_with("IO"));
            for account in
                [format!("stage 0 failed: {}", task.error), format!("reason: {:?}", task.error)]
            {
                assert_eq!(reason_of(&account), expected);
            }
        }
    }
}
