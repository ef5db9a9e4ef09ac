//! Lets an aggregate that is alone over a Parquet scan read only what it needs.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::tree_node::Transformed;
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::datasource::file_format::parquet::ParquetFormat;
use datafusion::datasource::listing::ListingTable;
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{
    Aggregate as AggregateNode, Expr, LogicalPlan, LogicalPlanBuilder, SubqueryAlias, TableScan,
};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};
use datafusion::parquet::file::metadata::RowGroupMetaData;
use datafusion::physical_plan::ExecutionPlan;

use super::chain::Chain;
use super::footers::{latest_time, proves_no_nulls, stores_ticks_of};
use super::origin::{Block, Origin};
use super::placed_scan::{Pick, PlacedTable};
use super::pushdown_is_on;
use super::sample_exec::{SampleExec, Summary};
use super::table::{Request, SampledTable};
use crate::functions::arguments::{Argument, Parameter};
use crate::functions::{Aggregate, Function, calls, sample};
use crate::sampler::prune::window_start;
use crate::sampler::random::entropy;
use crate::sketch::spec::{Kind, Output};

/// A larger share of the rows touches every page, and then skipping gains nothing.
const ROWS_PER_DRAW_FOR_SKIPPING: u64 = 256;

/// What an aggregate needs of its table. The strings name the table's columns.
#[derive(Clone, Debug, PartialEq)]
pub enum Need {
    /// A uniform sample of a uniform sample is one, so `size` rows with no NULL will do.
    Uniform { value: String, size: usize, seed: u64 },
    /// The rows within `ticks` of the latest whose `value` is not NULL.
    Recent { value: String, time: String, row_id: Option<String>, ticks: i128 },
}

impl Need {
    fn of(call: &AggregateFunction, table: &SchemaRef) -> Option<Self> {
        let column = |expr: &Expr| expr.try_as_col().map(|column| column.name.clone());
        let Function::Sample(kind, output) = Aggregate::of(&call.func)?.function else {
            return None;
        };
        if call.params.filter.is_some() {
            return None;
        }
        match (kind, output, calls::unmarked(&call.params.args)) {
            (Kind::Uniform, Output::Values, [value, size]) => {
                let size = usize::try_from(Argument::from_logical(size).ok()?.integer()?).ok()?;
                Some(Self::Uniform { value: column(value)?, size: size.max(1), seed: entropy() })
            }
            (Kind::Window | Kind::DistinctWindow, _, arguments @ [value, time, width, ..]) => {
                let time = column(time)?;
                let width = Parameter {
                    function: "",
                    name: "width",
                    argument: &Argument::from_logical(width).ok()?,
                };
                let ticks = sample::window(width, table.field_with_name(&time).ok()?.data_type())
                    .ok()?
                    .ticks();
                let row_id =
                    match kind.position_of("row_id").and_then(|position| arguments.get(position)) {
                        Some(row_id) => Some(column(row_id)?),
                        None => None,
                    };
                Some(Self::Recent { value: column(value)?, time, row_id, ticks })
            }
            _ => None,
        }
    }

    /// Drops the blocks that are not needed, and says what to pick from the rest. `None` if the
    /// footers prove too little.
    fn narrow(&self, origin: &mut Origin, table: &SchemaRef) -> Option<Pick> {
        let footers = origin.footers.clone();
        let group = |block: &Block| -> Option<&RowGroupMetaData> {
            footers.get(block.part)?.row_groups().get(block.row_group?)
        };
        let has_no_nulls = |block: &Block, column: &str| {
            group(block).is_some_and(|group| proves_no_nulls(group, column))
        };
        match self {
            &Self::Uniform { ref value, size, seed } => {
                let rows = origin
                    .rows()
                    .filter(|rows| size as u64 * ROWS_PER_DRAW_FOR_SKIPPING <= *rows)?;
                let is_full = origin.blocks.iter().all(|block| has_no_nulls(block, value));
                is_full.then_some(Pick::Drawn { rows, size, with_replacement: false, seed })
            }
            Self::Recent { value, time, row_id, ticks } => {
                let time_type = table.field_with_name(time).ok()?.data_type();
                let comparable: Vec<bool> =
                    footers.iter().map(|footer| stores_ticks_of(footer, time, time_type)).collect();
                let latest = |block: &Block| {
                    latest_time(group(block).filter(|_| comparable[block.part])?, time)
                };
                // A row with a NULL value is skipped, so its time does not end the window.
                let proven_latest = origin
                    .blocks
                    .iter()
                    .filter(|block| has_no_nulls(block, value))
                    .filter_map(latest)
                    .max()?;
                let start = window_start(proven_latest, *ticks);
                // A NULL row_id fails the query, however old its row is.
                let is_needless = |block: &Block| {
                    latest(block).is_some_and(|latest| latest < start)
                        && row_id.iter().all(|id| has_no_nulls(block, id))
                };
                let before = origin.blocks.len();
                origin.blocks.retain(|block| !is_needless(block));
                (origin.blocks.len() < before).then_some(Pick::All)
            }
        }
    }

