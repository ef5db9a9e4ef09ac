//! Ends the queries that Ballista would leave waiting for ever.
//!
//! Its adaptive planner cannot run a finished stage again, and its other planner can return rows
//! twice when it does. So a query that has lost such output fails, and so does one that cannot go on
//! for any other reason.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use ballista_core::JobId;
use ballista_core::config::BALLISTA_ADAPTIVE_PLANNER_ENABLED;
use ballista_core::execution_plans::{RangeShuffleReaderExec, ShuffleReaderExec};
use ballista_core::serde::protobuf::{job_status, task_status};
use ballista_scheduler::cluster::BallistaCluster;
use ballista_scheduler::scheduler_server::SchedulerServer;
use ballista_scheduler::state::execution_graph::ExecutionGraph;
use ballista_scheduler::state::execution_stage::ExecutionStage;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion_proto::logical_plan::AsLogicalPlan;
use datafusion_proto::physical_plan::AsExecutionPlan;

const ROUND: Duration = Duration::from_millis(250);
/// A query has no task to run for a moment between two stages.
const STALL: Duration = Duration::from_secs(3);
/// The planner drops an input that it knows to be empty, so few stages rightly read nothing.
const MOST_EMPTY_STAGES: usize = 32;

fn add_stages_read_by(plan: &dyn ExecutionPlan, stages: &mut HashSet<usize>) {
    stages.extend(plan.downcast_ref::<ShuffleReaderExec>().map(|reader| reader.stage_id));
    stages.extend(plan.downcast_ref::<RangeShuffleReaderExec>().map(|reader| reader.stage_id));
    plan.children().into_iter().for_each(|child| add_stages_read_by(child.as_ref(), stages));
}

/// Whether a finished stage that is still needed has output on an executor that is gone.
fn has_lost_output(graph: &dyn ExecutionGraph, is_alive: impl Fn(&str) -> bool) -> bool {
    let (mut finished, mut read, mut needed) = (vec![], HashSet::new(), HashSet::new());
    for stage in graph.stages().values() {
        match stage {
            ExecutionStage::Successful(stage) => {
                add_stages_read_by(stage.plan.as_ref(), &mut read);
                finished.push(stage);
            }
            ExecutionStage::Running(stage) if stage.stage_attempt_num > 0 => return true,
            other => add_stages_read_by(other.plan(), &mut needed),
        }
    }
    finished.retain(|stage| needed.contains(&stage.stage_id) || !read.contains(&stage.stage_id));
    finished.into_iter().flat_map(|stage| &stage.task_infos).any(|task| {
        matches!(&task.task_status, task_status::Status::Successful(done) if !is_alive(&done.executor_id))
    })
}

fn reads_nothing(plan: &dyn ExecutionPlan) -> bool {
    let children = plan.children();
    plan.is::<EmptyExec>()
        || !children.is_empty() && children.into_iter().all(|child| reads_nothing(child.as_ref()))
}

/// Why a query must fail, once that has held for so long.
fn trouble(
    graph: &dyn ExecutionGraph,
    is_alive: impl Fn(&str) -> bool,
    patience: Option<Duration>,
) -> Option<(String, Duration)> {
    if has_lost_output(graph, is_alive) {
        return Some((
            "an executor was lost with output that the query needs: run the query again".into(),
            Duration::ZERO,
        ));
    }
    // For an outer join it shuffles an empty side, finds it empty, drops the shuffle, and starts over.
    if graph.stages().values().filter(|stage| reads_nothing(stage.plan())).count()
        > MOST_EMPTY_STAGES
    {
        let cause = format!(
            "Ballista cannot finish planning a join with an empty side: SET {BALLISTA_ADAPTIVE_PLANNER_ENABLED} = false"
        );
        return Some((cause, Duration::ZERO));
    }
    if let Some(patience) = patience {
        let cause = format!(
            "the scheduler has had no executor for {} seconds: start one with `dfsample executor`",
            patience.as_secs()
        );
        return Some((cause, patience));
    }
    let is_ready = |stage: &ExecutionStage| matches!(stage, ExecutionStage::Resolved(_));
    let is_stalled = graph.available_tasks() == 0
        && graph.running_tasks().is_empty()
        && !graph.stages().values().any(is_ready);
    let cause = "the query cannot go on: if an executor was lost, run it again, and otherwise see the scheduler's log";
    is_stalled.then(|| (cause.into(), STALL))
}

/// Fails, with the reason, each query that has lost an executor's output or has no executor at all.
///
/// Run it beside the scheduler that was made from `cluster`. It never returns.
pub async fn supervise<T: AsLogicalPlan + 'static, U: AsExecutionPlan + 'static>(
    scheduler: SchedulerServer<T, U>,
    cluster: BallistaCluster,
) {
    supervise_with(scheduler, cluster, |_| None).await
}

/// Also fails each query for which `other_trouble` gives a reason.
pub async fn supervise_with<T: AsLogicalPlan + 'static, U: AsExecutionPlan + 'static>(
    scheduler: SchedulerServer<T, U>,
    cluster: BallistaCluster,
    other_trouble: impl Fn(&dyn ExecutionGraph) -> Option<String>,
) {
    let (state, mut since) = (&scheduler.state, HashMap::<JobId, (String, Instant)>::new());
    loop {
        tokio::time::sleep(ROUND).await;
        let (mut before, executors) = (std::mem::take(&mut since), cluster.cluster_state());
        let patience = Some(Duration::from_secs(state.config.no_executors_grace_period_seconds));
        let patience = patience.filter(|_| executors.executor_heartbeats().is_empty());
        for (id, job) in state.task_manager.get_running_job_cache().iter() {
            let mut graph = job.execution_graph.write().await;
            let is_alive = |executor: &str| executors.get_executor_heartbeat(executor).is_some();
            let is_running = matches!(graph.status().status, Some(job_status::Status::Running(_)))
                && !graph.is_successful();
            let other = other_trouble(graph.as_ref()).map(|cause| (cause, Duration::ZERO));
            let found = other.or_else(|| trouble(graph.as_ref(), is_alive, patience));
            let Some((cause, wait)) = found.filter(|_| is_running) else {
                continue;
            };
            let start = before
                .remove(id)
                .filter(|(old, _)| *old == cause)
                .map_or_else(Instant::now, |(_, start)| start);
            if start.elapsed() < wait {
                since.insert(id.clone(), (cause, start));
                continue;
            }
            log::warn!("failing the job {id}: {cause}");
            // The client hears of the saved failure, and cancelling then stops the tasks.
            graph.fail_job(cause);
            let saved = cluster.job_state().save_job(id, &graph).await;
            drop(graph);
            if let Err(error) = saved.and(scheduler.cancel_job(id.clone()).await) {
                log::error!("cannot fail the job {id}: {error}");
            }
        }
    }
}
