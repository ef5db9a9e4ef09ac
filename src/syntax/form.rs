//! The arguments that a table function such as `sample_rows` takes.

use std::collections::HashMap;

use datafusion::common::{DFSchema, Result, plan_err};
use datafusion::logical_expr::planner::RelationPlannerContext;
use datafusion::sql::sqlparser::ast::{
    Expr as SqlExpr, FunctionArg, FunctionArgExpr, ObjectName, TableAlias, TableFactor,
    TableFunctionArgs,
};

use crate::functions::arguments::{Argument, Parameter};

/// The signature of a table function: its name and its arguments.
#[derive(Debug)]
pub struct Form {
    pub name: &'static str,
    pub usage: &'static str,
    pub arguments: &'static [&'static str],
    /// How many of the first arguments may go without a name.
    pub positional: usize,
    /// An option with a value, for messages.
    pub example: &'static str,
}

pub static SAMPLE_ROWS: Form = Form {
    name: "sample_rows",
    usage: "sample_rows(source, size [, option => value ...])",
    arguments: &[
        "source",
        "size",
        "weight",
        "strata",
        "unit",
        "row_id",
        "seed",
        "with_replacement",
        "probability_column",
        "fraction",
        "total",
        "budget",
        "cost",
        "proportional",
        "shuffle",
        "design_column",
    ],
    positional: 2,
    example: "seed => 7",
};

pub static SPLIT_ROWS: Form = Form {
    name: "split_rows",
    usage: "split_rows(source, parts [, option => value ...]), where parts is {train: 0.8, test: 0.2} or a number of folds",
    arguments: &[
        "source",
        "parts",
        "strata",
        "unit",
        "row_id",
        "seed",
        "split_column",
        "balanced",
        "shuffle",
    ],
    positional: 2,
    example: "seed => 7",
};

pub static FORMS: [&Form; 2] = [&SAMPLE_ROWS, &SPLIT_ROWS];

impl Form {
    pub fn named(name: &ObjectName) -> Option<&'static Self> {
        FORMS.into_iter().find(|form| form.is_named(name))
    }

    pub fn is_named(&self, name: &ObjectName) -> bool {
        let [only] = &name.0[..] else { return false };
        only.as_ident().is_some_and(|name| name.value.eq_ignore_ascii_case(self.name))
    }

    /// The name of the argument that says how much to sample.
    pub fn quantity(&self) -> &str {
        self.arguments[1]
    }

    /// The arguments and the alias of `relation`, if it is a call of this function. One with a
    /// `TABLESAMPLE` is offered again, once the planner of samples has taken that clause off.
    #[cfg_attr(not(any(feature = "delta", feature = "paths")), expect(dead_code))]
    pub fn call_in(
        &self,
        relation: &TableFactor,
    ) -> Result<Option<(Vec<FunctionArg>, Option<TableAlias>)>> {
        match relation {
            TableFactor::Table { name, with_ordinality: true, .. } if self.is_named(name) => {
                plan_err!("{name}: WITH ORDINALITY is not supported: use row_number() OVER ()")
            }
            TableFactor::Table {
                name,
                args: Some(TableFunctionArgs { args, .. }),
                alias,
                sample: None,
                ..
            }
            | TableFactor::Function { name, args, alias, .. }
                if self.is_named(name) =>
            {
                Ok(Some((args.clone(), alias.clone())))
            }
            _ => Ok(None),
        }
    }

    /// Reads the constant that a call gives as its argument `name`, or says what was `expected`.
    #[cfg_attr(not(any(feature = "delta", feature = "paths")), expect(dead_code))]
    pub fn constant<T>(
        &self,
        name: &str,
        value: SqlExpr,
        context: &mut dyn RelationPlannerContext,
        read: fn(&Argument) -> Option<T>,
        expected: &str,
    ) -> Result<T> {
        let written = Argument::Varying(value.to_string());
        let planned = context.sql_to_expr(value, &DFSchema::empty());
        let argument = &planned.and_then(|value| Argument::from_logical(&value)).unwrap_or(written);
        read(argument)
            .ok_or_else(|| Parameter { function: self.name, name, argument }.refuse(expected))
    }

    /// A call's arguments by their names.
    pub fn arrange(
        &self,
        arguments: Vec<FunctionArg>,
        context: &dyn RelationPlannerContext,
    ) -> Result<HashMap<&'static str, SqlExpr>> {
        let (function, mut arranged) = (self.name, HashMap::new());
        for (position, argument) in arguments.into_iter().enumerate() {
            let (name, value) = match argument {
                FunctionArg::Unnamed(FunctionArgExpr::Expr(value))
                    if position < self.positional =>
                {
                    (self.arguments[position].into(), value)
                }
                FunctionArg::Named { name, arg: FunctionArgExpr::Expr(value), .. }
                | FunctionArg::ExprNamed {
                    name: SqlExpr::Identifier(name),
                    arg: FunctionArgExpr::Expr(value),
                    ..
                } => (context.normalize_ident(name), value),
                other => {
                    return plan_err!(
                        "{function}: argument {} is {other}, but must be an option with its name, such as {}",
                        position + 1,
                        self.example
                    );
                }
            };
            let Some(known) = self.arguments.iter().find(|known| known.eq_ignore_ascii_case(&name))
            else {
                return plan_err!(
                    "{function}: there is no option {name}. The options are {}",
                    self.arguments[self.positional..].join(", ")
                );
            };
            if arranged.insert(*known, value).is_some() {
                return plan_err!("{function}: {name} is given twice, but must be given once");
            }
        }
        Ok(arranged)
    }
}
