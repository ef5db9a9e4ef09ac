//! What a sampling clause asks for.

use std::fmt;

use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::{Expr, ExprSchemable};

use super::parts::{Quota, read_parts};
use crate::functions::arguments::{Argument, Parameter};
use crate::sketch::design::design_type;
use crate::sketch::spec::MAX_SIZE;

/// `TABLESAMPLE SYSTEM` tosses one coin for this many rows.
pub const SYSTEM_BLOCK_ROWS: u64 = 2048;
pub const MAX_FRACTION: f64 = 1e6;
const MAX_TOTAL: i128 = 1_000_000_000_000;

/// The SQL form that asked for a sample.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Hash)]
pub enum Method {
    /// `sample_rows` with a size.
    Function,
    /// `sample_rows` with a fraction.
    Fraction,
    /// `sample_rows` with a total over all strata.
    Total,
    /// `sample_rows` with a budget.
    Budget,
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
    pub cost: Option<Expr>,
    pub strata: Vec<Expr>,
    pub with_replacement: bool,
    pub is_proportional: bool,
    pub is_balanced: bool,
    pub is_shuffled: bool,
    /// The name of the column of probabilities, or of a split's parts.
    pub added_column: Option<String>,
    /// It comes after that one.
    pub design_column: Option<String>,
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
            cost: None,
            with_replacement: false,
            is_proportional: false,
            is_balanced: false,
            is_shuffled: false,
            design_column: None,
            added_column: (method == Method::Split).then(|| "split".into()),
        }
    }

    /// The name that messages give the clause.
    pub fn clause(&self) -> &'static str {
        match self.method {
            Method::Function | Method::Fraction | Method::Total | Method::Budget => "sample_rows",
            Method::Split => "split_rows",
            _ => "TABLESAMPLE",
        }
    }

    /// The seed that `row_id` or `unit` implies, and else `None`.
    pub fn default_seed(&self) -> Option<u64> {
        (self.row_id.is_some() || self.unit.is_some() && self.method != Method::Split).then_some(0)
    }

    pub fn added_fields(&self, input: &DFSchema) -> Result<Vec<Field>> {
        let data_type = match self.method {
            Method::Split if matches!(self.quantity.get_type(input)?, DataType::Struct(_)) => {
                DataType::Utf8View
            }
            Method::Split => DataType::Int64,
            _ => DataType::Float64,
        };
        let added = [(&self.added_column, data_type), (&self.design_column, design_type())];
        Ok(added
            .into_iter()
            .filter_map(|(name, of)| Some(Field::new(name.as_ref()?, of, true)))
            .collect())
    }

    /// What messages call the quantity.
    pub fn quantity_name(&self) -> &'static str {
        match self.method {
            Method::Function | Method::Rows => "size",
            Method::Fraction => "fraction",
            Method::Total => "total",
            Method::Budget => "budget",
            Method::Split => "parts",
            Method::Bernoulli | Method::System => "the percentage",
        }
    }

    /// Whether the rows of each stratum give its quantity.
    pub(super) fn varies_by_stratum(&self) -> bool {
        matches!(self.method, Method::Function | Method::Fraction | Method::Budget)
            && !self.strata.is_empty()
            && matches!(Argument::from_logical(&self.quantity), Ok(Argument::Varying(_)))
    }

    /// Whether one row of the source may be in the sample more than once.
    pub fn may_repeat_rows(&self) -> bool {
        self.with_replacement
            || match self.amount() {
                Ok(Amount::Quota(Quota::Fraction(fraction))) => fraction > 1.0,
                amount => matches!(amount, Ok(Amount::Quota(Quota::Fractions))),
            }
    }

    /// The option that asks for each row's chance, if one does.
    pub fn asks_for_chances(&self) -> Option<&'static str> {
        let probability = self.added_column.as_ref().filter(|_| self.method != Method::Split);
        probability
            .map(|_| "probability_column")
            .or(self.design_column.as_ref().map(|_| "design_column"))
    }

    pub fn expressions_mut(&mut self) -> impl Iterator<Item = &mut Expr> {
        let optional =
            [&mut self.seed, &mut self.weight, &mut self.unit, &mut self.row_id, &mut self.cost];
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

    /// A size that only a quota can draw: in proportion, or of units whose number a design needs.
    fn sized(&self, size: usize) -> Amount {
        match self.is_proportional || self.unit.is_some() && self.design_column.is_some() {
            true => Amount::Quota(Quota::Sizes),
            false => Amount::Rows(size),
        }
    }

    fn read_amount(&self, given: Parameter) -> Result<Amount> {
        let or_varying = ", or with strata an expression";
        let share = |block_rows| {
            let percent = given.number_in(0.0..=100.0, "a constant number from 0 to 100")?;
            Ok(Amount::Share { chance: percent / 100.0, block_rows })
        };
        Ok(Amount::Quota(match (self.method, self.varies_by_stratum()) {
            (Method::Function, true) => Quota::Sizes,
            (Method::Fraction, true) => Quota::Fractions,
            (Method::Budget, true) => Quota::Budget(None),
            (Method::Function | Method::Rows, _) => return Ok(self.sized(read_size(given)?)),
            (Method::Fraction, _) => {
                let expected = format!("a constant number from 0 to 1,000,000{or_varying}");
                let fraction = given.number_in(0.0..=MAX_FRACTION, &expected)?;
                if let Some(option) = self.asks_for_chances().filter(|_| fraction > 1.0) {
                    return Err(given.refuse(&format!(
                        "at most 1 with {option}, because a row that comes twice would count twice"
                    )));
                }
                Quota::Fraction(fraction)
            }
            (Method::Budget, _) => {
                let expected =
                    format!("a constant number that is finite and not negative{or_varying}");
                Quota::Budget(Some(given.number_in(0.0..=f64::MAX, &expected)?))
            }
            (Method::Total, _) => match given.argument.integer() {
                _ if self.is_proportional => return Ok(self.sized(given.size()?)),
                Some(total @ 0..) if self.strata.is_empty() && total <= MAX_SIZE as i128 => {
                    return Ok(self.sized(total as usize));
                }
                Some(total @ 0..=MAX_TOTAL) => Quota::Total(total as u64),
                _ => return Err(given.refuse("a constant integer from 0 to 10^12")),
            },
            (Method::Split, _) => read_parts(given)?,
            (Method::Bernoulli, _) => return share(1),
            (Method::System, _) => return share(SYSTEM_BLOCK_ROWS),
        }))
    }

    pub fn amount(&self) -> Result<Amount> {
        self.constant(self.quantity_name(), &self.quantity, |given| self.read_amount(given))
    }

    pub fn seed(&self) -> Result<Option<u64>> {
        self.seed.as_ref().map(|seed| self.constant("seed", seed, |seed| seed.seed())).transpose()
    }
}

impl fmt::Display for Sample {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let amount = match self.method {
            Method::Function | Method::Rows if self.unit.is_some() => "units",
            Method::Function | Method::Rows => "rows",
            Method::Fraction => "as a fraction",
            Method::Total => "in all",
            Method::Budget => "as a budget",
            Method::Split => "as the parts of a split",
            Method::Bernoulli => "percent of rows",
            Method::System => "percent of blocks",
        };
        write!(f, "{} {amount}", self.quantity.human_display())?;
        let manners = [
            (self.with_replacement, " with replacement"),
            (self.is_proportional, ", proportional"),
            (self.is_balanced, ", balanced"),
            (self.is_shuffled, ", shuffled"),
        ];
        manners
            .into_iter()
            .filter(|(is_so, _)| *is_so)
            .try_for_each(|(_, words)| f.write_str(words))?;
        let options = [
            ("weight", &self.weight),
            ("cost", &self.cost),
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
