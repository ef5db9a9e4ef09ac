//! What a sampling clause asks for.

use std::fmt;

use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::{DFSchema, Result, plan_err};
use datafusion::logical_expr::utils::find_aggregate_exprs;
use datafusion::logical_expr::{Expr, ExprSchemable};

use super::parts::{Quota, read_parts};
use crate::functions::arguments::{Argument, Parameter, check_type};
use crate::functions::sample::check_measure;
use crate::sketch::spec::Detail;

/// `TABLESAMPLE SYSTEM` tosses one coin for this many rows.
pub const SYSTEM_BLOCK_ROWS: u64 = 2048;
const MAX_FRACTION_WITH_REPLACEMENT: f64 = 1e6;

/// The SQL form that asked for a sample.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Hash)]
pub enum Method {
    /// `sample_rows` with a size.
    Function,
    /// `sample_rows` with a fraction.
    Fraction,
    /// `split_rows`.
    Split,
    /// `TABLESAMPLE (n ROWS)`.
    Rows,
    Bernoulli,
    System,
}

/// A method's quantity, evaluated.
#[derive(Clone, Debug)]
pub enum Amount {
    Quota(Quota),
    Rows(usize),
    Share { chance: f64, block_rows: u64 },
}

/// A request for a sample of rows or a split.
///
/// The constants stay expressions until the query runs, so that they can be placeholders.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Hash)]
pub struct Sample {
    pub method: Method,
    pub quantity: Expr,
    pub seed: Option<Expr>,
    pub weight: Option<Expr>,
    pub unit: Option<Expr>,
    pub row_id: Option<Expr>,
    pub strata: Vec<Expr>,
    pub with_replacement: bool,
    /// The name of the column of probabilities, or of a split's parts.
    pub added_column: Option<String>,
}

fn read_size(size: Parameter) -> Result<usize> {
    match size.argument.number() {
        Some(share) if share > 0.0 && share < 1.0 && size.function == "sample_rows" => Err(size.refuse(&format!("a constant integer from 0 to 10,000,000. For a share of the rows, use fraction => {share}"))),
        _ => size.size(),
    }
}

impl Sample {
    pub fn new(method: Method, quantity: Expr) -> Self {
        Self {
            method,
            quantity,
            seed: None,
            weight: None,
            unit: None,
            row_id: None,
            strata: vec![],
            with_replacement: false,
            added_column: (method == Method::Split).then(|| "split".into()),
        }
    }

