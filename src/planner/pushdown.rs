//! Lets an aggregate that is alone over a Parquet scan read only what it needs.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::common::tree_node::Transformed;
use datafusion::datasource::file_format::parquet::ParquetFormat;
use datafusion::datasource::listing::ListingTable;
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{
    Aggregate as AggregateNode, Expr, LogicalPlan, LogicalPlanBuilder, SubqueryAlias, TableScan,
};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use super::need::Need;
use super::pushdown_is_on;
use super::table::{Reads, Request, SampledTable};
use crate::functions::arguments::{Argument, Parameter};
use crate::functions::mark::unmarked;
use crate::functions::{Aggregate, Function, sample};
use crate::sampler::random::entropy;
use crate::sketch::spec::{Kind, Output};

/// The table's columns that an aggregate reads, and what it does with them.
fn need_of(call: &AggregateFunction, table: &SchemaRef) -> Option<Need> {
    let column = |expr: &Expr| expr.try_as_col().map(|column| column.name.clone());
    let Function::Sample(kind, output) = Aggregate::of(&call.func)?.function else { return None };
    let arguments = unmarked(&call.params.args);
    let argument = |name| arguments.get(kind.position_of(name)?);
    let row_id = match argument("row_id") {
        Some(row_id) => Some(column(row_id)?),
        None => None,
    };
    let size = usize::try_from(Argument::from_logical(argument("size")?).ok()?.integer()?).ok()?;
    let is_fresh_and_uniform = matches!(kind, Kind::Uniform | Kind::Window)
        && output == Output::Values
        && row_id.is_none();
    let mut window = None;
    if let Some((time, width)) = argument("time").zip(argument("width")) {
        let time = column(time)?;
        let width = Parameter {
            function: "",
            name: "width",
            argument: &Argument::from_logical(width).ok()?,
        };
        let ticks =
            sample::window(width, table.field_with_name(&time).ok()?.data_type()).ok()?.ticks();
        window = Some((time, ticks));
    }
    let need = Need {
        value: column(&arguments[0])?,
        row_id,
        window,
        any_rows: is_fresh_and_uniform.then_some(size.max(1)),
        seed: entropy(),
    };
    (call.params.filter.is_none() && (need.window.is_some() || need.any_rows.is_some()))
        .then_some(need)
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
    let need = need_of(call, &table.schema())?;
    let whole = LogicalPlanBuilder::scan(scan.table_name.clone(), Arc::clone(&scan.source), None)
        .ok()?
        .build()
        .ok()?;
    let source = provider_as_source(Arc::new(
        SampledTable::new(whole, Request::InputOf(need), Reads::Once).ok()?,
    ));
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
