//! A scan that knows each row's place, and reads only the places that are picked.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock, Weak};

use datafusion::arrow::array::{ArrayRef, AsArray, Float64Array, RecordBatch, UInt64Array};
use datafusion::arrow::compute::{concat_batches, take};
use datafusion::arrow::datatypes::{DataType, Field, Float64Type, Schema, UInt64Type};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DataFusionError, Result, ScalarValue, internal_datafusion_err};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{BinaryExpr, Column, Literal};
use datafusion::physical_expr::{
    Distribution, EquivalenceProperties, PhysicalExpr, conjunction_opt,
};
use datafusion::physical_plan::coop::cooperative;
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType, SchedulingType};
use datafusion::physical_plan::metrics::{
    BaselineMetrics, Count, ExecutionPlanMetricsSet, MetricBuilder, MetricType, MetricsSet,
};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties,
    InputDistributionRequirements, Partitioning, PlanProperties,
};
use futures::future::{BoxFuture, Shared};
use futures::{FutureExt, StreamExt, TryFutureExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::blocks::{Block, RowExpr};
use super::dictionaries::Given;
use super::keys::{FoundKeys, Keys, Units};
use super::picker::{Picker, Picks, Places};
use super::plan::{Pick, PlacedScan, Source};
use super::rows::{PlacedRows, batch_of};
use super::sample_exec::show_facts;
use super::stretch::{AHEAD, Reader, Stretch, spawned};
use crate::parquet::files::Workers;
use crate::sampler::places::{Tosses, draw_places};

pub const SHARE: &str = "share";

/// What is left to read once the deciding is done, and how that went.
#[derive(Clone, Debug)]
struct Decision {
    blocks: Vec<Block>,
    picker: Picker,
    course: Option<&'static str>,
}

type Deciding = Shared<BoxFuture<'static, Result<Arc<Decision>, Arc<DataFusionError>>>>;

/// What the partitions of one scan have in common.
#[derive(Default)]
struct Common {
    decision: OnceLock<Deciding>,
    given: OnceLock<Arc<Given>>,
    found_keys: FoundKeys,
    shares_searched: AtomicUsize,
    metrics: ExecutionPlanMetricsSet,
    covered: Count,
    /// Weak, so that their buffers go when the reading ends.
    workers: Mutex<Weak<Workers>>,
}

/// Its input says what each partition reads: the places, or else the numbers of its shares.
///
/// The partition's own number would not do. Ballista gives a task some of the partitions of the
/// leaves that it knows, renumbered from 0, and would run any other leaf whole in every task.
pub struct PlacedScanExec {
    pub plan: Arc<PlacedScan>,
    input: Arc<dyn ExecutionPlan>,
    common: Arc<Common>,
    properties: Arc<PlanProperties>,
}

/// One partition for each share, holding its number.
pub fn share_numbers(shares: usize) -> Result<Arc<dyn ExecutionPlan>> {
    let schema = Arc::new(Schema::new(vec![Field::new(SHARE, DataType::UInt64, false)]));
    let partition = |share| {
        Ok(vec![batch_of(Arc::clone(&schema), vec![Arc::new(UInt64Array::from(vec![share]))], 1)?])
    };
    let partitions = (0..shares as u64).map(partition).collect::<Result<Vec<_>>>()?;
    Ok(MemorySourceConfig::try_new_exec(&partitions, schema, None)?)
}

impl PlacedScanExec {
    pub fn new(plan: Arc<PlacedScan>, input: Arc<dyn ExecutionPlan>) -> Arc<Self> {
        let properties = PlanProperties::new(
            EquivalenceProperties::new(Arc::clone(&plan.schema)),
            Partitioning::UnknownPartitioning(input.output_partitioning().partition_count()),
            EmissionType::Incremental,
            Boundedness::Bounded,
        );
        let properties = Arc::new(properties.with_scheduling_type(SchedulingType::Cooperative));
        Arc::new(Self { plan, input, common: Arc::default(), properties })
    }

    /// The rows that have been read or passed over. A search counts some more than once.
    #[cfg(feature = "cli")]
    pub fn rows_covered(&self) -> u64 {
        self.common.covered.value() as u64
    }
}

/// The work of one partition.
#[derive(Clone)]
struct Partition {
    plan: Arc<PlacedScan>,
    common: Arc<Common>,
    context: Arc<TaskContext>,
    number: usize,
}

impl Partition {
    fn counter(&self, name: &'static str) -> Count {
        MetricBuilder::new(&self.common.metrics)
            .with_type(MetricType::Summary)
            .counter(name, self.number)
    }

    fn reader(&self, pruning: Option<RowExpr>) -> Arc<Reader> {
        let PlacedScan { stored, pick, skips, .. } = &*self.plan;
        let with_page_index = *skips && (pruning.is_some() || !matches!(pick, Pick::All));
        let mut shared = self.common.workers.lock();
        let workers = shared.upgrade().unwrap_or_else(|| Workers::new(&self.context));
        *shared = Arc::downgrade(&workers);
        Reader::new(
            Arc::clone(stored),
            Arc::clone(&self.context),
            self.counter("bytes_scanned"),
            self.common.covered.clone(),
            workers,
            pruning,
            with_page_index,
        )
    }

    /// Deals stretches into shares, and gives those that are named. `None` names all.
    fn deal(&self, reader: &Arc<Reader>, blocks: &[Block], shares: Option<&[u64]>) -> Vec<Stretch> {
        let stretches = reader.stretches(blocks, &self.plan.read, self.plan.shares.len());
        let dealt = stretches.into_iter().zip(self.plan.shares.iter().cycle());
        dealt
            .filter(|(_, share)| shares.is_none_or(|shares| shares.contains(share)))
            .map(|(stretch, _)| stretch)
            .collect()
    }

    /// Decides which rows of these shares to read.
    async fn decide(self, shares: Option<Vec<u64>>) -> Result<Decision> {
        let (plan, reader) = (&self.plan, self.reader(self.plan.stored.pruning.clone()));
        let stretches = self.deal(&reader, &plan.stored.blocks, shares.as_deref());
        let blocks = stretches.iter().flat_map(|stretch| stretch.blocks.iter().copied()).collect();
        let mut decision = Decision { blocks, picker: Picker::All, course: None };
        match &plan.pick {
            Pick::Coin(coin) => decision.picker = Picker::Coin(Tosses::new(*coin)),
            Pick::Drawn { rows, size, with_replacement, seed } => {
                decision.picker =
                    Picker::Listed(draw_places(*rows, *size, *with_replacement, *seed).into());
            }
            Pick::Searched(search) => {
                let outcome = Arc::clone(search).run(reader, stretches, plan.read.clone()).await?;
                self.counter("rows_probed").add(outcome.probed_rows);
                self.counter("rows_scanned_to_decide").add(outcome.scanned_rows);
                decision.course = Some(outcome.course);
                decision.picker =
                    outcome.places.map_or(Picker::All, |places| Picker::Listed(places.into()));
            }
            Pick::Recent(recent) => {
                decision.blocks = Arc::clone(recent).run(reader, decision.blocks).await?
            }
            _ => {}
        }
        decision.blocks.retain(|block| !plan.skips || decision.picker.may_pick_from(block));
        Ok(decision)
    }

    async fn read_shares(self, shares: &[u64]) -> Result<Picks> {
        // On a cluster no task knows what another finds, so each gives the best of its own shares.
        if !self.plan.is_alone && matches!(self.plan.pick, Pick::Searched(_) | Pick::Recent(_)) {
            return Ok(self.read_decided(&self.clone().decide(Some(shares.into())).await?, None));
        }
        let decide =
            || self.clone().decide(None).map_ok(Arc::new).map_err(Arc::new).boxed().shared();
        let decision = self
            .common
            .decision
            .get_or_init(decide)
            .clone()
            .await
            .map_err(DataFusionError::Shared)?;
        Ok(self.read_decided(&decision, Some(shares)))
    }

    fn read_decided(
        &self,
        Decision { blocks, picker, .. }: &Decision,
        shares: Option<&[u64]>,
    ) -> Picks {
        let PlacedScan { stored, read, skips, pick, .. } = &*self.plan;
        let reader =
            self.reader(stored.pruning.clone().filter(|_| !matches!(picker, Picker::Listed(_))));
        let (stretches, read, skips) = (self.deal(&reader, blocks, shares), read.clone(), *skips);
        if let Pick::Distinct(draws) = pick {
            let given = Arc::clone(self.common.given.get_or_init(|| Arc::new(Given::new(draws))));
            return in_turn(reader, stretches, !stored.is_local, move |stretch| {
                Arc::clone(&given).read(stretch, read.clone())
            });
        }
        let (picker, looks_ahead) = (picker.clone(), skips && !matches!(picker, Picker::All));
        in_turn(reader, stretches, looks_ahead, move |stretch| {
            picker.clone().read(stretch, read.clone(), skips)
        })
    }

    fn read_listed(&self, input: &RecordBatch) -> Result<Picks> {
        let picker = Picker::Listed(Places::from_batch(input)?);
        let blocks = self
            .plan
            .stored
            .blocks
            .iter()
            .copied()
            .filter(|block| picker.may_pick_from(block))
            .collect();
        Ok(self.read_decided(&Decision { blocks, picker, course: None }, None))
    }

    fn find_keys(
        &self,
        reader: &Arc<Reader>,
        keys: &Arc<Keys>,
        shares: Option<&[u64]>,
        ruled_out: bool,
    ) -> Picks {
        let (stored, keys, read) = (&self.plan.stored, Arc::clone(keys), self.plan.read.clone());
        let stretches = self.deal(reader, &stored.blocks, shares);
        in_turn(Arc::clone(reader), stretches, !stored.is_local, move |stretch| {
            Arc::clone(&keys).read(stretch, read.clone(), ruled_out)
        })
    }

    /// Each row of the input names a key to find in a share.
    fn read_keyed(&self, units: &Arc<Units>, input: &RecordBatch) -> Result<Picks> {
        let mut rows_of_share = BTreeMap::<u64, Vec<u64>>::new();
        for (row, share) in (0..).zip(shares_of(input)) {
            rows_of_share.entry(*share).or_default().push(row);
        }
        let probability = input.columns()[1..]
            .iter()
            .find_map(|column| column.as_primitive_opt::<Float64Type>()?.values().first().copied());
        let read_share = |(share, rows): (u64, Vec<u64>)| {
            let keys = take(input.column(0), &UInt64Array::from(rows), None)?;
            let reader = self.reader(conjunction_opt(
                self.plan.stored.pruning.clone().into_iter().chain(Keys::filter(units, &keys)),
            ));
            let found = Arc::clone(&self.common.found_keys);
            let keys = Arc::new(Keys::new(Arc::clone(units), &keys, probability, found)?);
            let rows = self.find_keys(&reader, &keys, Some(&[share]), false);
            // The last share to end looks through all that was ruled out, if a footer has lost a key.
            let this = self.clone();
            let lost = async move {
                let searched = this.common.shares_searched.fetch_add(1, Ordering::AcqRel) + 1;
                let is_last = this.plan.is_alone && searched == this.plan.shares.len();
                let is_lost = is_last && !keys.are_all_found();
                stream::iter(is_lost.then(|| this.find_keys(&reader, &keys, None, true))).flatten()
            };
            Ok(rows.chain(lost.flatten_stream()))
        };
        Ok(stream::iter(rows_of_share.into_iter().map(read_share).collect::<Result<Vec<_>>>()?)
            .flatten()
            .boxed())
    }

    async fn read(self, input: SendableRecordBatchStream) -> Result<Picks> {
        let input = concat_batches(&input.schema(), &input.try_collect::<Vec<_>>().await?)?;
        match &self.plan.pick {
            Pick::Listed => self.read_listed(&input),
            Pick::Keyed(units) => self.read_keyed(units, &input),
            _ => self.read_shares(shares_of(&input)).await,
        }
    }
}

fn shares_of(input: &RecordBatch) -> &[u64] {
    input.column(input.num_columns() - 1).as_primitive::<UInt64Type>().values()
}

/// Reads one stretch after another, and then checks that their files have not changed. If it
/// `looks_ahead`, the first rows of the next few are read meanwhile.
fn in_turn(
    reader: Arc<Reader>,
    stretches: Vec<Stretch>,
    looks_ahead: bool,
    read: impl Fn(Stretch) -> Picks + Send + 'static,
) -> Picks {
    let picks = stream::iter(stretches).map(read);
    let picks = if looks_ahead {
        let begun = picks.map(|picks| spawned(picks.into_future().map(Ok))).buffered(AHEAD);
        begun.map_ok(|(first, rest)| stream::iter(first).chain(rest)).try_flatten().boxed()
    } else {
        picks.flatten().boxed()
    };
    let unchanged = async move { reader.check_unchanged().await.map(|()| stream::empty()) };
    picks.chain(unchanged.try_flatten_stream()).boxed()
}

/// The output's columns, in batches of at most `batch_rows`.
fn output(
    plan: &PlacedScan,
    rows: PlacedRows,
    probabilities: Option<ArrayRef>,
    batch_rows: usize,
) -> Result<Vec<RecordBatch>> {
    let column = |source: &Source| -> ArrayRef {
        match source {
            Source::Read(index) => Arc::clone(rows.batch.column(*index)),
            Source::Place => Arc::new(rows.places.clone()),
            Source::Probability => probabilities
                .clone()
                .unwrap_or_else(|| Arc::new(Float64Array::new_null(rows.len()))),
        }
    };
    let batch =
        batch_of(Arc::clone(&plan.schema), plan.output.iter().map(column).collect(), rows.len())?;
    Ok((0..rows.len())
        .step_by(batch_rows)
        .map(|start| batch.slice(start, batch_rows.min(rows.len() - start)))
        .collect())
}

impl fmt::Debug for PlacedScanExec {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.fmt_as(DisplayFormatType::Verbose, f)
    }
}

