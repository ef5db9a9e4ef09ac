//! The `scheduler` command.

use std::sync::Arc;
use std::time::Duration;

use ballista_core::config::TaskSchedulingPolicy;
use ballista_core::utils::default_session_builder;
use ballista_scheduler::cluster::BallistaCluster;
use ballista_scheduler::config::SchedulerConfig;
use ballista_scheduler::scheduler_process::{create_scheduler, start_grpc_service_with_listener};
use datafusion::common::{Result, exec_datafusion_err};
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion_proto::protobuf::{LogicalPlanNode, PhysicalPlanNode};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::common::{HEARTBEAT_SECONDS, Stores, external, stop_signal};
use super::watch::Watch;
use crate::cluster::supervise::supervise_with;
use crate::cluster::{MAX_MESSAGE_BYTES, configure_scheduler};

/// The command line of `dfsample scheduler`.
#[derive(Debug, clap::Args)]
#[group(skip)]
pub struct Options {
    /// Where to listen. Port 0 picks a free one
    #[arg(long, default_value = "127.0.0.1:50050", value_name = "HOST:PORT")]
    bind: String,

    /// How long to wait for a silent executor, or for a first one
    #[arg(long, default_value_t = 30, value_name = "SECONDS", value_parser = clap::value_parser!(u64).range(3..))]
    executor_timeout: u64,
}

/// Whether the scheduler at `df://host:port` says that it has no executor.
pub async fn lacks_executors(url: &str) -> bool {
    let status = async {
        let mut stream =
            tokio::net::TcpStream::connect(url.trim_start_matches("df://").trim_end_matches('/'))
                .await?;
        stream.write_all(b"GET /readyz HTTP/1.0\r\n\r\n").await?;
        let mut start = [0; 12];
        stream.read_exact(&mut start).await.map(|_| start)
    };
    status.await.is_ok_and(|start| start.ends_with(b" 503"))
}

impl Options {
    pub async fn run(self) -> Result<()> {
        let (Self { bind, executor_timeout }, stop) = (self, stop_signal()?);
        let listener = tokio::net::TcpListener::bind(&bind)
            .await
            .map_err(|cause| exec_datafusion_err!("cannot listen on {bind}: {cause}"))?;
        let (address, stores) = (listener.local_addr()?, Arc::new(Stores::default()));
        let session_with_stores = move |config| {
            let state = default_session_builder(config)?;
            let runtime = RuntimeEnvBuilder::from_runtime_env(state.runtime_env())
                .with_object_store_registry(Arc::clone(&stores) as _);
            Ok(SessionStateBuilder::from(state).with_runtime_env(runtime.build_arc()?).build())
        };
        let config = Arc::new(configure_scheduler(SchedulerConfig {
            bind_host: address.ip().to_string(),
            external_host: address.ip().to_string(),
            bind_port: address.port(),
            // Executors that pull their work need no route back, and report a plan that they cannot
            // read.
            scheduling_policy: TaskSchedulingPolicy::PullStaged,
            executor_timeout_seconds: executor_timeout,
            expire_dead_executor_interval_seconds: HEARTBEAT_SECONDS,
            no_executors_grace_period_seconds: executor_timeout,
            grpc_server_max_decoding_message_size: MAX_MESSAGE_BYTES,
            grpc_server_max_encoding_message_size: MAX_MESSAGE_BYTES,
            override_session_builder: Some(Arc::new(session_with_stores)),
            ..SchedulerConfig::default()
        }));
        let cluster = BallistaCluster::new_from_config(&config).await.map_err(external)?;
        let ((watch, cluster), patience) =
            (Watch::over(cluster), Duration::from_secs(executor_timeout));
        let server = create_scheduler::<LogicalPlanNode, PhysicalPlanNode>(cluster.clone(), config)
            .await
            .map_err(external)?;
        println!("scheduler listening on {address}");
        tokio::select! {
            () = supervise_with(server.clone(), cluster, |job| watch.trouble(job, patience)) => Ok(()),
            ended = start_grpc_service_with_listener(listener, server) => ended.map_err(external),
            () = stop => Ok(()),
        }
    }
}
