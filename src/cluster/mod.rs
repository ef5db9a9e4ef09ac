//! Running on an Apache DataFusion Ballista cluster.
//!
//! Pass the scheduler's and each executor's configuration through [`configure_scheduler`] and
//! [`configure_executor`], and make the client's session with [`connect`]. Each keeps the codecs,
//! functions and session builder that the deployment already has. Run [`supervise`] beside the
//! scheduler, so that a query which has lost an executor fails rather than hangs.

use std::sync::Arc;
use std::time::Duration;

use ballista::prelude::SessionContextExt;
use ballista_core::config::BallistaConfig;
use ballista_core::extension::SessionConfigExt;
use ballista_core::registry::BallistaFunctionRegistry;
use ballista_core::serde::{BallistaLogicalExtensionCodec, BallistaPhysicalExtensionCodec};
use ballista_core::utils::{default_config_producer, default_session_builder};
use ballista_executor::execution_engine::DefaultExecutionEngine;
use ballista_executor::executor_process::ExecutorProcessConfig;
use ballista_scheduler::config::SchedulerConfig;
use datafusion::common::{Result, exec_datafusion_err};
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::prelude::SessionContext;
use datafusion_proto::logical_plan::LogicalExtensionCodec;
use datafusion_proto::physical_plan::PhysicalExtensionCodec;

use crate::functions::identity::Identity;
use crate::functions::{aggregate_functions, scalar_functions};
use crate::options::SamplingOptions;
use crate::parquet::checked_scan::with_checked_scans;
use crate::register::{register_all, register_functions};
use crate::strategy::narrow::NarrowAggregates;

mod client;
mod connections;
mod engine;
mod errors;
mod fetch_messages;
mod file_options;
mod file_set;
mod logical_codec;
mod manifest_messages;
mod physical_codec;
mod planner;
mod portable;
mod quota_messages;
mod sample_messages;
mod sorts;
pub(crate) mod supervise;
mod task_fetch;
pub(crate) mod tasks;

pub use supervise::supervise;

/// Tells our encodings from those of the codec underneath.
const MAGIC: &[u8] = b"datafusion-sampling/1\0";
/// A plan lists its files, so it can be far over Ballista's limit of 16 MiB.
pub(crate) const MAX_MESSAGE_BYTES: u32 = 1 << 30;
const CONNECT_WAIT: Duration = Duration::from_secs(5);

/// A codec for logical plans that hold samples. The rest goes to `inner`, or to Ballista's own.
pub fn logical_codec(
    inner: Option<Arc<dyn LogicalExtensionCodec>>,
) -> Arc<dyn LogicalExtensionCodec> {
    Arc::new(logical_codec::Codec(
        inner.unwrap_or_else(|| Arc::new(BallistaLogicalExtensionCodec::default())),
    ))
}

/// A codec for physical plans that hold samples. The rest goes to `inner`, or to Ballista's own.
pub fn physical_codec(
    inner: Option<Arc<dyn PhysicalExtensionCodec>>,
) -> Arc<dyn PhysicalExtensionCodec> {
    Arc::new(physical_codec::Codec(
        inner.unwrap_or_else(|| Arc::new(BallistaPhysicalExtensionCodec::default())),
    ))
}

/// The functions of `inner`, or Ballista's own, and the sampling functions.
pub fn function_registry(inner: Option<&BallistaFunctionRegistry>) -> BallistaFunctionRegistry {
    let mut registry =
        inner.map_or_else(BallistaFunctionRegistry::default, |inner| BallistaFunctionRegistry {
            scalar_functions: inner.scalar_functions.clone(),
            aggregate_functions: inner.aggregate_functions.clone(),
            window_functions: inner.window_functions.clone(),
            higher_order_functions: inner.higher_order_functions.clone(),
        });
    // Samples are lists, and Ballista's default registry has no list functions.
    for (name, function) in SessionContext::new().state().scalar_functions() {
        registry.scalar_functions.entry(name.clone()).or_insert_with(|| Arc::clone(function));
    }
    registry.aggregate_functions.extend(
        aggregate_functions().into_iter().map(|function| (function.name().into(), function)),
    );
    // Ballista writes some expressions with a codec of its own, which leaves a function only its
    // name.
    let scalars = scalar_functions().into_iter().chain([Identity::udf()]);
    registry.scalar_functions.extend(scalars.map(|function| (function.name().into(), function)));
    registry
}

