//! Adds the `design_column` to the rows of any strategy.
//!
//! The strategy is asked for each row's stratum and unit as two more columns, and for its
//! probability as ever. A quota gives the sample's and the stratum's sizes with that. The other
//! strategies know them beforehand, or have none.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, ScalarValue};
use datafusion::functions::core::expr_fn::{get_field, named_struct, r#struct};
use datafusion::logical_expr::{Expr, cast, ident, lit, when};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::projection::ProjectionExec;

use super::job::{Job, RowsPlan};
use crate::functions::identity::hash_of;
use crate::operators::node::Plan;
use crate::sketch::design::{POPULATION, PROBABILITY, ROUNDING, SIZE, STRATUM, UNIT};
use crate::syntax::sample::Amount;
use crate::table::RowExpr;

/// What stands for the design among a job's columns.
pub fn design_marker() -> Expr {
    ident("__sample_design")
}

/// The columns that the query wants, while a strategy is asked for others.
pub struct Wanted(Vec<Option<Expr>>);

fn is_added(column: &Option<Expr>) -> bool {
    column.as_ref().is_none_or(|own| *own == design_marker())
}

fn name(index: usize) -> String {
    format!("__sample_drawn_{index}")
}

fn project(exprs: impl Iterator<Item = RowExpr>, input: Plan) -> Result<Plan> {
    let named: Vec<_> = exprs.enumerate().map(|(index, expr)| (expr, name(index))).collect();
    Ok(Arc::new(ProjectionExec::try_new(named, input)?))
}

impl Wanted {
    /// Makes the job's columns the source's own, and then the stratum, the unit and the probability.
    pub fn set_aside(job: &mut Job) -> Self {
        // Other systems have no unsigned numbers. The seed keeps two samples' strata apart.
        let signed = |values: Vec<Expr>, seed| {
            cast(hash_of(r#struct(values), seed) / lit(2u64), DataType::Int64)
        };
        let stratum = signed([&job.sample.strata[..], &[lit(true)]].concat(), job.seed);
        // A `row_id` ties together the copies that a join makes, and the strata that share it.
        let unit = job.sample.unit.clone().or(job.sample.row_id.clone());
        let unit = unit.map_or(lit(ScalarValue::Int64(None)), |unit| signed(vec![unit], 0));
        let own = job.columns.iter().filter(|column| !is_added(column)).cloned();
        let asked = own.chain([Some(stratum), Some(unit), None]).collect();
        Self(std::mem::replace(&mut job.columns, asked))
    }

    pub fn restore(self, job: &Job, rows: RowsPlan) -> Result<RowsPlan> {
        let schema = rows.plan.schema();
        let (fields, count) = (schema.fields(), schema.fields().len());
        let [stratum, unit, added] = [3, 2, 1].map(|back| ident(name(count - back)));
        let none = || lit(ScalarValue::Int64(None));
        let is_of_quota = fields[count - 1].data_type().is_nested();
        let rounding = match is_of_quota {
            true => get_field(added.clone(), ROUNDING),
            false => lit(ScalarValue::Float64(None)),
        };
        let [probability, size, population] = match (rows.sizes, job.sample.amount()?) {
            _ if is_of_quota => {
                [PROBABILITY, SIZE, POPULATION].map(|part| get_field(added.clone(), part))
            }
            (Some([size, population]), _) => [added, lit(size as i64), lit(population as i64)],
            (None, Amount::Rows(size)) if job.sample.weight.is_none() => {
                let population = cast(lit(size as f64) / added.clone() + lit(0.5), DataType::Int64);
                let if_drawn = |value| when(added.clone().lt(lit(1.0)), value).otherwise(none());
                [added.clone(), if_drawn(lit(size as i64))?, if_drawn(population)?]
            }
            _ => [added, none(), none()],
        };
        let parts = [
            (PROBABILITY, probability.clone()),
            (STRATUM, stratum),
            (SIZE, size),
            (POPULATION, population),
            (UNIT, unit),
            (ROUNDING, rounding),
        ];
        let design =
            named_struct(parts.into_iter().flat_map(|(name, value)| [lit(name), value]).collect());

        // A join can repeat a name, and an expression needs each column to have its own.
        let columns = fields
            .iter()
            .enumerate()
            .map(|(index, field)| Arc::new(Column::new(field.name(), index)) as _);
        let input = project(columns, rows.plan.clone())?;
        let (schema, mut own) = (input.schema().try_into()?, 0..);
        let column = |wanted: &Option<Expr>| match wanted {
            None => probability.clone(),
            _ if is_added(wanted) => design.clone(),
            _ => ident(name(own.next().unwrap_or_default())),
        };
        let exprs = self
            .0
            .iter()
            .map(column)
            .map(|expr| job.inner.state.create_physical_expr(expr, &schema));
        Ok(RowsPlan {
            plan: project(exprs.collect::<Result<Vec<_>>>()?.into_iter(), input)?,
            ..rows
        })
    }
}
