//! Runs one statement as `datafusion-cli` does, with care for people's data.

use std::sync::{Arc, OnceLock};
use std::time::Instant;

use datafusion::common::{DataFusionError, Result};
use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::SessionContext;
use datafusion_cli::print_options::{MaxRows, PrintOptions};
use futures::FutureExt;

use super::cloud;
use super::output::{OutputClosed, complain, print_rows};
use super::progress::{Bar, Plans, Progress};
use super::stop::Stop;
use crate::paths::{Paths, Watch};

/// The shell's session, and the settings that its statements share.
#[derive(Clone)]
pub struct Shell {
    pub ctx: SessionContext,
    pub paths: Paths,
    pub print: PrintOptions,
    pub plans: Arc<Plans>,
    /// The scheduler's URL, on a cluster.
    #[cfg_attr(not(feature = "ballista"), expect(dead_code))]
    pub remote: Option<String>,
}

/// One statement while it runs, with its warnings and its progress bar.
pub struct StatementRun {
    shell: Shell,
    sql: String,
    pub watch: Arc<Watch>,
    pub bar: Bar,
    rows_by_file: OnceLock<std::collections::HashMap<String, u64>>,
}

impl StatementRun {
    pub fn new(shell: Shell, sql: &str) -> Self {
        Self {
            shell,
            sql: sql.into(),
            watch: Arc::default(),
            bar: Bar::new(),
            rows_by_file: OnceLock::new(),
        }
    }

    pub fn show_progress(&self) {
        self.bar.show(|| match (self.watch.progress(), self.rows_by_file.get()) {
            (Some((read, total)), _) => Progress::Bytes(read, total),
            (None, None) => Progress::Rows(0, None),
            (None, Some(by_file)) => {
                let (read, total) = self.shell.plans.rows(by_file);
                Progress::Rows(read, total)
            }
        });
    }

    fn show_warnings(&self) {
        for warning in self.watch.take_warnings() {
            self.bar.around(|| complain(&format!("Warning: {warning}")));
        }
    }

    async fn run(&self) -> Result<()> {
        let (Shell { ctx, paths, print, plans, .. }, started) = (&self.shell, Instant::now());
        let planned = paths.plan(ctx, &self.sql, &self.watch).await;
        self.show_warnings();
        let (planned, mut print) = (planned?, print.clone());
        // A statement that was interrupted while it was planned ends here, before it has any
        // effect.
        tokio::task::yield_now().await;
        if matches!(planned.plan, LogicalPlan::Ddl(_)) && self.sql.contains("://") {
            self.bar.end();
        }
        if cloud::set_up(ctx, &planned, &print).await? {
            return Ok(());
        }
        let is_report = matches!(
            planned.plan,
            LogicalPlan::Explain(_) | LogicalPlan::DescribeTable(_) | LogicalPlan::Analyze(_)
        );
        if is_report || planned.shows_settings {
            print.maxrows = MaxRows::Unlimited;
        }
        plans.clear();
        self.rows_by_file.get_or_init(|| paths.rows_by_file());
        let plan = paths.execute(ctx, planned.plan, &self.watch).await?;
        self.show_warnings();
        print_rows(plan, ctx.task_ctx(), print, started, &self.bar).await
    }

    /// Says so if the statement has to wait for an executor.
    async fn warn_of_waiting(&self) {
        #[cfg(feature = "ballista")]
        if let Some(url) = &self.shell.remote {
            tokio::time::sleep(std::time::Duration::from_secs(1)).await;
            if super::servers::scheduler::lacks_executors(url).await {
                self.bar.around(|| {
                    complain(
                        "Warning: the scheduler has no executor, so the query is waiting for one",
                    )
                });
            }
        }
    }

    pub async fn finish(&self) -> Result<(), Stop> {
        let Shell { ctx, paths, plans, .. } = &self.shell;
        let warning = self.warn_of_waiting().then(|()| std::future::pending());
        let ended =
            tokio::select! { biased; ended = self.run() => ended, never = warning => never };
        plans.clear();
        ended.map_err(|error| match &error {
            DataFusionError::External(cause) if cause.is::<OutputClosed>() => Stop::OutputClosed,
            _ => Stop::Failed(paths.explain(ctx, &self.sql, &error)),
        })
    }
}