/// Lets a scheduler plan samples.
pub fn configure_scheduler(config: SchedulerConfig) -> SchedulerConfig {
    let produce_config =
        config.override_config_producer.unwrap_or_else(|| Arc::new(default_config_producer));
    let build_session =
        config.override_session_builder.unwrap_or_else(|| Arc::new(default_session_builder));
    SchedulerConfig {
        override_config_producer: Some(Arc::new(move || {
            produce_config().with_option_extension(SamplingOptions::default())
        })),
        override_session_builder: Some(Arc::new(move |config| {
            let mut state = build_session(config)?;
            register_functions(&mut state)?;
            // The aggregates inside a sample are optimized here, and not by the client.
            let (id, planner) = (state.session_id().to_owned(), Arc::clone(state.query_planner()));
            Ok(with_checked_scans(SessionStateBuilder::from(state))
                .with_session_id(id)
                .with_query_planner(Arc::new(planner::CheckingPlanner(planner)))
                .with_optimizer_rule(Arc::new(NarrowAggregates))
                .build())
        })),
        override_logical_codec: Some(logical_codec(config.override_logical_codec)),
        override_physical_codec: Some(physical_codec(config.override_physical_codec)),
        ..config
    }
}

/// Lets an executor run samples.
pub fn configure_executor(config: ExecutorProcessConfig) -> ExecutorProcessConfig {
    configure_executor_with(config, tasks::Tasks::default())
}

pub(crate) fn configure_executor_with(
    config: ExecutorProcessConfig,
    tasks: tasks::Tasks,
) -> ExecutorProcessConfig {
    let engine = config.override_execution_engine.unwrap_or_else(|| match config.client_ttl {
        0 => Arc::new(DefaultExecutionEngine::new()),
        seconds => {
            let clients = connections::Clients::kept_for(Duration::from_secs(seconds));
            Arc::new(DefaultExecutionEngine::with_client_pool(Arc::new(clients)))
        }
    });
    ExecutorProcessConfig {
        override_execution_engine: Some(Arc::new(engine::Engine { inner: engine, tasks })),
        override_function_registry: Some(Arc::new(function_registry(
            config.override_function_registry.as_deref(),
        ))),
        override_logical_codec: Some(logical_codec(config.override_logical_codec)),
        override_physical_codec: Some(physical_codec(config.override_physical_codec)),
        ..config
    }
}

/// A session with everything registered, whose queries run on the scheduler at `df://host:port`.
///
/// # Errors
/// If nothing answers there within 5 seconds.
pub async fn connect(url: &str, mut state: SessionState) -> Result<SessionContext> {
    let address = url.strip_prefix("df://").map(|address| address.trim_end_matches('/'));
    let address = address.filter(|address| {
        address.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok())
    });
    let address = address.ok_or_else(|| {
        exec_datafusion_err!("the scheduler's URL is '{url}', but must be df://HOST:PORT")
    })?;
    let reached = tokio::time::timeout(CONNECT_WAIT, tokio::net::TcpStream::connect(address)).await;
    reached
        .map_err(std::io::Error::from)
        .flatten()
        .map_err(|cause| exec_datafusion_err!("cannot reach a scheduler at {url}: {cause}"))?;

    let mut config = state.config().clone().upgrade_for_ballista();
    let usual = BallistaConfig::default().grpc_client_max_message_size();
    if config.ballista_grpc_client_max_message_size() == usual {
        config = config.with_ballista_grpc_client_max_message_size(MAX_MESSAGE_BYTES as usize);
    }
    let codec = logical_codec(Some(config.ballista_logical_extension_codec()));
    *state.config_mut() = config.with_ballista_logical_extension_codec(codec);
    let remote = SessionContext::remote_with_state(url, state).await?;
    let (session_id, planner) = (remote.session_id(), Arc::clone(remote.state().query_planner()));
    let state = remote.into_state_builder().with_session_id(session_id).with_query_planner(
        Arc::new(client::ClientPlanner { inner: planner, scheduler: url.into() }),
    );
    let mut ctx = SessionContext::new_with_state(state.build());
    register_all(&mut ctx)?;
    Ok(ctx)
}
