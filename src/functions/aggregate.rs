//! The one `AggregateUDFImpl` that every aggregate here is an instance of.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::{Result, ScalarValue, plan_err};
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::utils::format_state_name;
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, Documentation, GroupsAccumulator, Signature,
    Volatility,
};

use super::accumulators::SketchAccumulator;
use super::arguments::{Argument, CallArguments, check_count, signature, state_layout};
use super::aside::IgnoredByEq;
use super::sliding::{SlidingOrCount, SlidingSketch};
use super::{approx_or_count, mark, sample, sample_merge};
use crate::sketch::Sketch;
use crate::sketch::format::{StateLayout, instances_type};
use crate::sketch::merge::merge_sketch;
use crate::sketch::or_count::OrSketch;
use crate::sketch::samples::{partial_types, sample_sketch};
use crate::sketch::spec::{Kind, Output, Spec};

/// The name of one sampling aggregate, as an enum.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Function {
    Sample(Kind, Output),
    OrCount { state: bool },
    Merge,
}

impl Function {
    pub fn udaf(self) -> Arc<AggregateUDF> {
        let name = match self {
            Self::Sample(kind, Output::Values) => format!("{}_sample", kind.name()),
            Self::Sample(kind, Output::WithReplacement) => {
                format!("{}_sample_with_replacement", kind.name())
            }
            Self::Sample(kind, Output::State) => format!("{}_sample_state", kind.name()),
            Self::OrCount { state: false } => "approx_or_count".into(),
            Self::OrCount { state: true } => "approx_or_count_state".into(),
            Self::Merge => "sample_merge".into(),
        };
        let volatility = if self.is_fresh(self.required()) {
            Volatility::Volatile
        } else {
            Volatility::Immutable
        };
        let signature = signature(self.parameters(), volatility);
        let site = IgnoredByEq::default();
        Arc::new(AggregateUDF::new_from_impl(Aggregate { function: self, name, signature, site }))
    }

    fn parameters(self) -> &'static [&'static str] {
        match self {
            Self::Sample(kind, _) => kind.parameters(),
            Self::OrCount { .. } => &["position", "bits", "epsilon", "delta", "seed"],
            Self::Merge => &["state"],
        }
    }

    /// The number of arguments that cannot be left out.
    pub fn required(self) -> usize {
        match self {
            Self::Sample(kind, _) => kind.position_of("size").map_or(0, |size| size + 1),
            Self::OrCount { .. } => 2,
            Self::Merge => 1,
        }
    }

    /// The number of leading arguments that are data rather than settings.
    pub fn columns(self) -> usize {
        match self {
            Self::Sample(kind, _) => 1 + usize::from(kind.detail().is_some()),
            other => other.required(),
        }
    }

    pub fn gives_state(self) -> bool {
        matches!(self, Self::Sample(_, Output::State) | Self::OrCount { state: true } | Self::Merge)
    }

    /// Whether a call with this many arguments is fresh: it draws new random numbers at each run.
    pub fn is_fresh(self, arguments: usize) -> bool {
        matches!(self, Self::Sample(kind, _) if kind.position_of("row_id") == Some(arguments))
    }
}

/// The facts that planning has learned about one call.
#[derive(Clone, Debug, Default)]
pub struct CallSite {
    /// Identifies where the call is written in the SQL text, and so is the same in each copy of a
    /// view or a CTE.
    pub mention: Option<u64>,
    /// The call's result for no rows, which a correlated subquery gives where nothing matches.
    pub of_no_rows: Option<ScalarValue>,
}

/// The `AggregateUDFImpl` of a [`Function`].
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Aggregate {
    pub function: Function,
    site: IgnoredByEq<CallSite>,
    name: String,
    signature: Signature,
}

impl Aggregate {
    pub fn of(udaf: &AggregateUDF) -> Option<&Self> {
        udaf.inner().downcast_ref()
    }

    pub fn site(&self) -> &CallSite {
        &self.site.0
    }

    pub fn with_site(&self, change: impl FnOnce(&mut CallSite)) -> Arc<AggregateUDF> {
        let mut changed = self.clone();
        change(&mut changed.site.0);
        Arc::new(AggregateUDF::new_from_impl(changed))
    }

    /// Refuses the clauses inside a call that would have no effect, or a misleading one.
    pub fn check_clauses(&self, distinct: bool, ordered: bool) -> Result<()> {
        let name = &self.name;
        if ordered {
            return plan_err!(
                "{name}: ORDER BY inside the call is not supported, because the result does not depend on row order: remove it, and use array_sort to sort a sample"
            );
        }
        match self.function {
            // Repeated rows make no difference to these, so DISTINCT holds already.
            Function::Sample(kind, _) if kind.is_distinct() => Ok(()),
            Function::OrCount { .. } => Ok(()),
            _ if distinct => plan_err!(
                "{name}: DISTINCT inside the call is not supported: use distinct_sample, or SELECT DISTINCT in a subquery"
            ),
            _ => Ok(()),
        }
    }

