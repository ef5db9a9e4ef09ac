//! Rows that are drawn once and kept, for a query that reads them more than once.

use std::fmt;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::physical_plan::execute_stream;
use datafusion::physical_plan::metrics::SpillMetrics;
use futures::StreamExt;
use tokio::sync::OnceCell;

use super::fetch::{Fetch, READ_WHOLE};
use super::node::{Facts, Node, Once, Operator, Partition, Plan};
use super::sample::SampleTop;
use super::spool::Spool;
use crate::table::Batches;

/// The plan and the rows that all the reads of one sample share.
#[derive(Default)]
pub struct SharedRows {
    plan: OnceCell<Plan>,
    rows: Once<Spool>,
}

impl fmt::Debug for SharedRows {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("SharedRows").finish_non_exhaustive()
    }
}

impl SharedRows {
    /// A read of these `columns`. Only the first read's `plan` is awaited.
    pub async fn scan(
        self: &Arc<Self>,
        plan: impl Future<Output = Result<Plan>>,
        columns: Vec<usize>,
    ) -> Result<Plan> {
        let plan = Arc::clone(self.plan.get_or_try_init(|| plan).await?);
        let schema = Arc::new(plan.schema().project(&columns)?);
        Ok(Node::plan(SharedRead { shared: Arc::clone(self), plan, columns }, vec![], schema))
    }
}

#[derive(Clone)]
struct SharedRead {
    shared: Arc<SharedRows>,
    /// Optimized already, and so not an input.
    plan: Plan,
    columns: Vec<usize>,
}

impl Operator for SharedRead {
    type State = ();
    const NAME: &'static str = "SharedSampleExec";
    const IS_BLOCKING: bool = true;

    fn facts(&self, _: &()) -> Facts {
        let mut facts = vec![];
        _ = self.plan.apply(|node| {
            if let Some(top) = node.downcast_ref::<Node<SampleTop>>().filter(|_| facts.is_empty()) {
                facts = top.operator.facts(&());
            } else if let Some(fetch) = node.downcast_ref::<Node<Fetch>>() {
                let own = fetch.operator.facts(&fetch.state).into_iter();
                facts.extend(own.filter(|(name, _)| *name == READ_WHOLE));
            }
            Ok(TreeNodeRecursion::Continue)
        });
        facts
    }

    async fn run(Partition { node, context, .. }: Partition<Self>) -> Result<Batches> {
        let (Self { shared, plan, columns }, metrics) = (node.operator, node.metrics);
        let keep = async move {
            let rows = execute_stream(Arc::clone(&plan), Arc::clone(&context))?;
            let spool = Spool::fill(rows, &context, SpillMetrics::new(&metrics, 0), 1).await?;
            // `EXPLAIN ANALYZE` cannot see the plan, so the read that ran it reports its bytes.
            plan.apply(|node| {
                let own = node.metrics().unwrap_or_default();
                let bytes = own.iter().filter(|metric| metric.value().name() == "bytes_scanned");
                bytes.for_each(|metric| metrics.register(Arc::clone(metric)));
                Ok(TreeNodeRecursion::Continue)
            })?;
            Ok(spool)
        };
        let batches = shared.rows.get(keep).await?.read()?;
        Ok(batches.map(move |batch| Ok(batch?.project(&columns)?)).boxed())
    }
}