    /// The name that messages give the clause.
    pub fn clause(&self) -> &'static str {
        match self.method {
            Method::Function | Method::Fraction => "sample_rows",
            Method::Split => "split_rows",
            _ => "TABLESAMPLE",
        }
    }

    /// The seed that `row_id` or `unit` implies, and else `None`.
    pub fn default_seed(&self) -> Option<u64> {
        (self.row_id.is_some() || self.unit.is_some() && self.method != Method::Split).then_some(0)
    }

    pub fn added_field(&self, input: &DFSchema) -> Result<Option<Field>> {
        let data_type = match self.method {
            Method::Split if matches!(self.quantity.get_type(input)?, DataType::Struct(_)) => {
                DataType::Utf8View
            }
            Method::Split => DataType::Int64,
            _ => DataType::Float64,
        };
        Ok(self.added_column.as_ref().map(|name| Field::new(name, data_type, true)))
    }

    fn has_size_for_each_stratum(&self) -> bool {
        self.method == Method::Function
            && !self.strata.is_empty()
            && matches!(Argument::from_logical(&self.quantity), Ok(Argument::Varying(_)))
    }

    pub fn expressions_mut(&mut self) -> impl Iterator<Item = &mut Expr> {
        let optional = [&mut self.seed, &mut self.weight, &mut self.unit, &mut self.row_id];
        [&mut self.quantity]
            .into_iter()
            .chain(optional.into_iter().flatten())
            .chain(&mut self.strata)
    }

    fn constant<T>(
        &self,
        name: &str,
        expr: &Expr,
        read: impl Fn(Parameter) -> Result<T>,
    ) -> Result<T> {
        read(Parameter { function: self.clause(), name, argument: &Argument::from_logical(expr)? })
    }

    pub fn amount(&self) -> Result<Amount> {
        let block_rows = match self.method {
            _ if self.has_size_for_each_stratum() => return Ok(Amount::Quota(Quota::Sizes)),
            Method::Function | Method::Rows => {
                return self.constant("size", &self.quantity, read_size).map(Amount::Rows);
            }
            Method::Fraction => {
                let (most, expected) = match self.with_replacement {
                    true => {
                        (MAX_FRACTION_WITH_REPLACEMENT, "a constant number from 0 to 1,000,000")
                    }
                    false => (
                        1.0,
                        "a constant number from 0 to 1 (or more, with with_replacement => true)",
                    ),
                };
                let fraction = self.constant("fraction", &self.quantity, |fraction| {
                    fraction.number_in(0.0..=most, expected)
                });
                return fraction.map(Quota::Fraction).map(Amount::Quota);
            }
            Method::Split => {
                return self.constant("parts", &self.quantity, read_parts).map(Amount::Quota);
            }
            Method::Bernoulli => 1,
            Method::System => SYSTEM_BLOCK_ROWS,
        };
        self.constant("the percentage", &self.quantity, |percent| {
            let number = percent.number_in(0.0..=100.0, "a constant number from 0 to 100")?;
            Ok(Amount::Share { chance: number / 100.0, block_rows })
        })
    }

    pub fn seed(&self) -> Result<Option<u64>> {
        self.seed.as_ref().map(|seed| self.constant("seed", seed, |seed| seed.seed())).transpose()
    }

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
        if self.has_size_for_each_stratum() {
            check_type(
                clause,
                "size",
                &self.quantity.get_type(input)?,
                DataType::is_integer,
                "an integer",
            )?;
        }
        if let Some(weight) = &self.weight {
            check_measure(self.clause(), Detail::Weight, &weight.get_type(input)?)?;
        }
        if let Some(Ok(constant @ Argument::Constant(_))) =
            self.row_id.as_ref().map(Argument::from_logical)
        {
            return plan_err!(
                "{clause}: row_id is the constant {}, but must identify each row. For a seeded sample, use seed => ...",
                constant.show()
            );
        }
        if self.unit.is_some() && self.weight.is_some() {
            return plan_err!(
                "sample_rows: unit and weight do not combine, because every unit is equally likely: leave one out"
            );
        }
        if self.unit.is_some() && self.row_id.is_some() {
            return plan_err!(
                "{clause}: unit and row_id do not combine, because the unit already decides each row's draw: leave row_id out"
            );
        }
        let option =
            if self.method == Method::Split { "split_column" } else { "probability_column" };
        match &self.added_column {
            Some(_) if self.with_replacement => {
                plan_err!(
                    "sample_rows: probability_column and with_replacement do not combine, because a row drawn twice would count twice: leave one out"
                )
            }
            Some(name) if name.is_empty() || input.has_column_with_unqualified_name(name) => {
                plan_err!(
                    "{clause}: {option} is '{name}', but must be a name that no column of the source has"
                )
            }
            _ => Ok(()),
        }
    }
}

impl fmt::Display for Sample {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let amount = match self.method {
            Method::Function | Method::Rows if self.unit.is_some() => "units",
            Method::Function | Method::Rows => "rows",
            Method::Fraction => "as a fraction",
            Method::Split => "as the parts of a split",
            Method::Bernoulli => "percent of rows",
            Method::System => "percent of blocks",
        };
        write!(f, "{} {amount}", self.quantity.human_display())?;
        if self.with_replacement {
            write!(f, " with replacement")?;
        }
        let options = [
            ("weight", &self.weight),
            ("unit", &self.unit),
            ("row_id", &self.row_id),
            ("seed", &self.seed),
        ];
        let options = options.into_iter().filter_map(|(name, expr)| Some((name, expr.as_ref()?)));
        for (name, expr) in options.chain(self.strata.iter().map(|stratum| ("stratum", stratum))) {
            write!(f, ", {name}={}", expr.human_display())?;
        }
        Ok(())
    }
}
