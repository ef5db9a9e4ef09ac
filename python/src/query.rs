//! What one call of the engine keeps while it runs, and how its plans get their streams.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use datafusion::catalog::TableProvider;
use datafusion::common::Result;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::{DdlStatement, LogicalPlan, Statement};
use datafusion_sampling::paths::{Watch, may_read_again, seeded_by_order};
use parking_lot::Mutex;
use pyo3::prelude::*;

use crate::scans::{change_scans, tables_in};
use crate::stream::{Stream, StreamTable};

/// The state of one call of the engine, shared by the thread that runs it and the one that waits.
#[derive(Default)]
pub struct Query {
    pub watch: Arc<Watch>,
    is_over: Arc<AtomicBool>,
    /// The streams whose order a seed relies on.
    seeded: Mutex<Vec<Arc<Stream>>>,
}

fn stream_of(table: &Arc<dyn TableProvider>) -> Option<Arc<Stream>> {
    Some(Arc::clone(&table.downcast_ref::<StreamTable>()?.stream))
}

fn streams_in(plan: &LogicalPlan) -> Result<Vec<Arc<Stream>>> {
    Ok(tables_in(plan)?.iter().filter_map(stream_of).collect())
}

impl Query {
    /// Gives a plan its own read of each stream. A stream that may be read twice is first copied to
    /// a file. So is every stream of a plan that has several, because two may share a connection on
    /// which opening one ends the other.
    pub async fn with_own_streams(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        let scans = streams_in(&plan)?;
        let runs_later =
            matches!(plan, LogicalPlan::Ddl(DdlStatement::CreateView(_)) | LogicalPlan::Explain(_));
        if scans.is_empty() || runs_later {
            return Ok(plan);
        }
        plan.apply_with_subqueries(|node| {
            let seeded = seeded_by_order(node).map(streams_in).transpose()?;
            self.seeded.lock().extend(seeded.into_iter().flatten());
            Ok(TreeNodeRecursion::Continue)
        })?;
        let is_prepared = matches!(plan, LogicalPlan::Statement(Statement::Prepare(_)));
        let needs_copies = scans.len() > 1 || is_prepared || may_read_again(&plan)?;
        let mut tables = Vec::<StreamTable>::new();
        for stream in scans {
            if !tables.iter().any(|table| Arc::ptr_eq(&table.stream, &stream)) {
                let table = StreamTable::new(stream, Arc::clone(&self.is_over));
                tables.push(if needs_copies { table.copied().await? } else { table });
            }
        }
        change_scans(plan, |scan, table| {
            let own = stream_of(table)
                .and_then(|stream| tables.iter().find(|own| Arc::ptr_eq(&own.stream, &stream)));
            if let Some(own) = own {
                scan.source = provider_as_source(Arc::new(own.clone()));
            }
            Ok(own.is_some())
        })
    }

    /// Makes any reading that is still going on fail soon.
    pub fn stop(&self) {
        self.watch.stop();
        self.is_over.store(true, Ordering::SeqCst);
    }

    /// Warns of each source whose order may change between runs, so that a seed would not give the
    /// same rows.
    pub fn check_orders(&self, py: Python) -> PyResult<()> {
        let streams = std::mem::take(&mut *self.seeded.lock());
        let mut checks = streams.iter().filter_map(|stream| stream.check_order.as_ref());
        checks.try_for_each(|check| check.call0(py).map(drop))
    }
}
