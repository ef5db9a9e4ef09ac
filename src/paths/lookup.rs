//! Offers paths as tables to one statement.

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::sync::Arc;

use datafusion::catalog::{TableProvider, UrlTableFactory};
use datafusion::common::{DataFusionError, Result, plan_err};
use datafusion::execution::SessionState;
use parking_lot::Mutex;

use super::files::{PathOpener, no_file};
use super::listing::url_of;
use super::text::options::ReadOptions;
use super::watch::Watch;

/// The `UrlTableFactory` of one statement, which opens each of its paths once.
#[derive(Debug)]
pub struct PathLookup {
    pub files: Arc<PathOpener>,
    pub state: SessionState,
    pub watch: Arc<Watch>,
    /// The statement's texts in single quotes.
    pub quoted: HashSet<String>,
    /// The tables opened so far, since the statement may be planned several times.
    pub found: Mutex<HashMap<String, Option<Arc<dyn TableProvider>>>>,
}

impl PathLookup {
    /// Whether `name` is quoted or looks like a path. Any other name may be a new table's or a
    /// function's, whatever lies in the working folder.
    fn is_path(&self, name: &str) -> bool {
        self.quoted.contains(name) || name.contains(['/', '\\', '.', '*'])
    }

    /// The table of a `read_csv` call.
    pub async fn delimited(
        &self,
        paths: &[String],
        options: ReadOptions,
    ) -> Result<Arc<dyn TableProvider>> {
        let call = options.call(paths);
        if let Some(Some(known)) = self.found.lock().get(&call) {
            return Ok(Arc::clone(known));
        }
        let table = self.files.table_as(&self.state, paths, Some(options), &self.watch).await?;
        let table = table.ok_or_else(|| no_file(&paths[0]))?;
        self.found.lock().insert(call, Some(Arc::clone(&table)));
        Ok(table)
    }

    /// Rewords a "table not found" error if the missing table is a path.
    pub fn explain(&self, error: DataFusionError) -> DataFusionError {
        let (message, found) = (error.find_root().to_string(), self.found.lock());
        let missing = found.iter().filter(|(name, table)| table.is_none() && self.is_path(name));
        let named = missing
            .map(|(name, _)| name)
            .filter(|name| message.contains(&format!("{name}' not found")));
        named.max_by_key(|name| name.len()).map_or(error, |name| no_file(name))
    }
}

#[async_trait::async_trait]
impl UrlTableFactory for PathLookup {
    async fn try_new(&self, name: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        if let Some(known) = self.found.lock().get(name) {
            return Ok(known.clone());
        }
        // The path is the table's name, which plans and the names of columns show.
        if url_of(name)
            .is_some_and(|url| url.password().is_some() && !url.scheme().starts_with("http"))
        {
            return plan_err!(
                "the path '{name}' has a password, which a plan would show. Give it in storage_options"
            );
        }
        let table = if self.is_path(name) {
            self.files.table(&self.state, &[name.into()], &self.watch).await?
        } else if Path::new(name).is_dir() {
            self.files.folder_of_data(&self.state, name, &self.watch).await?
        } else {
            None
        };
        self.found.lock().insert(name.into(), table.clone());
        Ok(table)
    }
}
