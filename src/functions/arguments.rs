//! A call's constant arguments, and the messages that refuse them.

use std::ops::RangeInclusive;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::{DataType, Decimal128Type, Float64Type, Schema};
use datafusion::arrow::util::display::array_value_to_string;
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{
    DFSchema, DataFusionError, Result, ScalarValue, plan_datafusion_err, plan_err,
};
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::logical_expr::{Expr, Signature, Volatility};
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_expr::{PhysicalExpr, create_physical_expr};
use datafusion::physical_expr_common::physical_expr::{fmt_sql, is_volatile};

use crate::columns::layout::{convert, decode, decoded_type};
use crate::sketch::format::StateLayout;
use crate::sketch::spec::MAX_SIZE;

/// A signature that takes its arguments as they are, by position or by name.
pub fn signature(parameters: &[&str], volatility: Volatility) -> Signature {
    let names = parameters.iter().map(|name| (*name).to_owned()).collect();
    Signature { parameter_names: Some(names), ..Signature::user_defined(volatility) }
}

pub fn check_count(
    function: &str,
    parameters: &[&str],
    required: usize,
    given: usize,
) -> Result<()> {
    if (required..=parameters.len()).contains(&given) {
        return Ok(());
    }
    let optional: String =
        parameters[required..].iter().map(|name| format!(" [, {name}")).collect();
    let brackets = "]".repeat(parameters.len() - required);
    let required = parameters[..required].join(", ");
    plan_err!(
        "{function}: got {given} arguments, but the call is {function}({required}{optional}{brackets})"
    )
}

/// Checks that `accepts` the decoded type of an argument. An untyped NULL always passes.
pub fn check_type(
    function: &str,
    parameter: &str,
    actual: &DataType,
    accepts: fn(&DataType) -> bool,
    expected: &str,
) -> Result<()> {
    if actual.is_null() || accepts(decoded_type(actual)) {
        return Ok(());
    }
    plan_err!("{function}: {parameter} has type {actual}, but must be {expected}")
}

pub fn state_layout(function: &str, state: &DataType) -> Result<StateLayout> {
    StateLayout::of(state).ok_or_else(|| {
        plan_datafusion_err!("{function}: state has type {state}, but must be the result of sample_merge or of a _state aggregate such as uniform_sample_state, in a format that this release reads")
    })
}

/// One argument of a call, evaluated if it is a constant.
#[derive(Clone, Debug)]
pub enum Argument {
    /// A constant, as an array of one row.
    Constant(ArrayRef),
    /// An expression that differs between rows, as the user wrote it.
    Varying(String),
}

impl Argument {
    pub fn from_physical(expr: &Arc<dyn PhysicalExpr>) -> Result<Self> {
        if is_volatile(expr) || !collect_columns(expr).is_empty() {
            return Ok(Self::Varying(fmt_sql(expr.as_ref()).to_string()));
        }
        let one_row = RecordBatchOptions::new().with_row_count(Some(1));
        let batch = RecordBatch::try_new_with_options(Arc::new(Schema::empty()), vec![], &one_row)?;
        Ok(Self::Constant(decode(&expr.evaluate(&batch)?.into_array(1)?)?))
    }

    /// Fails for what only a later step can evaluate, such as `now()` or a placeholder.
    pub fn from_logical(expr: &Expr) -> Result<Self> {
        let varies = |expr: &Expr| {
            use Expr::*;
            Ok(matches!(
                expr,
                Column(_)
                    | OuterReferenceColumn(..)
                    | ScalarSubquery(_)
                    | InSubquery(_)
                    | Exists(_)
            ))
        };
        if expr.is_volatile() || expr.exists(varies)? {
            return Ok(Self::Varying(expr.human_display().to_string()));
        }
        Self::from_physical(&create_physical_expr(
            expr,
            &DFSchema::empty(),
            &ExecutionProps::new(),
            &Default::default(),
        )?)
    }