impl DisplayAs for PlacedScanExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let PlacedScan { pick, stored, schema, .. } = &*self.plan;
        let rows = match pick {
            Pick::All => "all".into(),
            Pick::Coin(coin) => {
                format!("each run of {} with chance {}", coin.block_rows, coin.chance)
            }
            Pick::Drawn { rows, size, .. } => format!("{size} drawn from {rows}"),
            Pick::Listed => "those of the input".into(),
            Pick::Searched(_) => "those that can win".into(),
            Pick::Recent(_) => "those that can be recent".into(),
            Pick::Keyed(_) => "those with the keys of the input".into(),
            Pick::Distinct(_) => "the values that can win".into(),
        };
        let columns: Vec<_> = schema.fields().iter().map(|field| field.name().as_str()).collect();
        let storage = stored.files().map_or("memory", |config| config.file_source.file_type());
        let mut facts = vec![
            ("rows", rows),
            ("format", storage.into()),
            ("blocks", stored.blocks.len().to_string()),
            ("projection", format!("[{}]", columns.join(", "))),
        ];
        facts.extend(stored.pruning.as_ref().map(|filter| ("pruning", filter.to_string())));
        let decision =
            self.common.decision.get().and_then(|deciding| deciding.peek()?.as_ref().ok());
        facts.extend(decision.and_then(|decision| Some(("found by", decision.course?.into()))));
        show_facts(self.name(), &facts, format, f)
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
            .stored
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
        number: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let (input, batch_rows) = (
            self.input.execute(number, Arc::clone(&context))?,
            context.session_config().batch_size(),
        );
        let (plan, metrics) =
            (Arc::clone(&self.plan), BaselineMetrics::new(&self.common.metrics, number));
        let partition = Partition {
            plan: Arc::clone(&plan),
            common: Arc::clone(&self.common),
            context,
            number,
        };
        let batches = partition.read(input).try_flatten_stream().map(move |picks| {
            let (rows, probabilities) = picks?;
            metrics.record_output(rows.len());
            Result::<_>::Ok(stream::iter(output(&plan, rows, probabilities, batch_rows)?).map(Ok))
        });
        Ok(Box::pin(cooperative(RecordBatchStreamAdapter::new(
            self.schema(),
            batches.try_flatten().boxed(),
        ))))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.common.metrics.clone_inner())
    }
}
