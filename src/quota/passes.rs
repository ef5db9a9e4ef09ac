//! Reads the deciding columns, as often as is needed, with a task for each partition.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::physical_plan::execution_plan::reset_plan_states;
use datafusion::physical_plan::metrics::{
    Count, ExecutionPlanMetricsSet, MetricBuilder, MetricType, SpillMetrics,
};
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt};

use super::keys::{Keys, Position};
use super::rule::Rule;
use crate::scan::spool::{Batches, Spool, budget};
use crate::scan::stretch::spawned;

/// What one partition learns in one pass.
pub trait Counter: Send + 'static {
    fn count(&mut self, keys: &Keys) -> Result<()>;
    fn bytes(&self) -> usize;
}

pub struct Passes {
    plan: Arc<dyn ExecutionPlan>,
    context: Arc<TaskContext>,
    pub rule: Rule,
    /// One for each partition. Without them, each pass runs the plan again.
    pub spools: Option<Vec<Spool>>,
    made: Count,
}

impl Passes {
    pub async fn new(
        plan: Arc<dyn ExecutionPlan>,
        runs_again: bool,
        rule: Rule,
        context: Arc<TaskContext>,
        metrics: &ExecutionPlanMetricsSet,
    ) -> Result<Self> {
        let partitions = plan.output_partitioning().partition_count();
        let fill = |partition| {
            let (plan, context, metrics) =
                (Arc::clone(&plan), Arc::clone(&context), SpillMetrics::new(metrics, partition));
            spawned(async move {
                Spool::fill(
                    plan.execute(partition, Arc::clone(&context))?,
                    &context,
                    metrics,
                    partitions,
                )
                .await
            })
        };
        let spools =
            if runs_again { None } else { Some(try_join_all((0..partitions).map(fill)).await?) };
        let made = MetricBuilder::new(metrics).with_type(MetricType::Summary).counter("passes", 0);
        Ok(Self { plan, context, rule, spools, made })
    }

    /// The most keys that a pass may keep, beside the few that any tally can.
    pub fn room_for_keys(&self) -> u64 {
        let bytes = budget(&self.context) / 4;
        (bytes / size_of::<u64>()) as u64
    }

    /// The bytes that each partition may take merely to save time.
    pub fn spare_bytes(&self) -> usize {
        budget(&self.context) / self.plan.output_partitioning().partition_count().max(1)
    }

    pub fn reservation(&self) -> MemoryReservation {
        MemoryConsumer::new("the strata of a fraction, a split or sizes")
            .register(self.context.memory_pool())
    }

    fn streams(&self) -> Result<Vec<Batches>> {
        if let Some(spools) = &self.spools {
            return spools.iter().map(Spool::read).collect();
        }
        let plan = Arc::clone(&self.plan);
        let plan = if self.made.value() == 0 { plan } else { reset_plan_states(plan)? };
        let partitions = 0..plan.output_partitioning().partition_count();
        partitions
            .map(|partition| Ok(plan.execute(partition, Arc::clone(&self.context))?.boxed()))
            .collect()
    }

    /// Gives each partition's counter, with the memory that it has reserved.
    pub async fn make<C: Counter>(
        &self,
        counter: impl Fn() -> C,
    ) -> Result<(Vec<C>, Vec<MemoryReservation>)> {
        let count = |(partition, mut batches): (usize, Batches)| {
            let (mut counter, mut position, memory) =
                (counter(), Position::new(&self.rule, partition), self.reservation());
            spawned(async move {
                while let Some(batch) = batches.try_next().await? {
                    counter.count(&Keys::read(batch, &mut position)?)?;
                    memory.try_resize(counter.bytes())?;
                }
                Ok((counter, memory))
            })
        };
        let tasks: Vec<_> = self.streams()?.into_iter().enumerate().map(count).collect();
        self.made.add(1);
        Ok(try_join_all(tasks).await?.into_iter().unzip())
    }
}
