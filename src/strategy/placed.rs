//! A source whose rows have places, less the blocks that its filters rule out.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, new_null_array};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Float64Type};
use datafusion::common::{DFSchema, DFSchemaRef, Result};
use datafusion::datasource::listing::ListingTable;
use datafusion::datasource::provider_as_source;
use datafusion::execution::SessionState;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{
    Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, TableProviderFilterPushDown,
};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::physical_expr::conjunction_opt;
use datafusion::physical_plan::ExecutionPlan;

use super::chain::{Chain, is_row_function};
use super::origin::Origin;
use super::placed_table::{PLACE, PlacedTable};
use crate::columns::layout::decoded_type;
use crate::options::pushdown_is_on;
use crate::parquet::footers::{number_ranges, proves_no_nulls};
use crate::scan::blocks::{Block, Columns, RowExpr};
use crate::scan::plan::Pick;

/// Whether another query must find each row at the same place.
#[derive(Clone, Copy, PartialEq)]
pub enum Numbering {
    /// Every file counts, so every footer is read.
    Stable,
    /// Only the partitions that the filters leave are listed.
    Any,
}

/// Expressions here are over the table's own columns, as [`Chain::lower`] gives them.
pub struct Placed<'a> {
    pub chain: Chain<'a>,
    pub origin: Origin,
    /// The source's filters that rows may still fail, innermost first.
    pub filters: Vec<Expr>,
    state: &'a SessionState,
    schema: DFSchemaRef,
}

impl<'a> Placed<'a> {
    /// `afterwards` are filters over `source` whose failing rows no one needs.
    pub async fn of(
        state: &'a SessionState,
        source: &'a LogicalPlan,
        numbering: Numbering,
        afterwards: &[Expr],
    ) -> Result<Option<Self>> {
        let Some(chain) = Chain::of(source) else { return Ok(None) };
        let schema = Arc::new(DFSchema::try_from(chain.table.schema())?);
        let mut filters = chain.filters()?;
        let own = filters.len();
        for filter in afterwards {
            filters.extend(split_conjunction_owned(chain.lower(filter.clone())?));
        }
        let skips = pushdown_is_on(state.config_options());
        let lists_fewer = skips && numbering == Numbering::Any && chain.table.is::<ListingTable>();
        let is_exact = |filter: &Expr| {
            let support = chain.table.supports_filters_pushdown(&[filter]);
            lists_fewer
                && is_row_function(filter)
                && support.is_ok_and(|support| support == [TableProviderFilterPushDown::Exact])
        };
        let by_listing = filters
            .iter()
            .filter(|filter| is_exact(filter))
            .map(|filter| simplified(state, &schema, filter.clone()));
        let by_listing = by_listing.collect::<Result<Vec<_>>>()?;
        let Some(origin) = Origin::of(state, chain.table.as_ref(), &by_listing).await? else {
            return Ok(None);
        };
        let pruning: Vec<_> = filters.iter().filter(|filter| !is_exact(filter)).cloned().collect();
        filters.truncate(own);
        filters.retain(|filter| !is_exact(filter));

        let mut placed = Self { chain, origin, filters, state, schema };
        let pruning = pruning.into_iter().filter_map(|filter| placed.simplified(filter));
        let pruning = pruning.flat_map(split_conjunction_owned);
        if let Some(filter) =
            conjunction_opt(pruning.filter_map(|filter| placed.physical(&filter))).filter(|_| skips)
        {
            placed.origin.prune(filter);
        }
        Ok(Some(placed))
    }

    fn simplified(&self, expr: Expr) -> Option<Expr> {
        is_row_function(&expr).then(|| simplified(self.state, &self.schema, expr).ok())?
    }

    /// `None` if a scan cannot evaluate it by itself, with the result that the plan would get.
    pub fn physical(&self, expr: &Expr) -> Option<RowExpr> {
        self.state.create_physical_expr(self.simplified(expr.clone())?, &self.schema).ok()
    }

