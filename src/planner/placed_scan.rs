//! A scan that knows each row's place, and reads only the places that are picked.

use std::fmt;
use std::sync::{Arc, OnceLock};

use async_trait::async_trait;
use datafusion::arrow::array::{AsArray, RecordBatch, UInt64Array};
use datafusion::arrow::compute::concat_batches;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef, UInt64Type};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, ScalarValue, internal_datafusion_err};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::datasource::physical_plan::FileScanConfigBuilder;
use datafusion::datasource::source::DataSourceExec;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{Expr, Operator, TableType};
use datafusion::physical_expr::expressions::{BinaryExpr, Column, Literal};
use datafusion::physical_expr::{Distribution, EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::metrics::{BaselineMetrics, ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties,
    InputDistributionRequirements, Partitioning, PlanProperties,
};
use futures::TryStreamExt;

use super::origin::{Block, Origin, file_config};
use super::picker::{Picker, Places};
use super::pushdown_is_on;
use super::read_block::BlockReader;
use crate::sampler::places::{Coin, Tosses, draw_places};

pub const PLACE: &str = "__sample_place";
pub const PROBABILITY: &str = "__sample_probability";
pub const EXTRA_COLUMNS: [&str; 2] = [PLACE, PROBABILITY];

#[derive(Clone, Debug)]
pub enum Pick {
    All,
    Coin(Coin),
    /// A uniform sample of the places below `rows`.
    Drawn {
        rows: u64,
        size: usize,
        with_replacement: bool,
        seed: u64,
    },
    /// The places that the input gives, in any order and any partition.
    Listed,
}

/// Where an output column comes from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Source {
    /// A column of the underlying scan.
    Stored(usize),
    Place,
    Probability,
}

#[derive(Clone, Debug)]
pub struct PlacedScan {
    /// Never a child, so that no rule splits, reorders or filters it.
    pub scan: Arc<dyn ExecutionPlan>,
    pub blocks: Vec<Block>,
    pub pick: Pick,
    pub columns: Vec<Source>,
    pub schema: SchemaRef,
    /// How many shares the blocks are dealt into, unless the input lists the places.
    pub shares: usize,
    /// If not, every block is read whole and the picked rows are taken from it.
    pub skips: bool,
}

/// Its input says what each partition reads: the places, or else the numbers of its shares.
///
/// The partition's own number would not do. Ballista gives a task some of the partitions of the
/// leaves that it knows, renumbered from 0, and would run any other leaf whole in every task.
#[derive(Debug)]
pub struct PlacedScanExec {
    pub plan: Arc<PlacedScan>,
    input: Arc<dyn ExecutionPlan>,
    drawn: Arc<OnceLock<Places>>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
    /// The file readers' metrics.
    reads: ExecutionPlanMetricsSet,
}

/// One partition for each share, holding its number.
fn share_numbers(shares: usize) -> Result<Arc<dyn ExecutionPlan>> {
    let schema = Arc::new(Schema::new(vec![Field::new("share", DataType::UInt64, false)]));
    let partition = |share| {
        Ok(vec![RecordBatch::try_new(
            Arc::clone(&schema),
            vec![Arc::new(UInt64Array::from(vec![share]))],
        )?])
    };
    let partitions = (0..shares as u64).map(partition).collect::<Result<Vec<_>>>()?;
    Ok(MemorySourceConfig::try_new_exec(&partitions, schema, None)?)
}

impl PlacedScanExec {
    pub fn new(plan: Arc<PlacedScan>, input: Arc<dyn ExecutionPlan>) -> Arc<Self> {
        let properties = Arc::new(PlanProperties::new(
            EquivalenceProperties::new(Arc::clone(&plan.schema)),
            Partitioning::UnknownPartitioning(input.output_partitioning().partition_count()),
            EmissionType::Incremental,
            Boundedness::Bounded,
        ));
        Arc::new(Self {
            plan,
            input,
            drawn: Arc::default(),
            properties,
            metrics: ExecutionPlanMetricsSet::new(),
            reads: ExecutionPlanMetricsSet::new(),
        })
    }
}

impl DisplayAs for PlacedScanExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let PlacedScan { pick, blocks, schema, scan, .. } = &*self.plan;
        let rows = match pick {
            Pick::All => "all".into(),
            Pick::Coin(coin) => {
                format!("each run of {} with chance {}", coin.block_rows, coin.chance)
            }
            Pick::Drawn { rows, size, .. } => format!("{size} drawn from {rows}"),
            Pick::Listed => "those of the input".into(),
        };
        let columns: Vec<_> = schema.fields().iter().map(|field| field.name().as_str()).collect();
        let storage = file_config(scan).map_or("memory", |config| config.file_source.file_type());
        let facts = [
            ("rows", rows),
            ("format", storage.into()),
            ("blocks", blocks.len().to_string()),
            ("projection", format!("[{}]", columns.join(", "))),
        ];
        super::sample_exec::show_facts(self.name(), &facts, format, f)
    }
}

impl ExecutionPlan for PlacedScanExec {
    fn name(&self) -> &str {
        "PlacedScanExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.input]
    }