    pub fn show(&self) -> String {
        match self {
            Self::Varying(expr) => format!("{expr}, which is not a constant"),
            _ if self.is_null() => "NULL".into(),
            Self::Constant(value) if value.data_type().is_string() => {
                format!("'{}'", array_value_to_string(value, 0).unwrap_or_default())
            }
            Self::Constant(value) => array_value_to_string(value, 0).unwrap_or_default(),
        }
    }

    /// The constant as `target`, if its own type is one that `accepts`.
    fn constant_as(&self, accepts: fn(&DataType) -> bool, target: &DataType) -> Option<ArrayRef> {
        match self {
            Self::Constant(value)
                if accepts(value.data_type()) && value.logical_null_count() == 0 =>
            {
                convert(value, target).ok()
            }
            _ => None,
        }
    }

    pub fn is_null(&self) -> bool {
        matches!(self, Self::Constant(value) if value.logical_null_count() > 0)
    }

    pub fn integer(&self) -> Option<i128> {
        let wide = self.constant_as(DataType::is_integer, &DataType::Decimal128(38, 0))?;
        Some(wide.as_primitive::<Decimal128Type>().value(0))
    }

    pub fn number(&self) -> Option<f64> {
        Some(
            self.constant_as(DataType::is_numeric, &DataType::Float64)?
                .as_primitive::<Float64Type>()
                .value(0),
        )
    }

    pub fn scalar(&self) -> Option<ScalarValue> {
        match self {
            Self::Constant(value) => ScalarValue::try_from_array(value, 0).ok(),
            Self::Varying(_) => None,
        }
    }
}

/// An argument with its name and its function's name, which an error about it needs.
#[derive(Clone, Copy)]
pub struct Parameter<'a> {
    pub function: &'a str,
    pub name: &'a str,
    pub argument: &'a Argument,
}

impl Parameter<'_> {
    pub fn refuse(self, expected: &str) -> DataFusionError {
        plan_datafusion_err!(
            "{}: {} is {}, but must be {expected}",
            self.function,
            self.name,
            self.argument.show()
        )
    }

    pub fn size(self) -> Result<usize> {
        let size = self.argument.integer().filter(|size| (0..=MAX_SIZE as i128).contains(size));
        size.map(|size| size as usize)
            .ok_or_else(|| self.refuse("a constant integer from 0 to 10,000,000"))
    }

    pub fn seed(self) -> Result<u64> {
        self.argument
            .integer()
            .map(|seed| seed as u64)
            .ok_or_else(|| self.refuse("a constant integer"))
    }

    pub fn number_in(self, range: RangeInclusive<f64>, expected: &str) -> Result<f64> {
        self.argument
            .number()
            .filter(|number| range.contains(number))
            .ok_or_else(|| self.refuse(expected))
    }

    pub fn fraction(self) -> Result<f64> {
        let fraction = self.argument.number().filter(|number| *number > 0.0 && *number < 1.0);
        fraction.ok_or_else(|| self.refuse("a constant number above 0 and below 1"))
    }
}

/// A call whose number of arguments has been checked.
pub struct CallArguments<'a> {
    pub function: &'a str,
    pub parameters: &'a [&'a str],
    pub arguments: &'a [Argument],
    pub types: &'a [DataType],
}

impl CallArguments<'_> {
    pub fn get(&self, name: &'static str) -> Option<Parameter<'_>> {
        let argument =
            self.arguments.get(self.parameters.iter().position(|parameter| *parameter == name)?)?;
        Some(Parameter { function: self.function, name, argument })
    }

    /// Reads an argument, or gives its default if the call leaves it out.
    pub fn read<'s, T>(
        &'s self,
        name: &'static str,
        read: fn(Parameter<'s>) -> Result<T>,
        default: T,
    ) -> Result<T> {
        self.get(name).map_or(Ok(default), read)
    }
}
