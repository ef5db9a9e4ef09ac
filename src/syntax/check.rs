//! What a sampling clause may not ask for.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DFSchema, Result, plan_err};
use datafusion::logical_expr::utils::find_aggregate_exprs;
use datafusion::logical_expr::{Expr, ExprSchemable};

use super::sample::{Method, Sample};
use crate::functions::arguments::{Argument, check_type};

impl Sample {
    /// Refuses bad types and combinations, and the bad constants that are known by now.
    pub fn check(&self, input: &DFSchema) -> Result<()> {
        let is_known = |expr: &Expr| Argument::from_logical(expr).is_ok();
        if is_known(&self.quantity) && self.seed.iter().all(is_known) {
            self.amount().and(self.seed())?;
        }
        for expr in self.clone().expressions_mut() {
            expr.get_type(input)?;
            if let Some(call) = find_aggregate_exprs([&*expr]).first() {
                return plan_err!(
                    "{}: {} is an aggregate, but each row needs its own value. Add OVER (), or compute it in a subquery",
                    self.clause(),
                    call.human_display()
                );
            }
        }
        let clause = self.clause();
        let quantity = self.varies_by_stratum().then_some(&self.quantity);
        let (size, other) =
            if self.method == Method::Function { (quantity, None) } else { (None, quantity) };
        if let Some(size) = size {
            check_type(clause, "size", &size.get_type(input)?, DataType::is_integer, "an integer")?;
        }
        for (name, number) in [
            (self.quantity_name(), other),
            ("weight", self.weight.as_ref()),
            ("cost", self.cost.as_ref()),
        ] {
            if let Some(number) = number {
                check_type(
                    clause,
                    name,
                    &number.get_type(input)?,
                    DataType::is_numeric,
                    "a number",
                )?;
            }
        }
        if let Some(Ok(constant @ Argument::Constant(_))) =
            self.row_id.as_ref().map(Argument::from_logical)
        {
            return plan_err!(
                "{clause}: row_id is the constant {}, but must identify each row. For a seeded sample, use seed => ...",
                constant.show()
            );
        }
        if let Some(conflict) = self.conflict() {
            return plan_err!("{clause}: {conflict}");
        }
        let option =
            if self.method == Method::Split { "split_column" } else { "probability_column" };
        for (option, name) in [(option, &self.added_column), ("design_column", &self.design_column)]
        {
            if let Some(name) = name
                .as_ref()
                .filter(|name| name.is_empty() || input.has_column_with_unqualified_name(name))
            {
                return plan_err!(
                    "{clause}: {option} is '{name}', but must be a name that no column of the source has"
                );
            }
        }
        Ok(())
    }

    /// Why the options do not go together, if they do not.
    fn conflict(&self) -> Option<String> {
        let (has_unit, has_weight, is_budget) =
            (self.unit.is_some(), self.weight.is_some(), self.method == Method::Budget);
        let is_sized = self.method == Method::Function
            || self.method == Method::Total && self.strata.is_empty();
        let apart = |one: &str, other: &str, reason: &str| {
            format!("{one} and {other} do not combine, because {reason}")
        };
        let leave = |reason: &str| format!("{reason}: leave one out");
        let (quantity, replacing) = (self.quantity_name(), "with_replacement");
        Some(match self.asks_for_chances() {
            _ if has_unit && has_weight && !self.is_proportional => apart(
                "unit",
                "weight",
                "every unit is equally likely: leave one out, or draw units by their rows' weights with proportional => true",
            ),
            _ if has_unit && self.row_id.is_some() => apart(
                "unit",
                "row_id",
                "the unit already decides each row's draw: leave row_id out",
            ),
            Some(option) if self.with_replacement => {
                apart(option, replacing, &leave("a row drawn twice would count twice"))
            }
            _ if is_budget && self.cost.is_none() => {
                "budget needs each row's cost, as in cost => tokens".into()
            }
            _ if !is_budget && self.cost.is_some() => {
                apart("cost", quantity, "only a budget is spent: give budget in its place")
            }
            _ if is_budget && self.with_replacement => {
                apart("budget", replacing, &leave("rows that cost nothing would never end"))
            }
            _ if self.is_proportional && !has_weight && !has_unit => {
                "proportional needs a weight or a unit, as in weight => people".into()
            }
            _ if self.is_proportional && self.with_replacement => apart(
                "proportional",
                replacing,
                &leave("each draw with replacement is in proportion already"),
            ),
            _ if self.is_proportional && !is_sized => apart(
                "proportional",
                quantity,
                "the chances add up to a size in each stratum: give a size",
            ),
            _ if self.design_column.is_some() && self.design_column == self.added_column => {
                "probability_column and design_column are the same name, but must differ".into()
            }
            _ => return None,
        })
    }
}