    pub fn all_physical<'e>(
        &self,
        exprs: impl IntoIterator<Item = &'e Expr>,
    ) -> Option<Vec<RowExpr>> {
        exprs.into_iter().map(|expr| self.physical(expr)).collect()
    }

    /// Whether Parquet pages can be skipped.
    pub fn skips(&self) -> bool {
        self.origin.is_parquet() && pushdown_is_on(self.state.config_options())
    }

    /// The columns that these expressions need.
    pub fn columns<'e>(&self, exprs: impl IntoIterator<Item = &'e Expr>) -> Columns {
        let columns = exprs.into_iter().flat_map(Expr::column_refs);
        self.origin.columns(columns.filter_map(|column| self.schema.maybe_index_of_column(column)))
    }

    pub fn type_of(&self, expr: &Expr) -> Result<DataType> {
        expr.get_type(&*self.schema)
    }

    /// Whether the schema or the footer proves that `expr` is never NULL in a block.
    pub fn has_no_nulls(&self, block: &Block, expr: &Expr) -> bool {
        let stored = self.origin.footers.get(block.part).zip(block.row_group);
        matches!(expr.nullable(&*self.schema), Ok(false))
            || (expr.try_as_col().zip(stored)).is_some_and(|(column, (footer, group))| {
                proves_no_nulls(footer, group, &column.name)
            })
    }

    pub fn is_never_null(&self, expr: &Expr) -> bool {
        self.origin.stored.blocks.iter().all(|block| self.has_no_nulls(block, expr))
    }

    /// Each block's greatest weight. It is infinite unless statistics prove that no weight there is
    /// negative or infinite.
    pub fn heaviest(&self, weight: &Expr) -> Vec<f64> {
        // Casts between numbers keep their order.
        let (mut casts, mut inner) = (vec![DataType::Float64], weight);
        while let Expr::Cast(outer) = inner {
            casts.push(outer.field.data_type().clone());
            inner = &outer.expr;
        }
        casts.extend(self.type_of(inner).map(|own| decoded_type(&own).clone()));
        let column = inner.try_as_col().filter(|_| casts.iter().all(DataType::is_numeric));
        let as_weights = |numbers: ArrayRef| {
            let unknown = new_null_array(&DataType::Float64, numbers.len());
            let weights =
                casts.iter().rev().try_fold(numbers, |numbers, target| cast(&numbers, target));
            weights.unwrap_or(unknown).as_primitive::<Float64Type>().clone()
        };
        let mut heaviest = vec![];
        for blocks in self.origin.stored.blocks.chunk_by(|a, b| a.part == b.part) {
            let ranges = column.and_then(|column| {
                number_ranges(self.origin.footers.get(blocks[0].part)?, &column.name)
            });
            let ranges = ranges.map(|ranges| ranges.map(as_weights));
            let greatest = |block: &Block| {
                let (group, [least, greatest]) = (block.row_group?, ranges.as_ref()?);
                let is_known = least.is_valid(group) && greatest.is_valid(group);
                (is_known && (0.0..=greatest.value(group)).contains(&least.value(group)))
                    .then(|| greatest.value(group))
            };
            heaviest.extend(blocks.iter().map(|block| greatest(block).unwrap_or(f64::INFINITY)));
        }
        heaviest
    }

    /// Has the values of these expressions' columns checked against their stated ranges.
    pub fn rely_on_ranges_of<'e>(&mut self, exprs: impl IntoIterator<Item = &'e Expr>) {
        let columns = self.columns(exprs).indices;
        self.origin.stored.bounded.extend(columns);
    }

    /// The source over the picked rows, with the extra columns of a [`PlacedTable`].
    pub fn picking(&self, pick: Pick) -> Result<LogicalPlan> {
        self.chain.over(PlacedTable::new(
            self.chain.table.as_ref(),
            self.origin.clone(),
            pick,
            None,
        ))
    }

    /// Like [`Self::picking`], for a pick that needs the output of `winners`.
    pub fn fetching(&self, pick: Pick, winners: Arc<dyn ExecutionPlan>) -> Result<LogicalPlan> {
        self.chain.over(PlacedTable::new(
            self.chain.table.as_ref(),
            self.origin.clone(),
            pick,
            Some(winners),
        ))
    }

    /// The picked rows of these blocks that pass the filters, with the table's own columns.
    pub fn scan(&self, blocks: Vec<Block>, pick: Pick) -> Result<LogicalPlanBuilder> {
        let table = PlacedTable::new(
            self.chain.table.as_ref(),
            self.origin.with_blocks(blocks),
            pick,
            None,
        );
        let scan = LogicalPlanBuilder::scan("picked", provider_as_source(table), None)?;
        self.filters.iter().cloned().try_fold(scan, LogicalPlanBuilder::filter)
    }
}

fn simplified(state: &SessionState, schema: &DFSchemaRef, expr: Expr) -> Result<Expr> {
    let context = SimplifyContext::builder()
        .with_schema(Arc::clone(schema))
        .with_config_options(Arc::clone(state.config_options()))
        .with_query_execution_start_time(state.execution_props().query_execution_start_time);
    let simplifier = ExprSimplifier::new(context.build());
    simplifier.simplify(simplifier.coerce(expr, schema)?)
}

/// The column of places in a plan from [`Placed::picking`].
pub fn place_in(plan: &LogicalPlan) -> Result<Expr> {
    Ok(Expr::Column(plan.schema().qualified_field_with_unqualified_name(PLACE)?.into()))
}
