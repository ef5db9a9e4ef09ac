//! A source whose rows have numbers, less the blocks that its filters rule out.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, new_null_array};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Float64Type};
use datafusion::common::{DFSchema, DFSchemaRef, Result};
use datafusion::datasource::provider_as_source;
use datafusion::execution::SessionState;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::physical_expr::conjunction_opt;

use super::chain::{Chain, is_columns, is_row_function};
use super::chosen_rows::ChosenRows;
use super::provider;
use crate::choose::Chooser;
use crate::columns::layout::decoded_type;
use crate::operators::node::Plan;
use crate::options::pushdown_is_on;
use crate::table::{Block, Columns, RowExpr, Table};

/// Whether another query must give each row the same number.
#[derive(Clone, Copy, PartialEq)]
pub enum Numbering {
    /// Every file counts, so every file's length is read.
    Stable,
    /// Only the files that the provider keeps for the filters count.
    Any,
}

/// A [`Chain`] with its open [`Table`].
///
/// Its methods take expressions over the table's own columns, as [`Chain::lower`] gives them.
pub struct NumberedSource<'a> {
    pub chain: Chain<'a>,
    pub table: Table,
    /// The source's filters that rows may still fail, innermost first.
    pub filters: Vec<Expr>,
    state: &'a SessionState,
    schema: DFSchemaRef,
}

impl<'a> NumberedSource<'a> {
    /// `afterwards` are filters over `source` whose failing rows no one needs.
    pub async fn of(
        state: &'a SessionState,
        source: &'a LogicalPlan,
        numbering: Numbering,
        afterwards: &[Expr],
    ) -> Result<Option<Self>> {
        let Some(chain) = Chain::of(source) else { return Ok(None) };
        let schema = Arc::new(DFSchema::try_from(chain.provider.schema())?);
        let mut filters = chain.filters()?;
        let mut all = filters.clone();
        for filter in afterwards {
            all.extend(split_conjunction_owned(chain.lower(filter.clone())?));
        }
        let skips = pushdown_is_on(state.config_options());
        let offered = all.iter().filter(|filter| skips && is_row_function(filter));
        let offered =
            offered.filter_map(|own| Some((own, simplified(state, &schema, own.clone()).ok()?)));
        let (written, offered): (Vec<_>, Vec<_>) = offered.unzip();
        let Some((table, is_applied)) =
            provider::open(state, &*chain.provider, &offered, numbering).await?
        else {
            return Ok(None);
        };
        let applied = written.into_iter().zip(is_applied).filter(|(_, is_applied)| *is_applied);
        let applied: Vec<_> = applied.map(|(filter, _)| filter.clone()).collect();
        filters.retain(|filter| !applied.contains(filter));
        let pruning = all.into_iter().filter(|filter| !applied.contains(filter));
        let mut source = Self { chain, table, filters, state, schema };
        let pruning = pruning.filter_map(|filter| source.simplified(filter));
        let pruning =
            pruning.flat_map(split_conjunction_owned).filter_map(|own| source.physical(&own));
        if let Some(filter) = conjunction_opt(pruning).filter(|_| skips) {
            source.table.prune(filter);
        }
        Ok(Some(source))
    }

    fn simplified(&self, expr: Expr) -> Option<Expr> {
        is_row_function(&expr).then(|| simplified(self.state, &self.schema, expr).ok())?
    }

    /// `None` if a chooser cannot evaluate it by itself, with the result that the plan would get.
    pub fn physical(&self, expr: &Expr) -> Option<RowExpr> {
        self.state.create_physical_expr(self.simplified(expr.clone())?, &self.schema).ok()
    }

    pub fn all_physical<'e>(
        &self,
        exprs: impl IntoIterator<Item = &'e Expr>,
    ) -> Option<Vec<RowExpr>> {
        exprs.into_iter().map(|expr| self.physical(expr)).collect()
    }

    /// Whether reading fewer rows takes less time.
    pub fn skips(&self) -> bool {
        self.table.format.can_skip() && pushdown_is_on(self.state.config_options())
    }

    /// The columns that these expressions need.
    pub fn columns<'e>(&self, exprs: impl IntoIterator<Item = &'e Expr>) -> Columns {
        let columns = exprs.into_iter().flat_map(Expr::column_refs);
        self.table
            .columns(columns.filter_map(|own| self.schema.maybe_index_of_column(own)).collect())
    }

    pub fn type_of(&self, expr: &Expr) -> Result<DataType> {
        expr.get_type(&*self.schema)
    }

    /// Whether the schema or statistics prove that `expr` is never NULL in a block.
    pub fn has_no_nulls(&self, block: &Block, expr: &Expr) -> bool {
        matches!(expr.nullable(&*self.schema), Ok(false))
            || matches!(expr, Expr::ScalarFunction(_)) && is_columns(expr)
            || expr
                .try_as_col()
                .is_some_and(|own| self.table.format.proves_no_nulls(block, &own.name))
    }

    pub fn is_never_null(&self, expr: &Expr) -> bool {
        self.table.blocks.iter().all(|block| self.has_no_nulls(block, expr))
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
        for blocks in self.table.fragments() {
            let ranges = column.and_then(|own| self.table.format.number_ranges(blocks, &own.name));
            let ranges = ranges.map(|ranges| ranges.map(as_weights));
            let greatest = |index| {
                let [least, greatest] = ranges
                    .as_ref()?
                    .each_ref()
                    .map(|own| own.is_valid(index).then(|| own.value(index)));
                (0.0..=greatest?).contains(&least?).then_some(greatest?)
            };
            heaviest
                .extend((0..blocks.len()).map(|index| greatest(index).unwrap_or(f64::INFINITY)));
        }
        heaviest
    }

    /// The whole source over the [`ChosenRows`], whose extra columns come through at the end.
    pub fn rows(&self, chooser: Chooser, given: Option<Plan>) -> Result<LogicalPlan> {
        self.chain.over(ChosenRows::new(self.schema.as_arrow(), self.table.clone(), chooser, given))
    }

    /// The [`ChosenRows`] of these blocks, with the table's own columns and with no filter.
    pub fn fetch(
        &self,
        blocks: &[Block],
        chooser: Chooser,
        given: Option<Plan>,
    ) -> Result<LogicalPlanBuilder> {
        let table = Table { blocks: blocks.into(), ..self.table.clone() };
        let rows = ChosenRows::new(self.schema.as_arrow(), table, chooser, given);
        LogicalPlanBuilder::scan("chosen", provider_as_source(rows), None)
    }

    /// Like [`Self::fetch`], with only the rows that pass the filters.
    pub fn scan(&self, blocks: &[Block], chooser: Chooser) -> Result<LogicalPlanBuilder> {
        self.filters
            .iter()
            .cloned()
            .try_fold(self.fetch(blocks, chooser, None)?, LogicalPlanBuilder::filter)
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
