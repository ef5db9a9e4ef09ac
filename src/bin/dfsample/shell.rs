//! Sets up a session, and runs statements or the prompt in it.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::Arc;

use datafusion::common::config::{ConfigNonZeroUsize, ConfigOptions};
use datafusion::common::{Result, exec_datafusion_err};
use datafusion::execution::memory_pool::{
    FairSpillPool, GreedyMemoryPool, MemoryPool, TrackConsumersPool,
};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_cli::catalog::DynamicObjectStoreCatalog;
use datafusion_cli::functions::{
    ListFilesCacheFunc, MetadataCacheFunc, ParquetMetadataFunc, StatisticsCacheFunc,
};
use datafusion_cli::object_storage::instrumented::InstrumentedObjectStoreRegistry;
use datafusion_cli::object_storage::{StdinCarriesCommands, is_stdin_location};
use datafusion_cli::pool_type::PoolType;
use datafusion_cli::print_options::PrintOptions;

use crate::options::Options;
use crate::session::run_sql;
use crate::{prompt, script};

impl Options {
    fn is_interactive(&self) -> bool {
        self.command.is_empty() && self.file.is_empty()
    }

    fn config(&self) -> Result<SessionConfig> {
        let mut config = ConfigOptions::from_env()?;
        let shell_defaults =
            [("datafusion.explain.format", "tree"), ("datafusion.format.null", "NULL")];
        for (key, value) in shell_defaults {
            if std::env::var_os(key.replace('.', "_").to_uppercase()).is_none() {
                config.set(key, value)?;
            }
        }
        if let Some(rows) = self.batch_size {
            config.execution.batch_size = ConfigNonZeroUsize::try_new(rows.get())?;
        }
        let mut config = SessionConfig::from(config).with_information_schema(true);
        if self.is_interactive()
            || self.file.iter().any(|file| is_stdin_location(&file.to_string_lossy()))
        {
            config.set_extension(Arc::new(StdinCarriesCommands));
        }
        Ok(config)
    }

    fn runtime(&self) -> RuntimeEnvBuilder {
        fn tracked(pool: impl MemoryPool + 'static, top: usize) -> Arc<dyn MemoryPool> {
            match NonZeroUsize::new(top) {
                Some(top) => Arc::new(TrackConsumersPool::new(pool, top)),
                None => Arc::new(pool),
            }
        }
        let mut runtime = RuntimeEnvBuilder::new();
        if let Some(bytes) = self.memory_limit {
            runtime = runtime.with_memory_pool(match self.mem_pool_type {
                PoolType::Greedy => {
                    tracked(GreedyMemoryPool::new(bytes), self.top_memory_consumers)
                }
                PoolType::Fair => tracked(FairSpillPool::new(bytes), self.top_memory_consumers),
            });
        }
        match self.disk_limit {
            Some(bytes) => runtime.with_max_temp_directory_size(bytes as u64),
            None => runtime,
        }
    }

    fn startup_files(&self) -> Vec<PathBuf> {
        let default = || {
            std::env::home_dir().map(|home| home.join(".datafusionrc")).filter(|file| file.exists())
        };
        self.rc.clone().unwrap_or_else(|| default().into_iter().collect())
    }
}

async fn session(
    options: &Options,
    stores: Arc<InstrumentedObjectStoreRegistry>,
) -> Result<SessionContext> {
    let runtime = options.runtime().with_object_store_registry(stores).build_arc()?;
    let caches = Arc::clone(&runtime.cache_manager);
    let ctx = SessionContext::new_with_config_rt(options.config()?, runtime);
    #[cfg(feature = "ballista")]
    let ctx = match &options.remote {
        Some(url) => datafusion_sampling::cluster::connect(url, ctx.state()).await?,
        None => ctx,
    };
    let mut ctx = ctx;
    crate::path_tables::enable(&ctx);
    datafusion_sampling::register_all(&mut ctx)?;
    ctx.refresh_catalogs().await?;
    let catalogs = Arc::clone(ctx.state().catalog_list());
    ctx.register_catalog_list(Arc::new(DynamicObjectStoreCatalog::new(
        catalogs,
        ctx.state_weak_ref(),
    )));
    ctx.register_udtf("parquet_metadata", Arc::new(ParquetMetadataFunc {}));
    ctx.register_udtf("metadata_cache", Arc::new(MetadataCacheFunc::new(Arc::clone(&caches))));
    ctx.register_udtf("statistics_cache", Arc::new(StatisticsCacheFunc::new(Arc::clone(&caches))));
    ctx.register_udtf("list_files_cache", Arc::new(ListFilesCacheFunc::new(caches)));
    Ok(ctx)
}

pub async fn run(options: Options) -> Result<()> {
    if let Some(folder) = &options.data_path {
        std::env::set_current_dir(folder).map_err(|cause| {
            exec_datafusion_err!("cannot work in {}: {cause}", folder.display())
        })?;
    }
    let stores = Arc::new(
        InstrumentedObjectStoreRegistry::new().with_profile_mode(options.object_store_profiling),
    );
    let ctx = session(&options, Arc::clone(&stores)).await?;
    let Options { format, quiet, maxrows, color, .. } = options;
    let print = PrintOptions { format, quiet, maxrows, color, instrumented_registry: stores };
    if !quiet {
        println!(
            "dfsample v{} (DataFusion v{})",
            env!("CARGO_PKG_VERSION"),
            datafusion::DATAFUSION_VERSION
        );
    }
    let files =
        if options.is_interactive() { options.startup_files() } else { options.file.clone() };
    let scripts = files.iter().map(|file| script::read(file)).collect::<Result<Vec<_>>>()?;
    let is_interactive = options.is_interactive();
    for sql in [scripts, options.command].concat() {
        match run_sql(&ctx, sql, &print).await {
            // A broken startup file should not keep anyone from the prompt.
            Err(error) if is_interactive => eprintln!("Error: {}", error.strip_backtrace()),
            result => result?,
        }
    }
    if is_interactive { prompt::run(&ctx, print).await } else { Ok(()) }
}
