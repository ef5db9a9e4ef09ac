//! The `scheduler` and `executor` commands.

use std::net::{IpAddr, Ipv4Addr, TcpListener};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ballista_executor::executor_process::{ExecutorProcessConfig, start_executor_process};
use ballista_scheduler::cluster::BallistaCluster;
use ballista_scheduler::config::SchedulerConfig;
use ballista_scheduler::scheduler_process::{create_scheduler, start_grpc_service_with_listener};
use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use datafusion_proto::protobuf::{LogicalPlanNode, PhysicalPlanNode};

use super::stop::terminated;
use crate::cluster::{configure_executor, configure_scheduler};

const HEARTBEAT_SECONDS: u64 = 1;
/// How long an executor waits for a scheduler that is starting at the same time.
const STARTUP_WAIT: Duration = Duration::from_secs(3);

#[derive(Debug, clap::Subcommand)]
pub enum Server {
    /// Run a Ballista scheduler
    Scheduler {
        /// Where to listen. Port 0 picks a free one
        #[arg(long, default_value = "127.0.0.1:50050", value_name = "HOST:PORT")]
        bind: String,

        /// Give a silent executor's tasks to the others after this long
        #[arg(long, default_value_t = 30, value_name = "SECONDS", value_parser = clap::value_parser!(u64).range(3..))]
        executor_timeout: u64,
    },
    /// Run a Ballista executor
    Executor {
        /// The scheduler to work for
        #[arg(long, default_value = "127.0.0.1:50050", value_name = "HOST:PORT")]
        scheduler: String,

        /// The address to listen on, at two free ports
        #[arg(long, default_value_t = Ipv4Addr::LOCALHOST.into(), value_name = "IP")]
        bind: IpAddr,

        /// How many partitions to run at once [default: one for each core]
        #[arg(long)]
        cores: Option<std::num::NonZeroUsize>,

        /// Where to make a folder for shuffle files [default: the temporary folder]
        #[arg(long, value_name = "FOLDER")]
        work_dir: Option<PathBuf>,
    },
}

fn external(error: ballista_core::error::BallistaError) -> DataFusionError {
    DataFusionError::External(Box::new(error))
}

/// Listens from now on, and completes at SIGTERM or Ctrl-C.
fn stop_signal() -> Result<impl Future<Output = ()>> {
    let terminated = terminated()?;
    Ok(async move {
        tokio::select! { () = terminated => {}, _ = tokio::signal::ctrl_c() => {} }
    })
}

impl Server {
    pub async fn run(self) -> Result<()> {
        match self {
            Self::Scheduler { bind, executor_timeout } => scheduler(&bind, executor_timeout).await,
            Self::Executor { scheduler, bind, cores, work_dir } => {
                let folder = work_dir
                    .unwrap_or_else(std::env::temp_dir)
                    .join(format!("dfsample-executor-{}", std::process::id()));
                std::fs::create_dir_all(&folder).map_err(|cause| {
                    exec_datafusion_err!("cannot make {}: {cause}", folder.display())
                })?;
                let ended = executor(
                    scheduler.trim_start_matches("df://"),
                    bind,
                    cores.map_or(0, Into::into),
                    &folder,
                )
                .await;
                ended.and(std::fs::remove_dir_all(folder).map_err(Into::into))
            }
        }
    }
}

async fn scheduler(bind: &str, executor_timeout_seconds: u64) -> Result<()> {
    let stop = stop_signal()?;
    let listener = tokio::net::TcpListener::bind(bind)
        .await
        .map_err(|cause| exec_datafusion_err!("cannot listen on {bind}: {cause}"))?;
    let address = listener.local_addr()?;
    let config = Arc::new(configure_scheduler(SchedulerConfig {
        bind_host: address.ip().to_string(),
        external_host: address.ip().to_string(),
        bind_port: address.port(),
        // Executors that pull their work need no route back, and report a plan that they cannot read.
        scheduling_policy: ballista_core::config::TaskSchedulingPolicy::PullStaged,
        executor_timeout_seconds,
        expire_dead_executor_interval_seconds: HEARTBEAT_SECONDS,
        no_executors_grace_period_seconds: executor_timeout_seconds,
        ..SchedulerConfig::default()
    }));
    let cluster = BallistaCluster::new_from_config(&config).await.map_err(external)?;
    let server = create_scheduler::<LogicalPlanNode, PhysicalPlanNode>(cluster, config)
        .await
        .map_err(external)?;
    println!("scheduler listening on {address}");
    tokio::select! {
        ended = start_grpc_service_with_listener(listener, server) => ended.map_err(external),
        () = stop => Ok(()),
    }
}

async fn executor(
    scheduler: &str,
    bind: IpAddr,
    vcores: usize,
    folder: &std::path::Path,
) -> Result<()> {
    let parts = scheduler
        .rsplit_once(':')
        .and_then(|(host, port)| Some((host.to_owned(), port.parse().ok()?)));
    let (scheduler_host, scheduler_port) = parts.ok_or_else(|| {
        exec_datafusion_err!("--scheduler is '{scheduler}', but must be HOST:PORT")
    })?;
    let reach = || tokio::net::TcpStream::connect(scheduler);
    let reached = async {
        while reach().await.is_err() {
            tokio::time::sleep(STARTUP_WAIT / 30).await;
        }
    };
    if tokio::time::timeout(STARTUP_WAIT, reached).await.is_err() {
        return Err(exec_datafusion_err!(
            "cannot reach a scheduler at {scheduler}: start one with `dfsample scheduler`"
        ));
    }
    let listen = || {
        TcpListener::bind((bind, 0))
            .map_err(|cause| exec_datafusion_err!("cannot listen on {bind}: {cause}"))
    };
    let (port, grpc_port) = {
        let (first, second) = (listen()?, listen()?);
        (first.local_addr()?.port(), second.local_addr()?.port())
    };
    let host = if bind.is_ipv6() { format!("[{bind}]") } else { bind.to_string() };
    println!("executor listening on {host}:{port}");
    let config = configure_executor(ExecutorProcessConfig {
        external_host: (!bind.is_unspecified()).then(|| host.clone()),
        bind_host: host,
        port,
        grpc_port,
        scheduler_host,
        scheduler_port,
        vcores,
        task_scheduling_policy: ballista_core::config::TaskSchedulingPolicy::PullStaged,
        work_dir: Some(folder.to_string_lossy().into()),
        executor_heartbeat_interval_seconds: HEARTBEAT_SECONDS,
        ..ExecutorProcessConfig::default()
    });
    // Ballista's executor watches for SIGTERM itself, and finishes its tasks first.
    start_executor_process(Arc::new(config)).await.map_err(external)
}
