//! What an executor does beside its tasks: it sends heartbeats, stops the tasks of queries that have
//! ended, and deletes their files.
//!
//! It asks the scheduler about its own jobs, since a scheduler has no route to an executor that pulls
//! its work, and one that has restarted does not know what to ask for.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ballista_core::JobId;
use ballista_core::serde::protobuf::job_status::Status;
use ballista_core::serde::protobuf::scheduler_grpc_client::SchedulerGrpcClient;
use ballista_core::serde::protobuf::{
    ExecutorStatus, GetJobStatusParams, HeartBeatParams, executor_status,
};
use ballista_core::utils::create_grpc_client_endpoint;
use ballista_executor::executor_process::{ExecutorProcessConfig, structure_executor_metadata};
use datafusion::common::{Result, exec_datafusion_err};
use tokio::time::sleep;
use tonic::transport::Channel;

use super::common::HEARTBEAT_SECONDS;
use super::watch::{TASKS, task_name};
use crate::cluster::MAX_MESSAGE_BYTES;
use crate::cluster::tasks::Tasks;
use crate::paths::remove_folder;

const ROUND: Duration = Duration::from_millis(HEARTBEAT_SECONDS * 500);
const SWEEP: Duration = Duration::from_secs(2);
const CALL_WAIT: Duration = Duration::from_secs(5);
/// Tasks stop once the scheduler has been out of reach for this long.
const SILENCE: Duration = Duration::from_secs(30);

/// An executor's own connection to its scheduler.
#[derive(Clone)]
pub struct Upkeep {
    scheduler: SchedulerGrpcClient<Channel>,
    tasks: Tasks,
}

impl Upkeep {
    pub fn new(config: &ExecutorProcessConfig, tasks: Tasks) -> Result<Self> {
        let url = format!("http://{}:{}", config.scheduler_host, config.scheduler_port);
        let endpoint = create_grpc_client_endpoint(url.clone(), None)
            .map_err(|cause| exec_datafusion_err!("cannot reach a scheduler at {url}: {cause}"))?;
        let channel = endpoint.connect_timeout(CALL_WAIT).timeout(CALL_WAIT).connect_lazy();
        let scheduler =
            SchedulerGrpcClient::new(channel).max_decoding_message_size(MAX_MESSAGE_BYTES as usize);
        Ok(Self { scheduler, tasks })
    }

    /// Sends heartbeats. By itself, an executor whose cores are all busy sends one only every 5
    /// seconds.
    pub async fn beat(mut self, config: Arc<ExecutorProcessConfig>) {
        let metadata = Some(structure_executor_metadata(&config, config.vcores as u32));
        loop {
            sleep(ROUND).await;
            let names = self
                .tasks
                .keys()
                .into_iter()
                .map(|own| task_name(&own.job_id, own.stage_id, own.task_id));
            let tasks = format!("{TASKS} {}", Vec::from_iter(names).join(" "));
            let heartbeat = HeartBeatParams {
                executor_id: config.executor_id.clone(),
                metrics: vec![],
                status: Some(ExecutorStatus {
                    status: Some(executor_status::Status::Active(tasks)),
                }),
                metadata: metadata.clone(),
            };
            _ = self.scheduler.heart_beat_from_executor(heartbeat).await;
        }
    }

    /// It is `None` if the scheduler does not know the job.
    async fn status(&mut self, job: &JobId) -> Result<Option<Status>, tonic::Status> {
        let answer =
            self.scheduler.get_job_status(GetJobStatusParams { job_id: job.to_string() }).await?;
        Ok(answer.into_inner().status.and_then(|own| own.status))
    }

    pub async fn stop_needless_tasks(mut self) {
        let mut silent_since = None;
        loop {
            sleep(ROUND).await;
            let (jobs, before) =
                (self.tasks.keys().into_iter().map(|own| own.job_id), silent_since.take());
            for job in HashSet::<_>::from_iter(jobs) {
                match self.status(&job).await {
                    Ok(Some(Status::Running(_) | Status::Queued(_))) => {}
                    Ok(_) => self.tasks.stop(&job, "the task's query has ended"),
                    Err(_) => {
                        if silent_since.get_or_insert(before.unwrap_or_else(Instant::now)).elapsed()
                            > SILENCE
                        {
                            self.tasks.stop(&job, "an executor was lost to the scheduler for too long: run the query again");
                        }
                    }
                }
            }
        }
    }

    /// Deletes each job's folder in `folder` once the job has failed, or the scheduler has forgotten
    /// it. The scheduler itself has a result deleted, when its client has had time to fetch it.
    pub async fn delete_needless_files(mut self, folder: PathBuf) {
        let mut results = HashSet::new();
        loop {
            sleep(SWEEP).await;
            let names = folder
                .read_dir()
                .into_iter()
                .flatten()
                .flatten()
                .flat_map(|own| own.file_name().into_string());
            let jobs = HashSet::<_>::from_iter(
                names.filter(|name| !name.starts_with('.')).map(JobId::new),
            );
            results.retain(|job| jobs.contains(job));
            // A restart loses all the results at once, so one that is known vouches for the rest.
            let mut knows_results = false;
            for job in jobs {
                if knows_results && results.contains(&job) {
                    continue;
                }
                match self.status(&job).await {
                    Ok(Some(Status::Successful(_))) => knows_results |= !results.insert(job),
                    Ok(None | Some(Status::Failed(_))) => {
                        let files = folder.join(job.as_str());
                        _ = tokio::task::spawn_blocking(move || remove_folder(&files)).await;
                    }
                    Ok(_) => {}
                    Err(_) => break,
                }
            }
        }
    }
}
