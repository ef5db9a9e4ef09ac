//! The one `ScalarUDFImpl` that every function of a stored state is an instance of.

use std::fmt::Debug;
use std::hash::Hash;
use std::sync::{Arc, Weak};

use datafusion::arrow::array::{ArrayRef, StructArray};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, ScalarValue, plan_err};
use datafusion::logical_expr::{
    ColumnarValue, Documentation, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
    Volatility,
};
use parking_lot::Mutex;

use super::accumulators::scalar;
use super::arguments::{check_count, signature, state_layout};
use super::aside::IgnoredByEq;
use super::blame;
use crate::sketch::format::StateLayout;
use crate::sketch::spec::Detail;

/// A scalar function that reads stored states, such as `sample_values`.
pub trait StateReader: Debug + Default + Eq + Hash + Send + Sync + 'static {
    const NAME: &str;
    const PARAMETERS: &[&str] = &["state"];
    /// How many of the leading arguments are states.
    const STATES: usize = 1;

    fn return_type(layout: StateLayout, types: &[DataType]) -> Result<DataType>;
    /// Evaluates the function. A state argument has a state for each row, or a single one for all
    /// rows.
    fn read(layout: StateLayout, arguments: &[ArrayRef]) -> Result<ArrayRef>;
    fn documentation(&self) -> Option<&Documentation>;

    fn udf() -> Arc<ScalarUDF> {
        let signature = signature(Self::PARAMETERS, Volatility::Immutable);
        let function =
            StateFunction { reading: Self::default(), signature, last: IgnoredByEq::default() };
        Arc::new(ScalarUDF::new_from_impl(function))
    }

    /// The value type and the detail of a state that holds a sample.
    fn sample_layout(layout: StateLayout) -> Result<(DataType, Option<Detail>)> {
        match layout {
            StateLayout::Sample { value, detail } => Ok((value, detail)),
            StateLayout::OrCount => plan_err!(
                "{}: state is an OR count, which has no values: use sample_estimate",
                Self::NAME
            ),
        }
    }
}

/// A cache of the result for the last constant state, so that a large state is not checked again
/// for each batch.
#[derive(Debug, Default)]
struct LastRead(Mutex<Option<(Weak<StructArray>, ScalarValue)>>);

impl LastRead {
    fn result_for(&self, state: &Arc<StructArray>) -> Option<ScalarValue> {
        let last = self.0.lock();
        let (_, result) = last.as_ref().filter(|(read, _)| read.as_ptr() == Arc::as_ptr(state))?;
        Some(result.clone())
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct StateFunction<R> {
    reading: R,
    signature: Signature,
    last: IgnoredByEq<LastRead>,
}

impl<R: StateReader> StateFunction<R> {
    fn read(arguments: &[ArrayRef]) -> Result<ArrayRef> {
        let layout = state_layout(R::NAME, arguments[0].data_type())?;
        R::read(layout, arguments).map_err(|error| blame(R::NAME, error))
    }
}

impl<R: StateReader> ScalarUDFImpl for StateFunction<R> {
    fn name(&self) -> &str {
        R::NAME
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        Ok(types.to_vec())
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        check_count(R::NAME, R::PARAMETERS, R::STATES, types.len())?;
        R::return_type(state_layout(R::NAME, &types[0])?, types)
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let only_state = match &args.args[..] {
            [ColumnarValue::Scalar(ScalarValue::Struct(state))] => Some(state),
            _ => None,
        };
        if let Some(known) = only_state.and_then(|state| self.last.0.result_for(state)) {
            return Ok(ColumnarValue::Scalar(known));
        }
        // One state serves every row, so it is not copied for each.
        let varies = args.args.iter().any(|argument| matches!(argument, ColumnarValue::Array(_)));
        let rows = if varies { args.number_rows } else { 1 };
        let column = |(index, argument): (usize, &ColumnarValue)| match argument {
            ColumnarValue::Scalar(ScalarValue::Struct(state)) if index < R::STATES => {
                Ok(Arc::clone(state) as ArrayRef)
            }
            other => other.to_array(rows),
        };
        let read =
            Self::read(&args.args.iter().enumerate().map(column).collect::<Result<Vec<_>>>()?)?;
        if varies {
            return Ok(ColumnarValue::Array(read));
        }
        let result = scalar(&read)?;
        if let Some(state) = only_state.filter(|_| !read.data_type().is_nested()) {
            *self.last.0.0.lock() = Some((Arc::downgrade(state), result.clone()));
        }
        Ok(ColumnarValue::Scalar(result))
    }

    fn documentation(&self) -> Option<&Documentation> {
        self.reading.documentation()
    }
}
