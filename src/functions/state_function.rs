//! The one `ScalarUDFImpl` that every function of a stored state is an instance of.

use std::fmt::Debug;
use std::hash::Hash;
use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::{
    ColumnarValue, Documentation, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
    Volatility,
};

use super::arguments::{check_count, signature, state_layout};
use super::blame;
use crate::sketch::format::Layout;
use crate::sketch::spec::Detail;

/// A way to read a stored state, which is the first argument.
pub trait Reading: Debug + Default + Eq + Hash + Send + Sync + 'static {
    const NAME: &str;
    const PARAMETERS: &[&str] = &["state"];

    fn return_type(layout: Layout, types: &[DataType]) -> Result<DataType>;
    fn read(layout: Layout, arguments: &[ArrayRef]) -> Result<ArrayRef>;
    fn documentation(&self) -> Option<&Documentation>;

    fn udf() -> Arc<ScalarUDF> {
        let signature = signature(Self::PARAMETERS, Volatility::Immutable);
        Arc::new(ScalarUDF::new_from_impl(StateFunction { reading: Self::default(), signature }))
    }

    /// The value type and the detail of a state that holds a sample.
    fn sample_layout(layout: Layout) -> Result<(DataType, Option<Detail>)> {
        match layout {
            Layout::Sample { value, detail } => Ok((value, detail)),
            Layout::OrCount => plan_err!(
                "{}: state is an OR count, which has no values: use sample_estimate",
                Self::NAME
            ),
        }
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct StateFunction<R> {
    reading: R,
    signature: Signature,
}

impl<R: Reading> ScalarUDFImpl for StateFunction<R> {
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
        check_count(R::NAME, R::PARAMETERS, 1, types.len())?;
        R::return_type(state_layout(R::NAME, &types[0])?, types)
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let arguments = args
            .args
            .iter()
            .map(|argument| argument.to_array(args.number_rows))
            .collect::<Result<Vec<_>>>()?;
        let layout = state_layout(R::NAME, arguments[0].data_type())?;
        R::read(layout, &arguments).map(ColumnarValue::Array).map_err(|error| blame(R::NAME, error))
    }

    fn documentation(&self) -> Option<&Documentation> {
        self.reading.documentation()
    }
}
