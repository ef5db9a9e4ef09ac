//! Finds the queries whose client has gone, or one of whose tasks has been lost.
//!
//! An executor asks for work and reports its tasks' outcomes in one call, which Ballista does not
//! repeat. If that call fails, the scheduler waits for ever for a task that no executor has. So each
//! heartbeat lists the executor's tasks. Ballista keeps neither those nor its clients' streams where
//! they could be read, so this stands between the scheduler and its state.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use ballista_core::error::Result;
use ballista_core::serde::protobuf::{ExecutorHeartbeat, JobStatus, executor_status, job_status};
use ballista_core::serde::scheduler::{ExecutorData, ExecutorMetadata};
use ballista_core::{JobId, JobStatusSubscriber};
use ballista_scheduler::cluster::{
    BallistaCluster, BoundTask, ClusterState, ClusterStateEventStream, ExecutorSlot, JobState,
    JobStateEventStream,
};
use ballista_scheduler::config::TaskDistributionPolicy;
use ballista_scheduler::state::execution_graph::{ExecutionGraph, ExecutionGraphBox};
use ballista_scheduler::state::task_manager::JobInfoCache;
use datafusion::prelude::{SessionConfig, SessionContext};
use parking_lot::Mutex;

/// The first word of a heartbeat's status, if the others are the [`task_name`]s of all its tasks.
pub const TASKS: &str = "tasks:";

pub fn task_name(job: &JobId, stage: usize, task: usize) -> String {
    format!("{job}/{stage}/{task}")
}

struct Job {
    client: Option<JobStatusSubscriber>,
    /// For each running task, when it was given out or was last in a heartbeat.
    heard_of: HashMap<String, Instant>,
}

/// A scheduler's state, and what has passed on its way there.
pub struct Watch {
    inner: BallistaCluster,
    jobs: Mutex<HashMap<JobId, Job>>,
    /// For each executor, the time and the tasks of its last heartbeat.
    heartbeats: Mutex<HashMap<String, (Instant, HashSet<String>)>>,
}

impl Watch {
    /// The watch, and the state to make the scheduler from.
    pub fn over(inner: BallistaCluster) -> (Arc<Self>, BallistaCluster) {
        let watch = Arc::new(Self { inner, jobs: Mutex::default(), heartbeats: Mutex::default() });
        (Arc::clone(&watch), BallistaCluster::new(Arc::clone(&watch) as _, watch))
    }

    /// Why a running query must end. A task is lost once its executor's heartbeats have gone on
    /// without it for longer than `patience`.
    pub fn trouble(&self, graph: &dyn ExecutionGraph, patience: Duration) -> Option<String> {
        let (mut jobs, heartbeats) = (self.jobs.lock(), self.heartbeats.lock());
        let job = jobs.get_mut(graph.job_id())?;
        if job.client.as_ref().is_some_and(JobStatusSubscriber::is_closed) {
            return Some("its client has gone".into());
        }
        let before = std::mem::take(&mut job.heard_of);
        for task in graph.running_tasks() {
            let name = task_name(&task.job_id, task.stage_id, task.task_id);
            let mut heard = before.get(&name).copied().unwrap_or_else(Instant::now);
            match heartbeats.get(&task.executor_id) {
                Some((time, tasks)) if tasks.contains(&name) => heard = *time,
                Some((time, _)) if time.saturating_duration_since(heard) > patience => {
                    return Some("a task was lost between the scheduler and an executor, as when their link breaks: run the query again".into());
                }
                _ => {}
            }
            job.heard_of.insert(name, heard);
        }
        None
    }

    fn note_heartbeat(&self, heartbeat: &ExecutorHeartbeat) {
        let status = heartbeat.status.as_ref().and_then(|own| own.status.as_ref());
        if let Some(executor_status::Status::Active(text)) = status
            && let Some(tasks) = text.strip_prefix(TASKS)
        {
            let tasks = tasks.split_whitespace().map(Into::into).collect();
            self.heartbeats.lock().insert(heartbeat.executor_id.clone(), (Instant::now(), tasks));
        }
    }

