//! The sizes of a session's caches.

use datafusion::execution::runtime_env::RuntimeEnvBuilder;

/// A runtime whose caches hold the listing and the skimmed footers of about 100,000 files. With
/// DataFusion's own limits, a table of some thousands would be listed and read twice for each
/// query.
pub fn runtime_for_many_files() -> RuntimeEnvBuilder {
    RuntimeEnvBuilder::new()
        .with_metadata_cache_limit(256 << 20)
        .with_object_list_cache_limit(32 << 20)
}
