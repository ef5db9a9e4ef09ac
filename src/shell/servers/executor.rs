//! The `executor` command.

use std::net::{IpAddr, Ipv4Addr, TcpListener};
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use ballista_core::config::TaskSchedulingPolicy;
use ballista_executor::executor_process::{ExecutorProcessConfig, start_executor_process};
use datafusion::common::{Result, exec_datafusion_err, exec_err};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;

use super::common::{HEARTBEAT_SECONDS, Stores, external, stop_signal};
use super::upkeep::Upkeep;
use crate::cluster::tasks::Tasks;
use crate::cluster::{MAX_MESSAGE_BYTES, configure_executor_with};
use crate::shell::sizes::parse_bytes;

/// How long an executor waits for a scheduler that is starting at the same time.
const STARTUP_WAIT: Duration = Duration::from_secs(3);

/// The command line of `dfsample executor`.
#[derive(Debug, clap::Args)]
#[group(skip)]
pub struct Options {
    /// The scheduler to work for
    #[arg(long, default_value = "127.0.0.1:50050", value_name = "HOST:PORT")]
    scheduler: String,

    /// The address to listen on
    #[arg(long, default_value_t = Ipv4Addr::LOCALHOST.into(), value_name = "IP")]
    bind: IpAddr,

    /// The port that other nodes and clients fetch results from [default: a free one]
    #[arg(long)]
    port: Option<u16>,

    /// The port that Ballista names for a scheduler's calls. Nothing needs to reach it, since the
    /// executor makes every call [default: a free one]
    #[arg(long, value_name = "PORT")]
    grpc_port: Option<u16>,

    /// The host by which others reach this executor [default: the address that it listens on]
    #[arg(long, value_name = "HOST")]
    advertised_host: Option<String>,

    /// How many partitions to run at once [default: one for each core]
    #[arg(long)]
    cores: Option<NonZeroUsize>,

    /// Memory for all its tasks together, such as 10g [default: a share of the machine's]
    #[arg(short, long, value_parser = parse_bytes, value_name = "SIZE")]
    memory_limit: Option<usize>,

    /// Where to make a folder for shuffle files [default: the temporary folder]
    #[arg(long, value_name = "FOLDER")]
    work_dir: Option<PathBuf>,
}

async fn wait_for_scheduler(scheduler: &str) -> Result<()> {
    let reached = async {
        while tokio::net::TcpStream::connect(scheduler).await.is_err() {
            tokio::time::sleep(STARTUP_WAIT / 30).await;
        }
    };
    tokio::time::timeout(STARTUP_WAIT, reached).await.or_else(|_| {
        exec_err!("cannot reach a scheduler at {scheduler}: start one with `dfsample scheduler`")
    })
}

impl Options {
    pub async fn run(self) -> Result<()> {
        let folder = self
            .work_dir
            .clone()
            .unwrap_or_else(std::env::temp_dir)
            .join(format!("dfsample-executor-{}", std::process::id()));
        std::fs::create_dir_all(&folder)
            .map_err(|cause| exec_datafusion_err!("cannot make {}: {cause}", folder.display()))?;
        let ended = self.run_in(&folder).await;
        // Tasks that are still running may add files meanwhile.
        let removed = (0..10).fold(std::fs::remove_dir_all(&folder), |removed, _| {
            removed.or_else(|_| std::fs::remove_dir_all(&folder))
        });
        ended.and(
            removed.map_err(|cause| {
                exec_datafusion_err!("cannot delete {}: {cause}", folder.display())
            }),
        )
    }

    async fn run_in(self, folder: &Path) -> Result<()> {
        let (scheduler, bind) = (self.scheduler.trim_start_matches("df://"), self.bind);
        let parts = scheduler
            .rsplit_once(':')
            .and_then(|(host, port)| Some((host.to_owned(), port.parse().ok()?)));
        let (scheduler_host, scheduler_port) = parts.ok_or_else(|| {
            exec_datafusion_err!("--scheduler is '{scheduler}', but must be HOST:PORT")
        })?;
        wait_for_scheduler(scheduler).await?;
        let host = if bind.is_ipv6() { format!("[{bind}]") } else { bind.to_string() };
        let listen = |port: Option<u16>| {
            let port = port.unwrap_or(0);
            TcpListener::bind((bind, port))
                .map_err(|cause| exec_datafusion_err!("cannot listen on {host}:{port}: {cause}"))
        };
        let (port, grpc_port) = {
            let (first, second) = (listen(self.port)?, listen(self.grpc_port)?);
            (first.local_addr()?.port(), second.local_addr()?.port())
        };
        let (stores, spill_folder, stop) =
            (Arc::new(Stores::default()), folder.join(".spill"), stop_signal()?);
        let runtime_with_stores = move |_: &_| {
            let runtime = RuntimeEnvBuilder::new().with_temp_file_path(&spill_folder);
            runtime.with_object_store_registry(Arc::clone(&stores) as _).build_arc()
        };
        println!("executor listening on {host}:{port}");
        let config = ExecutorProcessConfig {
            external_host: self
                .advertised_host
                .or_else(|| (!bind.is_unspecified()).then(|| host.clone())),
            bind_host: host,
            port,
            grpc_port,
            scheduler_host,
            scheduler_port,
            vcores: self.cores.map_or_else(std::thread::available_parallelism, Ok)?.get(),
            memory_pool_size: self.memory_limit.map(|bytes| bytes as u64),
            task_scheduling_policy: TaskSchedulingPolicy::PullStaged,
            work_dir: Some(folder.to_string_lossy().into()),
            executor_heartbeat_interval_seconds: HEARTBEAT_SECONDS,
            grpc_max_decoding_message_size: MAX_MESSAGE_BYTES,
            grpc_max_encoding_message_size: MAX_MESSAGE_BYTES,
            override_runtime_producer: Some(Arc::new(runtime_with_stores)),
            ..ExecutorProcessConfig::default()
        };
        let tasks = Tasks::default();
        let upkeep = Upkeep::new(&config, tasks.clone())?;
        let config = Arc::new(configure_executor_with(config, tasks));
        tokio::spawn(upkeep.clone().stop_needless_tasks());
        tokio::spawn(upkeep.clone().delete_needless_files(folder.into()));
        let beating = upkeep.beat(Arc::clone(&config));
        tokio::spawn(async {
            tokio::select! { () = beating => {}, () = stop => {} }
        });
        // Ballista's executor watches for SIGTERM itself, and finishes its tasks first.
        start_executor_process(config).await.map_err(external)
    }
}
