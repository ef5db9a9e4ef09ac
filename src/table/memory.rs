//! Tables in memory and generators such as `range`, whose rows are numbered through their
//! partitions.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::memory::LazyMemoryExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use futures::StreamExt;

use super::read_task::TableReader;
use super::{Batches, Block, Format, Fragment, Slice, Table, data_source};

pub(super) fn open(scan: Arc<dyn ExecutionPlan>) -> Option<Table> {
    let blocks = match data_source::<MemorySourceConfig>(&scan) {
        Some(memory) if scan.fetch().is_none() => {
            let rows =
                |batches: &[RecordBatch]| batches.iter().map(|all| all.num_rows() as u64).sum();
            let partitions = memory.partitions().iter().enumerate();
            Block::in_sequence(partitions.map(|(fragment, batches)| (fragment, 0, rows(batches))))
        }
        _ if scan.is::<LazyMemoryExec>() && !scan.boundedness().is_unbounded() => {
            (0..scan.output_partitioning().partition_count()).map(Block::unmeasured).collect()
        }
        _ if scan.is::<EmptyExec>() => vec![],
        _ => return None,
    };
    Some(Table::new(Memory, scan, blocks))
}

/// Partitions that the table's own scan reads from start to end.
#[derive(Debug)]
pub struct Memory;

#[async_trait]
impl Format for Memory {
    async fn open(&self, reader: &TableReader, _: usize) -> Result<Arc<dyn Fragment>> {
        Ok(Arc::new(MemoryFragment(
            Arc::clone(&reader.table.scan),
            Arc::clone(&reader.shared.context),
        )))
    }
}

struct MemoryFragment(Arc<dyn ExecutionPlan>, Arc<TaskContext>);

impl Fragment for MemoryFragment {
    fn read_slices(&self, columns: &[usize], slices: &[Slice]) -> Result<Batches> {
        // A generator is used up by being read.
        let (scan, columns) = (Arc::clone(&self.0).reset_state()?, columns.to_vec());
        let batches = scan.execute(slices[0].block.fragment, Arc::clone(&self.1))?;
        Ok(batches.map(move |batch| Ok(batch?.project(&columns)?)).boxed())
    }
}
