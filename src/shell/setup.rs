//! Sets up a session, and runs statements or the prompt in it.

use std::io::IsTerminal;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::Arc;

use datafusion::common::config::{ConfigNonZeroUsize, ConfigOptions};
use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::memory_pool::{
    FairSpillPool, GreedyMemoryPool, MemoryPool, TrackConsumersPool,
};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_cli::functions::{
    ListFilesCacheFunc, MetadataCacheFunc, ParquetMetadataFunc, StatisticsCacheFunc,
};
use datafusion_cli::object_storage::instrumented::InstrumentedObjectStoreRegistry;
use datafusion_cli::object_storage::is_stdin_location;
use datafusion_cli::pool_type::PoolType;
use datafusion_cli::print_options::PrintOptions;

use super::interrupt::run_until_interrupted;
use super::options::Options;
use super::output::{complain, say};
use super::progress::Plans;
use super::statement::Shell;
use super::stop::{Stop, terminated};
use super::{prompt, script};
use crate::paths::{Paths, remove_folder, statements, with_checked_scans};
use crate::{check_sql, register_all};

/// The exit status that SIGTERM gives by default.
const TERMINATED: i32 = 143;

impl Options {
    fn is_interactive(&self) -> bool {
        self.command.is_empty() && self.file.is_empty()
    }

    fn stdin_has_commands(&self) -> bool {
        self.is_interactive()
            || self.file.iter().any(|file| is_stdin_location(&file.to_string_lossy()))
    }

    fn remote(&self) -> Option<String> {
        #[cfg(feature = "ballista")]
        return self.remote.clone();
        #[cfg(not(feature = "ballista"))]
        None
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
        Ok(SessionConfig::from(config).with_information_schema(true))
    }

    fn runtime(&self) -> RuntimeEnvBuilder {
        fn tracked(pool: impl MemoryPool + 'static, top: usize) -> Arc<dyn MemoryPool> {
            match NonZeroUsize::new(top) {
                Some(top) => Arc::new(TrackConsumersPool::new(pool, top)),
                None => Arc::new(pool),
            }
        }
        let mut runtime = crate::paths::runtime_for_many_files();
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
    plans: Arc<Plans>,
) -> Result<SessionContext> {
    let runtime = options.runtime().with_object_store_registry(stores).build_arc()?;
    let caches = Arc::clone(&runtime.cache_manager);
    let state = SessionStateBuilder::new().with_config(options.config()?).with_runtime_env(runtime);
    let mut state = with_checked_scans(state.with_default_features());
    if std::io::stderr().is_terminal() && options.remote().is_none() {
        state = state.with_physical_optimizer_rule(plans);
    }
    let ctx = SessionContext::new_with_state(state.build());
    #[cfg(feature = "ballista")]
    let ctx = match &options.remote {
        Some(url) => crate::cluster::connect(url, ctx.state()).await?,
        None => ctx,
    };
    let mut ctx = ctx;
    register_all(&mut ctx)?;
    ctx.refresh_catalogs().await?;
    ctx.register_udtf("parquet_metadata", Arc::new(ParquetMetadataFunc {}));
    ctx.register_udtf("metadata_cache", Arc::new(MetadataCacheFunc::new(Arc::clone(&caches))));
    ctx.register_udtf("statistics_cache", Arc::new(StatisticsCacheFunc::new(Arc::clone(&caches))));
    ctx.register_udtf("list_files_cache", Arc::new(ListFilesCacheFunc::new(caches)));
    Ok(ctx)
}

/// Checks all the statements of `sql`, and then runs them until one fails.
async fn run_script(shell: &Shell, sql: &str) -> Result<(), Stop> {
    check_sql(&shell.ctx, sql)?;
    for statement in statements(&shell.ctx, sql) {
        run_until_interrupted(shell, statement).await?;
    }
    Ok(())
}

async fn run_all(options: Options, shell: Shell) -> Result<(), Stop> {
    let is_interactive = options.is_interactive();
    let files = if is_interactive { options.startup_files() } else { options.file };
    let scripts = files.iter().map(|file| script::read(file)).collect::<Result<Vec<_>>>()?;
    for sql in [scripts, options.command].concat() {
        match run_script(&shell, &sql).await {
            // A broken startup file should not keep anyone from the prompt.
            Err(Stop::Failed(message)) if is_interactive => complain(&format!("Error: {message}")),
            result => result?,
        }
    }
    if is_interactive { prompt::run(shell).await } else { Ok(()) }
}

pub async fn run(options: Options) -> Result<(), Stop> {
    if let Some(folder) = &options.data_path {
        std::env::set_current_dir(folder).map_err(|cause| {
            exec_datafusion_err!("cannot work in {}: {cause}", folder.display())
        })?;
    }
    let stores = Arc::new(
        InstrumentedObjectStoreRegistry::new().with_profile_mode(options.object_store_profiling),
    );
    let plans = Arc::new(Plans::default());
    let ctx = session(&options, Arc::clone(&stores), Arc::clone(&plans)).await?;
    let Options { format, quiet, maxrows, color, .. } = options;
    let print = PrintOptions { format, quiet, maxrows, color, instrumented_registry: stores };
    if !quiet {
        let (own, engine) = (env!("CARGO_PKG_VERSION"), datafusion::DATAFUSION_VERSION);
        say(&format!("dfsample v{own} (DataFusion v{engine})"));
    }
    let paths = Paths::for_shell(options.remote().is_some(), options.stdin_has_commands());
    // The tasks of a failed statement can hold their files past the end of the process.
    let (copies, runtime) = (paths.clone(), ctx.runtime_env());
    let clean_up = move || {
        copies.clear();
        runtime.disk_manager.temp_dir_paths().iter().for_each(|folder| remove_folder(folder));
    };
    let (clean_up_early, terminated) =
        (clean_up.clone(), terminated().map_err(DataFusionError::from)?);
    // The prompt blocks its own thread while it waits for a line.
    tokio::spawn(async move {
        terminated.await;
        clean_up_early();
        std::process::exit(TERMINATED);
    });
    let shell = Shell { ctx, paths, print, plans, remote: options.remote() };
    let ended = run_all(options, shell).await;
    clean_up();
    ended
}
