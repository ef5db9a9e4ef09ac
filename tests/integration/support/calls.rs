//! Accumulators made as DataFusion makes them. The benchmarks use this too.

use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::common::ScalarValue;
use datafusion::execution::FunctionRegistry;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::aggregate::{AggregateExprBuilder, AggregateFunctionExpr};
use datafusion::physical_expr::expressions::{Column, Literal};
use datafusion::prelude::SessionContext;

#[derive(Clone)]
pub enum Argument {
    Column(ArrayRef),
    Constant(ScalarValue),
}

pub fn column(array: impl datafusion::arrow::array::Array + 'static) -> Argument {
    Argument::Column(array.slice(0, array.len()))
}

pub fn constant(value: impl Into<ScalarValue>) -> Argument {
    Argument::Constant(value.into())
}

/// One call of an aggregate, with all of its input.
pub struct Call {
    pub function: AggregateFunctionExpr,
    arguments: Vec<Argument>,
}

impl Call {
    pub fn new(name: &str, arguments: Vec<Argument>) -> Self {
        static SESSION: LazyLock<SessionContext> = LazyLock::new(|| {
            let mut ctx = SessionContext::new();
            datafusion_sampling::register_all(&mut ctx).unwrap();
            ctx
        });
        let mut fields = vec![];
        let mut exprs: Vec<Arc<dyn PhysicalExpr>> = vec![];
        for argument in &arguments {
            exprs.push(match argument {
                Argument::Constant(value) => Arc::new(Literal::new(value.clone())),
                Argument::Column(array) => {
                    fields.push(Field::new("column", array.data_type().clone(), true));
                    Arc::new(Column::new("column", fields.len() - 1))
                }
            });
        }
        let builder = AggregateExprBuilder::new(SESSION.udaf(name).unwrap(), exprs);
        Self {
            function: builder.schema(Arc::new(Schema::new(fields))).alias(name).build().unwrap(),
            arguments,
        }
    }

    /// The input, cut into batches.
    pub fn batches(&self, batch_rows: usize) -> Vec<Vec<ArrayRef>> {
        let Argument::Column(first) = &self.arguments[0] else {
            panic!("the first argument must be a column")
        };
        let expand = |argument: &Argument| match argument {
            Argument::Column(array) => Arc::clone(array),
            Argument::Constant(value) => {
                value.to_array_of_size(batch_rows.min(first.len())).unwrap()
            }
        };
        let whole: Vec<ArrayRef> = self.arguments.iter().map(expand).collect();
        let batch = |start: usize| {
            let cut = |(array, argument): (&ArrayRef, &Argument)| {
                let offset = if matches!(argument, Argument::Column(_)) { start } else { 0 };
                array.slice(offset, batch_rows.min(first.len() - start))
            };
            whole.iter().zip(&self.arguments).map(cut).collect()
        };
        (0..first.len()).step_by(batch_rows).map(batch).collect()
    }

    /// The result of one accumulator that takes these batches.
    pub fn over(&self, batches: &[Vec<ArrayRef>]) -> ScalarValue {
        let mut accumulator = self.function.create_accumulator().unwrap();
        batches.iter().for_each(|batch| accumulator.update_batch(batch).unwrap());
        accumulator.evaluate().unwrap()
    }
}
