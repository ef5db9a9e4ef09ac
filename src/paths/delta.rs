//! Delta tables at paths.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Instant;

use datafusion::catalog::{TableFunctionArgs, TableFunctionImpl, TableProvider};
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNodeRecursion};
use datafusion::datasource::source_as_provider;
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;
use futures::StreamExt;

use super::files::{PathOpener, no_file, with_home};
use super::format::{FileKind, extension_of};
use super::listing::{DELTA, DELTA_LOG, split, url_of, warn_of_table};
use super::table::rescan;
use super::watch::Watch;
use crate::lake::ParquetTable;
use crate::lake::delta::read_log;
use crate::lake::sql::call_of;
use crate::syntax::lookup::wait_for;

impl PathOpener {
    /// Whether `path` is a folder with a log. It spares listing all of a table's files. A path in a
    /// store that is named like a file is not worth a request, and its listing will tell.
    pub async fn has_delta_log(&self, state: &SessionState, path: &str) -> Result<bool> {
        if self.stores.is_local(path) {
            return Ok(std::path::Path::new(&with_home(path)).join(DELTA_LOG).is_dir());
        }
        let is_like_file = FileKind::of_extension(extension_of(path), state).is_some()
            || path.starts_with("http") && !path.ends_with('/');
        if is_like_file || !split(path, false).1.is_empty() {
            return Ok(false);
        }
        let url = self.stores.locate(state.runtime_env(), path).await?;
        let (store, log) =
            (state.runtime_env().object_store(&url)?, url.prefix().clone().join(DELTA_LOG));
        // The listing that follows reports a failure, if it has one too.
        Ok(matches!(store.list(Some(&log)).next().await, Some(Ok(_))))
    }

    pub async fn delta(
        &self,
        state: &SessionState,
        path: &str,
        version: Option<u64>,
    ) -> Result<Arc<dyn TableProvider>> {
        let whole = with_home(path);
        if self.stores.is_local(path) && !std::path::Path::new(&whole).exists() {
            return Err(no_file(path));
        }
        let url = self.stores.locate(state.runtime_env(), &whole).await?;
        // A log names a file outside its folder by the URL that people use, which for Azure is not
        // the store's.
        let root = url_of(path).filter(|own| own.scheme() == url.scheme());
        let root = root.unwrap_or_else(|| url.get_url().clone());
        let mut table = read_log(state, path, (url.object_store(), root), version).await?;
        let lasting = std::path::absolute(&whole).ok().filter(|_| self.stores.is_local(path));
        let lasting = lasting.map_or(whole, |own| own.to_string_lossy().into());
        table.latest_at = version.is_none().then(|| (lasting, Instant::now()));
        Ok(Arc::new(table))
    }

    /// Warns if `path` is in a partition of a Delta table in a store. On a disk, its listing tells.
    pub async fn warn_of_log_above(
        &self,
        state: &SessionState,
        path: &str,
        watch: &Watch,
    ) -> Result<()> {
        let key =
            path.find('=').filter(|_| !self.stores.is_local(path) && !path.starts_with("http"));
        if let Some(end) = key.and_then(|at| path[..at].rfind('/'))
            && self.has_delta_log(state, &path[..=end]).await?
        {
            warn_of_table(path, DELTA, watch);
        }
        Ok(())
    }

    /// Reads the log again for each Delta table that was opened before the statement `began`. A view
    /// holds such tables, and would go on giving rows that have since been deleted.
    pub async fn at_latest_versions(
        &self,
        state: &SessionState,
        plan: LogicalPlan,
        began: Instant,
    ) -> Result<LogicalPlan> {
        let stale_path = |node: &LogicalPlan| {
            let LogicalPlan::TableScan(scan) = node else { return None };
            let table = source_as_provider(&scan.source).ok()?;
            let (path, opened) = table.downcast_ref::<ParquetTable>()?.latest_at.clone()?;
            (opened < began).then_some(path)
        };
        let (mut paths, mut latest) = (BTreeSet::new(), HashMap::new());
        plan.apply_with_subqueries(|node| {
            paths.extend(stale_path(node));
            Ok(TreeNodeRecursion::Continue)
        })?;
        if paths.is_empty() {
            return Ok(plan);
        }
        for path in paths {
            latest.insert(path.clone(), self.delta(state, &path, None).await?);
        }
        let renewed = plan.transform_up_with_subqueries(|mut node| {
            let (Some(path), LogicalPlan::TableScan(scan)) = (stale_path(&node), &mut node) else {
                return Ok(Transformed::no(node));
            };
            rescan(scan, &latest[&path]).map(|()| Transformed::yes(node))
        });
        Ok(renewed?.data)
    }
}

/// What `delta_table` calls where paths are tables: it sets up the table's store first.
#[derive(Debug)]
pub struct DeltaAtPath(pub Arc<PathOpener>);

impl TableFunctionImpl for DeltaAtPath {
    fn call_with_args(&self, args: TableFunctionArgs) -> Result<Arc<dyn TableProvider>> {
        let ((state, path, version), files) = (call_of(&args)?, Arc::clone(&self.0));
        wait_for(async move { files.delta(&state, &path, version).await })
    }
}

/// See [`Paths::delta_with_options`](super::Paths::delta_with_options).
#[cfg(feature = "cli")]
pub async fn with_own_store(
    state: &SessionState,
    location: &str,
    version: u64,
    options: Vec<(String, String)>,
) -> Result<Option<Arc<dyn TableProvider>>> {
    use datafusion::execution::object_store::ObjectStoreUrl;

    use super::cloud;

    let Some(root) = url_of(location).filter(|url| url.scheme() != "file") else {
        return Ok(Some(Arc::new(crate::lake::delta_table(state, location, Some(version)).await?)));
    };
    if !cloud::is_built_in(root.scheme()) {
        return Ok(None);
    }
    let options = options.into_iter().map(|(key, value)| (key.to_lowercase(), value));
    let options = options.filter(|(key, _)| cloud::is_known(key)).collect();
    cloud::check(&options)?;
    // Two tables of one bucket may each have keys that only fit itself.
    let name =
        ObjectStoreUrl::parse(format!("delta://{:016x}", crate::sampler::random::entropy()))?;
    let store = cloud::store_of(&cloud::with_container_in_host(root.clone()), &options).await?;
    state.runtime_env().register_object_store(name.as_ref(), store);
    Ok(Some(Arc::new(read_log(state, location, (name, root), Some(version)).await?)))
}
