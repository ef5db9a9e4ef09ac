//! The object stores of `datafusion-cli`, each set up when a URL first names it.

use std::sync::Arc;

use datafusion::catalog::{
    CatalogProvider, CatalogProviderList, MemoryCatalogProvider, MemoryCatalogProviderList,
    MemorySchemaProvider,
};
use datafusion::common::Result;
use datafusion::execution::SessionState;
use datafusion_cli::catalog::DynamicObjectStoreCatalog;
use parking_lot::RwLock;

use super::listing::url_of;

/// Registers the store that `path` names. Only `datafusion-cli`'s catalog can set one up, which it
/// does for any name that it fails to find.
pub async fn register(state: &SessionState, path: &str) -> Result<()> {
    let is_new = |url: &url::Url| state.runtime_env().object_store_registry.get_store(url).is_err();
    if url_of(path).filter(is_new).is_none() {
        return Ok(());
    }
    let (catalog, catalogs) = (MemoryCatalogProvider::new(), MemoryCatalogProviderList::new());
    catalog.register_schema("", Arc::new(MemorySchemaProvider::new()))?;
    catalogs.register_catalog(String::new(), Arc::new(catalog));
    let state = Arc::new(RwLock::new(state.clone()));
    let catalogs = DynamicObjectStoreCatalog::new(Arc::new(catalogs), Arc::downgrade(&state));
    if let Some(schema) = catalogs.catalog("").and_then(|catalog| catalog.schema("")) {
        schema.table(path).await?;
    }
    Ok(())
}