    pub async fn plan(
        &self,
        session: &dyn Session,
        source: &LogicalPlan,
        columns: &Vec<usize>,
        schema: SchemaRef,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let table = Chain::of(source)
            .ok_or_else(|| internal_datafusion_err!("an aggregate's input is not a table scan"))?
            .table;
        if let Some(mut origin) = Origin::of(session, table.as_ref()).await?
            && let Some(pick) = self.narrow(&mut origin, &table.schema())
        {
            let (sample, path) = match self {
                Self::Uniform { size, .. } => {
                    (format!("{size} rows"), "only the drawn Parquet pages")
                }
                Self::Recent { time, .. } => {
                    (format!("window on {time}"), "only the recent Parquet row groups")
                }
            };
            let scan = PlacedTable::new(table.as_ref(), &origin, pick, None)
                .scan(session, Some(columns), &[], None)
                .await?;
            return Ok(SampleExec::new(
                scan,
                schema,
                Summary { sample, path: path.into(), expected_rows: None, coin: None },
            ));
        }
        table.scan(session, Some(columns), &[], None).await
    }
}

/// `input` with its scan narrowed to what `call` needs, if it is a bare Parquet scan.
fn narrowed(input: &LogicalPlan, call: &AggregateFunction) -> Option<LogicalPlan> {
    let scan = match input {
        LogicalPlan::SubqueryAlias(alias) => {
            let input = Arc::new(narrowed(&alias.input, call)?);
            return SubqueryAlias::try_new(input, alias.alias.clone())
                .ok()
                .map(LogicalPlan::SubqueryAlias);
        }
        LogicalPlan::TableScan(scan) if scan.filters.is_empty() && scan.fetch.is_none() => scan,
        _ => return None,
    };
    let table = source_as_provider(&scan.source).ok()?;
    table.downcast_ref::<ListingTable>()?.options().format.downcast_ref::<ParquetFormat>()?;
    let need = Need::of(call, &table.schema())?;
    let whole = LogicalPlanBuilder::scan(scan.table_name.clone(), Arc::clone(&scan.source), None)
        .ok()?
        .build()
        .ok()?;
    let source =
        provider_as_source(Arc::new(SampledTable::new(whole, Request::InputOf(need)).ok()?));
    Some(LogicalPlan::TableScan(TableScan { source, ..scan.clone() }))
}

#[derive(Debug)]
pub struct NarrowAggregateInput;

impl OptimizerRule for NarrowAggregateInput {
    fn name(&self) -> &str {
        "narrow_sampling_aggregate_input"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::BottomUp)
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        // PREPARE optimizes with no start time, and a seed drawn then would serve every run.
        let is_running = config.query_execution_start_time().is_some();
        if let LogicalPlan::Aggregate(AggregateNode {
            input, group_expr, aggr_expr, schema, ..
        }) = &plan
            && is_running
            && pushdown_is_on(&config.options())
            && let ([], [only]) = (&group_expr[..], &aggr_expr[..])
            && let Expr::AggregateFunction(call) = only.clone().unalias_nested().data
            && let Some(input) = narrowed(input, &call)
        {
            let node = AggregateNode::try_new_with_schema(
                Arc::new(input),
                vec![],
                aggr_expr.clone(),
                Arc::clone(schema),
            )?;
            return Ok(Transformed::yes(LogicalPlan::Aggregate(node)));
        }
        Ok(Transformed::no(plan))
    }
}