    /// Any distribution is correct. This one sends most blocks' places to a single partition.
    fn input_distribution_requirements(&self) -> InputDistributionRequirements {
        let Pick::Listed = self.plan.pick else {
            return InputDistributionRequirements::new(vec![Distribution::UnspecifiedDistribution]);
        };
        let span = self
            .plan
            .blocks
            .iter()
            .filter_map(|block| block.rows)
            .max()
            .unwrap_or(1)
            .saturating_mul(4);
        let place = Arc::new(Column::new(self.input.schema().field(0).name(), 0));
        let span = Arc::new(Literal::new(ScalarValue::UInt64(Some(span))));
        let stretch = Arc::new(BinaryExpr::new(place, Operator::Divide, span));
        InputDistributionRequirements::new(vec![Distribution::KeyPartitioned(vec![stretch])])
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![matches!(self.plan.pick, Pick::Listed)]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(
        self: Arc<Self>,
        mut children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let input = children
            .pop()
            .ok_or_else(|| internal_datafusion_err!("a placed scan has one input"))?;
        Ok(Self::new(Arc::clone(&self.plan), input))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let (plan, drawn, reads) =
            (Arc::clone(&self.plan), Arc::clone(&self.drawn), self.reads.clone());
        let input = self.input.execute(partition, Arc::clone(&context))?;
        let batches = futures::stream::once(async move {
            let input = concat_batches(&input.schema(), &input.try_collect::<Vec<_>>().await?)?;
            let mut shares = input.column(0).as_primitive::<UInt64Type>().values().clone();
            let picker = match plan.pick {
                Pick::All => Picker::All,
                Pick::Coin(coin) => Picker::Coin(Tosses::new(coin)),
                Pick::Drawn { rows, size, with_replacement, seed } => Picker::Listed(
                    drawn
                        .get_or_init(|| draw_places(rows, size, with_replacement, seed).into())
                        .clone(),
                ),
                Pick::Listed => {
                    shares = (0..plan.shares as u64).collect();
                    Picker::Listed(Places::from_batch(&input)?)
                }
            };
            Result::<_>::Ok(BlockReader::new(plan, context, reads).read_shares(picker, &shares))
        });
        let metrics = BaselineMetrics::new(&self.metrics, partition);
        let batches =
            batches.try_flatten().inspect_ok(move |batch| metrics.record_output(batch.num_rows()));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        let mut metrics = self.metrics.clone_inner();
        let inner = self.reads.clone_inner();
        inner
            .iter()
            .filter(|metric| metric.value().name() == "bytes_scanned")
            .for_each(|bytes| metrics.push(Arc::clone(bytes)));
        Some(metrics)
    }
}

/// A table's picked rows, with [`EXTRA_COLUMNS`] after its own. It lives only while a sample is planned.
#[derive(Debug)]
pub struct PlacedTable {
    origin: Origin,
    pick: Pick,
    /// The plan that gives the places of [`Pick::Listed`].
    places: Option<Arc<dyn ExecutionPlan>>,
    schema: SchemaRef,
}

impl PlacedTable {
    pub fn new(
        table: &dyn TableProvider,
        origin: &Origin,
        pick: Pick,
        places: Option<Arc<dyn ExecutionPlan>>,
    ) -> Arc<Self> {
        let extras = [
            Field::new(PLACE, DataType::UInt64, false),
            Field::new(PROBABILITY, DataType::Float64, true),
        ];
        let own = table.schema();
        let fields: Vec<_> = own.fields().iter().cloned().chain(extras.map(Arc::new)).collect();
        let schema = Arc::new(Schema::new_with_metadata(fields, own.metadata().clone()));
        Arc::new(Self { origin: origin.clone(), pick, places, schema })
    }
}

#[async_trait]
impl TableProvider for PlacedTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let own = self.schema.fields().len() - EXTRA_COLUMNS.len();
        let wanted =
            projection.cloned().unwrap_or_else(|| (0..self.schema.fields().len()).collect());
        let mut stored: Vec<usize> = (0..own).collect();
        let mut scan = Arc::clone(&self.origin.scan);
        if let Some(config) = file_config(&self.origin.scan) {
            stored.retain(|column| wanted.contains(column));
            let projected = FileScanConfigBuilder::from(config.clone())
                .with_projection_indices(Some(stored.clone()))?;
            scan = DataSourceExec::from_data_source(projected.build());
        }
        let source = |column: &usize| match stored.binary_search(column) {
            Ok(index) => Source::Stored(index),
            Err(_) if *column == own => Source::Place,
            Err(_) => Source::Probability,
        };
        let plan = PlacedScan {
            scan,
            blocks: self.origin.blocks.clone(),
            pick: self.pick.clone(),
            columns: wanted.iter().map(source).collect(),
            schema: Arc::new(self.schema.project(&wanted)?),
            shares: session.config().target_partitions().min(self.origin.blocks.len()).max(1),
            skips: pushdown_is_on(session.config_options()),
        };
        let input = self.places.clone().map_or_else(|| share_numbers(plan.shares), Ok)?;
        Ok(PlacedScanExec::new(Arc::new(plan), input))
    }
}