    fn call<'a>(&'a self, arguments: &'a [Argument], types: &'a [DataType]) -> CallArguments<'a> {
        CallArguments {
            function: &self.name,
            parameters: self.function.parameters(),
            arguments,
            types,
        }
    }

    fn without_mark<'a>(&self, arguments: &'a [Argument]) -> &'a [Argument] {
        match arguments {
            [own @ .., last]
                if self.function.is_fresh(own.len())
                    && last.scalar().is_some_and(|last| mark::is_mark(&last)) =>
            {
                own
            }
            all => all,
        }
    }

    /// What a call samples and which output it gives. `None` if the function is not a sample.
    pub fn sample_spec(
        &self,
        arguments: &[Argument],
        types: &[DataType],
    ) -> Result<Option<(Spec, Output)>> {
        let Function::Sample(kind, output) = self.function else { return Ok(None) };
        Ok(Some((sample::spec(kind, &self.call(self.without_mark(arguments), types))?, output)))
    }

    /// Checks a call's constants, and makes its empty sketch.
    pub fn sketch(&self, arguments: &[Argument], types: &[DataType]) -> Result<Box<dyn Sketch>> {
        self.return_type(types)?;
        let call = self.call(self.without_mark(arguments), types);
        Ok(match self.function {
            Function::Sample(kind, output) => {
                sample_sketch(sample::spec(kind, &call)?, output, &types[0])
            }
            Function::OrCount { state } => {
                Box::new(OrSketch::new(approx_or_count::shape(&call)?, state))
            }
            Function::Merge => merge_sketch(state_layout(&self.name, &types[0])?),
        })
    }

    fn read(&self, args: &AccumulatorArgs) -> Result<(Vec<Argument>, Vec<DataType>)> {
        self.check_clauses(args.is_distinct, !args.order_bys.is_empty())?;
        let arguments = args.exprs.iter().map(Argument::from_physical).collect::<Result<_>>()?;
        Ok((arguments, args.expr_fields.iter().map(|field| field.data_type().clone()).collect()))
    }

    fn sketch_accumulator(&self, args: &AccumulatorArgs) -> Result<Box<SketchAccumulator>> {
        let (arguments, types) = self.read(args)?;
        Ok(Box::new(SketchAccumulator::new(&self.name, self.sketch(&arguments, &types)?)?))
    }
}

impl AggregateUDFImpl for Aggregate {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        Ok(types.to_vec())
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        check_count(&self.name, self.function.parameters(), self.function.required(), types.len())?;
        match self.function {
            Function::Sample(kind, output) => sample::return_type(&self.name, kind, output, types),
            Function::OrCount { state } => {
                approx_or_count::check_types(&self.name, types)?;
                Ok(if state { StateLayout::OrCount.state_type() } else { DataType::Int64 })
            }
            Function::Merge => Ok(state_layout(&self.name, &types[0])?.state_type()),
        }
    }

    fn state_fields(&self, args: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        let types = match self.function {
            Function::Sample(kind, output) => {
                partial_types(kind, output, args.input_fields[0].data_type())
            }
            Function::OrCount { .. } => vec![("instances", instances_type())],
            Function::Merge => vec![("state", args.return_type().clone())],
        };
        let field = |(name, data_type)| {
            Arc::new(Field::new(format_state_name(args.name, name), data_type, true))
        };
        Ok(types.into_iter().map(field).collect())
    }

    fn accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(self.sketch_accumulator(&args)?)
    }

    fn groups_accumulator_supported(&self, _: AccumulatorArgs) -> bool {
        true
    }

    fn create_groups_accumulator(
        &self,
        args: AccumulatorArgs,
    ) -> Result<Box<dyn GroupsAccumulator>> {
        Ok(self.sketch_accumulator(&args)?)
    }

    fn create_sliding_accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        let (arguments, types) = self.read(&args)?;
        if let Function::OrCount { state } = self.function {
            let shape = approx_or_count::shape(&self.call(&arguments, &types))?;
            return Ok(Box::new(SlidingOrCount::new(&self.name, shape, state)));
        }
        Ok(Box::new(SlidingSketch::new(&self.name, self.sketch(&arguments, &types)?)?))
    }

    fn default_value(&self, data_type: &DataType) -> Result<ScalarValue> {
        match (self.function, &self.site().of_no_rows) {
            (Function::OrCount { state: false }, _) => Ok(ScalarValue::Int64(Some(0))),
            (_, Some(empty)) if empty.data_type() == *data_type => Ok(empty.clone()),
            _ => ScalarValue::try_from(data_type),
        }
    }

    fn documentation(&self) -> Option<&Documentation> {
        match self.function {
            Function::Sample(kind, output) => sample::documentation(kind, output),
            Function::OrCount { state } => approx_or_count::documentation(state),
            Function::Merge => sample_merge::documentation(),
        }
    }
}
