//! Delta tables at paths.

use std::sync::Arc;

use datafusion::catalog::{TableFunctionArgs, TableFunctionImpl, TableProvider};
use datafusion::common::Result;
use datafusion::execution::SessionState;
use futures::StreamExt;

use super::files::{PathOpener, no_file, with_home};
use super::format::{FileKind, extension_of};
use super::listing::{DELTA_LOG, split, url_of};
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
        Ok(Arc::new(read_log(state, path, (url.object_store(), root), version).await?))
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
) -> Result<Arc<dyn TableProvider>> {
    use datafusion::execution::object_store::ObjectStoreUrl;

    use super::cloud;

    let Some(root) = url_of(location).filter(|url| cloud::is_built_in(url.scheme())) else {
        return Ok(Arc::new(crate::lake::delta_table(state, location, Some(version)).await?));
    };
    let options = options.into_iter().map(|(key, value)| (key.to_lowercase(), value));
    let options = options.filter(|(key, _)| cloud::is_known(key)).collect();
    cloud::check(&options)?;
    // Two tables of one bucket may each have keys that only fit itself.
    let name =
        ObjectStoreUrl::parse(format!("delta://{:016x}", crate::sampler::random::entropy()))?;
    let store = cloud::store_of(&cloud::with_container_in_host(root.clone()), &options).await?;
    state.runtime_env().register_object_store(name.as_ref(), store);
    Ok(Arc::new(read_log(state, location, (name, root), Some(version)).await?))
}
