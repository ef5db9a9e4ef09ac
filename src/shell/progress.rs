//! A line on standard error that shows how far a slow statement is.

use std::collections::{HashMap, HashSet};
use std::io::{IsTerminal, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfig};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;
use indicatif::{HumanBytes, HumanCount, ProgressBar, ProgressStyle};
use parking_lot::Mutex;

use crate::operators::fetch::Fetch;
use crate::operators::node::Node;
use crate::table::data_source;

const QUIET_AT_FIRST: Duration = Duration::from_secs(1);

/// Notes each finished plan. As the last rule, it also sees those that DataFusion runs by itself.
#[derive(Debug, Default)]
pub struct Plans(Mutex<Vec<Arc<dyn ExecutionPlan>>>);

impl PhysicalOptimizerRule for Plans {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        _: &ConfigOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        self.0.lock().push(Arc::clone(&plan));
        Ok(plan)
    }

    fn name(&self) -> &str {
        "note_for_progress"
    }

    fn schema_check(&self) -> bool {
        false
    }
}

/// The rows of some text files, if each was surveyed.
fn surveyed_rows(config: &FileScanConfig, by_file: &HashMap<String, u64>) -> Option<u64> {
    let files = config.file_groups.iter().flat_map(FileGroup::iter);
    let locations: HashSet<_> = files.map(|file| file.object_meta.location.as_ref()).collect();
    locations.into_iter().map(|location| by_file.get(location)).sum()
}

/// The rows that a plan has read by itself, and how many it will if that is known.
fn own_rows(plan: &Arc<dyn ExecutionPlan>, by_file: &HashMap<String, u64>) -> (u64, Option<u64>) {
    if let Some(fetch) = plan.downcast_ref::<Node<Fetch>>() {
        let table = &fetch.operator.table;
        let total = table.rows().or_else(|| surveyed_rows(table.scans().next()?, by_file));
        return (fetch.state.rows_covered.value() as u64, total);
    }
    if !plan.children().is_empty() {
        return (0, Some(0));
    }
    let read = plan.metrics().and_then(|metrics| metrics.output_rows()).unwrap_or(0) as u64;
    let total = match data_source::<FileScanConfig>(plan) {
        Some(config) => surveyed_rows(config, by_file).or(config
            .statistics()
            .num_rows
            .get_value()
            .map(|rows| *rows as u64)),
        // Rows in memory are not counted as they are read, and take no time.
        None if plan.name() == "DataSourceExec" || plan.name() == "PlaceholderRowExec" => {
            return (0, Some(0));
        }
        None => None,
    };
    (read, total)
}

impl Plans {
    pub fn clear(&self) {
        self.0.lock().clear();
    }

    pub fn rows(&self, by_file: &HashMap<String, u64>) -> (u64, Option<u64>) {
        let (mut left, mut seen) = (self.0.lock().clone(), HashSet::new());
        let (mut read, mut total) = (0, Some(0));
        while let Some(plan) = left.pop() {
            if seen.insert(Arc::as_ptr(&plan).cast::<()>()) {
                let own = own_rows(&plan, by_file);
                (read, total) = (read + own.0, total.zip(own.1).map(|(total, own)| total + own));
                left.extend(plan.children().into_iter().cloned());
            }
        }
        (read, total.filter(|total| *total > 0))
    }
}

/// How much of a statement is done, and out of how much if that is known.
pub enum Progress {
    Bytes(u64, Option<u64>),
    Rows(u64, Option<u64>),
}

enum State {
    NotYet,
    Shown(ProgressBar),
    Ended,
}

/// The progress bar of one statement.
pub struct Bar {
    started: Instant,
    state: Mutex<State>,
}

/// The bar leaves it at the right edge, where the echo of Ctrl-C would start a new line.
fn park_cursor() {
    _ = std::io::stderr().write_all(b"\r");
}

impl Bar {
    pub fn new() -> Self {
        let state = if std::io::stderr().is_terminal() { State::NotYet } else { State::Ended };
        Self { started: Instant::now(), state: Mutex::new(state) }
    }

    pub fn show(&self, progress: impl FnOnce() -> Progress) {
        let mut state = self.state.lock();
        if matches!(*state, State::NotYet) && self.started.elapsed() >= QUIET_AT_FIRST {
            *state = State::Shown(ProgressBar::new(100));
        }
        let State::Shown(bar) = &*state else { return };
        let (done, total, words) = match progress() {
            Progress::Bytes(done, total) => (done, total, format!("{} read", HumanBytes(done))),
            Progress::Rows(done, total) => (done, total, format!("{} rows read", HumanCount(done))),
        };
        let template =
            if total.is_some() { "[{bar:20}] {pos:>2}% {msg}" } else { "{spinner} {msg}" };
        if let Ok(style) = ProgressStyle::with_template(template) {
            bar.set_style(style.progress_chars("=> ").tick_chars("-\\|/ "));
        }
        bar.set_position(
            total.map_or(0, |total| (100.0 * done as f64 / total as f64).min(99.0) as u64),
        );
        bar.set_message(format!("{words}, {} s", self.started.elapsed().as_secs()));
        bar.tick();
        park_cursor();
    }

    /// Takes the line away while something else is written to the terminal.
    pub fn around(&self, write: impl FnOnce()) {
        match &*self.state.lock() {
            State::Shown(bar) => {
                bar.suspend(write);
                park_cursor();
            }
            _ => write(),
        }
    }

    pub fn end(&self) {
        if let State::Shown(bar) = std::mem::replace(&mut *self.state.lock(), State::Ended) {
            bar.finish_and_clear();
        }
    }
}