    fn note_status(&self, job: &JobId, graph: &ExecutionGraphBox) {
        if !matches!(graph.status().status, Some(job_status::Status::Running(_))) {
            self.jobs.lock().remove(job);
        }
    }
}

/// Implements a trait by passing each call on, after the block that it may have.
macro_rules! pass_on {
    ($name:ident to $inner:ident as $watch:ident;
     $(fn $call:ident($($argument:ident: $type:ty),*) -> $output:ty;)*
     $(async fn $later:ident($($given:ident: $given_type:ty),*) -> $awaited:ty $(=> $first:block)?;)*) => {
        #[async_trait::async_trait]
        impl $name for Watch {
            $(fn $call(&self, $($argument: $type),*) -> $output {
                self.inner.$inner().$call($($argument),*)
            })*
            $(async fn $later(&self, $($given: $given_type),*) -> $awaited {
                let $watch = self;
                $($first;)?
                $watch.inner.$inner().$later($($given),*).await
            })*
        }
    };
}

pass_on! {
    ClusterState to cluster_state as watch;
    fn executor_heartbeats() -> HashMap<String, ExecutorHeartbeat>;
    fn get_executor_heartbeat(executor: &str) -> Option<ExecutorHeartbeat>;
    async fn save_executor_heartbeat(heartbeat: ExecutorHeartbeat) -> Result<()> => { watch.note_heartbeat(&heartbeat); };
    async fn remove_executor(executor: &str) -> Result<()> => { watch.heartbeats.lock().remove(executor); };
    async fn init() -> Result<()>;
    async fn bind_schedulable_tasks(
        policy: TaskDistributionPolicy, jobs: Arc<HashMap<JobId, JobInfoCache>>, executors: Option<HashSet<String>>
    ) -> Result<Vec<BoundTask>>;
    async fn unbind_tasks(slots: Vec<ExecutorSlot>) -> Result<()>;
    async fn register_executor(metadata: ExecutorMetadata, data: ExecutorData) -> Result<()>;
    async fn save_executor_metadata(metadata: ExecutorMetadata) -> Result<()>;
    async fn get_executor_metadata(executor: &str) -> Result<ExecutorMetadata>;
    async fn registered_executor_metadata() -> Vec<ExecutorMetadata>;
    async fn cluster_state_events() -> Result<ClusterStateEventStream>;
}

pass_on! {
    JobState to job_state as watch;
    fn accept_job(job: &JobId, name: &str, queued_at: u64) -> Result<()>;
    fn pending_job_number() -> usize;
    fn produce_config() -> SessionConfig;
    async fn submit_job(job: JobId, graph: &ExecutionGraphBox, client: Option<JobStatusSubscriber>) -> Result<()> => {
        watch.jobs.lock().insert(job.clone(), Job { client: client.clone(), heard_of: HashMap::new() });
    };
    async fn save_job(job: &JobId, graph: &ExecutionGraphBox) -> Result<()> => { watch.note_status(job, graph); };
    async fn get_jobs() -> Result<HashSet<JobId>>;
    async fn get_all_jobs() -> Result<HashSet<JobId>>;
    async fn get_job_status(job: &JobId) -> Result<Option<JobStatus>>;
    async fn get_execution_graph(job: &JobId) -> Result<Option<ExecutionGraphBox>>;
    async fn fail_unscheduled_job(job: &JobId, reason: String) -> Result<()>;
    async fn remove_job(job: &JobId) -> Result<()>;
    async fn try_acquire_job(job: &JobId) -> Result<Option<ExecutionGraphBox>>;
    async fn job_state_events() -> Result<JobStateEventStream>;
    async fn create_or_update_session(session: &str, config: &SessionConfig) -> Result<Arc<SessionContext>>;
    async fn remove_session(session: &str) -> Result<()>;
}
