//! Paths that are registered as tables. Each query finds them as they are then, since a text file
//! is read by the position of its columns, and a rewritten one may have moved them.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use datafusion::catalog::TableProvider;
use datafusion::common::{Result, TableReference, internal_err};
use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::SessionContext;
use datafusion_sampling::paths::{Paths, Stores, Watch, rescan};
use parking_lot::Mutex;

use crate::scans::{change_scans, replace, tables_in};

/// The location of a table's files, and the options to read them with.
pub struct Location {
    paths: Vec<String>,
    /// The SQL of `read_csv` that follows the paths, if that function is to read them.
    csv_options: Option<String>,
    /// The working folder at the time when the paths were given.
    folder: Option<PathBuf>,
}

impl Location {
    pub fn new(paths: Vec<String>, csv_options: Option<String>) -> Self {
        Self { paths, csv_options, folder: std::env::current_dir().ok() }
    }

    /// The paths as they were given, unless the working folder has changed since.
    fn current_paths(&self, stores: &Stores) -> Vec<String> {
        let now = std::env::current_dir().ok();
        let left = self.folder.as_ref().filter(|folder| now.as_ref() != Some(*folder));
        let current = |path: &String| match left {
            Some(folder) if Path::new(path).is_relative() && stores.is_local(path) => {
                folder.join(path).to_string_lossy().into()
            }
            _ => path.clone(),
        };
        self.paths.iter().map(current).collect()
    }

    pub async fn open(
        &self,
        ctx: &SessionContext,
        paths: &Paths,
        watch: &Arc<Watch>,
    ) -> Result<Arc<dyn TableProvider>> {
        let current = self.current_paths(paths.stores());
        let Some(options) = &self.csv_options else {
            return paths.table(ctx, &current, watch).await;
        };
        let quoted: Vec<_> =
            current.iter().map(|path| format!("'{}'", path.replace('\'', "''"))).collect();
        let files = match &quoted[..] {
            [only] => only.clone(),
            all => format!("[{}]", all.join(", ")),
        };
        let sql = format!("SELECT * FROM read_csv({files}{options})");
        match &tables_in(&paths.plan(ctx, &sql, watch).await?.plan)?[..] {
            [table] => Ok(Arc::clone(table)),
            _ => internal_err!("read_csv is not the scan of one table"),
        }
    }
}

#[derive(Clone)]
struct RegisteredTable {
    name: String,
    /// A view may still hold the table after its name has been given to another.
    table: Weak<dyn TableProvider>,
    location: Arc<Location>,
}

impl RegisteredTable {
    fn is(&self, table: &Arc<dyn TableProvider>) -> bool {
        std::ptr::addr_eq(self.table.as_ptr(), Arc::as_ptr(table))
    }
}

/// The tables of a session that came from paths.
#[derive(Default)]
pub struct Registered(Mutex<Vec<RegisteredTable>>);

/// Whether `name` stands in `sql` as a word of its own, in any letter case.
fn mentions(sql: &str, name: &str) -> bool {
    let (sql, name) = (sql.to_lowercase(), name.to_lowercase().replace('"', "\"\""));
    let is_in_word = |letter: char| letter.is_alphanumeric() || letter == '_';
    sql.match_indices(&name).any(|(at, _)| {
        !sql[..at].ends_with(is_in_word) && !sql[at + name.len()..].starts_with(is_in_word)
    })
}

impl Registered {
    pub fn add(&self, name: &str, table: &Arc<dyn TableProvider>, location: &Arc<Location>) {
        let (table, location) = (Arc::downgrade(table), Arc::clone(location));
        let mut entries = self.0.lock();
        entries.retain(|entry| entry.table.strong_count() > 0);
        entries.push(RegisteredTable { name: name.into(), table, location });
    }

    /// Plans one statement over the registered files as they are now.
    pub async fn plan(
        &self,
        ctx: &SessionContext,
        paths: &Paths,
        sql: &str,
        watch: &Arc<Watch>,
    ) -> Result<LogicalPlan> {
        let mut opened = Opened::default();
        let entries = self.0.lock().clone();
        // A table that the statement names needs its new columns before the statement is planned.
        for entry in entries.iter().filter(|entry| mentions(sql, &entry.name)) {
            let name = TableReference::bare(entry.name.as_str());
            // The word may not mean this table, so an error is reported only below, if the table is
            // scanned.
            if let Ok(old) = ctx.table_provider(name.clone()).await
                && entry.is(&old)
                && let Ok(new) = opened.open(entry, ctx, paths, watch).await
                && new.schema().fields() != old.schema().fields()
            {
                self.add(&entry.name, &new, &entry.location);
                replace(ctx, name, new)?;
            }
        }
        let plan = paths.plan(ctx, sql, watch).await?.plan;
        if entries.is_empty() {
            return Ok(plan);
        }
        let mut fresh = vec![];
        for table in tables_in(&plan)? {
            if let Some(entry) = entries.iter().find(|entry| entry.is(&table)) {
                let new = opened.open(entry, ctx, paths, watch).await?;
                // The statement may create a view, which keeps this table for later queries.
                self.add(&entry.name, &new, &entry.location);
                fresh.push((entry, new));
            }
        }
        change_scans(plan, |scan, old| match fresh.iter().find(|(entry, _)| entry.is(old)) {
            Some((_, new)) => rescan(scan, new).map(|()| true),
            None => Ok(false),
        })
    }
}

/// The locations that one statement has opened, so that it opens each once.
#[derive(Default)]
struct Opened(Vec<(Arc<Location>, Arc<dyn TableProvider>)>);

impl Opened {
    async fn open(
        &mut self,
        RegisteredTable { location, .. }: &RegisteredTable,
        ctx: &SessionContext,
        paths: &Paths,
        watch: &Arc<Watch>,
    ) -> Result<Arc<dyn TableProvider>> {
        if let Some((_, table)) = self.0.iter().find(|(own, _)| Arc::ptr_eq(own, location)) {
            return Ok(Arc::clone(table));
        }
        let table = location.open(ctx, paths, watch).await?;
        self.0.push((Arc::clone(location), Arc::clone(&table)));
        Ok(table)
    }
}
