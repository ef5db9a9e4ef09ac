//! `FROM 'path'`, with an error that says which Parquet file is damaged. DataFusion's does not.

use std::sync::Arc;

use datafusion::catalog::{DynamicFileCatalog, TableProvider, UrlTableFactory};
use datafusion::common::{DataFusionError, Result};
use datafusion::datasource::dynamic_file::DynamicListTableFactory;
use datafusion::datasource::listing::ListingTableUrl;
use datafusion::datasource::physical_plan::parquet::metadata::DFParquetMetadata;
use datafusion::execution::SessionState;
use datafusion::prelude::SessionContext;
use futures::TryStreamExt;

#[derive(Debug)]
struct PathTables(DynamicListTableFactory);

pub fn enable(ctx: &SessionContext) {
    let tables = DynamicListTableFactory::default();
    tables.session_store().with_state(ctx.state_weak_ref());
    let catalogs = Arc::clone(ctx.state().catalog_list());
    ctx.register_catalog_list(Arc::new(DynamicFileCatalog::new(
        catalogs,
        Arc::new(PathTables(tables)),
    )));
}

impl PathTables {
    async fn damaged_file(&self, path: &str) -> Option<String> {
        let state = self
            .0
            .session_store()
            .get_session()
            .upgrade()?
            .read()
            .as_any()
            .downcast_ref::<SessionState>()?
            .clone();
        let url = ListingTableUrl::parse(path).ok()?;
        let store = state.runtime_env().object_store(&url).ok()?;
        let mut files = url.list_all_files(&state, store.as_ref(), "parquet").await.ok()?;
        while let Some(file) = files.try_next().await.ok()? {
            if file.size > 0
                && DFParquetMetadata::new(store.as_ref(), &file).fetch_metadata().await.is_err()
            {
                return Some(file.location.to_string());
            }
        }
        None
    }
}

#[async_trait::async_trait]
impl UrlTableFactory for PathTables {
    async fn try_new(&self, path: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        match self.0.try_new(path).await {
            Err(cause) if matches!(cause.find_root(), DataFusionError::ParquetError(_)) => {
                let file = self.damaged_file(path).await.unwrap_or_else(|| path.into());
                Err(cause.context(format!("cannot read the file {file}")))
            }
            other => other,
        }
    }
}
