//! From a path to a URL whose object store the session has. A store is set up when a path first
//! names it.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use datafusion::common::{Result, plan_datafusion_err};
use datafusion::datasource::listing::ListingTableUrl;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::object_store::ObjectStore;
use url::Url;

#[cfg(feature = "cli")]
use super::cloud;
use super::files::blocking;
use super::listing::{local_url, url_of};

/// A source of stores beside those that are built in.
pub trait FileSystems: Send + Sync {
    /// Whether every path is for it, and not only those of a scheme that no other store has.
    fn takes_every_path(&self) -> bool;

    /// The store of `path`, a name that is that store's alone, and the path within it. It may block.
    fn open(&self, path: &str) -> Result<(Arc<dyn ObjectStore>, String, String)>;
}

/// How one session reaches its stores.
#[derive(Clone, Default)]
pub struct Stores {
    options: BTreeMap<String, String>,
    others: Option<Arc<dyn FileSystems>>,
}

/// It leaves out the options, which hold secrets.
impl fmt::Debug for Stores {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Stores").finish_non_exhaustive()
    }
}

impl Stores {
    /// `options` are by `object_store`'s keys, in any letter case.
    pub fn new(
        options: impl IntoIterator<Item = (String, String)>,
        others: Option<Arc<dyn FileSystems>>,
    ) -> Self {
        Self {
            options: options.into_iter().map(|(key, value)| (key.to_lowercase(), value)).collect(),
            others,
        }
    }

    /// Whether `path` is on this machine's disks.
    pub fn is_local(&self, path: &str) -> bool {
        url_of(path).is_none()
            && self.taking_every_path().is_none()
            && !(path.contains("::") && path.contains("://"))
    }

    fn taking_every_path(&self) -> Option<&Arc<dyn FileSystems>> {
        self.others.as_ref().filter(|others| others.takes_every_path())
    }

    /// Sets up the store of a URL, unless the session has it or it is not built in.
    pub(crate) async fn set_up(&self, runtime: &RuntimeEnv, url: Url) -> Result<Url> {
        #[cfg(feature = "cli")]
        if cloud::is_built_in(url.scheme()) {
            let url = cloud::with_container_in_host(url);
            if runtime.object_store_registry.get_store(&url).is_err() {
                cloud::check(&self.options)?;
                runtime.register_object_store(&url, cloud::store_of(&url, &self.options).await?);
            }
            return Ok(url);
        }
        _ = runtime;
        Ok(url)
    }

    /// The URL of a path that has no wildcard.
    pub async fn locate(&self, runtime: &RuntimeEnv, path: &str) -> Result<ListingTableUrl> {
        if self.is_local(path) {
            return local_url(path.as_ref());
        }
        if let Some(url) = url_of(path).filter(|_| self.taking_every_path().is_none()) {
            let url = self.set_up(runtime, url).await?;
            if runtime.object_store_registry.get_store(&url).is_ok() {
                return ListingTableUrl::try_new(url, None);
            }
        }
        let scheme = path.split(':').next().unwrap_or_default();
        let others = self.others.clone().ok_or_else(|| {
            plan_datafusion_err!(
                "no store is built in for {scheme}://. Those are s3://, gs://, az://, http:// and https://, and the Python package reads any scheme of fsspec"
            )
        })?;
        let (whole, is_folder) = (path.to_owned(), path.ends_with('/'));
        let (store, name, within) = blocking(move || others.open(&whole)).await?;
        let mut url = Url::parse(&format!("fsspec://{name}/"))
            .map_err(|cause| plan_datafusion_err!("{cause}"))?;
        runtime.register_object_store(&url, store);
        let parts =
            within.split('/').filter(|part| !part.is_empty()).chain(is_folder.then_some(""));
        _ = url.path_segments_mut().map(|mut path| _ = path.pop_if_empty().extend(parts));
        ListingTableUrl::try_new(url, None)
    }

    /// `message`, less the values of the options that may be secret.
    pub fn without_secrets(&self, message: String) -> String {
        let is_secret = |key: &str| {
            ["key", "secret", "token", "password", "sas"].iter().any(|word| key.contains(word))
        };
        // Hiding a short value would garble the message, and would show what the value is.
        let secrets = self.options.iter().filter(|(key, value)| is_secret(key) && value.len() >= 6);
        secrets.fold(message, |message, (_, secret)| message.replace(secret, "***"))
    }
}
