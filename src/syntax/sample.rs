//! What a sampling clause asks for.

use std::fmt;

use datafusion::common::{DFSchema, Result, plan_err};
use datafusion::logical_expr::{Expr, ExprSchemable};

use crate::functions::arguments::{Argument, Parameter};
use crate::functions::sample::check_measure;
use crate::sketch::spec::Detail;

/// `TABLESAMPLE SYSTEM` tosses one coin for this many rows.
const SYSTEM_BLOCK_ROWS: u64 = 2048;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Hash)]
pub enum Method {
    /// `sample_rows`.
    Function,
    /// `TABLESAMPLE (n ROWS)`.
    Rows,
    Bernoulli,
    System,
}

/// A method's quantity, evaluated.
#[derive(Clone, Copy, Debug)]
pub enum Amount {
    Rows(usize),
    Share { chance: f64, block_rows: u64 },
}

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
    pub probability_column: Option<String>,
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
            probability_column: None,
        }
    }

    /// The name that messages give the clause.
    pub fn clause(&self) -> &'static str {
        if self.method == Method::Function { "sample_rows" } else { "TABLESAMPLE" }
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
            Method::Function | Method::Rows => {
                return self.constant("size", &self.quantity, |size| size.size()).map(Amount::Rows);
            }
            Method::Bernoulli => 1,
            Method::System => SYSTEM_BLOCK_ROWS,
        };
        self.constant("the percentage", &self.quantity, |percent| {
            let number = percent.argument.number().filter(|number| (0.0..=100.0).contains(number));
            let number = number.ok_or_else(|| percent.refuse("a constant number from 0 to 100"))?;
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
        }
        if let Some(weight) = &self.weight {
            check_measure(self.clause(), Detail::Weight, &weight.get_type(input)?)?;
        }
        if let Some(Ok(constant @ Argument::Constant(_))) =
            self.row_id.as_ref().map(Argument::from_logical)
        {
            return plan_err!(
                "sample_rows: row_id is the constant {}, but must identify each row. For a seeded sample, use seed => ...",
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
                "sample_rows: unit and row_id do not combine, because the unit already decides each row's draw: leave row_id out"
            );
        }
        match &self.probability_column {
            Some(_) if self.with_replacement => {
                plan_err!(
                    "sample_rows: probability_column and with_replacement do not combine, because a row drawn twice would count twice: leave one out"
                )
            }
            Some(name) if name.is_empty() || input.has_column_with_unqualified_name(name) => {
                plan_err!(
                    "sample_rows: probability_column is '{name}', but must be a name that no column of the source has"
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
